"""A wall that threads and measurements can share: each call takes a lock, and has a deadline."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, TypeVar

from irsctl.devices.driver import Confirmation, TileInfo, TimedSequence
from irsctl.devices.fair_lock import FairLock
from irsctl.devices.identity import tile_name
from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError, InputError
from irsctl.support.arrays import Ints

_T = TypeVar("_T")


class Continuity(NamedTuple):
    """Counters that show, between two answers, whether the tiles may have lost their states."""

    breaks: int  # a restart, a lost link or another client's command
    doubts: int  # something lost or garbled, which on a tile without sessions could hide a restart


class AnyWall(Protocol):
    """A `Wall`, or a daemon that has one."""

    answers_later: bool  # whether `holds` really asks them all

    @property
    def confirmation(self) -> Confirmation: ...  # the weakest of the tiles'
    @property
    def known(self) -> list[TileInfo]: ...
    @property
    def continuity(self) -> Continuity: ...
    @property
    def plays(self) -> bool: ...  # whether the last `read` found a timed sequence playing
    def deadline(self) -> Deadline: ...
    def connect(self, deadline: Deadline) -> list[TileInfo]: ...
    def describe(self, deadline: Deadline) -> list[TileInfo]: ...
    def apply(self, states: Ints, deadline: Deadline, upcoming: Ints | None = None) -> None: ...
    def read(self, deadline: Deadline) -> Ints | None: ...
    def holds(self, states: Ints, deadline: Deadline) -> bool: ...
    def store(self, entries: Ints) -> None: ...
    def recall(self, slot: int, states: Ints, deadline: Deadline) -> None: ...
    def play(self, entries: Ints, period_us: int, deadline: Deadline) -> TimedSequence | None: ...
    def check_sequence(self, deadline: Deadline) -> None: ...
    def reset(self, deadline: Deadline) -> None: ...
    def close(self) -> None: ...


class Tiles:
    """Serialises the calls to a wall, and remembers the states that it last confirmed."""

    def __init__(self, wall: AnyWall, on_first_answer: Callable[[], None]) -> None:
        self.wall = wall
        self.lock = FairLock(wall.deadline().seconds)
        self.confirmed: Ints | None = None  # the states of the last change, if it succeeded
        self._on_first_answer: Callable[[], None] | None = on_first_answer
        self._closed = False

    @property
    def simulated(self) -> bool:
        return any(tile.simulated for tile in self.wall.known)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(tile_name(tile.serial, tile.usb_serial) for tile in self.wall.known)

    @property
    def verifies_readings(self) -> bool:
        """Whether the states are read back both before and after a reading."""
        return self.wall.confirmation == "read-back" and self.wall.answers_later

    @property
    def hide_restarts(self) -> bool:
        """Whether a tile could restart with no sign of it in the next exchange."""
        return any(tile.protocol in ("custom", "python") for tile in self.wall.known)

    def to_json(self, described: list[TileInfo] | None = None) -> dict[str, Any]:
        tiles = [dict(vars(tile)) for tile in described or self.wall.known]
        # Beside the tiles, since the first release's client refuses a new key in them.
        beside = {"usb_serials": [tile.pop("usb_serial") for tile in tiles]}
        return {
            "simulated": self.simulated,
            "verified": self.wall.confirmation == "read-back",
            "confirmation": self.wall.confirmation,
            "answers_later": self.wall.answers_later,
            "tiles": tiles,
        } | beside

    def call(self, action: Callable[[Deadline], _T]) -> _T:
        """Do `action` under the lock, with a new deadline."""

        def under_lock() -> _T:
            if self._closed:
                self.wall.close()
                raise InputError("the controller is closed. Call irsctl.open again.")
            result = action(self.wall.deadline())
            if first := self._on_first_answer:
                self._on_first_answer = None
                first()
            return result

        return self.lock.run(under_lock)

    def change(self, action: Callable[[Deadline], Ints | None]) -> None:
        """Like `call`, for an `action` that returns the states that the tiles have confirmed."""

        def recorded(deadline: Deadline) -> None:
            self.confirmed = None
            self.confirmed = action(deadline)

        self.call(recorded)

    def connect(self) -> None:
        self.call(self.wall.connect)

    def show(self, states: Ints, upcoming: Ints | None = None, slot: int | None = None) -> None:
        """Latch `states`; from the tiles' own memory, if they are stored in `slot`."""

        def latch(deadline: Deadline) -> Ints:
            if slot is None:
                self.wall.apply(states, deadline, upcoming)
            else:
                self.wall.recall(slot, states, deadline)
            return states

        self.change(latch)

    def note_reading(self, reading: object, states: Ints | None) -> None:
        """A reading has been taken under these states. A daemon shows it on its page."""

    def read(self) -> Ints:
        if (states := self.call(self.wall.read)) is not None:
            return states
        kind = DeviceError if self.wall.answers_later else InputError
        raise kind(f"the states are unknown: {self.why_unknown}")

    @property
    def why_unknown(self) -> str:
        if self.wall.plays:
            return (
                "a tile is playing a timed sequence, so its states keep changing. Latch some "
                "states to stop the sequence."
            )
        if self.wall.answers_later:
            return (
                "the tiles' outputs are no states of this surface, or they give only a CRC of "
                "them. Latch some states first."
            )
        return (
            "these tiles have no read-back. If their firmware has one, give the [custom] table a "
            "`read`, or the Python board a read()."
        )

    def hold_confirmed(self) -> bool:
        """Ask the tiles whether they still hold the states of the last change."""
        return self.call(
            lambda deadline: (
                self.confirmed is not None and self.wall.holds(self.confirmed, deadline)
            )
        )

    def close(self) -> None:
        """Free the ports. If another thread is in a long call, its next call frees them."""
        self._closed = True
        with suppress(DeviceError):
            self.lock.run(self.wall.close)
