"""Opening and saving a codebook: irsctl's own file, or a list of states in any other form."""

from pathlib import Path

from irsctl.formats.binary.variables import holds_variables
from irsctl.formats.binary.workbook import is_workbook
from irsctl.formats.exports.codebook_export import export
from irsctl.formats.lab.state_lists import json_in, parse_states
from irsctl.formats.native.codebook_file import MAX_BYTES, codebook_from, write_codebook
from irsctl.formats.text.encodings import decode
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.support.files import PathLike, load_json, read_bytes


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


def save_codebook(path: PathLike, book: Book) -> None:
    """A name that ends in .json gives irsctl's own file, and any other an export."""
    if Path(path).suffix.lower() == ".json":
        write_codebook(path, book)
    else:
        export(path, book)
