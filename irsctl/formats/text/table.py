"""Rows of delimited text, whose columns are converted to numbers quickly."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.text.cells import filled_width, split
from irsctl.formats.text.numbers import real_number
from irsctl.support.arrays import Floats, Ints

_ROWS_AT_ONCE = 20_000  # converted together, which bounds the memory for their cells


@dataclass(frozen=True)
class TextTable:
    name: str
    delimiter: str
    width: int  # the number of headings
    lines: list[str]  # without the headings and comments
    line_numbers: Ints

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() for row in self._rows()]

    def reals(self, columns: Sequence[int]) -> Floats:
        """(rows, columns). A cell that is no number gives a value that is not finite."""
        if (plain := self._all_plain()) is not None:
            return plain[:, columns]
        blocks = []
        line_of_mark: dict[str, int] = {}
        rows = self._rows()
        while cells := [row[column] for row in islice(rows, _ROWS_AT_ONCE) for column in columns]:
            blocks.append(values := _converted(cells))
            for mark in {".", ","} - line_of_mark.keys():
                marked = (i for i, cell in enumerate(cells) if mark in cell and values[i] < np.inf)
                if (at := next(marked, None)) is not None:
                    row = (len(blocks) - 1) * _ROWS_AT_ONCE + at // len(columns)
                    line_of_mark[mark] = self.line_numbers[row]
        if len(line_of_mark) == 2:
            raise InputError(
                f"{self.name}, line {line_of_mark[',']}: a number has a comma, while one on line "
                f"{line_of_mark['.']} has a point, so either may separate thousands. "
                "Save it with one decimal mark and no thousands separators."
            )
        return np.concatenate(blocks).reshape(-1, len(columns))

    def _all_plain(self) -> Floats | None:
        """The quick way, for a table of nothing but numbers with one kind of decimal mark."""
        lines: Iterable[str] = self.lines
        if self.delimiter != "," and not any("." in line for line in lines):
            lines = (line.replace(",", ".") for line in self.lines)
        with suppress(ValueError):
            delimiter = self.delimiter.strip(" ") or None
            table = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
            if table.shape == (len(self.lines), self.width):
                return table
        return None

    def _rows(self) -> Iterator[list[str]]:
        for number, line in zip(self.line_numbers.tolist(), self.lines, strict=True):
            cells = split(line, self.delimiter)
            if len(cells) != self.width and not filled_width(cells) <= self.width < len(cells):
                raise InputError(
                    f"{self.name}, line {number}: there are {len(cells)} values under {self.width} "
                    "headings. Correct the line, or start it with # if it is a note."
                )
            yield cells


def _converted(cells: list[str]) -> Floats:
    with suppress(ValueError):
        if "_" not in (text := "\n".join(cells)):  # NumPy would read 1_0 as 10
            return np.array(text.replace(",", ".").split("\n"), float)
    return np.array([real_number(cell) for cell in cells])
