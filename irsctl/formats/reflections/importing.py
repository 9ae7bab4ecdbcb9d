"""From the files that a lab has to one calibration table."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.variables import holds_variables
from irsctl.formats.binary.workbook import is_workbook
from irsctl.formats.native.calibration_file import is_ours, notes_in
from irsctl.formats.reflections.array_files import read_arrays
from irsctl.formats.reflections.assembling import assemble, notes_of
from irsctl.formats.reflections.citifile import is_citifile, read_citifile
from irsctl.formats.reflections.labels import STATE, state_value
from irsctl.formats.reflections.mdif import is_mdif, read_mdif
from irsctl.formats.reflections.options import (
    Readings,
    ReadOptions,
    check_plausible,
    check_size,
    tabulate,
)
from irsctl.formats.reflections.pairing import stem
from irsctl.formats.reflections.state_assignment import Numbered
from irsctl.formats.reflections.tables import MAX_BYTES, read_table
from irsctl.formats.reflections.touchstone import is_touchstone, read_touchstone
from irsctl.formats.reflections.traces import Trace
from irsctl.formats.reflections.workbook_tables import read_workbook
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.files import decode, read_bytes
from irsctl.support.progress import progress_bar

MAX_FILES = 100_000
Named = dict[str, int]  # what a file's name says: its row, column, element or state


def list_files(paths: Sequence[str], pattern: str | None) -> list[tuple[str, Named]]:
    paths = [found for path in paths for found in _expanded(path)]
    if not pattern:
        if folder := next((path for path in paths if Path(path).is_dir()), None):
            raise InputError(
                f"{folder}: this is a folder. Say how its files are named, as in "
                '--pattern "r{row}_c{column}_s{state}.s1p".'
            )
        return [(path, {}) for path in paths]
    expression, found, unmatched = _name_expression(pattern), [], []
    depth = "/".join("*" * len(pattern.split("/")))
    for path in map(Path, paths):
        for file in sorted(path.glob(depth)) if path.is_dir() else [path]:
            if match := expression.search("/" + file.as_posix()):
                found.append((str(file), {k: int(v) for k, v in match.groupdict().items()}))
            elif not file.name.startswith("."):
                unmatched.append(file)
    if not 0 < len(found) <= MAX_FILES:
        example = f", such as {unmatched[0]}" if unmatched else ""
        raise InputError(
            f"pattern: {len(found)} files match {pattern}, and {len(unmatched)} do not{example}. "
            f"It must match 1 to {MAX_FILES}."
        )
    if unmatched:
        warn(f"{len(unmatched)} file(s) do not match the pattern and are left out: {unmatched[0]}.")
    return found


def _expanded(path: str) -> list[str]:
    """Windows shells leave wildcards to the program. No name there can hold a * or a ?."""
    if not re.search(r"[*?]", path) or os.path.lexists(path):
        return [path]
    if not (found := glob.glob(path.replace("[", "[[]"))):  # noqa: PTH207 - it may be absolute
        raise InputError(f"{path}: no file matches. Check the folder.")
    return sorted(found, key=str.lower)


def import_table(
    files: Sequence[tuple[str, Named]],
    how: ReadOptions,
    surface: Surface | None,
    reference: str | None,
    conjugate: bool,
) -> tuple[ReflectionTable, list[str]]:
    """The table, and for each state where it came from."""
    in_order = len(files) == 1 or not any(named for _, named in files)
    one_each = in_order and (
        len({stem(name) for name, _ in files}) > 1 or len({name for name, _ in files}) < len(files)
    )
    listings: Counter[str] = Counter()
    traces: list[Trace] = []
    notes: dict[str, str] = {}
    with progress_bar("Import", len(files), None if len(files) > 50 else False) as advance:
        count = 0.0
        for name, named in files:
            own, own_notes = _read(name, how, surface, one_each or "state" in named)
            listings[name] += 1
            if listings[name] > 1:  # two states may be alike
                own = [replace(trace, file=f"{name} ({listings[name]})") for trace in own]
            traces += [_placed(trace, named, how, surface) for trace in own]
            notes |= own_notes
            count += sum(len(t.values) / (1 if t.quantity == "complex" else 2) for t in own)
            check_size(name, int(count))
            advance("")
    readings, how_read = assemble(traces, how, in_order)
    named_traces = how_read.traces
    del traces
    if reference:
        plate, plate_read = _plate(reference, how, surface)
        readings = replace(readings, values=-readings.values / _plate_under(readings, plate))
        notes["reference"] = f"{Path(reference).name} taken as a metal plate (-1)"
        named_traces = named_traces + plate_read.traces
    kinds = {found[0]: t.file for t in named_traces if (found := re.search(r"S\d\d", t.name))}
    if len(kinds) > 1:
        listing = " and ".join(f"{trace} in {name}" for trace, name in kinds.items())
        warn(f"the files hold different traces: {listing}. Check that they belong together.")
    if conjugate:
        readings = replace(readings, values=readings.values.conj())
        notes["conjugated"] = "from the exp(-jwt) convention"
    table = tabulate(readings, surface)
    check_plausible(readings, table)
    if table.values.shape[-1] == 1:
        warn("it has only state 0, but a surface has at least two. Give one file for each state.")
    names = " ".join(Path(name).name for name, _ in files[:16]) + (
        " ..." if len(files) > 16 else ""
    )
    notes["imported"] = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC from {names}"
    for key, note in (("parameter", how.parameter), ("where", " ".join(how.where))):
        notes |= {key: note} if note else {}
    return replace(table, notes=notes | notes_of(how_read)), how_read.account()


def _read(
    name: str, how: ReadOptions, surface: Surface | None, one_state: bool
) -> tuple[list[Trace], dict[str, str]]:
    data = read_bytes(name, MAX_BYTES)
    if is_workbook(name, data):
        return read_workbook(name, data, how, surface), {}
    if holds_variables(name, data):
        return read_arrays(name, data, how, surface, one_state), {}
    text = decode(data, name)
    del data
    if is_citifile(text):
        return read_citifile(name, text, how), {}
    if is_mdif(name, text):
        return read_mdif(name, text, how), {}
    if is_touchstone(name, text):
        return read_touchstone(name, text, how), {}
    return read_table(name, text, how, surface), notes_in(text) if is_ours(text) else {}


def _plate(name: str, how: ReadOptions, surface: Surface | None) -> tuple[Readings, Numbered]:
    """Of the options that choose among traces, only those for labels that it has apply."""
    traces = _read(name, how, surface, one_state=True)[0]
    own = {label.lower() for trace in traces for label in trace.labels}
    where = tuple(one for one in how.where if one.partition("=")[0].strip().lower() in own)
    return assemble(traces, how.model_copy(update={"states": None, "where": where}), in_order=True)


def _name_expression(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{[^{}]*\}|\*+)", pattern)
    names = [part[1:-1].partition(":")[0] for part in parts[1::2] if part[0] == "{"]
    names = ["column" if name == "col" else name for name in names]
    valid = [{"row", "column"}, {"element"}, set()]
    if (
        not names
        or len(set(names)) < len(names)
        or set(names) - {"state"} not in valid
        or len(parts) > 17
    ):
        raise InputError(
            "pattern: use {row} and {column}, or {element}, and {state}, once each, with * for "
            "any other text."
        )
    fields = iter(names)
    for index, part in enumerate(parts):
        if index % 2 == 0:
            parts[index] = re.escape(part)
        else:
            parts[index] = (
                rf"(?<!\d)(?P<{next(fields)}>\d{{1,8}})(?!\d)" if part[0] == "{" else "[^/]*"
            )
    return re.compile("/" + "".join(parts) + "$", re.IGNORECASE)


def _placed(trace: Trace, named: Named, how: ReadOptions, surface: Surface | None) -> Trace:
    """With what its file's name says."""
    known = {key: value - how.one_based * (key != "state") for key, value in named.items()}
    if min(known.values(), default=0) < 0:
        raise InputError(f"{trace.file}: its name counts from 0. Drop --one-based.")
    if "element" in known:
        if not surface:
            raise InputError("pattern: {element} needs the surface's shape. Give --surface.")
        known["row"], known["column"] = divmod(known.pop("element"), surface.columns)
    stated = trace.labels[STATE].key if STATE in trace.labels else None
    for key, own in (("state", stated), ("row", trace.rows), ("column", trace.columns)):
        if key in known and own is not None and np.any(own != known[key]):
            raise InputError(f"{trace.file}: its name and its content give different {key}s.")
    if "state" in known:
        trace = replace(trace, labels=trace.labels | {STATE: state_value(known["state"])})
    if "row" in known:
        rows, columns = (np.full(len(trace.values), known[key]) for key in ("row", "column"))
        trace = replace(trace, rows=rows, columns=columns, element=(known["row"], known["column"]))
    return trace


def _plate_under(readings: Readings, plate: Readings) -> np.ndarray:
    """The plate's value at each reading's frequency and element."""
    if plate.states is not None and plate.states.any():
        raise InputError(f"{plate.name}: a reference has no states. Give the plate's own file.")
    table = tabulate(replace(plate, states=np.zeros(len(plate.values), np.int64)), None)
    frequencies = readings.frequencies_hz
    if frequencies is None:
        if len(table.values) > 1:
            raise InputError(f"{plate.name}: it has frequencies, but the states' files have none.")
        values, index = table.values[..., 0], np.zeros(len(readings.values), np.int64)
    else:
        grid, index = np.unique(frequencies, return_inverse=True)
        values = np.array([table.at(frequency)[..., 0] for frequency in grid])
    where: tuple[np.ndarray | int, np.ndarray | int] = (0, 0)
    if table.per_element:
        rows, columns = readings.rows, readings.columns
        if (
            rows is None
            or columns is None
            or (rows.max() + 1, columns.max() + 1) != values.shape[1:]
        ):
            raise InputError(f"{plate.name}: it is for other elements than the states' files.")
        where = rows, columns
    if not values.all():
        raise InputError(f"{plate.name}: a value is zero, so nothing can be divided by it.")
    return np.asarray(values[index, *where])
