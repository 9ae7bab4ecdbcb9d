"""The MAP fit of a few dozen parameters, by SciPy's dense Levenberg-Marquardt method (MINPACK)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from irsctl.estimate.measurement.equation import Evaluated, Parameters, Priors
from irsctl.estimate.measurement.likelihood import Likelihood
from irsctl.estimate.solvers.unknowns import Unknowns
from irsctl.support.arrays import Floats

_MOST_EVALUATIONS = 40  # a start that needs more lies in the wrong lobe
_ROUNDING = 1e-12  # added to the Hessian's diagonal, so that rounding cannot make it indefinite


@dataclass(frozen=True, eq=False)
class DenseFit:
    parameters: Parameters
    misfit: float  # the chi-square of the readings, without that of the priors
    jacobian: Floats  # of the readings' whitened residuals
    unknowns: Unknowns

    def standard_errors(self, variance: float) -> Parameters:
        """Of each parameter (the Laplace approximation), if the residuals have this variance."""
        information = self.jacobian.T @ self.jacobian / variance + np.eye(len(self.unknowns))
        covariance = np.linalg.pinv(information, hermitian=True)
        return self.unknowns.changes(np.sqrt(np.abs(np.diag(covariance))))


def fit_dense(
    model: Callable[[Parameters], Evaluated],
    likelihood: Likelihood,
    start: Parameters,
    priors: Priors,
    tolerance: float,
) -> DenseFit:
    """It stops when a step lowers the chi-square by less than the share `tolerance`."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import leastsq

    unknowns = Unknowns(start, priors)

    @lru_cache(2)  # MINPACK asks for the residuals and the Jacobian in separate calls
    def linearised(step: bytes) -> tuple[Floats, Floats]:
        fields, jacobians = model(unknowns.moved(np.frombuffer(step)))
        columns = unknowns.by_step(jacobians[name] for name in priors)
        return likelihood.residuals(fields), -likelihood.linearised(fields, columns)

    @lru_cache(2)
    def compressed(step: bytes) -> tuple[Floats, Floats]:
        """Fewer rows with the same chi-square, gradient and Gauss-Newton Hessian.

        MINPACK factorises a tall Jacobian ten times more slowly than BLAS forms this Hessian.
        """
        (left, by_step), prior = linearised(step), unknowns.prior_residuals + np.frombuffer(step)
        hessian = by_step.T @ by_step
        hessian[np.diag_indices_from(hessian)] *= 1 + _ROUNDING
        triangle = cholesky(hessian + np.eye(len(prior)), check_finite=False)
        within = solve_triangular(triangle, left @ by_step + prior, "T", check_finite=False)
        outside = max(left @ left + prior @ prior - within @ within, 0) ** 0.5
        return np.r_[within, outside], np.vstack([triangle, 0 * prior])

    step = leastsq(
        lambda step: compressed(step.tobytes())[0],
        np.zeros(len(unknowns)),
        Dfun=lambda step: compressed(step.tobytes())[1],
        ftol=tolerance,
        maxfev=_MOST_EVALUATIONS,
        full_output=True,  # or it warns at the limit
    )[0]
    left, by_step = linearised(step.tobytes())
    return DenseFit(unknowns.moved(step), float(left @ left), by_step, unknowns)
