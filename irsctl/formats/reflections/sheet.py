"""One table of reflections in a text, with the meaning of each of its headings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.reflections.headings import Heading
from irsctl.formats.reflections.labels import Labels
from irsctl.formats.text.numbers import STATE_NAMES, complex_number, real_number
from irsctl.formats.text.table import TextTable


@dataclass(frozen=True)
class Sheet(TextTable):
    headings: list[Heading]
    labels: Labels  # from the lines above the table

    def numbers(self, wanted: Sequence[int]) -> list[np.ndarray]:
        """The wanted columns, each real or complex. Refuses a cell that is no finite number."""
        real = [column for column in wanted if self.headings[column].role != "complex"]
        found = dict(zip(real, self.reals(real).T, strict=True)) if real else {}
        for column in wanted:
            if column not in found:
                found[column] = np.array(list(map(complex_number, self.cells(column))), complex)
            elif self.headings[column].role == "state" and np.isnan(found[column]).any():
                found[column] = np.array(list(map(_state_number, self.cells(column))), float)
        columns = [found[column] for column in wanted]
        if (faults := np.argwhere(~np.transpose([np.isfinite(one) for one in columns]))).size:
            raise self._no_number(faults[0, 0], wanted[faults[0, 1]])
        return columns

    def repeats(self, column: int) -> bool:
        """Whether the column's values occur twice on average, as those of a setting do."""
        return 2 * len(set(self.cells(column))) <= len(self.lines)

    def _no_number(self, row: int, column: int) -> InputError:
        cell, heading = self.cells(column)[row].strip("'"), self.headings[column]
        shown = repr(cell[:40]) if cell else "empty"
        finding = f"{self.name}, line {self.line_numbers[row]}: '{heading.text}' is {shown}"
        if heading.role == "state":
            return InputError(
                f"{finding}. Give every line a number, on or off; or rename the column, and list "
                "its values with --states."
            )
        return InputError(
            f"{finding}, not a finite number. Correct it; if the element is dead, start its lines "
            "with # and list it under `dead` in the surface file."
        )


def _state_number(cell: str) -> float:
    """A state may be written as 2, on, 0b10, S2 or State 2."""
    cell = cell.strip("'").lower()
    if re.fullmatch(r"0b[01]{1,8}", cell):
        return int(cell, 2)
    return STATE_NAMES.get(cell, real_number(re.sub(r"^s(tate)?[ _]?(?=\d+$)", "", cell)))
