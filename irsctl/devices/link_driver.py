"""What the built-in protocols share: the handshake, retransmission, and reconnecting in time."""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from irsctl.devices.addresses import usb_serial_of
from irsctl.devices.driver import Driver, TileInfo, TileSetup, log
from irsctl.devices.identity import check_same, tile_name
from irsctl.devices.link import Deadline, Link, LinkLostError, Opener
from irsctl.errors import DeviceError, InputError

_T = TypeVar("_T")


class RebootedError(DeviceError):
    """The tile restarted during the call, and has lost its states."""


class UnansweredError(DeviceError):
    """No valid reply came, and the link has been closed."""


class LinkDriver(Driver):
    def __init__(self, setup: TileSetup, open_link: Opener) -> None:
        super().__init__(setup)
        self._open_link = open_link
        self._link: Link | None = None
        self._usb_serial: str | None = None
        self._greeted = False
        self._min_retry_timeout_s = min(0.1, setup.timeout_s / 50)
        self._retry_timeout_s = self._min_retry_timeout_s
        self._retransmitted = False  # whether the last request went out more than once

    def has_staged(self, packed: bytes) -> bool:
        return self._greeted

    def close(self) -> None:
        link, self._link, self._greeted = self._link, None, False
        if link:
            link.close()

    @abstractmethod
    def _greet(self, deadline: Deadline) -> TileInfo:
        """Start afresh with the tile, leaving its outputs alone."""

    def _connected(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        """Do `action` on a greeted tile, and again from its start after a reboot or replug."""
        while True:
            try:
                if not self._link:
                    self._link = self._open_link(deadline.remaining_s)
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
                    time.sleep(min(self._min_retry_timeout_s, deadline.remaining_s))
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
        if known := self.info:
            names = (tile_name(tile.serial, tile.usb_serial) for tile in (info, known))
            check_same(info.address, *names)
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
        self._retransmitted = False
        wire_s = self.setup.wire_s(len(request) + reply_bytes) + work_s
        heard = 0
        while deadline.remaining_s:
            if self._retransmitted:
                log.debug("%s > repeat, as no valid reply came: %r", self.setup.address, request)
            data = before_repeat + request if self._retransmitted else request
            self._link.write(data, deadline.remaining_s)
            sent = time.perf_counter()
            while (
                deadline.remaining_s and time.perf_counter() - sent < wire_s + self._retry_timeout_s
            ):
                data = self._link.read()
                heard += len(data)
                if data and (reply := recognise(data)) is not None:
                    self.round_trip_s = time.perf_counter() - sent
                    if not self._retransmitted:
                        self._set_retry_timeout(2 * (self.round_trip_s - wire_s))
                    return reply
            self._set_retry_timeout(1.5 * self._retry_timeout_s)
            self._retransmitted = True
            self.retransmissions += 1
        self.close()  # a connection can be dead without saying so
        if heard:
            cause = "Bytes arrived, but no valid reply. Check the baud rate and the protocol."
        else:
            cause = "The tile is silent. Check its power, the baud rate and the protocol."
        if deadline.seconds < 2 * self.BOOT_S:
            cause += f" If it is booting, that takes {self.BOOT_S:g} s: allow a longer timeout."
        raise UnansweredError(
            f"{self.setup.address}: no confirmation within {deadline.seconds:.3g} s. {cause}"
        )

    def _set_retry_timeout(self, seconds: float) -> None:
        """Set the wait before a retransmission, leaving room for five tries in the deadline."""
        self._retry_timeout_s = min(
            max(seconds, self._min_retry_timeout_s), self.setup.timeout_s / 5
        )
