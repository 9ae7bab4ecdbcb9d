"""irsctl's own codebook file."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from irsctl.errors import InputError
from irsctl.formats.codebook_export import export
from irsctl.formats.state_lists import MAX_BYTES, json_in, parse_states
from irsctl.formats.variables import holds_variables
from irsctl.formats.workbook import is_workbook
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book, Entry, warn_of_differences
from irsctl.model.request import Aim, CheckedDirection
from irsctl.model.states import check_count, from_hex, to_hex
from irsctl.model.validation import Checked, given_keys, validated
from irsctl.support.files import PathLike, decode, load_json, read_bytes, refuse_newer, write_text

FORMAT = 2  # adds an entry's `aim`. A codebook without any stays format 1.


class _SavedEntry(Checked):
    to: CheckedDirection | None = None
    gain_db: float | None = None
    label: str = ""
    aim: Aim | None = None
    states: str


class _File(Checked):
    irsctl: Literal["codebook"]
    format: Literal[1, 2]
    rows: int
    columns: int
    bits: int
    made_from: dict[str, Any]
    entries: Annotated[list[_SavedEntry], Field(min_length=1)]


def load_codebook(path: PathLike, aperture: Aperture) -> Book:
    """From irsctl's own file, or any list of states."""
    name, colon, variable = str(path).rpartition(":")
    if colon and name.lower().endswith((".mat", ".npz")):
        return parse_states(read_bytes(name, MAX_BYTES), name, aperture, variable)
    data = read_bytes(path, MAX_BYTES)
    is_text = not (holds_variables(str(path), data) or is_workbook(str(path), data))
    plain = json_in(decode(data, path)) if is_text else None
    content = load_json(plain, path) if plain and plain.lstrip().startswith("{") else None
    if not content or "irsctl" not in content:
        return parse_states(data, path, aperture)
    return codebook_from(content, str(path), aperture)


def codebook_from(content: Mapping[str, Any], path: str, aperture: Aperture) -> Book:
    """From what a codebook's file holds."""
    refuse_newer(path, content.get("format"), FORMAT)
    file, surface = validated(_File, content, lambda _: f"{path}: "), aperture.surface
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


def save_codebook(path: PathLike, book: Book) -> None:
    """Any other suffix than .json exports it."""
    if Path(path).suffix.lower() != ".json":
        export(path, book)
        return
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
