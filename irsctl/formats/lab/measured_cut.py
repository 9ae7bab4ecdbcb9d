"""Levels against an angle: a table of numbers, or a sweep's log with positions."""

import re

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.lab.log_readings import readings_in
from irsctl.formats.lab.logs import MAX_BYTES, read_log
from irsctl.formats.text.cells import COMMENT, delimiter_of, filled_lines, split
from irsctl.formats.text.encodings import read_text
from irsctl.formats.text.numbers import NUMBER, real_number
from irsctl.model.aperture import Aperture
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike

_HEADINGS = re.compile("(?i)angle|azim|theta|position"), re.compile("(?i)db|level|power")


def read_measured_cut(
    path: PathLike, aperture: Aperture, states: Ints
) -> tuple[Floats, np.ndarray]:
    """The angles in degrees and their readings. Of a log, only rows with these states count."""
    text = read_text(path, MAX_BYTES)
    if "0x" not in text.lower():
        return _table(path, text)
    log = read_log(path, aperture)
    if "position" not in log.columns:
        raise InputError(f"{path}: it has no column `position`. Sweep with one angle for each.")
    if not (rows := np.flatnonzero((log.tried == states[aperture.lines]).all(axis=1))).size:
        raise InputError(f"{path}: no row has these states. Give those that were swept.")
    angles = [_number(path, log.line_numbers[row], log.columns["position"][row]) for row in rows]
    return np.array(angles), readings_in(log, None)[0][rows]


def _table(path: PathLike, text: str) -> tuple[Floats, Floats]:
    lines = [(at, line.strip()) for at, line in filled_lines(text) if not COMMENT.match(line)]
    delimiter = delimiter_of(lines[-1][1] if lines else "")
    rows: list[list[float]] = []
    width, wanted = 2, [0, 1]
    for at, line in lines:
        cells = split(line.rstrip(delimiter), delimiter)
        if not rows and not any(map(NUMBER.match, cells)):
            named = [[i for i, cell in enumerate(cells) if kind.search(cell)] for kind in _HEADINGS]
            if all(len(columns) == 1 for columns in named) and named[0] != named[1]:
                width, wanted = len(cells), [columns[0] for columns in named]
            elif named[1] == [0] and len(cells) == 2:
                width, wanted = 2, [1, 0]
            continue
        if len(cells) != width:
            raise InputError(
                f"{path}, line {at}: there are {len(cells)} values. Give an angle in degrees and "
                "a level in dB on each line; among more columns, head them `angle` and `dB`."
            )
        rows.append([_number(path, at, cells[column]) for column in wanted])
    if not rows:
        raise InputError(f"{path}: it has no numbers. Give an angle and a level on each line.")
    angles, levels = np.transpose(rows)
    return angles, levels


def _number(path: PathLike, line: int, cell: str) -> float:
    if np.isnan(value := real_number(cell)):
        raise InputError(f"{path}, line {line}: {cell.strip()!r:.60} is not a number. Correct it.")
    return value
