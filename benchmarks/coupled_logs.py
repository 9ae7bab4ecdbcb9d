"""The held-out error of real power logs of an Open Source RIS, with and without coupling.

These are no calibration runs, and their geometry is not known. So the product's fit of a coupled
link is used directly, with the source straight ahead and one wave to the receiver as the start.
Every fifth distinct set of states is held out in turn. The logs are from Rycyl/Python_RIS_Sensing.
"""

from dataclasses import replace

import numpy as np

from irsctl.assembly import load_aperture
from irsctl.estimate.antennas import Stage
from irsctl.estimate.coupled_link import Setting, Unknowns
from irsctl.estimate.coupling_fit import FADING, OFFSETS, static_and_gain_of_amplitudes
from irsctl.estimate.descent import Descent
from irsctl.formats.lab.log_readings import readings_in
from irsctl.formats.lab.logs import read_log
from irsctl.model.coupling import nearest_offsets
from irsctl.model.geometry import Direction

FOLDS = 5
SURFACE = {"frequency_hz": 5.5e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}


def report(folder):
    aperture = load_aperture(SURFACE, None, None)
    for path in sorted(folder.glob("*.csv")):
        log = read_log(path, aperture, by_number=False)
        amplitudes = 10 ** (readings_in(log, None)[0] / 20)
        amplitudes /= amplitudes.std()
        fold_of = np.unique(log.tried, axis=0, return_inverse=True)[1].ravel() % FOLDS
        misses = np.zeros((2, len(amplitudes)))
        for fold in range(FOLDS):
            held = fold_of == fold
            for row, fit in zip(misses, _both(aperture, log.tried, amplitudes, ~held), strict=True):
                row[held] = fit.misses[held]
        without, coupled = 10 * np.log10(np.mean(misses**2, axis=1))
        print(f"{path.name}: {without:.1f} dB without coupling, {coupled:.1f} dB with it")


def _both(aperture, tried, amplitudes, used):
    lattice, ahead = aperture.surface.geometry, Direction(0, 0)
    offsets = nearest_offsets(lattice, OFFSETS)
    distances = np.hypot(*(offsets * lattice.pitch_m).T)
    widths = Unknowns(
        static=np.array([30 + 0j]),
        gain=np.array([30 + 0j]),
        smooth=np.full(5, 1 + 0j),
        cell=np.zeros(0, complex),
        terms=0.2 * (distances[0] / distances) ** FADING + 0j,
        board=np.array([0.7 + 0j]),
        own=np.full((256, 2), 0.08 + 0.25j),
    )
    plain = Setting(
        lattice,
        offsets,
        aperture.reflections,
        aperture.prephases,
        np.full((2, 256), 0.25 + 0j),
        Stage(aperture, ahead, ahead).taper_shapes,
        np.zeros((2, 0), complex),
        np.ones((len(tried), 1)),
        tried,
        amplitudes,
    )
    by_columns = (tried.reshape(-1, 16, 16) == tried[:, None, :16]).all()
    axis, zeros = np.linspace(-1.3, 1.3, 53), widths.cleared(*vars(widths))
    signs, starts = aperture.reflections[0][tried], []
    for uv in [(u, v) for u in axis[26:] for v in ([0] if by_columns else axis)]:
        wave = lattice.plane_wave(aperture.wavenumber, np.array([uv]))[0]
        sums = signs[used] @ wave / 16
        static, gain = static_and_gain_of_amplitudes(sums, amplitudes[used])
        misfit = np.sum((np.abs(static + gain * sums) - amplitudes[used]) ** 2)
        starts.append((misfit, wave, static, gain))
    fits = []
    for _, wave, static, gain in sorted(starts, key=lambda start: start[0])[:3]:
        known = replace(plain, ends=plain.ends * [wave**0, wave])
        start = replace(zeros, static=np.array([static + 0j]), gain=np.array([gain + 0j]))
        fits.append(
            (
                known,
                Descent(known, used, start, start, widths.cleared("terms", "board")).run(40, 0.002),
            )
        )
    known, without = min(fits, key=lambda pair: np.sum(pair[1].misses[used] ** 2))
    return without, Descent(known, used, without.x, zeros, widths).run(30, 0.002)
