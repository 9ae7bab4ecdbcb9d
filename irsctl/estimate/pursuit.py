"""Following a receiver while its beam is strong, and searching while it is not.

It uses amplitudes alone: a receiver that moves turns the phase at will between two readings.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from irsctl.estimate.following import Follower
from irsctl.estimate.locating import TOO_STRONG, Locator
from irsctl.estimate.wave_fit import WaveFit
from irsctl.estimate.wave_grid import WaveGrid
from irsctl.support.arrays import Floats, Ints

_MEMORY = 0.97  # of a search, since the receiver moves on meanwhile
_LEAST_READINGS = 10  # of a search, before it tries its best guess
_AFRESH = 0.75  # of the budget: a search that has found nothing by then starts again
_RIPE = 0.6  # the posterior's share in that guess's beam
_WEAK = 0.5  # of what the beam should add to the static path
_USUAL_READINGS = 200  # over which the usual gain is averaged
_SHALLOW = 0.9  # of that gain: the least that is expected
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
        self.waves: list[Floats] = []  # its own, then its twin and their repeats, in the region
        self._speed = np.zeros(3)
        self._weak = 0  # the readings since
        self._usual = 0.0  # the gain over a long time
        self._guess: WaveFit | None = None  # whose beam the open reading of a search tries
        self._has_guessed = False

    @property
    def status(self) -> Literal["tracking", "unsure", "searching"]:
        if not self._follower:
            return "searching"
        return "unsure" if self._weak else "tracking"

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
        return self._guess.states if self._guess else self._locator.next_states()

    def add(self, line_states: Ints, amplitude: float) -> None:
        if self._follower:
            self._follow(self._follower, line_states, amplitude)
        elif self._guess and _is_as_expected(self._guess, amplitude):
            self._remember(fit := self._nearer_twin(self._guess))
            self._follower, self._usual, self._weak = Follower(fit, self._rng), abs(fit.gains[0]), 0
        else:
            if not self._is_returning:
                self._locator.add(line_states, amplitude)
            if len(self._locator.values) >= max(_AFRESH * self._budget, 2 * _LEAST_READINGS):
                self._locator = Locator(self._grid, self._rng, _MEMORY)
            self._weak += 1

    def _follow(self, follower: Follower, line_states: Ints, amplitude: float) -> None:
        assert self._last
        follower.add(line_states, amplitude)
        self._weak = 0 if _is_as_expected(self._last, amplitude) else self._weak + 1
        if self._weak >= _PATIENCE:
            self._follower, self._locator = None, Locator(self._grid, self._rng, _MEMORY)
        if self._weak:
            return
        fit, self._speed = follower.fit, follower.speed
        if fit.model.has_twin and fit.waves[0, 2] < -_NEAR * fit.model.scales[2]:
            fit, self._speed = fit.mirrored(), -self._speed  # no receiver's wave curves that way
            self._follower = Follower(fit, self._rng)
        # A beam that slides off looks like a fade, so a deep one is not believed.
        self._usual += (abs(fit.gains[0]) - self._usual) / _USUAL_READINGS
        raised = max(1, _SHALLOW * self._usual / abs(fit.gains[0]))
        self._remember(replace(fit, gains=fit.gains * raised, static=fit.static * raised))

    def _remember(self, fit: WaveFit) -> None:
        model, wave = fit.model, fit.waves[0]
        is_flat = wave[2] < _NEAR * model.scales[2]
        both = [wave, model.twin_of(wave)] if model.has_twin and is_flat else [wave]
        self._last, self.waves = fit, self._grid.directions(both) or [wave]

    @property
    def _is_returning(self) -> bool:
        return bool(self._last) and self._weak % _RETURN_EVERY == _PATIENCE + 2

    def _best_guess(self) -> WaveFit | None:
        belief, count = self._locator.belief, len(self._locator.values)
        if not belief or count < min(_LEAST_READINGS, self._budget - 2):
            return None
        if belief.share_served(belief.guesses(1)[0].states) < _RIPE:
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
    static, beam = fit.added_by(fit.states)
    least = static + _WEAK * beam - min(static, beam / 4) / 2
    return bool(least < amplitude < TOO_STRONG * (static + beam))
