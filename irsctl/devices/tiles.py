"""A wall as threads and measurements may use it: in turns, each call with its own deadline."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeVar

import numpy as np

from irsctl.devices.driver import TileInfo
from irsctl.devices.link import Deadline
from irsctl.devices.turns import Turns
from irsctl.errors import DeviceError, InputError, warn
from irsctl.support.arrays import Ints

_T = TypeVar("_T")
_QUICK_S = 0.02  # no tile restarts and recovers within a reading this short
_TRIES = 3


class AnyWall(Protocol):
    """A `Wall`, or a daemon that has one."""

    verified: bool

    @property
    def known(self) -> list[TileInfo]: ...
    @property
    def handshakes(self) -> int: ...
    def deadline(self) -> Deadline: ...
    def connect(self, deadline: Deadline) -> list[TileInfo]: ...
    def describe(self, deadline: Deadline) -> list[TileInfo]: ...
    def apply(self, states: Ints, deadline: Deadline, upcoming: Ints | None = None) -> None: ...
    def read(self, deadline: Deadline) -> Ints: ...
    def store(self, entries: Ints) -> None: ...
    def recall(self, slot: int, states: Ints, deadline: Deadline) -> None: ...
    def reset(self, deadline: Deadline) -> None: ...
    def close(self) -> None: ...


class Tiles:
    def __init__(self, wall: AnyWall) -> None:
        self.wall = wall
        self.turn = Turns(wall.deadline().seconds)
        self.confirmed: Ints | None = None  # the states of the last change, if it succeeded
        self._closed = False

    @property
    def simulated(self) -> bool:
        return any(tile.simulated for tile in self.wall.known)

    def to_json(self, described: list[TileInfo] | None = None) -> dict[str, Any]:
        tiles = [dict(vars(tile)) for tile in described or self.wall.known]
        return {"simulated": self.simulated, "verified": self.wall.verified, "tiles": tiles}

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
