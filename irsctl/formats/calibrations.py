"""Opening a calibration: irsctl's own file, or a lab's plain table."""

import hashlib
import re
from dataclasses import replace
from pathlib import Path

from irsctl.errors import InputError, warn
from irsctl.formats.native.calibration_file import MAX_BYTES, read_comments, read_rows
from irsctl.formats.native.tabulation import IMPORT, check_plausible, tabulate
from irsctl.formats.reflections.assembling import assemble
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.tables import read_table
from irsctl.formats.text.encodings import decode
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.files import PathLike, read_bytes

_NAMED_CELLS = Path(__file__).with_name("cells")  # each NAME.csv there can be given as NAME
_NEEDS_IMPORT = re.compile(r"(?i)\.(s\d+p|ts|npy|npz|mat|xls[xmb]?|ods|ci?ti|mdi?f)")


def named_cells() -> list[str]:
    """The measured unit cells that come with the package."""
    return sorted(file.stem for file in _NAMED_CELLS.glob("*.csv"))


def read_calibration(path: PathLike, surface: Surface | None) -> ReflectionTable:
    """A file with irsctl's header is read by its definition.

    If its rows were edited so that they depart from that, they are read as a lab's table is.
    """
    if (cell := Path(path).name) in named_cells() and not Path(path).exists():
        return replace(read_calibration(_NAMED_CELLS / f"{cell}.csv", surface), name=cell)
    if _NEEDS_IMPORT.fullmatch(Path(path).suffix) or Path(path).is_dir():
        raise InputError(f"{path}: this is no plain table. Convert it with {IMPORT} first.")
    data = read_bytes(path, MAX_BYTES)
    name, text, notes = str(path), decode(data, path), {}
    comments = read_comments(name, text)
    readings = read_rows(name, text) if comments.format and not comments.names_parameters else None
    if not readings:
        how = ReadOptions(surface=surface, is_used_directly=True)
        readings, assignment = assemble(read_table(name, text, how), how, in_order=False)
        notes = {} if comments.format else assignment.notes()
        if assignment.states and not re.match(r"(?i)state|volt|bias", assignment.by):
            warn(f"{path}: its states are taken to be the values of {assignment.by}, as they rise.")
    table = tabulate(readings, surface)
    check_plausible(readings, table, is_measured="verdict" in comments.notes)
    return comments.applied_to(replace(table, notes=notes, sha256=hashlib.sha256(data).hexdigest()))
