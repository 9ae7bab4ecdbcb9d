"""The alignment fit: the terms of `illumination.py`, fitted to the lines' factors.

Elements usually differ far more in phase than in magnitude, whereas an echo ripples both alike. So
the two kinds of residual are weighted apart, each by its own variance. An error of the board or of
whole columns, which turns only phases, is then not taken for an echo.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.equation import Factor, Parameters, Prior, product_of
from irsctl.estimate.measurement.likelihood import Likelihood, PolarLikelihood
from irsctl.estimate.solvers.least_squares import DenseFit, fit_dense
from irsctl.model.dead_elements import is_dead
from irsctl.support.arrays import Bools, Complexes, Floats

# Judgements, checked by `benchmarks/rooms.py`.
_MODEL_ERROR_FLOOR = 0.02  # rms, against the channel: no model of the illumination is better
_IN_A_FADE = 0.15  # of the mean power. A residual is expected there too, as if a line had this.
_MOST_ANISOTROPY = 6  # the most by which the phases' variance may outweigh the magnitudes'
_UNRESOLVED = 0.5  # the variance of the phases from an unresolved echo, against the magnitudes'
_TOLERANCE = 1e-3  # of the chi-square, which leaves each parameter well within its standard error
# The parts of the alignment, in the order in which they are dropped, and the chi-square that each
# must explain in order to stay. Chance exceeds these once in 2000 for the bow's 3
# parameters, once in 150 for the taper's 5, once in 2000 for the curvature's 1, and once in 12 for
# the ramp's 2, since some ramp is nearly always there.
_PARTS = {"bow": 18.0, "taper": 16.0, "curvature": 12.0, "ramp": 5.0}
_STEPS_BY_CHANCE = 0.005  # the same for steps between tiles, whose limit depends on their number


@dataclass(frozen=True, eq=False)
class Alignment:
    fit: DenseFit
    factors: Complexes  # of each line, as measured
    predicted: Complexes
    responds: Bools  # False for the lines of a silent tile

    @property
    def parameters(self) -> Parameters:
        return self.fit.parameters

    @property
    def joint_offset(self) -> Floats:
        return np.concatenate([self.parameters["ramp"], self.parameters["curvature"]])

    @property
    def tile_steps(self) -> Complexes:
        """Each tile's factor."""
        return np.asarray(np.exp(self.parameters["tile_steps"] @ [1, 1j]))

    @property
    def echoes(self) -> Complexes:
        """Each echo's amplitude, against the line of sight."""
        return self.parameters["echo_amplitudes"]

    @property
    def misfit(self) -> float:
        """The sum of the squared residuals."""
        return float(np.sum(np.abs(self.factors - self.predicted) ** 2 * self.responds))

    @property
    def scatter(self) -> float:
        """The residuals' variance, against the lines' mean square."""
        return float(self.misfit / (np.sum(np.abs(self.predicted) ** 2) + 1e-60))

    @property
    def unknowns(self) -> int:
        """How many real numbers were fitted."""
        return sum(int(np.count_nonzero(one.view(float))) for one in self.parameters.values())

    @property
    def is_sound(self) -> Bools:
        return self.responds & ~is_dead(np.abs(self.factors), np.abs(self.predicted))

    def polar_variances(self, noise: float) -> Floats:
        """Of the sound lines' relative residuals in magnitude and in phase, beyond the `noise`.

        `noise` is the variance of a line's factor.
        """
        is_sound = self.is_sound if self.is_sound.any() else self.responds
        predicted, factors = self.predicted[is_sound], self.factors[is_sound]
        turned = (factors - predicted) * np.exp(-1j * np.angle(predicted))
        freedom = max(len(turned) - self.unknowns / 2, len(turned) / 4)
        variances = np.sum([turned.real**2, turned.imag**2], axis=1) / freedom - noise / 2
        return np.asarray(variances.clip(0) / (np.mean(np.abs(predicted) ** 2) + 1e-60))

    def likelihood(self, noise: float) -> PolarLikelihood:
        """It expects residuals like the present ones, and leaves the dead lines out."""
        relative, powers = self.polar_variances(noise), np.abs(self.predicted) ** 2 + 1e-60
        relative = np.maximum(relative, _MODEL_ERROR_FLOOR**2 / 2)
        anywhere = _IN_A_FADE * relative.min() * powers.mean() + noise / 2
        variances = np.outer(relative, powers) + anywhere
        variances = np.maximum(variances, variances.max(axis=0) / _MOST_ANISOTROPY)
        directions = np.exp(1j * np.angle(self.predicted))
        return PolarLikelihood(self.factors, self.is_sound / np.sqrt(variances), directions)


def first_alignment(
    geometry: NominalGeometry,
    factors: Complexes,
    start: Parameters,
    responds: Bools | bool = True,
    left_out: tuple[str, ...] = ("bow",),
) -> Alignment:
    """By plain least squares, from a search's `start`. The level and the steps start afresh."""
    start = start | {"tile_steps": geometry.priors["tile_steps"].mean}
    first, responds = geometry.illumination(start), responds & np.ones(len(factors), bool)
    gains = geometry.sum_by_tile(factors * first.conj())
    gains /= geometry.sum_by_tile(np.abs(first) ** 2) + 1e-60
    level = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum())) + 1e-60
    scatter = np.sqrt(np.mean(np.abs(factors - gains[geometry.tile_of] * first) ** 2))
    scatter = max(scatter, _MODEL_ERROR_FLOOR * np.sqrt(np.mean(np.abs(factors) ** 2)), 1e-60)
    start["tile_steps"] = np.outer(np.angle(gains / level), [0, 1])  # each tile at its own phase
    start["illumination_level"] = np.array([level])
    likelihood = Likelihood(factors, responds / scatter)
    return refitted(geometry, likelihood, start, responds, left_out)


def refitted(
    geometry: NominalGeometry,
    likelihood: Likelihood,
    start: Parameters,
    responds: Bools,
    left_out: tuple[str, ...] = (),
) -> Alignment:
    """The parameters that are `left_out` are held at their priors' means."""
    start = start | {name: geometry.priors[name].mean for name in left_out}
    level = terms.illumination_level(len(responds), start["illumination_level"].item())
    fitted = [level, *(term for term in geometry.terms if term.priors.keys() - left_out)]
    if len(start["echo_amplitudes"]):
        fitted.append(geometry.echo_term(start))
    priors = {n: prior for term in fitted for n, prior in term.priors.items() if n not in left_out}
    for name in priors.keys() & {"ramp", "curvature"}:  # a search has chosen their lobe
        priors[name] = Prior(start[name], priors[name].sigma)
    model = partial(product_of, [terms.known(Factor.SOURCE, geometry.stated), *fitted])
    fit = fit_dense(model, likelihood, start, priors, _TOLERANCE)
    return Alignment(fit, likelihood.values, model(fit.parameters)[0], responds)


def offset_chi_squares(geometry: NominalGeometry, alignment: Alignment) -> tuple[float, float]:
    """How unlikely its ramp and its curvature are, as errors of a tape measure.

    An echo that the surface cannot resolve from the line of sight tilts and bends the phase about
    as much as it changes the magnitude. So an uneven illumination excuses a larger offset.
    """
    lit = np.abs(alignment.predicted / geometry.stated / alignment.tile_steps[geometry.tile_of])
    unevenness = lit.var() / (lit.mean() ** 2 + 1e-60)
    scatter = alignment.scatter + len(lit) * _UNRESOLVED * unevenness
    return geometry.prior_chi_squares(alignment.joint_offset, scatter)


def chi_square(likelihood: Likelihood, alignment: Alignment) -> float:
    return float(np.sum(likelihood.residuals(alignment.predicted) ** 2))


def significant_alignment(geometry: NominalGeometry, full: Alignment, noise: float) -> Alignment:
    """Backward elimination: each part goes if the lines' own scatter could have produced it."""
    from scipy.special import chdtri

    parts, left_out = _PARTS, tuple[str, ...](["tile_steps"])
    if geometry.tiles > 1:
        parts, left_out = {"tile_steps": chdtri(geometry.tiles - 1, _STEPS_BY_CHANCE)} | _PARTS, ()
    best = refitted(geometry, full.likelihood(noise), full.parameters, full.responds, left_out)
    likelihood = best.likelihood(noise)
    best = refitted(geometry, likelihood, best.parameters, best.responds, left_out)
    for name, needed in parts.items():
        simpler = refitted(geometry, likelihood, best.parameters, best.responds, (*left_out, name))
        # Larger steps between the tiles can mimic a ramp, so their prior chi-square counts too.
        steps = [np.sum(np.angle(one.tile_steps) ** 2) for one in (simpler, best)]
        by_larger_steps = max(0, steps[0] - steps[1]) / terms.TILE_STEP_RAD**2
        explained = chi_square(likelihood, simpler) - chi_square(likelihood, best)
        if explained + by_larger_steps < needed:
            best, left_out = simpler, (*left_out, name)
    return best
