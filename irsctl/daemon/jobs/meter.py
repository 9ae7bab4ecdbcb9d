"""The daemon's own instrument, and the latest readings for its page."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from irsctl.daemon.commands import RefusedError
from irsctl.errors import InputError, noted
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.request import Paths
from irsctl.support.arrays import Ints

Measure = Callable[[], Any]
# Opens the instrument. The argument places the antennas of a simulated bench.
Opener = Callable[[Mapping[str, Any]], AbstractContextManager[Measure]]

KEPT_READINGS = 200
_IDLE_S = 10.0  # after which the instrument is given back, with its own settings
_BUSY_S = 60.0  # to wait for a reading that is under way
NO_INSTRUMENT = (
    "this daemon has no instrument. Start irsctl serve with --instrument, or take the readings "
    'yourself, in a job with "readings": "client".'
)


class Meter:
    """It is opened at its first use, so the daemon starts while the instrument is off.

    `keywords` are the `settle_s`, `unit` and `discard` that suit it.
    """

    def __init__(self, opener: Opener, keywords: Mapping[str, Any]) -> None:
        self._opener, self.keywords = opener, keywords
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._open: Measure | None = None  # between single readings
        self._last_used = 0.0

    @contextmanager
    def for_job(self, ends: Mapping[str, Any]) -> Iterator[Measure]:
        with self._exclusively():
            self._close()
            with self._opener(ends) as measure:
                yield measure

    @contextmanager
    def for_reading(self) -> Iterator[Measure]:
        with self._exclusively():
            try:
                self._open = self._open or self._stack.enter_context(self._opener({}))
                yield self._open
            except BaseException:
                self._close()
                raise
            self._last_used = time.perf_counter()

    def close_if_idle(self, idle_s: float = _IDLE_S) -> None:
        if self._lock.acquire(blocking=False):
            try:
                if time.perf_counter() - self._last_used >= idle_s:
                    with noted(quiet=True):
                        self._close()
            finally:
                self._lock.release()

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        if not self._lock.acquire(timeout=_BUSY_S):
            raise RefusedError(503, f"the instrument has been busy for {_BUSY_S:g} s. Check it.")
        try:
            yield
        finally:
            self._lock.release()

    def _close(self) -> None:
        self._open = None
        self._stack.close()


class _Seen(NamedTuple):
    number: int
    level_db: float
    states: Ints | None
    aim: Paths | None  # where the receiver is taken to be


class RecentReadings:
    """Predictions are made only when they are asked for, so that they slow no job."""

    def __init__(self) -> None:
        self._seen, self._numbers = deque[_Seen](maxlen=KEPT_READINGS), count(1)

    def add(self, reading: object, states: Ints | None, aim: Paths | None) -> None:
        """Of several values, the middle one is shown."""
        values = np.ravel(reading)  # type: ignore[call-overload]
        if values.size and values.dtype.kind in "iufc":
            value = values[values.size // 2].item()
            level_db = decibels(value) if isinstance(value, complex) else value
            if math.isfinite(level_db):
                self._seen.append(_Seen(next(self._numbers), level_db, states, aim))

    def after(self, number: int, aperture: Aperture) -> list[dict[str, Any]]:
        return [
            {"number": one.number, "level_db": one.level_db, "gain_db": _gain_db(one, aperture)}
            for one in self._seen.copy()
            if one.number > number
        ]


def _gain_db(seen: _Seen, aperture: Aperture) -> float | None:
    """The predicted gain towards the first target."""
    if seen.states is None or not (seen.aim and seen.aim.targets):
        return None
    try:
        aperture = aperture.at(getattr(seen.aim, "frequency_hz", None) or aperture.frequency_hz)
    except InputError:  # the calibration has changed, and does not cover that frequency
        return None
    source = seen.aim.transmitter
    channel = aperture.terms(source, seen.aim.targets[:1])
    return decibels(aperture.field(seen.states, channel, source)[0])
