"""Spreadsheets, each sheet as the text of a table."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from irsctl.errors import InputError
from irsctl.formats.binary.variables import check_unpacked
from irsctl.formats.binary.workbook_extent import (
    SMALL_GRID,
    Cell,
    check_extent,
    check_packed_sheets,
)
from irsctl.support.extras import require


def is_workbook(name: str, data: bytes) -> bool:
    is_packed = data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))  # some .xls are plain text
    named = re.search(r"(?i)\.(xls[xmb]?|ods)$", name)
    return is_packed and bool(named or b"xl/workbook" in data[-100_000:])


def sheet_texts(name: str, data: bytes) -> dict[str, str]:
    """The text of each sheet that is not empty, by title, with tabs between the cells."""
    require("lab", "Reading spreadsheets", "python_calamine")
    from python_calamine import CalamineWorkbook

    try:
        is_checked = False  # the binary formats, .xls and .xlsb, are checked once loaded
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                check_unpacked(name, sum(member.file_size for member in archive.infolist()))
                is_checked = check_packed_sheets(name, archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        texts = {}
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            if sheet.height * sheet.width > SMALL_GRID and not is_checked:
                check_extent(f"{name}, sheet {title}", _filled_cells(sheet))
            rows = ("\t".join(map(_text, row)) for row in sheet.to_python())
            texts[title] = "\n" * (sheet.start or (0, 0))[0] + "\n".join(rows)
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost anything
        raise InputError(f"{name}: cannot read it ({error}). Save it again, or as CSV.") from error
    return {title: text for title, text in texts.items() if text.strip()}


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return re.sub(r'[\s"]+', " ", str(cell))


def _filled_cells(sheet: Any) -> Iterator[Cell]:
    """calamine's rows start at the sheet's first row, and at its first filled column."""
    for row, cells in enumerate(sheet.iter_rows(), 1):
        if cells.count("") < len(cells):
            numbered = enumerate(cells, sheet.start[1] + 1)
            yield from ((row, column) for column, cell in numbered if cell != "")
