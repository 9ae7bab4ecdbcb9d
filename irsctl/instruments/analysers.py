"""Network analysers. None of these drivers has met a physical instrument."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from irsctl.devices.addresses import open_link
from irsctl.errors import DeviceError, InputError
from irsctl.instruments.instrument import Instrument, Trace
from irsctl.support.arrays import Complexes, Floats
from irsctl.support.extras import require


def open_instrument(address: str, sweep: Trace) -> Instrument:
    if address.lower().startswith("nanovna:"):
        return NanoVna(address[len("nanovna:") :], sweep)
    if "::" not in address:
        raise InputError(
            f"instrument: {address!r} is no address. Give a VISA resource such as "
            "TCPIP0::HOST::5025::SOCKET, nanovna:PORT, or sim://."
        )
    return ScpiAnalyser(address, sweep)


@dataclass(frozen=True)
class _Dialect:
    makers: str
    define: tuple[str, ...]
    trigger: str
    frequencies: str
    release: str


_DIALECTS = (
    _Dialect(
        makers="keysight|agilent",
        # A second definition of one name is an error, and so is deleting a name that is not there.
        define=("CALC1:PAR:DEL 'irsctl'", "*CLS", "CALC1:PAR:EXT 'irsctl',{}", "TRIG:SOUR IMM"),
        trigger="SENS1:SWE:MODE SING",
        frequencies="CALC1:X?",
        release="SENS1:SWE:MODE CONT",
    ),
    _Dialect(
        makers="rohde",
        define=("*CLS", "CALC1:PAR:SDEF 'irsctl','{}'", "INIT1:CONT OFF"),
        trigger="INIT1:IMM",
        frequencies="CALC1:DATA:STIM?",
        release="INIT1:CONT ON",
    ),
)


class ScpiAnalyser(Instrument):
    """Keysight PNA, and Rohde & Schwarz ZNA and ZVA, on channel 1."""

    def __init__(self, address: str, sweep: Trace) -> None:
        require("lab", "Talking to an analyser", "pyvisa")
        import pyvisa

        self._address = address
        self._dialect: _Dialect | None = None
        self._resource: Any = None
        timeout_ms = int(sweep.timeout_s * 1000)
        with self._talking():
            self._resource = pyvisa.ResourceManager().open_resource(
                address,
                open_timeout=timeout_ms,
                timeout=timeout_ms,
                read_termination="\n",
                write_termination="\n",
            )
            self.name = self._resource.query("*IDN?").strip()
            self._set_up(sweep)
        self.name += f" {sweep.parameter.upper()}"

    def __call__(self) -> Complexes:
        if not (self._resource and self._dialect):
            raise DeviceError(f"{self._address}: the connection is closed. Open it again.")
        with self._talking():
            # In one message: a second small write would wait for TCP's delayed acknowledgement.
            self._resource.query(f"{self._dialect.trigger};*OPC?")
            values = self._numbers("CALC1:DATA? SDATA")
            if len(values) != 2 * len(self.frequencies_hz) or not (np.abs(values) < 1e30).all():
                raise ValueError("the sweep was changed, or has invalid points")
        return values.view(np.complex128)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource and self._dialect:
            with suppress(Exception):
                resource.write(self._dialect.release)
        if resource:
            with suppress(Exception):
                resource.close()

    def _set_up(self, sweep: Trace) -> None:
        dialect = next((d for d in _DIALECTS if re.search(d.makers, self.name.lower())), None)
        if not dialect:
            raise DeviceError(
                f"{self._address}: '{self.name}' is no Keysight or R&S analyser. Read it with "
                "your own function in Python, or your own program in --measure."
            )
        self._dialect = dialect
        commands = [command.format(sweep.parameter.upper()) for command in dialect.define]
        # An average over sweeps would mix in earlier patterns.
        commands += ["CALC1:PAR:SEL 'irsctl'", "SENS1:AVER OFF", "FORM REAL,64", "FORM:BORD SWAP"]
        if sweep.span:
            commands += ["SENS1:SWE:TYPE LIN", f"SENS1:SWE:POIN {sweep.points}"]
            commands += [
                f"SENS1:FREQ:STAR {sweep.span[0]:.0f}",
                f"SENS1:FREQ:STOP {sweep.span[1]:.0f}",
            ]
        for command in commands:
            self._resource.write(command)
        self._resource.query(f"{dialect.trigger};*OPC?")
        if int((error := self._resource.query("SYST:ERR?")).partition(",")[0]):
            raise DeviceError(
                f"{self._address}: it refused the set-up with {error.strip()}. "
                "Check the parameter and the span against the instrument's ports and range."
            )
        self.frequencies_hz = self._numbers(dialect.frequencies).round(3)

    def _numbers(self, query: str) -> Floats:
        values = self._resource.query_binary_values(query, datatype="d", container=np.array)
        return np.array(values, float)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """After any failure a late reply could pass for the next one, so the connection ends."""
        try:
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, DeviceError) or not isinstance(error, Exception):
                raise
            raise DeviceError(  # pyvisa-py raises bare Exceptions too
                f"{self._address}: no valid answer ({error}). Check the address, that remote "
                "control is on, and that a sweep fits in the timeout."
            ) from error


class NanoVna(Instrument):
    """Through the serial shell of NanoVNA-D and its relatives."""

    _PROMPT = b"ch> "

    def __init__(self, port: str, sweep: Trace) -> None:
        if not sweep.span or sweep.parameter.upper() not in ("S11", "S21") or sweep.points > 401:
            raise InputError("a NanoVNA needs a span, at most 101 or 401 points, and S11 or S21.")
        self.name, self._port = f"NanoVNA {sweep.parameter.upper()}", port
        self.frequencies_hz = np.linspace(*sweep.span, sweep.points).round()
        mask = 1 | (2 if sweep.parameter.upper() == "S11" else 4)
        self._scan = f"scan {sweep.span[0]:.0f} {sweep.span[1]:.0f} {sweep.points} {mask}".encode()
        self._timeout_s = sweep.timeout_s
        self._link = open_link(port, 115200, sweep.timeout_s)
        self._ask(b"")  # ends any half-typed command

    def __call__(self) -> Complexes:
        for _ in range(3):  # now and then a number is garbled
            reply = self._ask(self._scan)
            with suppress(ValueError):
                rows = np.array([line.split() for line in reply.strip().splitlines()], float)
                if rows.shape == (len(self.frequencies_hz), 3):
                    in_place = np.abs(rows[:, 0] - self.frequencies_hz) < 100
                    if in_place.all() and (np.abs(rows[:, 1:]) < 10).all():
                        return np.asarray(rows[:, 1] + 1j * rows[:, 2])
        raise DeviceError(
            f"{self._port}: three scans came back garbled, the last as {reply[:60]!r}. Check the "
            "cable, and that its firmware allows this span and this many points."
        )

    def close(self) -> None:
        self._link.close()

    def _ask(self, command: bytes) -> bytes:
        """What stands between the command's echo and the next prompt."""
        try:
            deadline, heard = time.monotonic() + self._timeout_s, b""
            self._link.write(command + b"\r", self._timeout_s)
            while time.monotonic() < deadline and len(heard) < 1_000_000:
                heard += self._link.read()
                if command in heard and heard.endswith(self._PROMPT):
                    return heard[heard.rindex(command) + len(command) :].removesuffix(self._PROMPT)
            raise DeviceError(
                f"{self._port}: no prompt within {self._timeout_s:g} s. Check that it is a NanoVNA."
            )
        except BaseException:
            self.close()
            raise
