"""From the files that a lab has to one calibration table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.array_files import is_array, read_array
from irsctl.formats.calibration_file import notes_in
from irsctl.formats.reflection_lists import (
    Readings,
    ReadOptions,
    check_plausible,
    check_size,
    tabulate,
)
from irsctl.formats.tables import MAX_BYTES, read_table
from irsctl.formats.touchstone import is_touchstone, read_touchstone
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.files import decode, read_bytes
from irsctl.support.progress import progress_bar

MAX_FILES = 100_000
Labels = dict[str, int]  # what a file's name or place says: its row, column, element or state


def list_files(paths: Sequence[str], pattern: str | None) -> list[tuple[str, Labels]]:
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


def import_table(
    files: Sequence[tuple[str, Labels]],
    how: ReadOptions,
    surface: Surface | None,
    reference: str | None,
    conjugate: bool,
) -> ReflectionTable:
    in_order = len(files) > 1 and not any(labels for _, labels in files)
    parts = []
    notes: dict[str, str] = {}
    with progress_bar("Import", len(files), None if len(files) > 50 else False) as advance:
        count = 0
        for name, labels in files:
            part, own_notes = _read(name, how, surface, in_order or "state" in labels)
            parts.append(_labelled(part, labels, how, surface))
            notes |= own_notes
            check_size(name, count := count + len(part.values))
            advance("")
    if all(part.states is None for part in parts) and (in_order or len(parts) == 1):
        parts = [
            _labelled(part, {"state": state}, how, surface) for state, part in enumerate(parts)
        ]
        _check_order([name for name, _ in files])
    readings = _joined(parts)
    if how.one_based and readings.states is not None and readings.states.min() == 1:
        readings = replace(readings, states=readings.states - 1)
    if reference:
        plate = _read(reference, how, surface, one_state=True)[0]
        readings = replace(readings, values=-readings.values / _plate_under(readings, plate))
        notes["reference"] = f"{Path(reference).name} taken as a metal plate (-1)"
        parts.append(plate)
    named = {found[0]: p.name for p in parts if (found := re.search(r"S\d\d", p.trace))}
    if len(named) > 1:
        listing = " and ".join(f"{trace} in {name}" for trace, name in named.items())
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
    return replace(table, notes=notes | ({"parameter": how.parameter} if how.parameter else {}))


def _read(
    name: str, how: ReadOptions, surface: Surface | None, one_state: bool
) -> tuple[Readings, dict[str, str]]:
    data = read_bytes(name, MAX_BYTES)
    if is_array(name, data):
        return read_array(name, data, how, surface, one_state), {}
    text = decode(data, name)
    del data
    if is_touchstone(name, text):
        return read_touchstone(name, text, how), {}
    notes = notes_in(text) if "irsctl calibration" in text[:100] else {}
    return read_table(name, text, how, surface), notes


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
                rf"(?<!\d)(?P<{next(fields)}>\d{{1,7}})(?!\d)" if part[0] == "{" else "[^/]*"
            )
    return re.compile("/" + "".join(parts) + "$", re.IGNORECASE)


def _labelled(
    part: Readings, labels: Labels, how: ReadOptions, surface: Surface | None
) -> Readings:
    known = {key: value - how.one_based * (key != "state") for key, value in labels.items()}
    if min(known.values(), default=0) < 0:
        raise InputError(f"{part.name}: its name counts from 0. Drop --one-based.")
    if "element" in known:
        if not surface:
            raise InputError("pattern: {element} needs the surface's shape. Give --surface.")
        known["row"], known["column"] = divmod(known.pop("element"), surface.columns)
    for key, value in known.items():
        if (own := getattr(part, f"{key}s")) is not None and (own != value).any():
            raise InputError(f"{part.name}: its name and its content give different {key}s.")
        part = replace(part, **{f"{key}s": np.full(len(part.values), value)})  # type: ignore[arg-type]
    return part


def _check_order(names: list[str]) -> None:
    """A shell sorts state10 before state2."""
    numbers = [[int(digits) for digits in re.findall(r"\d{1,9}", name)] for name in names]
    if names == sorted(names) and numbers != sorted(numbers):
        raise InputError(
            f"the files are in alphabetical order ({', '.join(names[:4])}, ...), which is not the "
            "order of their numbers. List them in the order of their states, or give --pattern "
            "with {state}."
        )


def _joined(parts: list[Readings]) -> Readings:
    if len(parts) == 1:
        return parts[0]
    joined: dict[str, Any] = {}
    for key in ("frequencies_hz", "states", "rows", "columns"):
        have = [getattr(part, key) is not None for part in parts]
        if any(have) and not all(have):
            raise InputError(
                f"{parts[have.index(True)].name} gives {key.removesuffix('_hz')}, but "
                f"{parts[have.index(False)].name} does not. Give files of one kind."
            )
        joined[key] = np.concatenate([getattr(part, key) for part in parts]) if all(have) else None
    starts = np.cumsum([0] + [len(part.values) for part in parts]).tolist()
    return Readings(
        f"{parts[0].name} and {len(parts) - 1} more",
        np.concatenate([part.values for part in parts]),
        np.concatenate(
            [np.zeros(len(p.values), int) if p.lines is None else p.lines for p in parts]
        ),
        files=tuple(zip(starts, (part.name for part in parts), strict=False)),
        **joined,
    )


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
