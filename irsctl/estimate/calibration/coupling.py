"""A calibration's third stage: the whole measurement equation, with mutual coupling.

Its terms (`whole_equation.py`) are fitted together by Levenberg-Marquardt. Coupling is kept only if
it clearly lowers the held-out error below two others:

- that of the uncoupled fit which it would replace, and
- that of the same equation without coupling, so that the gain is not just due to the priors.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import special

from irsctl.estimate.calibration.channel_fit import ChannelFit, held_out_error_db
from irsctl.estimate.calibration.illumination import GeometryAt
from irsctl.estimate.calibration.surface_fit import SurfaceFit
from irsctl.estimate.calibration.whole_equation import WholeEquation
from irsctl.estimate.measurement.equation import Parameters, Prediction, Prior, Priors
from irsctl.estimate.measurement.likelihood import predicted_readings
from irsctl.estimate.solvers.levenberg_marquardt import LevenbergMarquardt
from irsctl.model.coupling import Coupling, nearest_offsets
from irsctl.support.arrays import Complexes

CLEARLY_DB = 1.0  # twice the standard error of a held-out error from 64 readings
_BY_CHANCE = 1e-3  # the level of the score test: how often noise alone looks like weak coupling
_UNEXPLAINED = 0.1  # a share of the variance. Coupling that strong defeats the score test.
# The rest is tuned on the full-wave dipoles of `benchmarks/coupling.py`.
OFFSETS = 24  # between neighbours, whose coupling is fitted
_MORE_OFFSETS, _SMALL_SURFACE = 36, 200  # so many are tried too, below so many elements
_ALIKE = 0.08  # of the usual deviation, for elements that are nearly identical
_WEAK = 5  # times the median deviation in magnitude, from which on an element counts as odd
# For each run of the solver, its most steps and its tolerance. They trade time against accuracy.
_QUICK_START = 30, 0.0015
_COMPARISON = 3, 0.015
_FINISH = 7, 0.015
_NEXT_FREQUENCY = 8, 0.05
_DEVIATIONS = "element_deviations"


class CoupledFit(NamedTuple):
    coupling: Coupling
    reflections: Complexes  # (frequencies, rows, columns, states)
    held_out_db: float
    replaced_db: float  # the held-out error of the uncoupled fit, at the same frequencies
    decoupled_values: np.ndarray  # the readings as uncoupled elements would have given them


def fit_coupling(
    channel: ChannelFit, uncoupled: SurfaceFit, geometry_at: GeometryAt
) -> CoupledFit | None:
    """None unless coupling clearly helps.

    The clearest frequency is fitted first, and each other one starts from the nearest that is done.
    A frequency that is too noisy to use keeps the unit cell, and has no coupling.
    """
    first, observations = channel.clearest, channel.observations
    surface = geometry_at(first).aperture.surface
    count = _MORE_OFFSETS if surface.element_count < _SMALL_SURFACE else OFFSETS
    offsets = nearest_offsets(surface.geometry, count)
    whole = WholeEquation(observations, first, geometry_at(first), uncoupled, offsets)
    if not (solver := _first_fit(whole, channel)):
        return None
    chosen, fit = {name: solver.priors[name] for name in (_DEVIATIONS, "coupling")}, solver.now
    del solver  # a prediction takes much memory, so only one is kept

    reflections, values = uncoupled.reflections.copy(), observations.values.copy()
    coupling = np.zeros((len(reflections), len(offsets)), complex)
    structural, done, errors = np.zeros(len(reflections), complex), dict[int, Parameters](), []
    for column in sorted(
        {first, *np.flatnonzero(channel.is_usable).tolist()}, key=lambda c: abs(c - first)
    ):
        if done:
            whole = WholeEquation(observations, column, geometry_at(column), uncoupled, offsets)
            fit = whole.equation.predict(
                whole.start(done[min(done, key=lambda c: abs(c - column))])
            )
            fit = LevenbergMarquardt(fit, whole.equation.priors | chosen).run(*_NEXT_FREQUENCY)
        done[column], coupling[column] = fit.parameters, fit.parameters["coupling"]
        structural[column] = fit.parameters["structural_reflection"].item()
        reflections[column].flat = whole.reflections(fit)
        values[:, column] = whole.decoupled_values(fit)
        errors.append(_residuals_and_variation(fit))
    held_out_db = held_out_error_db(observations, *np.transpose(errors, (1, 2, 0)))
    if not held_out_db < (replaced_db := channel.held_out_db(list(done))) - CLEARLY_DB:
        return None
    found = Coupling(surface.pitch_m, surface.lattice, offsets, coupling, structural)
    return CoupledFit(found, reflections, held_out_db, replaced_db, values)


def _first_fit(whole: WholeEquation, channel: ChannelFit) -> LevenbergMarquardt | None:
    """The coupled fit at the clearest frequency, if it beats the uncoupled ones there."""
    start, priors = whole.start({}), whole.equation.priors
    plain = _best_spread(whole, start, _without(priors, "coupling", "structural_reflection"))
    to_beat_db = min(_held_out_db(plain.now), channel.held_out_db([channel.clearest])) - CLEARLY_DB

    is_unexplained = channel.error_budget()["model"] > _UNEXPLAINED
    if not (is_unexplained or _chance_of_score(plain, priors) < _BY_CHANCE):
        return None
    del plain

    # With the far offsets or without: unlike elements may leave too few readings for them.
    offsets = len(priors["coupling"].mean)
    fits = (_with_coupling(whole, start, reach) for reach in {offsets, min(OFFSETS, offsets)})
    best = min(fits, key=lambda fit: _held_out_db(fit.now))
    return best if _held_out_db(best.now) < to_beat_db else None


def _chance_of_score(plain: LevenbergMarquardt, priors: Priors) -> float:
    """A score test. The score is the chi-square that one more step would explain by coupling.

    The noise is estimated from the same residuals, so the score is set against what it leaves of
    them, in an F-test. That matters on a small surface, which has few readings to spare.
    """
    with_coupling, unknowns = copy(plain), 2 * len(priors["coupling"].mean)
    with_coupling.priors = priors | {_DEVIATIONS: plain.priors[_DEVIATIONS]}
    score = with_coupling.proposal().chi_square_gain - plain.proposal().chi_square_gain
    # In units of the estimated noise, the residuals' chi-square equals their degrees of freedom.
    freedom = np.sum(plain.likelihood.residuals(plain.now.fields) ** 2)
    spare, left = max(freedom - unknowns, 1), max(freedom - score, 1e-9)
    return float(special.fdtrc(unknowns, spare, max(score, 0) / unknowns / (left / spare)))


def _with_coupling(whole: WholeEquation, start: Parameters, reach: int) -> LevenbergMarquardt:
    """The fit with the nearest `reach` offsets. It starts with elements that are all alike."""
    mean, sigmas = whole.equation.priors["coupling"]
    near = {"coupling": Prior(mean, sigmas * (np.arange(len(mean)) < reach))}
    priors = _without(whole.quick.priors | near, _DEVIATIONS)
    start = LevenbergMarquardt(whole.quick.predict(start), priors).run(*_QUICK_START).parameters
    fit = _best_spread(whole, start, whole.equation.priors | near)
    # Now that coupling no longer hides them, more elements may stand out as weak.
    in_magnitude = fit.now.parameters[_DEVIATIONS][..., 0].mean(axis=1)
    usual = np.median(np.abs(in_magnitude[whole.aperture.present]))
    if not (is_weak := in_magnitude < -_WEAK * usual).any():
        return fit
    (zeros, sigmas), freer = fit.priors[_DEVIATIONS], copy(fit)
    sigmas = np.maximum(sigmas, whole.deviation_sigmas(is_weak, share_of_usual=0))
    freer.priors = fit.priors | {_DEVIATIONS: Prior(zeros, sigmas)}
    return freer if _held_out_db(freer.run(*_FINISH)) < _held_out_db(fit.now) else fit


def _best_spread(whole: WholeEquation, start: Parameters, priors: Priors) -> LevenbergMarquardt:
    """With elements that are nearly alike, or as unlike as usual: whichever predicts better.

    Only these two are tried. A spread that is estimated from the fitted deviations collapses: a
    narrower prior shrinks the deviations, and smaller deviations narrow the prior again.
    """
    alike = priors[_DEVIATIONS]._replace(sigma=whole.deviation_sigmas(whole.is_dead, _ALIKE))
    prediction = whole.equation.predict(start)
    fits = [LevenbergMarquardt(prediction, one) for one in (priors | {_DEVIATIONS: alike}, priors)]
    best = min(fits, key=lambda fit: _held_out_db(fit.run(*_COMPARISON)))
    best.run(*_FINISH)
    return best


def _without(priors: Priors, *names: str) -> Priors:
    return {name: prior for name, prior in priors.items() if name not in names}


def _residuals_and_variation(fit: Prediction) -> tuple[np.ndarray, np.ndarray]:
    observations = fit.equation.observations
    predicted = predicted_readings(fit.fields, observations.values)
    residuals = (observations.values - predicted) * observations.weights
    return residuals, observations.variation(predicted)


def _held_out_db(fit: Prediction) -> float:
    return held_out_error_db(fit.equation.observations, *_residuals_and_variation(fit))
