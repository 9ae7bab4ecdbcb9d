"""Which model a link gets: a few waves where they explain it, and else a free cascaded channel."""

from functools import cached_property

import numpy as np

from irsctl.estimate.link.sparse_link import MOST_READINGS, fit_sparse_link
from irsctl.estimate.link.wave_fit import WaveFit
from irsctl.estimate.link.wave_grid import MAX_WAVES, WaveGrid, grid_size
from irsctl.estimate.link.wave_model import WaveModel
from irsctl.estimate.measurement.channel import Link, count_unknowns
from irsctl.estimate.measurement.likelihood import predicted_readings
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.linear import fit_levels, fit_linear
from irsctl.estimate.solvers.phase_retrieval import USUAL_NOISE, retrieve_phases
from irsctl.model.aperture import Aperture, decibels

_LEAST_FOR_WAVES = 12  # control lines, and readings: twice the unknowns of one wave
# Judgements, checked by `benchmarks/finding.py optimising`.
_AMPLITUDES_PER_UNKNOWN = 3  # which phase retrieval needs, where a linear fit needs 1
_NOISELESS_DB = -40  # an error so low that a free channel needs no help from waves
_GIVE_UP_AFTER = 250  # readings that show no wave
_SHARPENING_ROUNDS, _LEAST_NOISE = 4, 1e-7


class LinkEstimator:
    """For one frequency or receiver. Each fit starts from the one before."""

    def __init__(self, aperture: Aperture) -> None:
        self.aperture, self._states = aperture, aperture.surface.states
        self.unknowns = count_unknowns(len(aperture.lines), self._states)
        self.waves: WaveFit | None = None  # those of the last fit
        self.noise = USUAL_NOISE  # of a reading of weight 1, against what random states reflect
        self.fits_levels = False  # as suits a strong direct path and a noisy receiver
        self._last: Link | None = None
        self._has_given_up = self._is_borne_out = False

    @cached_property
    def grid(self) -> WaveGrid | None:
        model = WaveModel(self.aperture, None)
        suits = len(self.aperture.lines) >= _LEAST_FOR_WAVES and grid_size(model) <= MAX_WAVES
        return WaveGrid(model) if suits else None

    def enough(self, is_complex: bool) -> int:
        """The number of readings that determine a free channel well."""
        return self.unknowns * (1 if is_complex else _AMPLITUDES_PER_UNKNOWN)

    def start_from(self, waves: WaveFit) -> None:
        """These are waves that a measurement has borne out."""
        self.waves, self._is_borne_out = waves, True

    def fit(self, observations: Observations) -> Link:
        has_enough = len(observations.values) >= self.enough(observations.is_complex)
        if not has_enough or len(observations.values) <= MOST_READINGS:
            link = self.by_waves(observations)
            if link and not (has_enough and error_db(link, observations) < _NOISELESS_DB):
                return link
        self.waves = None
        return self.by_lines(observations)

    def by_waves(self, observations: Observations) -> Link | None:
        count = len(observations.values)
        if self._has_given_up or not self.grid or (count < _LEAST_FOR_WAVES and not self.waves):
            return None
        if found := fit_sparse_link(self.grid, observations, self.waves):
            self.waves, self._last = found.waves, found.link
            return found.link
        if self._is_borne_out and self.waves:
            return self.waves.link
        self.waves, self._has_given_up = None, count >= _GIVE_UP_AFTER
        return None

    def by_lines(self, observations: Observations) -> Link:
        if observations.is_complex:
            return fit_linear(observations.states, observations.values, self._states)
        if self.fits_levels:
            return fit_levels(observations.states, observations.values, self._states)
        self._last = retrieve_phases(
            observations.states,
            observations.values,
            self._states,
            self._last,
            self.noise,
            observations.weights,
        )
        return self._last

    def sharpened(self, link: Link, observations: Observations) -> Link:
        """For a null. Phase retrieval allows for much noise, so it is told how little there is."""
        states, values = observations.states, observations.values
        if self.waves or observations.is_complex or len(values) < self.enough(False):
            return link
        for _ in range(_SHARPENING_ROUNDS):
            residuals = values - np.abs(link.predict(states)[:, 0])
            noise = 2 * (residuals**2).sum() / (len(values) - 2 * self.unknowns)
            noise /= link.channel.var(axis=1).sum() + 1e-300
            link = retrieve_phases(
                states, values, self._states, link, np.clip(noise, _LEAST_NOISE, USUAL_NOISE)
            )
        return link


def error_db(
    link: Link, observations: Observations, rows: np.ndarray | slice = slice(None)
) -> float:
    """The rms error of some of the readings, against the variation of them all."""
    values = observations.values
    errors = values[rows] - predicted_readings(
        link.predict(observations.states[rows])[:, 0], values
    )
    return decibels(np.sqrt(np.mean(np.abs(errors) ** 2))) - decibels(np.std(values))
