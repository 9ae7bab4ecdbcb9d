"""The MAP fit of thousands of parameters from gradients alone, by SciPy's L-BFGS method.

It never forms a Jacobian, so it suits a design matrix that does not fit in memory.
"""

import numpy as np

from irsctl.estimate.measurement.equation import Prediction, Priors
from irsctl.estimate.measurement.likelihood import Likelihood, real_parts
from irsctl.estimate.solvers.unknowns import Unknowns
from irsctl.support.arrays import Floats

_LIMITS = {"maxiter": 80, "ftol": 1e-6}  # its callers run several rounds, so none need be exact


def information(at: Prediction, likelihood: Likelihood, unknowns: Unknowns) -> Floats:
    """How far the readings outweigh each unknown's prior: the diagonal of J^T J.

    An amplitude shows, on average, half of the power of a change in the field.
    """
    weights = likelihood.whitening**2 * real_parts(likelihood.values) / 2
    powers = unknowns.spread(at.jacobian(name).column_power(weights) for name in unknowns.names)
    return np.asarray(powers * unknowns.sigmas**2)


def fit_by_gradient(start: Prediction, likelihood: Likelihood, priors: Priors) -> Prediction:
    from scipy.optimize import minimize

    unknowns = Unknowns(start.parameters, priors)
    # Jacobi preconditioning: in units of its standard error, each unknown has the same curvature.
    scales = (1 + information(start, likelihood, unknowns)) ** -0.5

    def cost_and_gradient(scaled: Floats) -> tuple[float, Floats]:
        here = start.equation.predict(unknowns.moved(scaled * scales))
        residuals = likelihood.residuals(here.fields)
        from_priors = unknowns.prior_residuals + scaled * scales
        adjoint = likelihood.adjoint(here.fields, residuals)
        downhill = unknowns.by_step(here.jacobian(name).left_times(adjoint) for name in priors).real
        cost = (residuals @ residuals + from_priors @ from_priors) / 2
        return float(cost), (from_priors - downhill) * scales

    best = minimize(cost_and_gradient, 0 * scales, jac=True, method="L-BFGS-B", options=_LIMITS)
    return start.equation.predict(unknowns.moved(best.x * scales))
