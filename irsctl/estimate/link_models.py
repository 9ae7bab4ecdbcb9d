"""Which model a link gets: a few waves where they explain it, and else each line's own terms."""

from functools import cached_property

import numpy as np

from irsctl.estimate.belief import sizes_of
from irsctl.estimate.link_fit import LinkFit, fit_steady, unknowns
from irsctl.estimate.power_fit import fit_power
from irsctl.estimate.wave_fit import WaveFit
from irsctl.estimate.wave_grid import MAX_WAVES, WaveGrid, grid_size
from irsctl.estimate.wave_link import MOST_READINGS, fit_waves
from irsctl.estimate.waves import Waves
from irsctl.model.aperture import Aperture, decibels

LEAST_FOR_WAVES = 12  # control lines, and readings
_QUIET_DB = -40
_TELLING = 250  # readings that show no wave, after which none is looked for


class LinkModel:
    """Of one value of the readings. Each fit starts from the one before."""

    def __init__(self, aperture: Aperture) -> None:
        self.aperture, self._states = aperture, aperture.surface.states
        self.unknowns = unknowns(len(aperture.lines), self._states)
        self.waves: WaveFit | None = None  # those of the last fit
        self._last: LinkFit | None = None
        self._hopeless = self._is_trusted = False

    @cached_property
    def grid(self) -> WaveGrid | None:
        waves = Waves(self.aperture, None)
        is_fit = len(self.aperture.lines) >= LEAST_FOR_WAVES and grid_size(waves) <= MAX_WAVES
        return WaveGrid(waves) if is_fit else None

    def enough(self, is_complex: bool) -> int:
        """The readings that tell each line's own terms well."""
        return self.unknowns if is_complex else 3 * self.unknowns

    def trust(self, waves: WaveFit) -> None:
        """Start from waves that a measurement has borne out."""
        self.waves, self._is_trusted = waves, True

    def fit(self, tried: np.ndarray, readings: np.ndarray) -> LinkFit:
        """`readings` are complex, or power in dB."""
        has_enough = len(tried) >= self.enough(np.iscomplexobj(readings))
        if not has_enough or len(tried) <= MOST_READINGS:
            fit = self.by_waves(tried, readings)
            # With enough readings, waves only serve against noise.
            if fit and not (has_enough and error_db(fit, tried, readings) < _QUIET_DB):
                return fit
        self.waves = None
        return self.by_lines(tried, readings)

    def by_waves(self, tried: np.ndarray, readings: np.ndarray) -> LinkFit | None:
        if self._hopeless or not self.grid or (len(tried) < LEAST_FOR_WAVES and not self.waves):
            return None
        found = fit_waves(self.grid, tried, sizes_of(readings), self.waves)
        if not found and self._is_trusted and self.waves:
            return self.waves.link
        if not found:
            self.waves, self._hopeless = None, len(tried) >= _TELLING
            return None
        self.waves, self._last = found.waves, found.link
        return found.link

    def by_lines(self, tried: np.ndarray, readings: np.ndarray) -> LinkFit:
        if np.iscomplexobj(readings):
            return fit_steady(tried, readings, self._states)
        self._last = fit_power(tried, readings, self._states, self._last)
        return self._last

    def sharpened(self, fit: LinkFit, tried: np.ndarray, readings: np.ndarray) -> LinkFit:
        """For a null: a fit of power allows for much noise, so it is told how little there is."""
        if self.waves or np.iscomplexobj(readings) or len(tried) < self.enough(False):
            return fit
        for _ in range(4):
            misses = np.abs(fit.predict(tried)[:, 0]) - sizes_of(readings)
            noise = 2 * (misses**2).sum() / (len(tried) - 2 * self.unknowns)
            share = noise / (np.mean(np.abs(fit.terms) ** 2, axis=1).sum() + 1e-300)
            fit = fit_power(tried, readings, self._states, fit, float(np.clip(share, 1e-7, 0.1)))
        return fit


def error_db(
    fit: LinkFit, tried: np.ndarray, readings: np.ndarray, which: np.ndarray | slice = slice(None)
) -> float:
    """Of some of the readings, against the variation of all."""
    predicted, seen = fit.predict(tried[which])[:, 0], sizes_of(readings)
    misses = (predicted if np.iscomplexobj(seen) else np.abs(predicted)) - seen[which]
    return decibels(np.sqrt(np.mean(np.abs(misses) ** 2))) - decibels(np.std(seen))
