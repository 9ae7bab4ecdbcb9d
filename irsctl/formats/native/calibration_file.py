"""irsctl's own calibration file."""

import re

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.coupling_lines import coupling_lines
from irsctl.formats.reflections.options import (
    MAX_READINGS,
)
from irsctl.formats.reflections.tables import FORMAT, MAX_BYTES
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import MEGABYTE, PathLike, atomic_write

DECIMALS = 6  # of a measured reflection


def is_ours(text: str) -> bool:
    return "irsctl calibration" in text[:100]


def notes_in(text: str) -> dict[str, str]:
    """The provenance in lines such as `# uncertainty: 0.05`."""
    return dict(re.findall(r'(?m)^"?# ([a-z][a-z -]*): (.*[^",;\t \n]|)[",;\t ]*$', text[:100_000]))


def measured_bytes(surface: Surface, frequencies_hz: Floats) -> Ints:
    """The most that each frequency takes in a file, with values rounded to DECIMALS."""
    digits = (
        np.char.str_len(np.arange(n).astype(str)).mean() for n in (*surface.shape, surface.states)
    )
    lengths = np.array([len(f"{frequency:.15g}") for frequency in frequencies_hz])
    line = sum(digits) + lengths + 2 * len(f"{-1:.{DECIMALS}f}") + len(",,,,,\n")
    return np.asarray(np.ceil(line * surface.size * surface.states), np.int64)


def most_frequencies(surface: Surface, frequencies_hz: Floats) -> int:
    """How many such frequencies a measured file can hold, and still be read."""
    by_size = (MAX_BYTES - MEGABYTE) // int(measured_bytes(surface, frequencies_hz).max())
    return min(by_size, MAX_READINGS // (surface.size * surface.states))


def write_calibration(path: PathLike, table: ReflectionTable) -> None:
    _, rows, columns, states = table.values.shape
    keys = [
        f"{row},{column},{state}," if table.per_element else f"{state},"
        for row, column, state in np.ndindex(rows, columns, states)
    ]
    place = "row,column,state" if table.per_element else "state"
    frequencies = (
        [""] if table.frequencies_hz is None else [f"{f:.15g}," for f in table.frequencies_hz]
    )
    head = [f"# irsctl calibration, format {FORMAT if table.coupling else 1}"]
    # A note holds no separator, so no part of a file's name can become a spreadsheet's formula.
    head += [f"# {key}: " + re.sub(r'[\s,;"]+', " ", note) for key, note in table.notes.items()]
    head += coupling_lines(table)
    head += [place + (",re,im\n" if table.frequencies_hz is None else ",frequency_hz,re,im\n")]
    with atomic_write(path) as file:
        file.write("\n".join(head).encode(errors="replace"))
        for frequency, values in zip(frequencies, table.values, strict=True):
            line = f"{frequency}%.9g,%.9g\n"
            parts = np.ascontiguousarray(values, np.complex128).view(np.float64).ravel().tolist()
            file.write(((line.join(keys) + line) % tuple(parts)).encode())
        if file.tell() > MAX_BYTES:
            raise InputError(
                f"{path}: it would exceed the limit of {MAX_BYTES // MEGABYTE} MB. "
                "Export fewer frequencies."
            )
