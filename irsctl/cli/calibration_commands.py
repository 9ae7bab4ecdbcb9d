"""irsctl calibration import and show."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from irsctl.assembly import load_aperture
from irsctl.cli import output
from irsctl.cli.options import Json, given, protect, text, with_groups
from irsctl.errors import InputError
from irsctl.estimate.calibration.inspection import (
    USABLE_DB,
    Inspection,
    gain_over_ideal,
    inspect,
    without_ramp,
)
from irsctl.formats.native.surface_file import load_surface
from irsctl.model.aperture import Aperture
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import LIGHT_M_PER_S, show_frequency
from irsctl.model.validation import validated
from irsctl.plots.calibration_plots import (
    draw_band,
    draw_coupling,
    draw_map,
    draw_reflections,
    named_states,
)
from irsctl.plots.canvas import canvas
from irsctl.support.level_text import show_level

_MEANS_ARE_ASSUMED = (
    "These means depend on the unit cell that was assumed, because switching reveals only the "
    "differences between states."
)
Output = Annotated[str, text("FILE", "The calibration file to write.", "-o", "--output")]
AnySurface = Annotated[
    str | None, text("PRESET|FILE", "The surface that the calibration belongs to.")
]


@dataclass
class Answers:
    title = "What the files leave open"
    parameter: Annotated[
        str | None, text("NAME", "The trace to read, such as S21, or the MATLAB variable.")
    ] = None
    frequency_unit: Annotated[
        str | None, text("UNIT", "Hz, kHz, MHz or GHz, if the files do not state the unit.")
    ] = None
    magnitude_unit: Annotated[
        str | None, text("UNIT", "db or linear, if the files do not state the unit.")
    ] = None
    phase_unit: Annotated[
        str | None, text("UNIT", "deg or rad, if the files do not state the unit.")
    ] = None
    columns: Annotated[
        list[str] | None,
        text(
            "A,B",
            "The columns, as freq_ghz,re,im; - skips one. Give it once, or once for each file.",
        ),
    ] = None
    axes: Annotated[str | None, text("A,B", "An array's axes, as row,column,state.")] = None
    frequencies: Annotated[
        str | None, text("F,F", "An array's frequencies: all of them, or the first and the last.")
    ] = None
    states: Annotated[
        str | None, text("NAME[=A,B]", "The parameter that gives the states, and which values.")
    ] = None
    where: Annotated[
        list[str] | None,
        text("NAME=A", "Keep only the data with this value of a swept parameter. May be repeated."),
    ] = None
    one_based: Annotated[
        bool, Option("--one-based", help="The files count rows, columns and elements from 1.")
    ] = False


@with_groups
def import_(
    files: Annotated[
        list[str], Argument(help="One file for each state, one file for all states, or a folder.")
    ],
    to: Output,
    answers: Answers,
    pattern: Annotated[
        str | None,
        text("NAME", "The form of the files' names, such as r{row}_c{column}_s{state}.s1p."),
    ] = None,
    reference: Annotated[
        str | None,
        text("FILE", "The measurement of a metal plate, to which the states are normalised."),
    ] = None,
    conjugate: Annotated[
        bool,
        Option(
            "--conjugate",
            help="Conjugate the data, if the files use the time convention exp(-jwt).",
        ),
    ] = False,
    interpolate: Annotated[
        int | None,
        Option(
            metavar="STATES",
            help="Interpolate a varactor's bias points to this many states, from the lowest "
            "voltage to the highest.",
        ),
    ] = None,
    surface: AnySurface = None,
    as_json: Json = False,
) -> None:
    """Convert analysers' and solvers' exports, spreadsheets or arrays to a calibration.

    \b
    Example:
      irsctl calibration import off.s2p on.s2p --parameter S21 --reference plate.s2p -o cal.csv
    """
    from irsctl.formats.native.calibration_file import write_calibration
    from irsctl.formats.reflections.file_names import list_files
    from irsctl.formats.reflections.importing import import_table
    from irsctl.formats.reflections.options import ReadOptions

    listed = list_files(files, pattern)
    protect([to], [*(name for name, _ in listed), reference, surface])
    described = load_surface(surface).surface if surface else None
    how = validated(
        ReadOptions, given(replace(answers, columns=None)) | {"interpolate": interpolate}
    )
    headings = answers.columns or ()
    table, origins = import_table(listed, how, described, reference, conjugate, headings)
    write_calibration(to, table)
    if as_json:
        grid, (_, rows, columns, states) = table.frequencies_hz, table.values.shape
        shape = {"shape": [rows, columns] if table.per_element else None, "states": states}
        hertz = None if grid is None else grid.tolist()
        rule = {"interpolated": table.notes["interpolated"]} if interpolate else {}
        output.print_json(shape | {"frequencies_hz": hertz, "read_as": origins} | rule)
        return
    for state, origin in enumerate(origins):
        output.print_field(f"{'Point' if interpolate else 'State'} {state}", origin)
    if interpolate:
        rule_words = f"{table.notes['interpolated']}. Check that your DAC is set up that way."
        output.print_field("States", rule_words)
    output.print_field("Calibration", _extent(table))
    output.print_files([to])


def show(
    file: Annotated[
        str | None, Argument(help="The calibration file. Default: the surface's own calibration.")
    ] = None,
    surface: AnySurface = None,
    calibration: Annotated[str | None, Option(hidden=True)] = None,
    frequency: Annotated[
        str | None,
        text("HZ", "The frequency to show. Default: the surface's, or the middle of the band."),
    ] = None,
    plot: Annotated[
        str | None, text("FILE", "Draw the reflections as .png, .svg or .pdf.", "-o", "--plot")
    ] = None,
    as_json: Json = False,
) -> None:
    """Inspect a calibration: its states, its usable band, dead elements, coupling, and its worth.

    \b
    Example:
      irsctl calibration show cal.csv --plot cal.png
    """
    aperture = _aperture_for(file or calibration, surface, frequency)
    table, found = aperture.table, inspect(aperture)
    caution = "The verdict is bad, so this may not be real." if table.warnings else None
    is_unjudged = table.per_element and "measured" in table.notes and "verdict" not in table.notes
    if is_unjudged and (ramp := without_ramp(aperture)):
        found = replace(found, gain_over_ideal_db=gain_over_ideal(ramp[0]))
        caution = (
            f"That is without a ramp of {ramp[1]:.0f} degrees across the surface, which is "
            "probably the antennas' and steers every beam wrongly. Fit its run again."
        )
    if plot:
        _draw(found, aperture, plot)
    if as_json:
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(found).items()}
        about = {"frequency_hz": aperture.frequency_hz, "notes": table.notes, "caution": caution}
        output.print_json(plain | about)
        return
    output.print_field("Calibration", f"{table.title}: {_extent(table)}")
    for key, note in table.notes.items():
        output.print_field("", f"{key}: {note}")
    output.print_field("At", show_frequency(aperture.frequency_hz))
    for state in named_states(aperture.surface.states):
        level, phase = found.mean_magnitude_db[state], found.mean_phase_difference_deg[state]
        reflection = f"{show_level(level, 2):>9}, {phase:5.1f} degrees from state 0"
        output.print_field(f"State {state}", reflection)
    if table.per_element and {"measured", "assumed"} <= table.notes.keys():
        output.print_field("", _MEANS_ARE_ASSUMED)
    if found.usable_band_hz:
        band = " to ".join(show_frequency(round(edge, -6)) for edge in found.usable_band_hz)
        output.print_field("Usable band", f"{band}, within {USABLE_DB:g} dB of the best beam gain")
    if table.per_element:
        output.print_dead(found.suspected_dead)
    pitch = "" if surface or table.coupling else ", assuming half-wavelength pitch"
    output.print_field("Over ideal", _worth(found.gain_over_ideal_db) + pitch)
    if found.gain_by_coupling_db:
        strongest = max(found.coupling, key=lambda term: term["level_db"])
        where = f"{strongest['columns']:g} column(s) and {strongest['rows']:g} row(s) apart"
        output.print_field("Coupling", f"up to {strongest['level_db']:.1f} dB, {where}")
        output.print_field("", f"steering with it gains {_worth(found.gain_by_coupling_db)}")
    if caution:
        output.print_field("", caution)
    output.print_files([plot] if plot else None)


def _worth(gain: dict[str, float]) -> str:
    return f"{gain['median']:.2f} dB at the median direction, and up to {gain['largest']:.2f} dB"


def _draw(found: Inspection, aperture: Aperture, path: str) -> None:
    table, frequency_hz = aperture.table, aperture.frequency_hz
    caption = f"{Path(table.title).name} at {show_frequency(frequency_hz)}"
    far = int(np.abs(found.mean_phase_difference_deg - 180).argmin()) or 1
    dead = np.zeros(aperture.surface.shape, bool)
    dead[tuple(np.array(found.suspected_dead, int).reshape(-1, 2).T)] = True
    maps = [
        ("Magnitude, mean of the states", "dB", "viridis", found.magnitude_db.mean(axis=-1)),
        ("Each element's own phase", "degrees", "twilight_shifted", found.own_phase_deg),
    ]
    apart = found.phase_difference_deg[..., far]
    is_present = aperture.surface.is_present.reshape(dead.shape)
    is_sound = is_present & ~dead
    if is_sound.any() and np.ptp(apart[is_sound]) > 1:  # measured pairs are always opposite
        maps.append((f"Phase of state {far} less state 0", "degrees", "coolwarm", apart))
    panels: list[Callable[[Any], None]] = [
        partial(
            draw_map,
            title=title,
            unit=unit,
            colours=colours,
            values=np.where(is_present, values, np.nan),
            dead=dead,
        )
        for title, unit, colours, values in (maps if table.per_element else [])
    ]
    reflections = table.at(frequency_hz).reshape(-1, aperture.surface.states)
    if table.per_element:
        reflections = reflections[aperture.present]
    panels.append(partial(draw_reflections, reflections=reflections))
    if (grid := table.frequencies_hz) is not None and len(grid) > 1:
        band = grid, found.beam_gain_db, found.usable_band_hz
        panels.append(lambda axes: draw_band(axes, *band, f"within {USABLE_DB:g} dB of the best"))
    if found.coupling:
        terms = np.array([[t["columns"], t["rows"], t["level_db"]] for t in found.coupling])
        coupling = terms[:, :2], terms[:, 2], aperture.surface.pitch_m
        panels.append(lambda axes: draw_coupling(axes, *coupling))
    rows = 1 if len(panels) <= 3 else 2
    with canvas(path, rows, math.ceil(len(panels) / rows), caption) as grid_of_axes:
        for draw, axes in zip(panels, grid_of_axes, strict=False):
            draw(axes)
        for axes in grid_of_axes[len(panels) :]:
            axes.remove()


def _aperture_for(file: str | None, surface: str | None, frequency: str | None) -> Aperture:
    from irsctl.formats.calibrations import read_calibration

    if surface:
        return load_aperture(surface, file, frequency)
    if not file:
        raise InputError("give a calibration file, or a --surface that names one.")
    table = read_calibration(file, None)
    grid, (_, rows, columns, states) = table.frequencies_hz, table.values.shape
    if states < 2:
        raise InputError(f"{file}: it has only state 0. Import one file for each state.")
    middle_hz = 5.5e9 if grid is None else float(grid[len(grid) // 2])
    described: dict[str, object] = {
        "frequency_hz": middle_hz,
        "pitch_m": LIGHT_M_PER_S / middle_hz / 2,
        "states": states,
    }
    described |= (
        {"rows": rows, "columns": columns} if table.per_element else {"rows": 16, "columns": 16}
    )
    if table.per_element and "absent" in table.notes:
        described["absent"] = np.argwhere(~table.values.any(axis=(0, 3))).tolist()
    if table.coupling:
        described |= {"pitch_m": table.coupling.pitch_m, "lattice": table.coupling.lattice}
    return load_aperture(described, table, frequency)


def _extent(table: ReflectionTable) -> str:
    grid, (count, rows, columns, states) = table.frequencies_hz, table.values.shape
    band = "any frequency"
    if grid is not None:
        band = show_frequency(grid[0])
        band += f" to {show_frequency(grid[-1])} in {count} points" if count > 1 else ""
    elements = f"{rows}x{columns} elements" if table.per_element else "one cell for all elements"
    return f"{elements}, {states} state(s), {band}"
