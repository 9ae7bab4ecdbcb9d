"""Opening and saving a codebook: irsctl's own file, or a list of states in any other form."""

from pathlib import Path

from irsctl.formats.exports.codebook_export import export
from irsctl.formats.lab.state_files import read_state_file
from irsctl.formats.native.codebook_file import write_codebook
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.support.files import PathLike


def load_codebook(path: PathLike, aperture: Aperture) -> Book:
    """From irsctl's own file, or any list of states. `book.mat:name` chooses a variable."""
    return read_state_file(path, aperture)[0]


def save_codebook(path: PathLike, book: Book) -> None:
    """A name that ends in .json gives irsctl's own file, and any other an export."""
    if Path(path).suffix.lower() == ".json":
        write_codebook(path, book)
    else:
        export(path, book)
