"""The simulated bench behind an instrument's own commands. Each stands on a line, like a tile."""

import re
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from irsctl.errors import InputError
from irsctl.sim.rf_bench import Bench

MAX_POINTS = 2001


class Shell(ABC):
    """Gathers bytes into commands."""

    outputs, latches = b"", 0
    _END: ClassVar[bytes]

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._partial = b""
        self.range_hz = 1e3, 1e12  # to which a sweep is clamped

    def boot(self) -> bytes:
        return b""

    def receive(self, data: bytes) -> bytes:
        *lines, rest = (self._partial + data).split(self._END)
        self._partial = rest[-1000:]
        return b"".join(self._execute(line.decode(errors="replace").strip()) for line in lines)

    @abstractmethod
    def _execute(self, line: str) -> bytes: ...

    def _swept(self, start_hz: float, stop_hz: float, points: float) -> np.ndarray:
        if not 1 <= points <= MAX_POINTS:
            raise InputError(f"a simulated sweep has 1 to {MAX_POINTS} points.")
        frequencies = np.linspace(start_hz, stop_hz, int(points))
        if not np.array_equal(frequencies, self._bench.frequencies_hz):
            self._bench.tune(frequencies)
        return np.asarray(self._bench())


class NanoVnaShell(Shell):
    """Like the firmware, `scan` takes any frequency, keeps its points, and pauses the display."""

    _END = b"\r"

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.sweep, self.is_paused, self.decimal_mark = [50_000, 900_000_000, 101], False, "."
        self._measured = np.zeros(101, complex)

    def _execute(self, line: str) -> bytes:
        rows = [line, *self._rows(line)]
        return ("".join(f"{row}\r\n" for row in rows) + "ch> ").encode()

    def _rows(self, line: str) -> list[str]:
        name, *words = line.split() or [""]
        numbers = [int(word) for word in words if re.fullmatch(r"\d{1,15}", word)]
        if name == "scan" and len(numbers) == 4:
            try:
                self._measured = self._swept(*numbers[:3])
            except InputError:
                return ["frequency range is invalid"]
            self.sweep[2], self.is_paused = numbers[2], True
            pairs = zip(self._bench.frequencies_hz, self._printed(), strict=True)
            return [f"{hertz:.0f} {value} " for hertz, value in pairs]
        if name == "data":
            return self._printed()
        if name == "sweep":
            ends = np.clip(numbers[:2], *self.range_hz).astype(int).tolist()
            self.sweep[: len(numbers)] = ends + numbers[2:3]
            return [] if numbers else [" ".join(map(str, self.sweep))]
        self.is_paused &= name != "resume"
        answers = {"": [], "resume": [], "version": ["simulated"]}
        return answers.get(name, [f"{name}?"])

    def _printed(self) -> list[str]:
        pairs = (f"{value.real:.9f} {value.imag:.9f}" for value in self._measured)
        return [pair.replace(".", self.decimal_mark) for pair in pairs]
