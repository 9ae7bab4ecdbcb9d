"""The MAP fit of the whole equation by the Levenberg-Marquardt method, with an unknown noise level.

Each step x, y minimises |target - D x - S y|^2 + |y + its distance from the prior's mean|^2. D is
dense, and has the few parameters that all elements share, with rows for their priors. S is sparse,
and has the elements' own deviations. With D = Q R, LSQR first finds y in the part of the problem
that lies outside Q. Then x = R^-1 Q^T (target - S y). SciPy's `least_squares` has no such split.

The equation must have the terms `direct_path` and `gain`. Any term but `element_deviations` goes
into D, so this solver does not suit a large `cascaded_channel`.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from irsctl.estimate.measurement.equation import Parameters, Prediction, Priors
from irsctl.estimate.measurement.likelihood import Likelihood, real_parts
from irsctl.estimate.measurement.surface_response import ResonanceError
from irsctl.estimate.solvers.quasi_newton import information
from irsctl.estimate.solvers.unknowns import Unknowns
from irsctl.support.arrays import Complexes, Floats

_SPARSE = "element_deviations"
_LINEAR = "direct_path", "gain"  # the fields are linear in these two together
# Marquardt's schedule: the damping after a first failed step, against each unknown's own curvature,
# and the factors after a failure and a success. They affect the speed, and not the solution.
_FIRST_DAMPING, _RAISE, _LOWER = 0.03, 6, 5
_LSQR_LIMITS = {"atol": 1e-3, "btol": 1e-3, "iter_lim": 30}  # the next step corrects what is left
_LEAST_RESIDUAL_SHARE = 0.25  # so that a rough count of the unknowns cannot inflate the noise
_LEAST_NOISE = 1e-6  # a variance, at about the precision of the coupled fields


class Proposal(NamedTuple):
    """The solution of the linearised problem."""

    parameters: Parameters
    fields: Complexes
    chi_square_gain: float


class LevenbergMarquardt:
    """`now` is the best prediction so far. `priors` may be replaced between two calls of `run`."""

    def __init__(self, start: Prediction, priors: Priors) -> None:
        self.now, self.priors, self._damping = start, priors, 0.0
        self._observations = observations = start.equation.observations
        self._count = real_parts(observations.values) * observations.is_fitted.sum()
        self._noise = 1.0  # the variance of each real number in a reading
        self._estimate_noise(residual_share=1)

    @property
    def likelihood(self) -> Likelihood:
        weights = self._observations.weights * self._observations.is_fitted
        return Likelihood(self._observations.values, weights / self._noise**0.5)

    def run(self, steps: int, tolerance: float) -> Prediction:
        """At most `steps`, until one would lower the chi-square by less than this share."""
        for _ in range(steps):
            proposal, trial = self.proposal(), self.now
            if proposal.chi_square_gain < tolerance * self._count:
                break
            with suppress(ResonanceError):
                trial = self._tried(proposal)
            if self._chi_square(trial) < self._chi_square(self.now):
                self.now, self._damping = trial, self._damping / _LOWER
                self._estimate_noise(1 - self._effective_unknowns() / self._count)
            else:
                self._damping = _RAISE * self._damping + _FIRST_DAMPING
        return self.now

    def proposal(self) -> Proposal:
        now, likelihood = self.now, self.likelihood
        few = Unknowns(now.parameters, {n: p for n, p in self.priors.items() if n != _SPARSE})
        by_few = few.by_step(now.jacobian(name).times() for name in few.names)
        dense = likelihood.linearised(now.fields, by_few)
        stiffness = (1 + self._damping * (dense**2).sum(axis=0)) ** 0.5
        target = np.r_[likelihood.residuals(now.fields), -few.prior_residuals / stiffness]
        basis, triangle = linalg.qr(np.vstack([dense, np.diag(stiffness)]), mode="economic")
        chi_square_before, fields, moved = target @ target, now.fields, {}
        if _SPARSE in self.priors:
            many = Unknowns({_SPARSE: now.parameters[_SPARSE]}, {_SPARSE: self.priors[_SPARSE]})
            step, changes = self._sparse_step(many, basis, target)
            target[: len(dense)] -= likelihood.linearised(now.fields, changes)[:, 0]  # less S y
            chi_square_before += np.sum(
                many.prior_residuals**2 - (many.prior_residuals + step) ** 2
            )
            fields, moved = fields + changes[:, 0], many.moved(step)
        step = linalg.solve_triangular(triangle, explained := basis.T @ target)
        gain = chi_square_before - (target @ target - explained @ explained)
        return Proposal(few.moved(step) | moved, fields + by_few @ step, gain)

    def _sparse_step(
        self, many: Unknowns, basis: Floats, target: Floats
    ) -> tuple[Floats, Complexes]:
        """The step for the part of `target` that lies outside `basis`, and its change of fields."""
        fields, likelihood, jacobian = self.now.fields, self.likelihood, self.now.jacobian(_SPARSE)
        padding = np.zeros(basis.shape[1])  # the rows of the shared parameters' priors

        def outside(vector: Floats) -> Floats:
            return np.asarray(vector - basis @ (basis.T @ vector))

        def changes(step: Floats) -> Complexes:
            return jacobian.times(many.changes(step)[_SPARSE][:, None])

        def forward(step: Floats) -> Floats:
            return outside(np.r_[likelihood.linearised(fields, changes(step))[:, 0], padding])

        def backward(vector: Floats) -> Floats:
            adjoint = likelihood.adjoint(fields, outside(vector)[: -len(padding)])
            return many.by_step([jacobian.left_times(adjoint)]).real

        operator = LinearOperator((len(target), len(many)), forward, backward, dtype=float)
        stiffness = 1 + self._damping * information(self.now, likelihood, many).mean()
        # LSQR damps the distance from x0. Without our own damping, x0 is the prior's mean.
        x0 = -many.prior_residuals / stiffness
        step = lsqr(operator, outside(target), stiffness**0.5, x0=x0, **_LSQR_LIMITS)[0]
        return step, changes(step)

    def _tried(self, proposal: Proposal) -> Prediction:
        """The prediction after a step, with the direct path and the gain solved for once more.

        Coupling changes the surface's mean field and its scale along a curve. Left to the straight
        step, those two errors would make most steps fail.
        """
        equation = self.now.equation
        trial = equation.predict(proposal.parameters, near=self.now)
        linear = Unknowns(trial.parameters, {name: self.priors[name] for name in _LINEAR})
        columns = linear.by_step(trial.jacobian(name).times() for name in _LINEAR)
        wanted = Likelihood(proposal.fields, np.ones(len(columns)))
        step = linalg.lstsq(
            wanted.linearised(trial.fields, columns), wanted.residuals(trial.fields)
        )
        return equation.predict(linear.moved(step[0]), near=trial)

    def _chi_square(self, prediction: Prediction) -> float:
        from_priors = Unknowns(prediction.parameters, self.priors).prior_residuals
        residuals = self.likelihood.residuals(prediction.fields)
        return float(residuals @ residuals + from_priors @ from_priors)

    def _effective_unknowns(self) -> float:
        """Each counts as far as the readings, and not its prior, determine it (MacKay)."""
        unknowns = Unknowns(self.now.parameters, self.priors)
        determined = 1 - 1 / (1 + information(self.now, self.likelihood, unknowns))
        # What an element's states have in common cannot be seen.
        hidden = 1 / self.now.equation.aperture.surface.states
        shares = (np.full(p.mean.size, 1 - hidden * (n == _SPARSE)) for n, p in self.priors.items())
        return float(determined @ unknowns.spread(shares))

    def _estimate_noise(self, residual_share: float) -> None:
        misfit = np.sum(self.likelihood.residuals(self.now.fields) ** 2) * self._noise / self._count
        self._noise = (misfit + _LEAST_NOISE) / max(_LEAST_RESIDUAL_SHARE, residual_share)
