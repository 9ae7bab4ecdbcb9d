"""Readings of one link for states of our choosing: checked, counted and logged."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Annotated, Any, Protocol, Self

import numpy as np
from pydantic import Field, model_validator

from irsctl.bench.capture_loop import reading_loop
from irsctl.bench.provenance import Log
from irsctl.bench.step import Step
from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, InputError
from irsctl.estimate.observations import linear_values
from irsctl.formats.native.row_log import reading_columns, states_columns
from irsctl.instruments.instrument import check_decibels, checked_reading, takes_captures
from irsctl.instruments.readings import ReadingOptions, check_looks_like_db
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.book import Book
from irsctl.model.request import Paths
from irsctl.model.states import to_hex
from irsctl.support.arrays import Floats, Ints
from irsctl.support.progress import progress_bar

_LEAST_READINGS, MAX_BUDGET = 8, 100_000
_UNIT_CHECKS_AT = _LEAST_READINGS, 30  # readings, which are then checked for being linear


class Budget(ReadingOptions):
    budget: Annotated[int, Field(ge=_LEAST_READINGS, le=MAX_BUDGET)]  # calls of `measure`
    seed: Annotated[int, Field(ge=0)] = 0

    @property
    def readings(self) -> int:
        """Those of the budget that are not discarded."""
        return self.budget // (1 + self.discard)

    @model_validator(mode="after")
    def _leaves_enough(self) -> Self:
        if self.readings < _LEAST_READINGS:
            least = _LEAST_READINGS * (1 + self.discard)
            raise ValueError(f"budget: discarded readings count too, so give at least {least}")
        return self


class AnyRig(Protocol):
    """What a procedure needs of a `Rig`, which lies in a higher layer."""

    aperture: Aperture
    tiles: Tiles
    last_sweep: list[Step]

    def current(self) -> Aperture: ...
    def book_of(self, given: Any) -> Book: ...
    def show_aimed(self, states: Ints, aim: Paths | None) -> None: ...
    def show_entry(self, book: Book, index: int, more: bool = False) -> None: ...


class LinkProber:
    """Latches states of the control lines, and keeps each configuration with its reading.

    Every call of `measure` counts against the budget: also one that is discarded, or that repeats a
    spoiled reading. `measure` is the `options`' reader, and may give up to `max_values` values.
    """

    def __init__(
        self, rig: AnyRig, measure: Callable[[], Any], options: ReadingOptions, max_values: int = 1
    ) -> None:
        self._rig, self._aperture, self.options = rig, rig.aperture, options
        self.tiles = rig.tiles
        self._max_values, self.takes_captures = max_values, takes_captures(measure)
        self._started = time.perf_counter()
        self.loop = reading_loop(
            rig.tiles,
            rig.aperture,
            self._show_step,
            measure,
            self._keep,
            options.settle_s,
            self._checked,
        )
        self.on_reading: Callable[[], None] = lambda: None
        self.aim: Paths | None = None  # what the states are for, if they are a beam
        self.calls = self.kept = self.rows = 0  # `rows` also counts the readings since forgotten
        self.reserved = 0  # readings that `free` holds back, for a confirmation at the end
        self.delay = 0  # the updates by which the readings come late
        self.time_s = 0.0  # of the last reading
        self.configurations: list[Ints] = []
        self.readings: list[np.ndarray] = []
        self.repeats: list[tuple[int, int]] = []  # pairs of readings that checked the receiver
        self.is_logged = self.has_checked_receiver = False
        self._awaited = deque[Ints | None]()  # the states of the readings still to come, if wanted
        self._held: bool | None = None
        self._has_complex_values: bool | None = None
        self._uses_magnitudes = self._has_warned = self._holds = False

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.readings[0])

    @property
    def free(self) -> int:
        """How often the budget still allows `probe`."""
        return self.free_values if self._holds else self._free_calls

    @property
    def free_values(self) -> int:
        """How often it still allows `value`, which waits for a late reading."""
        return self._free_calls // (1 + self.delay)

    @property
    def _free_calls(self) -> int:
        calls = int(min(self.loop.calls_left, sys.maxsize))
        return max(0, calls - self.reserved * (1 + self.delay))

    def levels_db(self) -> Floats:
        """The readings in dB, as (readings, values)."""
        return levels_db(self.readings) if self.is_complex else np.array(self.readings)

    def first_values(self) -> np.ndarray:
        """The first value of each reading: complex, or as an amplitude."""
        return linear_values(np.array(self.readings)[:, 0])

    def probe(self, line_states: Ints, at_once: bool = False) -> None:
        """Latch these states and read, unless the budget is spent. A late reading is kept later."""
        if self._holds:
            self.wait_for(line_states)
        elif self.loop.calls_left >= 1:
            self.loop.take((line_states, True), at_once)

    def wait_for(self, line_states: Ints) -> bool:
        """Hold these states until their own reading is checked and kept. False if it never is."""
        self.loop.check()
        before, self._awaited = self.kept, deque([None] * self.delay)
        for step in range(1 + self.delay):
            if self.loop.calls_left >= 1:
                self.loop.take((line_states, step == 0), at_once=True)
        return self.kept > before

    def value(self, line_states: Ints) -> complex | None:
        """The same, for one value: complex, or as an amplitude. None if the budget ends first."""
        if not self.wait_for(line_states):
            return None
        value: complex = self.readings[-1][0].item()
        return value if self.is_complex else 10 ** (value / 20)

    def allow_for_delay(self, delay: int) -> None:
        """Pair the readings so far, and later ones, with the states of `delay` updates before."""
        self.delay, self._awaited = delay, deque(self.configurations[-delay:])
        del self.configurations[-delay:], self.readings[:delay]
        self.kept -= delay

    def restart_with_holding(self, readings: int) -> None:
        """Forget the readings so far, and from now on hold all states for so many more readings."""
        states, self.delay, self._holds = self.configurations[0], readings, True
        self.configurations, self.readings, self.repeats, self.kept = [], [], [], 0
        while self.free and not self.wait_for(states):
            pass

    def use_magnitudes(self) -> None:
        self.readings, self._uses_magnitudes = list(self.levels_db()), True

    def show(self, line_states: Ints) -> None:
        self._rig.show_aimed(self._aperture.spread(line_states), self.aim)

    def row(self, more: Mapping[str, object] | None = None) -> dict[str, object]:
        """The last reading as a row of a log, with the columns in `more`."""
        values = self._as_read
        digits = to_hex(self._aperture.spread(self.configurations[-1]), self._aperture.surface)
        return {
            "index": self.rows - 1,
            "time_s": self.time_s,
            **(more or {}),
            **reading_columns(values.item() if len(values) == 1 else values),
            **states_columns(digits, self._rig.tiles, self._held),
        }

    def _show_step(self, step: tuple[Ints, bool]) -> None:
        self.show(step[0])

    def _checked(self, reading: object, at: float) -> tuple[np.ndarray, float]:
        self.calls += 1 + self.options.discard
        values = checked_reading(reading)
        if not 1 <= values.size <= self._max_values:
            wanted = "one frequency's" if self._max_values == 1 else f"1 to {self._max_values}"
            raise InputError(f"measure: it returned {values.size} values. Return {wanted}.")
        check_decibels(values)
        if self._has_complex_values not in (None, np.iscomplexobj(values)):
            raise DeviceError("measure: it mixes real and complex readings. Return one kind.")
        if self.readings and values.size != (before := self.readings[0].size):
            raise DeviceError(
                f"measure: it returned {values.size} values after {before}. Keep to one count."
            )
        self._has_complex_values = np.iscomplexobj(values)
        return values, round(at - self._started, 6)

    def _keep(
        self, step: tuple[Ints, bool], timed: tuple[np.ndarray, float], held: bool | None
    ) -> None:
        line_states, is_wanted = step
        self._awaited.append(line_states if is_wanted else None)
        if (its_states := self._awaited.popleft()) is None:
            return
        self.configurations.append(its_states)
        self._as_read, self.time_s, self._held, self.kept = *timed, held, self.kept + 1
        self.readings.append(levels_db(timed[0]) if self._uses_magnitudes else timed[0])
        self.rows += 1
        self.on_reading()
        if len(self.readings) in _UNIT_CHECKS_AT and held and not self._has_warned:
            is_stated = self.options.unit != "dB" or self._uses_magnitudes
            self._has_warned = is_stated or check_looks_like_db(np.array(self.readings), False)


@contextmanager
def probing(
    prober: LinkProber, title: str, readings: int, log: Log | None, progress: bool | None
) -> Iterator[LinkProber]:
    """Give `prober` so many readings, a progress bar, and a row in the log for each reading."""
    with (
        log.open(prober.tiles) if log else nullcontext() as rows,
        progress_bar(title, readings, progress) as advance,
        prober.loop,
    ):

        def record() -> None:
            advance("")
            if rows:
                rows.add(prober.row())

        prober.on_reading, prober.loop.calls_left = record, readings
        prober.is_logged = bool(rows)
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
