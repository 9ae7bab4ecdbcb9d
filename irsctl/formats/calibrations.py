"""Opening a calibration: irsctl's own file, or a lab's plain table."""

import re
from dataclasses import replace
from pathlib import Path

from irsctl.errors import InputError, warn
from irsctl.formats.native.calibration_file import is_ours, notes_in
from irsctl.formats.native.coupling_lines import read_coupling
from irsctl.formats.reflections.assembling import assemble, notes_of
from irsctl.formats.reflections.options import (
    IMPORT,
    ReadOptions,
    check_plausible,
    tabulate,
)
from irsctl.formats.reflections.tables import MAX_BYTES, read_table, says_coupling
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import Surface
from irsctl.support.files import PathLike, read_text


def read_calibration(path: PathLike, surface: Surface | None) -> ReflectionTable:
    if (
        re.fullmatch(r"(?i)\.(s\d+p|ts|npy|npz|mat|xls[xmb]?|ods|ci?ti|mdi?f)", Path(path).suffix)
        or Path(path).is_dir()
    ):
        raise InputError(f"{path}: this is no plain table. Convert it with {IMPORT} first.")
    text = read_text(path, MAX_BYTES)
    traces = read_table(str(path), text, ReadOptions(is_used_directly=True), surface)
    readings, how_read = assemble(traces, ReadOptions(), in_order=False)
    table = tabulate(readings, surface)
    check_plausible(readings, table)
    if not re.match(r"(?i)state|volt|bias", how_read.by):
        warn(f"{path}: its states are taken to be the values of {how_read.by}, as they rise.")
    if says_coupling(text):
        table = replace(table, coupling=read_coupling(str(path), text, table))
    return replace(table, notes=({} if is_ours(text) else notes_of(how_read)) | notes_in(text))
