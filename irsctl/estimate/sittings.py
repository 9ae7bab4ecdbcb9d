"""The sittings of a run: its unbroken stretches, between which the bench may have changed.

Each sitting has its own gain, direct path and noise. `drift.Knots` gives it the gain and the direct
path. This module finds the sittings, and brings their readings to a common level for the fits.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from irsctl.support.arrays import Bools, Floats, Ints

MAX_SITTINGS = 64  # each adds unknowns to dense systems of equations
_LEAST_READINGS = 6  # a shorter sitting would spend nearly all its readings on its own unknowns
_PAUSE_S, _PAUSE_STEPS = 1.0, 1.5  # a pause lasts a second longer than 1.5 usual steps
_MODEL_ERROR = 0.003  # a variance, against the readings' variation, that even a quiet bench has
_PRIOR_REPEATS = 2  # the number of repeated readings that the guess at a sitting's noise is worth
_ALIKE = 2.0  # noise variances within this ratio count as equal, since each is a rough estimate


class Sittings:
    """`index` is each reading's sitting. It starts at 0 and rises in steps of 1.

    `is_resumed` is whether the run is known to have been resumed, and did not merely pause.
    """

    def __init__(self, index: Ints, is_resumed: bool = False) -> None:
        self.index, self.is_resumed = index, is_resumed
        lengths = np.bincount(index)
        self.count, self.longest = len(lengths), int(lengths.argmax())
        self.slices = [slice(*ends) for ends in pairwise(np.r_[0, lengths.cumsum()])]
        self.too_short: Bools = (lengths < _LEAST_READINGS)[index]
        """The readings that are left out, since their sitting's gain cannot be found."""

    @classmethod
    def unbroken(cls, readings: int) -> "Sittings":
        return cls(np.zeros(readings, int))

    @classmethod
    def of_run(cls, times_s: Floats, resumed_at: Sequence[int]) -> "Sittings":
        """A sitting starts at each reading in `resumed_at`, and after each pause.

        Pauses find the resumptions that a run file does not mark. Beyond `MAX_SITTINGS`, those
        after the shortest gaps in time are passed over.
        """
        gaps_s = np.abs(np.diff(times_s))  # a clock may have been set back
        pauses = np.flatnonzero(gaps_s > _PAUSE_S + _PAUSE_STEPS * np.median(gaps_s)) + 1
        starts = {*resumed_at, *pauses.tolist()} - {0}
        kept = sorted(starts, key=lambda start: -gaps_s[start - 1])[: MAX_SITTINGS - 1]
        return cls(np.cumsum(np.isin(np.arange(len(times_s)), kept)), bool(resumed_at))

    def each(self, function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Apply `function` to each sitting's rows of `values`, and join the results."""
        return np.concatenate([function(values[rows]) for rows in self.slices])

    def centred(self, values: np.ndarray, used: Bools) -> np.ndarray:
        """`values`, less the mean of the `used` ones in the same sitting."""
        centred = np.zeros_like(values)
        for rows in self.slices:
            if used[rows].any():
                centred[rows] = values[rows] - values[rows][used[rows]].mean(axis=0)
        return centred

    def scales_and_weights(
        self, readings: np.ndarray, is_reference: Bools, used: Bools
    ) -> tuple[Floats, Floats]:
        """For complex readings or amplitudes, of the shape (readings, frequencies).

        The scales have that shape too, and make every sitting vary as much as the longest does.
        The weights, one for each reading, are the inverse noise variances of the scaled readings,
        with a mean of 1. The noise is taken from the repeated reference states.
        """
        if self.count == 1:
            return np.ones((len(readings), 1)), np.ones(len(readings))
        varied, repeated = used & ~is_reference, used & is_reference
        levels = np.array([_mean_step(readings[rows][varied[rows]]) for rows in self.slices])
        usual = np.where(levels[self.longest] > 0, levels[self.longest], 1)
        scales = usual / np.where(levels > 0, levels, usual)
        scaled = readings * scales[self.index] / usual
        repeats = [scaled[rows][repeated[rows]] for rows in self.slices]
        noise = np.array([np.median(_mean_step(some)) ** 2 for some in repeats]) + _MODEL_ERROR
        # With few repeats, guess that a weaker sitting has the same noise floor as the longest.
        guess = noise[self.longest] * np.maximum(np.median(scales, axis=1), 1) ** 2
        steps = np.array([max(len(some) - 1, 0) for some in repeats])
        trust = steps / (steps + _PRIOR_REPEATS)
        excess = np.log(noise**trust * guess ** (1 - trust) / noise[self.longest])
        excess -= np.clip(excess, -np.log(_ALIKE), np.log(_ALIKE))
        weights = np.exp(-excess)[self.index]
        return scales[self.index], weights / weights.mean()


def _mean_step(readings: np.ndarray) -> Floats:
    """The mean distance between successive readings: a measure of scatter that drift spares."""
    return np.asarray(np.abs(np.diff(readings, axis=0)).sum(axis=0) / max(len(readings) - 1, 1))
