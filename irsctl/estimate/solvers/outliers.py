"""The one rule for outliers: a studentised residual beyond a Bonferroni limit.

A reading is an outlier if its squared residual, against the variance of the other readings, is so
large that Gaussian noise would give one like it in only one run of a hundred. Arrays are (readings,
frequencies), of complex values or of amplitudes, and one bad frequency spoils the whole reading.
"""

import numpy as np

from irsctl.estimate.measurement.likelihood import real_parts
from irsctl.estimate.observations import Observations
from irsctl.support.arrays import Bools, Floats

_FALSE_ALARMS = 0.01  # expected in a whole run
# Judgements, checked by the tests of outliers in `tests/bench/`. Real residuals have heavier tails
# than a Gaussian; and before any fit they still hold the states' own effect, which is no noise.
_TAIL_MARGIN, _UNFITTED_MARGIN = 1.4, 2
_NEIGHBOURS = 15  # readings in the running median, which ignores up to seven outliers in a row
_QUANTILE = 0.75  # of the squares, for a variance that outliers cannot inflate
_MOST_OUTLIERS = 0.1  # of the readings. With more, it is the model that is wrong.
_HARMLESS = 1e-3  # a variance 30 dB below the readings' own, which no outlier is measured against
_SAME_ROUND = 0.1  # of the worst score. Lesser suspects may only echo the worst outlier.


def outlier_limit(values: np.ndarray, freedom: float) -> float:
    """The largest sound ratio of a squared residual to a variance from `freedom` readings."""
    from scipy.special import fdtri

    parts = real_parts(values)
    return _TAIL_MARGIN * float(fdtri(parts, parts * freedom, 1 - _FALSE_ALARMS / values.size))


def gross_outliers(values: np.ndarray, is_steady: bool = False) -> Bools:
    """Before any fit, with the running median in the place of a prediction.

    If the level `is_steady`, the overall median is tried too, which finds longer bursts.
    """
    from scipy.ndimage import median_filter

    parts = np.array([values.real, values.imag])
    medians = [median_filter(parts, (1, _NEIGHBOURS, 1))]
    medians += [np.median(parts, axis=1, keepdims=True)] if is_steady else []
    squares = ((parts - np.array(np.broadcast_arrays(*medians))) ** 2).sum(axis=1)
    variances = _robust_variance(squares, values)[:, None]
    limit = _UNFITTED_MARGIN * outlier_limit(values, len(values))
    return np.asarray(((squares > limit * variances) & (variances > 0)).any(axis=(0, 2)))


def worst_outliers(
    observations: Observations, residuals: np.ndarray, variation: Floats, residual_share: float
) -> Bools:
    """The worst readings that noise cannot explain. Leave them out, fit again and repeat.

    `variation` is the readings' variance at each frequency. `residual_share` is the share of a
    fitted reading's noise variance that stays in its residual: 1 less its leverage. A held-out
    reading's residual has the fit's error on top, and a repeated reference has little leverage.
    """
    is_sound, is_fitted = observations.is_sound, observations.is_fitted
    shares = np.where(observations.is_reference, 1, residual_share)
    shares = np.where(observations.is_held_out, 1 / residual_share, shares)
    squares, freedom = np.abs(residuals) ** 2 / shares[:, None], shares[is_fitted].sum()
    # An outlier smears over all residuals. So each reading is also judged against the variance
    # that a fit without it would have.
    total = (np.abs(residuals[is_fitted]) ** 2).sum(axis=0)
    without = (total - squares * is_fitted[:, None]) / max(1, freedom - 1)
    variance = np.minimum(_robust_variance(squares[is_sound], residuals), without)
    scores = (squares / np.maximum(variance, _HARMLESS * variation)).max(axis=1) * is_sound
    # A variance from a quantile is about as uncertain as an ordinary one from half the readings.
    limit = max(outlier_limit(residuals, freedom / 2), _SAME_ROUND * scores.max())
    room = int(_MOST_OUTLIERS * len(scores)) - int(observations.is_outlier.sum())
    return np.asarray((scores > limit) & (np.argsort(np.argsort(-scores)) < room))


def _robust_variance(squares: Floats, like: np.ndarray) -> Floats:
    """Over the readings' axis. Gaussian noise gives squares with a chi-square distribution."""
    from scipy.special import chdtri

    parts = real_parts(like)
    return np.asarray(
        np.quantile(squares, _QUANTILE, axis=-2) / chdtri(parts, 1 - _QUANTILE) * parts
    )
