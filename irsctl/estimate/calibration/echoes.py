"""The room's echoes in one run's illumination, found by matching pursuit.

Echoes are sparse in angle, whereas the elements' own errors are white. So the peak of the
residuals' angular spectrum is added as a wave, all terms are fitted again, and the wave stays if it
lowers the chi-square by more than chance would. An echo on both legs gives three such waves: one
for each leg, and their product.

A taper, a bow or a step between tiles can imitate an echo in part, and the reverse. So the search
starts from one bare wave, and in each round those smooth parts compete with the next echo.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from irsctl.estimate.calibration.alignment import Alignment, chi_square, first_alignment, refitted
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.estimate.calibration.ramp_search import RampGrid
from irsctl.estimate.calibration.stripes import COLUMNS, outlasting_axes, striped_axes, stripes
from irsctl.estimate.measurement.equation import Parameters
from irsctl.estimate.measurement.likelihood import Likelihood, PolarLikelihood
from irsctl.estimate.measurement.terms import ECHO_PARAMETERS

# Judgements, checked by `benchmarks/rooms.py`.
_MOST_ECHOES, _LINES_PER_ECHO = 12, 10
# The spectrum of white residuals peaks at a chi-square of about 2 ln(lines). A wave must lower the
# chi-square by this much more, which chance does about once in 500 runs.
_MARGIN = 17
_WORTH_A_FIT = 0.5  # of that. The spectrum understates a wave that other terms partly imitate.
_HARMLESS = 0.025  # the amplitude of an echo that costs 0.003 dB, and ends the search
_WAVES_OF_A_TABLE = 3
_HOPELESS = 1.5  # times a rival's misfit, once more than those waves are fitted
_SMOOTH_PARTS: tuple[str, ...] = "taper", "bow", "tile_steps"
# Variances. The first costs 0.05 dB. The second is 1.9 dB rms, too much for sound elements.
_HARMFUL, _TOO_ROUGH = 0.0115, 0.05
_STRONG = 0.4  # of the strongest wave's amplitude; a weaker wave is not the line of sight


def with_echoes(
    geometry: NominalGeometry, alignment: Alignment, noise: float, to_beat: float = np.inf
) -> Alignment:
    """The same alignment if there are none. `noise` is the variance of a line's factor.

    The search gives up early if its misfit stays far above one that it has `to_beat`.
    """
    ramps, factors = RampGrid(geometry), alignment.factors
    pursued = partial(_pursued, geometry, ramps, noise)
    axes = striped_axes(geometry, alignment)
    if geometry.shared_columns is not None:
        axes, factors = axes - {COLUMNS}, factors / geometry.shared_columns
    if axes:  # a table's few waves can look like stripes too, but stripes outlast their removal
        sparse = pursued(replace(alignment, factors=factors), _WAVES_OF_A_TABLE, np.inf)
        axes &= outlasting_axes(geometry, alignment, sparse)
        factors = factors / stripes(geometry, alignment, axes)
    best = pursued(replace(alignment, factors=factors), _most_echoes(geometry), to_beat)
    return replace(best, factors=alignment.factors) if len(best.echoes) else alignment


def _pursued(
    geometry: NominalGeometry,
    ramps: RampGrid,
    noise: float,
    best: Alignment,
    most: int,
    to_beat: float,
) -> Alignment:
    needed = _needed_chi_square(geometry)
    if _with_next_echo(geometry, ramps, best, best.likelihood(noise))[1] < _WORTH_A_FIT * needed:
        return best
    best, held = _strongest_wave(geometry, ramps, best), _SMOOTH_PARTS
    while len(best.echoes) < most:
        likelihood = best.likelihood(noise)
        start, score = _with_next_echo(geometry, ramps, best, likelihood)
        if score < _WORTH_A_FIT * needed:
            break
        scores = {name: _score_of_part(geometry, name, best, likelihood) for name in held}
        if scores and scores[part := max(scores, key=scores.__getitem__)] > score:
            held = tuple(name for name in held if name != part)
            best = refitted(geometry, likelihood, best.parameters, best.responds, held)
            continue
        richer = refitted(geometry, likelihood, start, best.responds, held)
        if chi_square(likelihood, best) - chi_square(likelihood, richer) < needed:
            break
        best = richer
        if len(best.echoes) > _WAVES_OF_A_TABLE and best.misfit > _HOPELESS * to_beat:
            break
    start = _about_line_of_sight(best.parameters)
    return refitted(geometry, best.likelihood(noise), start, best.responds, held)


def _strongest_wave(geometry: NominalGeometry, ramps: RampGrid, alignment: Alignment) -> Alignment:
    """One wave alone, with none of the smooth parts."""
    factors, offset = alignment.factors, alignment.joint_offset * [0, 0, 1]
    flattened = factors * geometry.illumination(geometry.offsets_for(offset)).conj()
    explained = np.abs(ramps.sums(flattened / (np.linalg.norm(flattened) + 1e-60))) ** 2
    start = geometry.offsets_for(ramps.best(explained - ramps.prior_chi_square(), offset))
    return first_alignment(geometry, factors, start, alignment.responds, _SMOOTH_PARTS)


def _score_of_part(
    geometry: NominalGeometry, name: str, alignment: Alignment, likelihood: Likelihood
) -> float:
    """The chi-square that it would explain to first order, beyond what chance gives."""
    predicted, (x, y) = alignment.predicted, geometry.positions_m.T
    term = next(term for term in geometry.terms if name in term.priors)
    own = term.evaluate(alignment.parameters)[1][name]
    # The level, the ramp and the curvature would move with it.
    shapes = np.c_[own, np.ones(len(x)), 1j * np.c_[np.ones(len(x)), x, y, x * x + y * y]]
    columns = likelihood.linearised(predicted, predicted[:, None] * shapes)
    explained = columns @ np.linalg.lstsq(columns, likelihood.residuals(predicted))[0]
    return float(explained @ explained - own.shape[1])


def unexplained_ripple(geometry: NominalGeometry, alignment: Alignment, noise: float) -> float:
    """The variance that echoes too weak to be found may leave in the lines, against their power.

    Such echoes ripple magnitudes and phases alike, so they hold at most twice the smaller of those
    variances. Unless the search was cut short, it is also assumed that they are no more than those
    which were found, and that each lies just under the limit of detection.
    """
    variances, count = alignment.polar_variances(noise), len(alignment.echoes)
    each = _needed_chi_square(geometry) * alignment.scatter / (2 * len(geometry.stated))
    was_cut_short = count >= max(1, _most_echoes(geometry))
    return float(min(2 * variances.min(), np.inf if was_cut_short else count * each))


def may_be_clutter(alignment: Alignment, noise: float, ripple: float) -> bool:
    """Whether the calibration would do harm, if all of the magnitudes' variance were the room's.

    As much of the phases' variance is then the room's too, and only the rest is the elements'. A
    phase error of variance s costs a beam the factor exp(-s). `ripple` is allowed for already.
    """
    in_magnitude, in_phase = alignment.polar_variances(noise)
    of_the_room = min(in_magnitude, in_phase)
    net_variance = of_the_room - ripple / 2 - (in_phase - of_the_room)
    return bool(net_variance > _HARMFUL or of_the_room > _TOO_ROUGH)


def leftover_score(geometry: NominalGeometry, alignment: Alignment, noise: float) -> float:
    """What one more echo or another taper would explain, against what an echo must."""
    likelihood = alignment.likelihood(noise)
    by_echo = _with_next_echo(geometry, RampGrid(geometry), alignment, likelihood)[1]
    by_taper = _score_of_part(geometry, "taper", alignment, likelihood)
    return max(by_echo, by_taper) / _needed_chi_square(geometry)


def _most_echoes(geometry: NominalGeometry) -> int:
    return min(_MOST_ECHOES, len(geometry.stated) // _LINES_PER_ECHO)


def _needed_chi_square(geometry: NominalGeometry) -> float:
    return 2 * math.log(len(geometry.stated)) + _MARGIN


def _with_next_echo(
    geometry: NominalGeometry, ramps: RampGrid, alignment: Alignment, likelihood: PolarLikelihood
) -> tuple[Parameters, float]:
    """With a wave at the peak of the weighted residuals' spectrum; and that peak's chi-square."""
    found, predicted = alignment.parameters, alignment.predicted
    line_of_sight = predicted / geometry.echo_term(found).evaluate(found)[0]
    gradient = likelihood.adjoint(predicted, likelihood.residuals(predicted)) * line_of_sight
    information = np.mean(likelihood.whitening**2, axis=0) @ np.abs(line_of_sight) ** 2 + 1e-60
    spectrum = np.abs(ramps.sums(gradient.conj()))
    wave = ramps.best(spectrum)
    amplitude = np.conj(gradient @ geometry.echo_steering.vector(wave)) / information
    each = zip(ECHO_PARAMETERS, (amplitude, wave[:2], 0), strict=True)
    added = {name: np.concatenate([found[name], [value]]) for name, value in each}
    return found | added, float(spectrum.max() ** 2 / information * (abs(amplitude) > _HARMLESS))


def _about_line_of_sight(found: Parameters) -> Parameters:
    """The line of sight is the strong wave that lies nearest to the stated direction.

    It need not be the strongest: a table's echoes on the two legs can add up to more.
    """
    amplitudes, directions, curvatures = (
        np.concatenate([[first], found[name]])
        for name, first in zip(ECHO_PARAMETERS, (1, (0, 0), 0), strict=True)
    )
    is_strong = np.abs(amplitudes) >= _STRONG * np.abs(amplitudes).max()
    nearest = np.where(is_strong, np.hypot(*(directions + found["ramp"]).T), np.inf).argmin()
    others = np.arange(len(amplitudes)) != nearest
    return found | {
        "illumination_level": found["illumination_level"] * amplitudes[nearest],
        "ramp": found["ramp"] + directions[nearest],
        "curvature": found["curvature"] + curvatures[nearest],
        "echo_amplitudes": amplitudes[others] / amplitudes[nearest],
        "echo_directions": directions[others] - directions[nearest],
        "echo_curvatures": curvatures[others] - curvatures[nearest],
    }
