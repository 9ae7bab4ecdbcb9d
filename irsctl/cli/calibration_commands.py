"""irsctl calibration import, show and measure."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import irsctl
from irsctl.assembly import load_aperture
from irsctl.cli import output
from irsctl.cli.meter import Meter, Receiver, Settle
from irsctl.cli.options import Device, Json, Model, Source, given, protect, text, with_groups
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.inspection import USABLE_DB, Inspection, inspect
from irsctl.formats.surface_file import load_surface
from irsctl.model.aperture import Aperture
from irsctl.model.reflections import ReflectionTable
from irsctl.model.request import Paths
from irsctl.model.units import LIGHT_M_PER_S, show_frequency
from irsctl.model.validation import validated
from irsctl.plots.calibration_plots import draw_band, draw_map, draw_reflections
from irsctl.plots.canvas import canvas

Output = Annotated[str, text("FILE", "The calibration file to write.", "-o", "--output")]
AnySurface = Annotated[str | None, text("PRESET|FILE", "The surface that it belongs to.")]


@dataclass
class Answers:
    parameter: Annotated[str | None, text("NAME", "The trace, as S21, or MATLAB variable.")] = None
    frequency_unit: Annotated[str | None, text("UNIT", "Hz, kHz, MHz or GHz, if not stated.")] = (
        None
    )
    magnitude_unit: Annotated[str | None, text("UNIT", "db or linear, if not stated.")] = None
    phase_unit: Annotated[str | None, text("UNIT", "deg or rad, if not stated.")] = None
    columns: Annotated[str | None, text("A,B", "Headings, as freq_ghz,re,im, if it has none.")] = (
        None
    )
    axes: Annotated[str | None, text("A,B", "An array's axes, as row,column,state.")] = None
    frequencies: Annotated[str | None, text("F,F", "An array's: all, or the first and last.")] = (
        None
    )
    one_based: Annotated[bool, Option("--one-based", help="The files count from 1.")] = False


@with_groups
def import_(
    files: Annotated[list[str], Argument(help="One for each state, one for all, or a folder.")],
    to: Output,
    answers: Answers,
    pattern: Annotated[str | None, text("NAME", "As r{row}_c{column}_s{state}.s1p.")] = None,
    reference: Annotated[str | None, text("FILE", "A metal plate to normalise to.")] = None,
    conjugate: Annotated[bool, Option("--conjugate", help="The files use exp(-jwt).")] = False,
    surface: AnySurface = None,
    as_json: Json = False,
) -> None:
    """Convert Touchstone files, analysers' and solvers' tables, or arrays to a calibration.

    \b
    Example:
      irsctl calibration import off.s2p on.s2p --parameter S21 --reference plate.s2p -o cal.csv
    """
    from irsctl.formats.calibration_file import write_calibration
    from irsctl.formats.importing import import_table, list_files
    from irsctl.formats.reflection_lists import ReadOptions

    listed = list_files(files, pattern)
    protect([to], [*(name for name, _ in listed), reference, surface])
    described = load_surface(surface).surface if surface else None
    how = validated(ReadOptions, given(answers))
    table = import_table(listed, how, described, reference, conjugate)
    write_calibration(to, table)
    if as_json:
        grid, (_, rows, columns, states) = table.frequencies_hz, table.values.shape
        shape = {"shape": [rows, columns] if table.per_element else None, "states": states}
        output.print_json(shape | {"frequencies_hz": None if grid is None else grid.tolist()})
        return
    if not pattern and 1 < len(files) == table.values.shape[-1]:
        for state, name in enumerate(files):
            output.print_field(f"State {state}", name)
    output.print_field("Calibration", _extent(table))
    output.print_files([to])


def show(
    file: Annotated[str | None, Argument(help="A calibration; else the surface's own.")] = None,
    surface: AnySurface = None,
    calibration: Annotated[str | None, Option(hidden=True)] = None,
    frequency: Annotated[str | None, text("HZ", "Else the surface's, or the middle one.")] = None,
    plot: Annotated[str | None, text("FILE", "Draw the maps.", "-o", "--plot")] = None,
    as_json: Json = False,
) -> None:
    """Inspect a calibration: its states, its usable band, dead elements, and what it gains.

    \b
    Example:
      irsctl calibration show cal.csv --plot cal.png
    """
    aperture = _aperture_for(file or calibration, surface, frequency)
    table, found = aperture.table, inspect(aperture)
    if plot:
        _draw(found, aperture, plot)
    if as_json:
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(found).items()}
        output.print_json(plain | {"frequency_hz": aperture.frequency_hz, "notes": table.notes})
        return
    output.print_field("Calibration", f"{table.title}: {_extent(table)}")
    for key, note in table.notes.items():
        output.print_field("", f"{key}: {note}")
    output.print_field("At", show_frequency(aperture.frequency_hz))
    for state, (level, phase) in enumerate(
        zip(found.mean_magnitude_db, found.mean_phase_difference_deg, strict=True)
    ):
        output.print_field(f"State {state}", f"{level:6.2f} dB, {phase:5.1f} degrees from state 0")
    if found.usable_band_hz:
        band = " to ".join(show_frequency(round(edge, -6)) for edge in found.usable_band_hz)
        output.print_field("Usable band", f"{band}, within {USABLE_DB:g} dB of the best beam gain")
    if table.per_element:
        output.print_field("Dead", _dead(found.suspected_dead))
    gain, pitch = found.gain_over_ideal_db, "" if surface else ", assuming half-wavelength pitch"
    worth = f"{gain['median']:.2f} dB at the median direction, and up to {gain['largest']:.2f} dB"
    output.print_field("Over ideal", worth + pitch)
    output.print_files([plot] if plot else None)


@with_groups
def measure(
    to_file: Output,
    receiver: Receiver,
    source: Source,
    model: Model,
    device: Device,
    meter: Meter,
    run: Annotated[str | None, text("FILE", "Keeps the readings; else OUTPUT.run.jsonl.")] = None,
    repeats: Annotated[int, Option(metavar="N", help="Times through the patterns.")] = 1,
    seed: Annotated[int, Option(metavar="N", help="The patterns' seed.")] = 0,
    settle: Settle = 0,
    as_json: Json = False,
) -> None:
    """Calibrate every element over the air. --calibration names the unit cell's table, if any.

    The same command resumes a run that was stopped, and without an instrument fits a
    finished one again.

    \b
    Example:
      irsctl calibration measure --instrument sim:// --to-point 1,0,2 -o cal.csv
    """
    from irsctl.bench.calibrate import check_paths, fit_run, is_finished, run_path
    from irsctl.formats.run_file import Run

    protect([to_file], [model.surface, model.calibration])
    path, ends = run_path(to_file, run), given(receiver, source)
    earlier = None if meter.instrument or meter.measure else Run.load(path)
    if run and not (earlier or meter.instrument or meter.measure):
        raise InputError(f"{run}: there is no such run. To start it, give an --instrument.")
    if earlier:
        if not is_finished(earlier):
            raise InputError(f"{path}: it is unfinished. Repeat the command that started it.")
        if model.surface != "demo" and model.aperture.surface.shape != earlier.header.surface.shape:
            raise InputError(f"{path}: it measured another surface. Drop --surface.")
        paths = validated(Paths, _merged(earlier.header.paths, receiver, source))
        check_paths(paths)
        surface = earlier.header.surface
        cell = (
            load_aperture(surface, model.calibration, earlier.header.frequencies_hz[0])
            if model.calibration
            else None
        )
        result = fit_run(earlier, to_file, paths, cell)
    else:
        check_paths(validated(Paths, ends))
        with device.rig(model.aperture) as rig, meter.required(rig, device, ends) as read:
            plan: dict[str, Any] = {"repeats": repeats, "seed": seed, "settle_s": settle}
            try:
                result = irsctl.Controller(rig).calibrate(read, to_file, run=path, **plan, **ends)
            except (KeyboardInterrupt, DeviceError):
                if (kept := Run.load(path)) and not is_finished(kept):
                    warn(f"{len(kept.states)} readings are in {path}. The same command resumes.")
                raise
    if as_json:
        output.print_json(asdict(result) | {"run": str(path)})
        return
    output.print_field("Readings", f"{result.readings}, kept in {path}")
    output.print_field("Held out", f"{result.held_out_error_db:.1f} dB of error on unseen patterns")
    output.print_field("Uncertainty", f"{result.uncertainty:.3f} rms in each reflection")
    output.print_field("Drift", f"{result.drift_deg:.1f} degrees over the run")
    output.print_field("Dead", _dead(result.suspected_dead))
    output.print_files([to_file])
    if result.synthetic:
        print("Synthetic: no hardware was measured.")


def _merged(stored: Paths, receiver: Receiver, source: Source) -> dict[str, object]:
    """The run's own positions, but for the end or ends that the user corrects."""
    ends: dict[str, object] = {}
    for group in (receiver, source):
        ends |= given(group) or {key: getattr(stored, key) for key in vars(group)}
    return ends


def _draw(found: Inspection, aperture: Aperture, path: str) -> None:
    table, frequency_hz = aperture.table, aperture.frequency_hz
    caption = f"{Path(table.title).name} at {show_frequency(frequency_hz)}"
    far = int(np.abs(found.mean_phase_difference_deg - 180).argmin()) or 1
    dead = np.zeros(aperture.surface.shape, bool)
    dead[tuple(np.array(found.suspected_dead, int).reshape(-1, 2).T)] = True
    with canvas(path, 2 if table.per_element else 1, 2, caption) as (*maps, plane, band):
        if maps:
            levels, phases = found.magnitude_db.mean(axis=-1), found.phase_difference_deg[..., far]
            draw_map(maps[0], "Magnitude, mean of the states", "dB", "viridis", levels, dead)
            title = f"Phase of state {far} less state 0"
            draw_map(maps[1], title, "degrees", "coolwarm", phases, dead)
        draw_reflections(plane, table.at(frequency_hz).reshape(-1, aperture.surface.states))
        grid = np.array([frequency_hz]) if table.frequencies_hz is None else table.frequencies_hz
        label = f"within {USABLE_DB:g} dB of the best"
        draw_band(band, grid, found.beam_gain_db, found.usable_band_hz, label)


def _aperture_for(file: str | None, surface: str | None, frequency: str | None) -> Aperture:
    from irsctl.formats.calibration_file import read_calibration

    if surface:
        return load_aperture(surface, file, frequency)
    if not file:
        raise InputError("give a calibration file, or a --surface that names one.")
    table = read_calibration(file, None)
    grid, (_, rows, columns, states) = table.frequencies_hz, table.values.shape
    if states < 2:
        raise InputError(f"{file}: it has only state 0. Import one file for each state.")
    middle_hz = 5.5e9 if grid is None else float(grid[len(grid) // 2])
    described = {
        "frequency_hz": middle_hz,
        "pitch_m": LIGHT_M_PER_S / middle_hz / 2,
        "states": states,
    }
    described |= (
        {"rows": rows, "columns": columns} if table.per_element else {"rows": 16, "columns": 16}
    )
    return load_aperture(described, table, frequency)


def _extent(table: ReflectionTable) -> str:
    grid, (count, rows, columns, states) = table.frequencies_hz, table.values.shape
    band = "any frequency"
    if grid is not None:
        band = show_frequency(grid[0])
        band += f" to {show_frequency(grid[-1])} in {count} points" if count > 1 else ""
    elements = f"{rows}x{columns} elements" if table.per_element else "one cell for all elements"
    return f"{elements}, {states} state(s), {band}"


def _dead(elements: list[list[int]]) -> str:
    return f"{len(elements)} suspected: {elements[:100]}" if elements else "0 suspected"
