"""The held-out error of real power logs of an Open Source RIS, with and without coupling.

These are no calibration runs, and their geometry is not known. So the measurement equation is used
directly, with the source straight ahead and one wave to the receiver as the start. Every fifth
distinct configuration is held out in turn. The logs are from Rycyl/Python_RIS_Sensing.
"""

from dataclasses import replace

import numpy as np

from irsctl.assembly import load_aperture
from irsctl.estimate.calibration.coupling import OFFSETS
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.equation import Factor, MeasurementEquation, Prior
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.levenberg_marquardt import LevenbergMarquardt
from irsctl.estimate.solvers.phase_retrieval import direct_path_and_gain
from irsctl.formats.lab.log_readings import readings_in
from irsctl.formats.lab.logs import read_log
from irsctl.model.coupling import nearest_offsets

FOLDS = 5
SURFACE = {"frequency_hz": 5.5e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}


def report(folder):
    aperture = load_aperture(SURFACE, None, None)
    for path in sorted(folder.glob("*.csv")):
        log = read_log(path, aperture, by_number=False)
        amplitudes = 10 ** (readings_in(log, None)[0] / 20)
        observations = Observations.of(log.tried, amplitudes / amplitudes.std())
        fold_of = np.unique(log.tried, axis=0, return_inverse=True)[1].ravel() % FOLDS
        errors = np.zeros((2, len(amplitudes)))
        for held in fold_of == np.arange(FOLDS)[:, None]:
            fits = _both(aperture, replace(observations, is_held_out=held))
            errors[:, held] = [(observations.values - np.abs(fit.fields))[held] for fit in fits]
        without, coupled = 10 * np.log10(np.mean(errors**2, axis=1))
        print(f"{path.name}: {without:.1f} dB without coupling, {coupled:.1f} dB with it")


def _best_waves(aperture, observations, count=3):
    """Plane waves from a grid, each with the direct path and the gain that suit it."""
    fitted, axis = observations.select(observations.is_fitted), np.linspace(-1.3, 1.3, 53)
    by_columns = (fitted.states.reshape(-1, 16, 16) == fitted.states[:, None, :16]).all()
    signs, starts = aperture.reflections[0][fitted.states], []
    for uv in [(u, v) for u in axis[26:] for v in ([0] if by_columns else axis)]:
        wave = aperture.surface.geometry.plane_wave(aperture.wavenumber, np.array([uv]))[0] / 16
        direct, gain = direct_path_and_gain(sums := signs @ wave, fitted.values)
        misfit = np.sum((np.abs(direct + gain * sums) - fitted.values) ** 2)
        starts.append((misfit, wave, direct, gain))
    return [start[1:] for start in sorted(starts, key=lambda start: start[0])[:count]]


def _both(aperture, observations):
    lattice, fits = aperture.surface.geometry, []
    offsets = nearest_offsets(lattice, OFFSETS)
    for wave, direct, gain in _best_waves(aperture, observations):
        all_terms = [
            terms.direct_path(observations.sitting, Prior(np.array([direct]), terms.UNKNOWN)),
            terms.gain(observations.sitting, Prior(np.array([gain + 0j]), terms.UNKNOWN)),
            terms.known(Factor.RECEIVER, wave),
            terms.taper(Factor.SOURCE, lattice.centres_m, 1, has_phase=True),
            terms.known(Factor.REFLECTION, aperture.reflections),
            terms.element_deviations(aperture.reflections, np.array([0.08, 0.25])),
            terms.coupling(np.hypot(*(offsets * lattice.pitch_m).T), depth=1),
            terms.structural_reflection(0, depth=1),
        ]
        equation = MeasurementEquation(observations, aperture, all_terms, offsets=offsets)
        held = "coupling", "structural_reflection"
        priors = {name: prior for name, prior in equation.priors.items() if name not in held}
        fits.append(LevenbergMarquardt(equation.predict({}), priors).run(40, 0.001))
    errors = [(np.abs(fit.fields) - observations.values)[observations.is_fitted] for fit in fits]
    without = fits[np.argmin(np.square(errors).sum(axis=1))]
    return without, LevenbergMarquardt(without, without.equation.priors).run(30, 0.001)
