"""Spreadsheets, each sheet as the text of a table."""

import io
import re
import zipfile
from dataclasses import replace

from irsctl.errors import InputError, warn
from irsctl.formats.blocks import NoTableError
from irsctl.formats.headings import VALUE_ROLES, understand, without_quantities
from irsctl.formats.labels import SHEET, title_labels, value_of
from irsctl.formats.reflection_lists import ReadOptions
from irsctl.formats.tables import sheets_in, traces_of
from irsctl.formats.traces import Trace
from irsctl.formats.variables import check_unpacked
from irsctl.model.surface import Surface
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


def read_workbook(name: str, data: bytes, how: ReadOptions, surface: Surface | None) -> list[Trace]:
    """Sheets without a table of reflections are passed over, unless they are named for a part."""
    found, refusal = {}, InputError(f"{name}: its sheets are empty. Check the file.")
    skipped = []
    for title, text in (texts := sheet_texts(name, data)).items():
        try:
            found[title] = sheets_in(
                f"{name}, sheet {title}" if len(texts) > 1 else name, text, how
            )
        except NoTableError as error:
            refusal = error
            if understand(title).role in VALUE_ROLES:
                raise
            if len(re.findall(r"\d\t-?\d", text)) > 2:
                skipped.append(title)
    if not found:
        raise refusal
    if skipped:
        warn(f"{name}: no heading names a reflection in these sheets: {', '.join(skipped)}.")
    sheets = []
    for title, own in found.items():
        rest = without_quantities(title)
        labels = title_labels(title) or title_labels(rest) or {SHEET: value_of(title)}
        for channel, sheet in own:
            sheets.append(
                (channel, replace(sheet, labels=labels | sheet.labels) if len(found) > 1 else sheet)
            )
    return [replace(trace, file=name) for trace in traces_of(name, sheets, how, surface)]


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
