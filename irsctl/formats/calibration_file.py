"""Writing irsctl's own calibration file."""

import re

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.tables import FORMAT, MAX_BYTES
from irsctl.model.reflections import ReflectionTable
from irsctl.support.files import MEGABYTE, PathLike, atomic_write


def write_calibration(path: PathLike, table: ReflectionTable) -> None:
    _, rows, columns, states = table.values.shape
    keys = [
        f"{row},{column}," * table.per_element + f"{state},"
        for row, column, state in np.ndindex(rows, columns, states)
    ]
    swept = table.frequencies_hz is not None
    frequencies = (
        [""] if table.frequencies_hz is None else [f"{f:.15g}," for f in table.frequencies_hz]
    )
    head = [f"# irsctl calibration, format {FORMAT}"]
    # A note holds no separator, so no part of a file's name can become a spreadsheet's formula.
    head += [f"# {key}: " + re.sub(r'[\s,;"]+', " ", note) for key, note in table.notes.items()]
    head += ["row,column," * table.per_element + "state," + "frequency_hz," * swept + "re,im\n"]
    with atomic_write(path) as file:
        file.write("\n".join(head).encode(errors="replace"))
        for frequency, values in zip(frequencies, table.values, strict=True):
            pairs = zip(keys, values.ravel().tolist(), strict=True)
            lines = (f"{key}{frequency}{value.real:.9g},{value.imag:.9g}\n" for key, value in pairs)
            file.write("".join(lines).encode())
        if file.tell() > MAX_BYTES:
            raise InputError(
                f"{path}: it would exceed the limit of {MAX_BYTES // MEGABYTE} MB. "
                "Keep fewer frequencies."
            )
