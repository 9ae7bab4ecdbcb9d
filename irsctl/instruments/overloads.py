"""Recognising an instrument's markers (`model/markers.py`) among the readings of a sweep.

A sweep may log numbers of any kind, so a row of nines is judged by the earlier numbers in the same
place of the reading.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from irsctl.model.markers import MAX_DECIBELS, MAX_READING, MIN_NINES, count_nines

_MAX_CELLS = 256  # of one reading are looked at, so that a long trace does not slow a sweep
_MAX_DEPTH = 4  # of lists and mappings within each other
_NINES_OF_NO_COUNT = 6  # a count or a rate lands on 999 or 9999 by chance, but hardly on 999999
_Place = tuple[object, ...]  # the keys and indices that lead to a number within a reading


class OverloadCheck:
    """For the readings of one sweep, in order. With `in_db`, real ones are known to be power."""

    def __init__(self, in_db: bool) -> None:
        self._in_db = in_db
        self._like_db: set[_Place] = set()  # these have held a negative number in the range of dB
        self._not_db: set[_Place] = set()  # and these a sound number beyond that range

    def marker_in(self, reading: object) -> float | None:
        """The first number in the reading that stands for an overload or for no reading."""
        markers = []
        for place, cell in islice(_cells(reading, ()), _MAX_CELLS):
            if (value := _number(cell)) is None:
                continue
            if abs(value) <= MAX_DECIBELS:
                if value < 0:
                    self._like_db.add(place)
            elif self._is_marker(place, value):
                markers.append(value)
            else:
                self._not_db.add(place)
        return markers[0] if markers else None

    def _is_marker(self, place: _Place, value: float) -> bool:
        """Whether a number that lies beyond the range of dB is a marker instead of a reading."""
        if abs(value) > MAX_READING or (self._in_db and not place):
            return True
        if place in self._not_db or (nines := count_nines(value)) < MIN_NINES:
            return False
        may_be_count = value > 0 and value.is_integer() and nines < _NINES_OF_NO_COUNT
        return place in self._like_db or not may_be_count


def _cells(reading: object, place: _Place) -> Iterator[tuple[_Place, object]]:
    """Only plain containers are opened: a reading may be any object of the user's."""
    yield place, reading
    if len(place) == _MAX_DEPTH:
        return
    if type(reading) is np.ndarray:  # a subclass may have a mask or a unit
        reading = reading.flat[:_MAX_CELLS].tolist()
    elif isinstance(reading, complex | np.complexfloating):
        reading = [reading.real, reading.imag]
    if isinstance(reading, dict | list | tuple):
        for key, item in reading.items() if isinstance(reading, dict) else enumerate(reading):
            yield from _cells(item, (*place, key))


def _number(cell: object) -> float | None:
    """None for all but finite numbers and their text. Infinity and NaN mislead nobody."""
    is_long_integer = isinstance(cell, int) and abs(cell) > MAX_READING
    if is_long_integer or (isinstance(cell, str | bytes) and cell.isalnum()):
        return None  # a word of bits or hex digits, such as 12E45, may pass for a huge number
    if isinstance(cell, int | float | np.integer | np.floating | str | bytes):
        with suppress(ValueError, TypeError):  # NumPy's durations are integers without a float
            if math.isfinite(value := float(cell)):
                return value
    return None
