"""Traces from a spreadsheet's sheets."""

import re
from collections.abc import Mapping
from dataclasses import replace

from irsctl.errors import InputError, warn
from irsctl.formats.reflections.blocks import NoTableError
from irsctl.formats.reflections.headings import VALUE_ROLES, understand, without_quantities
from irsctl.formats.reflections.labels import SHEET, title_labels, value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.tables import sheets_in, traces_of
from irsctl.formats.reflections.traces import Trace


def read_workbook(name: str, texts: Mapping[str, str], how: ReadOptions) -> list[Trace]:
    """Sheets without a table of reflections are passed over, unless they are named for a part."""
    found, refusal = {}, InputError(f"{name}: its sheets are empty. Check the file.")
    skipped = []
    for title, text in texts.items():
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
    return [replace(trace, file=name) for trace in traces_of(name, sheets, how)]
