"""The sittings of a run: its unbroken stretches, between which the bench may have changed.

The measurement equation gives each sitting its own gain and direct path. This module finds the
sittings, and prepares their readings for a fit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.outliers import gross_outliers
from irsctl.support.arrays import Floats, Ints

MAX_SITTINGS = 64  # each adds unknowns to dense systems of equations
# These five are judgements, checked by `tests/bench/test_sittings.py`.
_LEAST_READINGS = 6  # a shorter sitting would spend nearly all its readings on its own unknowns
_PAUSE_S, _PAUSE_STEPS = 1.0, 1.5  # a pause lasts a second longer than 1.5 usual steps
_MODEL_ERROR = 0.003  # a variance, against the readings' variation, that even a quiet bench has
_PRIOR_REPEATS = 2  # the number of repeated readings that the guess at a sitting's noise is worth
_ALIKE = 2.0  # noise variances within this ratio count as equal, since each is a rough estimate


def find_sittings(times_s: Floats, resumed_at: Sequence[int]) -> Ints:
    """Each reading's sitting. One starts at each reading in `resumed_at`, and after each pause.

    Pauses find the resumptions that a run file does not mark. Beyond `MAX_SITTINGS`, those after
    the shortest gaps in time are passed over.
    """
    gaps_s = np.abs(np.diff(times_s))  # a clock may have been set back
    pauses = np.flatnonzero(gaps_s > _PAUSE_S + _PAUSE_STEPS * np.median(gaps_s)) + 1
    starts = {*resumed_at, *pauses.tolist()} - {0}
    kept = sorted(starts, key=lambda start: -gaps_s[start - 1])[: MAX_SITTINGS - 1]
    return np.cumsum(np.isin(np.arange(len(times_s)), kept))


def prepared(observations: Observations) -> Observations:
    """With gross outliers marked, and every sitting scaled to vary as much as the longest does.

    Each is then weighted by its noise, which its repeated reference readings show. A sitting that
    is too short for its gain to be found gets no weight.
    """
    values, sitting, sittings = observations.values, observations.sitting, observations.sittings
    is_long = (np.bincount(sitting) >= _LEAST_READINGS)[sitting]
    is_outlier = is_long & np.concatenate(
        [gross_outliers(values[rows], is_steady=True) for rows in sittings]
    )
    is_sound, longest = is_long & ~is_outlier, observations.longest_sitting
    varied, repeated = is_sound & ~observations.is_reference, is_sound & observations.is_reference

    levels = np.array([_mean_step(values[rows][varied[rows]]) for rows in sittings])
    usual = np.where(levels[longest] > 0, levels[longest], 1)
    scales = usual / np.where(levels > 0, levels, usual)
    values = np.where(is_outlier[:, None], 0, values * scales[sitting])

    # Only the ratios between the sittings' noise matter here, so the mean step is enough.
    repeats = [values[rows][repeated[rows]] / usual for rows in sittings]
    noise = np.array([np.median(_mean_step(some)) ** 2 for some in repeats]) + _MODEL_ERROR
    # Few repeats give a poor estimate. So each sitting's is averaged, in its logarithm, with the
    # guess that a weaker sitting has the same noise floor as the longest. Only an excess beyond the
    # ratio `_ALIKE` changes a sitting's weight.
    guess = noise[longest] * np.maximum(np.median(scales, axis=1), 1) ** 2
    steps = np.array([max(len(some) - 1, 0) for some in repeats])
    trust = steps / (steps + _PRIOR_REPEATS)
    excess = np.log(noise**trust * guess ** (1 - trust) / noise[longest])
    precisions = np.exp(np.clip(excess, -np.log(_ALIKE), np.log(_ALIKE)) - excess)[sitting]
    weights = is_long * np.sqrt(precisions / precisions.mean())
    return replace(observations, values=values, weights=weights, is_outlier=is_outlier)


def _mean_step(values: np.ndarray) -> Floats:
    """The mean distance between successive readings: a measure of scatter that drift spares."""
    return np.asarray(np.abs(np.diff(values, axis=0)).sum(axis=0) / max(len(values) - 1, 1))
