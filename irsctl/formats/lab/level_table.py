"""The one reader of levels against angles: a lab's table, a solver's export or a sweep's log.

A table may give one reading on each row, or several under headings such as `p3_dbm` or
`Phi='90deg'`. Either becomes a list of readings, each with its angles, frequency and pattern.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.lab.level_columns import (
    Columns,
    column_levels_db,
    headings_of,
    level_columns,
    unclear_columns,
)
from irsctl.formats.lab.level_headings import ANGLES, Heading, Role, settings_in
from irsctl.formats.lab.level_units import LINEAR_UNITS
from irsctl.formats.lab.log_readings import LEAST_HZ, column_readings, evident_columns
from irsctl.formats.lab.logs import Log, read_any_log
from irsctl.formats.lab.pattern_numbers import numbered_states, pattern_numbers, warn_of_unused
from irsctl.formats.lab.repeats import disagreement_db, groups_of, tells_apart
from irsctl.formats.text.numbers import real_number
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.units import HERTZ
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike

_GROUPED_DIGITS = re.compile(r"\d{1,3}([,.\s])\d{3}(\1\d{3})+")  # a decimal mark stands only once
_ONLY_SETTINGS = re.compile(r"\W*((center|centre|carrier|rf|cut|plane)\W*)?")


@dataclass(frozen=True, eq=False)
class LevelTable:
    """Arrays with one row for each reading, in the order of the file."""

    path: PathLike
    levels_db: Floats
    axes: dict[Role, Floats]  # angles in degrees, frequencies in hertz, and patterns' numbers
    tried: np.ndarray | None  # (readings, control lines), if the states are known
    unknown: dict[str, np.ndarray]  # the text of whatever varies and was not understood
    remarks: dict[str, np.ndarray]  # likewise for phases, comments, and the blocks between comments
    read_as: str  # which column the levels come from
    is_synthetic: bool  # whether it is our own log of simulated tiles

    def select(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            levels_db=self.levels_db[rows],
            axes={role: values[rows] for role, values in self.axes.items()},
            tried=None if self.tried is None else self.tried[rows],
            unknown={name: cells[rows] for name, cells in self.unknown.items()},
            remarks={name: cells[rows] for name, cells in self.remarks.items()},
        )

    def varies(self, role: Role) -> bool:
        return role in self.axes and bool(np.ptp(self.axes[role]))

    @property
    def is_fine_sweep(self) -> bool:
        """Whether each of several frequencies has every reading, unlike one that wanders."""
        if not self.varies(Role.FREQUENCY):
            return False
        hertz, group_of = self.axes[Role.FREQUENCY], self.groups()
        pairs = groups_of(group_of, hertz).max() + 1
        return bool(pairs == (group_of.max() + 1) * len(np.unique(hertz)))

    def groups(self) -> Ints:
        """A number for each reading, which it shares with those of the same angles and pattern."""
        keys = [values for role, values in self.axes.items() if role is not Role.FREQUENCY]
        return groups_of(*keys, *([] if self.tried is None else [self.tried]))

    def check_repeats(self, group_of: Ints) -> None:
        """The readings of a group count as repeats, so they must be of one set-up."""
        scatter_db = disagreement_db(self.levels_db, group_of)
        for name, cells in (self.unknown | (self.remarks if scatter_db else {})).items():
            if tells_apart(cells, group_of):
                raise InputError(
                    f"{self.path}: {name} differs between readings at one angle, so they seem to "
                    "be of several set-ups. Copy the rows of one to a file of their own. If a "
                    "column does not matter, name all with --columns and give that one as -."
                )
        if scatter_db:
            warn(
                f"{self.path}: strong readings at one angle differ by {scatter_db:.1f} dB rms, and "
                "are taken as repeats. Check that the file holds only one set-up."
            )


def read_level_table(
    path: PathLike, aperture: Aperture, patterns: PathLike | None, columns: Columns
) -> LevelTable:
    """`patterns` is the codebook that numbers refer to, and `columns` replaces the headings."""
    log = read_any_log(path, aperture, by_number=columns is not None)
    headings = headings_of(log, columns, has_patterns=patterns is not None)
    levels, names = _levels(log, headings, may_search=columns is None)
    count = levels.shape[1]
    stated = [dict(headings[name].stated) for name in names[:count]]
    axes = {role: np.repeat(values, count) for role, values in _axes(log, headings).items()}
    for role in stated[0].keys() - axes.keys():
        axes[role] = np.tile([own[role] for own in stated], len(levels))
    for role, values in _stated_in_comments(log).items():
        axes.setdefault(role, np.repeat(values, count))
    if Role.FREQUENCY in axes:
        axes[Role.FREQUENCY] = _in_hertz(path, axes[Role.FREQUENCY], aperture.frequency_hz)
    tried = np.repeat(log.tried, count, axis=0) if log.tried.size else None
    if patterns is not None and tried is not None:
        warn_of_unused(path, patterns)
    elif patterns is not None:
        if Role.PATTERN not in axes:
            cause = f"no column holds the number of a pattern in {patterns}"
            raise unclear_columns(log, cause)
        tried = numbered_states(path, axes[Role.PATTERN], patterns, aperture)
    unread = {name: heading for name, heading in headings.items() if name not in names}
    unknown, remarks = (
        {name: np.repeat(cells, count) for name, cells in found.items()}
        for found in (_unknown(log, unread), _remarks(log, unread))
    )
    unit = headings[names[0]].unit
    read_as = f"column {names[0]}" if len(names) == 1 else f"{len(names)} columns from {names[0]}"
    read_as += f", converted from {unit} to dB" if unit in LINEAR_UNITS else ""
    is_synthetic = log.is_ours and "1" in log.columns["simulated"]
    return LevelTable(path, levels.ravel(), axes, tried, unknown, remarks, read_as, is_synthetic)


def _levels(
    log: Log, headings: dict[str, Heading], may_search: bool
) -> tuple[Floats, Sequence[str]]:
    """(rows, readings on each row) in dB, and the columns that they come from."""
    names: Sequence[str] = level_columns(log, headings)
    if len(names) != 1 and not _are_side_by_side(log, headings, names):
        if not (may_search and (log.tried.size or {"re", "im"} <= log.columns.keys())):
            several = f"columns {' and '.join(names[:3])} could each be the level"
            raise unclear_columns(log, several if names else "no column holds a level")
        if len(names := evident_columns(log)) == 2:
            real, imaginary = (column_readings(log, name) for name in names)
            return levels_db(real + 1j * imaginary)[:, None], names
    return np.transpose([column_levels_db(log, name, headings[name]) for name in names]), names


def _are_side_by_side(log: Log, headings: dict[str, Heading], names: Sequence[str]) -> bool:
    """Whether the headings tell these columns apart, by something that no other column gives."""
    stated = [dict(headings[name].stated) for name in names]
    if len({frozenset(own) for own in stated}) != 1:
        return False
    given = {heading.role for heading in headings.values()}
    given |= {Role.PATTERN} if log.tried.size else set()
    roles = sorted(stated[0].keys() - given)
    return len({tuple(own[role] for role in roles) for own in stated}) == len(names)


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
            raise unclear_columns(log, cause)
        cells = log.columns[name := names[0]]
        values = np.array([_value(cell, headings[name]) for cell in cells])
        if np.isnan(values).all() and len(set(cells)) == 1:
            if cells[0] and role is not Role.PATTERN:  # the one pattern may go by a name
                warn(f"{log.path}: column {name} is not used, as {cells[0]!r:.40} is no number.")
            continue
        if role is Role.PATTERN:
            values = pattern_numbers(log, name)
        log.refuse_where(name, ~np.isfinite(values), "not a number")
        axes[role] = values
    if not axes.keys() & {*ANGLES}:
        raise unclear_columns(log, "no column holds an angle")
    return axes


def _value(cell: str, heading: Heading) -> float:
    """In degrees or hertz. A frequency may have its unit in the cell, or its digits grouped."""
    if heading.role is Role.FREQUENCY and _GROUPED_DIGITS.fullmatch(cell):
        cell = re.sub(r"\D", "", cell)
    if heading.role is Role.FREQUENCY and (unit := re.search("[kmgt]?hz$", cell.lower())):
        return real_number(cell[: unit.start()]) * HERTZ[unit[0]]
    return heading.in_plain_unit(real_number(cell))


def _in_hertz(path: PathLike, frequencies: Floats, expected_hz: float) -> Floats:
    """Frequencies that are too low to be hertz get the unit that brings them nearest the tile's."""
    if frequencies.min() <= 0:
        raise InputError(f"{path}: a frequency is {frequencies.min():g}. Check that column.")
    if frequencies.min() >= LEAST_HZ:
        return frequencies
    ratio = np.median(frequencies) / expected_hz
    return frequencies * min(HERTZ.values(), key=lambda unit: abs(np.log(unit * ratio)))


def _stated_in_comments(log: Log) -> dict[Role, Floats]:
    """A comment such as `# freq = 28 GHz` or `# phi: 90` holds for the rows below it.

    A comment that says more may speak of the source or of the beam, and is not used.
    """
    found: dict[Role, Floats] = {}
    rows = np.array(log.line_numbers)
    for number, line in log.other_lines.items():
        stated, rest = settings_in(line.lower())
        if _ONLY_SETTINGS.fullmatch(rest) and dict(stated).keys() <= {Role.FREQUENCY, Role.PHI}:
            for role, value in stated:
                found.setdefault(role, np.full(len(rows), np.nan))[rows > number] = value
    return {role: values for role, values in found.items() if np.isfinite(values).all()}


def _unknown(log: Log, unread: dict[str, Heading]) -> dict[str, np.ndarray]:
    """The columns that vary and have no meaning, apart from a count of the rows."""
    found = {
        f"column {name}": np.array(log.columns[name])
        for name, heading in unread.items()
        if (
            heading.role is Role.UNKNOWN
            or (heading.role is Role.LEVEL and not heading.is_component)
        )
        and not (np.diff([*map(real_number, log.columns[name])]) == 1).all()
    }
    return {name: cells for name, cells in found.items() if (cells != cells[0]).any()}


def _remarks(log: Log, unread: dict[str, Heading]) -> dict[str, np.ndarray]:
    """The phases and comments, and the number of the block of rows that each row stands in."""
    names = [name for name, heading in unread.items() if heading.role is Role.REMARK]
    blocks = np.searchsorted([*log.other_lines], log.line_numbers)
    columns = {f"column {name}": np.array(log.columns[name]) for name in names}
    return columns | {"the comment or heading above the rows": blocks}
