"""The best states for a real link, from readings alone: fit the link, solve it, confirm."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from irsctl.bench.find import look
from irsctl.bench.probing import AnyRig, Budget, LinkProber, check_changing, mean_power_db, probing
from irsctl.errors import warn
from irsctl.estimate.calibration.plan import block_length, orthogonal_states
from irsctl.estimate.link.angle_posterior import RANDOM_READINGS
from irsctl.estimate.link.goals import fairest_states, quietest_states
from irsctl.estimate.link.model_choice import LinkEstimator
from irsctl.estimate.link.receiver_search import ReceiverSearch
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.measurement.channel import Link
from irsctl.estimate.observations import Observations, linear_values
from irsctl.estimate.solvers.outliers import gross_outliers
from irsctl.model.aperture import decibels
from irsctl.model.request import Band
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike

MAX_VALUES = 32  # of one reading
_CONFIRMATIONS = 2  # the fitted optimum, and the best pattern met before it
NULL_STEPS = 90  # of the search for the quietest states
# The rest are judgements, checked by `benchmarks/finding.py optimising` and the tests of the goals.
_RANDOM_SHARE = 0.3  # of power readings; the rest lie near the best states so far
_ROUNDS = 7  # of fitting, and of moving on to the new best states
_REDRAWN = 0.62  # the share of lines that such a pattern draws anew
_ENOUGH_TO_JUDGE = 32  # readings, of whether one is an outlier
# A budget goes to the search for a wave if it is below both: so many readings of power, or half as
# many complex ones, and this share of the unknowns. With more, the usual readings show any wave.
_SMALL_BUDGET, _SMALL_SHARE = 48, 0.75
_NULL_SHARE, _MOST_NULL_TRIALS = 0.08, 48  # of the budget, for trying nulls
_NULL_SHAKE = 6  # lines that are drawn anew for each such trial, and the steps that mend that
_LEAST_NULL_DB, _BORNE_OUT_DB = 6, 3  # below random states; between prediction and measurement


class Goal(Budget):
    minimize: bool = False
    band: Band | None = None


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


def optimize(
    rig: AnyRig, measure: Callable[[], Any], goal: Goal, log: PathLike | None, progress: bool | None
) -> Optimum:
    aperture = rig.aperture
    prober = LinkProber(rig, measure, goal.settle_s, MAX_VALUES)
    work = _Optimiser(prober, LinkEstimator(aperture), goal)
    with probing(prober, "Optimise", goal.budget, log, progress):
        prober.loop.calls_left -= _CONFIRMATIONS
        fit, fitted = work.explore()
        check_changing(prober)
        seen, configurations = np.delete(work.levels_db(), work.outliers), work.so_far()[0]
        best, measured_db = work.better_of(fitted, configurations[(work.sign * seen).argmax()])
        prober.show(best)
    predicted = np.abs(fit.predict(best[None]))
    predicted_db = decibels(predicted.max() if goal.minimize else predicted.min())
    random_db = mean_power_db(seen[: work.random or max(1, int(_RANDOM_SHARE * len(seen)))])
    waves = min(len(model.waves.waves) if model.waves else 0 for model in work.models)
    if not waves and goal.budget < work.enough:
        warn(
            f"a budget of {goal.budget} is too small to identify {len(aperture.lines)} control "
            f"lines, and no few waves explain the link; the result will fall short. Give at least "
            f"{work.enough}."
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


class _Optimiser:
    def __init__(self, link: LinkProber, model: LinkEstimator, goal: Goal) -> None:
        self._link, self._goal, self._rng = link, goal, np.random.default_rng(goal.seed)
        self._lines, self._states = len(model.aperture.lines), model.aperture.surface.states
        self.models = [model]  # one for each value
        self.sign = -1 if goal.minimize else 1
        self.outliers: list[int] = []
        self._aimed = 0  # the first readings, which light some waves and so differ widely
        self.random = 0  # the readings of random states, where they are fewer than usual

    @property
    def enough(self) -> int:
        return self.models[0].enough(self._link.is_complex) + _CONFIRMATIONS

    def explore(self) -> tuple[Link, Ints]:
        """Spends all but the last readings. Returns the fit, and the states that it proposes."""
        link, model = self._link, self.models[0]
        link.probe(self._drawn(), at_once=True)
        self.models += [LinkEstimator(model.aperture) for _ in link.readings[0][1:]]
        if self._goal.minimize:
            return self._explore_null()
        small = min(_SMALL_SHARE * model.unknowns, _SMALL_BUDGET / (2 if link.is_complex else 1))
        if self._goal.budget < small and len(self.models) == 1 and model.grid:
            fit = self._explore_wave(model.grid)
        else:
            fit = self._explore_linear() if link.is_complex else self._explore_power()
        return fit, fairest_states(fit)

    def levels_db(self) -> Floats:
        """Of each reading's worst value."""
        return np.asarray(self.sign * (self.sign * self._link.levels_db()).min(axis=1))

    def so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """The states that were tried and their readings, less any gross outliers."""
        link = self._link
        link.loop.check()
        configurations, readings = np.array(link.configurations), np.array(link.readings)
        if len(readings) - self._aimed >= _ENOUGH_TO_JUDGE:
            is_outlier = gross_outliers(linear_values(readings[self._aimed :]))
            self.outliers = (self._aimed + np.flatnonzero(is_outlier)).tolist()
        return np.delete(configurations, self.outliers, axis=0), np.delete(
            readings, self.outliers, axis=0
        )

    def better_of(self, fitted: Ints, strongest: Ints) -> tuple[Ints, float]:
        """By new readings, unless faults spoil them. Also its level."""
        link, before = self._link, self._link.kept
        link.loop.calls_left += _CONFIRMATIONS
        for candidate in (fitted, strongest):
            link.probe(candidate, at_once=True)
        first = before if link.kept > before else 0
        index = first + int((self.sign * self.levels_db()[first:]).argmax())
        return link.configurations[index], float(self.levels_db()[index])

    def _drawn(self) -> Ints:
        return self._rng.integers(self._states, size=self._lines)

    def _fit(self, sharp: bool = False) -> Link:
        configurations, readings = self.so_far()
        fits = []
        for model, values in zip(self.models, readings.T, strict=True):
            fit = model.fit(observations := Observations.of(configurations, linear_values(values)))
            fits.append(model.sharpened(fit, observations) if sharp else fit)
        directs, channels = zip(*((fit.direct, fit.channel) for fit in fits), strict=True)
        return Link(np.concatenate(directs), np.concatenate(channels, axis=2))

    def _explore_wave(self, grid: WaveGrid) -> Link:
        """As `find` does. What is left of the budget goes to the elements."""
        link, search = self._link, ReceiverSearch(grid, self._rng)
        search.add(link.configurations[0], linear_values(link.readings[0]).item())
        wanted = round(2 * math.log2(len(grid.points)))  # at about half a bit for each reading
        look(link, search, spare=max(1, link.free - wanted))
        location = search.location()
        if location.explains and (value := link.value(states := location.fit.states)) is not None:
            search.add(states, value)
            location = search.location()
            if location.explains and location.bears_out(abs(value)):
                self.models[0].start_from(location.fit)
        self._aimed, self.random = link.kept, RANDOM_READINGS
        return self._explore_linear() if link.is_complex else self._explore_power()

    def _explore_linear(self, spare: int = 0) -> Link:
        link, length = self._link, block_length(self._lines)
        free = link.free - spare
        blocks = free // length if free >= length * (self._states - 1) else 0
        draw = random.Random(int(self._rng.integers(1 << 30))).random
        for states in islice(orthogonal_states(self._lines, self._states, draw), blocks * length):
            link.probe(states)
        while link.free > spare:
            link.probe(self._drawn())
        return self._fit()

    def _explore_power(self, spare: int = 0) -> Link:
        """Near good states the link is strong, so power is nearly linear in what matters."""
        link, fit = self._link, None
        total = link.free - spare
        for share in np.linspace(_RANDOM_SHARE, 1, _ROUNDS + 1):
            # A null needs both parts of the channel, and a strong link shows only one.
            centre = fairest_states(fit) if fit and not self._goal.minimize else None
            while link.free > spare + round(total * (1 - share)):
                redrawn = self._rng.random(self._lines) < (1 if centre is None else _REDRAWN)
                link.probe(np.where(redrawn, self._drawn(), 0 if centre is None else centre))
            fit = self._fit(sharp=self._goal.minimize and share == 1)
        assert fit
        return fit

    def _explore_null(self) -> tuple[Link, Ints]:
        """No fit is exact enough for its deepest null, so some near the best one are tried."""
        link, spare = self._link, min(_MOST_NULL_TRIALS, int(_NULL_SHARE * self._goal.budget))
        fit = self._explore_linear(spare) if link.is_complex else self._explore_power(spare)
        first, best = link.kept, quietest_states(fit, self._drawn(), NULL_STEPS)
        states = best
        while link.free:
            link.probe(states, at_once=True)
            if link.kept == first:
                break
            index = first + int(self.levels_db()[first:].argmin())
            best = link.configurations[index]
            if link.is_complex:  # what is left there is known, and can be cancelled
                left = link.readings[index] - fit.predict(best[None])[0]
                fit = Link(fit.direct + left, fit.channel)
            shaken = np.where(
                self._rng.random(self._lines) < _NULL_SHAKE / self._lines, self._drawn(), best
            )
            states = quietest_states(fit, shaken, _NULL_SHAKE)
        return fit, best
