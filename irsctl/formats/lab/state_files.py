"""A file of patterns in any form, and the numbers that it gives them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from irsctl.errors import InputError
from irsctl.formats.binary.variables import holds_variables
from irsctl.formats.binary.workbook import is_workbook, sheet_texts
from irsctl.formats.lab.logs import hex_rows
from irsctl.formats.lab.state_arrays import states_in
from irsctl.formats.lab.state_lists import book_of, from_json, from_lines, hex_cell, json_in
from irsctl.formats.native.codebook_file import MAX_BYTES, codebook_from
from irsctl.formats.text.cells import COMMENT, filled_lines, split_at_any_delimiter
from irsctl.formats.text.encodings import decode
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.support.files import PathLike, load_json, read_bytes

_ID = re.compile(r"(?i)(pattern|config|code|beam)?[\W_]*(id|no|nr|num|number|index|idx|\d*)\W*")


def read_state_file(path: PathLike, aperture: Aperture) -> tuple[Book, Iterator[Sequence[object]]]:
    """The patterns, and each list in the file that may hold their ids.

    The lists are only looked for once the iterator is used. `book.mat:name` chooses a variable.
    """
    name, _, variable = str(path).rpartition(":")
    if not name.lower().endswith((".mat", ".npz")):
        name, variable = str(path), ""
    data = read_bytes(name, MAX_BYTES)
    if is_workbook(name, data):
        sheets = sheet_texts(name, data)
        found = (
            (states, label or title)
            for title, text in sheets.items()
            for states, label in from_lines(text, f"{name}, sheet {title}", aperture)
        )
        book = book_of(found, name, aperture)
        return book, _id_columns(name, "\n".join(sheets.values()), aperture)
    if holds_variables(name, data):
        return book_of(states_in(name, data, aperture, variable or None), name, aperture), iter(())
    if (plain := json_in(text := decode(data, name))) is None:
        book = book_of(from_lines(text, name, aperture), name, aperture)
        return book, _id_columns(name, text, aperture)
    if isinstance(content := load_json(plain, name), dict) and "irsctl" in content:
        book = codebook_from(content, name, aperture)
        return book, iter([range(len(book.states))])
    book = book_of(from_json(content, name, "", aperture), name, aperture)
    return book, (list(_json_ids(node)) for node in [content])


def _id_columns(name: str, text: str, aperture: Aperture) -> Iterator[Sequence[object]]:
    """The columns beside hex patterns that are headed as ids are, have no heading, or count."""
    lines = filled_lines(text)
    rows = (split_at_any_delimiter(line) for _, line in lines if not COMMENT.match(line))
    if not any(
        (found := hex_cell(cells, name, aperture.surface))
        and any(re.search(r"\d", cell) for cell in cells if cell not in found.split())
        for cells in rows
    ):
        return
    try:
        columns = hex_rows(name, lines, aperture, by_number=True).columns
    except InputError as error:
        raise InputError(
            f"{name}: its lines do not all have the same columns, so the patterns' numbers are "
            "unclear. Give each line an id and a hex pattern, under the headings id,pattern."
        ) from error
    for heading, cells in columns.items():
        counts = ({str(first + row) for row in range(len(cells))} for first in (0, 1))
        if _ID.fullmatch(heading) or set(cells) in counts:
            yield cells


def _json_ids(node: Any) -> Iterator[object]:
    """In the patterns' order: the values of keys such as `id`, and keys that are numbers."""
    if isinstance(node, list):
        for item in node:
            yield from _json_ids(item)
    elif isinstance(node, dict):
        for key, value in node.items():
            if key.isdecimal():
                yield key
            elif _ID.fullmatch(key) and str(value).isdecimal():
                yield value
            else:
                yield from _json_ids(value)
