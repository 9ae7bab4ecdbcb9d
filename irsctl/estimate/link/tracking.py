"""The tracker's state: it follows a receiver while the beam is strong, and else searches.

It uses amplitudes alone, since a receiver that moves turns the phase at will between two readings.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from irsctl.estimate.link.particle_filter import ParticleFilter
from irsctl.estimate.link.receiver_search import TOO_STRONG, ReceiverSearch
from irsctl.estimate.link.wave_fit import WaveFit
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.support.arrays import Floats, Ints

# Tuned on `benchmarks/finding.py tracking recovering`, with other seeds than it reports.
_MEMORY = 0.97  # of a search, since the receiver moves on meanwhile
_LEAST_READINGS = 10  # of a search, before it tries its best guess
_AFRESH = 0.75  # of the budget: a search that has found nothing by then starts again
_WORTH_TRYING = 0.6  # the posterior's share in the best guess's beam
_WEAK = 0.5  # of what the beam should add to the direct path
_DIRECT_SLACK = 1 / 8  # of the beam, at most: what a turned direct path may take off a reading
_USUAL_READINGS = 200  # over which the usual amplitude is averaged
_SHALLOWEST_FADE = 0.9  # of that amplitude: the least that is expected
_PATIENCE = 3  # weak readings in a row, before it searches
_RETURN_EVERY, _FIRST_RETURN = 7, 5  # weak readings: a search tries the last beam again so often
_COASTING = 30  # the readings for which that beam moves on at the last speed
_NEAR_RAD = 1.0  # of curvature at the surface's edge, from which on a distance is given


class TrackingState:
    """Call `next_states` and `add` in turn."""

    def __init__(self, grid: WaveGrid, budget: int, rng: np.random.Generator) -> None:
        self._grid, self._budget, self._rng = grid, budget, rng
        self._search = ReceiverSearch(grid, rng, _MEMORY)
        self._filter: ParticleFilter | None = None
        self._last: WaveFit | None = None  # as of the last good reading
        self.waves: list[Floats] = []  # that wave, then its image and grating lobes in the region
        self._speed, self._near = np.zeros(3), _NEAR_RAD * grid.model.scales[2]
        self._weak_readings, self._usual_amplitude = 0, 0.0
        self._guess: WaveFit | None = None  # whose beam the open reading of a search tries
        self._has_guessed = False

    @property
    def status(self) -> Literal["tracking", "unsure", "searching"]:
        return "searching" if not self._filter else "unsure" if self._weak_readings else "tracking"

    @property
    def distance_m(self) -> float | None:
        return float(1 / curvature) if (curvature := self.waves[0][2]) > self._near else None

    def next_states(self) -> Ints:
        if self._filter:
            return self._filter.next_states()
        if self._last and self._is_returning:
            moved = self._last.waves + self._speed * min(self._weak_readings, _COASTING)
            self._guess = replace(self._last, waves=moved)
        else:  # at most every other reading tries a guess
            self._guess = None if self._has_guessed else self._best_guess()
            self._has_guessed = bool(self._guess)
        return self._guess.states if self._guess else self._search.next_states()

    def add(self, line_states: Ints, amplitude: float) -> None:
        if self._filter:
            self._follow(self._filter, line_states, amplitude)
        elif self._guess and _is_as_expected(self._guess, amplitude):
            self._remember(fit := self._nearer_of_image_pair(self._guess))
            self._filter = ParticleFilter(fit, self._rng)
            self._weak_readings, self._usual_amplitude = 0, abs(fit.amplitudes[0])
        else:
            if not self._is_returning:
                self._search.add(line_states, amplitude)
            if len(self._search.values) >= max(_AFRESH * self._budget, 2 * _LEAST_READINGS):
                self.search_afresh()
            self._weak_readings += 1

    def search_afresh(self) -> None:
        self._filter, self._search = None, ReceiverSearch(self._grid, self._rng, _MEMORY)

    def _follow(self, particles: ParticleFilter, line_states: Ints, amplitude: float) -> None:
        assert self._last
        particles.add(line_states, amplitude)
        self._weak_readings = (
            0 if _is_as_expected(self._last, amplitude) else self._weak_readings + 1
        )
        if self._weak_readings >= _PATIENCE:
            self.search_afresh()
        if self._weak_readings:
            return
        fit, self._speed = particles.fit, particles.speed
        if fit.model.has_image_lobe and fit.waves[0, 2] < -self._near:
            fit, self._speed = fit.image(), -self._speed  # no receiver's wave curves that way
            self._filter = ParticleFilter(fit, self._rng)
        # A beam that slides off its receiver looks like a fade, so a deep fade is not believed.
        self._usual_amplitude += (abs(fit.amplitudes[0]) - self._usual_amplitude) / _USUAL_READINGS
        raised = max(1, _SHALLOWEST_FADE * self._usual_amplitude / abs(fit.amplitudes[0]))
        self._remember(replace(fit, amplitudes=fit.amplitudes * raised, direct=fit.direct * raised))

    def _remember(self, fit: WaveFit) -> None:
        model, wave = fit.model, fit.waves[0]
        has_image = model.has_image_lobe and wave[2] < self._near
        both = [wave, model.image_of(wave)] if has_image else [wave]
        self._last, self.waves = fit, self._grid.directions(both) or [wave]

    @property
    def _is_returning(self) -> bool:
        return bool(self._last) and self._weak_readings % _RETURN_EVERY == _FIRST_RETURN

    def _best_guess(self) -> WaveFit | None:
        posterior, count = self._search.posterior, len(self._search.values)
        if not posterior or count < min(_LEAST_READINGS, self._budget - 2):
            return None
        if posterior.share_of_best_beam() < _WORTH_TRYING:
            return None
        return location.fit if (location := self._search.location()).explains else None

    def _nearer_of_image_pair(self, fit: WaveFit) -> WaveFit:
        """Of a wave and its image lobe, the one that is nearer to where the receiver was."""
        if not (self._last and fit.model.has_image_lobe):
            return fit
        between, last = fit.model.beamwidths_between, self.waves[0]
        return min(fit, fit.image(), key=lambda one: float(between(one.waves[0], last)))


def _is_as_expected(fit: WaveFit, amplitude: float) -> bool:
    """Whether the wave's beam gives nearly what it should."""
    direct, beam = fit.direct_and_beam(fit.states)
    least = direct + _WEAK * beam - min(direct / 2, _DIRECT_SLACK * beam)
    return bool(least < amplitude < TOO_STRONG * (direct + beam))
