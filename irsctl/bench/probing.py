"""Readings of one link for states of our choosing: checked, counted and logged."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Annotated, Any, Protocol

import numpy as np
from pydantic import Field

from irsctl.bench.loop import Loop
from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, InputError
from irsctl.formats.native.row_log import RowLog, reading_columns, states_columns
from irsctl.instruments.instrument import check_decibels, checked_reading, warn_of_milliwatts
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.book import Book
from irsctl.model.request import Paths
from irsctl.model.states import to_hex
from irsctl.model.units import Seconds
from irsctl.model.validation import Checked
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar

# The counts of readings at which they are checked for being in milliwatts instead of dB. The first
# is the least budget; the second is a judgement.
_UNIT_CHECKS_AT = 8, 30


class Budget(Checked):
    budget: Annotated[int, Field(ge=8, le=100_000)]
    settle_s: Seconds = 0
    seed: Annotated[int, Field(ge=0)] = 0


class AnyRig(Protocol):
    """What a procedure needs of a `Rig`, which lies in a higher layer."""

    aperture: Aperture
    tiles: Tiles

    def current(self) -> Aperture: ...
    def book_of(self, given: Any) -> Book: ...
    def show_aimed(self, states: Ints, aim: Paths | None) -> None: ...
    def show_entry(self, book: Book, index: int, more: bool = False) -> None: ...


class LinkProber:
    """Latches states of the control lines, and keeps each configuration with its reading.

    Every call of `measure` counts against the budget, also one that repeats a spoiled reading. A
    reading may have up to `max_values` values.
    """

    def __init__(
        self, rig: AnyRig, measure: Callable[[], Any], settle_s: float, max_values: int = 1
    ) -> None:
        self._rig, self._aperture, self._measure = rig, rig.aperture, measure
        self._max_values, self._started = max_values, time.perf_counter()
        self.loop = Loop(rig.tiles, self.show, self._read, self._keep, settle_s)
        self.on_reading: Callable[[], None] = lambda: None
        self.aim: Paths | None = None  # what the states are for, if they are a beam
        self.calls = self.kept = 0
        self.time_s = 0.0  # of the last reading
        self.configurations: list[Ints] = []
        self.readings: list[np.ndarray] = []
        self._held: bool | None = None
        self._warned = False

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.readings[0])

    @property
    def free(self) -> int:
        """How many readings the budget still allows."""
        return int(self.loop.calls_left)

    def levels_db(self) -> Floats:
        """The readings in dB, as (readings, values)."""
        return levels_db(self.readings) if self.is_complex else np.array(self.readings)

    def probe(self, line_states: Ints, at_once: bool = False) -> None:
        """Take a reading in these states, unless the budget is spent."""
        if self.loop.calls_left >= 1:
            self.loop.take(line_states, at_once)

    def value(self, line_states: Ints) -> complex | None:
        """One checked reading, complex or as an amplitude. None if the budget ends first."""
        before = self.kept
        self.probe(line_states, at_once=True)
        if self.kept == before:
            return None
        value: complex = self.readings[-1][0].item()
        return value if self.is_complex else 10 ** (value / 20)

    def show(self, line_states: Ints) -> None:
        self._rig.show_aimed(self._aperture.spread(line_states), self.aim)

    def row(self, more: Mapping[str, object] | None = None) -> dict[str, object]:
        """The last reading as a row of a log, with the columns in `more`."""
        values = self.readings[-1]
        digits = to_hex(self._aperture.spread(self.configurations[-1]), self._aperture.surface)
        return {
            "index": self.kept - 1,
            "time_s": self.time_s,
            **(more or {}),
            **reading_columns(values.item() if len(values) == 1 else values),
            **states_columns(digits, self._rig.tiles, self._held),
        }

    def _read(self) -> tuple[np.ndarray, float]:
        self.calls += 1
        values = checked_reading(self._measure())
        if not 1 <= values.size <= self._max_values:
            wanted = "one frequency's" if self._max_values == 1 else f"1 to {self._max_values}"
            raise InputError(f"measure: it returned {values.size} values. Return {wanted}.")
        check_decibels(values)
        if self.readings and np.iscomplexobj(values) != self.is_complex:
            raise DeviceError("measure: it mixes real and complex readings. Return one kind.")
        if self.readings and values.size != (before := self.readings[0].size):
            raise DeviceError(
                f"measure: it returned {values.size} values after {before}. Keep to one count."
            )
        return values, round(time.perf_counter() - self._started, 6)

    def _keep(self, line_states: Ints, timed: tuple[np.ndarray, float], held: bool | None) -> None:
        self.configurations.append(line_states)
        self.readings.append(timed[0])
        self.time_s, self._held, self.kept = timed[1], held, self.kept + 1
        self.on_reading()
        if len(self.readings) in _UNIT_CHECKS_AT and held and not self._warned:
            self._warned = warn_of_milliwatts(np.array(self.readings))


@contextmanager
def probing(
    prober: LinkProber, title: str, budget: int, log: PathLike | None, progress: bool | None
) -> Iterator[LinkProber]:
    """Give `prober` a budget, a progress bar, and a row in the log for each reading."""
    with (
        nullcontext() if log is None else RowLog(log) as rows,
        progress_bar(title, budget, progress) as advance,
        prober.loop,
    ):

        def record() -> None:
            advance("")
            if rows:
                rows.add(prober.row())

        prober.on_reading, prober.loop.calls_left = record, budget
        yield prober


def check_changing(prober: LinkProber) -> None:
    """Raise if all the readings are equal, and so cannot be following the states."""
    if (np.array(prober.readings) == prober.readings[0]).all():
        raise DeviceError(
            "measure: its reading never changes. Check that it takes a new sweep, and that the "
            "link is above the meter's floor."
        )


def mean_power_db(levels: Floats) -> float:
    return float(10 * np.log10(np.mean(10 ** (levels / 10))))
