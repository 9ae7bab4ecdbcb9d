"""The cascaded channel from readings of power: phase retrieval about the best single wave.

It fits the measurement equation with a free channel, by L-BFGS on the amplitudes. A prior holds the
channel near one wave, as firmly as the noise requires (empirical Bayes). That shrinkage is then
undone, so that the later stages get an unbiased channel, as they do from complex readings. Its
overall phase and a conjugation stay open.

Lines that tune smoothly may be far from the given unit cell, and from each other. Their prior lies
about the curve that they share (`tuning.py`), and not about a wave.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from irsctl.estimate.calibration.channel_fit import ChannelFit, held_out_error_db
from irsctl.estimate.calibration.illumination import GeometryAt, NominalGeometry
from irsctl.estimate.calibration.ramp_search import RampGrid
from irsctl.estimate.calibration.tuning import SharedCurve
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.channel import (
    Basis,
    LargeDesign,
    channel_of,
    coefficients_of,
    contrasts,
)
from irsctl.estimate.measurement.drift import Drift
from irsctl.estimate.measurement.equation import MeasurementEquation, Parameters, Prior
from irsctl.estimate.measurement.likelihood import Likelihood
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.alternating import mean_power
from irsctl.estimate.solvers.outliers import worst_outliers
from irsctl.estimate.solvers.phase_retrieval import direct_paths_and_gains, retrieve_phases
from irsctl.estimate.solvers.quasi_newton import fit_by_gradient
from irsctl.model.aperture import Aperture
from irsctl.support.arrays import Complexes, Floats

_KEPT_ENTRIES = 300_000_000  # of the design matrix: 1.2 GB, since L-BFGS uses it hundreds of times
_SEARCHED_READINGS, _SEARCHED_AT_ONCE = 800, 32  # for the wave's ramp; these bound time and memory
_MOST_BLIND_UNKNOWNS = 2048  # beyond this, a start without any wave takes too long
# The rest are judgements, checked by `benchmarks/calibration.py over_the_air`.
_ROUNDS = 5  # of estimating the noise, the spread about the wave, and the outliers
_POOR_DB, _USELESS_DB = -10, -1.5  # held-out errors: the wave is in doubt; nothing is explained
_STEADY_SHARE = 0.2  # of the readings' variance, within which the references show a real link
_FIRST_SPREAD, _LEAST_SPREAD = 0.5, 0.1  # variances about the wave, against the channel's power
_LEAST_NOISE_SHARE = 0.7  # of the references' noise, which no fit may talk down any further
_LEAST_RESIDUAL_SHARE = 0.05  # wider than for complex readings, since the unknowns are estimated


@dataclass(frozen=True, eq=False)
class _AtOneFrequency:
    shrunk: Complexes  # the channel's coefficients, as the prior holds them near the wave
    unbiased: Complexes
    variance: float  # of an unbiased coefficient
    residuals: Floats
    variation: Floats
    is_outlier: np.ndarray
    residual_share: float
    direct_share: float  # the direct path's power against the surface's
    held_out_db: float


def fit_power_channel(
    observations: Observations, geometry_at: GeometryAt, basis: Basis, earlier: ChannelFit | None
) -> ChannelFit:
    """The clearest frequency is fitted first. Each other one starts from its neighbour's result.

    An `earlier` fit of the same readings in another basis gives the first start.
    """
    is_fitted, rounding = observations.is_fitted, _rounding_variance(observations)
    units = np.median(observations.values[is_fitted], axis=0) + 1e-300
    observations = replace(observations, values=observations.values / units)
    variance = observations.variation(observations.values)[is_fitted].var(axis=0)
    first = int((variance / (_noise_of_references(observations) + 1e-12)).argmax())
    aperture, clearest = geometry_at(first).aperture, observations.at(first)
    per_line = contrasts(basis).shape[1]
    design = LargeDesign(observations.states, basis, _KEPT_ENTRIES)
    offsets = _best_ramp(clearest, geometry_at(first))

    def fit(column: int, start: Complexes | None = None) -> _AtOneFrequency:
        geometry = geometry_at(column)
        lit, cell = geometry.illumination(offsets), geometry.aperture.average_cell()
        wave = coefficients_of(np.outer(lit, cell), basis)
        start = wave if start is None else start
        return _fit(observations.at(column), aperture, design, basis, wave, start)

    known = earlier and earlier.channel[..., first].any()
    fits = {
        first: fit(
            first,
            coefficients_of(earlier.channel[..., first], basis) if earlier and known else None,
        )
    }
    if fits[first].held_out_db > _POOR_DB and design.shape[1] <= _MOST_BLIND_UNKNOWNS:
        some = clearest.select(is_fitted & (clearest.sitting == clearest.longest_sitting))
        blind = retrieve_phases(some.states, some.values, basis).channel[..., 0]
        rival = fit(first, coefficients_of(blind, basis))
        fits[first] = min(fits[first], rival, key=lambda one: one.held_out_db)
    for column in sorted(range(len(units)), key=lambda column: abs(column - first))[1:]:
        before = column + (1 if column < first else -1)
        turn = np.repeat(geometry_at(column).stated / geometry_at(before).stated, per_line)
        fits[column] = fit(column, fits[before].shrunk * turn)

    def stacked(name: str) -> np.ndarray:
        return np.stack([getattr(fits[column], name) for column in sorted(fits)], axis=-1)

    observations = replace(observations, is_outlier=stacked("is_outlier").sum(axis=1) > 0)
    residuals, variation, is_fitted = (
        stacked("residuals"),
        stacked("variation"),
        observations.is_fitted,
    )
    # The held-out readings decide. On a small surface they are few, and the references help.
    repeats = (residuals + variation)[is_fitted & observations.is_reference]
    is_steady = repeats.var(axis=0) < _STEADY_SHARE * mean_power((residuals + variation)[is_fitted])
    follows = (stacked("held_out_db") < _USELESS_DB) | is_steady
    follows &= np.ptp(observations.values[is_fitted], axis=0) > 0
    direct_share = np.median(stacked("direct_share")[follows | ~follows.any()])
    return ChannelFit(
        observations,
        channel_of(stacked("unbiased") * follows, basis),
        stacked("variance") * per_line + 1e-60,
        *(residuals, variation, stacked("residual_share").mean()),
        direct_db=float(10 * np.log10(direct_share + 1e-60)),
        follows=bool(follows.any()),
        rounding=rounding,
    )


def _fit(
    observations: Observations,
    aperture: Aperture,
    design: LargeDesign,
    basis: Basis,
    wave: Complexes,
    start: Complexes,
) -> _AtOneFrequency:
    """Each round fits the channel, and then estimates the noise and its spread about the `wave`."""
    equation, knots = _equation(observations, aperture, design, start)
    now, weights = equation.predict({}), observations.weights
    residuals = (observations.values - np.abs(now.fields)) * weights
    noise = np.mean(residuals[observations.is_fitted] ** 2) / 2 + 1e-8
    least_noise = _LEAST_NOISE_SHARE * float(_noise_of_references(observations))
    spread = _FIRST_SPREAD * float(mean_power(shrunk := now.parameters["cascaded_channel"]))
    for _ in range(_ROUNDS):
        is_fitted = observations.is_fitted
        if isinstance(basis, np.ndarray):
            lines = channel_of(shrunk[:, None], basis)[..., 0]
            wave = coefficients_of(SharedCurve.of(lines).predicted, basis)
        centre = wave * np.vdot(wave, shrunk) / (np.vdot(wave, wave) + 1e-60)
        priors = equation.priors | {"cascaded_channel": Prior(centre, np.sqrt(spread / 2))}
        likelihood = Likelihood(observations.values, weights * is_fitted / noise**0.5)
        now = fit_by_gradient(now, likelihood, priors)
        shrunk, residuals = (
            now.parameters["cascaded_channel"],
            likelihood.errors(now.fields) * weights,
        )
        variation = observations.variation(np.abs(now.fields))

        varied = int((is_fitted & ~observations.is_reference).sum())
        sensitivity = _sensitivities(now.fields[is_fitted], basis)
        wiener_gain, _ = _shrinkage(sensitivity, varied, len(wave), spread, noise)
        # Each knot has three unknowns: a complex direct path and a real gain.
        unknowns = wiener_gain.sum() * len(wave) + 3 * knots
        share = max(_LEAST_RESIDUAL_SHARE, 1 - unknowns / varied)
        outliers = worst_outliers(observations, residuals[:, None], variation.var()[None], share)
        observations = replace(observations, is_outlier=observations.is_outlier | outliers)
        noise = np.mean(residuals[observations.is_fitted] ** 2) / share
        noise = max(noise + 1e-6 * variation.var() + 1e-12, least_noise)

        # Both parts are divided by their mean Wiener gain. Each is then `scale` times its true
        # deviation plus its noise, so its error is scale^2 noise + (scale - 1)^2 spread / 2.
        unbiased = centre + (shrunk - centre) / wiener_gain.mean()
        scale = wiener_gain / wiener_gain.mean()
        _, noise_of_parts = _shrinkage(sensitivity, varied, len(wave), spread, noise)
        variance = scale**2 @ noise_of_parts + np.sum((scale - 1) ** 2) * spread / 2
        least_spread = _LEAST_SPREAD * max(float(mean_power(centre)), variance)
        spread = max(float(mean_power(unbiased - centre)) - variance, least_spread)
    direct_share = float(mean_power(now.parameters["direct_path"][observations.sitting]))
    return _AtOneFrequency(
        *(shrunk, unbiased, variance, residuals, variation, observations.is_outlier, share),
        direct_share=direct_share / (np.sum(np.abs(shrunk) ** 2) + 1e-60),
        held_out_db=held_out_error_db(observations, residuals, variation),
    )


def _equation(
    observations: Observations, aperture: Aperture, design: LargeDesign, start: Complexes
) -> tuple[MeasurementEquation, int]:
    """With its priors' means at a start that suits the readings; and the number of its knots."""
    sittings, longest = len(observations.sittings), observations.longest_sitting
    directs, gains = direct_paths_and_gains(design @ start, observations, sittings)
    size, drift = abs(gains[longest]), Drift(observations)
    # The channel carries the overall size, so the longest sitting's gain is held at 1.
    gain_prior = Prior(np.abs(gains) / size, terms.UNKNOWN * (np.arange(sittings) != longest))
    all_terms = [
        terms.direct_path(observations.sitting, Prior(directs, terms.UNKNOWN)),
        terms.direct_path_drift(drift, level=1),
        terms.gain(observations.sitting, gain_prior),
        terms.gain_drift(drift, has_phase=False),
        terms.cascaded_channel(design, Prior(start * size, 0)),
    ]
    return MeasurementEquation(observations, aperture, all_terms), drift.knots


def _sensitivities(fields: Complexes, basis: Basis) -> Floats:
    """The mean square of d amplitude / d coefficient, for each of a coefficient's two parts.

    The first part is in phase with the fields' mean direction, and the second is in quadrature. A
    field at an angle a from that direction shows cos(a)^2 = (1 + cos(2 a)) / 2 of the first. So
    under a strong direct path, where all fields have one direction, only the first part shows.

    The design switches a line between two of its k states at a time. Two entries of a contrast
    differ by a mean square of 2 k / (k - 1), and the line swings by half of that difference.
    The design for curves takes the states in any order, so its contrasts keep their variance of 1.
    """
    mean_cos_2a = abs(np.mean(np.exp(2j * np.angle(fields))))
    efficiency = 1 if isinstance(basis, np.ndarray) else 2 * basis / (basis - 1) / 4
    return np.asarray(efficiency / 2 * np.array([1 + mean_cos_2a, 1 - mean_cos_2a + 1e-9]))


def _shrinkage(
    sensitivity: Floats, readings: int, unknowns: int, spread: float, noise: float
) -> tuple[Floats, Floats]:
    """For each part: its Wiener gain, and its variance if unshrunk.

    The Wiener gain is the share of a deviation from the wave that the fit keeps. The other
    coefficients' errors act as more noise on each one. That gives a fixed point, known as the state
    evolution of approximate message passing:

        variance  = (noise + unknowns * sum(sensitivity * posterior)) / (readings * sensitivity)
        posterior = 1 / (1 / prior + 1 / variance),    with a prior variance of spread / 2
    """
    posterior = np.full(2, spread / 2)
    for _ in range(50):
        variance = (noise + unknowns * sensitivity @ posterior) / (readings * sensitivity)
        posterior = 1 / (2 / spread + 1 / variance)
    return posterior / variance, variance


def _best_ramp(observations: Observations, geometry: NominalGeometry) -> Parameters:
    """The antennas' offsets whose wave correlates best with the power: a matched filter.

    With f a wave's field, the power follows |f|^2, and f itself if there is a direct path. The
    direct path's phase is each sitting's own, so the sittings' scores add without a phase.
    """
    rows = np.flatnonzero(observations.is_fitted & ~observations.is_reference)[:_SEARCHED_READINGS]
    cell, ramps = geometry.aperture.average_cell(), RampGrid(geometry, per_lobe=3)
    cell = (cell - cell.mean()) / (cell.std() + 1e-30) / np.linalg.norm(geometry.stated)
    by_direct_path, square = 0, 0
    for sitting in np.unique(observations.sitting[rows]):
        own, linear = observations.select(rows[observations.sitting[rows] == sitting]), 0
        power = (own.values**2 - np.mean(own.values**2)) / (np.std(own.values**2) + 1e-30)
        for part in np.array_split(np.arange(len(power)), 1 + len(power) // _SEARCHED_AT_ONCE):
            fields = ramps.sums((cell[own.states[part]] * geometry.stated).conj())
            linear += np.tensordot(power[part], fields, 1)
            square += np.tensordot(power[part], np.abs(fields) ** 2, 1)
        by_direct_path += 2 * np.abs(linear) ** 2 / len(power)
    scores = by_direct_path + np.maximum(square, 0) ** 2 / len(rows)
    return geometry.offsets_for(ramps.best(scores - ramps.prior_chi_square()))


def _noise_of_references(observations: Observations) -> Floats:
    """The noise's variance, from the steps between repeats. A step has twice that variance.

    This is needed before any fit has removed drift and outliers, so it takes the median step.
    Afterwards, `ChannelFit.error_budget` takes the plain variance of the repeats' residuals.
    """
    repeats = observations.select(observations.is_reference & observations.is_sound)
    steps = np.diff((repeats.values.T * repeats.weights).T, axis=0)[np.diff(repeats.sitting) == 0]
    return np.asarray(np.median(steps**2, axis=0) / (2 * chdtri(1, 0.5)) if len(steps) else 0.0)


def _rounding_variance(observations: Observations) -> float:
    """Of an amplitude of 1, if the meter has so few distinct levels that it evidently rounds."""
    values = observations.values[observations.sitting == observations.longest_sitting]
    steps = np.diff(np.log(np.unique(values[values > 0])))
    return float(steps.min(initial=1) ** 2 / 12) if len(steps) < len(values) / 4 else 0.0
