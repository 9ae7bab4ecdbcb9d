"""A whole calibration from a run's readings: the link, the wiring, the antennas, the elements."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.special import expit

from irsctl.estimate.antennas import UNLIKELY, Stage, describe, only_significant
from irsctl.estimate.complex_run import fit_complex_run
from irsctl.estimate.diagnosis import Diagnosis, Explanation
from irsctl.estimate.elements import element_reflections, unmeasured
from irsctl.estimate.inspection import shared_differences, suspected_dead, swing
from irsctl.estimate.plan import Plan
from irsctl.estimate.power_run import fit_power_run
from irsctl.estimate.remounting import changes, rearranged
from irsctl.estimate.residuals import RunFit
from irsctl.estimate.sittings import Sittings
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End
from irsctl.model.unit_checks import distance_warnings
from irsctl.support.arrays import Bools, Complexes, Floats

_FAR_M = 50  # few benches are this long, but many are as many millimetres or centimetres
# How alike the elements must be. An accusation must explain nearly all, and groups average errors.
_AGREEING, _CONVINCING, _AGREEING_GROUPS = 0.6, 0.85, 0.93
_UNLIKELY_RAMP = 16  # a chi-square against a tape measure's errors
_SETTLED = 0.98  # the chance of the likelier conjugation, from which on it counts as known
_MOST_LEFT_OUT = 0.3  # of the readings, in short sittings; the rest must still outnumber the terms
_CLEARER = 0.85  # the ratio of two fits' errors which shows that the bench changed in a pause
_WRONG = "the positions or the wiring are probably wrong"
_SIGN_OPEN = (
    "so near the mirror direction, power alone leaves the sign of each phase open. "
    "Move an antenna aside and measure again."
)


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    values: Complexes  # (frequencies, rows, columns, states)
    uncertainty: float  # the rms error of a reflection
    unseen: float  # and that of the part common to all states
    dead: Bools  # (rows, columns)
    set_up: list[str]  # what the antennas explain
    wiring: list[str]  # each wrong tile, with its lines for the surface file
    fault: tuple[str, str] | None  # "wiring" or "geometry", and what was found
    errors: Floats  # the antennas'


class Scenario:
    """The unit cell's aperture between the antennas, at each of the run's frequencies."""

    def __init__(self, cell: Aperture, source: End, target: End, frequencies_hz: Floats) -> None:
        self.cell, self.frequencies_hz = cell, frequencies_hz
        self.ends = source, target
        self.stage_at = lru_cache(4)(self._stage_at)

    def _stage_at(self, column: int) -> Stage:
        return Stage(self.cell.at(float(self.frequencies_hz[column])), *self.ends)

    def fit_link(
        self, plan: Plan, readings: np.ndarray, times_s: Floats, sittings: Sittings
    ) -> RunFit:
        if np.iscomplexobj(readings):
            return fit_complex_run(plan, readings, times_s, sittings, self.cell.surface.states)
        return fit_power_run(plan, readings, times_s, sittings, self.stage_at)

    def best_link(
        self, plan: Plan, readings: np.ndarray, times_s: Floats, sittings: Sittings
    ) -> RunFit:
        """The fit with the sittings apart, if its terms are clearer than those of a fit as one.

        If the bench did not change, the sittings' own unknowns only use up readings.
        """
        as_one = self.fit_link(plan, readings, times_s, Sittings.unbroken(len(readings)))
        if sittings.count == 1 or sittings.too_short.mean() > _MOST_LEFT_OUT:
            return as_one
        apart = self.fit_link(plan, readings, times_s, sittings)
        error_ratio = np.exp(np.mean(np.log(apart.blurs / as_one.blurs)))
        is_clearer = error_ratio < (1 if sittings.is_resumed else _CLEARER)
        return apart if apart.follows and (is_clearer or not as_one.follows) else as_one

    def blind_spots(self) -> list[str]:
        stage = self.stage_at(len(self.frequencies_hz) // 2)
        return Diagnosis(stage, self.cell.surface.states == 2).blind_spots()


def wrong_unit(ends: Sequence[End]) -> str | None:
    found = distance_warnings(ends, _FAR_M)
    return f"{found[0]} If it really is that far, give its direction." if found else None


def fit_surface(
    scenario: Scenario, fit: RunFit, is_power: bool, has_cell: bool, trust_positions: bool
) -> SurfaceFit:
    """The wiring and the antennas are found at the clearest frequency, and serve for all."""
    clearest = int(fit.blurs.argmin())
    stage, terms = scenario.stage_at(clearest), fit.terms[..., clearest]
    silent = _silent_tiles(stage, terms, fit.variance[clearest])
    responding = ~np.isin(stage.tile_of, silent)
    diagnosis, found = Diagnosis(stage, terms.shape[1] == 2, responding), []
    for conjugated in (False, True) if is_power else (False,):
        seen = terms.conj() if conjugated else terms
        found += diagnosis.explanations(seen, _cell_in(stage, seen, has_cell), conjugated)
    ranked = diagnosis.ranked(found)
    best, accused = ranked[0], diagnosis.accusations(ranked[0])
    reflections = partial(_reflections, scenario, fit, clearest, responding, trust_positions)
    result = reflections(best)

    twins = (one for one in ranked if one.conjugated != best.conjugated)
    twin = next((one for one in twins if diagnosis.accusations(one) == accused), None)
    chance = expit((twin.cost - best.cost) / 2) if twin else 1
    values = result.values
    if twin and chance < _SETTLED:
        values = chance * values + (1 - chance) * reflections(twin).values

    set_up = describe(stage, result.errors)
    ramp, curvature = stage.surprise(result.errors, best.set_up.scatter)
    needed = _AGREEING_GROUPS if stage.aperture.grouped else _CONVINCING if accused else _AGREEING
    fault = None
    if silent:
        fault = "wiring", f"tile {silent[0]} does not respond. Check its supply and its cables."
    elif result.agreement < needed:
        accused, set_up = {}, []
        fault = _misplaced(
            f"the elements agree with each other to only {result.agreement:.2f} of 1"
        )
    elif accused:
        fault = "wiring", _wiring_fault(diagnosis, ranked, stage)
    elif ramp >= _UNLIKELY_RAMP and not trust_positions:
        fault = _misplaced(f"there is {set_up[0]}")
    elif chance < _SETTLED:
        fault = "geometry", _SIGN_OPEN
    if (unit := wrong_unit(scenario.ends)) and (fault or curvature >= UNLIKELY):
        fault = "geometry", unit
    lines = [f"{words}. {_correction(stage, best, number)}" for number, words in accused.items()]
    dead = suspected_dead(swing(values).mean(axis=0))
    return SurfaceFit(
        values, result.uncertainty, result.unseen, dead, set_up, lines, fault, result.errors
    )


def _misplaced(finding: str) -> tuple[str, str]:
    return "geometry", f"{finding}, so {_WRONG}. Correct them and fit the run again."


def _silent_tiles(stage: Stage, terms: Complexes, variance: float) -> list[int]:
    """Those whose terms are mere noise, and 17 dB below the strongest tile's."""
    counts = np.bincount(stage.tile_of, minlength=stage.tiles)
    levels = stage.by_tile(np.mean(np.abs(terms) ** 2, axis=1)) / np.maximum(counts, 1)
    is_silent = (levels < 3 * variance + 0.002 * levels.max()) & (
        levels - variance < 0.02 * levels.max()
    )
    return np.flatnonzero(is_silent & (counts > 0) & (levels.max() > 6 * variance)).tolist()


@dataclass(frozen=True, eq=False)
class _Reflections:
    values: Complexes
    errors: Floats
    uncertainty: float
    unseen: float
    agreement: float


def _reflections(
    scenario: Scenario,
    fit: RunFit,
    clearest: int,
    responding: Bools,
    keep_smooth: bool,
    explanation: Explanation,
) -> _Reflections:
    stage = scenario.stage_at(clearest)
    set_up = only_significant(stage, explanation.found, explanation.set_up, responding)
    terms = rearranged(fit.terms.conj() if explanation.conjugated else fit.terms, explanation.tiles)
    columns = [
        element_reflections(
            scenario.stage_at(column), terms[..., column], variance, set_up, keep_smooth
        )
        if is_usable
        else unmeasured(scenario.stage_at(column))
        for column, (variance, is_usable) in enumerate(zip(fit.variance, fit.usable, strict=True))
    ]
    values = np.reshape(
        [one.values for one in columns], (len(columns), *stage.aperture.surface.shape, -1)
    )
    uncertainty, unseen = np.median([[one.uncertainty, one.unseen] for one in columns], axis=0)
    return _Reflections(
        values, set_up.errors, float(uncertainty), float(unseen), columns[clearest].agreement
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
