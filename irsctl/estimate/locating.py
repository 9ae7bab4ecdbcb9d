"""Looking for one wave: which states to try next, and what the readings so far say."""

import math
from dataclasses import dataclass

import numpy as np

from irsctl.estimate.belief import FIRST, Belief
from irsctl.estimate.wave_fit import WaveFit, refined
from irsctl.estimate.wave_grid import WaveGrid
from irsctl.support.arrays import Floats, Ints

_GUESSES = 4
_AS_WELL = 9  # a rival fits as well if its misfit is larger by less than so many variances
_LEAST_VARIANCE = 0.003  # against the expected errors: no model is better than this
_WILD = 25  # times the variance of the other readings
# A wave's rms for random states, against what it leaves unexplained. Chance gives up to about 0.7.
_LEAST_GAIN, _CLEAR_GAIN = 0.7, 1.0
_MOST = 0.9  # of the posterior
_PRECISE = 0.1  # beamwidths
_BORNE_OUT = 0.7
TOO_STRONG = 2.5  # times what a beam should give: the reading is wild, or of another link
_ALIKE = 0.7  # two waves whose states serve each other this well are one beam


@dataclass(frozen=True, eq=False)
class Location:
    fit: WaveFit
    twins: list[Floats]  # other waves that fit as well, and want the same states
    explains: bool  # whether the wave is the link, and no chance likeness
    sure: bool  # whether every wave that wants other states is ruled out, a stronger one too

    def bears_out(self, amplitude: float) -> bool:
        """Whether a reading has most of what the wave's beam should add to the static path."""
        static, beam = self.fit.added_by(self.fit.states)
        return bool(static + _BORNE_OUT * beam < amplitude < TOO_STRONG * (static + beam))


class Locator:
    """Values are complex, or amplitudes. Each reading counts `memory` times the next."""

    def __init__(self, grid: WaveGrid, rng: np.random.Generator, memory: float = 1) -> None:
        self.grid, self._rng, self._memory = grid, rng, memory
        self.tried: list[Ints] = []
        self.values: list[complex] = []
        self.belief: Belief | None = None
        self._first = FIRST  # the readings of random states

    def next_states(self) -> Ints:
        if self.belief:
            return self.belief.telling_states(self._rng)
        aperture = self.grid.waves.aperture
        return self._rng.integers(aperture.surface.states, size=len(aperture.lines))

    def add(self, line_states: Ints, value: complex) -> None:
        self.tried.append(line_states)
        self.values.append(value)
        if self.belief:
            self.belief.add(line_states, value)
        elif len(self.values) >= FIRST and len(set(self.values)) > 1:  # a meter may have a floor
            self._first = len(self.values)
            self.belief = self._believing(np.arange(len(self.values)))

    def location(self) -> Location:
        """From two readings or more. One that is plainly wild is left out."""
        used = np.arange(len(self.values))
        belief = self.belief or self._believing(used)
        fits = self._fits(belief, used)
        squares = self._misses(fits[0], belief, used) ** 2
        if len(used) >= 16 and squares.max() > 0.4 * squares.sum():
            rest = np.delete(used, squares.argmax())
            without = self._fits(calmer := self._believing(rest), rest)
            squares = self._misses(without[0], calmer, used) ** 2
            if squares.sum() - squares[rest].sum() > _WILD * squares[rest].sum() / (len(rest) - 6):
                belief, fits, used = calmer, without, rest
        return self._judged(fits, belief, used)

    def _believing(self, used: Ints) -> Belief:
        tried, values = np.array(self.tried)[used], np.array(self.values)[used]
        first = self._first
        belief = Belief(self.grid, tried[:first], values[:first], self._memory)
        for states, value in zip(tried[first:], values[first:], strict=True):
            belief.add(states, value)
        return belief

    def _weights(self, belief: Belief, used: Ints) -> Floats:
        ages = used[-1] - used
        return np.asarray(self._memory ** (ages / 2) / belief.errors(np.array(self.values)[used]))

    def _misses(self, fit: WaveFit, belief: Belief, used: Ints) -> Floats:
        fields, values = fit.fields(np.array(self.tried)[used]), np.array(self.values)[used]
        predicted = fields if np.iscomplexobj(values) else np.abs(fields)
        return np.asarray(np.abs(predicted - values) * self._weights(belief, used))

    def _fits(self, belief: Belief, used: Ints) -> list[WaveFit]:
        """From several guesses and the best one's twin. The best comes first."""
        waves = self.grid.waves
        data = np.array(self.tried)[used], np.array(self.values)[used], self._weights(belief, used)
        fits = [refined(guess, *data) for guess in belief.guesses(_GUESSES)]
        best = min(fits, key=lambda fit: fit.misfit)
        if waves.source and waves.has_twin and self.grid.holds(waves.twin_of(best.waves[0])):
            fits.append(refined(best.mirrored(), *data))
        return sorted(fits, key=lambda fit: fit.misfit)

    def _judged(self, fits: list[WaveFit], belief: Belief, used: Ints) -> Location:
        waves, is_complex = self.grid.waves, np.iscomplexobj(self.values)
        count = (self._memory ** (used[-1] - used)).sum() * (1 + is_complex)
        variance = max(fits[0].misfit / max(count - 6, count / 3), _LEAST_VARIANCE)
        good = [fit for fit in fits if fit.misfit <= fits[0].misfit + _AS_WELL * variance]
        if waves.source:
            good = [fit for fit in good if self._is_possible(fit)] or good[:1]
            same = [fit for fit in good if _serves(good[0], fit)]
            good.insert(
                0, min(same, key=lambda fit: math.hypot(*fit.waves[0, :2]), default=good[0])
            )
        best = good[0]
        others = [f for f in good if waves.beamwidths_between(f.waves[0], best.waves[0]) > 0.7]
        rivals = [fit for fit in others if not _serves(best, fit)]
        alike = [fit.waves[0] for fit in good if fit not in rivals]
        twins = self.grid.directions(alike)[1:] if waves.source else []
        gain = best.random_rms / (math.sqrt(2 * variance) * belief.least_error)
        is_alone = not rivals and belief.share_served(best.states) > _MOST
        return Location(
            best,
            twins,
            explains=gain >= _LEAST_GAIN,
            sure=is_alone and gain >= _CLEAR_GAIN and _pointing_error(best) < _PRECISE,
        )

    def _is_possible(self, fit: WaveFit) -> bool:
        """A wave from a receiver curves away from it, never towards it."""
        return bool(self.grid.holds(fit.waves[0])) and fit.bend >= 0


def _pointing_error(fit: WaveFit) -> float:
    """In beamwidths. A single row, or whole columns, can only steer along one axis."""
    assert fit.covariance is not None
    variances, lattice = np.diag(fit.covariance)[:2], fit.model.lattice
    has_both = min(lattice.rows, lattice.columns) > 1 and not fit.model.aperture.grouped
    return math.sqrt(variances.sum() if has_both else variances.min())


def _serves(fit: WaveFit, other: WaveFit) -> bool:
    """Whether the best states for the first give the other nearly its best too."""
    return bool(other.added_by(fit.states)[1] >= _ALIKE * other.added_by(other.states)[1])
