"""A connection to a SCPI instrument, through pyvisa."""

import re
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError
from irsctl.support.arrays import Floats
from irsctl.support.extras import require

LONGER = "raise timeout_s (--measure-timeout)"
NEXT_ERROR = "SYST:ERR?"
_PROMPT_S = 2.0  # for a query that needs no sweep, and that the model may lack
_MAX_LINE = 16_000_000
_ERROR = re.compile(r"\s*([-+]?\d+)\s*(,.*)?")


class NoAnswerError(DeviceError):
    """The instrument has not answered in time. Its answer may still come."""


class Visa:
    """After any failure a late reply could pass for the next one, so its user must close it."""

    def __init__(self, address: str, timeout_s: float) -> None:
        require("lab", "Talking to an instrument", "pyvisa")
        import pyvisa

        self.address, self.timeout_s = address, timeout_s
        self._resource: Any = None
        try:
            with self._talking("*IDN?"):
                self._resource = pyvisa.ResourceManager().open_resource(
                    address,
                    open_timeout=int(timeout_s * 1000),
                    read_termination="\n",
                    write_termination="\n",
                    encoding="latin-1",
                )
            # Or a command behind another waits for 40 ms. Vendors' libraries set this themselves,
            # and pyvisa-py's attribute for it has no effect.
            with suppress(AttributeError, KeyError, OSError):
                session = self._resource.visalib.sessions[self._resource.session]
                session.interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if not (identity := self.ask("*IDN?")):
                raise DeviceError(f"{address}: its answer to *IDN? is empty. Check the address.")
        except BaseException:
            self.close()
            raise
        self.identity = identity

    @property
    def is_open(self) -> bool:
        return self._resource is not None

    def write(self, command: str, timeout_s: float | None = None) -> None:
        with self._talking(command):
            self._resource.timeout = max(1, 1000 * (timeout_s or self.timeout_s))
            self._resource.write(command)

    def ask(self, query: str, timeout_s: float | None = None) -> str:
        self.write(query, timeout_s)
        with self._talking(query):
            return self._line()

    def ask_if_known(self, query: str) -> str | None:
        """None from a model that lacks the query. The error that it then queues is cleared."""
        try:
            return self.ask(query, min(_PROMPT_S, self.timeout_s))
        except NoAnswerError:
            late = self.catch_up(self.timeout_s)
            self.write("*CLS")
            return late[-1] if late else None

    def ask_all(self, queries: Sequence[str]) -> list[str]:
        """Send several queries in one message. Only the last answer may hold a semicolon."""
        answers = self.ask(";:".join(queries))
        with self._talking(queries[-1]):
            while answers.count(";") < len(queries) - 1:  # some end each answer with a new line
                answers += ";" + self._line()
        return [answer.strip() for answer in answers.split(";", len(queries) - 1)]

    def numbers(self, query: str, is_binary: bool) -> Floats:
        """Read numbers that come as text, or as a block of little-endian 64-bit floats."""
        with self._talking(query):
            if not is_binary:
                return np.array(self.ask(query).split(","), float)
            self._resource.timeout = 1000 * self.timeout_s
            return np.array(self._resource.query_binary_values(query, "d", container=np.array))

    def error_in(self, answer: str) -> str | None:
        """From the answer to NEXT_ERROR. Any other answer shows that we are out of step."""
        if not (found := _ERROR.fullmatch(answer)) or (int(found[1]) and not found[2]):
            raise self.out_of_step(answer)
        return answer if int(found[1]) else None

    def out_of_step(self, answer: str) -> DeviceError:
        return DeviceError(
            f"{self.address}: it answered {answer[:60]!r} to {NEXT_ERROR}, so it has sent more "
            "than was asked for. Check that a query gives one line."
        )

    def interrupt(self) -> None:
        """A device clear, where the bus has one, ends the wait for a sweep."""
        if not self.address.upper().endswith("SOCKET"):
            with suppress(Exception):
                self._resource.clear()

    def catch_up(self, timeout_s: float) -> list[str]:
        """Wait until it has carried out all that was sent. Returns the lines that it still owed."""
        deadline, lines = Deadline(timeout_s), []
        self.write("*IDN?", timeout_s)
        with self._talking("*IDN?"):
            while not (line := self._line()).endswith(self.identity):
                lines.append(line)
                if not deadline.remaining_s:
                    raise TimeoutError("it keeps sending")
        return lines

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource:
            with suppress(Exception):
                resource.close()

    def _line(self) -> str:
        """In pieces, since pyvisa-py's own timeout never ends while bytes keep coming."""
        deadline, line = Deadline(self._resource.timeout / 1000), b""
        size = 8 if self.address.upper().endswith("SOCKET") else 1 << 16
        while True:
            line += (piece := self._resource.read_bytes(size, break_on_termchar=True))
            if len(piece) < size or piece.endswith(b"\n"):
                return str(line, "latin-1").strip()
            if not deadline.remaining_s or len(line) > _MAX_LINE:
                raise TimeoutError("it keeps sending, without the end of a line")
            size = min(len(line), 1 << 16)

    @contextmanager
    def _talking(self, command: str) -> Iterator[None]:
        try:
            yield
        except DeviceError:
            raise
        except Exception as error:  # pyvisa-py raises bare Exceptions too
            is_late = getattr(error, "abbreviation", None) == "VI_ERROR_TMO"
            raise (NoAnswerError if is_late else DeviceError)(
                f"{self.address}: no valid answer to {command[:60]!r} ({error}). Check the "
                f"address, and that remote control is on{f'; or {LONGER}' if is_late else ''}."
            ) from error
