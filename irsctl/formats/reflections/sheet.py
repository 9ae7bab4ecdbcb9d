"""One table of delimited text: its headings, and its cells as numbers."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.reflections.headings import Heading
from irsctl.formats.reflections.labels import STATE_NAMES, Labels
from irsctl.support.arrays import Floats, Ints

MAX_LINE = 100_000  # characters
_BLOCK = 20_000  # rows converted together
_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_SIGN = r"[-+\N{MINUS SIGN}]"
NUMBER = re.compile(rf"\s*{_SIGN}?{_UNSIGNED}\s*")
COMPLEX = re.compile(
    rf"\s*\(?({_SIGN}?{_UNSIGNED}(?= ?{_SIGN}))? ?(?:\+(?=-))?({_SIGN}?) ?"
    rf"(?:({_UNSIGNED})\*?[ij]|[ij]\*?({_UNSIGNED}))\)?\s*"
)


@dataclass(frozen=True)
class Sheet:
    name: str
    headings: list[Heading]
    delimiter: str
    lines: list[str]  # those of numbers
    line_numbers: Ints
    labels: Labels  # from the lines above it

    def numbers(self, wanted: Sequence[int]) -> list[np.ndarray]:
        """The wanted columns, each real or complex."""
        real = [column for column in wanted if self.headings[column].role != "complex"]
        table = self._all_plain() if real else None
        if table is None:
            found = dict(zip(real, self._real(real).T, strict=True)) if real else {}
        else:
            found = dict(enumerate(table.T))
        return [found[column] if column in real else self._complex(column) for column in wanted]

    def texts(self, wanted: Sequence[int]) -> list[list[str]]:
        rows = [[row[column].strip() for column in wanted] for _, row in self._rows()]
        return [list(cells) for cells in zip(*rows, strict=True)]

    def repeats(self, column: int) -> bool:
        return 2 * len(set(self.texts([column])[0])) <= len(self.lines)

    def _all_plain(self) -> Floats | None:
        """The quick way, for a table of nothing but numbers with one kind of decimal mark."""
        lines: Iterable[str] = self.lines
        if self.delimiter != "," and not any("." in line for line in lines):
            lines = (line.replace(",", ".") for line in self.lines)
        with suppress(ValueError):
            delimiter = self.delimiter.strip(" ") or None
            table = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
            if table.shape == (len(self.lines), len(self.headings)) and np.isfinite(table).all():
                return table
        return None

    def _real(self, wanted: Sequence[int]) -> Floats:
        blocks = []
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
        if len(decimal_marks) == 2:
            raise InputError(
                f"{self.name}, line {decimal_marks[',']}: a number has a comma, while one on line "
                f"{decimal_marks['.']} has a point, so either may separate thousands. "
                "Save it with one decimal mark and no thousands separators."
            )
        return np.concatenate(blocks)

    def _complex(self, column: int) -> np.ndarray:
        def value(line: int, row: list[str]) -> complex:
            if found := COMPLEX.fullmatch(row[column]):
                real, imaginary = _float(found[1] or "0"), _float(found[2] + (found[3] or found[4]))
                if np.isfinite([real, imaginary]).all():
                    return complex(real, imaginary)
            return self._number(line, row, column)

        return np.array([value(line, row) for line, row in self._rows()], complex)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width = len(self.headings)
        for number, line in zip(self.line_numbers.tolist(), self.lines, strict=True):
            cells = split(line, self.delimiter)
            if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
                raise InputError(
                    f"{self.name}, line {number}: there are {len(cells)} values under {width} "
                    "headings. Correct the line, or start it with # if it is a note."
                )
            yield number, cells

    def _number(self, line: int, row: list[str], column: int) -> float:
        cell, heading = row[column].strip().strip("'"), self.headings[column]
        if heading.role == "state" and cell.lower() in STATE_NAMES:
            return STATE_NAMES[cell.lower()]
        if heading.role == "state" and re.fullmatch(r"0b[01]{1,8}", cell):
            return int(cell, 2)
        if heading.role == "state" and (named := re.fullmatch(r"(?i)s(?:tate)?[ _]?(\d+)", cell)):
            return int(named[1])
        if NUMBER.fullmatch(cell) and np.isfinite(value := _float(cell)):
            return value
        shown = repr(cell[:40]) if cell else "empty"
        if heading.role == "state":
            raise InputError(
                f"{self.name}, line {line}: '{heading.text}' is {shown}. Give every line a number, "
                "on or off; or rename the column, and list its values with --states."
            )
        raise InputError(
            f"{self.name}, line {line}: '{heading.text}' is {shown}, not a finite number. Correct "
            "it; if the element is dead, start its lines with # and list it under `dead` in the "
            "surface file."
        )


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line and len(line) <= MAX_LINE:
        line = line.strip() if delimiter == " " else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split() if delimiter == " " else line.split(delimiter)


def is_numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or COMPLEX.fullmatch(cell))


def _float(text: str) -> float:
    return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
