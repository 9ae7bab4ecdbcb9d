"""A table's headings, from the one to three rows that hold them."""

import re
from collections.abc import Collection, Sequence

from irsctl.formats.reflections.headings import VALUE_ROLES, Heading, understand
from irsctl.formats.reflections.labels import title_labels
from irsctl.formats.reflections.vendor_headers import completed
from irsctl.formats.text.cells import COMMENT
from irsctl.formats.text.heading_rows import split_headings, stacked_headings

_MAX_ROWS = 3  # of headings
_NEAREST_COMMENTS = 8  # lines above the numbers, in which a comment may hold the headings
_UNIT = re.compile(r"(?i)\W*+([kmgt]?hz|db|deg(rees?)?|rad(ians?)?|lin(ear)?|v|[fpn]f|[mu]m)?\W*")


def find_headings(
    above: Sequence[str], delimiter: str, width: int, complex_columns: Collection[int]
) -> tuple[str, list[Heading]] | None:
    """The line that holds the headings, and their meanings; None if no line does.

    The last plain lines are tried first, and then the nearest comments. Several rows are joined
    only where a single row leaves two columns alike.
    """

    def understood(names: list[str]) -> list[Heading]:
        names = completed([name.strip() for name in names], above)
        return [understand(name, index in complex_columns) for index, name in enumerate(names)]

    plain = [line for line in above if not COMMENT.match(line)]
    found = [
        (line, headings)
        for line, names in stacked_headings(plain[-_MAX_ROWS:], delimiter, width, _UNIT, _spread)
        if _has_values(headings := understood(names))
    ]
    if found:
        return next((one for one in found if _are_distinct(one[1], found[0][1])), found[0])
    for line in reversed(above[-_NEAREST_COMMENTS:]):
        if line not in plain[:-2]:
            headings = understood(split_headings(line, delimiter, width))
            is_note = line not in plain and sum(bool(h.role) for h in headings) < 2
            if _has_values(headings) and not (is_note and len(headings) != width):
                return line, headings
    return None


def _has_values(headings: list[Heading]) -> bool:
    return len(headings) > 1 and any(heading.role in VALUE_ROLES for heading in headings)


def _are_distinct(headings: list[Heading], fewer_rows: list[Heading]) -> bool:
    values = [h._replace(text="") for h in headings if h.role in VALUE_ROLES]
    return len(set(values)) == len(values) >= sum(h.role in VALUE_ROLES for h in fewer_rows)


def _spread(upper: list[str], lower: list[str]) -> list[str]:
    """The upper row, in which a merged cell's text is repeated over the columns that it spans."""
    roles = [understand(low).role for low in lower]
    first = roles.index("frequency") if "frequency" in roles else 0  # sweeps may stand before it
    spread, last = [], ""
    for index, (top, low, role) in enumerate(zip(upper, lower, roles, strict=True)):
        if top.strip():
            is_label = "=" in top or title_labels(top)
            last = top if is_label or understand(f"{top} {low}").role in VALUE_ROLES else ""
        elif not last and index >= first and role in VALUE_ROLES:
            return [""] * len(upper)  # it is centred, or no row of headings at all
        is_key = role not in (None, *VALUE_ROLES)
        if is_key and title_labels(top):
            spread.append("")
            continue
        spread.append(top if top.strip() or is_key or not low.strip() else last)
    return spread
