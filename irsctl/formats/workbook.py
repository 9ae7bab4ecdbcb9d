"""Spreadsheets, each sheet as the text of a table."""

import io
import re
import zipfile

from irsctl.errors import InputError
from irsctl.formats.variables import check_unpacked
from irsctl.support.extras import require


def is_workbook(name: str, data: bytes) -> bool:
    is_packed = data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))  # some .xls are plain text
    named = re.search(r"(?i)\.(xls[xmb]?|ods)$", name)
    return is_packed and bool(named or b"xl/workbook" in data[-100_000:])


def sheet_texts(name: str, data: bytes) -> dict[str, str]:
    """Those that are not empty, with tabs between the cells and a line for each row."""
    require("lab", "Reading spreadsheets", "python_calamine")
    from python_calamine import CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _check_size(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        texts = {}
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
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


def _check_size(name: str, data: bytes) -> None:
    """One stray cell in a far corner would make a grid of billions."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(name, sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            with archive.open(member) as file:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"', file.read(2000))
            if corner:
                columns = sum((c - 64) * 26**i for i, c in enumerate(corner[1][::-1]))
                check_unpacked(name, 16 * columns * int(corner[2]))
