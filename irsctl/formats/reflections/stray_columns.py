"""Columns whose headings suggest a part in the table, but whose cells show that they have none."""

import re
from dataclasses import replace

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.reflections.column_roles import is_only_an_angle, is_whole
from irsctl.formats.reflections.headings import VALUE_ROLES, Heading
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.pairing import agrees
from irsctl.formats.reflections.sheet import Sheet
from irsctl.formats.reflections.traces import EVIDENTLY_HZ
from irsctl.formats.text.numbers import is_numeric

# These name arrays. Over a table's column they may as well head a note, such as a list or a count.
_PLURAL = re.compile(r"(?i)amplitudes|freqs|frequencies")
_REFLECTION = re.compile(r"(?i)gamma|\N{GREEK SMALL LETTER GAMMA}|rho|refl(ection)?(?![a-z])")


def without_strays(sheet: Sheet, how: ReadOptions) -> Sheet:
    """The sheet, in which the stray columns have lost their roles."""
    for index, heading in enumerate(sheet.headings):
        if heading.role and _is_stray(sheet, index, how):
            headings = [*sheet.headings]
            headings[index] = Heading(heading.text, None)
            sheet = replace(sheet, headings=headings)
    return sheet


def _is_stray(sheet: Sheet, index: int, how: ReadOptions) -> bool:
    own = sheet.headings[index]
    others = {i: heading for i, heading in enumerate(sheet.headings) if i != index}
    parts = {i: heading for i, heading in others.items() if heading.role in VALUE_ROLES[1:]}
    roles = {heading.role for heading in others.values()}
    if own.role == "complex":
        return _is_another_quantity(sheet, index, parts)
    if own.role == "phase" and is_only_an_angle(own.text) and not own.trace:
        # One angle beside re and im, or complex cells, is the set-up's, such as that of incidence.
        alike = {h.role for h in others.values() if (h.state, h.labels) == (own.state, own.labels)}
        return is_whole(alike - {"phase"}) and len(set(sheet.cells(index))) == 1
    if own.unit or own.trace or not _PLURAL.search(own.text):
        return False
    cells = set(sheet.cells(index))
    if own.role == "frequency":
        if how.frequency_unit or (len(cells) > 1 and "frequency" not in roles):
            return not any(map(is_numeric, cells))
        return not all(map(is_numeric, cells)) or sheet.numbers([index])[0].max() < EVIDENTLY_HZ
    is_plain = own.state is None and not own.labels and not own.rest
    return is_plain and (is_whole(roles) or not any(map(is_numeric, cells)))


def _is_another_quantity(sheet: Sheet, index: int, parts: dict[int, Heading]) -> bool:
    """Whether complex cells, beside the `parts` of a reflection, are an impedance or the like."""
    own = sheet.headings[index]
    if own.trace and own.trace not in {heading.trace or own.trace for heading in parts.values()}:
        return False  # another S-parameter, which --parameter can choose
    states = {heading.state for heading in parts.values()}
    if own.state is not None and None not in states and own.state not in states:
        return False
    if not is_whole({heading.role for heading in parts.values()}):
        has_phase = any(h.role == "phase" and not is_only_an_angle(h.text) for h in parts.values())
        if not has_phase or own.trace or _REFLECTION.search(own.text):
            return False
    try:
        values, *columns = sheet.numbers([index, *parts])
    except InputError:  # a fault in one of the parts is reported when that part is read
        return True
    return not any(
        np.all(agrees(column, str(heading.role), heading.unit, values))
        for column, heading in zip(columns, parts.values(), strict=True)
    )
