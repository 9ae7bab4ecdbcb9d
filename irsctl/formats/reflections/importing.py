"""From the files that a lab has to one calibration table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.variables import holds_variables
from irsctl.formats.binary.workbook import is_workbook, sheet_texts
from irsctl.formats.native.calibration_file import MAX_BYTES, read_comments
from irsctl.formats.native.calibration_notes import with_notes
from irsctl.formats.native.tabulation import Readings, check_plausible, check_size, tabulate
from irsctl.formats.reflections.array_files import read_arrays
from irsctl.formats.reflections.assembling import assemble
from irsctl.formats.reflections.bias_points import BiasPoints
from irsctl.formats.reflections.citifile import is_citifile, read_citifile
from irsctl.formats.reflections.file_names import Named, with_named_place, without_reference
from irsctl.formats.reflections.interpolation import interpolated
from irsctl.formats.reflections.mdif import is_mdif, read_mdif
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.pairing import stem
from irsctl.formats.reflections.state_assignment import StateAssignment
from irsctl.formats.reflections.tables import read_table
from irsctl.formats.reflections.touchstone import is_touchstone, read_touchstone
from irsctl.formats.reflections.traces import Trace
from irsctl.formats.reflections.workbook_tables import read_workbook
from irsctl.formats.text.encodings import decode
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.files import read_bytes
from irsctl.support.progress import progress_bar

_MANY_FILES = 50  # more get a progress bar
_NAMES_NOTED = 16  # of the files, in the calibration's notes


def import_table(
    files: Sequence[tuple[str, Named]],
    how: ReadOptions,
    surface: Surface | None,
    reference: str | None,
    conjugate: bool,
    columns: Sequence[str] = (),
) -> tuple[ReflectionTable, list[str]]:
    """The table, and for each state or bias point a line that says where it came from.

    `columns` has the headings for all the files, or those for each.
    """
    if surface and how.interpolate not in (None, surface.states):
        raise InputError(
            f"--interpolate is {how.interpolate}, but the surface has {surface.states} states. "
            "Make the two agree."
        )
    files = without_reference(files, reference, surface) if reference else files
    if len(columns) != len(files) and len(set(columns)) > 1:
        raise InputError(
            f"--columns is given {len(columns)} times, for {len(files)} file(s). Give it once for "
            "all the files, or once for each file in their order."
        )
    shared = columns[0] if len(set(columns)) == 1 else None
    how = how.model_copy(update={"surface": surface, "columns": shared})
    in_order = len(files) == 1 or not any(named for _, named in files)
    one_each = in_order and (
        len({stem(name) for name, _ in files}) > 1 or len({name for name, _ in files}) < len(files)
    )
    listings: Counter[str] = Counter()
    traces: list[Trace] = []
    notes: dict[str, str] = {}
    with progress_bar("Import", len(files), None if len(files) > _MANY_FILES else False) as advance:
        count = 0.0
        for index, (name, named) in enumerate(files):
            is_own = len(columns) > 1 and not shared
            own_how = how.model_copy(update={"columns": columns[index]}) if is_own else how
            own, own_notes = _read(name, own_how, one_each or "state" in named)
            listings[name] += 1
            if listings[name] > 1:  # two states may be alike
                own = [replace(trace, file=f"{name} ({listings[name]})") for trace in own]
            traces += [with_named_place(trace, named, how) for trace in own]
            notes |= own_notes
            count += sum(len(t.values) / (1 if t.quantity == "complex" else 2) for t in own)
            check_size(name, int(count))
            advance("")
    readings, assignment = assemble(traces, how, in_order)
    named_traces = assignment.traces
    del traces
    if reference:
        plate, plate_assignment = _plate(reference, how)
        readings = replace(readings, values=-readings.values / _plate_under(readings, plate))
        notes["reference"] = f"{Path(reference).name} taken as a metal plate (-1)"
        named_traces = named_traces + plate_assignment.traces
    kinds = {found[0]: t.file for t in named_traces if (found := re.search(r"S\d\d", t.name))}
    if len(kinds) > 1:
        listing = " and ".join(f"{trace} in {name}" for trace, name in kinds.items())
        warn(f"the files hold different traces: {listing}. Check that they belong together.")
    if conjugate:
        readings = replace(readings, values=readings.values.conj())
        notes["conjugated"] = "from the exp(-jwt) convention"
    if how.interpolate:
        points = BiasPoints.of(assignment)
        biases, notes["interpolated"] = points.of_states(how.interpolate, how)
        surface = surface and surface.model_copy(update={"states": len(points.values)})
    table = tabulate(readings, surface)
    check_plausible(readings, table)
    origins = assignment.notes()
    if how.interpolate:
        table, origins = interpolated(table, points, biases), {"bias points": origins["states"]}
    if table.values.shape[-1] == 1:
        warn("it has only state 0, but a surface has at least two. Give one file for each state.")
    names = " ".join(Path(name).name for name, _ in files[:_NAMES_NOTED])
    names += " ..." * (len(files) > _NAMES_NOTED)
    notes["imported"] = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC from {names}"
    for key, note in (("parameter", how.parameter), ("where", " ".join(how.where))):
        notes |= {key: note} if note else {}
    return with_notes(table, notes | origins), assignment.account()


def _read(name: str, how: ReadOptions, one_state: bool) -> tuple[list[Trace], dict[str, str]]:
    """One file's traces, and its notes if irsctl wrote it."""
    data = read_bytes(name, MAX_BYTES)
    if is_workbook(name, data):
        texts = sheet_texts(name, data)
        notes = _own_notes(name, "\n".join(texts.values()))
        return read_workbook(name, texts, how), notes
    if holds_variables(name, data):
        return read_arrays(name, data, how, one_state), {}
    text = decode(data, name)
    del data
    if is_citifile(text):
        return read_citifile(name, text, how), {}
    if is_mdif(name, text):
        return read_mdif(name, text, how), {}
    if is_touchstone(name, text):
        return read_touchstone(name, text, how), {}
    notes = _own_notes(name, text)
    return read_table(name, text, how), notes


def _own_notes(name: str, text: str) -> dict[str, str]:
    """The notes of a file that irsctl wrote, which its conversion keeps."""
    if (comments := read_comments(name, text)).has_coupling:
        raise InputError(
            f"{name}: this is a calibration with coupling, which converting it would lose. "
            "Use its .csv file as it is."
        )
    return comments.notes if comments.format else {}


def _plate(name: str, how: ReadOptions) -> tuple[Readings, StateAssignment]:
    """The reference plate's readings. A --where applies only if the plate's file has that label."""
    how = how.model_copy(update={"interpolate": None})
    traces = _read(name, how, one_state=True)[0]
    own = {label.lower() for trace in traces for label in trace.labels}
    where = tuple(one for one in how.where if one.partition("=")[0].strip().lower() in own)
    how = how.model_copy(update={"states": None, "where": where})
    return assemble(traces, how, in_order=True)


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
