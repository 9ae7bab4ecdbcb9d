"""irsctl's own calibration file, in formats 1 to 3.

    # irsctl calibration, format 1
    # KEY: a note
    row,column,state,frequency_hz,re,im
    0,0,0,5530000000,0.61,0.02

`row` with `column`, and `frequency_hz`, may be absent. Format 2 adds comments with the coupling
of a table for each element, and format 3 has those comments beside one unit cell.
A spreadsheet may have changed the delimiter, the decimal mark, the quotes, and the order of the
columns and of the lines, or have put each word of a comment into a cell of its own.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.calibration_notes import stored_notes, with_notes
from irsctl.formats.native.coupling_lines import coupling_lines, read_coupling
from irsctl.formats.native.tabulation import MAX_INDEX, MAX_READINGS, RADIO_HZ, Readings
from irsctl.formats.text import cells
from irsctl.formats.text.table import TextTable
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import MEGABYTE, PathLike, atomic_write, refuse_newer

FORMAT = 3  # the newest; a file is written in the oldest format that can hold it
MAX_BYTES = 256 * MEGABYTE
DECIMALS = 6  # of a measured reflection

_HEADER = re.compile(r"(?i)\W*irsctl\W+calibration\W+format\W+(\d{1,9})")
_NOTE = re.compile(r"# ([a-z][a-z -]*): ?(.*)")
_COUPLING = re.compile(r"#\s*coupling\s+((?:of|at)\b.*)")
_PLACES = "", "frequency_hz", "row column", "row column frequency_hz"
_LAYOUTS = [sorted(f"{place} state re im".split()) for place in _PLACES]


@dataclass
class Comments:
    """What a text's comment lines say in irsctl's own terms. A lab's table may have notes too."""

    format: int | None = None  # None without irsctl's header
    notes: dict[str, str] = field(default_factory=dict)
    coupling: dict[int, str] = field(default_factory=dict)  # by line number
    names_parameters: bool = False  # as `# freq = 5 GHz` does, which irsctl never writes

    @property
    def has_coupling(self) -> bool:
        return self.format in (2, 3) or bool(self.coupling)

    def applied_to(self, table: ReflectionTable) -> ReflectionTable:
        """The table with these notes, their trust and uncertainty, and the coupling."""
        if self.has_coupling:
            if not table.per_element and self.format != 3:
                raise InputError(
                    f"{table.name}: its coupling does not suit its reflections, which have no rows "
                    "and columns. Restore the file, or fit its run again."
                )
            table = replace(table, coupling=read_coupling(table.name, self.coupling, table))
        return with_notes(table, table.notes | self.notes)


def read_comments(name: str, text: str) -> Comments:
    """Refuses a file of a later format."""
    comments = Comments()
    for number, line in cells.hash_comments(text):
        if header := _HEADER.match(line):
            comments.format = comments.format or int(header[1])
        elif coupling := _COUPLING.match(line.lower()):
            comments.coupling[number] = " ".join(coupling[1].split())
        elif note := _NOTE.match(line):
            comments.notes[note[1]] = note[2]
        else:
            comments.names_parameters |= "=" in line
    refuse_newer(name, comments.format, FORMAT)
    return comments


def read_rows(name: str, text: str) -> Readings | None:
    """The reflections, or None if the rows do not meet the definition, as after an edit by hand."""
    lines = text.split("\n")
    others = cells.lines_without_leading_number(lines)
    headings = [index for index in others if not cells.is_blank(lines[index])]
    rows = np.delete(np.arange(len(lines)), others)
    if len(headings) != 1 or not rows.size or rows[0] < headings[0] < rows[-1]:
        return None
    delimiter = cells.delimiter_of(heading := lines[headings[0]].lower())
    names = [cell.strip() for cell in cells.split(heading, delimiter)]
    names = names[: cells.filled_width(names)]
    if sorted(names) not in _LAYOUTS:
        return None
    table = TextTable(name, delimiter, len(names), [lines[row] for row in rows.tolist()], rows + 1)
    columns = dict(zip(names, table.reals(range(len(names))).T, strict=True))
    if not all(_is_valid(key, values) for key, values in columns.items()):
        return None
    hertz = columns["frequency_hz"].round(3) if "frequency_hz" in columns else None
    places = [columns[key].astype(np.int64) for key in ("state", "row", "column") if key in columns]
    return Readings(name, columns["re"] + 1j * columns["im"], rows + 1, hertz, *places)


def _is_valid(heading: str, values: Floats) -> bool:
    if heading in ("re", "im"):
        return bool(np.isfinite(values).all())
    if heading == "frequency_hz":
        return bool(RADIO_HZ[0] <= values.min() <= values.max() <= RADIO_HZ[1])
    is_index = 0 <= values.min() <= values.max() <= MAX_INDEX and not (values % 1).any()
    # States count from 0 without a gap. 0, 1, 10 and 11 are somebody's binary labels.
    return bool(is_index and (heading != "state" or np.bincount(values.astype(int)).all()))


def measured_bytes(surface: Surface, frequencies_hz: Floats) -> Ints:
    """For each frequency, the most bytes that its rows take with values rounded to DECIMALS."""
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
    version = 1 if not table.coupling else 2 if table.per_element else 3
    head = [f"# irsctl calibration, format {version}"]
    # A note holds no separator, so no part of a file's name can become a spreadsheet's formula.
    notes = stored_notes(table).items()
    head += [f"# {key}: " + re.sub(r'[\s,;"]+', " ", note) for key, note in notes]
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
