"""Finding the tables in a text: one, or several stacked under their own headings and labels."""

import re
from dataclasses import dataclass, field

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.tabulation import IMPORT
from irsctl.formats.reflections.header_rows import find_headings
from irsctl.formats.reflections.headings import VALUE_ROLES, Heading, understand
from irsctl.formats.reflections.labels import Labels, split_labels, title_labels
from irsctl.formats.reflections.sheet import Sheet
from irsctl.formats.reflections.traces import check_count
from irsctl.formats.text.cells import (
    COMMENT,
    DELIMITERS,
    EMPTY,
    is_blank,
    lines_without_leading_number,
    split,
)
from irsctl.formats.text.numbers import COMPLEX, is_numeric

_MAX_PREAMBLE = 500  # lines above the first row of numbers
_MAX_LINE = 100_000  # characters
_LOOSE_SIGN = re.compile(r"(?<=\d) ([-+]) (?=[\d.]+(?:[eE][-+]?\d+)?[ij]\b)")


class NoTableError(InputError):
    pass


@dataclass
class _Block:
    header: str
    headings: list[Heading]
    labels: Labels
    spans: list[range] = field(default_factory=list)


def find_sheets(name: str, text: str, first_line: int, names: list[str] | None) -> list[Sheet]:
    """`names` stand in for the file's own headings."""
    if _LOOSE_SIGN.search(text[:50_000]):
        text = _LOOSE_SIGN.sub(r"\1", text)
    lines = text.split("\n")
    start, delimiter, block = _first_block(name, lines, names)
    blocks = [block]
    for gap in _gaps(lines, start, delimiter, block):
        blocks[-1].spans.append(range(start, gap.start))
        start = gap.stop
        between = [line for line in lines[gap.start : gap.stop] if not EMPTY.fullmatch(line)]
        if between and (
            following := _next_block(between, lines, start, delimiter, blocks[-1], names)
        ):
            blocks.append(following)
            check_count(name, len(blocks))
            continue
        for index in gap:  # a line that is neither a note nor a heading is a damaged row
            if not is_blank(line := lines[index]) and line not in blocks[-1].header.split("\n"):
                blocks[-1].spans.append(range(index, index + 1))
    blocks[-1].spans.append(range(start, len(lines)))
    return [
        Sheet(
            name,
            delimiter,
            len(block.headings),
            [line for span in block.spans for line in lines[span.start : span.stop]],
            np.concatenate([np.arange(span.start, span.stop) for span in block.spans]) + first_line,
            block.headings,
            block.labels,
        )
        for block in blocks
    ]


def _first_block(name: str, lines: list[str], names: list[str] | None) -> tuple[int, str, _Block]:
    above: list[str] = []
    for index, line in enumerate(lines[:_MAX_PREAMBLE]):
        if len(line) > _MAX_LINE:
            break
        for delimiter in () if is_blank(line) or title_labels(line) else DELIMITERS:
            cells = split(line, delimiter)
            numeric = sum(map(is_numeric, cells))
            if not numeric or (len(cells) < 2 and delimiter != " "):
                continue
            if names and numeric <= len(cells) / 2:
                continue
            if block := _block_under(above, lines, index, delimiter, names):
                return index, delimiter, block
        if not EMPTY.fullmatch(line):
            above.append(line)
    raise NoTableError(
        f"{name}: found no headings that name a reflection, with numbers below them. Start it "
        "with a line such as row,column,state,frequency_hz,re,im or state,mag_db,phase_deg; or "
        f"name its columns with {IMPORT} --columns."
    )


def _block_under(
    above: list[str], lines: list[str], start: int, delimiter: str, names: list[str] | None
) -> _Block | None:
    rows = [split(line, delimiter) for line in lines[start : start + 20] if not is_blank(line)]
    complex_columns = {i for row in rows for i, cell in enumerate(row) if COMPLEX.fullmatch(cell)}
    # Labels that stand over their own columns are part of the headings.
    titles = [line for line in above if title_labels(line) and not _is_indented(line, delimiter)]
    rest = [line for line in above if line not in titles]
    found = find_headings(rest, delimiter, len(rows[0]), complex_columns)
    labels = _labels_in(titles)
    if not names:
        return found and _Block(*found, labels)
    # The file's own heading may name the parameter of a stacked block, whatever else it lacks.
    own = split_labels(rest[-1])[0] if rest and len(names) <= 3 else {}
    headings = [understand(name, index in complex_columns) for index, name in enumerate(names)]
    return _Block("\n".join(above), headings, labels | own)


def _is_indented(line: str, delimiter: str) -> bool:
    return line.startswith(" " * 4 if delimiter == " " else (delimiter, '""'))


def _labels_in(titles: list[str]) -> Labels:
    return {name: value for line in titles for name, value in title_labels(line).items()}


def _gaps(lines: list[str], start: int, delimiter: str, block: _Block) -> list[range]:
    """The runs of lines that are no rows of numbers."""
    values = [i for i, heading in enumerate(block.headings) if heading.role in VALUE_ROLES]

    def is_row(line: str) -> bool:
        cells = [] if is_blank(line) else split(line, delimiter)
        has_value = any(is_numeric(cells[i]) for i in values if i < len(cells))
        return has_value and len(cells) >= len(block.headings) and not title_labels(line)

    gaps: list[range] = []
    for index in lines_without_leading_number(lines):
        if index > start and not is_row(lines[index]):
            first = gaps.pop().start if gaps and gaps[-1].stop == index else index
            gaps.append(range(first, index + 1))
    return gaps


def _next_block(
    between: list[str],
    lines: list[str],
    start: int,
    delimiter: str,
    last: _Block,
    names: list[str] | None,
) -> _Block | None:
    """None if the last block goes on."""
    if start == len(lines):
        return None
    found = _block_under(between, lines, start, delimiter, names)
    is_note = found and COMMENT.match(found.header) and not COMMENT.match(last.header)
    if found and not (is_note and not names):
        return found if (found.headings, found.labels) != (last.headings, {}) else None
    if (labels := _labels_in(between)) and all(is_blank(b) or title_labels(b) for b in between):
        return _Block(last.header, last.headings, last.labels | labels)
    return None
