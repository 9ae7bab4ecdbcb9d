"""Fitting a run of complex readings: y = static(t) + gain(t) (the sum of the lines' terms).

Every reading informs the drift; the repeated reference states are what tell it from the terms.
"""

from functools import partial

import numpy as np
from scipy import linalg, special

from irsctl.estimate.drift import Knots
from irsctl.estimate.link_fit import Design, real_times, terms_of
from irsctl.estimate.plan import Plan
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

_READINGS_PER_KNOT = 48
_ROUNDS = 60
_CHANCE = 1e-4  # that noise alone passes for a link


def fit_complex_run(
    plan: Plan, readings: Complexes, times_s: Floats, sittings: Sittings, states: int
) -> RunFit:
    """`readings` is (readings, frequencies)."""
    wild = sittings.each(partial(far_out, factor=4), readings) & ~sittings.too_short
    used = ~wild & ~plan.is_held_out & ~sittings.too_short
    scales, weights = sittings.scales_and_weights(readings, plan.is_reference, used)
    knots = Knots(times_s, _READINGS_PER_KNOT, sittings)
    readings = np.where(wild[:, None], 0, readings * scales)
    fit = _Fit(Design(plan.tried, states), knots, readings, used, weights)
    alone = knots.alone(fit.used) & plan.is_held_out | sittings.too_short
    for _ in range(_ROUNDS):
        fit.converge()
        fitted = (fit.used & ~plan.is_reference).sum()
        spare = max(0.02, 1 - (fit.design.shape[1] + knots.count) / fitted)
        more = newly_wild(fit.residuals, power(fit.varying), plan, ~wild & ~alone, spare)
        if not more.any():
            break
        wild |= more
        fit.leave_out(np.flatnonzero(more & fit.used))

    terms = terms_of(fit.coefficients, states)
    variance = fit.noise * np.trace(fit.inverse) / len(terms)
    gains = fit.gain @ power(fit.varying)
    phases = [np.unwrap(np.angle(gains[rows][fit.used[rows]])) for rows in sittings.slices]
    return RunFit(
        terms=terms,
        variance=variance,
        wild=wild,
        held_out_db=held_out_db(fit.residuals, fit.varying, plan.is_held_out & ~wild & ~alone),
        drift_deg=float(np.degrees(max(np.ptp(some) for some in phases if len(some)))),
        static_db=float(
            10 * np.log10(power(fit.static[~sittings.too_short]).sum() / power(fit.varying).sum())
        ),
        errors=errors_by_cause(fit.residuals, fit.varying, plan, fit.used, spare),
        follows=_beyond_noise(terms, variance, fit.freedom),
        sittings=sittings,
    )


def _beyond_noise(terms: Complexes, variance: Floats, freedom: int) -> bool:
    """Fisher's test, at the best frequency."""
    ratio = (np.mean(np.abs(terms) ** 2, axis=(0, 1)) / variance).max()
    unknowns = terms.shape[0] * (terms.shape[1] - 1)
    return bool(special.fdtrc(unknowns, freedom, ratio) * len(variance) < _CHANCE)


class _Fit:
    """The terms and the drift are improved in turn.

    With A the design and S the knots' shapes, over the used readings, Q = A - S (S^T S)^-1 S^T A is
    the part of the design that no drift of the static path can mimic. `inverse` is (Q^T Q)^-1.
    The rows of A and S, `residuals` and `varying` are all times the root of each reading's weight.
    """

    def __init__(
        self, design: Design, knots: Knots, readings: Complexes, used: Bools, weights: Floats
    ) -> None:
        self._weights, self._roots = weights, np.sqrt(weights)[:, None]
        self.design, self.used, self._knots, self._readings = design, used, knots, readings
        self.coefficients = np.zeros((design.shape[1], readings.shape[1]), complex)
        self.noise = np.zeros(readings.shape[1])  # the variance of a reading
        gram = np.zeros((design.shape[1],) * 2)
        slow = np.zeros((knots.count, design.shape[1]))
        for rows, block in design.blocks():
            roots = self._roots[rows][used[rows]].astype(block.dtype)
            kept = block[used[rows]] * roots
            gram += kept.T @ kept
            slow += knots.shapes[rows][used[rows]].T @ (kept * roots)
        self._mimic = np.linalg.solve(knots.stiff_gram((weights * used)[:, None])[0], slow)
        gram -= slow.T @ self._mimic
        gram[np.diag_indices_from(gram)] += 1e-6 * used.sum()
        self.inverse = linalg.inv(gram.T, overwrite_a=True, check_finite=False)
        if knots.sittings.count > 1:
            self._readings = readings * self._aligning_phasors()[knots.sittings.index]

    def _aligning_phasors(self) -> Complexes:
        """(sittings, frequencies): the turns that bring each sitting into phase with the longest.

        Alternating steps cannot start from sittings that cancel each other. With y_s the readings
        of sitting s less their mean, the factors h maximise the share of sum(h_s y_s) that the
        design explains. That is a Rayleigh quotient, so h is its leading eigenvector.
        """
        sittings, knots = self._knots.sittings, self._knots
        weight = (self._weights * self.used)[:, None]
        slow = np.linalg.solve(
            knots.stiff_gram(weight)[0], knots.shapes.T @ (weight * self._readings)
        )
        quick = self._readings - knots.shapes @ slow
        phasors = np.ones((sittings.count, quick.shape[1]), complex)
        members = sittings.index[:, None] == np.arange(sittings.count)
        for column, values in enumerate(quick.T):
            apart = members * values[:, None]
            apart /= np.sqrt(power(apart * np.sqrt(weight)))
            projections = self.design.transposed_times(apart * weight)
            explained = projections.conj().T @ real_times(self.inverse, projections)
            factors = np.linalg.eigh(explained)[1][:, -1]
            phasors[:, column] = np.exp(1j * np.angle(factors * factors[sittings.longest].conj()))
        return phasors

    @property
    def freedom(self) -> int:
        return max(1, int(self.used.sum()) - self.design.shape[1] - 2 * self._knots.count)

    def converge(self) -> None:
        misfit = np.inf
        for _ in range(_ROUNDS):
            self._fit_drift()
            last, misfit = misfit, power(self.residuals[self.used]).sum()
            if not misfit < 0.99 * last:
                break
            pull = self.residuals * self.gain.conj() * self.used[:, None] * self._roots
            step = self.design.transposed_times(pull).view(np.float64)
            self.coefficients += (self.inverse @ step).view(np.complex128)

    def leave_out(self, rows: Ints) -> None:
        """By Woodbury's identity: with their rows W of Q, the inverse of Q^T Q - W^T W."""
        if not len(rows):
            return
        self.used[rows] = False
        quick = self.design.rows(rows) - self._knots.shapes[rows] @ self._mimic
        quick *= self._roots[rows]
        reach = quick @ self.inverse
        self.inverse += reach.T @ np.linalg.solve(np.eye(len(rows)) - reach @ quick.T, reach)

    def _fit_drift(self) -> None:
        """The gain keeps an rms of 1, and the terms take its size."""
        sums = self.design.times(self.coefficients)
        self.static, self.gain = self._knots.static_and_gain(
            self._readings, sums, self._weights * self.used, self.noise
        )
        self.varying = self.gain * sums * self._roots
        self.residuals = (self._readings - self.static) * self._roots - self.varying
        self.noise = power(self.residuals[self.used]) * self.used.sum() / self.freedom
        size = np.sqrt(power(self.gain[self.used]))
        self.gain /= size
        self.coefficients *= size
