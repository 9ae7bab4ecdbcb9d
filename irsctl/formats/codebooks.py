"""Opening and saving a codebook: irsctl's own file, or a list of states in any other form."""

from pathlib import Path

from irsctl.formats.binary.variables import holds_variables
from irsctl.formats.binary.workbook import is_workbook, sheet_texts
from irsctl.formats.exports.codebook_export import export
from irsctl.formats.lab.state_arrays import states_in
from irsctl.formats.lab.state_lists import Patterns, book_of, from_json, from_lines, json_in
from irsctl.formats.native.codebook_file import MAX_BYTES, codebook_from, write_codebook
from irsctl.formats.text.encodings import decode
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.support.files import PathLike, load_json, read_bytes


def load_codebook(path: PathLike, aperture: Aperture) -> Book:
    """From irsctl's own file, or any list of states. `book.mat:name` chooses a variable."""
    name, _, variable = str(path).rpartition(":")
    if not name.lower().endswith((".mat", ".npz")):
        name, variable = str(path), ""
    data = read_bytes(name, MAX_BYTES)
    found: Patterns
    if is_workbook(name, data):
        found = (
            (states, label or title)
            for title, text in sheet_texts(name, data).items()
            for states, label in from_lines(text, f"{name}, sheet {title}", aperture)
        )
    elif holds_variables(name, data):
        found = states_in(name, data, aperture, variable or None)
    elif (plain := json_in(text := decode(data, name))) is None:
        found = from_lines(text, name, aperture)
    elif isinstance(content := load_json(plain, name), dict) and "irsctl" in content:
        return codebook_from(content, name, aperture)
    else:
        found = from_json(content, name, "", aperture)
    return book_of(found, name, aperture)


def save_codebook(path: PathLike, book: Book) -> None:
    """A name that ends in .json gives irsctl's own file, and any other an export."""
    if Path(path).suffix.lower() == ".json":
        write_codebook(path, book)
    else:
        export(path, book)
