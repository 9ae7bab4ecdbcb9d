"""irsctl's own codebook file."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from irsctl.errors import InputError
from irsctl.formats.text.encodings import read_text
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book, Entry, warn_of_differences
from irsctl.model.request import Aim, CheckedDirection
from irsctl.model.states import check_count, from_hex, to_hex
from irsctl.model.validation import Checked, given_keys, validated
from irsctl.support.files import MEGABYTE, PathLike, load_json, refuse_newer, write_text

MAX_BYTES = 256 * MEGABYTE
FORMAT = 2  # adds an entry's `aim`. A codebook without any stays format 1.


class _SavedEntry(Checked):
    to: CheckedDirection | None = None
    gain_db: float | None = None
    label: str = ""
    aim: Aim | None = None
    states: str


class _SavedCodebook(Checked):
    irsctl: Literal["codebook"]
    format: Literal[1, 2]
    rows: int
    columns: int
    bits: int
    made_from: dict[str, Any]
    entries: Annotated[list[_SavedEntry], Field(min_length=1)]


def read_codebook(path: PathLike, aperture: Aperture) -> Book:
    content = load_json(read_text(path, MAX_BYTES), path)
    return codebook_from(content if isinstance(content, dict) else {}, str(path), aperture)


def codebook_from(content: Mapping[str, Any], path: str, aperture: Aperture) -> Book:
    """The codebook in a file's parsed JSON."""
    refuse_newer(path, content.get("format"), FORMAT)
    file, surface = validated(_SavedCodebook, content, lambda _: f"{path}: "), aperture.surface
    if (file.rows, file.columns, file.bits) != (*surface.shape, surface.bits):
        raise InputError(
            f"{path}: it is for {file.rows}x{file.columns} elements of {file.bits} bit(s), but "
            f"{aperture.name} has {surface.rows}x{surface.columns} of {surface.bits}. "
            "Give the --surface that it was made for."
        )
    check_count(len(file.entries), surface, path)
    states = np.empty((len(file.entries), surface.size), np.uint8)
    for index, entry in enumerate(file.entries):
        states[index] = from_hex(entry.states, aperture, f"{path}, entry {index}")
    warn_of_differences(path, file.made_from, aperture)
    entries = [Entry(one.to, one.gain_db, one.label, one.aim) for one in file.entries]
    return Book(aperture, states, entries, file.made_from)


def write_codebook(path: PathLike, book: Book) -> None:
    surface = book.aperture.surface
    version = FORMAT if any(entry.aim for entry in book.entries) else 1
    head = {"irsctl": "codebook", "format": version, "rows": surface.rows}
    head |= {"columns": surface.columns, "bits": surface.bits, "made_from": book.made_from}
    entries = (
        {name: value for name, value in entry._asdict().items() if value not in (None, "")}
        | ({"aim": given_keys(entry.aim)} if entry.aim else {})
        | {"states": to_hex(states, surface)}
        for entry, states in zip(book.entries, book.states, strict=True)
    )
    opening = json.dumps(head, indent=1).removesuffix("\n}")
    lines = ",\n".join("  " + json.dumps(entry) for entry in entries)
    write_text(path, f'{opening},\n "entries": [\n{lines}\n ]\n}}\n')
