"""A fast fit of complex readings at many frequencies at once, by alternating least squares.

It solves the measurement equation with a free cascaded channel:

    field = direct(t) + gain(t) * (design @ coefficients)

For a given channel the drift is linear, and for a given drift the channel is. The design matrix is
the same at every frequency, so one inverse of its normal equations serves every step. For that, the
direct path's drift goes without its prior, whose weight would differ from frequency to frequency.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from irsctl.estimate.measurement.channel import LargeDesign, real_times
from irsctl.estimate.measurement.drift import Drift
from irsctl.estimate.observations import Observations
from irsctl.support.arrays import Bools, Complexes, Floats

_MOST_ROUNDS, _CONVERGED = 60, 0.99  # it stops when a round lowers the misfit by less than 1 %
_STIFFNESS = 1e-6  # the least weight of drift's prior, for a knot with no reading of its own
_MOST_NOISE_TO_SIGNAL = 100  # for the weight of the gain's prior, which matters at the start


def mean_power(values: np.ndarray) -> Floats:
    """The mean square at each frequency, never quite 0."""
    return np.asarray(np.mean(np.abs(values) ** 2, axis=0) + 1e-60)


class AlternatingFit:
    """Arrays are (readings or unknowns, frequencies). `residuals` and `surface` are weighted.

    With A the design and B the drift's interpolation, Q = A - B (B^T B)^-1 B^T A is the part of the
    design that no drift of the direct path can mimic. `inverse` is (Q^T Q)^-1, which times the
    `noise` variance is the covariance of the `coefficients`.
    """

    def __init__(self, observations: Observations, design: LargeDesign) -> None:
        self.observations, self._design, self.drift = observations, design, Drift(observations)
        self.coefficients = np.zeros((design.shape[1], observations.values.shape[1]), complex)
        self.noise = np.zeros(observations.values.shape[1])
        gram, by_knot = np.zeros((design.shape[1],) * 2), 0
        for rows, block in design.blocks():
            weighted = block * self._weights[rows].astype(block.dtype)
            gram += weighted.T @ weighted
            by_knot += self.drift.interpolation[rows].T @ (weighted * self._weights[rows])
        self._mimicked = np.linalg.solve(self._stiff_gram(self._weights**2)[0], by_knot)
        gram -= np.transpose(by_knot) @ self._mimicked
        gram[np.diag_indices_from(gram)] += 1e-6 * observations.is_fitted.sum()
        self.inverse = linalg.inv(gram.T, overwrite_a=True, check_finite=False)
        self._values = observations.values
        if len(observations.sittings) > 1:
            self._values = self._values * self._aligning_phasors()[observations.sitting]

    @property
    def freedom(self) -> int:
        """The readings that are left over, beyond the channel's unknowns and the drift's."""
        unknowns = self._design.shape[1] + 2 * self.drift.knots
        return max(1, int(self.observations.is_fitted.sum()) - unknowns)

    def converge(self) -> None:
        misfit = np.inf
        for _ in range(_MOST_ROUNDS):
            self._fit_drift()
            if not self.noise.sum() < _CONVERGED * misfit:
                break
            misfit, downhill = self.noise.sum(), self.residuals * self.gain.conj() * self._weights
            self.coefficients += real_times(self.inverse, (downhill.T @ self._design).T)

    def leave_out(self, outliers: Bools) -> None:
        """By Woodbury's identity: with their rows W of Q, the inverse of Q^T Q - W^T W."""
        rows = np.flatnonzero(outliers & self.observations.is_fitted)
        removed = self._design.rows(rows) - self.drift.interpolation[rows] @ self._mimicked
        removed *= self._weights[rows]
        reach = removed @ self.inverse
        self.inverse += reach.T @ np.linalg.solve(np.eye(len(rows)) - reach @ removed.T, reach)
        is_outlier = self.observations.is_outlier | outliers
        self.observations = replace(self.observations, is_outlier=is_outlier)

    @property
    def _weights(self) -> Floats:
        return (self.observations.weights * self.observations.is_fitted)[:, None]

    def _stiff_gram(self, weights: Floats) -> np.ndarray:
        stiffness = _STIFFNESS * self.drift.precision + 1e-9 * np.eye(self.drift.knots)
        return np.asarray(self.drift.gram(weights) + stiffness)

    def _fit_drift(self) -> None:
        """The direct path and the gain at the knots. The gain keeps an rms of 1."""
        drift, squares, is_fitted = self.drift, self._weights**2, self.observations.is_fitted
        sums = self._design @ self.coefficients
        size = np.sqrt(mean_power(sums))
        unit, rest = sums / size, (self._values - sums) * squares
        noise_to_signal = np.minimum(self.noise / 2 / size**2, _MOST_NOISE_TO_SIGNAL)
        by_gain = self._stiff_gram(np.abs(unit) ** 2 * squares)
        by_gain += drift.precision * noise_to_signal[:, None, None]
        by_direct = np.broadcast_to(self._stiff_gram(squares), by_gain.shape)
        mixed = drift.gram(unit * squares)
        normal = np.block([[by_direct, mixed], [mixed.conj(), by_gain]])
        right_side = np.vstack([drift.interpolation.T @ one for one in (rest, unit.conj() * rest)])
        direct, gain = np.split(np.linalg.solve(normal, right_side.T[..., None])[..., 0].T, 2)
        self.direct, self.gain = drift.interpolation @ direct, 1 + drift.interpolation @ gain / size
        weights = self.observations.weights[:, None]
        self.surface = self.gain * sums * weights
        self.residuals = (self._values - self.direct) * weights - self.surface
        self.noise = mean_power(self.residuals[is_fitted]) * is_fitted.sum() / self.freedom
        rms_gain = np.sqrt(mean_power(self.gain[is_fitted]))
        self.gain /= rms_gain
        self.coefficients *= rms_gain

    def _aligning_phasors(self) -> Complexes:
        """(sittings, frequencies): the turns that bring each sitting into phase with the longest.

        Alternating steps cannot start from sittings that cancel each other. With y_s the readings
        of sitting s less their drift, the factors h maximise the share of sum(h_s y_s) that the
        design explains. That is a Rayleigh quotient, so h is its leading eigenvector.
        """
        observations, basis, squares = self.observations, self.drift.interpolation, self._weights**2
        slow = np.linalg.solve(self._stiff_gram(squares)[0], basis.T @ (squares * self._values))
        members, factors = np.eye(len(observations.sittings))[observations.sitting], []
        for values in (self._values - basis @ slow).T:
            apart = members * values[:, None]
            apart /= np.sqrt(mean_power(apart * self._weights))
            projections = ((apart * squares).T @ self._design).T
            explained = projections.conj().T @ real_times(self.inverse, projections)
            factors.append(np.linalg.eigh(explained)[1][:, -1])
        phases = np.angle(factors).T
        return np.asarray(np.exp(1j * (phases - phases[observations.longest_sitting])))
