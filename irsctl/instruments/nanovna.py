"""A NanoVNA, through the serial shell of NanoVNA-D, ttrftech's firmware and their relatives.

The shell has no checksum, and a character is lost now and then. But `data` prints the last scan
again without measuring, so a number counts only once several printings agree.
"""

import re
from collections import Counter

import numpy as np

from irsctl.devices.addresses import open_link
from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError, InputError
from irsctl.instruments.instrument import Borrowed, InstrumentSettings
from irsctl.instruments.visa import LONGER
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Complexes

_PROMPT = b"ch> "
_MAX_ATTEMPTS = 8  # at a command whose reply comes back garbled; a judgement
_AGREEING = 3  # two printings could lose the same sign
_RANGE_HZ = 600.0, 2.7e9  # NanoVNA-D's, for firmware that cannot be asked
_ORIGINAL_DATA_ROWS = 101  # ttrftech's `data` prints as many, with the scan's points first
_QUIET_READS = 3  # after the last row, in place of a damaged prompt
_UNECHOED_READS = 60  # about 0.3 s
_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_Rows = tuple[tuple[float, ...], ...]


class NanoVna(Borrowed):
    def __init__(self, port: str, sweep: InstrumentSettings) -> None:
        parameter = sweep.parameter.upper()
        if not sweep.span or parameter not in ("S11", "S21") or sweep.points > 401:
            raise InputError("a NanoVNA needs a span, at most 101 or 401 points, and S11 or S21.")
        super().__init__(port)
        self.name, self._port, self._timeout_s = f"NanoVNA {parameter}", port, sweep.timeout_s
        self.frequencies_hz = np.linspace(*sweep.span, sweep.points).round()
        channel, self._span = int(parameter == "S21"), f"{sweep.span[0]:.0f} {sweep.span[1]:.0f}"
        self._scan = f"scan {self._span} {sweep.points} {1 | 2 << channel}"
        self._data, self._scan_s = f"data {channel}", 0.0
        self._undoing: list[str] = []
        self._reply = b""
        self._link = open_link(port, 115200, sweep.timeout_s)
        with self._in_use():
            self._set_up(*sweep.span)

    def __call__(self) -> Complexes:
        with self._in_use():
            scans = []
            for _ in range(_MAX_ATTEMPTS):
                if (scanned := self._scanned()) is None:
                    continue
                if self._has_data and (values := self._confirmed(scanned)) is not None:
                    return values
                scans.append(scanned)
                if len(scans) == _AGREEING and not self._has_data:
                    return _complex(np.median(scans, axis=0))
            raise DeviceError(
                f"{self._port}: {_MAX_ATTEMPTS} scans came back garbled, the last reply as "
                f"{self._reply[:60]!r}. Check the cable, and that its firmware allows "
                f"{len(self.frequencies_hz)} points."
            )

    def _set_up(self, start_hz: float, stop_hz: float) -> None:
        self._ask("")  # ends any half-typed command
        if "tinysa" in (self._ask("version") or "").lower():
            raise DeviceError(f"{self._port}: this is a tinySA. Read it with your own function.")
        self._has_data = not any(self._ask(self._data, 1) == "data?" for _ in range(2))
        if stated := re.search(r"\((\d+)Hz", self._ask("bandwidth") or ""):
            self._scan_s = 2 * len(self.frequencies_hz) / max(1, int(stated[1]))
        before = self._own_sweep()
        self._undoing = [f"sweep {' '.join(f'{x:.0f}' for x in before)}"] if before else []
        self._undoing.append("resume")
        # `scan` takes any frequency and prints it back, where `sweep` keeps within the range.
        low, high = _RANGE_HZ
        if before:
            self._order(f"sweep {self._span}")
            low, high, _ = self._own_sweep() or (*_RANGE_HZ, 0)
        if start_hz < low - 1 or stop_hz > high + 1:
            raise InputError(
                f"span: this NanoVNA cannot sweep {show_frequency(start_hz)} to "
                f"{show_frequency(stop_hz)}. Keep within its range, which for most ends at "
                f"{show_frequency(_RANGE_HZ[1])} or below."
            )

    def _own_sweep(self) -> tuple[float, float, float] | None:
        """Its start and stop in hertz, and its points; None if the firmware does not print them.

        ttrftech's prints them as signed 32-bit numbers. Some of its versions print the stop first
        when the sweep was set by its centre and span.
        """
        if not (rows := self._agreed("sweep", 3, 1, Counter())):
            return None
        *ends, points = rows[0]
        start_hz, stop_hz = sorted(end + 2**32 if end < 0 else end for end in ends)
        return start_hz, stop_hz, points

    def _scanned(self) -> np.ndarray | None:
        """(points, 2) from a new scan; None if it is plainly damaged."""
        rows = self._rows(self._scan, 3, len(self.frequencies_hz), self._scan_s)
        if not rows or (np.abs(np.array(rows)[:, 0] - self.frequencies_hz) > 100).any():
            return None
        return np.array(rows)[:, 1:]

    def _confirmed(self, scanned: np.ndarray) -> Complexes | None:
        votes = Counter([tuple(map(tuple, scanned.tolist()))])
        agreed = self._agreed(self._data, 2, len(scanned), votes)
        if not agreed or np.count_nonzero(scanned != agreed) > 1:  # or it is of another scan
            return None
        return _complex(np.array(agreed))

    def _agreed(
        self, command: str, columns: int, count: int, votes: Counter[_Rows]
    ) -> _Rows | None:
        for _ in range(_MAX_ATTEMPTS):
            if rows := self._rows(command, columns, count):
                votes[rows] += 1
                if votes[rows] == _AGREEING:
                    return rows
        return None

    def _rows(self, command: str, columns: int, count: int, busy_s: float = 0) -> _Rows | None:
        """A menu setting turns the decimal point into a comma."""
        words = [line.split() for line in (self._ask(command, count, busy_s) or "").splitlines()]
        if command == self._data and len(words) == _ORIGINAL_DATA_ROWS:
            words = words[:count]
        if len(words) != count or not all(
            len(row) == columns and all(map(_NUMBER.fullmatch, row)) for row in words
        ):
            return None
        return tuple(tuple(float(word.replace(",", ".")) for word in row) for row in words)

    def _order(self, command: str) -> None:
        if all(self._ask(command, 0) is None for _ in range(_MAX_ATTEMPTS)):
            raise DeviceError(f"{self._port}: '{command}' came back garbled. Check the cable.")

    def _ask(self, command: str, rows: int = 0, busy_s: float = 0) -> str | None:
        """What stands between the command's echo and the next prompt; None without that echo."""
        echo, heard, quiet = command.encode() + b"\r\n", b"", 0
        deadline = Deadline(self._timeout_s + busy_s)
        self._link.write(command.encode() + b"\r", self._timeout_s)
        while deadline.remaining_s and len(heard) < 1_000_000:
            heard += (more := self._link.read())
            quiet = 0 if more else quiet + 1
            lines, last = heard.count(b"\n"), heard.rpartition(b"\n")[2]
            is_prompted = heard.endswith(_PROMPT) and len(heard) > len(_PROMPT)
            is_damaged = lines > rows and len(set(last) & set(_PROMPT)) == len(_PROMPT) - 1
            # A prompt without our echo may be an earlier one, such as the banner's.
            patience = _UNECHOED_READS if echo not in heard else 0 if is_prompted else _QUIET_READS
            if (is_prompted or is_damaged) and quiet >= patience:
                self._reply = heard
                if echo not in heard:
                    return None
                after = heard[heard.index(echo) + len(echo) :]
                body = after.removesuffix(_PROMPT if is_prompted else last)
                return body.decode("latin-1").strip()
        if not command:
            raise DeviceError(
                f"{self._port}: no prompt within {deadline.seconds:.3g} s. Check the port. The "
                "NanoVNA V2 and the LiteVNA speak another protocol, and are not supported."
            )
        raise DeviceError(
            f"{self._port}: no prompt within {deadline.seconds:.3g} s of '{command}'. Check the "
            f"cable, or {LONGER}."
        )

    def _restore(self, after_fault: bool) -> None:
        if not self._undoing:
            return
        deadline = Deadline(
            min(2, self._timeout_s) if after_fault else self._timeout_s + self._scan_s
        )
        # What comes before this echo belongs to an interrupted command.
        self._link.write(b"version\r", self._timeout_s)
        heard = b""
        while deadline.remaining_s and not re.search(rb"(?s)version.*ch> $", heard):
            heard += self._link.read()
        self._timeout_s = max(deadline.remaining_s, 0.1)
        for command in self._undoing:
            self._order(command)

    def _disconnect(self) -> None:
        self._link.close()


def _complex(pairs: np.ndarray) -> Complexes:
    return np.asarray(pairs[:, 0] + 1j * pairs[:, 1])
