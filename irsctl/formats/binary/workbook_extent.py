"""Where a sheet's filled cells lie, so that a stray one is found before its grid is built.

calamine allocates the whole rectangle around a sheet's filled cells, at 32 bytes a cell. The size
that a sheet declares is no guide to that, since it counts cells that are only formatted.
"""

import re
import zipfile
from collections.abc import Iterable, Iterator
from functools import cache
from typing import IO
from xml.etree import ElementTree

from irsctl.errors import InputError
from irsctl.formats.binary.variables import check_unpacked

Cell = tuple[int, int]  # its row and its column, from 1

SMALL_GRID = 1_000_000  # cells; such a rectangle is read however empty it is
_MOST_CELLS_PER_FILLED = 100  # in a larger rectangle
_TEXT_BYTES_PER_CELL = 16
_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,7})["'][^>]*(?<!/)>(?!\s*</)"""
)


def check_extent(place: str, cells: Iterable[Cell]) -> None:
    """Refuses a sheet whose filled `cells` span a rectangle that is large and almost empty."""
    row_of_column: dict[int, int] = {}
    column_of_row: dict[int, int] = {}
    filled = 0
    for row, column in cells:
        row_of_column[column], column_of_row[row] = row, column
        filled += 1
    if not filled:
        return
    last_row, last_column = max(column_of_row), max(row_of_column)
    height, width = last_row - min(column_of_row) + 1, last_column - min(row_of_column) + 1
    if height * width > max(SMALL_GRID, _MOST_CELLS_PER_FILLED * filled):
        if height / len(column_of_row) > width / len(row_of_column):  # more gaps down than across
            stray = f"{_letters(column_of_row[last_row])}{last_row}"
        else:
            stray = f"{_letters(last_column)}{row_of_column[last_column]}"
        raise InputError(
            f"{place}: cell {stray} lies far from the other cells, and makes the sheet larger than "
            f"the limit of {SMALL_GRID:,} mostly empty cells. Delete it, or move it to the table."
        )
    check_unpacked(place, _TEXT_BYTES_PER_CELL * height * width)


def check_packed_sheets(name: str, archive: zipfile.ZipFile) -> bool:
    """Checks the sheets of an .xlsx or .ods file from their XML. False for any other file."""
    members = archive.namelist()
    if "content.xml" in members:
        with archive.open("content.xml") as file:
            events = ElementTree.iterparse(file, ("start", "end"))
            for event, element in events:
                if (event, _local(element.tag)) == ("start", "table"):
                    title = _attributes(element).get("name")
                    check_extent(f"{name}, sheet {title}", _ods_cells(events))
    elif "xl/workbook.xml" in members:
        for title, member in _xlsx_sheets(archive).items():
            with archive.open(member) as file:
                check_extent(f"{name}, sheet {title}", _xlsx_cells(file))
    else:
        return False
    return True


def _xlsx_sheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """The archive's member for each sheet's title."""

    def listed(member: str, tag: str) -> list[dict[str, str]]:
        root = ElementTree.fromstring(archive.read(member))
        return [_attributes(element) for element in root.iterfind(f".//{{*}}{tag}")]

    links = listed("xl/_rels/workbook.xml.rels", "Relationship")
    targets = {link["Id"]: "xl/" + re.sub("^/?xl/", "", link["Target"]).lower() for link in links}
    members = {member.lower(): member for member in archive.namelist()}
    return {
        sheet["name"]: members[target]
        for sheet in listed("xl/workbook.xml", "sheet")
        if (target := targets.get(sheet.get("id", ""))) in members
    }


def _xlsx_cells(file: IO[bytes]) -> Iterator[Cell]:
    """A sheet's filled cells, by a regular expression. An XML parser would be too slow."""
    rest = b""
    while piece := file.read(1 << 20):
        whole_rows, _, rest = (rest + piece).rpartition(b"row>")
        for letters, digits in _FILLED_CELL.findall(whole_rows):
            yield int(digits), _column_number(letters)


def _ods_cells(events: Iterator[tuple[str, ElementTree.Element]]) -> Iterator[Cell]:
    """A sheet's filled cells. The format gives a run of equal rows or cells once, with a count."""
    row = 1
    for event, element in events:
        if (event, tag := _local(element.tag)) == ("end", "table"):
            return
        if (event, tag) != ("end", "table-row"):
            continue
        columns: list[int] = []
        column = 1
        for cell in map(_attributes, element):
            repeats = int(cell.get("number-columns-repeated", 1))
            if "value-type" in cell:
                columns += range(column, column + repeats)
            column += repeats
        repeats = int(_attributes(element).get("number-rows-repeated", 1))
        yield from ((own, column) for column in columns for own in range(row, row + repeats))
        row += repeats
        element.clear()


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


@cache
def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _letters(column: int) -> str:
    leading, last = divmod(column - 1, 26)
    return (_letters(leading) if leading else "") + chr(ord("A") + last)
