"""Calibration over the air: play the plan, keep each reading, and fit the run."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.bench.loop import Loop
from irsctl.devices.identity import same_tile, tile_name
from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.elements import element_reflections, unseen_error
from irsctl.estimate.inspection import suspected_dead
from irsctl.estimate.link_fit import fit_drifting, unknowns
from irsctl.estimate.plan import Role, calibration_plan
from irsctl.formats.calibration_file import write_calibration
from irsctl.formats.run_file import MAX_VALUES, Header, Run
from irsctl.instruments.instrument import Instrument, checked_reading
from irsctl.model import units
from irsctl.model.aperture import Aperture
from irsctl.model.reflections import ReflectionTable, ideal_table
from irsctl.model.request import Paths
from irsctl.model.states import to_hex
from irsctl.model.validation import as_plain, parsed, validated
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar


@dataclass(frozen=True)
class Calibrated:
    readings: int
    held_out_error_db: float  # against the readings' variation
    uncertainty: float  # the rms error of a reflection, without the part that switching hides
    drift_deg: float  # the range of the link's fitted phase; noise alone gives a few degrees
    suspected_dead: list[list[int]]
    synthetic: bool
    warnings: tuple[str, ...] = ()


def cell_values(aperture: Aperture, frequencies_hz: Floats) -> list[float] | None:
    """The aperture's calibration as one unit cell, for a run's header; None if it has none."""
    if aperture.table.name == ideal_table(aperture.surface.states).name:
        return None
    cells = [aperture.at(frequency).average_cell() for frequency in frequencies_hz]
    return list(np.ravel(cells).view(np.float64).tolist())


def check_paths(paths: Paths) -> None:
    if len(paths.targets) != 1:
        raise InputError(
            "give where the receiver is, once: to_point in metres, or `to` if it is in the far "
            "field. The transmitter goes in source_point or source."
        )


def run_path(output: PathLike, run: PathLike | None) -> Path:
    chosen = Path(output).with_suffix(".run.jsonl") if run is None else Path(run)
    if os.path.realpath(chosen) == os.path.realpath(output):
        raise InputError(f"{output}: the run and the calibration need different names.")
    if not Path(output).absolute().parent.is_dir() or Path(output).is_dir():
        raise InputError(f"{output}: cannot write there. Give a file in a folder that exists.")
    return chosen


def start_run(
    aperture: Aperture,
    tiles: Tiles,
    measure: Callable[[], Any],
    path: Path,
    frequencies_hz: ArrayLike | None,
    paths: Paths,
    plan: dict[str, Any],
) -> Run:
    check_paths(paths)
    if frequencies_hz is None:
        frequencies_hz = getattr(measure, "frequencies_hz", aperture.frequency_hz)
    grid = np.array(
        [parsed("frequencies_hz", units.frequency, f) for f in np.ravel(frequencies_hz)]
    )
    if not len(grid) or (np.diff(grid) <= 0).any():
        raise InputError("frequencies_hz: they must rise. Use a frequency sweep, not a CW sweep.")
    cell = cell_values(aperture, grid)
    tiles.connect()
    # Where the tiles are plugged in does not describe the surface, and may change on a resume.
    unplugged = tuple(tile.model_copy(update={"device": None}) for tile in aperture.surface.tiles)
    surface = aperture.surface.model_copy(update={"tiles": unplugged, "calibration": None})
    header = plan | {
        "surface": surface,
        "paths": paths,
        "frequencies_hz": grid.tolist(),
        "cell_name": Path(aperture.table.title).name,
        "cell": cell,
        "instrument": measure.name if isinstance(measure, Instrument) else "the user's own",
        "tiles": [tile_name(tile.serial, tile.usb_serial) for tile in tiles.wall.known],
        "synthetic": tiles.simulated,
    }
    return start_or_resume(path, validated(Header, header))


def is_finished(run: Run) -> bool:
    return len(run.states) >= len(_plan(run.header)[1])


def start_or_resume(path: PathLike, header: Header) -> Run:
    aperture, plan = _plan(header)
    if len(plan) * len(header.frequencies_hz) > MAX_VALUES:
        raise InputError(
            f"{len(plan)} readings of {len(header.frequencies_hz)} frequencies exceed the limit "
            f"of {MAX_VALUES} values. Use fewer points."
        )
    z = aperture.terms(header.paths.transmitter, header.paths.targets)[0][:, None]
    if (np.abs(aperture.sum_by_line(z)) < 0.2 * aperture.sum_by_line(np.abs(z))).any():
        raise InputError(
            "from there, the elements of a group cancel each other. Put both antennas in the "
            "plane that the groups steer in."
        )
    if not (run := Run.load(path)):
        return Run.create(path, header)
    if len(header.tiles) == len(run.header.tiles) and all(
        map(same_tile, header.tiles, run.header.tiles)
    ):
        header = header.model_copy(update={"tiles": run.header.tiles})
    for key in [key for key in Header.model_fields if key not in ("cell_name", "format")]:
        if as_plain(getattr(run.header, key)) != as_plain(getattr(header, key)):
            raise InputError(
                f"{path}: this run was started with other {key}. Resume it as it was, or "
                "give --run a new name. To fit a finished run again, leave out the instrument."
            )
    return run


def play(
    run: Run, tiles: Tiles, measure: Callable[[], Any], settle_s: float, progress: bool | None
) -> None:
    aperture, plan = _plan(run.header)
    count, done = len(run.header.frequencies_hz), len(run.states)
    _check_states(run, aperture, plan)
    if done == len(plan):
        warn(
            f"{run.path} is finished, so it is only fitted again. To measure anew, name a new run."
        )

    def show(index: int) -> None:
        tiles.show(aperture.spread(plan[index][1]))

    def read() -> Complexes:
        values = checked_reading(measure())
        if values.dtype.kind != "c" or values.size != count:
            raise InputError(
                f"measure: a calibration needs {count} complex value(s) of S21, one for each "
                "frequency. With power alone, use optimize."
            )
        return values

    def keep(index: int, values: Complexes, held: bool | None) -> None:
        run.add(to_hex(aperture.spread(plan[index][1]), aperture.surface), values, bool(held))
        advance("")

    with (
        run.appending(),
        progress_bar("Measure", len(plan), progress, done) as advance,
        Loop(tiles, show, read, keep, settle_s) as loop,
    ):
        for index in range(done, len(plan)):
            loop.take(index)


def fit_run(
    run: Run, output: PathLike, paths: Paths | None = None, cell: Aperture | None = None
) -> Calibrated:
    """Write the calibration. `paths` and `cell` replace those that the run was started with."""
    header = run.header
    frequencies, surface = np.array(header.frequencies_hz), header.surface
    if cell:
        changes = {"cell": cell_values(cell, frequencies), "cell_name": Path(cell.table.title).name}
        header = header.model_copy(update=changes)
    aperture, plan = _plan(header)
    _check_states(run, aperture, plan)
    roles, readings = np.array([role for role, _ in plan]), np.array(run.values)
    tried = np.array([line_states for _, line_states in plan])
    fit = fit_drifting(tried, readings, surface.states, np.array(run.times_s), roles == "held-out")
    if fit.held_out_db > -3:
        raise DeviceError(
            f"{run.path}: the readings do not follow the patterns (held-out error "
            f"{fit.held_out_db:.1f} dB), so no calibration is written. Check that the antennas "
            "face the surface, the trace, the settling time and the noise; then give a new --run."
        )
    paths = paths or header.paths
    values, scales, swings, agreement = element_reflections(
        aperture, frequencies, paths, fit.link.terms
    )
    if agreement < 0.6:
        warn(
            f"the elements agree with each other to only {agreement:.2f} of 1, so the antennas' "
            "positions or the wiring are probably wrong. Correct them, and fit the run again."
        )
    dead = np.argwhere(suspected_dead(swings).reshape(surface.shape)).tolist()
    result = Calibrated(
        readings=len(readings),
        held_out_error_db=fit.held_out_db,
        uncertainty=float(np.median(fit.term_error * scales)),
        drift_deg=fit.drift_deg,
        suspected_dead=dead,
        synthetic=header.synthetic,
    )
    notes = _notes(run, header, paths, result)
    notes["unseen"] = (
        f"{unseen_error(aperture, values):.3g} rms estimated for the part common to all states"
    )
    write_calibration(output, ReflectionTable(str(output), values, frequencies, notes))
    return result


def _plan(header: Header) -> tuple[Aperture, list[tuple[Role, Ints]]]:
    """The aperture has the unit cell's reflections."""
    surface, frequencies = header.surface, np.array(header.frequencies_hz)
    table = ideal_table(surface.states)
    if header.cell:
        if len(header.cell) != 2 * len(frequencies) * surface.states:
            raise InputError("the run's unit cell is damaged. Give it again with --calibration.")
        values = np.array(header.cell).view(np.complex128).reshape(-1, 1, 1, surface.states)
        table = ReflectionTable(header.cell_name, values, frequencies)
    # Elements listed as faulty are measured like the rest.
    whole = surface.model_copy(update={"dead": (), "stuck": ()})
    aperture = Aperture("the run's surface", whole, table, frequencies[len(frequencies) // 2])
    unknowns(lines := len(aperture.lines), surface.states)
    return aperture, calibration_plan(lines, surface.states, header.repeats, header.seed)


def _check_states(run: Run, aperture: Aperture, plan: list[tuple[Role, Ints]]) -> None:
    for index, states in enumerate(run.states):
        if index >= len(plan) or states != to_hex(
            aperture.spread(plan[index][1]), aperture.surface
        ):
            raise InputError(
                f"{run.path}, line {index + 2}: this is not the pattern that belongs here. "
                "Remove this line and those after it, and resume."
            )


def _notes(run: Run, header: Header, paths: Paths, result: Calibrated) -> dict[str, str]:
    started = datetime.fromtimestamp(run.times_s[0], UTC)
    notes = (
        {"synthetic": "the tiles were simulated and no hardware was measured"}
        if result.synthetic
        else {}
    )
    return notes | {
        "measured": f"{started:%Y-%m-%d %H:%M} UTC over the air in {result.readings} readings",
        "instrument": header.instrument,
        "tiles": " ".join(header.tiles),
        "geometry": f"source at {paths.transmitter} and receiver at {paths.targets[0]}",
        "assumed": f"the scale and the part common to all states are from {header.cell_name}",
        "uncertainty": f"{result.uncertainty:.3g} rms in each reflection",
        "held-out error": f"{result.held_out_error_db:.1f} dB",
        "drift": f"{result.drift_deg:.1f} degrees over the run",
        "suspected dead": " ".join(f"({r} {c})" for r, c in result.suspected_dead) or "none",
    }
