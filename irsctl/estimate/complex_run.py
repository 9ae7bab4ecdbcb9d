"""Fitting a run of complex readings: y = static(t) + gain(t) (the sum of the lines' terms).

Every reading informs the drift; the repeated reference states are what tell it from the terms.
"""

import numpy as np
from scipy import linalg, special

from irsctl.estimate.drift import Knots
from irsctl.estimate.link_fit import Design, terms_of
from irsctl.estimate.plan import Plan
from irsctl.estimate.residuals import (
    RunFit,
    errors_by_cause,
    far_out,
    held_out_db,
    newly_wild,
    power,
)
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

_READINGS_PER_KNOT = 48
_ROUNDS = 60
_CHANCE = 1e-4  # that noise alone passes for a link


def fit_complex_run(plan: Plan, readings: Complexes, times_s: Floats, states: int) -> RunFit:
    """`readings` is (readings, frequencies)."""
    wild = far_out(readings, 4)
    knots = Knots(times_s, _READINGS_PER_KNOT)
    fit = _Fit(
        Design(plan.tried, states),
        knots,
        np.where(wild[:, None], 0, readings),
        ~wild & ~plan.is_held_out,
    )
    alone = knots.alone(fit.used) & plan.is_held_out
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
    drift = np.unwrap(np.angle(fit.gain[fit.used] @ power(fit.varying)))
    return RunFit(
        terms=terms,
        variance=variance,
        wild=wild,
        held_out_db=held_out_db(fit.residuals, fit.varying, plan.is_held_out & ~wild & ~alone),
        drift_deg=float(np.degrees(np.ptp(drift))),
        static_db=float(10 * np.log10(power(fit.static).sum() / power(fit.varying).sum())),
        errors=errors_by_cause(fit.residuals, fit.varying, plan, fit.used, spare),
        follows=_beyond_noise(terms, variance, fit.freedom),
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
    """

    def __init__(self, design: Design, knots: Knots, readings: Complexes, used: Bools) -> None:
        self.design, self.used, self._knots, self._readings = design, used, knots, readings
        self.coefficients = np.zeros((design.shape[1], readings.shape[1]), complex)
        self.noise = np.zeros(readings.shape[1])  # the variance of a reading
        gram = np.zeros((design.shape[1],) * 2)
        slow = np.zeros((knots.count, design.shape[1]))
        for rows, block in design.blocks():
            kept = block[used[rows]]
            gram += kept.T @ kept
            slow += knots.shapes[rows][used[rows]].T @ kept
        self._mimic = np.linalg.solve(knots.stiff_gram(1.0 * used[:, None])[0], slow)
        gram -= slow.T @ self._mimic
        gram[np.diag_indices_from(gram)] += 1e-6 * used.sum()
        self.inverse = linalg.inv(gram.T, overwrite_a=True, check_finite=False)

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
            pull = self.residuals * self.gain.conj() * self.used[:, None]
            step = self.design.transposed_times(pull).view(np.float64)
            self.coefficients += (self.inverse @ step).view(np.complex128)

    def leave_out(self, rows: Ints) -> None:
        """By Woodbury's identity: with their rows W of Q, the inverse of Q^T Q - W^T W."""
        if not len(rows):
            return
        self.used[rows] = False
        quick = self.design.rows(rows) - self._knots.shapes[rows] @ self._mimic
        reach = quick @ self.inverse
        self.inverse += reach.T @ np.linalg.solve(np.eye(len(rows)) - reach @ quick.T, reach)

    def _fit_drift(self) -> None:
        """The gain keeps an rms of 1, and the terms take its size."""
        sums = self.design.times(self.coefficients)
        self.static, self.gain = self._knots.static_and_gain(
            self._readings, sums, self.used, self.noise
        )
        self.varying = self.gain * sums
        self.residuals = self._readings - self.static - self.varying
        self.noise = power(self.residuals[self.used]) * self.used.sum() / self.freedom
        size = np.sqrt(power(self.gain[self.used]))
        self.gain /= size
        self.coefficients *= size
