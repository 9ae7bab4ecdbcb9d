"""The rows and columns of a log of readings, whether a lab's or irsctl's own."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.workbook import is_workbook, sheet_texts
from irsctl.formats.lab.state_lists import hex_cell
from irsctl.formats.text.cells import COMMENT, delimiter_of, filled_lines, filled_width, split
from irsctl.formats.text.encodings import decode
from irsctl.formats.text.heading_rows import split_headings, stacked_headings
from irsctl.formats.text.numbers import NUMBER, is_numeric, real_number
from irsctl.model.aperture import Aperture
from irsctl.model.markers import MAX_DECIBELS, MAX_READING, MIN_NINES, count_nines
from irsctl.model.states import check_count, from_hex
from irsctl.support.files import MEGABYTE, PathLike, read_bytes

MAX_BYTES = 256 * MEGABYTE
_HEADING = re.compile(r"pattern|config|state|hex|power|dbm|rssi|s21|loss|_db|\(db")
_LEVEL = re.compile(r"power|db|rssi|s21|loss")
_ANGLE = re.compile(r"angle|azim|theta|phi|deg|posit")
_UNIT = re.compile(r"(?i)\W*+(hex|db.?|[kmg]?hz|deg|rad|[mun]?[swv])?\W*")
_LONGEST_NUMBER = 13  # digits: a frequency in hertz, or a time in milliseconds
HEX_CELL = "0x"  # stands in a log's columns for a pattern, which is in `Log.tried`

_Lines = list[tuple[int, str]]  # each with its number from 1


@dataclass(frozen=True)
class Log:
    path: PathLike
    tried: np.ndarray  # (rows, control lines); (rows, 0) for a table without hex patterns
    columns: dict[str, list[str]]  # the other cells, by heading or by number from 1
    line_numbers: list[int]
    title: str  # the lines above the rows, apart from the headings
    other_lines: dict[int, str]  # comments and headings, above the rows or between them

    @property
    def has_headings(self) -> bool:
        return not all(name.isdecimal() for name in self.columns)

    @property
    def is_ours(self) -> bool:
        """Whether irsctl wrote it."""
        return {"states", "simulated", "format"} <= self.columns.keys()

    def refuse_where(self, name: str, bad: np.ndarray, why: str) -> None:
        """Raises an error that quotes the first cell of this column for which `bad` holds."""
        if bad.any():
            cell = self.columns[name][bad.argmax()]
            raise InputError(
                f"{self.path}, line {self.line_numbers[bad.argmax()]}: column {name:.60} is "
                f"{repr(cell[:40]) if cell else 'empty'}, {why}. Correct it, or start the line "
                "with #."
            )


def read_log(path: PathLike, aperture: Aperture, by_number: bool = False) -> Log:
    """Reads a log with one hex pattern on each row.

    `by_number` says that the user chose the readings' column by its number. Headings that do not
    fit the rows are then passed over.
    """
    return hex_rows(path, filled_lines(_text(path)), aperture, by_number)


def read_any_log(path: PathLike, aperture: Aperture, by_number: bool = False) -> Log:
    """Like `read_log`, but the rows may also be plain numbers, without hex patterns."""
    lines = filled_lines(_text(path))
    digits = (aperture.surface.size * aperture.surface.bits + 3) // 4
    bare = rf"|(?<![\w.])[0-9a-f]{{{digits},{digits + 1}}}(?![\w.])" * (digits > _LONGEST_NUMBER)
    pattern = re.compile(rf"(?i)(?<![\w.])0x[0-9a-f]{bare}")
    if any(pattern.search(line) for _, line in lines if not COMMENT.match(line)):
        return hex_rows(path, lines, aperture, by_number)
    return _number_rows(path, lines, by_number)


def hex_rows(path: PathLike, lines: _Lines, aperture: Aperture, by_number: bool) -> Log:
    """The log in these lines, whose rows start at the first hex pattern."""
    check_count(len(lines) - 1, aperture.surface, str(path))
    plain = [line for _, line in lines if not COMMENT.match(line)]
    delimiter = delimiter_of(plain[len(plain) // 2] if plain else "")
    above: _Lines = []
    tried, rows = [], {}
    for number, line in lines:
        place = f"{path}, line {number}"
        cells = _cells(line, delimiter)
        if cells and (found := hex_cell(cells, place, aperture.surface)):
            tried.append(from_hex(found, aperture, place)[aperture.lines].astype(np.uint8))
            rows[number] = [HEX_CELL if cell in (found, *found.split()) else cell for cell in cells]
        elif not tried:
            above.append((number, line))
        elif cells and line not in (text for _, text in above):
            raise InputError(
                f"{place}: there is no hex pattern. Complete the line, or start it with #."
            )
    if not tried:
        raise InputError(
            f"{path}: no line has a hex pattern. Give a pattern and a reading on each; or, if the "
            "lines name patterns by number, give their codebook with --patterns."
        )
    return _log(path, lines, delimiter, rows, np.array(tried), by_number)


def _number_rows(path: PathLike, lines: _Lines, by_number: bool) -> Log:
    """The log in these lines, whose rows start at the first line of numbers."""
    plain = [(number, line) for number, line in lines if not COMMENT.match(line)]
    delimiter = delimiter_of(next((line for _, line in plain[::-1] if re.search(r"\d", line)), ""))
    table = [_cells(line, delimiter) for _, line in plain]
    width = Counter(map(filled_width, table)).most_common(1)[0][0] if table else 0

    def is_row(cells: list[str]) -> bool:
        has_numbers = sum(bool(NUMBER.match(cell.lstrip("("))) for cell in cells) > 1
        fits = filled_width(cells) == width or NUMBER.fullmatch(cells[0])
        return bool(has_numbers and fits) or all(map(NUMBER.fullmatch, filter(None, cells)))

    if (start := next((at for at, cells in enumerate(table) if is_row(cells)), None)) is None:
        raise InputError(f"{path}: it has no rows of numbers. Give one reading on each line.")
    # Damaged first rows must not pass for headings.
    while start and filled_width(row := table[start - 1]) == width and any(map(is_numeric, row)):
        start -= 1
    above = {line for _, line in plain[:start]}
    rows = {n: cells for (n, line), cells in zip(plain, table, strict=True) if line not in above}
    return _log(path, lines, delimiter, rows, np.zeros((len(rows), 0), np.uint8), by_number)


def _cells(line: str, delimiter: str) -> list[str]:
    return [] if COMMENT.match(line) else [cell.strip() for cell in split(line, delimiter)]


def _log(
    path: PathLike,
    lines: _Lines,
    delimiter: str,
    by_line: dict[int, list[str]],
    tried: np.ndarray,
    by_number: bool,
) -> Log:
    """Puts the rows, which are given by line number, under their headings."""
    numbers, rows = list(by_line), list(by_line.values())
    above = [(number, line) for number, line in lines if number < numbers[0]]
    width = Counter(map(filled_width, rows)).most_common(1)[0][0]
    names, title = _names(path, above, delimiter, width, rows, by_number)
    for number, row in zip(numbers, rows, strict=True):
        if len(row) < min(width, len(names)) or filled_width(row) > len(names):
            raise InputError(
                f"{path}, line {number}: there are {filled_width(row)} values, where the other "
                f"lines have {width}. Correct the line, or start it with #."
            )
    columns = {
        name: [row[index] if index < len(row) else "" for row in rows]
        for index, name in enumerate(names)
    }
    other_lines = {number: line for number, line in lines if number not in by_line}
    return _without_unsound_rows(Log(path, tried, columns, numbers, title, other_lines))


def _text(path: PathLike) -> str:
    data = read_bytes(path, MAX_BYTES)
    if not is_workbook(str(path), data):
        return decode(data, path)
    if len(sheets := sheet_texts(str(path), data)) != 1:
        raise InputError(f"{path}: it has {len(sheets)} sheets. Save the log's own as CSV.")
    return next(iter(sheets.values()))


def _names(
    path: PathLike,
    above: _Lines,
    delimiter: str,
    width: int,
    rows: list[list[str]],
    by_number: bool,
) -> tuple[list[str], str]:
    """Each column's heading in lower case, or its number; and the text of the other lines above.

    The headings are the last plain line above the rows, or else the nearest comment that fits.
    """

    def cells_of(line: str) -> list[str]:
        return [cell.strip().lower() for cell in split_headings(line, delimiter, width)]

    def fits(line: str) -> bool:
        cells = cells_of(line)
        has_words = any(map(_HEADING.search, cells))
        if HEX_CELL not in rows[0]:  # any two words of a comment would fit two columns
            has_words = any(map(_ANGLE.search, cells)) or (has_words and delimiter != " ")
        if len(cells) > max(map(len, rows)):  # the last columns may be empty throughout
            is_over_states = HEX_CELL not in rows[0] or _LEVEL.search(
                cells[rows[0].index(HEX_CELL)]
            )
            return has_words and delimiter != " " and not is_over_states
        return len(cells) >= width and (has_words or not COMMENT.match(line))

    plain = [(number, line) for number, line in above if not COMMENT.match(line)]
    used = [line for _, line in plain[-1:] or above if fits(line)][-1:]
    for number, line in [] if used or by_number else plain[-1:]:
        if len(cells := cells_of(line)) > 1 and delimiter != " " and _HEADING.search(line.lower()):
            raise InputError(
                f"{path}, line {number}: there are {len(cells)} headings over {width} values. "
                "Check for decimal commas; or "
                + (
                    "give --column the number of the readings' column."
                    if HEX_CELL in rows[0]
                    else "start that line with #."
                )
            )
    names = [""] * width
    if used:
        used = [line for _, line in plain[-2:-1] if fits(line)] + used
        top, names = next(stacked_headings(used, delimiter, width, _UNIT))
        used = used[used.index(top) :]
    names = [" ".join(name.lower().split()) or str(at) for at, name in enumerate(names, 1)]
    uses = Counter(names)
    names = [f"{n} {i}" if uses[n] > 1 else n for i, n in enumerate(names, 1)]
    return names, " ".join(line.lower() for _, line in above if line not in used)


def _without_unsound_rows(log: Log) -> Log:
    """Leaves out the rows of irsctl's own log that have `verified` 0, if others have 1.

    Tiles without a read-back leave every row unverified. Then only the rows are left out whose
    reading is an instrument's marker, such as 999.9 or 9.91e37.
    """
    marks = log.columns.get("verified", [])
    unsound, what = np.array([mark == "0" for mark in marks], bool), "unverified reading(s)"
    if "1" not in marks and unsound.any():
        readings = (cells for name, cells in log.columns.items() if name.startswith("reading"))
        unsound &= np.any([markers_in(np.array([*map(real_number, c)])) for c in readings], axis=0)
        first = log.line_numbers[unsound.argmax()]
        what = f"overload marker(s) of the instrument, the first on line {first},"
    if not unsound.any() or unsound.all():
        return log
    warn(f"{log.path}: {unsound.sum()} {what} are left out.")
    kept = ~unsound
    columns = {name: list(compress(cells, kept)) for name, cells in log.columns.items()}
    numbers = list(compress(log.line_numbers, kept))
    return replace(log, tried=log.tried[kept], columns=columns, line_numbers=numbers)


def markers_in(column: np.ndarray) -> np.ndarray:
    """Where a column of real numbers has an instrument's marker of an overload or of no reading.

    A row of nines beyond the range of dB is one, unless other numbers there are as large.
    """
    is_huge = np.abs(column) > MAX_READING
    is_beyond = (np.abs(column) > MAX_DECIBELS) & ~is_huge
    are_nines = all(count_nines(value) >= MIN_NINES for value in column[is_beyond])
    return np.asarray(is_huge | (is_beyond & are_nines))
