"""A unit cell from a turntable's table: the fit, its calibration file, its report and picture."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.bench.calibrate import run_path
from irsctl.bench.calibrated import Calibrated, how_to_load
from irsctl.bench.turntable_readings import (
    TurntableReadings,
    TurntableSetUp,
    checked_set_up,
    load_readings,
)
from irsctl.errors import InputError, noted, warn
from irsctl.estimate.calibration.inspection import gain_over_ideal
from irsctl.estimate.turntable.cell_fit import CellFit
from irsctl.estimate.turntable.orientation import IMPLAUSIBLE_BOW, Orientation
from irsctl.estimate.turntable.selection import STAGES, Selection, select_terms
from irsctl.estimate.turntable.verdict import STRONG_DB, TurntableVerdict, judge, normalised
from irsctl.formats.native.calibration_file import DECIMALS, write_calibration
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.coupling import Coupling
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency
from irsctl.plots.canvas import canvas, check_picture
from irsctl.plots.turntable_plots import draw_agreement, draw_turn
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar

# With coupling, each step inverts a matrix for every pattern, and applies it to every reading.
# This many multiplications take about a second: 16x16 elements with 150 patterns.
_MOST_COUPLED_WORK = 4e9


def fit_table(
    path: PathLike, output: PathLike, aperture: Aperture, keys: Mapping[str, Any]
) -> Calibrated:
    """`aperture` has the cell to start from, and `keys` are those of `TurntableSetUp`."""
    set_up = checked_set_up(keys)
    picture = _picture_path(path, output, set_up)
    with noted() as notes:
        readings = load_readings(path, aperture.uncoupled(), set_up)
        why_no_coupling = _why_no_coupling(readings, set_up.coupling)

        def tries_coupling(orientation: Orientation) -> bool:
            """Coupling with the wrong sign of its phases would spoil every beam."""
            return not why_no_coupling and (readings.is_sense_stated or orientation.is_determined)

        with progress_bar("Fitting", STAGES, None, staged=True) as done:
            found = select_terms(readings.surface, readings.amplitudes, tries_coupling, done)
        if found.coupling_gain_db is None and not why_no_coupling:
            why_no_coupling = "not tried, since the sign of the phases is unknown. Give --phi"
        table = _table(found.final, str(output))
        verdict = judge(found, table.values.ravel(), readings.follows, readings.is_sense_stated)
        for assumption in _assumptions(found) if verdict.trusted else ():
            warn(f"{path}: {assumption}")
        if not verdict.trusted:
            warn(f"{output}: {verdict.text}")
        result = _result(readings, found, verdict, table, set_up, why_no_coupling)
        table = replace(table, trusted=verdict.trusted, uncertainty=round(verdict.uncertainty, 4))
        write_calibration(output, replace(table, notes=_notes(path, result, set_up)))
        if picture:
            _draw(picture, readings, found, set_up, Path(path).name)
        return replace(result, picture=str(picture) if picture else None, warnings=tuple(notes))


def _picture_path(path: PathLike, output: PathLike, set_up: TurntableSetUp) -> Path | None:
    """Also checks that nothing which is read would be written over."""
    run_path(output, None)
    picture = set_up.plot
    if not picture and find_spec("matplotlib"):
        picture = Path(output).with_suffix(".fit.png")
    if picture:
        check_picture(picture)
        run_path(picture, None)
    read = [os.path.realpath(one) for one in (path, set_up.patterns) if one]
    for written in filter(None, (output, picture)):
        if os.path.realpath(written) in read:
            raise InputError(f"{written}: the fit reads that file. Write to another name.")
    return picture


def _why_no_coupling(readings: TurntableReadings, wanted: bool | None) -> str:
    if wanted is False:
        return "not tried, as asked"
    surface, size = readings.surface, readings.surface.aperture.surface.size
    work = size**2 * (size * len(surface.patterns) + len(readings.levels_db))
    if len(surface.offsets) and work <= _MOST_COUPLED_WORK:
        return ""
    why = f"a table of {len(surface.patterns)} patterns on {size} elements is beyond its limits"
    if wanted:
        raise InputError(f"coupling cannot be tried, since {why}. Drop --coupling.")
    return f"not tried, since {why}"


def _table(fit: CellFit, name: str) -> ReflectionTable:
    """The state that turns out strongest gets the given cell's phase for it, and its top level."""
    aperture, fitted = fit.surface.aperture, fit.parameters["cell"]
    given = aperture.average_cell()
    like = np.abs(fitted) / np.abs(fitted).max() * np.abs(given).max()
    like = like * np.exp(1j * np.angle(given))
    cell, terms = (part.round(DECIMALS) for part in normalised(fit, like))
    coupling = None
    if fit.is_coupled:
        lattice = aperture.surface.pitch_m, aperture.surface.lattice
        coupling = Coupling(*lattice, fit.surface.offsets, terms[None], np.zeros(1, complex))
    frequencies_hz = np.array([aperture.frequency_hz])
    return ReflectionTable(name, cell.reshape(1, 1, 1, -1), frequencies_hz, coupling=coupling)


def _assumptions(found: Selection) -> Iterator[str]:
    """Where the fit had to depart from the stated set-up."""
    azimuth, elevation = found.orientation.signs
    if azimuth < 0:
        yield (
            "the fit counts the azimuth the other way, since that fits clearly better. If the "
            f"turntable really turns that way, give --phi {found.orientation.phi_deg:g}. If not, "
            "the board's wiring is probably mirrored."
        )
    if elevation != azimuth and np.ptp(found.final.surface.turntable.angles_deg[:, 1]):
        yield (
            "the readings fit best if a rising elevation moves the antennas towards phi - 90 "
            "degrees, and not phi + 90. If the turntable does not tilt that way, the board's "
            "wiring is probably mirrored."
        )
    if abs(found.final.relative_bow) > IMPLAUSIBLE_BOW:
        yield (
            "the wavefronts' curvature does not match the antennas' stated distances. The fit "
            "allows for that. Check --source-point and --to-point, which are in metres, and check "
            "that the board is flat."
        )


def _result(
    readings: TurntableReadings,
    found: Selection,
    verdict: TurntableVerdict,
    table: ReflectionTable,
    set_up: TurntableSetUp,
    why_no_coupling: str,
) -> Calibrated:
    given = found.final.surface.aperture
    fitted = Aperture(given.name, given.surface, table, given.frequency_hz).uncoupled()
    cell_name = "ideal states" if given.table.is_ideal else "the given cell"
    names = {"fit": "the fit", "given": f"for comparison, {cell_name}"}
    names["mean"] = "for comparison, each position's mean reading"
    checks = [
        f"{names[name]}: {rms_db:.1f} dB rms of error on readings within {STRONG_DB} dB of the "
        f"strongest. {'A random' if name == 'mean' else 'Its best'} pattern measured "
        f"{pick_loss_db:.2f} dB below the true best on average"
        for name, (rms_db, pick_loss_db) in verdict.scores.items()
    ]
    coupling = why_no_coupling or "left out, since it does not predict unseen patterns better"
    if table.coupling:
        coupling = f"kept, since it lowers the held-out error by {found.coupling_gain_db:.1f} dB"
    return Calibrated(
        readings=len(readings.levels_db),
        held_out_error_db=verdict.error_db,
        uncertainty=verdict.uncertainty,
        drift_deg=0.0,
        suspected_dead=[],
        synthetic=readings.is_synthetic,
        trusted=verdict.trusted,
        verdict=verdict.text,
        limited_by=verdict.limited_by,
        expected_gain_db=gain_over_ideal(fitted)["median"] if verdict.trusted else 0.0,
        set_up=_set_up_words(found, set_up.zero_deg),
        wiring=[],
        wild_readings=[],
        coupled=bool(table.coupling),
        coupling=coupling,
        checks=checks,
        cell=_cell_words(table),
        unknowable=verdict.unknowable,
        next_step=how_to_load(table.name, verdict.trusted),
    )


def _cell_words(table: ReflectionTable) -> list[str]:
    cell = table.values.ravel()
    strongest = int(np.abs(cell).argmax())
    return [
        f"state {state} reflects {levels_db(ratio):+.1f} dB at {np.angle(ratio, deg=True):+.0f} "
        f"degrees against state {strongest}"
        for state, ratio in enumerate(cell / cell[strongest])
        if state != strongest
    ]


def _set_up_words(found: Selection, zero_deg: float) -> list[str]:
    parameters, words = found.final.parameters, {}
    azimuth, elevation = parameters["zero_deg"] * found.orientation.signs
    words["zero_deg"] = f"the turntable's zero is at an azimuth of {zero_deg + azimuth:.1f} degrees"
    words["zero_deg"] += f" and an elevation of {elevation:.1f}"
    x, y, z = (round(1e3 * part) for part in parameters["pivot_m"])
    words["pivot_m"] = f"the turntable's pivot is at ({x}, {y}, {z}) mm from the surface's centre"
    bow_mm = 2e3 * found.final.surface.radius_m * found.final.relative_bow
    words["curvature"] = f"the phase curves as if the board's corners were {bow_mm:+.0f} mm forward"
    rim_db = levels_db(parameters["rim"][0] / np.abs(parameters["cell"]).max())
    words["rim"] = f"the board's rim reflects {rim_db:.0f} dB, which the file does not hold"
    kept = [text for name, text in words.items() if name in found.final.free]
    return [*kept, f"the turntable is taken to turn as --phi {found.orientation.phi_deg:g} says"]


def _notes(path: PathLike, result: Calibrated, set_up: TurntableSetUp) -> dict[str, str]:
    ends = zip(("source", "receiver"), (set_up.transmitter, *set_up.targets), strict=False)
    notes = {
        "synthetic": "the readings were simulated" if result.synthetic else "",
        "verdict": result.verdict,
        "measured": f"on a turntable in {result.readings} readings of power from {Path(path).name}",
        "geometry": " and ".join(f"{name} at {end}" for name, end in ends),
        "set-up": " and ".join(result.set_up),
        "checks": ". ".join(result.checks),
        "assumed": " ".join(result.unknowable),
        "mutual coupling": result.coupling,
    }
    return {key: note for key, note in notes.items() if note}


def _draw(
    path: Path, readings: TurntableReadings, found: Selection, set_up: TurntableSetUp, name: str
) -> None:
    """Every reading; then the turn of the strongest pattern, and of the one missed most."""
    surface, measured = readings.surface, readings.levels_db
    top_db = measured.max()
    fitted, given = (
        top_db + levels_db(one.predicted) for one in (found.held_out, found.given_cell)
    )
    azimuths, elevations = surface.turntable.angles_deg[surface.position_of].T
    is_in_cut = elevations == elevations[measured.argmax()]
    errors = is_in_cut * (readings.amplitudes - found.held_out.predicted) ** 2
    turns = {
        "The strongest pattern": surface.pattern_of[measured.argmax()],
        "The pattern that the fit misses most": np.bincount(surface.pattern_of, errors).argmax(),
    }
    caption = (
        f"{name}{' (synthetic)' * readings.is_synthetic} at "
        f"{show_frequency(surface.aperture.frequency_hz)}. Each pattern is predicted by a fit to "
        "the other patterns."
    )
    with canvas(path, 2, 2, caption) as panels:
        draw_agreement(panels[0], "With the fit", measured, fitted)
        draw_agreement(panels[1], "With the given cell", measured, given)
        for axes, (title, pattern) in zip(panels[2:], turns.items(), strict=True):
            rows = is_in_cut & (surface.pattern_of == pattern)
            levels = measured[rows], fitted[rows], given[rows]
            draw_turn(axes, title, azimuths[rows] + set_up.zero_deg, levels, top_db)
