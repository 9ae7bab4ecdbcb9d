"""Simulated tiles on ptys and TCP ports, for other processes to open."""

import os
import select
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from irsctl.errors import InputError
from irsctl.sim.line import Line
from irsctl.support.files import reason
from irsctl.support.listening import listen

_IDLE_S = 0.02
_SPIN_S = 0.0004  # a sleep can overshoot by this much, so the end of a wait is polled


class Endpoint(ABC):
    address: str

    def __init__(self, line: Line) -> None:
        self.line = line
        self._unplugs = line.unplugs

    @abstractmethod
    def descriptors(self) -> list[int]: ...

    def step(self, readable: list[int]) -> None:
        if request := self._receive(readable):
            self.line.send(request)
        if self._unplugs != self.line.unplugs:
            self._unplugs = self.line.unplugs
            self._hang_up()
        if reply := self.line.take():
            with suppress(OSError):  # like a UART, it talks whether or not anyone listens
                self._transmit(reply)

    def close(self) -> None:
        self._hang_up()

    @abstractmethod
    def _receive(self, readable: list[int]) -> bytes: ...

    @abstractmethod
    def _transmit(self, data: bytes) -> None: ...

    @abstractmethod
    def _hang_up(self) -> None: ...


class PtyEndpoint(Endpoint):
    """A replugged tile gets a new pty; only `link`, a symbolic link, keeps its name."""

    def __init__(self, line: Line, link: Path | None = None) -> None:
        super().__init__(line)
        self._link = link
        self._ends: tuple[int, ...] = ()
        if link and link.is_symlink() and not link.exists():
            link.unlink()  # left by a simulator that was killed
        self._plug_in()

    def descriptors(self) -> list[int]:
        if not self._ends and self.line.plugged_in:
            self._plug_in()
        return list(self._ends[:1])

    def _plug_in(self) -> None:
        import tty

        # The far end stays open here too, so that the pty outlives each client.
        near, far = ends = os.openpty()
        tty.setraw(far)
        os.set_blocking(near, False)
        self.address = str(self._link or os.ttyname(far))
        try:
            if self._link:
                self._link.symlink_to(os.ttyname(far))
        except OSError as error:
            os.close(near)
            os.close(far)
            raise InputError(f"{self._link}: {reason(error)}. Choose another name.") from error
        self._ends = ends

    def _receive(self, readable: list[int]) -> bytes:
        with suppress(BlockingIOError):
            if self._ends and self._ends[0] in readable:
                return os.read(self._ends[0], 4096)
        return b""

    def _transmit(self, data: bytes) -> None:
        if self._ends:
            os.write(self._ends[0], data)

    def _hang_up(self) -> None:
        if self._ends and self._link:
            self._link.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()


class TcpEndpoint(Endpoint):
    """One client at a time, like a serial-to-network bridge."""

    def __init__(self, line: Line, host: str, port: int) -> None:
        super().__init__(line)
        self._client: socket.socket | None = None
        self._listener = listen(host, port)
        self.address = f"socket://{host}:{self._listener.getsockname()[1]}"

    def descriptors(self) -> list[int]:
        return [one.fileno() for one in (self._client, self._listener) if one]

    def close(self) -> None:
        super().close()
        self._listener.close()

    def _receive(self, readable: list[int]) -> bytes:
        data = b""
        if self._client and self._client.fileno() in readable:
            with suppress(OSError):
                data = self._client.recv(4096)
            if not data:
                self._hang_up()
        elif self._listener.fileno() in readable:
            with suppress(OSError):
                caller, _ = self._listener.accept()
                if self._client or not self.line.plugged_in:
                    caller.close()
                else:
                    caller.setblocking(False)
                    caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._client = caller
        return data

    def _transmit(self, data: bytes) -> None:
        if self._client:
            self._client.send(data)

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None


def serve(endpoints: Sequence[Endpoint], stop: threading.Event) -> None:
    while not stop.is_set():
        due = [wait for one in endpoints if (wait := one.line.next_reply_s) is not None]
        wait_s = max(0.0, min([_IDLE_S, *due]) - _SPIN_S)
        descriptors = [descriptor for one in endpoints for descriptor in one.descriptors()]
        # select, because it keeps time to microseconds where epoll rounds up to milliseconds.
        readable, _, _ = select.select(descriptors, [], [], wait_s)
        for endpoint in endpoints:
            endpoint.step(readable)
