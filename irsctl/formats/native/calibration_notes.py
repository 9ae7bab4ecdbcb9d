"""A calibration's notes, and the one among them that states its trust and its uncertainty.

    # assessment: trusted=no uncertainty=0.1145

Either part may be absent. The other notes are prose for people. Both releases take this line
for one more note, so the formats' versions stay as they are.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

from irsctl.formats.text.numbers import UNSIGNED, real_number
from irsctl.model.reflections import ReflectionTable

_KEY = "assessment"
_ASSESSMENT = re.compile(rf"(?=.)(?:trusted=(yes|no))? ?(?:uncertainty=({UNSIGNED}))?")


def stored_notes(table: ReflectionTable) -> dict[str, str]:
    """The notes as a file holds them."""
    parts = [] if table.trusted is None else [f"trusted={'yes' if table.trusted else 'no'}"]
    parts += [] if table.uncertainty is None else [f"uncertainty={table.uncertainty}"]
    return table.notes | ({_KEY: " ".join(parts)} if parts else {})


def with_notes(table: ReflectionTable, stored: Mapping[str, str]) -> ReflectionTable:
    """The table with these stored notes, and with the trust and uncertainty that they state."""
    notes = dict(stored)
    if found := _ASSESSMENT.fullmatch(notes.get(_KEY, "")):
        del notes[_KEY]
        trusted, uncertainty = {"yes": True, "no": False}.get(found[1]), _leading_number(found[2])
    else:
        trusted, uncertainty = _migrated(notes)
    return replace(table, notes=notes, trusted=trusted, uncertainty=uncertainty)


def _migrated(notes: Mapping[str, str]) -> tuple[bool | None, float | None]:
    """The trust and uncertainty of a file without an assessment, from the releases' own words.

    They stated the rms errors of the part that was measured and of the unseen part separately.
    """
    verdict = re.match("(do not )?trust it", notes.get("verdict", ""))
    measured, unseen = (_leading_number(notes.get(key)) for key in ("uncertainty", "unseen"))
    uncertainty = None if measured is None else math.hypot(measured, unseen or 0)
    return not verdict[1] if verdict else None, uncertainty


def _leading_number(note: str | None) -> float | None:
    found = re.match(UNSIGNED, note or "")
    return value if found and math.isfinite(value := real_number(found[0])) else None
