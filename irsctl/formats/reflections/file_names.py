"""The files of an import, and what their names say of their elements and states."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.reflections.labels import STATE, state_value
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.traces import Trace
from irsctl.model.surface import Surface

MAX_FILES = 100_000
_MAX_FIELDS = 8  # with the wildcards of a pattern; more could make the matching slow
_PLATE = re.compile(r"ref(?!l)|plate|metal|copper|(?<![a-z])pec(?![a-z])")
Named = dict[str, int]  # what a file's name says: its row, column, element or state


def list_files(paths: Sequence[str], pattern: str | None) -> list[tuple[str, Named]]:
    """Each file, with what its name says according to `pattern`."""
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


def without_reference(
    files: Sequence[tuple[str, Named]], reference: str, surface: Surface | None
) -> Sequence[tuple[str, Named]]:
    """The files without the reference, where a wildcard has listed that as well.

    A lab may also normalise to one of the states, so the reference is only left out on evidence:
    the surface's number of states, a plate's name, or a name outside the others' series.
    """
    real = os.path.realpath(reference)
    others = [file for file in files if file[1] or os.path.realpath(file[0]) != real]
    if len(others) in (0, len(files)):
        return files
    own, *series = (
        re.sub(r"\d+|(?<![a-z])(on|off)(?![a-z])", "#", Path(name).stem.lower())
        for name in (reference, *(name for name, _ in others))
    )
    is_apart = own not in series and (_PLATE.search(own) or len(set(series)) == 1 < len(series))
    if surface and surface.states in (len(files), len(others)):
        is_apart = surface.states == len(others)
    if is_apart:
        warn(f"{reference} is the reference, so it is not taken as a state as well.")
        return others
    warn(f"{reference} is both the reference and a state. If it is no state, do not list it.")
    return files


def _expanded(path: str) -> list[str]:
    """The files that a wildcard matches. Windows shells leave that to the program.

    No name on Windows can hold a * or a ?.
    """
    if not re.search(r"[*?]", path) or os.path.lexists(path):
        return [path]
    if not (found := glob.glob(path.replace("[", "[[]"))):  # noqa: PTH207 - it may be absolute
        raise InputError(f"{path}: no file matches. Check the folder.")
    return sorted(found, key=str.lower)


def _name_expression(pattern: str) -> re.Pattern[str]:
    parts = re.split(r"(\{[^{}]*\}|\*+)", pattern)
    names = [part[1:-1].partition(":")[0] for part in parts[1::2] if part[0] == "{"]
    names = ["column" if name == "col" else name for name in names]
    valid = [{"row", "column"}, {"element"}, set()]
    if (
        not names
        or len(set(names)) < len(names)
        or set(names) - {"state"} not in valid
        or len(parts) > 2 * _MAX_FIELDS + 1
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


def with_named_place(trace: Trace, named: Named, how: ReadOptions) -> Trace:
    """The trace, with the element and the state that its file's name gives."""
    known = {key: value - how.one_based * (key != "state") for key, value in named.items()}
    if min(known.values(), default=0) < 0:
        raise InputError(f"{trace.file}: its name counts from 0. Drop --one-based.")
    if "element" in known:
        if not how.surface:
            raise InputError("pattern: {element} needs the surface's shape. Give --surface.")
        known["row"], known["column"] = divmod(known.pop("element"), how.surface.columns)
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
