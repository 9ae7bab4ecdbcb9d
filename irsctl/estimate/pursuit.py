"""Following a receiver while its beam is strong, and searching while it is not.

It uses amplitudes alone: a receiver that moves turns the phase at will between two readings.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from irsctl.estimate.following import Follower
from irsctl.estimate.locating import Locator
from irsctl.estimate.wave_fit import WaveFit
from irsctl.estimate.wave_grid import WaveGrid
from irsctl.support.arrays import Floats, Ints

_MEMORY = 0.97  # of a search, since the receiver moves on meanwhile
_LEAST_READINGS = 10  # of a search, before it tries its best guess
_AFRESH = 0.75  # of the budget: a search that has found nothing by then starts again
_RIPE = 0.6  # the posterior's share near that guess
_WEAK = 0.5  # of what the beam should add to the static path
_TOO_STRONG = 2.5  # times the whole: what was followed was not the link, or not all of it
_PATIENCE = 3  # weak readings in a row
_RETURN_EVERY = 7  # while searching, so many readings have one of the last beam
_COASTING = 30  # the readings for which that beam moves on at the last speed
_NEAR = 1.0  # radians of curvature at the edge


class Pursuit:
    """Call `next_states` and `add` in turn."""

    def __init__(self, grid: WaveGrid, budget: int, rng: np.random.Generator) -> None:
        self._grid, self._budget, self._rng = grid, budget, rng
        self._locator = Locator(grid, rng, _MEMORY)
        self._follower: Follower | None = None
        self._last: WaveFit | None = None  # as of the last good reading
        self._speed = np.zeros(3)
        self._weak = 0  # the readings since
        self._guess: WaveFit | None = None  # whose beam the open reading of a search tries
        self._has_guessed = False

    @property
    def status(self) -> Literal["tracking", "unsure", "searching"]:
        if not self._follower:
            return "searching"
        return "unsure" if self._weak else "tracking"

    @property
    def waves(self) -> list[Floats]:
        """The receiver's, and then its twin, as far as they lead to the region."""
        if not self._last:
            return []
        model, wave = self._grid.waves, self._last.waves[0]
        if not model.has_twin:
            return [wave]
        twin = model.twin_of(wave)
        both = [wave if self._grid.holds(wave) else model.twin_of(twin), twin]
        possible = [w for w in both if self._grid.holds(w) and w[2] > -_NEAR * model.scales[2]]
        return possible or [wave]

    @property
    def distance_m(self) -> float | None:
        curvature = self.waves[0][2]
        return float(1 / curvature) if curvature > _NEAR * self._grid.waves.scales[2] else None

    def next_states(self) -> Ints:
        if self._follower:
            return self._follower.next_states()
        if self._is_returning:
            assert self._last
            moved = self._last.waves + self._speed * min(self._weak, _COASTING)
            self._guess = replace(self._last, waves=moved)
        else:
            self._guess = None if self._has_guessed else self._best_guess()
            self._has_guessed = bool(self._guess)
        return self._guess.link().best_states() if self._guess else self._locator.next_states()

    def add(self, line_states: Ints, amplitude: float) -> None:
        if self._follower:
            assert self._last
            self._follower.add(line_states, amplitude)
            self._weak = 0 if _is_as_expected(self._last, amplitude) else self._weak + 1
            if not self._weak:
                self._last, self._speed = self._follower.fit, self._follower.speed
            elif self._weak >= _PATIENCE:
                self._follower, self._locator = None, Locator(self._grid, self._rng, _MEMORY)
        elif self._guess and _is_as_expected(self._guess, amplitude):
            self._last, self._weak = self._nearer_twin(self._guess), 0
            self._follower = Follower(self._last, self._rng)
        else:
            if not self._is_returning:
                self._locator.add(line_states, amplitude)
            if len(self._locator.values) >= max(_AFRESH * self._budget, 2 * _LEAST_READINGS):
                self._locator = Locator(self._grid, self._rng, _MEMORY)
            self._weak += 1

    @property
    def _is_returning(self) -> bool:
        return bool(self._last) and self._weak % _RETURN_EVERY == _PATIENCE + 2

    def _best_guess(self) -> WaveFit | None:
        belief, count = self._locator.belief, len(self._locator.values)
        if not belief or count < min(_LEAST_READINGS, self._budget - 2):
            return None
        best = belief.guesses(1)[0].waves[0]
        if belief.share_near(np.array([best, self._grid.waves.twin_of(best)])) < _RIPE:
            return None
        location = self._locator.location()
        return location.fit if location.explains else None

    def _nearer_twin(self, fit: WaveFit) -> WaveFit:
        """Of a wave and its twin, the one nearer to where the receiver was."""
        if not (self._last and fit.model.has_twin):
            return fit
        last = self.waves[0]
        both = fit, fit.mirrored()
        return min(both, key=lambda one: float(fit.model.beamwidths_between(one.waves[0], last)))


def _is_as_expected(fit: WaveFit, amplitude: float) -> bool:
    """Whether the wave's beam gives nearly what it should."""
    link = fit.link()
    static = abs(link.static[0])
    beam = (link.terms[..., 0] * np.exp(-1j * np.angle(link.static))).real.max(axis=1).sum()
    least = static + _WEAK * beam - min(static, beam / 4) / 2
    return bool(least < amplitude < _TOO_STRONG * (static + beam))
