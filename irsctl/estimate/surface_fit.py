"""A whole calibration from a run's readings: the link, the wiring, the antennas, the elements."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit

from irsctl.estimate.antennas import UNLIKELY, Stage, describe, only_significant
from irsctl.estimate.complex_run import fit_complex_run
from irsctl.estimate.diagnosis import Diagnosis, Explanation
from irsctl.estimate.elements import own_differences
from irsctl.estimate.inspection import shared_differences, suspected_dead, swing
from irsctl.estimate.plan import Plan
from irsctl.estimate.power_run import fit_power_run
from irsctl.estimate.remounting import changes, rearranged
from irsctl.estimate.residuals import RunFit
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, Point
from irsctl.support.arrays import Bools, Complexes, Floats

_FAR_M = 50  # few benches are this long, but many are as many millimetres or centimetres
_AGREEING = 0.6
_UNLIKELY_RAMP = 16  # a chi-square against a tape measure's errors
_SETTLED = 0.98  # the chance of the likelier conjugation, from which on it counts as known
_WRONG = "the positions or the wiring are probably wrong"


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    values: Complexes  # (frequencies, rows, columns, states)
    uncertainty: float  # the rms error of a reflection
    unseen: float  # and that of the part common to all states
    blur: float  # the rms error before shrinking, against a usual element's swing
    dead: Bools  # (rows, columns)
    set_up: list[str]  # what the antennas explain
    wiring: list[str]  # each wrong tile, with its lines for the surface file
    fault: tuple[str, str] | None  # "wiring" or "geometry", and what was found


class Scenario:
    """The unit cell's aperture between the antennas, at each of the run's frequencies."""

    def __init__(self, cell: Aperture, source: End, target: End, frequencies_hz: Floats) -> None:
        self.cell, self.frequencies_hz = cell, frequencies_hz
        self.ends = source, target
        self.stage_at = lru_cache(4)(self._stage_at)

    def _stage_at(self, column: int) -> Stage:
        return Stage(self.cell.at(float(self.frequencies_hz[column])), *self.ends)

    def fit_link(self, plan: Plan, readings: np.ndarray, times_s: Floats) -> RunFit:
        if np.iscomplexobj(readings):
            return fit_complex_run(plan, readings, times_s, self.cell.surface.states)
        return fit_power_run(plan, readings, times_s, self.stage_at)

    def blind_spots(self) -> list[str]:
        stage = self.stage_at(len(self.frequencies_hz) // 2)
        return Diagnosis(stage, self.cell.surface.states == 2).blind_spots()


def wrong_unit(ends: Sequence[End]) -> str | None:
    if not (far := [e for e in ends if isinstance(e, Point) and math.hypot(*e) > _FAR_M]):
        return None
    return (
        f"an antenna at {far[0]} is {math.hypot(*far[0]):.0f} m away. If these are millimetres or "
        "centimetres, give them in metres. If it really is that far, give its direction."
    )


def fit_surface(
    scenario: Scenario, fit: RunFit, is_power: bool, has_cell: bool, trust_positions: bool
) -> SurfaceFit:
    """The wiring and the antennas are found at the clearest frequency, and serve for all."""
    clearest = int((np.mean(np.abs(fit.terms) ** 2, axis=(0, 1)) / fit.variance).argmax())
    stage = scenario.stage_at(clearest)
    diagnosis, found = Diagnosis(stage, fit.terms.shape[1] == 2), []
    for conjugated in (False, True) if is_power else (False,):
        terms = fit.terms[..., clearest].conj() if conjugated else fit.terms[..., clearest]
        found += diagnosis.explanations(terms, _cell_in(stage, terms, has_cell), conjugated)
    ranked = diagnosis.ranked(found)
    best, accused = ranked[0], diagnosis.accusations(ranked[0])
    result = _reflections(scenario, clearest, fit, best, trust_positions)
    values, fault = result.values, None

    twins = (one for one in ranked if one.conjugated != best.conjugated)
    twin = next((one for one in twins if diagnosis.accusations(one) == accused), None)
    if twin and (chance := expit((twin.cost - best.cost) / 2)) < _SETTLED:
        other = _reflections(scenario, clearest, fit, twin, trust_positions).values
        values = chance * values + (1 - chance) * other
        fault = (
            "geometry",
            (
                "so near the mirror direction, power alone leaves the sign of each phase open. "
                "Move an antenna aside and measure again."
            ),
        )
    ramp, curvature = stage.surprise(result.errors, best.set_up.scatter)
    set_up = describe(stage, result.errors)
    if result.agreement < _AGREEING:
        accused, set_up = {}, []
        fault = (
            "geometry",
            (
                f"the elements agree with each other to only {result.agreement:.2f} of 1, so "
                f"{_WRONG}. Correct them and fit the run again."
            ),
        )
    elif accused:
        fault = "wiring", _wiring_fault(diagnosis, ranked, stage)
    elif ramp >= _UNLIKELY_RAMP and not trust_positions:
        fault = (
            "geometry",
            f"there is {set_up[0]}, so {_WRONG}. Correct them and fit the run again.",
        )
    if (unit := wrong_unit(scenario.ends)) and (fault or curvature >= UNLIKELY):
        fault = "geometry", unit
    lines = [f"{words}. {_correction(stage, best, number)}" for number, words in accused.items()]
    dead = suspected_dead(swing(values).mean(axis=0))
    return SurfaceFit(
        values, result.uncertainty, result.unseen, result.blur, dead, set_up, lines, fault
    )


@dataclass(frozen=True, eq=False)
class _Reflections:
    values: Complexes
    errors: Floats
    uncertainty: float
    unseen: float
    blur: float
    agreement: float


def _reflections(
    scenario: Scenario, clearest: int, fit: RunFit, explanation: Explanation, keep_smooth: bool
) -> _Reflections:
    """Switching hides the overall scale and the part common to all states. The cell gives them."""
    set_up = only_significant(scenario.stage_at(clearest), explanation.found, explanation.set_up)
    terms = rearranged(fit.terms.conj() if explanation.conjugated else fit.terms, explanation.tiles)
    values, figures = [], []
    for column, variance in enumerate(fit.variance):
        stage = scenario.stage_at(column)
        aperture, smooth = stage.aperture, stage.smooth(set_up.errors)
        kept = (set_up.steps * np.exp(-np.log(set_up.steps).mean()))[stage.tile_of]
        own = own_differences(stage, terms[..., column], variance, stage.stated * smooth * kept)
        if keep_smooth:
            kept = kept * smooth
        cell, differences = aperture.average_cell(), own.differences * kept[:, None]
        alive = ~suspected_dead(swing(differences))
        size = cell.std() / (swing(differences[alive]).mean() if alive.any() else 1)
        turn = np.exp(-1j * np.angle(np.vdot(cell - cell.mean(), own.differences.sum(axis=0))))
        lines = differences * size * turn + cell.mean() * kept[:, None]
        values.append(lines[aperture.line_of] * aperture.prephases[:, None])
        # What was fitted as the antennas' took a little of the elements' own scatter with it.
        taken = 0 if keep_smooth else np.count_nonzero(set_up.errors) / 4 / len(lines) * own.scatter
        # If each state errs on its own, the differences' scatter tells that of the common part.
        unseen = (differences.var(axis=0).mean() + own.variance) / (len(cell) - 1)
        blur = variance / np.mean(np.abs(terms[..., column]) ** 2)
        figures.append(
            [
                size**2 * (own.variance + taken),
                size**2 * unseen,
                blur / max(1e-3, 1 - blur),
                own.agreement**2,
            ]
        )
    uncertainty, unseen, blur, _ = np.sqrt(np.median(figures, axis=0)).tolist()
    grid = np.reshape(values, (len(values), *scenario.cell.surface.shape, -1))
    return _Reflections(
        grid, set_up.errors, uncertainty, unseen, blur, math.sqrt(figures[clearest][3])
    )


def _cell_in(stage: Stage, terms: Complexes, has_cell: bool) -> Complexes:
    """The states' differences that all lines share, with a norm of 1.

    They are measured, since real states may come in any order. The unit cell decides only where it
    can tell which tiles are inverted.
    """

    def energy(some: Complexes, cell: Complexes) -> float:
        return float(np.sum(np.abs(some @ cell.conj()) ** 2))

    given = stage.aperture.average_cell()
    given = (given - given.mean()) / (np.linalg.norm(given - given.mean()) + 1e-60)
    tiles = [terms[stage.tile_of == tile] for tile in np.unique(stage.tile_of)]
    shared, together = shared_differences(terms)
    apart = sum(shared_differences(some)[1] for some in tiles)
    either_way = sum(max(energy(some, given), energy(some, given[::-1])) for some in tiles)
    in_doubt = has_cell or together < 0.9 * apart
    return given if in_doubt and either_way > 0.8 * apart else shared


def _wiring_fault(diagnosis: Diagnosis, ranked: list[Explanation], stage: Stage) -> str:
    accused, best = diagnosis.accusations(ranked[0]), ranked[0]
    text = " and ".join(accused.values()) + "."
    if rivals := diagnosis.rivals(ranked):
        text += f" The readings fit about as well if {' or if '.join(rivals[:3])}."
    flipped = sum(bool(tile.flipped.any()) for tile in best.tiles)
    if stage.aperture.surface.states == 2 and 2 * flipped == stage.tiles:
        text += " With two states only a difference shows, so it may be the rest that is inverted."
    if len(accused) == stage.tiles and "swapped" not in text:
        text += f" Other places of the antennas could look the same, so {_WRONG}."
    return f"{text} Correct the surface file and fit the run again."


def _correction(stage: Stage, best: Explanation, number: int) -> str:
    surface = stage.aperture.surface
    keys = changes(surface.all_tiles[number], best.tiles[number].tile)
    lines = " and ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
    place = "In its [[tiles]] entry" if surface.tiles else "Under a new [[tiles]] heading"
    return f"{place}, put {lines}"
