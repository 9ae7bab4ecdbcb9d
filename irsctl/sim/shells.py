"""The simulated bench behind an instrument's own commands. Each stands on a line, like a tile."""

import re
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from irsctl.errors import InputError
from irsctl.sim.rf_bench import Bench

MAX_POINTS = 2001
_ORIGINAL_POINTS = 101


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
    """Like the firmware, `scan` takes any frequency, keeps its points, and pauses the display.

    With `is_original` it is ttrftech's firmware instead of NanoVNA-D: its own sweep and `data`
    always have 101 points, and `sweep` prints frequencies as signed 32-bit numbers.
    """

    _END = b"\r"

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.sweep, self.is_paused, self.decimal_mark = [50_000, 900_000_000, 101], False, "."
        self.is_original = False
        self._measured = np.zeros(101, complex)

    def _execute(self, line: str) -> bytes:
        rows = [line, *self._rows(line)]
        return ("".join(f"{row}\r\n" for row in rows) + "ch> ").encode()

    def _rows(self, line: str) -> list[str]:
        name, *words = line.split() or [""]
        numbers = [int(word) for word in words if re.fullmatch(r"\d{1,15}", word)]
        if name == "scan" and len(numbers) == 4:
            if self.is_original and numbers[2] > _ORIGINAL_POINTS:
                return [f"sweep points exceeds range {_ORIGINAL_POINTS}"]
            try:
                self._measured = self._swept(*numbers[:3])
            except InputError:
                return ["frequency range is invalid"]
            self.sweep[2] = _ORIGINAL_POINTS if self.is_original else numbers[2]
            self.is_paused = True
            pairs = zip(self._bench.frequencies_hz, self._printed(), strict=True)
            return [f"{hertz:.0f} {value} " for hertz, value in pairs]
        if name == "data":
            unswept = _ORIGINAL_POINTS - len(self._measured) if self.is_original else 0
            return self._printed() + ["0.500000000 -0.500000000"] * unswept
        if name == "sweep":
            ends = np.clip(numbers[:2], *self.range_hz).astype(int).tolist()
            self.sweep[: len(numbers)] = ends + numbers[2:3]
            shown = np.array(self.sweep).astype(np.int32 if self.is_original else np.int64)
            return [] if numbers else [" ".join(map(str, shown))]
        self.is_paused &= name != "resume"
        answers = {"": [], "resume": [], "version": ["simulated"]}
        return answers.get(name, [f"{name}?"])

    def _printed(self) -> list[str]:
        pairs = (f"{value.real:.9f} {value.imag:.9f}" for value in self._measured)
        return [pair.replace(".", self.decimal_mark) for pair in pairs]
