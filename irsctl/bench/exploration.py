"""Which states `optimize` tries: random ones first, and then ones near the best so far.

Near good states the link is strong, so its power is nearly linear in what matters. That does not
pay if the receiver's noise grows with the level, and it is not needed once a few waves explain the
link.
"""

import math
import random
from dataclasses import replace
from itertools import islice

import numpy as np

from irsctl.bench.find import look
from irsctl.bench.probing import Budget, LinkProber
from irsctl.bench.receiver_check import check_receiver
from irsctl.estimate.calibration.plan import block_length, orthogonal_states
from irsctl.estimate.link.angle_posterior import RANDOM_READINGS
from irsctl.estimate.link.goals import fairest_states, quietest_states
from irsctl.estimate.link.model_choice import LinkEstimator, error_db
from irsctl.estimate.link.receiver_noise import ReceiverNoise
from irsctl.estimate.link.receiver_search import ReceiverSearch
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.measurement.channel import Link
from irsctl.estimate.observations import Observations, linear_values
from irsctl.estimate.solvers.outliers import gross_outliers
from irsctl.estimate.solvers.phase_retrieval import USUAL_NOISE
from irsctl.model.request import Band
from irsctl.support.arrays import Floats, Ints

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
_NULL_REDRAWN = 6  # lines that are drawn anew for each such trial, and the steps that mend that
# These are checked by `benchmarks/receivers.py`.
_BEFORE_CHECK, _MOST_REPEATED = 18, 24  # readings, before and in the check of the receiver
_REPEATS, _LEAST_FOR_REPEATS = 7, 200  # of one pattern, to see the noise; in a budget this large
_STRONG_DIRECT = 3.3  # the mean amplitude of random states over its scatter: a path at about +8 dB
_NOISE_MARGIN = 3  # times the noise is allowed for in a fit, or it follows what hardly shows
_NOISY = 0.5  # the noise of a strong reading, against that scatter
_WAVES_TRIED_AT = 96, 224  # random readings, with the default budget
# It stops if the elements' own errors could add less than this for each further reading, or in all.
_WORTH_A_READING_DB, _WORTH_ANY_DB = 0.25e-3, 1.0


class Goal(Budget):
    minimize: bool = False
    band: Band | None = None
    stops_when_done: bool = False


class Exploration:
    def __init__(self, link: LinkProber, model: LinkEstimator, goal: Goal) -> None:
        self._link, self._goal, self._rng = link, goal, np.random.default_rng(goal.seed)
        self._lines, self._states = len(model.aperture.lines), model.aperture.surface.states
        self.models = [model]  # one for each value
        self.sign = -1 if goal.minimize else 1
        self.outliers: list[int] = []
        self._noise = ReceiverNoise()
        self._search_readings = 0  # the first readings, which light some waves and so differ widely
        self._random_readings = 0  # the readings of random states, where they are fewer than usual

    @property
    def enough(self) -> int:
        return self.models[0].enough(self._link.is_complex) + 2  # and the confirmations

    def random_levels_db(self) -> Floats:
        """Of the first readings, which are of random states; but for outliers and repeats."""
        link = self._link
        count = self._random_readings or max(1, int(_RANDOM_SHARE * link.kept))
        repeats = [second for _, second in link.repeats]
        return self.levels_db()[:count][
            ~np.isin(range(min(count, link.kept)), repeats + self.outliers)
        ]

    def explore(self) -> tuple[Link, Ints]:
        """Spends all but the last readings. Returns the fit, and the states that it proposes."""
        link, model = self._link, self.models[0]
        link.probe(self._drawn(), at_once=True)
        self.models += [LinkEstimator(model.aperture) for _ in link.readings[0][1:]]
        small = min(_SMALL_SHARE * model.unknowns, _SMALL_BUDGET / (2 if link.is_complex else 1))
        has_one_beam = len(self.models) == 1 and not self._goal.minimize
        if self._goal.readings < small and has_one_beam and model.grid:
            fit = self._explore_wave(model.grid)
            return fit, fairest_states(fit)
        self._check_receiver()
        if self._goal.minimize:
            return self._explore_null()
        early = self._explained_by_waves() if has_one_beam and self._goal.stops_when_done else None
        fit = early or (self._explore_linear() if link.is_complex else self._explore_power())
        return fit, fairest_states(fit)

    def _check_receiver(self) -> None:
        """Unless repeated states would leave too few new ones to determine the link.

        A capture needs no check, since its alignment shows which states each reading belongs to.
        """
        link, model = self._link, self.models[0]
        is_just_enough = link.is_complex and 0 < link.free - model.unknowns < _MOST_REPEATED
        if link.free < 2 * _BEFORE_CHECK or is_just_enough or link.takes_captures:
            return
        while link.kept < _BEFORE_CHECK and link.free:
            link.probe(self._drawn(), at_once=True)
        check_receiver(link, min(_MOST_REPEATED, link.free // 3))

    def _explained_by_waves(self) -> Link | None:
        """Their fit, if so little else is left that the rest of the budget is not worth taking."""
        link, model = self._link, self.models[0]
        for count in _WAVES_TRIED_AT:
            if count > _RANDOM_SHARE * self._goal.readings or not model.grid:
                return None
            while link.kept + link.loop.queued < count and link.free:
                link.probe(self._drawn())
            configurations, readings = self.sound_readings()
            observations = Observations.of(configurations, linear_values(readings[:, 0]))
            if model.by_waves(observations):
                break
        if not model.waves:
            return None
        noise = self._repeated(configurations[np.abs(observations.values).argmax()]).var(ddof=1)
        unexplained = (
            10 ** (error_db(model.waves.link, observations) / 10) * observations.values.var()
        )
        # An amplitude shows half of the power of the elements' own errors.
        own = max(0, unexplained - noise) * (1 if link.is_complex else 2)
        gain_db = 10 * np.log10(1 + own / model.waves.random_rms**2)
        if gain_db > min(_WORTH_ANY_DB, _WORTH_A_READING_DB * link.free):
            return None
        self._random_readings = count
        for _ in range(_WAVES_TRIED_AT[0]):
            link.probe(self._near(model.waves.states))
        fit = self._fit()
        return fit if model.waves else None

    def _repeated(self, states: Ints) -> np.ndarray:
        """Several readings of these states: complex, or amplitudes."""
        link = self._link
        link.loop.check()
        first = link.kept + link.delay
        for _ in range(_REPEATS + link.delay):
            link.probe(states)
        link.loop.check()
        return link.first_values()[min(first, link.kept - 2) :]

    def _learn_noise(self, best: Ints) -> None:
        """From the strong readings of the `best` states so far, and weak ones of random states."""
        amplitudes = linear_values(self.sound_readings()[1][:, 0])
        strong = self._repeated(best)
        if strong.std(ddof=1) < _NOISY * amplitudes.std():
            return
        self._noise = ReceiverNoise.of(self._repeated(self._drawn()), strong)
        usual = float(self._noise.variances(np.median(amplitudes)))
        self.models[0].noise = max(USUAL_NOISE, _NOISE_MARGIN * usual / amplitudes.var())
        self.models[0].fits_levels = amplitudes.mean() > _STRONG_DIRECT * amplitudes.std()

    def _near(self, centre: Ints) -> Ints:
        return np.where(self._rng.random(self._lines) < _REDRAWN, self._drawn(), centre)

    def levels_db(self) -> Floats:
        """Of each reading's worst value."""
        return np.asarray(self.sign * (self.sign * self._link.levels_db()).min(axis=1))

    def sound_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """The states that were tried and their readings, less any gross outliers."""
        link = self._link
        link.loop.check()
        configurations, readings = np.array(link.configurations), np.array(link.readings)
        if len(readings) - self._search_readings >= _ENOUGH_TO_JUDGE:
            is_outlier = gross_outliers(linear_values(readings[self._search_readings :]))
            self.outliers = (self._search_readings + np.flatnonzero(is_outlier)).tolist()
        return np.delete(configurations, self.outliers, axis=0), np.delete(
            readings, self.outliers, axis=0
        )

    def _drawn(self) -> Ints:
        return self._rng.integers(self._states, size=self._lines)

    def _fit(self, sharp: bool = False) -> Link:
        configurations, readings = self.sound_readings()
        fits = []
        for model, values in zip(self.models, readings.T, strict=True):
            observations = Observations.of(configurations, amplitudes := linear_values(values))
            if self._noise.share:
                usual = self._noise.variances(np.median(amplitudes))
                weights = np.sqrt(2 * usual / (usual + self._noise.variances(amplitudes)))
                observations = replace(observations, weights=weights)
            fit = model.fit(observations)
            fits.append(model.sharpened(fit, observations) if sharp else fit)
        directs, channels = zip(*((fit.direct, fit.channel) for fit in fits), strict=True)
        return Link(np.concatenate(directs), np.concatenate(channels, axis=2))

    def _explore_wave(self, grid: WaveGrid) -> Link:
        """As `find` does. What is left of the budget goes to the elements."""
        link, search = self._link, ReceiverSearch(grid, self._rng)
        search.add(link.configurations[0], linear_values(link.readings[0]).item())
        wanted = round(2 * math.log2(len(grid.points)))  # at about half a bit for each reading
        look(link, search, spare=max(1, link.free_values - wanted))
        location = search.location()
        if location.explains and (value := link.value(states := location.fit.states)) is not None:
            search.add(states, value)
            location = search.location()
            if location.explains and location.bears_out(abs(value)):
                self.models[0].start_from(location.fit)
        self._search_readings, self._random_readings = link.kept, RANDOM_READINGS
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
        link, fit, model = self._link, None, self.models[0]
        total = link.free + link.kept - self._search_readings - spare
        may_learn_noise = link.free >= _LEAST_FOR_REPEATS and len(self.models) == 1
        for share in np.linspace(_RANDOM_SHARE, 1, _ROUNDS + 1):
            # A null needs both parts of the channel, and a strong link shows only one.
            centre = fairest_states(fit) if fit and not self._goal.minimize else None
            if centre is not None and may_learn_noise and not model.waves:
                self._learn_noise(centre)
                may_learn_noise = False
            while link.free > spare + round(total * (1 - share)):
                link.probe(
                    self._drawn() if centre is None or model.fits_levels else self._near(centre)
                )
            fit = self._fit(sharp=self._goal.minimize and share == 1)
        assert fit
        return fit

    def _explore_null(self) -> tuple[Link, Ints]:
        """No fit is exact enough for its deepest null, so some near the best one are tried."""
        link, spare = self._link, min(_MOST_NULL_TRIALS, int(_NULL_SHARE * self._goal.readings))
        fit = self._explore_linear(spare) if link.is_complex else self._explore_power(spare)
        link.loop.check()
        first, best = link.kept, quietest_states(fit, self._drawn(), NULL_STEPS)
        states = best
        while link.free_values and link.wait_for(states):
            index = first + int(self.levels_db()[first:].argmin())
            best = link.configurations[index]
            if link.is_complex:  # what is left there is known, and can be cancelled
                left = link.readings[index] - fit.predict(best[None])[0]
                fit = Link(fit.direct + left, fit.channel)
            perturbed = np.where(
                self._rng.random(self._lines) < _NULL_REDRAWN / self._lines, self._drawn(), best
            )
            states = quietest_states(fit, perturbed, _NULL_REDRAWN)
        return fit, best
