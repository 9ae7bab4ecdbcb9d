"""The coupling in a calibration file of format 2.

Its lines are comments with only spaces between their words, so a spreadsheet keeps them:

    # coupling of 24 offsets on a rectangular lattice of 0.02 by 0.013 m
    # coupling at 5530000000 Hz board RE IM
    # coupling at 5530000000 Hz offset COLUMNS ROWS RE IM
"""

import re
from collections.abc import Mapping

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.tabulation import MAX_MAGNITUDE
from irsctl.formats.text.numbers import UNSIGNED, real_number
from irsctl.model.coupling import Coupling
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency

_NUMBER = rf"([-+]?{UNSIGNED})"
_HEAD = re.compile(
    rf"of (\d{{1,3}}) offsets on a (rectangular|triangular) lattice of {_NUMBER} by {_NUMBER} m"
)
_VALUE = re.compile(
    rf"at {_NUMBER} hz (?:board|offset (\d\d?(?:[.,]5)?) (\d\d?)) {_NUMBER} {_NUMBER}"
)
_SAME_FREQUENCY = 1e-5  # relative; a spreadsheet may round the rows' frequencies
_FIX = "Restore the file, or fit its run again."


def coupling_lines(table: ReflectionTable) -> list[str]:
    if not (coupling := table.coupling):
        return []
    assert table.frequencies_hz is not None
    (across, down), count = coupling.pitch_m, len(coupling.offsets)
    lines = [f"of {count} offsets on a {coupling.lattice} lattice of {across:.9g} by {down:.9g} m"]
    places = ["board", *(f"offset {columns:g} {rows:g}" for columns, rows in coupling.offsets)]
    rows = np.c_[coupling.structural, coupling.terms]
    for frequency, values in zip(table.frequencies_hz, rows, strict=True):
        lines += [
            f"at {frequency:.15g} Hz {place} {value.real:.9g} {value.imag:.9g}"
            for place, value in zip(places, values, strict=True)
        ]
    return [f"# coupling {line}" for line in lines]


def read_coupling(name: str, lines: Mapping[int, str], table: ReflectionTable) -> Coupling:
    """`lines` has the words after `# coupling`, by line number. Their order does not matter."""
    head, values = None, {}
    for number, words in lines.items():
        if not head and (head := _HEAD.fullmatch(words)):
            continue
        found = _VALUE.fullmatch(words)
        offset = found and found[2] and (real_number(found[2]), real_number(found[3]))
        if not found or (key := (real_number(found[1]), offset)) in values:
            raise InputError(f"{name}, line {number}: this coupling is damaged or doubled. {_FIX}")
        values[key] = complex(real_number(found[4]), real_number(found[5]))
    offsets = list(dict.fromkeys(place for _, place in values if place))
    grid = table.frequencies_hz
    if not head or len(offsets) != int(head[1]) or not offsets or grid is None:
        raise InputError(f"{name}: lines of its coupling are missing. {_FIX}")
    is_triangular = head[2] == "triangular"
    if any(
        columns % 1 != rows % 2 * is_triangular / 2 or not columns + rows
        for columns, rows in offsets
    ):
        raise InputError(f"{name}: its coupling has an offset that is not on the lattice. {_FIX}")
    stated = np.unique([frequency for frequency, _ in values])
    rows = []
    for frequency in grid:
        nearest = stated[np.abs(stated - frequency).argmin()]
        row = [values.get((nearest, place)) for place in (None, *offsets)]
        if None in row or abs(nearest - frequency) > _SAME_FREQUENCY * frequency:
            raise InputError(
                f"{name}: its coupling is missing at {show_frequency(frequency)}. {_FIX}"
            )
        rows.append(row)
    both, pitch_m = np.array(rows, complex), (real_number(head[3]), real_number(head[4]))
    if not (np.abs(both).max() <= MAX_MAGNITUDE and np.min(pitch_m) > 0):
        raise InputError(f"{name}: its coupling does not suit its reflections. {_FIX}")
    return Coupling(pitch_m, head[2], np.array(offsets), both[:, 1:], both[:, 0])
