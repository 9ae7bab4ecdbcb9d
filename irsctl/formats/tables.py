"""Readings from text tables: irsctl's own CSV, labs' tables, and analysers' exports."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.headings import UNCLEAR, VALUE_ROLES, Heading, trace_name
from irsctl.formats.reflection_lists import Readings, ReadOptions
from irsctl.formats.sheet import Sheet, find_sheet
from irsctl.model.surface import Surface
from irsctl.model.units import HERTZ
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.files import MEGABYTE, refuse_newer

FORMAT = 1
MAX_BYTES = 256 * MEGABYTE
_END = re.compile(r'(?m)^[ \t",;]*END\b')
IMPORT = "irsctl calibration import"


def read_table(name: str, text: str, how: ReadOptions, surface: Surface | None) -> Readings:
    version = re.search(r"(?i)irsctl calibration\W+format (\d{1,9})", text[:4000])
    refuse_newer(name, version and int(version[1]), FORMAT)
    traces = {
        channel + trace: (sheet, columns)
        for channel, sheet in _sheets(name, text, how)
        for trace, columns in _traces(sheet).items()
    }
    sheet, value_columns = traces[choose_trace(name, list(traces), how.parameter)]
    trace = sheet.headings[value_columns[0]].trace
    key_columns = _key_columns(sheet)
    wanted = [*key_columns.values(), *value_columns]
    numbers, lines = sheet.numbers(wanted)
    columns = [_Column(name, sheet.headings[c], numbers[:, i], lines) for i, c in enumerate(wanted)]
    keys = dict(zip(key_columns, columns[: len(key_columns)], strict=True))

    by_state: dict[int | None, list[_Column]] = {}
    for column in columns[len(key_columns) :]:
        by_state.setdefault(column.heading.state, []).append(column)
    wide = None not in by_state
    if (wide and keys.keys() & {"state", "voltage"}) or (not wide and len(by_state) > 1):
        raise InputError(
            f"{name}: the state is named in more than one way. Either have a `state` column, or "
            "name the state in each reflection's heading, as in a_re,a_im,b_re,b_im."
        )
    values = np.concatenate([_reflections(parts, how) for parts in by_state.values()])
    rows, across = _elements(sheet, keys, len(lines), wide, how, surface)
    states = np.repeat(np.array(list(by_state)), len(lines)) if wide else _states(keys)
    frequencies = _frequencies(keys["frequency"], how) if "frequency" in keys else None
    if ignored := [heading.text for heading in sheet.headings if not heading.role and heading.text]:
        warn(f"{name}: these columns are not read: {', '.join(ignored)}.")

    def each(array: np.ndarray | None) -> np.ndarray | None:
        return None if array is None else np.tile(array, len(by_state))

    return Readings(
        name, values, each(lines), each(frequencies), states, each(rows), each(across), trace
    )


def choose_trace(name: str, traces: Sequence[str], parameter: str | None) -> str:
    if not traces:
        raise InputError(f"{name}: no column holds a reflection. Name re and im, or mag and phase.")
    matches = list(traces)
    if parameter and matches != [""]:
        wanted = trace_name(parameter)
        matches = [trace for trace in traces if wanted == trace.upper()] or [
            trace for trace in traces if wanted in re.split("[_:]", trace.upper())
        ]
    if len(matches) != 1:
        finding = f"has no trace {parameter}" if not matches else "holds several traces"
        raise InputError(
            f"{name}: it {finding}. Choose one with {IMPORT} --parameter: "
            f"{' or '.join(trace or '(unnamed)' for trace in matches or traces)}."
        )
    if re.match(r"[ZY][\d(]", matches[0]):
        raise InputError(f"{name}: {matches[0]} is no reflection. Export S-parameters instead.")
    return matches[0]


@dataclass(frozen=True)
class _Column:
    name: str
    heading: Heading
    values: Floats
    lines: Ints

    def refuse_where(self, bad: np.ndarray, why: str) -> None:
        if bad.any():
            at = bad.argmax()
            raise InputError(
                f"{self.name}, line {self.lines[at]}: '{self.heading.text}' is "
                f"{self.values[at]:g}, {why}."
            )

    def indices(self, first: int = 0) -> Ints:
        bad = (self.values != np.floor(self.values)) | (self.values < first) | (self.values > 2e6)
        self.refuse_where(bad, f"not a whole number counted from {first}. Correct it")
        return self.values.astype(np.int64) - first

    def unit(self, option: str, given: str | None, evident: str | None, choices: str) -> str:
        """The heading's unit, else the user's, else with a warning the only plausible one."""
        stated = self.heading.unit
        if stated and given and stated != given:
            raise InputError(
                f"{self.name}: '{self.heading.text}' is in {stated}, but {option} says {given}. "
                "Drop the option, or correct the heading."
            )
        if unit := stated or given:
            return unit
        fix = f"Add the unit to the heading, or use {IMPORT} {option} {choices}."
        if not evident:
            raise InputError(f"{self.name}: '{self.heading.text}' has no unit. {fix}")
        warn(f"{self.name}: '{self.heading.text}' has no unit, and is read as {evident}. {fix}")
        return evident


def _sheets(name: str, text: str, how: ReadOptions) -> Iterator[tuple[str, Sheet]]:
    """One table, or one for each channel between a Keysight export's BEGIN and END lines."""
    begins = (
        list(re.finditer(r'(?m)^[ \t"]*BEGIN (\w+?)(_DATA)?\b.*', text)) if "BEGIN " in text else []
    )
    if not begins:
        yield "", find_sheet(name, text, columns=how.columns)
    for begin in begins[:64]:
        first_line = text.count("\n", 0, begin.start()) + 1
        if not (end := _END.search(text, begin.end())):
            raise InputError(
                f"{name}, line {first_line}: BEGIN has no END, so the file is cut short. "
                "Export it again."
            )
        sheet = find_sheet(name, text[begin.end() : end.start()], first_line, how.columns)
        yield (f"{begin[1]}:" if len(begins) > 1 else ""), sheet


def _traces(sheet: Sheet) -> dict[str, list[int]]:
    """The value columns of each trace. Unknown words name a trace only where they must."""
    columns = {i: h for i, h in enumerate(sheet.headings) if h.role in VALUE_ROLES}
    clash = len({(h.role, h.state, h.trace) for h in columns.values()}) < len(columns)
    named = {heading.trace for heading in columns.values()} - {""}
    only = named.pop() if len(named) == 1 else ""  # for a bare "Phase" beside "S11 (dB)"
    traces: dict[str, list[int]] = {}
    for index, heading in columns.items():
        label = f"{heading.trace} {heading.rest}" if clash else heading.trace or only
        traces.setdefault(label.strip().replace(" ", "_"), []).append(index)
    return traces


def _key_columns(sheet: Sheet) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, heading in enumerate(sheet.headings):
        if heading.role in (None, *VALUE_ROLES):
            continue
        if columns.setdefault(str(heading.role), index) != index:
            raise InputError(f"{sheet.name}: two columns give the {heading.role}. Keep one.")
    in_hertz = [heading.text for heading in sheet.headings if heading.unit in HERTZ]
    if in_hertz and "frequency" not in columns:
        raise InputError(
            f"{sheet.name}: it is unclear whether '{in_hertz[0]}' is the frequency. "
            "Call it `frequency`, or remove it."
        )
    if "row" in columns:
        columns.pop("element", None)
    if "state" in columns:
        columns.pop("voltage", None)
    return columns


def _reflections(columns: list[_Column], how: ReadOptions) -> Complexes:
    parts = {column.heading.role: column for column in columns}
    name, found = columns[0].name, ", ".join(f"'{column.heading.text}'" for column in columns)
    if len(parts) < len(columns):
        raise InputError(f"{name}: {found} give the same part of a reflection twice. Keep one.")
    for heading in (column.heading for column in columns):
        if unclear := UNCLEAR.search(heading.text):
            raise InputError(
                f"{name}: '{unclear[0]}' in '{heading.text}' leaves its sign or scale unclear. "
                "Give the reflection itself: a loss is negative in dB, a delay a negative phase."
            )
    if "re" in parts and "im" in parts:
        return np.asarray(parts["re"].values + 1j * parts["im"].values)
    if "phase" not in parts or parts.keys() & {"re", "im"}:
        raise InputError(
            f"{name}: {found} is not a whole reflection. Give re and im, or magnitude and phase."
        )
    turn: Complexes = np.exp(1j * _radians(parts["phase"], how))
    if "magnitude" not in parts:
        warn(f"{name}: it has phases only. Every magnitude is taken as 1, so gains will read high.")
        return turn
    return turn * _magnitudes(parts["magnitude"], how)


def _radians(phase: _Column, how: ReadOptions) -> Floats:
    evident = "deg" if 30 <= np.abs(phase.values).max() <= 720 else None
    if phase.unit("--phase-unit", how.phase_unit, evident, "deg or rad") == "rad":
        if evident:
            warn(
                f"{phase.name}: '{phase.heading.text}' is read as radians, but looks like degrees."
            )
        return phase.values
    return np.asarray(np.radians(phase.values))


def _magnitudes(magnitude: _Column, how: ReadOptions) -> Floats:
    values = magnitude.values
    if magnitude.heading.unit == "percent":
        values = values / 100
    elif magnitude.heading.unit or how.magnitude_unit or values.min() < 0 or values.max() > 1.5:
        unit = magnitude.unit("--magnitude-unit", how.magnitude_unit, None, "db or linear")
        if unit == "db":
            return np.asarray(10 ** (np.minimum(values, 1000) / 20))
    magnitude.refuse_where(values < 0, "but a linear magnitude is not negative. Check the unit")
    return values


def _frequencies(frequency: _Column, how: ReadOptions) -> Floats:
    evident = "hz" if frequency.values.min() >= 1e8 else None
    unit = frequency.unit("--frequency-unit", how.frequency_unit, evident, "Hz, MHz or GHz")
    hertz = (np.clip(frequency.values, -1e20, 1e20) * HERTZ[unit]).round(3)
    frequency.refuse_where(
        (hertz < 1e4) | (hertz > 1e13), f"which in {unit} is no radio frequency. Check the unit"
    )
    return np.asarray(hertz)


def _states(keys: dict[str, _Column]) -> Ints | None:
    if "state" in keys:
        return keys["state"].indices()
    if "voltage" not in keys:
        return None
    _, first, states = np.unique(keys["voltage"].values, return_index=True, return_inverse=True)
    if (np.diff(first) < 0).any():
        raise InputError(
            f"{keys['voltage'].name}: the voltages do not rise from line to line, so the states' "
            "order is unclear. Add a `state` column."
        )
    return states.astype(np.int64)


def _elements(
    sheet: Sheet,
    keys: dict[str, _Column],
    count: int,
    wide: bool,
    how: ReadOptions,
    surface: Surface | None,
) -> tuple[Ints, Ints] | tuple[None, None]:
    first = int(how.one_based)
    if "row" in keys and "column" in keys:
        return keys["row"].indices(first), keys["column"].indices(first)
    if "row" in keys or "column" in keys:
        raise InputError(f"{sheet.name}: give both a `row` and a `column` column, or neither.")
    in_line_order = "element" not in keys
    if in_line_order:
        one_frequency = "frequency" not in keys or np.ptp(keys["frequency"].values) == 0
        if not (wide and one_frequency and count > 1):
            return None, None
    if not surface:
        raise InputError(
            f"{sheet.name}: it lists elements without their rows and columns. Give --surface."
        )
    if not in_line_order:
        elements = keys["element"].indices(first)
        keys["element"].refuse_where(
            elements >= surface.size,
            f"but the surface has {surface.size} elements. Check --surface; "
            f"if they count from 1, use {IMPORT} --one-based",
        )
    elif unread := [heading.text for heading in sheet.headings if not heading.role]:
        raise InputError(
            f"{sheet.name}: it is unclear whether '{unread[0]}' places the elements. Add `row` "
            "and `column`, or remove it and list the elements in reading order."
        )
    elif count != surface.size:
        raise InputError(
            f"{sheet.name}: it has lines for {count} elements, but the surface has "
            f"{surface.size} ({surface.rows}x{surface.columns}). Check --surface and --calibration."
        )
    else:
        elements = np.arange(count, dtype=np.int64)
    return elements // surface.columns, elements % surface.columns
