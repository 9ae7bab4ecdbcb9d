"""The whole measurement equation of a calibration run at one frequency, as stage 3 fits it.

Stage 2's result gives the known parts. Every element starts as the mean of those that it found.
"""

from dataclasses import replace

import numpy as np

from irsctl.estimate.calibration.illumination import NO_ECHOES, NominalGeometry
from irsctl.estimate.calibration.surface_fit import SurfaceFit
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.channel import Link
from irsctl.estimate.measurement.drift import Drift
from irsctl.estimate.measurement.equation import (
    Factor,
    MeasurementEquation,
    Parameters,
    Prediction,
    Prior,
    Term,
)
from irsctl.estimate.measurement.likelihood import predicted_readings
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.phase_retrieval import direct_paths_and_gains
from irsctl.model.dead_elements import dead_elements, modulation_depth
from irsctl.support.arrays import Complexes, Floats

# Tuned on the full-wave dipoles of `benchmarks/coupling.py`. An element's rms deviation is against
# its modulation depth: in the magnitude of its reflection, and in the phase.
_USUAL_DEVIATION, _ODD_DEVIATION = np.array([0.08, 0.25]), np.array([0.8, 0.4])
_RESIDUAL_TAPER_SIGMA = 0.175  # of each antenna, in log magnitude and in phase
# The first steps of a fit use about so many readings times elements, but at least 300 readings.
_FEW_ENTRIES, _FEW_READINGS = 250_000, 300


class WholeEquation:
    """`equation` has all terms and readings. `quick` has a few readings, and no drift.

    Readings and illumination are scaled to an rms variation of 1, as the terms' priors assume.
    """

    def __init__(
        self,
        observations: Observations,
        column: int,
        geometry: NominalGeometry,
        uncoupled: SurfaceFit,
        offsets: Floats,
    ) -> None:
        self.aperture, observations = geometry.aperture, observations.at(column)
        variation = observations.variation(observations.values)[observations.is_fitted]
        self._unit = float(variation.std()) + 1e-300
        self.is_dead = dead_elements(
            uncoupled.reflections, self.aperture.surface.is_present
        ).ravel()
        observations = replace(observations, values=observations.values / self._unit)
        of_the_surface = self._surface_terms(observations, column, geometry, uncoupled, offsets)
        level = float(np.median(np.abs(observations.values)))
        zeros = np.zeros(len(observations.sittings), complex)

        def equation(some: Observations, *drifts: Term) -> MeasurementEquation:
            direct_path = terms.direct_path(some.sitting, Prior(zeros, terms.UNKNOWN * (1 + level)))
            gain = terms.gain(some.sitting, Prior(zeros + 1, terms.UNKNOWN))
            all_terms = [direct_path, gain, *drifts, *of_the_surface]
            return MeasurementEquation(some, self.aperture, all_terms, offsets=offsets)

        drift = Drift(observations)
        gain_drift = terms.gain_drift(drift, has_phase=observations.is_complex)
        self.equation = equation(observations, terms.direct_path_drift(drift, level), gain_drift)
        rows = np.flatnonzero(observations.is_fitted & ~observations.is_reference)
        most = max(_FEW_READINGS, _FEW_ENTRIES // self.aperture.surface.size)
        if len(zeros) == 1 and len(rows) > most:  # a short sitting needs all its readings
            rows = rows[np.linspace(0, len(rows) - 1, most).astype(int)]
        self.quick = equation(observations.select(rows))

    def _surface_terms(
        self,
        observations: Observations,
        column: int,
        geometry: NominalGeometry,
        uncoupled: SurfaceFit,
        offsets: Floats,
    ) -> list[Term]:
        """The terms of a_rx, R and a_tx."""
        aperture, alignment, parameters = (
            self.aperture,
            uncoupled.alignment,
            uncoupled.parameters[column],
        )
        lattice, line_of = aperture.surface.geometry, aperture.line_of
        built_in = aperture.prephases * geometry.built_in(parameters)[line_of]
        found = uncoupled.reflections[column].reshape(len(built_in), -1)
        cell, given = (
            (found / built_in[:, None])[aperture.present].mean(axis=0),
            aperture.average_cell(),
        )
        cell = given.mean() + (cell - cell.mean()) * given.std() / (cell.std() + 1e-30)
        reflections = cell * built_in[:, None]
        self.depth = depth = float(modulation_depth(reflections).mean()) + 1e-9

        ends = np.array([lattice.factors(aperture.wavenumber, e) for e in observations.antennas[0]])
        ends *= aperture.surface.is_present
        of_each_antenna = _echo_terms(geometry, parameters)
        if not geometry.trust_positions:
            # Only the product of the two illuminations was measured. The source takes half of the
            # joint offset. The receiver takes the other half, and all else but for the echoes.
            half = geometry.correction(geometry.offsets_for(alignment.joint_offset / 2))
            smooth = geometry.correction(parameters | NO_ECHOES) / geometry.built_in(parameters)
            ends *= [half[line_of], (smooth / half)[line_of]]
            # Coupling distorted stage 2's taper, so a residual taper is fitted, with a phase too.
            # Both antennas' terms use the same parameters.
            for antenna in (Factor.SOURCE, Factor.RECEIVER):
                of_each_antenna.append(
                    terms.taper(antenna, lattice.centres_m, _RESIDUAL_TAPER_SIGMA, has_phase=True)
                )
        ends /= (np.sum(np.abs(ends.prod(axis=0)) ** 2) * cell.var() + 1e-60) ** 0.25
        return [
            terms.known(Factor.SOURCE, ends[0]),
            terms.known(Factor.RECEIVER, ends[1]),
            *of_each_antenna,
            terms.known(Factor.REFLECTION, reflections),
            terms.unit_cell(cell, built_in, depth),
            terms.element_deviations(reflections, self.deviation_sigmas(self.is_dead)),
            terms.coupling(np.hypot(*(offsets * lattice.pitch_m).T), depth),
            terms.structural_reflection(cell.mean(), depth),
        ]

    def deviation_sigmas(self, is_odd: np.ndarray, share_of_usual: float = 1) -> Floats:
        """The prior of each element's deviation. An odd element, such as a dead one, is freer."""
        sigmas = np.where(is_odd[:, None, None], _ODD_DEVIATION, share_of_usual * _USUAL_DEVIATION)
        return self.depth * sigmas

    def start(self, parameters: Parameters) -> Parameters:
        """These parameters without drift, and with the direct path and the gain that suit them."""
        shapes = {name: prior.mean.shape for name, prior in self.quick.priors.items()}
        kept = {name: one for name, one in parameters.items() if one.shape == shapes.get(name)}
        (run,), sittings = self.quick.predict(kept).runs, len(self.equation.observations.sittings)
        direct, gain = direct_paths_and_gains(run.surface, self.quick.observations, sittings)
        return kept | {"direct_path": direct, "gain": gain}

    def reflections(self, fit: Prediction) -> Complexes:
        fitted = fit.runs[0].values[Factor.REFLECTION].reshape(self.aperture.reflections.shape)
        return np.where(self.aperture.surface.is_present[:, None], fitted, 0)

    def decoupled_values(self, fit: Prediction) -> np.ndarray:
        """The readings as uncoupled elements would have given them, with the same residuals.

        Those elements just add up. Their sum is given the size and the phase of the coupled one.
        """
        (run,), observations = fit.runs, self.equation.observations
        lit = run.values[Factor.SOURCE] * run.values[Factor.RECEIVER]
        channel = self.aperture.sum_by_line(self.reflections(fit) * lit[:, None])
        link = Link(np.zeros(1, complex), channel[..., None])
        sums, coupled = link.predict(observations.states)[:, 0], run.surface[observations.is_fitted]
        sums = (sums - sums.mean()) * coupled.std() / (sums.std() + 1e-30)
        sums *= np.exp(1j * np.angle(np.vdot(sums[observations.is_fitted], coupled)))
        fields = run.values[Factor.DIRECT] + run.values[Factor.GAIN] * (sums + coupled.mean())
        values = observations.values
        values = (
            values - predicted_readings(fit.fields, values) + predicted_readings(fields, values)
        )
        return predicted_readings(values * self._unit, like=values)


def _echo_terms(geometry: NominalGeometry, parameters: Parameters) -> list[Term]:
    """Coupling depends on which leg has an echo, but stage 2 saw only the product of the two legs.

    So the echoes start on the receiver's leg, and their amplitudes are free on both.
    """
    if not len(amplitudes := parameters["echo_amplitudes"]):
        return []
    vectors = geometry.echo_term(parameters).evaluate(parameters)[1]["echo_amplitudes"]
    vectors = vectors[geometry.aperture.line_of]
    return [
        terms.echo_changes(Factor.SOURCE, vectors, 0 * amplitudes, np.abs(amplitudes)),
        terms.echo_changes(Factor.RECEIVER, vectors, amplitudes, np.abs(amplitudes)),
    ]
