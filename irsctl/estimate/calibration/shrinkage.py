"""From the cascaded channel to each element's own reflections, shrunk as far as the noise requires.

The channel is divided by the fitted illumination. Each line's result is then replaced by its
posterior mean under a mixture of three Gaussians, for usual, dead and odd lines. The mixture is
learnt from the lines themselves, by expectation-maximisation (empirical Bayes).

Lines that were fitted as smooth curves are shrunk towards the curve that they share (`tuning.py`).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from irsctl.estimate.calibration.curves import fine_structure
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.estimate.calibration.tuning import SharedCurve, as_reflections, towards_cell
from irsctl.estimate.measurement.channel import channel_of, coefficients_of
from irsctl.estimate.measurement.equation import Parameters
from irsctl.estimate.measurement.terms import ECHO_PARAMETERS
from irsctl.model.aperture import Aperture
from irsctl.model.dead_elements import is_dead, modulation_depth
from irsctl.support.arrays import Complexes, Floats

# Judgements, checked by `benchmarks/calibration.py over_the_air`. Variances and errors are against
# a usual element's modulation depth.
_ROUNDS = 12
_UNMEASURED_ERROR = 0.3  # rms
_FIRST_VARIANCE, _DEAD_VARIANCE, _ODD_VARIANCE = 0.1, 0.1**2, 1.0
_PSEUDO_COUNTS = np.array([9, 0.5, 0.1])  # of usual, dead and odd lines: a Dirichlet prior
_FIRST_SHARES = np.array([0.9, 0.05, 0.05])
_MOST_DIRECTIONS = 4  # however many states a line has, most of its deviation lies in a few
_EXTRA_SHRINKAGE = 1.3  # times Ledoit and Wolf's amount: an isotropic covariance is the safer
_LEAST_SHARED = 0.1  # of the lines' own power, as the power of the cell that they share
_FADE_BELOW = 0.3  # of the mean power of the illumination
_DEEP_FADE = 10  # times the median variance of a line
_LIT_LINE, _SEEN_TILE = 0.1, 0.2  # of the strongest; weaker ones do not count for the agreement


class Elements(NamedTuple):
    """At one frequency."""

    reflections: Complexes  # (elements, states)
    uncertainty: float  # the rms error of a reflection
    common_mode_error: float  # the rms error of the part that is common to all states
    agreement: float  # how alike the elements of the worst tile are, from 0 to 1


class Lines(NamedTuple):
    """The control lines at one frequency, as measured: without the set-up, and not yet shrunk."""

    differences: Complexes  # (lines, states), at a modulation depth of 1
    variances: Floats  # of the error of each line's entries
    built_in: Complexes  # a further factor of each line, such as its tile's step
    coherence: Floats  # how far a group's elements added in phase, from 0 to 1
    lost_share: float  # of the elements' own variance, which the set-up's fit has absorbed
    curve_size: int | None = None  # the coefficients of a line, if it was fitted as a smooth curve


def deembedded(
    geometry: NominalGeometry,
    channel: Complexes,
    variance: float,
    parameters: Parameters,
    ripple: float,
) -> Lines:
    """The channel over each line's illumination. A line in a fade gets a large variance.

    `ripple` is the illumination's own error: a variance, against its mean power.
    """
    lit = geometry.illumination(parameters)
    weights, lines = np.abs(lit) ** 2, channel / lit[:, None]
    shared = np.mean(np.abs(weights @ lines / weights.sum()) ** 2)
    # For lines that share little, the mean power of each is the better measure.
    each = np.average(np.abs(lines).mean(axis=1) ** 2, weights=weights)
    square = max(shared, _LEAST_SHARED * each, 1e-60)
    # The ripple lies along one of a line's states - 1 dimensions, and the noise along all of them.
    ripple *= min(channel.shape[1] - 1, _MOST_DIRECTIONS / 2) * weights.mean()
    # In a fade the illumination is a small difference of large waves, and is less certain still.
    ripples = ripple * np.maximum(1, _FADE_BELOW * weights.mean() / weights)
    # The lines hold 2 * len(lit) real numbers, and each parameter of the set-up took one of them.
    names = [n for term in geometry.terms if not term.is_shared for n in term.priors]
    names = [*ECHO_PARAMETERS, *([] if geometry.trust_positions else names)]
    lost_share = sum(np.count_nonzero(parameters[n].view(float)) for n in names) / (2 * len(lit))
    variances, built_in = (variance / square + ripples) / weights, geometry.built_in(parameters)
    return Lines(lines / square**0.5, variances, built_in, geometry.coherence, float(lost_share))


def element_reflections(geometry: NominalGeometry, measured: Lines | None) -> Elements:
    """reflection = (differences between the states + the cell's mean) * what is built in.

    Switching hides the states' common part, and the differences' overall size and phase. All three
    are taken from the unit cell. The cell also stands in where nothing was `measured`.
    """
    aperture = geometry.aperture
    if not measured:
        error = _UNMEASURED_ERROR * float(aperture.average_cell().std())
        return Elements(aperture.reflections, error, error, 1)
    if measured.curve_size:
        return _curve_reflections(geometry, measured, measured.curve_size)
    differences, error_variance, spread = _posterior_means(measured.differences, measured.variances)
    agreement, built_in = _agreement(geometry, differences), measured.built_in[:, None]
    if aperture.grouped and (sound := ~is_dead(modulation_depth(differences))).any():
        # A beam adds a group's elements in phase. In the run they were not in phase, so their
        # errors added otherwise: the two sums are alike only as far as the coherence squared.
        usual, alike = differences[sound].mean(axis=0), measured.coherence[sound, None] ** 2
        differences[sound] = usual + (differences[sound] - usual) * alike
    error_variance += spread * measured.lost_share
    reflections, size = _with_unit_cell(aperture, differences, built_in)
    # If each state errs on its own, the differences' scatter tells that of the common part.
    scatter = (differences * built_in).var(axis=0).mean() + error_variance
    common_mode_error = size * (scatter / (differences.shape[1] - 1)) ** 0.5
    return Elements(reflections, size * error_variance**0.5, common_mode_error, agreement)


def _curve_reflections(geometry: NominalGeometry, measured: Lines, curve_size: int) -> Elements:
    """A group's elements share their bias, so its tuning is kept however their paths added."""
    shared = SharedCurve.of(measured.differences, 1 / measured.variances)
    differences, error_variance = shared.shrunk(measured.variances, curve_size)
    reflections, size, common_mode_error = _on_shared_curve(
        geometry, measured, shared, differences, error_variance
    )
    agreement = _agreement(geometry, replace(shared, lines=differences).tuned_alike)
    return Elements(reflections, size * error_variance**0.5, common_mode_error, agreement)


def _on_shared_curve(
    geometry: NominalGeometry,
    measured: Lines,
    shared: SharedCurve,
    differences: Complexes,
    variance: float = 0,
) -> tuple[Complexes, float, float]:
    """`variance` is that of the errors in `differences`. At 0, they are not shrunk."""
    aperture = geometry.aperture
    cell = None if aperture.table.is_ideal else aperture.average_cell()
    lines, size, common_mode_error = as_reflections(differences, shared, cell)
    if cell is not None and measured.curve_size:
        fine = fine_structure(cell, measured.curve_size + 1)
        lines = towards_cell(lines, cell, fine, variance * size**2)
    lines *= measured.built_in[:, None]
    return _of_elements(aperture, lines), size, common_mode_error


def unshrunk(geometry: NominalGeometry, measured: Lines) -> Complexes:
    """The reflections as measured, (elements, states). Only a line in a deep fade is shrunk."""
    usual = np.average(measured.differences, axis=0, weights=1 / measured.variances)
    kept = np.minimum(1, _DEEP_FADE * np.median(measured.variances) / measured.variances)
    differences = usual + (measured.differences - usual) * kept[:, None]
    if measured.curve_size:
        shared = SharedCurve.of(differences, 1 / measured.variances)
        return _on_shared_curve(geometry, measured, shared, differences)[0]
    return _with_unit_cell(geometry.aperture, differences, measured.built_in[:, None])[0]


def _with_unit_cell(
    aperture: Aperture, differences: Complexes, built_in: Complexes
) -> tuple[Complexes, float]:
    """The elements' reflections, and the factor by which the differences were scaled."""
    cell, depths = aperture.average_cell(), modulation_depth(differences * built_in)
    size = cell.std() / (1 if is_dead(depths).all() else depths[~is_dead(depths)].mean())
    phase = np.angle(np.vdot(differences.sum(axis=0), cell - cell.mean()))
    lines = (differences * size * np.exp(1j * phase) + cell.mean()) * built_in
    return _of_elements(aperture, lines), size


def _of_elements(aperture: Aperture, lines: Complexes) -> Complexes:
    """Each element's reflections, from its line's. An absent element gets 0."""
    reflections = lines[aperture.line_of] * aperture.prephases[:, None]
    return np.where(aperture.surface.is_present[:, None], reflections, 0)


def stacked(each: list[Elements], geometry: NominalGeometry) -> tuple[Complexes, float, float]:
    """The reflections as (frequencies, rows, columns, states), and the medians of both errors."""
    reflections, uncertainties, common_mode_errors, _ = zip(*each, strict=True)
    grids = np.reshape(reflections, (len(each), *geometry.aperture.surface.shape, -1))
    return grids, float(np.median(uncertainties)), float(np.median(common_mode_errors))


def _agreement(geometry: NominalGeometry, lines: Complexes) -> float:
    """The length of a tile's mean against its lines' mean length; for groups, their rms length.

    Only for groups do unequal sizes count: a group is not dead as a whole, but halves can cancel.
    """
    by_tile, lengths = geometry.sum_by_tile, np.linalg.norm(lines, axis=1)
    means, sums = np.linalg.norm(by_tile(lines), axis=1), by_tile(lengths)
    if geometry.aperture.grouped:
        sums = np.sqrt(by_tile(lengths**2) * by_tile(1.0 * (lengths > _LIT_LINE * lengths.max())))
    is_seen = sums > _SEEN_TILE * sums.max()  # a tile that is all dead agrees with nothing
    return float((means[is_seen] / sums[is_seen]).min(initial=1))


def _posterior_means(lines: Complexes, noise: Floats) -> tuple[Complexes, float, float]:
    """Each line's posterior mean, their mean variance, and the variance between the usual lines.

    The usual lines' covariance is learnt too. So it is found, say, that they err in phase alone.
    """
    measured = coefficients_of(lines).reshape(len(lines), -1).view(float)
    count, size = measured.shape
    noise = noise[:, None] / size + 1e-12
    shares, chances = _FIRST_SHARES, np.ones((3, count))
    spread = np.full(size, _FIRST_VARIANCE / size)
    for _ in range(_ROUNDS):
        mean, spread, axes = _usual(
            measured, noise, chances[0] / (spread.mean() + noise[:, 0]) ** 2
        )
        # These are (kind, line, axis), along the axes of the usual lines' covariance.
        centres = np.outer([1, 0, 1], mean @ axes)[:, None]
        priors = np.array(
            [spread, 0 * spread + _DEAD_VARIANCE / size, spread + _ODD_VARIANCE / size]
        )
        offsets, totals = measured @ axes - centres, priors[:, None] + noise
        deviances = (offsets**2 / totals + np.log(totals)).sum(axis=2) * min(
            1, _MOST_DIRECTIONS / size
        )
        chances = softmax(np.log(shares)[:, None] - deviances / 2, axis=0)
        shares = (chances.sum(axis=1) + _PSEUDO_COUNTS) / (count + _PSEUDO_COUNTS.sum())
    means = centres + offsets * priors[:, None] / totals
    best = (chances[..., None] * means).sum(axis=0)
    variances = priors[:, None] * noise / totals + (means - best) ** 2
    shrunk = channel_of((best @ axes.T).view(complex).reshape(-1, 1), lines.shape[1])[..., 0]
    return shrunk, float((chances * variances.sum(axis=2)).sum() / count), float(spread.sum())


def _usual(measured: Floats, noise: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The weighted mean, and the variances and axes of the covariance less the noise."""
    weights = (weights + 1e-30) / (weights + 1e-30).sum()
    centred = measured - (mean := weights @ measured)
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    # A covariance from few lines is rough, so it is shrunk to an isotropic one (Ledoit and Wolf).
    squares = (centred**2).sum(axis=1)
    sampling_error = weights**2 @ squares**2 - (weights @ weights) * (variances @ variances)
    intensity = min(
        1, _EXTRA_SHRINKAGE * sampling_error / (variances.var() * len(variances) + 1e-60)
    )
    variances = (1 - intensity) * variances + intensity * variances.mean()
    # One standard error more is put down to noise: too little spread is safer than too much.
    by_noise = weights @ noise[:, 0] * (1 + np.sqrt(2 * weights @ weights))
    return mean, np.maximum(variances - by_noise, 1e-9), axes
