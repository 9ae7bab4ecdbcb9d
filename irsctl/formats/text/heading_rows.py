"""Splitting rows of headings, and joining those that stand one above another."""

import re
from collections.abc import Callable, Iterator, Sequence

from irsctl.formats.text.cells import filled_width, split

_Spread = Callable[[list[str], list[str]], list[str]]


def split_headings(line: str, delimiter: str, width: int) -> list[str]:
    """The headings over `width` columns. `S(1,1)` and `Freq (GHz)` stay whole."""
    line = line.strip(" ").lstrip("#!% ").removeprefix("//")
    if delimiter == " " and '"' not in line:
        for gap in (r" {2,}", r" {2,}|(?<=\)) (?=[A-Za-z])"):  # a long name fills its column
            if len(spaced := re.split(gap, line.strip())) == width:
                return spaced
        line = re.sub(r"(?<=\w) ++(?=\[)", "", line)  # CST pads a name up to its unit
        line = re.sub(r" (?=[(\[/])|(?<=/) ", "", line)
    names: list[str] = []
    open_brackets = 0
    for cell in split(line, delimiter):
        if open_brackets > 0:
            names[-1] += delimiter + cell
        else:
            names.append(cell)
        open_brackets = (
            max(open_brackets, 0) + sum(map(cell.count, "([")) - sum(map(cell.count, ")]"))
        )
    return names[: filled_width(names)]


def stacked_headings(
    lines: Sequence[str],
    delimiter: str,
    width: int,
    unit: re.Pattern[str],
    spread: _Spread = lambda upper, _: upper,
) -> Iterator[tuple[str, list[str]]]:
    """The headings from the last line, then from the last two, and so on, each with its top line.

    A row whose cells all match `unit` counts only together with the row above it.
    `spread(upper, lower)` may repeat a merged cell's text over the columns that it spans.
    """
    names: list[str] = []
    for index, line in reversed(list(enumerate(lines))):
        own = split_headings(line, delimiter, width)
        if delimiter == " " and index:
            own = _aligned_under(line, lines[index - 1]) or own
        is_units = all(map(unit.fullmatch, own))
        size = max(len(own), len(names))
        own, names = (row + [""] * (size - len(row)) for row in (own, names))
        names = [f"{top} {low}" for top, low in zip(spread(own, names), names, strict=True)]
        if not (is_units and index and len(split(lines[index - 1], delimiter)) > 1):
            yield line, names


def _aligned_under(line: str, above: str) -> list[str] | None:
    """For a row with gaps in columns of fixed width: each cell goes under the nearest heading."""
    own, names = (list(re.finditer(r"\S+(?: \S+)*", text)) for text in (line, above))
    if not 0 < len(own) < len(names):
        return None
    cells = [""] * len(names)
    for cell in own:
        offsets = [min(abs(n.start() - cell.start()), abs(n.end() - cell.end())) for n in names]
        cells[offsets.index(min(offsets))] += cell[0]
    return cells if sum(map(bool, cells)) == len(own) else None
