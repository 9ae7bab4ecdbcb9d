"""Delimited text, as people and instruments save it, into headings and numbers."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.headings import STATE_NAMES, VALUE_ROLES, Heading, understand
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import COMMENT

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MAX_PREAMBLE = 500  # lines above the first row of numbers
_MAX_LINE = 100_000  # characters
_BLOCK = 20_000  # rows converted together
_NUMBER = re.compile(r"\s*[-+\N{MINUS SIGN}]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_EMPTY = re.compile(r"[-=\s,;|\"]*")  # also a ruled line, or a row of empty cells


@dataclass(frozen=True)
class Sheet:
    name: str
    headings: list[Heading]
    delimiter: str
    lines: list[str]  # from the first row of numbers on
    first_line: int  # its number in the file
    header: str

    def numbers(self, wanted: Sequence[int]) -> tuple[Floats, Ints]:
        """The wanted columns, (rows, len(wanted)), and each row's line number."""
        blocks, line_numbers = [], []
        decimal_marks: dict[str, int] = {}
        rows = self._rows()
        while block := list(islice(rows, _BLOCK)):
            cells = [row[column] for _, row in block for column in wanted]
            text = "\n".join(cells)
            for mark in ".,":
                if mark not in decimal_marks and (at := text.find(mark)) >= 0:
                    decimal_marks[mark] = block[text.count("\n", 0, at) // len(wanted)][0]
            try:
                values = np.array(text.replace(",", ".").split("\n"), float)
                if not np.isfinite(values).all() or "_" in text:
                    raise ValueError
            except ValueError:
                values = np.array([self._number(n, row, c) for n, row in block for c in wanted])
            blocks.append(values.reshape(len(block), len(wanted)))
            line_numbers.append(np.array([number for number, _ in block], np.int64))
        if len(decimal_marks) == 2:
            raise InputError(
                f"{self.name}, line {decimal_marks[',']}: a number has a comma, while one on line "
                f"{decimal_marks['.']} has a point, so either may separate thousands. "
                "Save it with one decimal mark and no thousands separators."
            )
        return np.concatenate(blocks), np.concatenate(line_numbers)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width = len(self.headings)
        for number, line in enumerate(self.lines, self.first_line):
            if not line[:1].isdigit() and (_is_blank(line) or line == self.header):
                continue
            cells = _split(line, self.delimiter)
            if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
                raise InputError(
                    f"{self.name}, line {number}: there are {len(cells)} values under {width} "
                    "headings. Complete or remove the line, or start it with # if it is a note."
                )
            yield number, cells

    def _number(self, line: int, row: list[str], column: int) -> float:
        cell, heading = row[column].strip().strip("'"), self.headings[column]
        if heading.role == "state" and cell.lower() in STATE_NAMES:
            return STATE_NAMES[cell.lower()]
        if _NUMBER.fullmatch(cell):
            value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
            if np.isfinite(value):
                return value
        shown = repr(cell[:40]) if cell else "empty"
        raise InputError(
            f"{self.name}, line {line}: '{heading.text}' is {shown}, "
            "not a finite number. Correct it; if the element is dead, remove its lines and list "
            "it under `dead` in the surface file."
        )


def find_sheet(name: str, text: str, first_line: int = 1, columns: str | None = None) -> Sheet:
    """The table in `text`: the first row of numbers, and the headings above it or in `columns`."""
    lines = text.split("\n")
    above: list[str] = []
    for index, line in enumerate(lines[:_MAX_PREAMBLE]):
        if len(line) > _MAX_LINE:
            break
        for delimiter in () if _is_blank(line) else _DELIMITERS:
            cells = _split(line, delimiter)
            numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
            if not numeric or (len(cells) < 2 and delimiter != " "):
                continue
            if columns and numeric > len(cells) / 2:
                headings = [understand(column) for column in columns.split(",")]
                return Sheet(name, headings, delimiter, lines[index:], first_line + index, "")
            if not columns and (found := _header(above, delimiter)):
                return Sheet(name, found[1], delimiter, lines[index:], first_line + index, found[0])
        if not _EMPTY.fullmatch(line):
            above.append(line)
    raise InputError(
        f"{name}: found no headings that name a reflection, with numbers below them. Start it "
        "with a line such as row,column,state,frequency_hz,re,im or state,mag_db,phase_deg; or "
        "name its columns with irsctl calibration import --columns."
    )


def _header(above: list[str], delimiter: str) -> tuple[str, list[Heading]] | None:
    """The last plain line, with any row of units under it; else the nearest fitting comment."""
    plain = [line for line in above if not COMMENT.match(line)]
    candidates = [(line, _split_header(line, delimiter)) for line in plain[-1:] + above[:-9:-1]]
    if len(plain) > 1:
        names, units = _split_header(plain[-2], delimiter), _split(plain[-1], delimiter)
        unit = r"(?i)\W*([kmgt]?hz|db|deg(rees?)?|rad(ians?)?|lin(ear)?|v)?\W*"
        if all(re.fullmatch(unit, cell) for cell in units):
            units += [""] * len(names)
            candidates[0] = plain[-2], [f"{n} {u}" for n, u in zip(names, units, strict=False)]
    for line, names in candidates:
        if line in plain[:-2]:
            continue
        headings = [understand(name.strip()) for name in names]
        known = [heading.role for heading in headings if heading.role]
        is_note = line not in plain and len(known) < 2
        if len(names) > 1 and not is_note and any(role in VALUE_ROLES for role in known):
            return line, headings
    return None


def _is_blank(line: str) -> bool:
    return bool(_EMPTY.fullmatch(line) or COMMENT.match(line))


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line and len(line) <= _MAX_LINE:
        line = line.strip() if delimiter == " " else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split() if delimiter == " " else line.split(delimiter)


def _split_header(line: str, delimiter: str) -> list[str]:
    """Like `_split`, but `S(1,1)` and `Freq (GHz)` stay whole."""
    line = line.strip(" ").lstrip("#!% ").removeprefix("//")
    if delimiter == " " and '"' not in line:
        line = re.sub(r" (?=[(\[/])|(?<=/) ", "", line)
    names: list[str] = []
    for cell in _split(line, delimiter):
        if names and sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]")):
            names[-1] += delimiter + cell
        else:
            names.append(cell)
    while names and not names[-1].strip():
        names.pop()
    return names
