"""Finding the tables in a text: one, or several stacked under their own headings and labels."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.tabulation import IMPORT
from irsctl.formats.reflections.header_rows import find_headings
from irsctl.formats.reflections.headings import VALUE_ROLES, Heading, understand
from irsctl.formats.reflections.labels import Labels, split_labels, title_labels
from irsctl.formats.reflections.sheet import Sheet
from irsctl.formats.reflections.traces import check_count, cut_short
from irsctl.formats.reflections.vendor_headers import names_in_preamble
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
_MAX_CHANNELS = 64
_SAMPLE_ROWS = 20  # show which columns hold complex numbers
_BEGIN = re.compile(r'(?m)^[ \t"]*BEGIN(?: (\w+?)(?:_DATA)?\b.*|[",; \t]*)$')
_END = re.compile(r'(?m)^[ \t",;]*END\b')
_SIGN_SAMPLE = 50_000  # characters
_LOOSE_SIGN = re.compile(r"(?<=\d) ([-+]) (?=[\d.]+(?:[eE][-+]?\d+)?[ij]\b)")


class NoTableError(InputError):
    """The text holds no table of reflections; it may be a workbook's sheet of notes."""

    pass


@dataclass
class _Block:
    header: str
    headings: list[Heading]
    labels: Labels
    spans: list[range] = field(default_factory=list)


def channels(name: str, text: str) -> Iterator[tuple[str, str, int, list[str] | None]]:
    """Yields the whole text, or each channel between Keysight's BEGIN and END lines.

    Each item has the channel's name, its text, the number of its first line, and any headings that
    the text above it gives.
    """
    begins = list(_BEGIN.finditer(text)) if "BEGIN" in text else []
    if not begins:
        yield "", text, 1, None
    above = 0
    for index, begin in enumerate(begins[:_MAX_CHANNELS], 1):
        first_line = text.count("\n", 0, begin.start()) + 1
        if not (end := _END.search(text, begin.end())):
            raise cut_short(name, first_line)
        channel = f"{begin[1] or index}:" if len(begins) > 1 else ""
        names = names_in_preamble(text[above : begin.start()])
        yield channel, text[begin.end() : end.start()], first_line, names
        above = end.end()


def find_sheets(name: str, text: str, first_line: int, names: list[str] | None) -> list[Sheet]:
    """The tables in the text. `names`, if given, replace the file's own headings."""
    if _LOOSE_SIGN.search(text[:_SIGN_SAMPLE]):  # 0.5 - 0.2i must stay one cell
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
    """The index of the first row of numbers that has headings, its delimiter, and its block."""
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
    """The block whose rows begin at `start`, if the lines `above` hold its headings."""
    sample = lines[start : start + _SAMPLE_ROWS]
    rows = [split(line, delimiter) for line in sample if not is_blank(line)]
    complex_columns = {i for row in rows for i, cell in enumerate(row) if COMPLEX.fullmatch(cell)}
    titles = [line for line in above if _is_title(line, delimiter)]
    rest = [line for line in above if not _is_title(line, delimiter)]
    found = find_headings(rest, delimiter, len(rows[0]), complex_columns)
    labels = _labels_in(titles)
    if not names:
        return found and _Block(*found, labels)
    # The file's own heading may name the parameter of a stacked block, whatever else it lacks.
    own = split_labels(rest[-1])[0] if rest and len(names) <= 3 else {}
    headings = [understand(name, index in complex_columns) for index, name in enumerate(names)]
    return _Block("\n".join(above), headings, labels | own)


@lru_cache(maxsize=_MAX_PREAMBLE * len(DELIMITERS))  # each line is asked about for every later one
def _is_title(line: str, delimiter: str) -> bool:
    """Whether the line labels the whole table. Indented labels head their own columns instead."""
    is_indented = line.startswith(" " * 4 if delimiter == " " else (delimiter, '""'))
    return not is_indented and bool(title_labels(line))


def _labels_in(titles: list[str]) -> Labels:
    return {name: value for line in titles for name, value in title_labels(line).items()}


def _gaps(lines: list[str], start: int, delimiter: str, block: _Block) -> list[range]:
    """The runs of lines after `start` that are not rows of numbers."""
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
    """The block that the lines `between` open, or None if the last block goes on."""
    if start == len(lines):
        return None
    found = _block_under(between, lines, start, delimiter, names)
    is_note = found and COMMENT.match(found.header) and not COMMENT.match(last.header)
    if found and not (is_note and not names):
        return found if (found.headings, found.labels) != (last.headings, {}) else None
    if (labels := _labels_in(between)) and all(is_blank(b) or title_labels(b) for b in between):
        return _Block(last.header, last.headings, last.labels | labels)
    return None
