"""The best states for a real link, from readings alone: fit the link, solve it, confirm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from irsctl.bench.exploration import Exploration, Goal
from irsctl.bench.probing import AnyRig, LinkProber, check_changing, mean_power_db, probing
from irsctl.bench.provenance import Log
from irsctl.errors import warn
from irsctl.estimate.link.model_choice import LinkEstimator
from irsctl.model.aperture import decibels
from irsctl.support.arrays import Ints
from irsctl.support.display import as_table

MAX_VALUES = 32  # of one reading
# Judgements, checked by `benchmarks/receivers.py` and the tests of the goals. With ample readings,
# the two candidates are measured in several rounds, so that noise does not choose between them.
_AMPLE_READINGS, _CONFIRMING_ROUNDS = 200, 3
_LEAST_NULL_DB, _BORNE_OUT_DB = 6, 3  # below random states; between prediction and measurement


@dataclass(frozen=True, eq=False)
class Optimum:
    """Levels are in the readings' own dB, of the worst value. From a log, nothing is measured."""

    states: Ints
    measured_db: float | None
    predicted_db: float
    random_db: float  # the mean power of random patterns, or of those in a log
    readings: int
    held_out_error_db: float | None = None  # of a log's fit, against the readings' variation
    warnings: tuple[str, ...] = ()
    read_as: str | None = None  # which column of a log was the reading, and what it meant
    waves: int = 0  # that explain the link; 0 if each control line was fitted by itself
    frequencies_hz: tuple[float, ...] = ()  # the instrument's points that were optimised

    _repr_pretty_ = as_table


def optimize(
    rig: AnyRig, measure: Callable[[], Any], goal: Goal, log: Log, progress: bool | None
) -> Optimum:
    aperture = rig.aperture
    prober = LinkProber(rig, measure, goal, MAX_VALUES)
    work = Exploration(prober, LinkEstimator(aperture), goal)
    with probing(prober, "Optimise", goal.readings, log, progress):
        rounds = _CONFIRMING_ROUNDS if goal.readings >= _AMPLE_READINGS else 1
        prober.reserved = 2 * rounds
        fit, fitted = work.explore()
        check_changing(prober)
        seen, configurations = np.delete(work.levels_db(), work.outliers), work.sound_readings()[0]
        strongest = configurations[(work.sign * seen).argmax()]
        best, measured_db = _better_of(work, prober, [fitted, strongest], rounds)
        prober.show(best)
    predicted = np.abs(fit.predict(best[None]))
    predicted_db = decibels(predicted.max() if goal.minimize else predicted.min())
    random_db = mean_power_db(work.random_levels_db())
    waves = min(len(model.waves.waves) if model.waves else 0 for model in work.models)
    if not waves and goal.readings < work.enough:
        warn(
            f"a budget of {goal.budget} is too small to identify {len(aperture.lines)} control "
            f"lines, and no few waves explain the link; the result will fall short. Give at least "
            f"{work.enough * (1 + goal.discard)}."
        )
    if goal.minimize:
        if measured_db > random_db - _LEAST_NULL_DB:
            warn("the link is hardly lower than with random states. Check for noise and drift.")
    elif abs(predicted_db - measured_db) > _BORNE_OUT_DB or not (best is fitted or waves):
        warn(
            "the measurement does not bear out the fit; the better of its states and the best "
            "pattern seen is latched. Check for drift, noise, and a long enough settling time."
        )
    grid = aperture.spread(best).reshape(aperture.surface.shape)
    return Optimum(grid, measured_db, predicted_db, random_db, prober.calls, waves=waves)


def _better_of(
    work: Exploration, link: LinkProber, candidates: list[Ints], rounds: int
) -> tuple[Ints, float]:
    """By the median of new readings, and with that level.

    If faults spoil those readings, the best of the earlier ones decides.
    """
    link.reserved, levels = 0, [list[float]() for _ in candidates]
    for _ in range(rounds):
        for states, own in zip(candidates, levels, strict=True):
            if link.wait_for(states):
                own.append(float(work.levels_db()[-1]))
    measured = [
        (c, float(np.median(own))) for c, own in zip(candidates, levels, strict=True) if own
    ]
    measured = measured or list(zip(link.configurations, work.levels_db().tolist(), strict=True))
    return max(measured, key=lambda pair: work.sign * pair[1])
