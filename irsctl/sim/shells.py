"""The simulated bench behind the commands of real analysers. Each stands on a line, like a tile."""

import re
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.model.request import Paths
from irsctl.sim.endpoints import TcpEndpoint
from irsctl.sim.line import Conditions, Line
from irsctl.sim.rf_bench import Bench, Flaws
from irsctl.sim.sim_link import options_in

_MAX_POINTS = 2001


class _Shell(ABC):
    """Gathers bytes into commands."""

    outputs, latches = b"", 0
    _END: ClassVar[bytes]

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._partial = b""

    def boot(self) -> bytes:
        return b""

    def receive(self, data: bytes) -> bytes:
        *lines, rest = (self._partial + data).split(self._END)
        self._partial = rest[-1000:]
        return b"".join(self._execute(line.decode(errors="replace").strip()) for line in lines)

    @abstractmethod
    def _execute(self, line: str) -> bytes: ...


class ScpiShell(_Shell):
    """Knows the short forms that irsctl sends, and like an instrument only queues other errors."""

    _END = b"\n"
    _OWN: ClassVar = {
        "keysight": {
            "name": "Keysight Technologies,simulated PNA,SIM,0",
            "define": r"CALC1:PAR:EXT '\w+',S[12][12]",
            "sweep": "SENS1:SWE:MODE SING",
            "frequencies": "CALC1:X?",
            "other": r"TRIG:SOUR IMM|SENS1:SWE:MODE CONT|CALC1:PAR:DEL '\w+'",
        },
        "rs": {
            "name": "Rohde-Schwarz,simulated ZNA,SIM,0",
            "define": r"CALC1:PAR:SDEF '\w+','S[12][12]'",
            "sweep": "INIT1:IMM",
            "frequencies": "CALC1:DATA:STIM?",
            "other": r"INIT1:CONT (ON|OFF)",
        },
    }

    def __init__(self, bench: Bench, dialect: str) -> None:
        super().__init__(bench)
        self._own = self._OWN[dialect]
        self._settings = dict.fromkeys(("FREQ:STAR", "FREQ:STOP"), float(bench.frequencies_hz[0]))
        self._settings["SWE:POIN"] = 1
        self._binary, self._order = False, ">"
        self._trace = np.zeros(1, complex)
        self._errors: list[str] = []

    def _execute(self, line: str) -> bytes:
        replies = [self._command(command.strip().upper()) for command in line.split(";") if command]
        return b"".join(reply + b"\n" for reply in replies if reply is not None)

    def _command(self, command: str) -> bytes | None:
        own = self._own
        if command in ("*IDN?", "*OPC?"):
            return own["name"].encode() if command == "*IDN?" else b"1"
        if command == "SYST:ERR?":
            return (self._errors.pop(0) if self._errors else '+0,"No error"').encode()
        if command in ("CALC1:DATA? SDATA", own["frequencies"]):
            is_trace = command.endswith("SDATA")
            return self._block(self._trace.view(float) if is_trace else self._bench.frequencies_hz)
        if command == own["sweep"]:
            self._sweep()
        elif setting := re.fullmatch(r"SENS1:(FREQ:STAR|FREQ:STOP|SWE:POIN) (\d{1,15})", command):
            self._settings[setting[1]] = int(setting[2])
        elif command == "FORM REAL,64":
            self._binary = True
        elif command == "FORM:BORD SWAP":
            self._order = "<"
        elif command == "*CLS":
            self._errors.clear()
        elif not re.fullmatch(
            rf"{own['define']}|{own['other']}|CALC1:PAR:SEL '\w+'|SENS1:(AVER OFF|SWE:TYPE LIN)",
            command,
        ):
            self._errors[20:] = ['-113,"Undefined header"']
        return None

    def _sweep(self) -> None:
        try:
            self._trace = _swept(self._bench, *self._settings.values())
        except InputError:
            self._errors[20:] = ['-222,"Data out of range"']

    def _block(self, values: np.ndarray) -> bytes:
        if not self._binary:
            return ",".join(map(repr, values.tolist())).encode()
        data = values.astype(f"{self._order}f8").tobytes()
        return b"#%d%d%s" % (len(str(len(data))), len(data), data)


class NanoVnaShell(_Shell):
    _END = b"\r"

    def _execute(self, line: str) -> bytes:
        rows = [line, f"{line}?"] if line else [""]
        if scan := re.fullmatch(r"scan (\d{1,15}) (\d{1,15}) (\d{1,3}) [35]", line):
            try:
                values = _swept(self._bench, *map(int, scan.groups()))
                pairs = zip(self._bench.frequencies_hz, values, strict=True)
                rows[1:] = [f"{f:.0f} {value.real:.9f} {value.imag:.9f} " for f, value in pairs]
            except InputError:
                rows[1:] = ["frequency range is invalid"]
        return ("".join(f"{row}\r\n" for row in rows) + "ch> ").encode()


def bench_endpoint(
    kind: str, aperture: Aperture, paths: Paths, lines: list[Line], port: int
) -> tuple[TcpEndpoint, str]:
    """On a loopback port, and its address. `kind` may end in options, as in `rs?noise_db=-30`."""
    dialect = kind.partition("?")[0]
    if dialect not in ("keysight", "rs", "nanovna"):
        raise InputError(f"bench: give keysight, rs or nanovna, not {dialect!r}.")
    if (flaws := options_in(kind, Flaws)).power:
        raise InputError("bench: an analyser gives complex readings. Drop power.")
    bench = Bench(aperture, paths, lines, flaws)
    shell = NanoVnaShell(bench) if dialect == "nanovna" else ScpiShell(bench, dialect)
    endpoint = TcpEndpoint(Line(shell, Conditions()), "127.0.0.1", port)
    if dialect == "nanovna":
        return endpoint, f"nanovna:{endpoint.address}"
    return endpoint, f"TCPIP0::127.0.0.1::{endpoint.address.rpartition(':')[2]}::SOCKET"


def _swept(bench: Bench, start_hz: float, stop_hz: float, points: float) -> np.ndarray:
    if not 1 <= points <= _MAX_POINTS:
        raise InputError(f"a simulated sweep has 1 to {_MAX_POINTS} points.")
    frequencies = np.linspace(start_hz, stop_hz, int(points))
    if not np.array_equal(frequencies, bench.frequencies_hz):
        bench.tune(frequencies)
    return bench()
