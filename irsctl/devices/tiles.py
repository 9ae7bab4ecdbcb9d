"""A wall as threads and measurements may use it: in turns, each call with its own deadline."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np

from irsctl.arrays import Ints
from irsctl.devices.driver import TileInfo
from irsctl.devices.link import Deadline
from irsctl.devices.turns import Turns
from irsctl.devices.wall import Wall
from irsctl.errors import DeviceError, InputError, warn

_T = TypeVar("_T")
_QUICK_S = 0.02  # no tile restarts and recovers within a reading this short
_TRIES = 3


class Tiles:
    def __init__(self, wall: Wall) -> None:
        self.wall = wall
        self.turn = Turns(wall.deadline().seconds)
        self.confirmed: Ints | None = None  # the states of the last change, if it succeeded
        self._closed = False

    @property
    def known(self) -> list[TileInfo]:
        """As they last introduced themselves."""
        return [driver.info for driver in self.wall.drivers if driver.info]

    @property
    def simulated(self) -> bool:
        return any(tile.simulated for tile in self.known)

    @contextmanager
    def call(self) -> Iterator[Deadline]:
        with self.turn:
            if self._closed:
                self.wall.close()
                raise InputError("the controller is closed. Call irsctl.open again.")
            yield self.wall.deadline()

    def connect(self) -> None:
        with self.call() as deadline:
            self.wall.connect(deadline)

    def show(self, states: Ints, upcoming: Ints | None = None, slot: int | None = None) -> None:
        """Latch `states`; from the tiles' own memory, if they are stored in `slot`."""
        with self.call() as deadline:
            self.confirmed = None
            if slot is None:
                self.wall.apply(states, deadline, upcoming)
            else:
                self.wall.recall(slot, states, deadline)
            self.confirmed = states

    def read(self) -> Ints:
        with self.call() as deadline:
            return self.wall.read(deadline)

    def measure(self, measure: Callable[[], _T], settle_s: float = 0, tries: int = _TRIES) -> _T:
        """A reading under the states just shown; again, if the tiles lost them meanwhile."""
        with self.turn:
            for tries_left in reversed(range(tries)):
                started = time.monotonic()
                if settle_s:
                    time.sleep(settle_s)
                reading, states = measure(), self.confirmed
                quick = time.monotonic() - started < _QUICK_S
                if quick or states is None or np.array_equal(self.read(), states):
                    return reading
                if tries_left:
                    warn("the tiles lost their states during a reading, so it is taken again.")
                    self.show(states)
        raise DeviceError("the tiles lost their states during a reading. Check their power.")

    def close(self) -> None:
        """If another thread is in a long call, that thread frees the ports at its next one."""
        self._closed = True
        with suppress(DeviceError), self.turn:
            self.wall.close()
