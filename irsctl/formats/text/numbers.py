"""Numbers as labs write them: with a decimal point or comma, and with any kind of minus."""

import math
import re

import numpy as np

from irsctl.errors import InputError
from irsctl.support.arrays import Floats

# The repeats are possessive (++), so that a long run of digits is refused in linear time.
DECIMAL = r"[-+]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][-+]?\d++)?"  # as programs write a number
UNSIGNED = r"(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eE][-+]?\d++)?"
_SIGN = r"[-+\N{MINUS SIGN}\N{EN DASH}]"
NUMBER = re.compile(rf"\s*+{_SIGN}?{UNSIGNED}\s*")
COMPLEX = re.compile(
    rf"\s*+\(?({_SIGN}?{UNSIGNED}(?= ?{_SIGN}))? ?(?:\+(?=-))?({_SIGN}?) ?"
    rf"(?:({UNSIGNED})\*?[ijJ]|[ij]\*?({UNSIGNED}))\)?\s*"
)
STATE_NAMES = {"a": 0, "b": 1, "off": 0, "on": 1}  # words that stand for a state's number
_AS_PYTHON_WRITES = str.maketrans(",\N{MINUS SIGN}\N{EN DASH}", ".--")


def is_numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or COMPLEX.fullmatch(cell))


def real_number(cell: str) -> float:
    """The cell's value, or NaN if it is not a finite real number."""
    cell = cell.strip().strip("'")
    value = float(cell.translate(_AS_PYTHON_WRITES).strip()) if NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else math.nan


def complex_number(cell: str) -> complex:
    """The value of a cell such as 0.5-0.2i, or of a real one. NaN if it is neither."""
    if found := COMPLEX.fullmatch(cell):
        return complex(real_number(found[1] or "0"), real_number(found[2] + (found[3] or found[4])))
    return real_number(cell)


def number_list(name: str, text: str, first_line: int, count: int | None = None) -> Floats:
    """All the numbers in a data block of a CITIfile or an MDIF file.

    Commas and white space separate them. `count` is how many there must be.
    """
    numbers: list[float] = []
    for number, line in enumerate(text.split("\n"), first_line):
        try:
            numbers += (row := [float(cell) for cell in line.replace(",", " ").split()])
            if not all(map(math.isfinite, row)):
                raise ValueError("a value is not a finite number")
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}. Correct it.") from error
    if count is not None and len(numbers) != count:
        raise InputError(
            f"{name}, line {first_line}: this list has {len(numbers)} numbers, not {count}. "
            "Export it again."
        )
    return np.array(numbers)
