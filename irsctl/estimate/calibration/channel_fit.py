"""The result of a calibration's first stage: the cascaded channel, and how far it can be trusted.

`complex_channel.py` and `power_channel.py` fit it, each by the fastest method for its likelihood.
Everything that is then said about the fit is worked out here, in the same way for both.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.alternating import mean_power
from irsctl.support.arrays import Bools, Complexes, Floats

# Beyond this relative error the noise is clearly larger than the channel, and the unit cell is the
# better guess. A judgement.
_USELESS_ERROR = 1.2
# Judgements, in standard errors: where a trace counts, and the margin on the references' noise.
_SIGNIFICANT, _SURELY_BELOW = 2.5, 3


@dataclass(frozen=True, eq=False)
class ChannelFit:
    """The last axis of each array is frequency."""

    observations: Observations  # as they were fitted, with their weights and outliers
    channel: Complexes  # (lines, states, frequencies), with zero mean over the states
    variance: Floats  # of the error of one of its entries
    residuals: np.ndarray  # of each reading, weighted
    variation: np.ndarray  # the part of each predicted reading that the states account for
    residual_share: float  # of a fitted reading's noise variance, that stays in its residual
    direct_db: float  # the direct path, against what random states reflect
    follows: bool  # whether the readings depend on the states at all
    drift_deg: float = 0.0  # the range of the gain's phase, in the sitting where it is widest
    rounding: float = 0.0  # the variance that a meter's coarse steps add to a reading
    curve_size: int | None = None  # the coefficients of a line, if it was fitted as a smooth curve

    @cached_property
    def relative_errors(self) -> Floats:
        """The rms error of the channel against its own size, at each frequency."""
        signal = np.mean(np.abs(self.channel) ** 2, axis=(0, 1)) - self.variance
        return np.asarray(np.sqrt(self.variance / np.maximum(signal, 1e-4 * self.variance)))

    @property
    def clearest(self) -> int:
        """The column of the frequency with the least relative error."""
        return int(self.relative_errors.argmin())

    @property
    def is_usable(self) -> Bools:
        return self.relative_errors < _USELESS_ERROR

    def factor_noise(self, column: int) -> float:
        """The variance of a line's factor. The errors of its k entries span k - 1 dimensions.

        Those of a curve span only as many dimensions as it has coefficients.
        """
        states = self.channel.shape[1]
        return float(self.variance[column] * states / (self.curve_size or states - 1))

    def held_out_db(self, columns: list[int] | slice = slice(None)) -> float:
        """At some of the frequencies, or at all."""
        residuals, variation = self.residuals[:, columns], self.variation[:, columns]
        return held_out_error_db(self.observations, residuals, variation)

    def error_budget(self) -> dict[str, float]:
        """The residuals' variance by its cause, against the readings' variation.

        Each cause leaves its own trace. With e the residuals and s the predicted variation,

            settling time = |mean(e[i] s[i - 1]*)|^2, the share of each reading in the next
            drift         = mean(e[i] e[i - 1]*), and likewise of e s* for a drifting gain
            model         = what the repeated references do not scatter by
            noise         = the rest

        The fit has absorbed part of every error. So each e that enters is divided by the
        `residual_share`. A trace that chance could leave counts as none.
        """
        is_fitted, is_reference = self.observations.is_fitted, self.observations.is_reference
        size, share = np.sqrt(mean_power(self.variation[is_fitted]).mean()), self.residual_share
        errors, signal = self.residuals * is_fitted[:, None] / size, self.variation / size
        varied, repeats = errors[is_fitted & ~is_reference], errors[is_fitted & is_reference]
        total = mean_power(varied).mean() / share
        chance = _SIGNIFICANT * total / np.sqrt(len(varied))

        settling = (abs(np.vdot(signal[:-1], errors[1:])) / (errors[is_fitted].size * share)) ** 2
        settling = settling if settling * total > chance**2 else 0.0
        pairs = (is_fitted[:-1] & is_fitted[1:]).sum() * errors.shape[1]
        traces = errors, errors * signal.conj()  # of a drifting direct path, and of a drifting gain
        drift = sum(np.vdot(one[:-1], one[1:]).real for one in traces) / (pairs * share**2)
        drift = min(drift, total) if drift > chance / share else 0.0
        scatter = mean_power(repeats - repeats.mean(axis=0)).mean() + self.rounding / size**2
        most_noise = scatter * (1 + _SURELY_BELOW / np.sqrt(len(repeats)))
        model = max(0.0, total - drift - settling - most_noise)
        noise = max(0.0, total - settling - drift - model)
        if self.curve_size:
            explained = (most_noise + drift + settling) / share
            model = max(model, self._least_held_out_variance() / size**2 - explained)
        return {"noise": noise, "drift": drift, "settling time": settling, "model": model}

    def _least_held_out_variance(self) -> float:
        """Of the held-out residuals, less the margin that chance could have added.

        Where a curve fails between the fitted states, many held-out readings pass for outliers. So
        only as many are left out as the outliers among the other readings make plausible.
        """
        observations = self.observations
        is_held_out, is_outlier = observations.is_held_out, observations.is_outlier
        judges = is_held_out & (observations.weights > 0)
        expected = is_outlier[~is_held_out].mean() * judges.sum()
        excused = min(is_outlier[judges].sum(), int(1 + expected + _SURELY_BELOW * expected**0.5))
        squares = np.sort(np.mean(np.abs(self.residuals[judges]) ** 2, axis=1))
        if (count := len(squares) - excused) < 1:
            return 0.0
        return float(squares[:count].mean() / (1 + _SIGNIFICANT / count**0.5))


def held_out_error_db(
    observations: Observations, residuals: np.ndarray, variation: np.ndarray
) -> float:
    """The error on the readings that were not fitted, against those readings' variation."""
    if not (judges := observations.is_held_out & observations.is_sound).any():
        return 0.0
    measured = mean_power((variation + residuals)[judges]).sum()
    return float(10 * np.log10(mean_power(residuals[judges]).sum() / measured))
