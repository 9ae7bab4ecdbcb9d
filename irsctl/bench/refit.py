"""Fitting finished runs again, alone or joined, with no tile and no instrument."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from irsctl.bench.calibrate import check_paths, run_path, unplugged
from irsctl.bench.calibrated import Calibrated
from irsctl.bench.run_fit import evenly, fit_runs
from irsctl.bench.run_plan import Fitting, Readings, aperture_of, cell_of, corrections, is_finished
from irsctl.bench.turntable_fit import fit_table
from irsctl.devices.identity import same_tile
from irsctl.errors import InputError, noted, warn
from irsctl.estimate.calibration.surface_fit import wrong_unit
from irsctl.formats.native.run_file import MAX_BYTES, Header, Run, is_run
from irsctl.formats.native.surface_file import DEMO_TABLE
from irsctl.model.aperture import Aperture
from irsctl.model.request import Band, Paths
from irsctl.model.surface import Surface
from irsctl.model.units import show_frequency
from irsctl.model.validation import as_plain, validated
from irsctl.support.arrays import Floats
from irsctl.support.files import MEGABYTE, PathLike

CellFor = Callable[[Surface, float], Aperture | None]
"""For a surface and a frequency: the unit cell that replaces the runs' own, if any."""
MAX_RUNS = 16
_SAME_HZ, _SAME_PITCH = (
    1,
    1e-3,
)  # what the rounding of a typed number may leave; the second is a ratio
_ONE_SURFACE = "Join only runs of one surface."
_OF_THE_SURFACE = {
    "shape": "their rows and columns",
    "states": "the number of states",
    "codes": "the states' codes",
    "lattice": "the lattice",
    "is_present": "their absent elements",
    "transmissive": "the source's side",
    "group_of": "their groups",
    "prephase": "the prephase",
}


class Refit(Fitting):
    span: Band | None = None
    points: Annotated[int, Field(ge=1)] | None = None


def refit(
    run: Run,
    output: PathLike,
    paths: Paths,
    surface: Surface | None,
    cell_for: CellFor,
    how: Refit,
) -> Calibrated:
    """`paths`, and any `surface` and unit cell, replace those that the run was started with."""
    check_paths(paths)
    return _fit(
        [run], [run.header.model_copy(update={"paths": paths})], output, surface, cell_for, how
    )


def fit_files(
    paths: Sequence[PathLike],
    output: PathLike,
    surface: Surface | None,
    cell_for: CellFor,
    how: Refit,
) -> Calibrated:
    """Join the runs in these files."""
    _check_files(paths, output)
    with noted() as notes:
        runs = [run for path in paths if (run := Run.load(path))]
        headers = [run.header for run in runs]
        result = _fit(runs, headers, output, surface, cell_for, how)
        return replace(result, warnings=tuple(notes))


def is_table(paths: Sequence[PathLike]) -> bool:
    """Whether the one file is a turntable's table of levels, and not a run of `calibrate`."""
    if len(paths) != 1 or is_run(path := paths[0]) or str(path).lower().endswith(".jsonl"):
        return False
    return os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises for an impossible name


def for_runs(keys: Mapping[str, Any]) -> Refit:
    """The keywords of a fit that the user gave, if they all apply to runs."""
    given = _given(keys)
    if others := sorted(given.keys() - Refit.model_fields.keys()):
        raise InputError(
            f"{others[0]}: it applies only to a turntable's table, since a run holds its own "
            "set-up. Drop it."
        )
    return validated(Refit, given)


def for_table(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of a fit that the user gave, if they all apply to a turntable's table."""
    given = _given(keys)
    if others := sorted(given.keys() & Refit.model_fields.keys() - {"coupling"}):
        raise InputError(f"{others[0]}: it applies only to runs, and not to a table. Drop it.")
    return given


def _given(keys: Mapping[str, Any]) -> dict[str, Any]:
    unset = {key for key, value in keys.items() if value is None or value is False}
    return {key: value for key, value in keys.items() if key not in unset or key == "coupling"}


def fit_for_aperture(
    aperture: Aperture, runs: Any, output: PathLike, keys: Mapping[str, Any]
) -> Calibrated:
    """The same for a controller. `runs` is one file or several, and is not yet checked."""
    paths = list(runs) if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"runs: give a list of run files, not {runs!r:.60}.")
    if is_table(paths):
        return fit_table(paths[0], output, aperture, for_table(keys))
    surface = None if aperture.name == "demo" else aperture.surface
    cell = None if aperture.table.is_ideal or aperture.table.name == DEMO_TABLE else aperture
    return fit_files(paths, output, surface, lambda *_: cell, for_runs(keys))


def _fit(
    runs: Sequence[Run],
    headers: Sequence[Header],
    output: PathLike,
    surface: Surface | None,
    cell_for: CellFor,
    how: Refit,
) -> Calibrated:
    for run, header in zip(runs, headers, strict=True):
        if not is_finished(run):
            raise InputError(f"{run.path}: it is unfinished. Repeat the command that started it.")
        if message := wrong_unit([header.paths.transmitter, *header.paths.targets]):
            warn(message if len(runs) == 1 else f"{run.path}: {message}")
    for first, second in combinations(runs, 2):
        if first.times_s == second.times_s and np.array_equal(first.values, second.values):
            raise InputError(
                f"{second.path}: this run is given twice, also as {first.path}. Name each run once."
            )
    _check_alike(runs, headers, _other_surface)
    if surface:
        headers = [_corrected(run, h, surface) for run, h in zip(runs, headers, strict=True)]
    _check_alike(runs, headers, _other_tiles)
    frequencies_hz = _chosen_frequencies(runs, how)
    cell = cell_for(headers[0].surface, frequencies_hz[0])
    if not cell and len(runs) > 1:  # one unit cell for all: the first that a run was given
        cell = next((aperture_of(header) for header in headers if header.cell), None)
    each = []
    for run, header in zip(runs, headers, strict=True):
        own = np.array(header.frequencies_hz)
        chosen = np.abs(own[:, None] - frequencies_hz).argmin(axis=0)
        if cell:  # the frequencies that are not chosen may lie beyond the cell's
            covered = tuple(own.clip(frequencies_hz[0], frequencies_hz[-1]))
            header = header.model_copy(update=cell_of(cell, covered))
        each.append(Readings(run, header, chosen))
    return fit_runs(each, output, how)


def _check_files(paths: Sequence[PathLike], output: PathLike) -> None:
    if not 1 <= len(paths) <= MAX_RUNS:
        raise InputError(f"runs: give 1 to {MAX_RUNS} files, and not {len(paths)}.")
    for path in paths:
        if not is_run(path):
            what = "this is no measurement run" if os.path.isfile(path) else "there is no such run"  # noqa: PTH113
            raise InputError(
                f"{path}: {what}. Name the .run.jsonl files of a calibration, or else just one "
                "table of a turntable's readings."
            )
        run_path(output, path)
    if sum(Path(path).stat().st_size for path in paths) > MAX_BYTES:
        raise InputError(f"runs: together they exceed {MAX_BYTES // MEGABYTE} MB. Give fewer.")


def _check_alike(
    runs: Sequence[Run], headers: Sequence[Header], difference: Callable[[Header, Header], str]
) -> None:
    for run, header in zip(runs[1:], headers[1:], strict=True):
        if why := difference(headers[0], header):
            raise InputError(f"{runs[0].path} and {run.path} cannot be joined: {why}")


def _other_surface(first: Header, second: Header) -> str:
    one, other = first.surface, second.surface
    differences = [
        words
        for key, words in _OF_THE_SURFACE.items()
        if not np.array_equal(getattr(one, key), getattr(other, key))
    ]
    if not np.allclose(one.pitch_m, other.pitch_m, rtol=_SAME_PITCH):
        differences.append("the pitch")
    if differences:
        return f"their surfaces differ in {differences[0]}. {_ONE_SURFACE}"
    if first.synthetic != second.synthetic:
        return f"only one of them was simulated. {_ONE_SURFACE}"
    return ""


def _other_tiles(first: Header, second: Header) -> str:
    mountings = corrections(first, second.surface)
    if not mountings or any(m.flipped.any() or (m.stated != m.real).any() for m in mountings):
        return "their tiles are mounted differently. If one was wrong, give the right --surface."
    if not first.synthetic and not all(map(same_tile, first.tiles, second.tiles)):
        then, now = " ".join(first.tiles), " ".join(second.tiles)
        return f"one measured the tiles {then} and the other {now}. {_ONE_SURFACE}"
    return ""


def _chosen_frequencies(runs: Sequence[Run], how: Refit) -> Floats:
    """Those that all runs have, within any span and thinned to any number of points."""
    grid = np.array(runs[0].header.frequencies_hz)
    for number, run in enumerate(runs[1:], 1):
        is_shared = np.abs(grid[:, None] - run.header.frequencies_hz).min(axis=1) <= _SAME_HZ
        if not is_shared.any():
            before = " and ".join(str(one.path) for one in runs[:number])
            raise InputError(
                f"{run.path} has no frequency in common with {before}: it has "
                f"{_span(np.array(run.header.frequencies_hz))}, against {_span(grid)}. Measure "
                "each run with the same --span and --points."
            )
        grid = grid[is_shared]
    low, high = how.span or (0, np.inf)
    if not len(inside := np.flatnonzero((grid >= low - _SAME_HZ) & (grid <= high + _SAME_HZ))):
        if len(runs) > 1:
            raise InputError(f"span: the runs share no frequency in it, but only {_span(grid)}.")
        raise InputError(f"span: {runs[0].path} has no frequency in it. It covers {_span(grid)}.")
    if max(len(run.header.frequencies_hz) for run in runs) > len(grid):
        warn(
            f"the runs share only {len(grid)} of their frequencies, so the file has {_span(grid)}."
        )
    return grid[evenly(inside, min(how.points or len(inside), len(inside)))]


def _span(frequencies_hz: Floats) -> str:
    return " to ".join(dict.fromkeys(map(show_frequency, frequencies_hz[[0, -1]])))


def _corrected(run: Run, header: Header, surface: Surface) -> Header:
    """A tile is known by its place in the file; or by its device, if those were exchanged."""
    if surface.shape != header.surface.shape:
        raise InputError(f"{run.path}: it measured another surface. Drop --surface.")
    devices, names = [tile.device for tile in surface.all_tiles], header.tiles
    if len(set(devices)) == len(devices) > 1 and set(devices) == set(header.devices):
        tiles = [surface.tiles[devices.index(device)] for device in header.devices]
        surface = validated(Surface, as_plain(surface) | {"tiles": tiles})
        names = tuple(header.tiles[header.devices.index(device)] for device in devices)
    if not corrections(run.header, surface):
        warn(
            f"{run.path} was measured with other tiles, groups or states, so --surface is not used."
        )
        return header
    return header.model_copy(update={"surface": unplugged(surface), "tiles": names})
