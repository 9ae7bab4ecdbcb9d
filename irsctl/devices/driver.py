"""What all drivers share: connecting, repeating a request, and recovering within a deadline."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from firmware_protocol import packed_size
from irsctl.devices.addresses import usb_serial_of
from irsctl.devices.identity import same_tile, tile_name
from irsctl.devices.link import Deadline, Link, LinkLostError
from irsctl.errors import DeviceError, InputError, IrsError

log = logging.getLogger("irsctl.wire")
_T = TypeVar("_T")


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
        return f"{self.address}: {kind}, serial {self.serial}{usb}"


@dataclass(frozen=True)
class TileSetup:
    """What the surface expects of a tile, and how to reach it."""

    address: str
    open_link: Callable[[float], Link]  # takes the seconds that opening may last
    shape: tuple[int, int]  # a single row matches any shape with as many outputs
    bits: int
    baud: int
    timeout_s: float
    verify: bool = True

    @property
    def packed_bytes(self) -> int:
        return packed_size(self.shape[0] * self.shape[1], self.bits)

    def wire_s(self, byte_count: int) -> float:
        return byte_count * 10 / self.baud


class RebootedError(DeviceError):
    """The tile restarted during the call, and has lost its states."""


class Driver(ABC):
    """One tile. States come as packed bits. A method returns only once the tile has confirmed."""

    BOOT_S = 0.0  # how long it stays silent after a restart, where that is known

    def __init__(self, setup: TileSetup) -> None:
        self.setup = setup
        self.info: TileInfo | None = None
        self.handshakes = 0  # rises whenever the tile may have lost its states
        self.doubts = 0  # rises whenever a restart may have gone unnoticed
        self.repeats = 0
        self.round_trip_s = 0.0  # of the last exchange
        self.fault: str | None = "not connected yet"  # why the last call failed
        self._link: Link | None = None
        self._usb_serial: str | None = None
        self._greeted = False
        self._least_patience_s = min(0.1, setup.timeout_s / 50)
        self._patience_s = self._least_patience_s
        self._repeated = False  # whether the last request went out more than once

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
    def read(self, deadline: Deadline) -> bytes: ...

    @abstractmethod
    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        """Like comparing with `read`, but in one short exchange."""

    def stage(self, packed: bytes, deadline: Deadline) -> None:
        """Prepare for `latch` without changing the outputs, as far as the protocol can."""
        self.connect(deadline)

    def has_staged(self, packed: bytes) -> bool:
        """Whether `stage` has nothing left to do."""
        return self._greeted

    def latch(self, packed: bytes, upcoming: bytes | None, deadline: Deadline) -> None:
        """Show staged states. `upcoming` are those that will probably follow."""
        self.set(packed, deadline)

    def store(self, slot: int, packed: bytes, deadline: Deadline) -> None:
        raise InputError(f"{self.setup.address}: the tile stores no codebook. Sweep without.")

    def recall(self, slot: int, packed: bytes, deadline: Deadline) -> None:
        """Show stored states; send them instead if the tile no longer has them."""
        self.set(packed, deadline)

    def reset(self, deadline: Deadline) -> None:
        raise InputError(f"{self.setup.address}: this kind of tile has no reset command.")

    def close(self) -> None:
        link, self._link, self._greeted = self._link, None, False
        if link:
            link.close()

    @abstractmethod
    def _greet(self, deadline: Deadline) -> TileInfo:
        """Start afresh with the tile, leaving its outputs alone."""

    def _run(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        try:
            result = self._persist(deadline, action)
        except IrsError as error:
            self.fault = str(error)
            raise
        self.fault = None
        return result

    def _persist(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        """Do `action` on a greeted tile, and again from its start after a reboot or replug."""
        while True:
            try:
                if not self._link:
                    self._link = self.setup.open_link(deadline.remaining_s)
                    self._usb_serial = usb_serial_of(self.setup.address)
                if not self._greeted:
                    self._accept(replace(self._greet(deadline), usb_serial=self._usb_serial))
                return action()
            except (RebootedError, LinkLostError) as error:
                log.debug("%s", error)
                self._greeted = False
                if isinstance(error, LinkLostError):
                    # A tile that was here before is given time to come back; a wrong name is not.
                    self.fault = str(error)
                    worth_waiting = self.info or self._link
                    self.close()
                    if not worth_waiting:
                        raise
                    time.sleep(min(self._least_patience_s, deadline.remaining_s))
                if not deadline.remaining_s:
                    raise
            except BaseException:
                self._greeted = False  # replies may still be on their way
                raise

    def _accept(self, info: TileInfo) -> None:
        rows, columns = self.setup.shape
        fits = (info.rows, info.columns) == (rows, columns) or (
            rows == 1 and info.rows * info.columns == columns
        )
        if not fits or info.bits != self.setup.bits:
            raise (DeviceError if self.info else InputError)(
                f"{info.address}: the tile has {info.rows}x{info.columns} elements of {info.bits} "
                f"bit(s), but the surface expects {rows}x{columns} of {self.setup.bits}. "
                "Give the --surface that describes this tile."
            )
        now = tile_name(info.serial, info.usb_serial)
        if self.info and not same_tile(
            now, known := tile_name(self.info.serial, self.info.usb_serial)
        ):
            raise DeviceError(
                f"{info.address}: this is now tile {now}, not {known}. "
                "Plug the tiles in as before, or name them by usb://VID:PID/SERIAL and open again."
            )
        self.info, self._greeted = info, True
        self.handshakes += 1

    def _exchange(
        self,
        request: bytes,
        reply_bytes: int,
        recognise: Callable[[bytes], _T | None],
        deadline: Deadline,
        before_repeat: bytes = b"",
        work_s: float = 0,
    ) -> _T:
        """Send `request` until `recognise`, fed with all that arrives, returns its reply."""
        assert self._link
        self._repeated = False
        wire_s = self.setup.wire_s(len(request) + reply_bytes) + work_s
        heard = 0
        while deadline.remaining_s:
            if self._repeated:
                log.debug("%s > repeat, as no valid reply came: %r", self.setup.address, request)
            data = before_repeat + request if self._repeated else request
            self._link.write(data, deadline.remaining_s)
            sent = time.monotonic()
            while deadline.remaining_s and time.monotonic() - sent < wire_s + self._patience_s:
                data = self._link.read()
                heard += len(data)
                if data and (reply := recognise(data)) is not None:
                    self.round_trip_s = time.monotonic() - sent
                    if not self._repeated:
                        self._set_patience(2 * (self.round_trip_s - wire_s))
                    return reply
            self._set_patience(1.5 * self._patience_s)
            self._repeated = True
            self.repeats += 1
        self.close()  # a connection can be dead without saying so
        if heard:
            cause = "Bytes arrived, but no valid reply. Check the baud rate and the protocol."
        else:
            cause = "The tile is silent. Check its power, the baud rate and the protocol."
        if deadline.seconds < 2 * self.BOOT_S:
            cause += f" If it is booting, that takes {self.BOOT_S:g} s: allow a longer timeout."
        raise DeviceError(
            f"{self.setup.address}: no confirmation within {deadline.seconds:.3g} s. {cause}"
        )

    def _set_patience(self, seconds: float) -> None:
        """How long to wait before repeating: it follows a slow link, but leaves room for tries."""
        self._patience_s = min(max(seconds, self._least_patience_s), self.setup.timeout_s / 5)
