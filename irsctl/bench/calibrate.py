"""Calibration over the air: start or resume a run, play its plan, and fit the readings."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.bench.calibrated import Calibrated
from irsctl.bench.capture_loop import reading_loop
from irsctl.bench.probing import AnyRig
from irsctl.bench.run_plan import (
    Fitting,
    Readings,
    aperture_of,
    cell_of,
    check_coupling,
    check_limits,
    corrections,
    is_finished,
    plan_of,
    sampling_of,
)
from irsctl.devices.identity import same_tile
from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, InputError, noted, warn
from irsctl.estimate.calibration.mountings import really_held
from irsctl.formats.native.run_file import Header, Run, is_run
from irsctl.instruments.capture.meter import CaptureMeter
from irsctl.instruments.instrument import (
    Instrument,
    check_decibels,
    checked_reading,
    without_repeats,
)
from irsctl.instruments.readings import ReadingOptions, check_looks_like_db
from irsctl.model import units
from irsctl.model.aperture import Aperture
from irsctl.model.request import Paths
from irsctl.model.states import to_hex
from irsctl.model.surface import Surface
from irsctl.model.validation import as_plain, parsed, switch, validated
from irsctl.support.files import PathLike
from irsctl.support.locks import sole_writer
from irsctl.support.progress import progress_bar

_EARLY_CHECK_READINGS = 32  # a judgement: a run whose readings are all equal by then is stopped
# A judgement: a group whose terms sum to less than this share of their magnitudes cancels itself.
_MIN_GROUP_COHERENCE = 0.2
_IN_WORDS = {  # what differs, for the keys of a run's header
    "paths": "antenna positions",
    "surface": "keys in its surface file",
    "instrument": "instrument settings",
    "frequencies_hz": "frequencies",
    "cell": "unit cell values",
    "seed": "random patterns (another seed)",
}


def run_calibration(
    rig: AnyRig,
    measure: Callable[[], Any],
    output: PathLike,
    *,
    run: PathLike | None,
    frequencies_hz: ArrayLike | None,
    paths: Mapping[str, Any],
    plan: dict[str, Any],
    fitting: Mapping[str, Any],
    reading: ReadingOptions,
    progress: bool | None,
) -> Calibrated:
    """Take the readings that the run still lacks, fit them, and write the calibration `output`.

    `paths`, `plan` and `fitting` are the user's keys for `Paths`, `Header` and `Fitting`. `plan`
    may also have `every_state`. They are checked before any port opens.
    """
    from irsctl.bench.run_fit import fit_runs  # it loads SciPy, which a plain steer does without

    measure = reading.reader(measure)
    if frequencies_hz is None:
        measure = without_repeats(measure)
    path, tiles, cell = run_path(output, run), rig.tiles, rig.current()
    plan, how = dict(plan), validated(Fitting, fitting)
    every_state = switch("every_state", plan.pop("every_state", False))
    plan |= sampling_of(cell, every_state or bool(how.coupling))
    wanted = wanted_header(cell, measure, frequencies_hz, validated(Paths, paths), plan)
    check_coupling(wanted, False, how)
    with sole_writer(path, "Wait for it to end, or give --run another name."), noted() as notes:
        started = start_or_resume(path, output, wanted, cell, tiles)
        tiles.lock.run(
            partial(play, started, wanted.surface, tiles, measure, reading, output, how, progress)
        )
        header = started.header.model_copy(update={"surface": wanted.surface, "tiles": tiles.names})
        chosen = np.flatnonzero(np.isin(header.frequencies_hz, wanted.frequencies_hz))
        result = fit_runs([Readings(started, header, chosen)], output, how, progress)
        return replace(result, warnings=tuple(notes))


def check_paths(paths: Paths) -> None:
    if len(paths.targets) != 1:
        raise InputError(
            "give the receiver's position in metres with --to-point (to_point= in Python), or its "
            "direction with --to or --to-azel. Give exactly one of them."
        )


def run_path(output: PathLike, run: PathLike | None) -> Path:
    chosen = Path(output).with_suffix(".run.jsonl") if run is None else Path(run)
    if os.path.realpath(chosen) == os.path.realpath(output):
        raise InputError(f"{output}: the run and the calibration need different names.")
    if is_run(output):
        raise InputError(f"{output}: this holds a run's readings. Write the calibration elsewhere.")
    if not Path(output).absolute().parent.is_dir() or Path(output).is_dir():
        raise InputError(f"{output}: cannot write there. Give a file in a folder that exists.")
    return chosen


def wanted_header(
    aperture: Aperture,
    measure: Callable[[], Any],
    frequencies_hz: ArrayLike | None,
    paths: Paths,
    plan: dict[str, Any],
) -> Header:
    """The header that the arguments ask for, as far as it is known without asking a tile."""
    check_paths(paths)
    aperture.check_source(paths.transmitter)
    if frequencies_hz is None:
        frequencies_hz = getattr(measure, "frequencies_hz", aperture.frequency_hz)
    listed = np.ravel(np.asarray(frequencies_hz, object))
    grid = [parsed("frequencies_hz", units.frequency, f) for f in listed]
    if not grid or (np.diff(grid) <= 0).any():
        raise InputError("frequencies_hz: they must rise. Use a frequency sweep, not a CW sweep.")
    known = {
        "surface": unplugged(aperture.surface),
        "paths": paths,
        "frequencies_hz": grid,
        "instrument": measure.name if isinstance(measure, Instrument) else "the user's own",
        "devices": [tile.device for tile in aperture.surface.all_tiles],
    }
    return validated(
        Header, plan | known | {"cell_name": "", "cell": None, "tiles": (), "synthetic": False}
    )


def unplugged(surface: Surface) -> Surface:
    """The surface without its tiles' addresses, which may change when a run is resumed."""
    tiles = [as_plain(tile) | {"device": None} for tile in surface.tiles]
    return validated(Surface, as_plain(surface) | {"tiles": tiles, "calibration": None})


def start_or_resume(
    path: PathLike, output: PathLike, header: Header, cell: Aperture, tiles: Tiles
) -> Run:
    if not (run := Run.load(path)):
        check_limits(header, False, path, output)
    elif is_finished(run) and set(header.frequencies_hz) < set(run.header.frequencies_hz):
        header = header.model_copy(update={"frequencies_hz": run.header.frequencies_hz})
    header = header.model_copy(update=cell_of(cell, header.frequencies_hz))
    _check_groups(header)
    tiles.connect()
    # A described tile in another process cannot say that it is simulated, but its bench does.
    synthetic = tiles.simulated or (tiles.hide_restarts and "simulated" in header.instrument)
    known = {"tiles": tiles.names, "synthetic": synthetic, "confirmation": tiles.wall.confirmation}
    header = header.model_copy(update=known)
    if run:
        _check_resumable(run, header)
        if not is_finished(run):
            run.lower_confirmation(tiles.wall.confirmation)
        return run
    _warn_of_geometry(header)
    return Run.create(path, header)


def play(
    run: Run,
    surface: Surface,
    tiles: Tiles,
    measure: Callable[[], Any],
    reading: ReadingOptions,
    output: PathLike,
    how: Fitting,
    progress: bool | None,
) -> None:
    """Take the readings of the run's plan that are still missing.

    `surface` may correct the run's mounting; the tiles get the same outputs either way.
    """
    if is_finished(run):
        warn(
            f"{run.path} is finished, so it is only fitted again. To measure anew, name a new run."
        )
        return
    aperture, plan = aperture_of(run.header), plan_of(run)
    remounting = corrections(run.header, surface) or []

    # A capture's readings all come at its end, which must not pass for a pause before them.
    is_captured, first_shown = isinstance(measure, CaptureMeter), dict[int, float]()

    def show(index: int) -> None:
        if is_captured:
            first_shown.setdefault(index, time.time())
        tiles.show(aperture.spread(really_held(plan.states[index], remounting, surface.states)))

    def keep(index: int, values: np.ndarray, held: bool | None) -> None:
        digits = to_hex(aperture.spread(plan.states[index]), surface)
        run.add(digits, values, bool(held), first_shown.pop(index, None))

    # Where latching is not read back, each reading's own check has to show a damaged command.
    at_once = not (tiles.verifies_readings or is_captured)
    loop = reading_loop(
        tiles, aperture, show, measure, keep, reading.settle_s, lambda x, _: _checked(x, run)
    )
    with run.appending(), loop:
        if not run.values:
            if not is_captured:  # only its first reading shows what kind a function gives
                loop.take(0, at_once=True)
            if run.is_power or (isinstance(measure, CaptureMeter) and measure.reads_power):
                check_limits(run.header, True, run.path, output)
                check_coupling(run.header, True, how)
                plan = plan_of(run, is_power=True)
        with progress_bar("Measure", len(plan.states), progress, len(run.values)) as advance:
            for index in range(len(run.values), len(plan.states)):
                if index == _EARLY_CHECK_READINGS and not is_captured:
                    _check_early(run, reading.unit)
                loop.take(index, at_once)
                advance("")
            loop.check()


def _checked(given: object, run: Run) -> np.ndarray:
    values, count = checked_reading(given), len(run.header.frequencies_hz)
    is_power = not np.iscomplexobj(values)
    if values.size != count:
        raise InputError(
            f"measure: it returned {values.size} value(s), but the run has {count} frequencies. "
            "Return complex S21 or power in dB for each, and name them in frequencies_hz."
        )
    if run.values and is_power != run.is_power:
        kind = "power in dB" if run.is_power else "complex values"
        raise InputError(f"measure: {run.path} holds {kind}. Return those, or give a new --run.")
    check_decibels(values)
    return values


def _check_early(run: Run, unit: str) -> None:
    values = np.array(run.values)
    if (values == values[0]).all():
        raise DeviceError(
            "measure: its reading never changes, so the readings do not follow the patterns. "
            "Check that it takes a new sweep; then give a new --run."
        )
    if unit == "dB":
        try:
            check_looks_like_db(values, of_random_states=True)
        except InputError as error:
            raise InputError(f"{error} Then give a new --run.") from None


def _check_groups(header: Header) -> None:
    aperture = aperture_of(header)
    z = aperture.terms(header.paths.transmitter, header.paths.targets)[0][:, None]
    if (
        np.abs(aperture.sum_by_line(z)) < _MIN_GROUP_COHERENCE * aperture.sum_by_line(np.abs(z))
    ).any():
        raise InputError(
            "from there, the elements of a group cancel each other. Put both antennas in the "
            "plane that the groups steer in."
        )


def _check_resumable(run: Run, header: Header) -> None:
    then, now = as_plain(run.header), as_plain(header)
    # A run of every state keeps its plan, whichever plan a new run would get. So the stride is
    # left out of the comparison below.
    then.pop("state_stride", None)
    has_same_states = header.surface.states == run.header.surface.states
    if run.header.state_stride > header.state_stride and has_same_states:
        raise InputError(
            f"{run.path}: this run measures only some of the states. To measure every state, give "
            "the calibration or --run a new name. To resume it, drop --every-state and --coupling."
        )
    if len(header.tiles) == len(run.header.tiles) and all(
        map(same_tile, header.tiles, run.header.tiles)
    ):
        now["tiles"] = then["tiles"]
    if corrections(run.header, header.surface):
        now["surface"]["tiles"] = then["surface"]["tiles"]
    for described in (then, now):
        described["surface"].pop("custom", None)  # a longer wait may be what a resume needs
    for key in then:
        if now[key] != then[key] and key not in ("format", "cell_name", "devices", "confirmation"):
            what = _IN_WORDS.get(key, key)
            if key == "paths":
                ends = run.header.paths.transmitter, run.header.paths.targets[0]
                what += ": the source at {} and the receiver at {}".format(*ends)
            raise InputError(
                f"{run.path}: this run was started with other {what}. To resume it, restore those. "
                "To take new readings, give the calibration or --run a new name. To fit a finished "
                "run again under corrections, run irsctl calibration measure without --instrument."
            )


def _warn_of_geometry(header: Header) -> None:
    from irsctl.estimate.calibration.illumination import NominalGeometry
    from irsctl.estimate.calibration.surface_fit import wrong_unit
    from irsctl.estimate.calibration.wiring import WiringCheck

    ends = header.paths.transmitter, header.paths.targets[0]
    if message := wrong_unit(ends):
        warn(message)
    if hidden := WiringCheck(NominalGeometry(aperture_of(header), *ends)).blind_spots():
        more = f", or {len(hidden) - 3} more such mistakes" if len(hidden) > 3 else ""
        warn(
            f"with the antennas there, the readings cannot tell if {', or if '.join(hidden[:3])}"
            f"{more}. To have the wiring checked, put the receiver well away from "
            f"{header.surface.specular_direction}, by different angles in x and in y; for a wall, "
            "bring an antenna close."
        )
