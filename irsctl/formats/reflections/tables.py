"""Traces from text tables: labs' own, and the exports of solvers and analysers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.tabulation import IMPORT
from irsctl.formats.reflections.blocks import channels, find_sheets
from irsctl.formats.reflections.column_roles import read_together, trace_names
from irsctl.formats.reflections.headings import UNCLEAR, VALUE_ROLES, Heading, may_be_magnitude
from irsctl.formats.reflections.labels import RUN, STATE, TITLE, Labels, value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.sheet import Sheet
from irsctl.formats.reflections.stray_columns import without_strays
from irsctl.formats.reflections.swept_columns import split_rows
from irsctl.formats.reflections.traces import EVIDENTLY_HZ, Column, Trace, choose_trace
from irsctl.formats.text.numbers import is_numeric
from irsctl.model.units import HERTZ
from irsctl.support.arrays import Floats, Ints

_MAX_STATE_LABEL = 11_111_111  # state 255, written in binary
_SAME_FREQUENCY = 0.01  # relative, between a note and the surface


def read_table(name: str, text: str, how: ReadOptions) -> list[Trace]:
    return traces_of(name, sheets_in(name, text, how), how)


def sheets_in(name: str, text: str, how: ReadOptions) -> list[tuple[str, Sheet]]:
    """The text's tables, each with the name of its channel."""
    given = how.columns.split(",") if how.columns else None
    sheets = [
        (channel, replace(sheet, headings=read_together(sheet.headings, sheet.repeats)))
        for channel, part, first_line, names in channels(name, text)
        for sheet in find_sheets(name, part, first_line, given or names)
    ]
    sheets = [(channel, without_strays(sheet, how)) for channel, sheet in sheets]
    titled = {sheet.labels.get(STATE) for _, sheet in sheets}
    if len(titled) == 1 or None in titled:  # such titles can only tell files apart
        for _, sheet in sheets:
            if STATE in sheet.labels:
                sheet.labels[TITLE] = sheet.labels.pop(STATE)
    return sheets


def traces_of(name: str, sheets: Sequence[tuple[str, Sheet]], how: ReadOptions) -> list[Trace]:
    """The traces of the S-parameter that --parameter chooses, from all the sheets."""
    named = [
        {column: channel + trace for column, trace in trace_names(sheet.headings).items()}
        for channel, sheet in sheets
    ]
    choices = list(dict.fromkeys(trace for columns in named for trace in columns.values()))
    if not choices and (aside := [h.text for h in sheets[0][1].headings if not h.role]):
        raise InputError(
            f"{name}: no column holds a reflection. If one of {', '.join(aside[:8])} does, name "
            f"the columns with {IMPORT} --columns."
        )
    _drop_noted_frequency([sheet for _, sheet in sheets], how)
    chosen = choose_trace(name, choices, how.parameter)
    traces: list[Trace] = []
    unread: list[str] = []
    for block, ((_, sheet), columns) in enumerate(zip(sheets, named, strict=True)):
        if wanted := [column for column, trace in columns.items() if trace == chosen]:
            _check_values(sheet, wanted)
            traces += _TraceColumns(sheet, wanted, how).traces(block, unread)
    if unread:
        warn(f"{name}: these columns are not read: {', '.join(dict.fromkeys(unread))}.")
    return traces


def _drop_noted_frequency(sheets: list[Sheet], how: ReadOptions) -> None:
    """One note such as `# freq = 5.8 GHz` above a table does not confine it to that frequency.

    An import keeps the frequency if its unit is known, since other files may hold other ones.
    """
    if any(heading.role == "frequency" for sheet in sheets for heading in sheet.headings):
        return
    for name, value in list(sheets[0].labels.items()):
        if name.lower() not in ("freq", "frequency") or isinstance(value.key, str):
            continue
        is_in_hertz = value.text.endswith("Hz") or value.key >= EVIDENTLY_HZ
        is_kept = not how.is_used_directly and (is_in_hertz or how.frequency_unit)
        if is_kept or any(sheet.labels.get(name) != value for sheet in sheets):
            continue
        for sheet in sheets:
            sheet.labels.pop(name, None)
        surface = how.surface
        if is_in_hertz and surface and abs(value.key / surface.frequency_hz - 1) > _SAME_FREQUENCY:
            warn(
                f"{sheets[0].name}: a note says {name} = {value.text}, but the surface works at "
                f"{surface.frequency_hz / 1e9:g} GHz. Check that it is the right calibration."
            )


def _check_values(sheet: Sheet, wanted: list[int]) -> None:
    own = [sheet.headings[column] for column in wanted]
    for heading in own:
        if unclear := UNCLEAR.search(re.sub(r"\b\w++ ?=", "", heading.text)):
            raise InputError(
                f"{sheet.name}: '{unclear[0]}' in '{heading.text}' leaves its sign or scale "
                "unclear. Give the reflection itself: a loss is negative in dB, a delay a negative "
                "phase."
            )
    is_wide = {heading.state is not None for heading in own}
    if len(is_wide) > 1 or (True in is_wide and any(h.role == "state" for h in sheet.headings)):
        raise InputError(
            f"{sheet.name}: the state is named in more than one way. Either have a `state` column, "
            "or name the state in each reflection's heading, as in a_re,a_im,b_re,b_im."
        )
    if all(heading.role == "phase" for heading in own):
        _check_for_magnitudes(sheet, own[0].trace)


def _check_for_magnitudes(sheet: Sheet, trace: str) -> None:
    """Before phases are read alone, speaks up if another column may hold their magnitudes."""
    for index, other in enumerate(sheet.headings):
        if other.role == "magnitude" and other.trace in ("", trace):
            raise InputError(
                f"{sheet.name}: it is unclear whether '{other.text}' is the magnitude. Say so "
                f"with {IMPORT} --columns, as in freq_ghz,mag_db,phase_deg; - skips a column."
            )
        if may_be_magnitude(other) and all(map(is_numeric, set(sheet.cells(index)))):
            warn(
                f"{sheet.name}: '{other.text}' is not read, but it may be the magnitude. If it is, "
                f"head it mag_db or mag, or name the columns with {IMPORT} --columns."
            )


class _TraceColumns:
    """The chosen trace's columns in one sheet, and the columns that place their rows."""

    def __init__(self, sheet: Sheet, wanted: list[int], how: ReadOptions) -> None:
        self._sheet, self._wanted, self._how = sheet, wanted, how
        headings, keys = sheet.headings, _key_columns(sheet)
        self._axes = [i for i, heading in enumerate(headings) if heading.role == "frequency"]
        read = [*keys.values(), *self._axes, *wanted]
        self._columns = {
            i: Column(sheet.name, headings[i].text, headings[i].unit, values, sheet.line_numbers)
            for i, values in zip(read, sheet.numbers(read), strict=True)
        }
        self._keys = {role: self._columns[index] for role, index in keys.items()}
        self._others = [i for i, h in enumerate(headings) if h.role in (None, "voltage") and h.text]
        self._others = [i for i in self._others if headings[i].text != "-"]
        if self._counts_rows():
            del self._keys["element"]

    def traces(self, block: int, unread: list[str]) -> Iterator[Trace]:
        """`unread` gets the headings of the columns that play no part."""
        sheet, hertz = self._sheet, self._frequencies()
        first = next(iter(hertz.values()), None)
        rows, columns = self._elements(first)
        states = (
            self._keys["state"].indices(most=_MAX_STATE_LABEL) if "state" in self._keys else None
        )
        groups, unused = split_rows(sheet, self._others, [first, rows, columns], states, self._how)
        unread += [sheet.headings[i].text for i in unused if not sheet.headings[i].role]
        for index in self._wanted:
            heading = sheet.headings[index]
            axis = max((i for i in self._axes if i < index), default=min(self._axes, default=-1))
            labels, frequencies = self._labels(heading), hertz.get(axis)
            if frequencies is None:
                frequencies = self._named_frequency(labels)
            whole = Trace(
                **vars(self._columns[index]),
                quantity=str(heading.role),
                name=heading.trace,
                frequencies_hz=frequencies,
                rows=rows,
                columns=columns,
                block=(block, axis),
            )
            for own, which in groups:
                yield replace(whole if which is None else whole.at(which), labels=labels | own)

    def _labels(self, heading: Heading) -> Labels:
        labels = self._sheet.labels | dict(heading.labels)
        runs = {self._sheet.headings[i].bracketed for i in self._wanted} - {None}
        if (run := heading.bracketed if len(runs) > 1 else next(iter(runs), None)) is not None:
            labels[RUN] = value_of(str(run))
        return labels if heading.state is None else labels | {STATE: value_of(str(heading.state))}

    def _frequencies(self) -> dict[int, Floats]:
        """The frequency columns in Hz. Several must be one for each trace, or else agree."""
        hertz = {index: self._columns[index].hertz(self._how) for index in self._axes}
        texts = {re.sub(r"\d", "", self._columns[index].text) for index in self._axes}
        if len(texts) > 1 and not np.allclose(list(hertz.values()), hertz[self._axes[0]], 1e-6):
            raise InputError(
                f"{self._sheet.name}: {' and '.join(sorted(texts))} give different frequencies. "
                f"Say which counts with {IMPORT} --columns; - skips a column."
            )
        return hertz

    def _named_frequency(self, labels: Labels) -> Floats | None:
        """The frequency from the labels, as a curve against a parameter has it."""
        for name, value in labels.items():
            if name.lower() in ("freq", "frequency") and not isinstance(value.key, str):
                numbers = np.full(len(self._sheet.lines), value.key)
                unit = "hz" if value.text.endswith("Hz") else None
                how = self._how.model_copy(update={"frequency_unit": None}) if unit else self._how
                return Column(self._sheet.name, name, unit, numbers).hertz(how)
        return None

    def _counts_rows(self) -> bool:
        """Whether the column `index` only counts the lines, and so does not name elements."""
        if "element" not in self._keys:
            return False
        others = [self._columns[i] for i in self._axes] + [self._keys.get("state")]
        varies = any(column and np.ptp(column.values) for column in others)
        return varies and bool((np.diff(self._keys["element"].values) == 1).all())

    def _elements(self, hertz: Floats | None) -> tuple[Ints, Ints] | tuple[None, None]:
        """Each line's row and column, or None if the table holds for every element."""
        sheet, keys, surface, first = (
            self._sheet,
            self._keys,
            self._how.surface,
            self._how.one_based,
        )
        if "row" in keys and "column" in keys:
            return keys["row"].indices(first), keys["column"].indices(first)
        if "row" in keys or "column" in keys:
            raise InputError(f"{sheet.name}: give both a `row` and a `column` column, or neither.")
        count, is_wide = len(sheet.lines), sheet.headings[self._wanted[0]].state is not None
        one_frequency = hertz is None or np.ptp(hertz) == 0
        in_line_order = is_wide and one_frequency and count > 1 and not self._how.named_labels
        if "element" not in keys and not in_line_order:
            return None, None
        if not surface:
            raise InputError(
                f"{sheet.name}: it lists elements without their rows and columns. Give --surface."
            )
        if "element" in keys:
            elements = keys["element"].indices(first)
            keys["element"].refuse_where(
                elements >= surface.size,
                f"but the surface has {surface.size} elements. Check --surface; "
                f"if they count from 1, use {IMPORT} --one-based",
            )
        elif self._others:
            raise InputError(
                f"{sheet.name}: it is unclear whether '{sheet.headings[self._others[0]].text}' "
                "places the elements. Add `row` and `column`; or, if the lines are in reading "
                f"order, skip it with a - in {IMPORT} --columns."
            )
        elif count != surface.size:
            raise InputError(
                f"{sheet.name}: it has lines for {count} elements, but the surface has "
                f"{surface.size} ({surface.rows}x{surface.columns}). "
                "Check --surface and --calibration."
            )
        else:
            elements = np.arange(count, dtype=np.int64)
        return elements // surface.columns, elements % surface.columns


def _key_columns(sheet: Sheet) -> dict[str, int]:
    """The columns that give the row, the column, the element and the state, by role."""
    columns: dict[str, int] = {}
    for index, heading in enumerate(sheet.headings):
        if heading.role in (None, "frequency", "voltage", *VALUE_ROLES):
            continue
        if columns.setdefault(str(heading.role), index) != index:
            raise InputError(
                f"{sheet.name}: two columns give the {heading.role}. Say which counts with "
                f"{IMPORT} --columns; - skips a column."
            )
    in_hertz = [heading.text for heading in sheet.headings if heading.unit in HERTZ]
    if in_hertz and not any(heading.role == "frequency" for heading in sheet.headings):
        raise InputError(
            f"{sheet.name}: it is unclear whether '{in_hertz[0]}' is the frequency. "
            f"Call it `frequency`, or name the columns with {IMPORT} --columns."
        )
    if "row" in columns:
        columns.pop("element", None)
    return columns
