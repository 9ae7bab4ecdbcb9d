"""Serial ports and pyserial's URLs, such as socket://host:port."""

import errno
import socket
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from urllib.parse import urlsplit

import serial

from irsctl.devices.link import POLL_S, LinkLostError
from irsctl.errors import InputError

if sys.platform == "win32":
    _FAILURES: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _FAILURES = (OSError, termios.error)  # the second is no OSError; SerialException is one

_MAX_READ = 4096


class SerialLink:
    def __init__(self, address: str, baud: int, timeout_s: float) -> None:
        self._address = address
        try:
            if address.lower().startswith(("socket:", "rfc2217:")) and not urlsplit(address).port:
                raise ValueError("it has no port number")
            self._port = serial.serial_for_url(
                address, baudrate=baud, timeout=POLL_S, exclusive=True, do_not_open=True
            )
        except (ValueError, *_FAILURES) as error:
            raise InputError(
                f"{address}: this is not an address ({error}). Give a port such as /dev/ttyUSB0 "
                "or COM6, socket://HOST:PORT, usb://VID:PID/SERIAL, ble://NAME or sim://."
            ) from error
        # pyserial's RFC 2217 client refuses a write timeout, and has its own of 5 s.
        if not address.lower().startswith("rfc2217://"):
            self._port.write_timeout = 1.0
        try:
            self._open_within(timeout_s)
        except (ValueError, NotImplementedError, *_FAILURES) as error:
            raise LinkLostError(f"{address}: {_advice(address, error)}") from error
        # FTDI chips otherwise hold short replies for 16 ms. Linux only, and not on a pty.
        with suppress(AttributeError, ValueError, NotImplementedError, *_FAILURES):
            self._port.set_low_latency_mode(True)  # type: ignore[attr-defined,unused-ignore]
        if address.lower().startswith("socket:"):  # or a command behind another waits for 40 ms
            with (
                suppress(OSError),
                socket.fromfd(self._port.fileno(), socket.AF_INET, socket.SOCK_STREAM) as same,
            ):
                same.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes, timeout_s: float) -> None:
        try:
            # Changing a timeout reconfigures the port, so follow the deadline in coarse steps.
            allowed_s = self._port.write_timeout
            if allowed_s and not timeout_s / 4 < allowed_s <= timeout_s:
                self._port.write_timeout = max(timeout_s / 2, POLL_S)
            self._port.write(data)
        except _FAILURES as error:
            raise self._lost(error) from error

    def read(self, wait: bool = True) -> bytes:
        data = b""
        try:
            data = self._port.read(1) if wait or self._port.in_waiting else b""
            # A loop, because a socket never admits to more than one waiting byte.
            while data and len(data) < _MAX_READ and (waiting := self._port.in_waiting):
                data += self._port.read(waiting)
        except _FAILURES as error:
            if not data:  # a reply before a hang-up counts, and the next read fails again
                raise self._lost(error) from error
        return bytes(data)

    def close(self) -> None:
        with suppress(*_FAILURES):
            self._port.reset_output_buffer()  # or closing waits for bytes that nobody takes
        connection = getattr(self._port, "_socket", None)
        with suppress(*_FAILURES):
            self._port.close()
        if connection:  # pyserial leaves its socket open if the far end has reset the connection
            connection.close()

    def _lost(self, error: Exception) -> LinkLostError:
        check = "that no other program is connected" if "://" in self._address else "the cable"
        return LinkLostError(f"{self._address}: the link was lost ({error}). Check {check}.")

    def _open_within(self, timeout_s: float) -> None:
        """Name look-ups, connections and Bluetooth ports can outlast the deadline."""
        opened: Future[None] = Future()

        def run() -> None:
            try:
                self._port.open()
            except Exception as error:
                opened.set_exception(error)
            else:
                opened.set_result(None)

        threading.Thread(target=run, name="irsctl-open", daemon=True).start()
        try:
            opened.exception(max(timeout_s, 0.05))
        except BaseException:
            opened.add_done_callback(lambda _: self.close())
            raise
        opened.result()


def _advice(address: str, error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error) or "no answer in time"
    if "://" in address:
        return (
            f"cannot connect ({text.rpartition(f'{address}: ')[2]}). "
            "Check the host and port, and that the bridge or simulator is running."
        )
    # On Windows the cause is only in the text, and "access denied" means that the port is open.
    if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in text:
        return (
            "the port is in use. Close the other program (a serial monitor, a script or "
            "irsctl serve), or give each tile its own port."
        )
    if code == errno.ENOENT or "FileNotFoundError" in text:
        return "there is no such port. Check the cable and the name; `irsctl devices` lists ports."
    if code in (errno.EACCES, errno.EPERM):
        return (
            "permission denied. Join the port's group (sudo usermod -aG dialout $USER), "
            "then log in again."
        )
    return f"cannot open it ({text}). Check that it is a serial port, and the baud rate."
