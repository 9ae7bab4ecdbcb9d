"""The one reader of levels against angles: a lab's table, a solver's export or a sweep's log.

A table may give one reading on each row, or several under headings such as `p3_dbm` or
`Phi='90deg'`. Either becomes a list of readings, each with its angles, frequency and pattern.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.lab import level_columns as columns_of
from irsctl.formats.lab.level_headings import ANGLES, Heading, Role
from irsctl.formats.lab.log_readings import LEAST_HZ, readings_in
from irsctl.formats.lab.logs import Log, read_any_log
from irsctl.formats.lab.pattern_numbers import numbered_states, pattern_numbers, warn_of_unused
from irsctl.formats.text.numbers import real_number
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.units import HERTZ
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike


@dataclass(frozen=True, eq=False)
class LevelTable:
    """Arrays with one row for each reading, in the order of the file."""

    path: PathLike
    levels_db: Floats
    axes: dict[Role, Floats]  # angles in degrees, frequencies in hertz, and patterns' numbers
    tried: np.ndarray | None  # (readings, control lines), if the states are known
    unknown: dict[str, np.ndarray]  # the text of whatever varies and was not understood

    def select(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            levels_db=self.levels_db[rows],
            axes={role: values[rows] for role, values in self.axes.items()},
            tried=None if self.tried is None else self.tried[rows],
            unknown={name: cells[rows] for name, cells in self.unknown.items()},
        )

    def varies(self, role: Role) -> bool:
        return role in self.axes and bool(np.ptp(self.axes[role]))


def read_level_table(
    path: PathLike, aperture: Aperture, patterns: PathLike | None, columns: columns_of.Columns
) -> LevelTable:
    """`patterns` is the codebook that numbers refer to, and `columns` replaces the headings."""
    log = read_any_log(path, aperture, by_number=columns is not None)
    headings = columns_of.headings_of(log, columns, has_patterns=patterns is not None)
    levels, stated = _levels(log, headings, may_search=columns is None)
    count = levels.shape[1]
    axes = {role: np.repeat(values, count) for role, values in _axes(log, headings).items()}
    for role in stated[0].keys() - axes.keys():
        axes[role] = np.tile([own[role] for own in stated], len(levels))
    if Role.FREQUENCY in axes:
        axes[Role.FREQUENCY] = _in_hertz(path, axes[Role.FREQUENCY], aperture.frequency_hz)
    tried = np.repeat(log.tried, count, axis=0) if log.tried.size else None
    if patterns is not None and tried is not None:
        warn_of_unused(path, patterns)
    elif patterns is not None:
        if Role.PATTERN not in axes:
            cause = f"no column holds the number of a pattern in {patterns}"
            raise columns_of.unclear_columns(log, cause, has_patterns=True)
        tried = numbered_states(path, axes[Role.PATTERN], patterns, aperture)
    unknown = {name: np.repeat(cells, count) for name, cells in _unknown(log, headings).items()}
    return LevelTable(path, levels.ravel(), axes, tried, unknown)


def _levels(
    log: Log, headings: dict[str, Heading], may_search: bool
) -> tuple[Floats, list[dict[Role, float]]]:
    """(rows, columns of levels) in dB, and what each of those columns' headings states."""
    names = columns_of.level_columns(log, headings)
    stated = [dict(headings[name].stated) for name in names]
    is_distinct = len({headings[name].stated for name in names}) == len(names)
    if is_distinct and len({(*sorted(own),) for own in stated}) == 1:
        levels = [columns_of.column_levels_db(log, name, headings[name]) for name in names]
        return np.transpose(levels), stated
    if log.tried.size and may_search:  # as for `optimize`, which also finds complex readings
        readings = readings_in(log, None)[0]
        return (levels_db(readings) if np.iscomplexobj(readings) else readings)[:, None], [{}]
    listed = " and ".join(names[:3])
    cause = f"columns {listed} could each be the level" if names else "no column holds a level"
    raise columns_of.unclear_columns(log, cause, has_patterns=True)


def _axes(log: Log, headings: dict[str, Heading]) -> dict[Role, Floats]:
    """The angles, frequencies and patterns' numbers on each row."""
    axes = {}
    for role in (*ANGLES, Role.FREQUENCY, Role.PATTERN):
        names = [name for name, heading in headings.items() if heading.role is role]
        names = [name for name in names if len(set(log.columns[name])) > 1] or names[:1]
        if not names or (role is Role.PATTERN and log.tried.size):
            continue
        if len(names) > 1:
            cause = f"columns {' and '.join(names)} vary, and could each be the {role}"
            raise columns_of.unclear_columns(log, cause, has_patterns=True)
        cells = log.columns[name := names[0]]
        values = np.array([headings[name].in_plain_unit(real_number(cell)) for cell in cells])
        if np.isnan(values).all() and len(set(cells)) == 1:
            continue  # a remark, such as the name of the one pattern
        if role is Role.PATTERN:
            values = pattern_numbers(log, name)
        log.refuse_where(name, ~np.isfinite(values), "not a number")
        axes[role] = values
    if not axes.keys() & {*ANGLES}:
        raise columns_of.unclear_columns(log, "no column holds an angle", has_patterns=True)
    return axes


def _in_hertz(path: PathLike, frequencies: Floats, expected_hz: float) -> Floats:
    """Frequencies that are too low to be hertz get the unit that brings them nearest the tile's."""
    if frequencies.min() <= 0:
        raise InputError(f"{path}: a frequency is {frequencies.min():g}. Check that column.")
    if frequencies.min() >= LEAST_HZ:
        return frequencies
    ratio = np.median(frequencies) / expected_hz
    return frequencies * min(HERTZ.values(), key=lambda unit: abs(np.log(unit * ratio)))


def _unknown(log: Log, headings: dict[str, Heading]) -> dict[str, np.ndarray]:
    """The columns that vary and have no meaning, apart from a count of the rows.

    Comments that set a value between the rows count as one more such column.
    """
    found = {
        f"column {name}": np.array(cells)
        for name, cells in log.columns.items()
        if headings[name].role is Role.UNKNOWN
        and not (np.diff([*map(real_number, cells)]) == 1).all()
    }
    texts = np.array(["", *log.settings.values()])
    found["the setting in its comments"] = texts[np.searchsorted([*log.settings], log.line_numbers)]
    return {name: cells for name, cells in found.items() if (cells != cells[0]).any()}
