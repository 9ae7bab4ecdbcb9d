"""The kinds of line in delimited text, and how a line splits into cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

DELIMITERS = ("\t", ";", ",", "|", " ")  # a space stands for any run of white space
# A spreadsheet's #DIV/0! or #N/A is a damaged value, and must not hide its line as a comment.
COMMENT = re.compile(r"""[ \t"]*(#(?!N/A|NV\b|[A-Z/0]+[!?]|0[xX])|!(?!0[xX])|%|//)""")
EMPTY = re.compile(r'[-=+|#\s,;"]*')  # also a ruled line, or a row of empty cells
_STARTS_WITH_NUMBER = re.compile(r'[ \t"]*[-+]?\.?\d')


def is_blank(line: str) -> bool:
    """Whether the line is empty, ruled or a comment."""
    return bool(EMPTY.fullmatch(line) or COMMENT.match(line))


def filled_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not empty, each with its number from 1."""
    return [(at, line) for at, line in enumerate(text.split("\n"), 1) if not EMPTY.fullmatch(line)]


def lines_without_leading_number(lines: Sequence[str]) -> list[int]:
    """The indices of those lines. The first test is the quick one, for millions of rows."""
    return [
        index
        for index, line in enumerate(lines)
        if not line[:1].isdigit() and not _STARTS_WITH_NUMBER.match(line)
    ]


def hash_comments(text: str) -> Iterator[tuple[int, str]]:
    """Each comment that starts with #, with its line number, as it was before a spreadsheet.

    A spreadsheet may quote the line, pad it with delimiters, or put each word into a cell.
    """
    number, position, text = 0, 0, "\n" + text
    for found in re.finditer(r'\n[ \t"]*#"?([,;\t])?.*', text):
        number += text.count("\n", position, found.end())
        position, line = found.end(), found[0].strip()
        line = " ".join(split(line, found[1])) if found[1] else line
        yield number, line.lstrip('" \t').rstrip('",; \t')


def delimiter_of(line: str) -> str:
    """The delimiter of a typical row. A comma comes last, since it may be a decimal mark."""
    line = line.strip().replace(";\t", ";").replace("\t;", ";")
    return next((delimiter for delimiter in "\t;," if delimiter in line), " ")


def split(line: str, delimiter: str) -> list[str]:
    """The line's cells, without their quotes."""
    if '"' in line:
        line = line.strip() if delimiter == " " else line
        with suppress(csv.Error):  # it refuses a cell as long as a large surface's states
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        line = line.replace('"', "")
    return line.split() if delimiter == " " else line.split(delimiter)


def split_at_any_delimiter(line: str) -> list[str]:
    """For lines of whole numbers and words, in which a comma is never a decimal mark."""
    cells = re.split(r"\s*+[,;]\s*+|\s++", line.strip().rstrip(",; \t"))
    return [cell.strip("\"' ") for cell in cells]


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((len(cells) - at for at, cell in enumerate(reversed(cells)) if cell.strip()), 0)
