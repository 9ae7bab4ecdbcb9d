"""Labs' logs of states and readings."""

import csv
import re
from contextlib import suppress
from itertools import compress

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.state_lists import MAX_BYTES, hex_cell
from irsctl.model.aperture import Aperture
from irsctl.model.states import check_count, from_hex
from irsctl.support.files import COMMENT, PathLike, read_text


def read_log(
    path: PathLike, aperture: Aperture
) -> tuple[np.ndarray, dict[str, list[str]], list[int]]:
    """The control lines' states, the other cells by heading or by number from 1, and the lines."""
    text = read_text(path, MAX_BYTES).split("\n")
    rows = [
        (n, line)
        for n, line in enumerate(text, 1)
        if line.strip(" \t,;") and not COMMENT.match(line)
    ]
    check_count(len(rows) - 1, aperture.surface, str(path))
    delimiter = next((d for d in "\t;," if rows and d in rows[-1][1].strip()), " ")
    headings: list[str] = []
    tried, others, numbers = [], [], []
    for number, line in rows:
        place = f"{path}, line {number}"
        try:
            if '"' in line or delimiter == " ":
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            else:  # the csv module would refuse a large surface's states
                cells = line.split(delimiter)
        except csv.Error as error:
            raise InputError(f"{place}: {error}.") from error
        cells = [cell.strip() for cell in cells]
        if found := hex_cell(cells, place, aperture.surface):
            tried.append(from_hex(found, aperture, place)[aperture.lines].astype(np.uint8))
            others.append(["" if cell in (found, *found.split()) else cell for cell in cells])
            numbers.append(number)
        elif tried:
            raise InputError(f"{place}: there is no hex pattern. Complete or remove the line.")
        else:
            headings = [cell.lower() for cell in cells]
    if not tried:
        raise InputError(
            f"{path}: no line has a hex pattern. Give a pattern and a reading on each."
        )
    width = max(map(len, others))
    names = (
        [name or str(i + 1) for i, name in enumerate(headings)] if len(headings) == width else []
    )
    columns = {
        name: [row[index] if index < len(row) else "" for row in others]
        for index, name in enumerate(names or map(str, range(1, width + 1)))
    }
    marks = columns.get("verified", [])
    if "0" in marks and "1" in marks:
        warn(f"{path}: {marks.count('0')} unverified reading(s) are left out.")
        kept = [mark != "0" for mark in marks]
        tried, numbers = list(compress(tried, kept)), list(compress(numbers, kept))
        columns = {name: list(compress(cells, kept)) for name, cells in columns.items()}
    return np.array(tried), columns, numbers


def readings_in(
    path: PathLike, columns: dict[str, list[str]], numbers: list[int], wanted: object
) -> np.ndarray:
    """Power in dB, or complex values."""

    def values(name: str) -> np.ndarray:
        found = np.array([_number(cell) for cell in columns[name]])
        if (bad := ~np.isfinite(found)).any():
            raise InputError(
                f"{path}, line {numbers[bad.argmax()]}: column {name} is "
                f"{columns[name][bad.argmax()]!r:.40}, not a finite number. Remove the line."
            )
        return found

    firsts = {name: _number(cells[0]) for name, cells in columns.items()}
    in_hertz = [name for name, first in firsts.items() if abs(first) >= 1e6 or "freq" in name]
    for name in in_hertz:
        if "time" not in name and np.ptp(hertz := values(name).real) > 1e-3 * hertz.max():
            raise InputError(
                f"{path}: column {name} seems to hold several frequencies. "
                "Keep the lines of one, or remove the column."
            )
    names = [name for name, first in firsts.items() if abs(first) < 1e6 and name not in in_hertz]
    pairs = {
        real.removesuffix(suffix).rstrip("_") or "s21": (real, imaginary)
        for real in names
        for suffix, other in (("re", "im"), ("real", "imag"))
        if real.endswith(suffix) and (imaginary := real.removesuffix(suffix) + other) in names
    }
    choices = [
        *pairs,
        *(name for name in names if not any(name in pair for pair in pairs.values())),
    ]
    if wanted is None:
        likely = [name for name in choices if re.search(r"^reading$|power|dbm|s21|rssi", name)]
        chosen = likely or choices
    else:
        chosen = [name for name in choices if name == str(wanted).lower()]
    if len(chosen) != 1:
        raise InputError(
            f"{path}: say which column has the readings, with --column: {' or '.join(choices)}."
            if choices
            else f"{path}: there are no readings beside the patterns."
        )
    if chosen[0] in pairs:
        return np.asarray(values(pairs[chosen[0]][0]) + 1j * values(pairs[chosen[0]][1]))
    found = values(chosen[0])
    if found.imag.any():
        return found
    linear = re.search(r"mag|amp|lin|volt|watt|(?<![a-z])[mu]?[wv](?![a-z])", chosen[0])
    looks_linear = linear or ((found.real > 0) & (found.real < 1.5)).all()
    if np.abs(found).max() > 300 or (looks_linear and "db" not in chosen[0]):
        raise InputError(
            f"{path}: column {chosen[0]} does not seem to be in dB. "
            "Convert it, or call it power_db."
        )
    return found.real


def _number(cell: str) -> complex:
    with suppress(ValueError):
        return complex(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("i", "j"))
    return complex("nan")
