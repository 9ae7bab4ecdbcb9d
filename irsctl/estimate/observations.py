"""The one record of readings that every fit takes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from irsctl.model.geometry import End
from irsctl.support.arrays import Bools, Floats, Ints

_NOT_PER_READING = ("frequencies_hz", "antennas")


def linear_values(readings: np.ndarray) -> np.ndarray:
    """Complex readings stay as they are. Readings of power in dB become amplitudes."""
    return readings if np.iscomplexobj(readings) else np.asarray(10 ** (readings / 20))


@dataclass(frozen=True, eq=False)
class Observations:
    """Each array has a row for each reading, in the order in which they were taken.

    A run has its antennas in one place. A sitting is an unbroken stretch of a run.
    """

    states: np.ndarray  # (readings, control lines): the configuration that the surface held
    values: np.ndarray  # complex fields or real amplitudes: (readings,) or (readings, frequencies)
    times_s: Floats
    run: Ints  # counted from 0; it never falls
    sitting: Ints  # likewise, and a new run starts a new sitting
    weights: Floats  # the inverse of each reading's rms noise, relative to the others'
    is_reference: Bools  # one configuration, repeated to show noise and drift
    is_held_out: Bools  # never fitted, so that these readings can judge the fit
    is_outlier: Bools
    frequencies_hz: Floats
    antennas: tuple[tuple[End, End], ...]  # the source and the receiver of each run, if stated

    @classmethod
    def of(cls, states: np.ndarray, values: np.ndarray, **known: Any) -> Self:
        """By default there is one unbroken run, in which every reading counts alike."""
        zeros, none = np.zeros(len(values), int), np.zeros(len(values), bool)
        known = (
            dict.fromkeys(("times_s", "run", "sitting"), zeros) | {"weights": zeros + 1.0} | known
        )
        known = dict.fromkeys(("is_reference", "is_held_out", "is_outlier"), none) | known
        return cls(states, values, **{"frequencies_hz": np.zeros(0), "antennas": (), **known})

    @classmethod
    def joined(cls, records: Sequence[Self]) -> Self:
        """Several runs of one surface at the same frequencies, as one record."""
        arrays = [record.per_reading for record in records]
        for earlier, later in pairwise(arrays):
            later |= {key: later[key] + earlier[key][-1] + 1 for key in ("run", "sitting")}
        whole: Any = {key: np.concatenate([one[key] for one in arrays]) for key in arrays[0]}
        return replace(records[0], antennas=sum((one.antennas for one in records), ()), **whole)

    @property
    def per_reading(self) -> dict[str, Any]:
        names = (field.name for field in fields(self) if field.name not in _NOT_PER_READING)
        return {name: getattr(self, name) for name in names}

    def select(self, rows: np.ndarray | slice) -> Self:
        """Some of the readings. Their runs and sittings keep their numbers."""
        return replace(self, **{key: array[rows] for key, array in self.per_reading.items()})

    def at(self, column: int) -> Self:
        """The readings at one of the frequencies."""
        frequency_hz = self.frequencies_hz[[column]]
        return replace(self, values=self.values[:, column], frequencies_hz=frequency_hz)

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.values)

    @cached_property
    def is_sound(self) -> Bools:
        """Neither an outlier nor without weight."""
        return ~self.is_outlier & (self.weights > 0)

    @cached_property
    def is_fitted(self) -> Bools:
        return self.is_sound & ~self.is_held_out

    @cached_property
    def sittings(self) -> list[slice]:
        """The rows of each sitting."""
        return rows_of_each(self.sitting)

    @property
    def longest_sitting(self) -> int:
        return int(np.bincount(self.sitting).argmax())

    def variation(self, values: np.ndarray) -> np.ndarray:
        """`values` less their mean in each sitting, and weighted: what the states account for."""
        centred = np.zeros_like(values)
        for rows in self.sittings:
            if self.is_fitted[rows].any():
                centred[rows] = values[rows] - values[rows][self.is_fitted[rows]].mean(axis=0)
        return np.asarray((centred.T * self.weights).T)


def rows_of_each(index: Ints) -> list[slice]:
    """The rows at which an index that never falls is 0, 1, 2 and so on."""
    return [slice(*ends) for ends in pairwise([0, *np.bincount(index).cumsum()])]
