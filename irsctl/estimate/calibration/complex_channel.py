"""The cascaded channel from complex readings: alternating least squares, less the outliers."""

import numpy as np
from scipy import special

from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.measurement.channel import Basis, LargeDesign, channel_of
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.alternating import AlternatingFit, mean_power
from irsctl.estimate.solvers.outliers import worst_outliers

_KEPT_ENTRIES = 50_000_000  # of the design matrix: 200 MB, beside the inverse's 500 MB
_MOST_ROUNDS = 60  # of leaving outliers out
_LEAST_RESIDUAL_SHARE = 0.02  # keeps a fit with no spare readings from dividing by 0
_FALSE_LINKS = 1e-4  # the most that noise alone may pass for a link


def fit_complex_channel(observations: Observations, basis: Basis) -> ChannelFit:
    fit = AlternatingFit(observations, LargeDesign(observations.states, basis, _KEPT_ENTRIES))
    for _ in range(_MOST_ROUNDS):
        fit.converge()
        observations, unknowns = fit.observations, len(fit.coefficients)
        varied = (observations.is_fitted & ~observations.is_reference).sum()
        share = max(_LEAST_RESIDUAL_SHARE, 1 - (unknowns + fit.drift.knots) / varied)
        outliers = worst_outliers(observations, fit.residuals, mean_power(fit.surface), share)
        if not outliers.any():
            break
        fit.leave_out(outliers)

    channel = channel_of(fit.coefficients, basis)
    variance = fit.noise * np.trace(fit.inverse) / len(channel)
    # Fisher's F-test at the best frequency, with Bonferroni's correction for their number. It
    # counts each complex number as one degree of freedom, which errs on the strict side.
    f_ratio = (np.mean(np.abs(channel) ** 2, axis=(0, 1)) / variance).max()
    by_chance = special.fdtrc(unknowns, fit.freedom, f_ratio) * len(variance)
    phases, is_fitted = np.angle(fit.gain @ mean_power(fit.surface)), observations.is_fitted
    by_sitting = (phases[rows][is_fitted[rows]] for rows in observations.sittings)
    direct_share = (
        mean_power(fit.direct[observations.is_sound]).sum() / mean_power(fit.surface).sum()
    )
    return ChannelFit(
        *(observations, channel, variance, fit.residuals, fit.surface, share),
        direct_db=float(10 * np.log10(direct_share)),
        follows=bool(by_chance < _FALSE_LINKS),
        drift_deg=max(float(np.degrees(np.ptp(np.unwrap(one)))) for one in by_sitting if len(one)),
    )
