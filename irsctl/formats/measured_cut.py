"""Levels against an angle: two columns of numbers, or a sweep's log with positions."""

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.lab_logs import read_log
from irsctl.formats.log_readings import readings_in
from irsctl.formats.sheet import NUMBER, split
from irsctl.model.aperture import Aperture
from irsctl.model.units import number
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import COMMENT, MEGABYTE, PathLike, read_text

_MAX_BYTES = 256 * MEGABYTE


def read_measured_cut(
    path: PathLike, aperture: Aperture, states: Ints
) -> tuple[Floats, np.ndarray]:
    """Of a log, only the rows with these states count."""
    text = read_text(path, _MAX_BYTES)
    if "0x" not in text.lower():
        return _two_columns(path, text)
    log = read_log(path, aperture)
    if "position" not in log.columns:
        raise InputError(f"{path}: it has no column `position`. Sweep with one angle for each.")
    if not (rows := np.flatnonzero((log.tried == states[aperture.lines]).all(axis=1))).size:
        raise InputError(f"{path}: no row has these states. Give those that were swept.")
    angles = [_number(path, log.line_numbers[row], log.columns["position"][row]) for row in rows]
    return np.array(angles), readings_in(log, None)[0][rows]


def _two_columns(path: PathLike, text: str) -> tuple[Floats, Floats]:
    lines = [
        (at, line.strip())
        for at, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not COMMENT.match(line)
    ]
    delimiter = next((mark for mark in ";\t," if lines and mark in lines[-1][1]), " ")
    rows: list[list[float]] = []
    for at, line in lines:
        cells = split(line.rstrip(delimiter), delimiter)
        if not rows and not any(map(NUMBER.match, cells)):
            if len(cells) == 2 and "db" in cells[0].lower() and "db" not in cells[1].lower():
                raise InputError(f"{path}, line {at}: the level comes first. Put the angle first.")
            continue  # headings
        if len(cells) != 2:
            raise InputError(
                f"{path}, line {at}: there are {len(cells)} values. Give an angle in degrees and "
                "a level in dB on each line."
            )
        rows.append([_number(path, at, cell) for cell in cells])
    if not rows:
        raise InputError(f"{path}: it has no numbers. Give an angle and a level on each line.")
    angles, levels = np.transpose(rows)
    return angles, levels


def _number(path: PathLike, line: int, cell: str) -> float:
    try:
        return number(cell.replace(",", ".").strip())
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}. Correct it.") from None
