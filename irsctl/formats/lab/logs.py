"""Labs' logs of states and readings: their rows and columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress, zip_longest

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.workbook import is_workbook, sheet_texts
from irsctl.formats.lab.state_lists import MAX_BYTES, hex_cell
from irsctl.formats.reflections.header_rows import split_header
from irsctl.model.aperture import Aperture
from irsctl.model.states import check_count, from_hex
from irsctl.support.files import COMMENT, PathLike, decode, read_bytes

_HEADING = re.compile(r"pattern|config|state|hex|power|dbm|rssi|s21|loss|_db|\(db")
_LEVEL = re.compile(r"power|db|rssi|s21|loss")
_UNIT = re.compile(r"\W*(hex|db.?|[kmg]?hz|deg|rad|[mun]?[swv])?\W*")
_RULED = re.compile(r"[-=+|#\s,;]*")


@dataclass(frozen=True)
class Log:
    path: PathLike
    tried: np.ndarray  # (rows, control lines)
    columns: dict[str, list[str]]  # the other cells, by heading or by number from 1
    line_numbers: list[int]
    title: str  # the lines above them that are no headings


def read_log(path: PathLike, aperture: Aperture, by_number: bool = False) -> Log:
    """With `by_number`, headings that do not fit the rows are passed over."""
    lines = [
        (number, line)
        for number, line in enumerate(_text(path).split("\n"), 1)
        if line.strip(" \t,;")
    ]
    check_count(len(lines) - 1, aperture.surface, str(path))
    plain = [line for _, line in lines if not COMMENT.match(line)]
    delimiter = next((d for d in "\t;," if plain and d in plain[len(plain) // 2].strip()), " ")
    above: list[tuple[int, str]] = []
    tried, rows, numbers = [], [], []
    for number, line in lines:
        place = f"{path}, line {number}"
        cells = [] if COMMENT.match(line) else _cells(line, delimiter, place)
        if cells and (found := hex_cell(cells, place, aperture.surface)):
            tried.append(from_hex(found, aperture, place)[aperture.lines].astype(np.uint8))
            rows.append(["0x" if cell in (found, *found.split()) else cell for cell in cells])
            numbers.append(number)
        elif not tried:
            above.append((number, line))
        elif cells and line not in (text for _, text in above):
            raise InputError(
                f"{place}: there is no hex pattern. Complete the line, or start it with #."
            )
    if not tried:
        raise InputError(
            f"{path}: no line has a hex pattern. Give a pattern and a reading on each."
        )
    width = Counter(map(_filled, rows)).most_common(1)[0][0]
    names, title = _names(path, above, delimiter, width, rows, by_number)
    for number, row in zip(numbers, rows, strict=True):
        if len(row) < min(width, len(names)) or _filled(row) > len(names):
            raise InputError(
                f"{path}, line {number}: there are {_filled(row)} values, where the other lines "
                f"have {width}. Correct the line, or start it with #."
            )
    columns = {
        name: [row[index] if index < len(row) else "" for row in rows]
        for index, name in enumerate(names)
    }
    return _verified(Log(path, np.array(tried), columns, numbers, title))


def _text(path: PathLike) -> str:
    data = read_bytes(path, MAX_BYTES)
    if not is_workbook(str(path), data):
        return decode(data, path)
    if len(sheets := sheet_texts(str(path), data)) != 1:
        raise InputError(f"{path}: it has {len(sheets)} sheets. Save the log's own as CSV.")
    return next(iter(sheets.values()))


def _cells(line: str, delimiter: str, place: str) -> list[str]:
    if '"' not in line:  # the csv module would refuse a large surface's states
        return [cell.strip() for cell in line.split(delimiter.strip(" ") or None)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{place}: {error}.") from error
    return [cell.strip() for cell in cells]


def _filled(row: list[str]) -> int:
    """Its length without the empty cells at its end."""
    return next((len(row) - index for index, cell in enumerate(reversed(row)) if cell), 0)


def _names(
    path: PathLike,
    above: list[tuple[int, str]],
    delimiter: str,
    width: int,
    rows: list[list[str]],
    by_number: bool,
) -> tuple[list[str], str]:
    """From the last plain lines, or else the nearest fitting comment. Also the other lines."""

    def cells_of(line: str) -> list[str]:
        return [cell.strip().lower() for cell in split_header(line, delimiter, width)]

    def fits(line: str) -> bool:
        cells = cells_of(line)
        has_words = any(map(_HEADING.search, cells))
        if len(cells) > max(map(len, rows)):  # the last columns may be empty throughout
            is_over_states = _LEVEL.search(cells[rows[0].index("0x")]) if "0x" in rows[0] else True
            return has_words and delimiter != " " and not is_over_states
        return len(cells) >= width and (has_words or not COMMENT.match(line))

    above = [(number, line) for number, line in above if not _RULED.fullmatch(line)]
    plain = [(number, line) for number, line in above if not COMMENT.match(line)]
    used = [line for _, line in plain[-1:] or above if fits(line)][-1:]
    if used and len(plain) > 1 and all(map(_UNIT.fullmatch, cells_of(used[0]))):
        used = [line for _, line in plain[-2:] if fits(line)]
    for number, line in [] if used or by_number else plain[-1:]:
        if len(cells := cells_of(line)) > 1 and delimiter != " " and _HEADING.search(line.lower()):
            raise InputError(
                f"{path}, line {number}: there are {len(cells)} headings over {width} values. "
                "Check for decimal commas; or give --column the number of the readings' column."
            )
    stacked = [" ".join(parts).strip() for parts in zip_longest(*map(cells_of, used), fillvalue="")]
    names = [name or str(index) for index, name in enumerate(stacked or [""] * width, 1)]
    names = [f"{n} {i}" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]
    return names, " ".join(line.lower() for _, line in above if line not in used)


def _verified(log: Log) -> Log:
    marks = log.columns.get("verified", [])
    if not ("0" in marks and "1" in marks):
        return log
    warn(f"{log.path}: {marks.count('0')} unverified reading(s) are left out.")
    kept = [mark != "0" for mark in marks]
    columns = {name: list(compress(cells, kept)) for name, cells in log.columns.items()}
    return Log(log.path, log.tried[kept], columns, [*compress(log.line_numbers, kept)], log.title)
