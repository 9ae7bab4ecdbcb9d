"""Fitting a run of power readings: amplitude = gain(t) |static(t) + the sum of the lines' terms|.

The terms start from the best single wave, and are held towards it as far as the noise requires.
That pull is then taken out again, so that the result is as unbiased as one from complex readings.
Its overall phase and a conjugation stay open.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from irsctl.estimate.antennas import Stage, no_errors
from irsctl.estimate.drift import Knots
from irsctl.estimate.link_fit import Design, contrasts, terms_of
from irsctl.estimate.plan import Plan
from irsctl.estimate.power_fit import fit_power
from irsctl.estimate.ramps import Ramps
from irsctl.estimate.residuals import (
    RunFit,
    errors_by_cause,
    far_out,
    held_out_db,
    newly_wild,
    power,
)
from irsctl.estimate.sittings import Sittings
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

_READINGS_PER_KNOT = 192
_ROUNDS = 5
_USELESS_DB = -1.5  # a held-out error
_BURST = 6  # times the median; wild readings in a row are not far from their neighbours
_SEARCHED = 800  # readings, for the wave's ramp
_LEAST_SPREAD = 0.1  # of the terms about the wave, as a variance
_BLIND_START_UP_TO = 2048  # unknowns


def fit_power_run(
    plan: Plan,
    power_db: Floats,
    times_s: Floats,
    sittings: Sittings,
    stage_at: Callable[[int], Stage],
) -> RunFit:
    """`power_db` is (readings, frequencies). Each frequency starts from its neighbour's result."""
    amplitudes = 10 ** ((power_db - np.median(power_db, axis=0)) / 20)
    gross = sittings.each(_gross_outliers, amplitudes) & ~sittings.too_short
    sound = ~gross & ~sittings.too_short
    scales, weights = sittings.scales_and_weights(amplitudes, plan.is_reference, sound)
    amplitudes *= scales
    longest = sittings.index == sittings.longest
    unsteady = _unsteadiness(
        amplitudes[plan.is_reference & sound], sittings.index[plan.is_reference & sound]
    )
    variation = sittings.centred(amplitudes, sound)[sound].var(axis=0)
    first = int((variation / (unsteady + 1e-12)).argmax())  # the clearest
    stage = stage_at(first)
    states = stage.aperture.surface.states
    run = _Run(
        plan,
        Design(plan.tried, states, 300_000_000),
        Knots(times_s, _READINGS_PER_KNOT, sittings),
        gross,
        weights,
        states,
    )
    errors = _best_ramp(stage, plan, amplitudes[:, first], run.used, sittings)

    def wave_at(column: int) -> Complexes:
        here = stage_at(column)
        cell = here.aperture.average_cell() @ contrasts(states)
        return np.outer(here.stated * here.smooth(errors), cell).ravel()

    wave = wave_at(first)
    fits = {first: run.fit(amplitudes[:, first], wave, wave)}
    if (
        fits[first].held_out_db > -10 and len(wave) <= _BLIND_START_UP_TO
    ):  # it may be no wave at all
        rows = run.used & longest
        blind = fit_power(plan.tried[rows], power_db[rows, first], states).terms[..., 0]
        other = run.fit(amplitudes[:, first], (blind @ contrasts(states)).ravel(), wave)
        fits[first] = min(fits[first], other, key=lambda fit: fit.held_out_db)
    for column in sorted(range(len(amplitudes.T)), key=lambda column: abs(column - first))[1:]:
        before = column + (1 if column < first else -1)
        turn = np.repeat(stage_at(column).stated / stage_at(before).stated, states - 1)
        fits[column] = run.fit(amplitudes[:, column], fits[before].held * turn, wave_at(column))
    return run.joined([fits[column] for column in sorted(fits)], power_db)


def _gross_outliers(amplitudes: Floats) -> Bools:
    is_burst = amplitudes > _BURST * np.median(amplitudes, axis=0)
    return np.asarray(far_out(amplitudes, 8) | is_burst.any(axis=1))


def _unsteadiness(repeated: Floats, sitting: Ints) -> Floats:
    """The noise's variance by the repeated states alone: no fit can talk it down."""
    steps = np.diff(repeated, axis=0)[np.diff(sitting) == 0]
    return np.asarray(np.median(steps**2, axis=0) / 0.91 if len(steps) else 0.0)


def _best_ramp(
    stage: Stage, plan: Plan, amplitude: Floats, used: Bools, sittings: Sittings
) -> Floats:
    """With v a wave's field, the power follows |v|^2, and v itself if there is a static path.

    The static path's phase is each sitting's own, so the sittings' scores add without a phase.
    """
    rows = np.flatnonzero(used & ~plan.is_reference)[:_SEARCHED]
    cell = stage.aperture.average_cell()
    cell = (cell - cell.mean()) / (cell.std() + 1e-30) / np.linalg.norm(stage.stated)
    ramps, none = Ramps(stage, per_lobe=3), no_errors()
    by_static, square = 0, 0
    for sitting in np.unique(sittings.index[rows]):
        own = rows[sittings.index[rows] == sitting]
        seen, linear = amplitude[own] ** 2, 0
        seen = (seen - seen.mean()) / (seen.std() + 1e-30)
        for part in np.array_split(np.arange(len(own)), min(25, len(own))):
            fields = ramps.sums((cell[plan.tried[own[part]]] * stage.stated).conj())
            linear += np.tensordot(seen[part], fields, 1)
            square += np.tensordot(seen[part], np.abs(fields) ** 2, 1)
        by_static += 2 * np.abs(linear) ** 2 / len(own)
    scores = by_static + np.maximum(square, 0) ** 2 / len(rows)
    return ramps.at_best(scores - ramps.surprise(none), none)


@dataclass(frozen=True, eq=False)
class _Fitted:
    """At one frequency."""

    held: Complexes  # the coefficients, as held towards the wave
    free: Complexes  # and without that pull
    variance: float  # of a free one
    varying: Floats  # the predicted amplitudes, less their mean
    residuals: Floats
    wild: Bools
    spare: float
    static_share: float
    held_out_db: float


class _Run:
    def __init__(
        self, plan: Plan, design: Design, knots: Knots, gross: Bools, weights: Floats, states: int
    ) -> None:
        self._plan, self._design, self._knots, self._states = plan, design, knots, states
        self._gross, self.used = gross, ~gross & ~plan.is_held_out & ~knots.sittings.too_short
        self._alone = knots.alone(self.used) & plan.is_held_out | knots.sittings.too_short
        self._sittings, self._weights, self._roots = knots.sittings, weights, np.sqrt(weights)

    def fit(self, amplitude: Floats, start: Complexes, wave: Complexes) -> _Fitted:
        """Each round learns the noise, the spread about the wave, and which readings are wild."""
        plan, wild = self._plan, self._gross.copy()
        amplitude = np.where(wild, 1, amplitude)
        held, slow = self._start(amplitude, start)
        static, gain = (self._knots.shapes @ part for part in np.split(slow, 2))
        predicted = gain.real * np.abs(static + self._sums(held))
        noise = np.mean(((amplitude - predicted) * self._roots)[self.used] ** 2) / 2 + 1e-8
        repeated = plan.is_reference & ~wild & ~self._alone
        least_noise = 0.7 * float(
            _unsteadiness((amplitude * self._roots)[repeated], self._sittings.index[repeated])
        )
        spread = 0.5 * np.mean(np.abs(held) ** 2) + 1e-30
        for _ in range(_ROUNDS):
            used = self.used & ~wild
            centre = wave * np.vdot(wave, held) / (np.vdot(wave, wave) + 1e-60)
            held, slow, fields = self._descend(amplitude, used, held, slow, centre, noise, spread)
            predicted = np.abs(fields)
            varying = self._sittings.centred(predicted, used) * self._roots
            variation = np.var(varying, keepdims=True)
            fitted = int((used & ~plan.is_reference).sum())
            trust = self._trust(fields[used], fitted, noise, spread)[0]
            spare = max(0.05, 1 - (trust.sum() * len(held) + 3 * self._knots.count) / fitted)
            residuals = ((amplitude - predicted) * self._roots)[:, None]
            wild |= newly_wild(residuals, variation, plan, ~wild & ~self._alone, spare)
            noise = np.mean(residuals[used & ~wild] ** 2) / spare + 1e-6 * variation[0] + 1e-12
            noise = max(noise, least_noise)
            blur = self._trust(fields[used], fitted, noise, spread)[1]
            weights = trust / trust.mean()
            variance = weights**2 @ blur + np.sum((weights - 1) ** 2) * spread / 2
            free = centre + (held - centre) / trust.mean()
            least = _LEAST_SPREAD * np.mean(np.abs(centre) ** 2) + 1e-30
            spread = max(np.mean(np.abs(free - centre) ** 2) - variance, least, 0.1 * variance)
        judges = plan.is_held_out & ~wild & ~self._alone
        error_db = held_out_db(residuals, varying[:, None], judges)
        share = np.mean(np.abs(slow[: self._knots.count]) ** 2) / (
            np.sum(np.abs(held) ** 2) + 1e-60
        )
        return _Fitted(held, free, variance, varying, residuals[:, 0], wild, spare, share, error_db)

    def joined(self, fits: list[_Fitted], power_db: Floats) -> RunFit:
        def stacked(name: str) -> np.ndarray:
            return np.stack([getattr(fit, name) for fit in fits], axis=-1)

        units = 10 ** (np.median(power_db, axis=0) / 20)
        wild = np.asarray(stacked("wild").any(axis=1))
        residuals, varying, used = stacked("residuals"), stacked("varying"), self.used & ~wild
        judges = self._plan.is_held_out & ~wild & ~self._alone
        repeated = (residuals + varying)[used & self._plan.is_reference]
        # The held-out readings decide; on a small surface they are few, and the repeats help.
        is_steady = repeated.var(axis=0) < 0.2 * power((varying + residuals)[used])
        follows = (stacked("held_out_db") < _USELESS_DB) | is_steady
        follows &= np.ptp(power_db[used], axis=0) > 0
        terms = terms_of(stacked("free") * units, self._states)
        variance = stacked("variance") * units**2 * (self._states - 1)
        shares = stacked("static_share")
        levels = np.unique(power_db)
        step_db = np.diff(levels).min(initial=10) if len(levels) < len(power_db) / 4 else 0
        return RunFit(
            terms=terms * follows,
            variance=variance + 1e-60,
            wild=wild,
            held_out_db=held_out_db(residuals, varying, judges),
            drift_deg=0.0,
            static_db=float(
                10 * np.log10(np.median(shares[follows] if follows.any() else shares) + 1e-60)
            ),
            errors=errors_by_cause(
                residuals,
                varying,
                self._plan,
                used,
                stacked("spare").mean(),
                (step_db * np.log(10) / 20) ** 2 / 12,
            ),
            follows=bool(follows.any()),
            sittings=self._sittings,
        )

    def _sums(self, coefficients: Complexes) -> Complexes:
        return self._design.times(coefficients[:, None])[:, 0]

    def _start(self, amplitude: Floats, start: Complexes) -> tuple[Complexes, Complexes]:
        """`start` at the size that suits the readings, and the knots as `_descend` takes them."""
        sums, sittings = self._sums(start), self._sittings
        statics, gains = np.zeros(sittings.count, complex), np.ones(sittings.count)
        for sitting, rows in enumerate(sittings.slices):
            if self.used[rows].any():
                statics[sitting], gains[sitting] = self._static_and_gain(
                    amplitude[rows], sums[rows], self.used[rows]
                )
        size, of_knot = gains[sittings.longest], self._knots.sitting_of_knot
        return start * size, np.r_[(statics * (size / gains))[of_knot], gains[of_knot] / size]

    @staticmethod
    def _static_and_gain(amplitude: Floats, sums: Complexes, used: Bools) -> tuple[complex, float]:
        """For one sitting: amplitude = |static + gain sums|, from a coarse grid."""
        size = np.sqrt(power(sums))
        level = np.sqrt(power(amplitude[used]))
        angle, phase = np.meshgrid(np.geomspace(0.02, 1.5, 24), np.arange(24) * np.pi / 12)
        statics, gains = (
            level * (np.cos(angle) * np.exp(1j * phase)).ravel(),
            level * np.sin(angle).ravel() / size,
        )
        rows = np.flatnonzero(used)[:2000]
        trials = np.abs(statics + gains * sums[rows, None])
        trials -= trials.mean(axis=0)
        seen = amplitude[rows] - amplitude[rows].mean()
        # The same scatter as the readings' matters more than a small misfit, which no link has.
        likeness = seen @ trials / (np.linalg.norm(trials, axis=0) * np.linalg.norm(seen) + 1e-60)
        best = (
            likeness - np.abs(np.log((trials.std(axis=0) + 1e-30) / (seen.std() + 1e-30))) / 2
        ).argmax()
        return statics[best], gains[best]

    def _descend(
        self,
        amplitude: Floats,
        used: Bools,
        held: Complexes,
        slow: Complexes,
        centre: Complexes,
        noise: float,
        spread: float,
    ) -> tuple[Complexes, Complexes, Complexes]:
        """Minimises sum(weight misses^2) / (2 noise) + sum |held - centre|^2 / spread.

        `slow` has the static path's knots, then the gain's. Returns both, and each reading's field.
        """
        shapes, count = self._knots.shapes, self._knots.count
        # The unknowns count in standard errors, which makes the problem nearly round.
        per_term = np.full(len(held), used.sum() / 2 / noise + 2 / spread)
        per_knot = (shapes.multiply(shapes).T @ (used * self._weights) + 1) / noise
        scales = np.r_[per_term, per_knot, per_knot] ** -0.5
        origin = np.r_[held, slow]

        def parts(unknowns: Floats) -> tuple[Complexes, Complexes, Floats, Complexes]:
            terms, static, gain = np.split(
                origin + unknowns.view(np.complex128) * scales, [len(held), -count]
            )
            return (
                terms,
                np.r_[static, gain.real],
                shapes @ gain.real,
                shapes @ static + self._sums(terms),
            )

        def cost_and_slope(unknowns: Floats) -> tuple[float, Floats]:
            terms, _, gain, field = parts(unknowns)
            height, level = np.abs(field) + 1e-30, gain[used].mean() - 1
            misses = (gain * height - amplitude) * used
            weighted = misses * self._weights
            pull = weighted / noise * gain * field / height
            slope = np.r_[
                self._design.transposed_times(pull[:, None])[:, 0] + 2 * (terms - centre) / spread,
                shapes.T @ pull,
                shapes.T @ (weighted / noise * height + 2 * firm * level * used / used.sum()),
            ]
            cost = weighted @ misses / 2 / noise + np.sum(np.abs(terms - centre) ** 2) / spread
            return cost + firm * level**2, (slope * scales).view(np.float64)

        firm = used.sum() / noise  # holds the gain's mean at 1; the terms have the size
        options = {"maxiter": 80, "ftol": 1e-6}
        best = minimize(
            cost_and_slope, np.zeros(2 * len(origin)), jac=True, method="L-BFGS-B", options=options
        )
        terms, knots, gain, field = parts(best.x)
        return terms, knots, gain * field

    def _trust(
        self, fields: Complexes, fitted: int, noise: float, spread: float
    ) -> tuple[Floats, Floats]:
        """How far a fitted coefficient follows the readings, and the variance that they blur it by.

        Each is for two directions, since power shows mostly the part in phase with the static
        path. The other coefficients' errors act as more noise, which gives a fixed point.
        """
        aligned = abs(np.mean(np.exp(2j * np.angle(fields))))
        seen = (
            np.array([1 + aligned, 1 - aligned + 1e-9]) / 2 * self._states / (2 * self._states - 2)
        )
        left = np.full(2, spread / 2)
        for _ in range(50):
            blur = (noise + self._design.shape[1] * seen @ left) / (fitted * seen)
            left = 1 / (2 / spread + 1 / blur)
        return left / blur, blur
