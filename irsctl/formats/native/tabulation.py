"""Reflections as a list of readings, and the checks that make them a complete table."""

import math
from dataclasses import dataclass

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.frequency_jumps import describe_jump
from irsctl.model.reflections import ReflectionTable, exceeds_passive
from irsctl.model.surface import Surface
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Complexes, Floats, Ints

IMPORT = "irsctl calibration import"
MAX_READINGS = 8_000_000  # elements times states times frequencies
MAX_MAGNITUDE = 1e6  # a larger number is no reflection in any unit
MAX_INDEX = 2_000_000  # of a row, a column or an element
RADIO_HZ = 1e4, 1e13  # a frequency outside this range is in another unit
LEAST_BIAS_POINTS = 4  # for --interpolate, since a cubic has four coefficients
_MAX_STATES, _MAX_SIDE = 256, 1024  # of any surface
_FAINT = 0.05  # -26 dB. Smaller reflections probably include the path's loss.
_LEAST_CONTRAST = 0.15  # between states, over the largest magnitude: about 9 degrees of phase


@dataclass(frozen=True, eq=False)
class Readings:
    """Reflections with their places, as arrays of one length.

    Without frequencies, rows or columns, a reflection holds for all of them. `states` is None if
    the file does not say.
    """

    name: str
    values: Complexes
    lines: Ints | None = None
    frequencies_hz: Floats | None = None
    states: Ints | None = None
    rows: Ints | None = None
    columns: Ints | None = None
    files: tuple[tuple[int, str], ...] = ()  # where several were joined: each one's first index

    def place(self, index: int | np.integer) -> str:
        """The file and line of one reading, for a message."""
        name = max((file for file in self.files if file[0] <= index), default=(0, self.name))[1]
        return (
            name
            if self.lines is None or not self.lines[index]
            else f"{name}, line {self.lines[index]}"
        )


def tabulate(readings: Readings, surface: Surface | None) -> ReflectionTable:
    """The table of readings that give every state of every element once at each frequency.

    Dead elements may be absent. Without a surface, the readings give the shape and the number of
    states.
    """
    if readings.states is None:
        raise InputError(
            f"{readings.name}: it does not say which state each reflection belongs to. Add a "
            "`state` column, or give one file per state to irsctl calibration import."
        )
    check_size(readings.name, len(readings.values))
    count = _state_count(readings, readings.states, surface)
    shape, elements = _elements(readings, surface)
    grid, frequency_of = None, np.zeros(len(elements), np.int64)
    if readings.frequencies_hz is not None:
        grid, frequency_of = np.unique(readings.frequencies_hz, return_inverse=True)
    size = (shape[0] * shape[1], 1 if grid is None else len(grid), count)
    keys = np.ravel_multi_index((elements, frequency_of, readings.states), size)

    def subject(element: int | np.integer) -> str:
        everyone = readings.rows is None
        return "the table" if everyone else f"element {divmod(int(element), shape[1])}"

    def when(index: int | np.integer) -> str:
        return "" if grid is None else f" at {show_frequency(grid[index])}"

    # Where each place is filled once, no sorting is needed to see that.
    is_whole = len(keys) == math.prod(size) and np.bincount(keys).max() == 1
    order = np.arange(0) if is_whole else np.argsort(keys, kind="stable")
    if (repeats := np.flatnonzero(np.diff(keys[order]) == 0)).size:
        first, again = order[repeats[0]], order[repeats[0] + 1]
        raise InputError(
            f"{readings.place(again)}: {subject(elements[again])} has state "
            f"{readings.states[again]}{when(frequency_of[again])} a second time, after "
            f"{readings.place(first)}. Add a column that tells them apart; its values can be the "
            f"states, or be chosen with {IMPORT} --where."
        )

    incomplete = np.bincount(elements, minlength=size[0]) < size[1] * count
    if surface and readings.rows is not None:
        incomplete[[row * shape[1] + column for row, column in _need_no_rows(surface)]] = False
    if incomplete.any():
        element = int(incomplete.argmax())
        own = order[elements[order] == element]
        fix = "Measure it" + (", or mark it dead." if readings.rows is not None else ".")
        if not own.size:
            raise InputError(f"{readings.name}: {subject(element)} is missing. {fix}")
        if LEAST_BIAS_POINTS <= len(np.unique(readings.states)) <= count / 2:
            fix += f" If these are a varactor's bias points, use {IMPORT} --interpolate {count}."
        slots = np.append(keys[own] - element * size[1] * count, -1)
        gap = int((slots != np.arange(len(slots))).argmax())
        raise InputError(
            f"{readings.place(own[max(gap - 1, 0)])}: {subject(element)} has no state "
            f"{gap % count}{when(gap // count)}. {fix}"
        )

    values = np.zeros((size[1], size[0], count), np.complex128)
    values[frequency_of, elements, readings.states] = readings.values
    return ReflectionTable(readings.name, values.reshape(size[1], *shape, count), grid)


def check_size(name: str, count: int) -> None:
    if count > MAX_READINGS:
        raise InputError(
            f"{name}: it has over {MAX_READINGS} reflections, the limit. Export fewer frequencies."
        )


def _state_count(readings: Readings, states: Ints, surface: Surface | None) -> int:
    count = surface.states if surface else min(_MAX_STATES, int(states.max()) + 1)
    if states.max() >= count:
        fix = "Number them from 0." if states.min() else "Check `states` in the surface file."
        raise InputError(
            f"{readings.place(states.argmax())}: state {states.max()} is out of range; "
            f"the surface has states 0 to {count - 1}. {fix}"
        )
    return count


def _need_no_rows(surface: Surface | None) -> tuple[tuple[int, int], ...]:
    """The elements that a table may leave out."""
    return (*surface.dead, *surface.absent) if surface else ()


def _elements(readings: Readings, surface: Surface | None) -> tuple[tuple[int, int], Ints]:
    """The surface's shape, and each reading's element in reading order."""
    rows, columns = readings.rows, readings.columns
    if rows is None or columns is None:
        return (1, 1), np.zeros(len(readings.values), np.int64)
    extent = int(rows.max()) + 1, int(columns.max()) + 1
    shape = surface.shape if surface else (min(extent[0], _MAX_SIDE), min(extent[1], _MAX_SIDE))
    if rows.min() == columns.min() == 1 and not _need_no_rows(surface):
        raise InputError(
            f"{readings.name}: rows and columns start at 1, but irsctl counts from 0. "
            "Convert it with irsctl calibration import --one-based."
        )
    outside = (rows >= shape[0]) | (columns >= shape[1])
    if outside.any() or (extent != shape and not _need_no_rows(surface)):
        place = readings.place(outside.argmax()) if outside.any() else readings.name
        raise InputError(
            f"{place}: the calibration is for {extent[0]}x{extent[1]} elements, but the surface "
            f"has {shape[0]}x{shape[1]} (rows x columns). Check --surface and --calibration."
        )
    return shape, rows * shape[1] + columns


def check_plausible(readings: Readings, table: ReflectionTable, is_measured: bool = False) -> None:
    """Refuses or warns of magnitudes and phases that point to a wrong unit or sign.

    In a calibration that `is_measured` over the air, a few large magnitudes are only noise.
    """
    magnitudes = np.abs(readings.values)
    finding = f"{readings.place(magnitudes.argmax())}: a magnitude is {magnitudes.max():.3g}"
    if not 0 < magnitudes.max() < MAX_MAGNITUDE:
        raise InputError(
            f"{finding}, the largest of all. These are no reflections; check the units."
        )
    if exceeds_passive(np.median(magnitudes, keepdims=True) if is_measured else magnitudes):
        warn(f"{finding}, but a passive element reflects at most 1. Check the units.")
    elif magnitudes.max() < _FAINT:
        warn(
            f"{finding}, the largest of all. If that includes the path, import it with --reference."
        )
    spread = np.abs(table.values - table.values[..., :1]).max()
    if table.values.shape[-1] > 1 and spread < _LEAST_CONTRAST * magnitudes.max():
        warn(f"{readings.name}: its states hardly differ. Check the phase column and its unit.")
    if not is_measured and (jump := describe_jump(table)):
        warn(f"{readings.name}: {jump}")
