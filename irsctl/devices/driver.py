"""What a wall needs of each tile's driver."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

from irsctl.devices.link import Deadline
from irsctl.errors import InputError, IrsError
from irsctl.model.outputs import packed_bytes

log = logging.getLogger("irsctl.wire")
_T = TypeVar("_T")

Confirmation = Literal["sent", "acknowledged", "read-back"]  # from the weakest


def weakest(*confirmations: Confirmation) -> Confirmation:
    return min(confirmations, key=get_args(Confirmation).index)


@dataclass(frozen=True)
class TileInfo:
    """What a tile says about itself."""

    address: str
    protocol: str
    serial: str
    rows: int
    columns: int
    bits: int
    simulated: bool
    codebook_slots: int = 0
    supply_v: float | None = None
    usb_serial: str | None = None  # of the USB device or adapter that it is behind

    def __str__(self) -> str:
        kind = f"{self.rows}x{self.columns} {self.bits}-bit {self.protocol} tile"
        kind = f"simulated {kind}" if self.simulated else kind
        usb = f", USB serial {self.usb_serial}" if self.usb_serial else ""
        serial = f", serial {self.serial}" if self.serial else ""
        return f"{self.address}: {kind}{serial}{usb}"


@dataclass(frozen=True)
class TileSetup:
    """What the surface expects of a tile, and how to reach it."""

    address: str
    shape: tuple[int, int]  # a single row matches any shape with as many outputs
    bits: int
    baud: int
    timeout_s: float
    verify: bool = True

    @property
    def packed_bytes(self) -> int:
        return packed_bytes(self.shape[0] * self.shape[1], self.bits)

    def wire_s(self, byte_count: int) -> float:
        """The time on a serial line, where a byte takes 10 bits with its start and stop bits."""
        return byte_count * 10 / self.baud


@dataclass
class TimedSequence:
    """A codebook that a tile was told to loop, and what the driver has learned of it since."""

    request: bytes  # by which the tile names the sequence that it plays
    ended: bool = False  # by a later call of this host's
    replaced: bool = False  # by other states or another sequence, which storing alone does not do
    fault: str | None = None  # why it did not run as it was asked to


class Driver(ABC):
    """The driver of one tile. States come as packed bits.

    A method returns once the tile has confirmed as much as its protocol can.
    """

    confirmation: Confirmation = "read-back"  # what a success of `set` proves
    may_repeat = True  # whether a call may send its states a second time
    answers_later = True  # whether `holds` really asks the tile
    plays = False  # whether the tile was playing a timed sequence when it was last asked
    has_port = True  # whether its address names something that another driver could hold

    BOOT_S = 0.0  # how long it stays silent after a restart, where that is known

    def __init__(self, setup: TileSetup) -> None:
        self.setup = setup
        self.info: TileInfo | None = None
        self.handshakes = 0  # rises whenever the tile may have lost its states
        self.doubts = 0  # rises whenever a restart may have gone unnoticed
        self.retransmissions = 0  # of requests that got no valid reply
        self.round_trip_s = 0.0  # of the last exchange
        self.fault: str | None = "not connected yet"  # why the last call failed
        self.channel: object = self  # tiles that share one take turns
        # With a few crossings of the wire, so that large surfaces need no other timeout.
        self.wire_allowance_s = setup.wire_s(8 * setup.packed_bytes)

    def connect(self, deadline: Deadline) -> TileInfo:
        self._run(deadline, lambda: None)
        assert self.info
        return self.info

    def describe(self, deadline: Deadline) -> TileInfo:
        """Like `connect`, with whatever the tile can measure now."""
        return self.connect(deadline)

    @abstractmethod
    def set(self, packed: bytes, deadline: Deadline) -> None: ...

    @abstractmethod
    def read(self, deadline: Deadline) -> bytes | None:
        """The tile's packed outputs, or None if the tile cannot tell."""

    @abstractmethod
    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        """Whether the tile holds these outputs, asked in one short exchange.

        A tile that cannot be asked counts as holding them, unless something shows otherwise.
        """

    def stage(self, packed: bytes, deadline: Deadline) -> None:
        """Prepare for `latch` without changing the outputs, as far as the protocol can."""
        self.connect(deadline)

    def has_staged(self, packed: bytes) -> bool:
        """Whether `stage` has nothing left to do."""
        return self.info is not None and not self.fault

    def latch(self, packed: bytes, upcoming: bytes | None, deadline: Deadline) -> None:
        """Show staged states. `upcoming` are those that will probably follow."""
        self.set(packed, deadline)

    def store(self, slot: int, packed: bytes, deadline: Deadline) -> None:
        raise InputError(f"{self.setup.address}: the tile stores no codebook. Sweep without.")

    def recall(self, slot: int, packed: bytes, deadline: Deadline) -> None:
        """Show stored states; send them instead if the tile no longer has them."""
        self.set(packed, deadline)

    def play(
        self, patterns: Sequence[bytes], period_us: int, deadline: Deadline
    ) -> TimedSequence | None:
        """Loop the stored `patterns` on the tile's timer. None if the tile does not hold them.

        After None or an InputError, nothing has changed.
        """
        raise InputError(
            f"{self.setup.address}: only a tile with the native protocol can play a timed "
            "sequence. Use sweep, which the host times."
        )

    def check_sequence(self, deadline: Deadline) -> None:  # noqa: B027 - most tiles play none
        """Ask the tile about the last sequence of `play`, and record any fault in that sequence."""

    def reset(self, deadline: Deadline) -> None:
        raise InputError(f"{self.setup.address}: this kind of tile has no reset command.")

    @abstractmethod
    def close(self) -> None: ...

    def _run(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        try:
            result = self._connected(deadline, action)
        except IrsError as error:
            self.fault = str(error)
            raise
        self.fault = None
        return result

    @abstractmethod
    def _connected(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        """Do `action`, after connecting if need be."""
