"""A calibration's second stage: from the channel to the wiring, the antennas and the elements.

The wiring is found at the clearest frequency, and serves for all.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from irsctl.estimate.calibration.across_the_band import alignments
from irsctl.estimate.calibration.alignment import (
    Alignment,
    offset_chi_squares,
    significant_alignment,
)
from irsctl.estimate.calibration.bow import ApparentBow, apparent_bow
from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.calibration.curves import misfit_of_curves
from irsctl.estimate.calibration.echoes import may_be_clutter, unexplained_ripple
from irsctl.estimate.calibration.illumination import BLUNDER, GeometryAt, NominalGeometry
from irsctl.estimate.calibration.inspection import shared_differences
from irsctl.estimate.calibration.mountings import changed_keys, rearranged
from irsctl.estimate.calibration.set_up_words import describe_alignment
from irsctl.estimate.calibration.shrinkage import Lines, deembedded, element_reflections, stacked
from irsctl.estimate.calibration.stripes import COLUMNS, stripes
from irsctl.estimate.calibration.tuning import SharedCurve, is_conjugated
from irsctl.estimate.calibration.wiring import Hypothesis, WiringCheck
from irsctl.estimate.measurement.equation import Parameters
from irsctl.model.geometry import End
from irsctl.model.surface import Surface
from irsctl.model.unit_checks import distance_warnings
from irsctl.support.arrays import Complexes

_FAR_M = 50  # few benches are this long, but many are as many millimetres or centimetres
_UNLIKELY_RAMP = 16  # a prior chi-square: four times a tape measure's error
# Judgements, checked by `tests/bench/test_wiring.py` and `test_verdict.py`.
# The least agreement of the elements. Phases that scatter by 58 degrees rms give 0.6, and by 33
# give 0.85, which is asked before a tile is called wrong. Groups average their elements' errors.
_AGREEING, _CONVINCING, _AGREEING_GROUPS = 0.6, 0.85, 0.93
_SETTLED = 0.98  # the chance of the likelier conjugation, from which on it counts as known
_MERE_NOISE, _LEAKAGE = 3, 0.002  # a silent tile's power: times the noise's, plus the strongest's
_FAR_WEAKER, _CLEAR = (
    0.02,
    6,
)  # it is 17 dB below the strongest, which has 6 times the noise's power
_TILES_AGREE = 0.9  # the share of the tiles' energy that lies along one cell, if none is inverted
_CELL_FITS = 0.8  # the share that lies along the given unit cell, if that is the right one
_WRONG = "the positions or the wiring are probably wrong"
_SIGN_OPEN = (
    "so near {}, power alone leaves the sign of each phase open. "
    "Move an antenna aside and measure again."
)
_OTHER_SIGN = (
    "the measured phases turn the opposite way to the unit cell's. If the cell follows the time "
    "convention exp(-jwt), import it with --conjugate. Then fit the run again, or without a cell."
)


class Fault(NamedTuple):
    """Something that spoils a calibration, however well its readings are fitted."""

    cause: str  # "wiring" or "geometry"; or "model", if the lines are not the smooth curves fitted
    finding: str


@dataclass(eq=False)
class SurfaceFit:
    reflections: Complexes  # (frequencies, rows, columns, states)
    uncertainty: float  # the rms error of a reflection
    common_mode_error: float  # the rms error of the part that is common to all states
    agreement: float  # how alike the elements of the worst tile are, from 0 to 1
    alignment: Alignment
    parameters: list[Parameters]  # the alignment's at each frequency, where the echoes differ
    lines: list[Lines | None]  # at each frequency that is usable
    bow: ApparentBow
    may_be_clutter: bool  # whether the room may have given so much ripple that the file does harm
    set_up: Sequence[str] = ()  # the alignment, in words
    wiring: Sequence[str] = ()  # each wrong tile, with its lines for the surface file
    fault: Fault | None = None


def wrong_unit(antennas: Sequence[End]) -> str | None:
    found = distance_warnings(antennas, _FAR_M)
    return f"{found[0]} If it really is that far, give its direction." if found else None


def column_errors(fit: ChannelFit, geometry: NominalGeometry) -> Complexes:
    """For each line, what its whole column seems to err by before any echo is fitted."""
    best = _ranked_hypotheses(fit, geometry, WiringCheck(geometry))[0]
    return stripes(geometry, best.alignment, {COLUMNS})


def _ranked_hypotheses(
    fit: ChannelFit, geometry: NominalGeometry, check: WiringCheck
) -> list[Hypothesis]:
    channel, hypotheses, curve = fit.channel[..., fit.clearest], [], None
    if fit.curve_size:  # a line's tuning would otherwise pass for the phase of its illumination
        shared = SharedCurve.of(channel)
        channel, curve = shared.tuned_alike, shared.curve / (np.linalg.norm(shared.curve) + 1e-60)
    for conjugated in (False,) if fit.observations.is_complex else (False, True):
        seen = channel.conj() if conjugated else channel
        usual = curve.conj() if conjugated and curve is not None else curve
        hypotheses += check.hypotheses(seen, _shared_cell(geometry, seen, usual), conjugated)
    return check.ranked(hypotheses)


def fit_surface(fit: ChannelFit, geometry_at: GeometryAt) -> SurfaceFit:
    geometry, channel = geometry_at(fit.clearest), fit.channel[..., fit.clearest]
    silent = _silent_tiles(geometry, channel, fit.variance[fit.clearest])
    check, surface = (
        WiringCheck(geometry, ~np.isin(geometry.tile_of, silent)),
        geometry.aperture.surface,
    )
    ranked = check.in_a_room(
        _ranked_hypotheses(fit, geometry, check), fit.factor_noise(fit.clearest)
    )
    best, *others = ranked
    wrong = check.wrong_tiles(best)
    result = _under(best, fit, geometry_at)

    # Where power leaves the conjugation in doubt, the two answers are averaged by their chances.
    mirrored = (one for one in others if one.conjugated != best.conjugated)
    conjugate = next((one for one in mirrored if check.wrong_tiles(one) == wrong), None)
    chance = expit((conjugate.cost - best.cost) / 2) if conjugate else 1
    if conjugate and chance < _SETTLED:
        other = _under(conjugate, fit, geometry_at)
        result.reflections = chance * result.reflections + (1 - chance) * other.reflections

    if misfit := misfit_of_curves(fit):  # such a channel says nothing of the wiring or the antennas
        result.fault = Fault("model", misfit)
        return result
    result.set_up = describe_alignment(geometry, result.alignment, result.bow)
    ramp, curvature = offset_chi_squares(geometry, result.alignment)
    needed = _AGREEING_GROUPS if geometry.aperture.grouped else _CONVINCING if wrong else _AGREEING
    if fit.curve_size:  # a curve has many unknowns, whose noise makes the lines differ
        needed /= np.hypot(1, min(1, fit.relative_errors[fit.clearest]))
    if silent:
        finding = f"tile {silent[0]} does not respond. Check its supply and its cables."
        result.fault = Fault("wiring", finding)
    elif result.agreement < needed:
        finding = f"the elements agree with each other to only {result.agreement:.2f} of 1"
        wrong, result.set_up, result.fault = {}, [], _misplaced(finding)
    elif wrong:
        result.fault = _miswired(check, ranked, surface)
    elif ramp >= _UNLIKELY_RAMP and not geometry.trust_positions:
        result.fault = _misplaced(f"there is {result.set_up[0]}")
    elif chance < _SETTLED:
        result.fault = Fault("geometry", _SIGN_OPEN.format(surface.specular_direction))
    elif _has_conjugated_cell(geometry, result.lines[fit.clearest]):
        result.fault = Fault("model", _OTHER_SIGN)
    if (unit := wrong_unit(fit.observations.antennas[0])) and (
        result.fault or curvature >= BLUNDER
    ):
        result.fault = Fault("geometry", unit)
    result.wiring = [f"{words}. {_correction(surface, best, n)}" for n, words in wrong.items()]
    return result


def _has_conjugated_cell(geometry: NominalGeometry, lines: Lines | None) -> bool:
    """Only smooth curves can show that, since separate states may come in any order."""
    if not (lines and lines.curve_size) or geometry.aperture.table.is_ideal:
        return False
    return is_conjugated(geometry.aperture.average_cell(), lines.differences)


def _under(hypothesis: Hypothesis, fit: ChannelFit, geometry_at: GeometryAt) -> SurfaceFit:
    """The elements' reflections at every frequency, if this hypothesis holds."""
    clearest, noise = geometry_at(fit.clearest), fit.factor_noise(fit.clearest)
    alignment = significant_alignment(clearest, hypothesis.alignment, noise)
    ripple = unexplained_ripple(clearest, alignment, noise)
    channel = fit.channel.conj() if hypothesis.conjugated else fit.channel
    channel, found = rearranged(channel, hypothesis.mountings), {}
    for column, own in alignments(fit, channel, geometry_at, alignment):
        geometry, lines = geometry_at(column), None
        if fit.is_usable[column]:
            more = (
                unexplained_ripple(geometry, own, fit.factor_noise(column))
                if len(own.echoes)
                else 0
            )
            lines = deembedded(
                geometry, channel[..., column], fit.variance[column], own.parameters, more
            )._replace(curve_size=fit.curve_size)
        found[column] = own.parameters, lines, element_reflections(geometry, lines)
    parameters, each_lines, elements = map(list, zip(*map(found.get, sorted(found)), strict=True))
    return SurfaceFit(
        *stacked(elements, clearest),
        agreement=elements[fit.clearest].agreement,
        alignment=alignment,
        parameters=parameters,
        lines=each_lines,
        bow=apparent_bow(clearest, alignment, noise),
        may_be_clutter=may_be_clutter(alignment, noise, ripple),
    )


def _silent_tiles(geometry: NominalGeometry, channel: Complexes, variance: float) -> list[int]:
    counts = np.bincount(geometry.tile_of, minlength=geometry.tiles)
    powers = geometry.sum_by_tile(np.mean(np.abs(channel) ** 2, axis=1)) / np.maximum(counts, 1)
    is_silent = powers < _MERE_NOISE * variance + _LEAKAGE * powers.max()
    is_silent &= (powers - variance < _FAR_WEAKER * powers.max()) & (counts > 0)
    return np.flatnonzero(is_silent & (powers.max() > _CLEAR * variance)).tolist()


def _shared_cell(
    geometry: NominalGeometry, channel: Complexes, curve: Complexes | None
) -> Complexes:
    """The differences between the states that all lines share, with a norm of 1.

    They are measured, since real states may come in any order. The given unit cell decides only
    where it can tell which tiles are inverted. A `curve` that the lines share replaces their
    principal component, which would blend the curves of inverted tiles with those of the others.
    """

    def energy(lines: Complexes, cell: Complexes) -> float:
        return float(np.sum(np.abs(lines @ cell.conj()) ** 2))

    given = geometry.aperture.average_cell()
    given = (given - given.mean()) / (np.linalg.norm(given - given.mean()) + 1e-60)
    tiles = [channel[geometry.tile_of == tile] for tile in np.unique(geometry.tile_of)]
    shared, together = shared_differences(channel)
    apart = sum(shared_differences(lines)[1] for lines in tiles)
    either_way = sum(max(energy(lines, given), energy(lines, given[::-1])) for lines in tiles)
    in_doubt = not geometry.aperture.table.is_ideal or together < _TILES_AGREE * apart
    if in_doubt and either_way > _CELL_FITS * apart:
        return np.asarray(given)
    return shared if curve is None else curve


def _misplaced(finding: str) -> Fault:
    return Fault("geometry", f"{finding}, so {_WRONG}. Correct them and fit the run again.")


def _miswired(check: WiringCheck, ranked: list[Hypothesis], surface: Surface) -> Fault:
    wrong, tiles = check.wrong_tiles(ranked[0]), len(surface.all_tiles)
    text = " and ".join(wrong.values()) + "."
    if rivals := check.rivals(ranked):
        text += f" The readings fit about as well if {' or if '.join(rivals[:3])}."
    if surface.states == 2 and 2 * sum(one.flipped.any() for one in ranked[0].mountings) == tiles:
        text += " With two states only a difference shows, so it may be the rest that is inverted."
    if len(wrong) == tiles and "swapped" not in text:
        text += " A wrong sign in the antennas' positions could look the same, so check them too."
    return Fault("wiring", f"{text} Correct the surface file and fit the run again.")


def _correction(surface: Surface, best: Hypothesis, number: int) -> str:
    keys = changed_keys(surface.all_tiles[number], best.mountings[number].tile)
    lines = " and ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
    place = "In its [[tiles]] entry" if surface.tiles else "Under a new [[tiles]] heading"
    return f"{place}, put {lines}"
