"""A measurement run on disk: a line of JSON that describes it, then one for each reading."""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from irsctl.devices.driver import Confirmation, weakest
from irsctl.errors import InputError
from irsctl.model.request import Paths
from irsctl.model.surface import Surface
from irsctl.model.validation import Checked, as_plain, validated
from irsctl.support.files import (
    MEGABYTE,
    PathLike,
    append_whole,
    atomic_write,
    cannot_write,
    load_json,
    refuse_newer,
    whole_lines,
    write_text,
)
from irsctl.support.locks import is_still_at

FORMAT = 3  # the newest; only a run with a `state_stride` needs it
_PLAIN_FORMAT = 2
MAX_BYTES = 1000 * MEGABYTE
MAX_VALUES = 16_000_000  # readings times frequencies
# The first line of a resumed sitting is indented. JSON ignores that, so every reader of formats 1
# and 2 accepts the mark, whereas they would refuse a new key.
_RESUMED = b" "
_FLUSH_EVERY_S = 1.0
_MARK = b'"calibration run"'  # near the start of the first line


def is_run(path: PathLike) -> bool:
    try:
        if not Path(path).is_file():
            return False
        with Path(path).open("rb") as file:
            return _MARK in file.readline(MEGABYTE)
    except (OSError, ValueError):  # such as for a name that no file can have
        return False


class Header(Checked):
    irsctl: Literal["calibration run"] = "calibration run"
    format: Literal[1, 2, 3] = 2
    surface: Surface
    paths: Paths
    frequencies_hz: Annotated[tuple[float, ...], Field(min_length=1)]
    repeats: Annotated[int, Field(ge=1, le=64)] = 1
    seed: Annotated[int, Field(ge=0)] = 0
    cell_name: str
    cell: list[float] | None  # the unit cell's (frequencies, states) as re, im; None for ideal
    instrument: str
    tiles: tuple[str, ...]
    synthetic: bool
    devices: tuple[str | None, ...] = ()  # as the surface file named them
    confirmation: Confirmation | None = None  # the weakest that a reading had, if recorded
    state_stride: Literal[1, 3] = 1  # the plan fits every so many states, and curves join them

    later_keys = ("state_stride",)


class _Record(Checked):
    time: Annotated[float, Field(ge=0, lt=1e11)]  # seconds since 1970
    states: str
    values: list[float] | None = None  # re, im for each frequency
    power_db: list[float] | None = None  # or the power at each
    verified: bool = True  # if not, it is only kept: the next line has the same states again


class Run:
    def __init__(self, path: PathLike, header: Header) -> None:
        self.path, self.header = path, header
        self.times_s: list[float] = []
        self.states: list[str] = []
        self.values: list[np.ndarray] = []  # complex, or power in dB
        self.line_numbers: list[int] = []  # of the readings that were loaded
        self.resumed_at: list[int] = []  # the readings that are known to start a later sitting
        self._is_interrupted = False  # whether the next reading starts a later sitting
        self._whole_bytes, self._flushed = 0, 0.0

    @classmethod
    def create(cls, path: PathLike, header: Header) -> "Run":
        line = json.dumps(as_plain(header)) + "\n"
        write_text(path, line)
        run = cls(path, header)
        run._whole_bytes = len(line)
        return run

    @classmethod
    def load(cls, path: PathLike) -> "Run | None":
        """None if there is no such file. A last line that a kill cut short is left out."""
        if not Path(path).exists():
            return None
        lines = whole_lines(path, MAX_BYTES)
        if _MARK not in (head := next(lines, b"")):
            raise InputError(f"{path}: this is no measurement run. Give --run another name.")
        first = load_json(head.decode("utf-8-sig", "replace"), f"{path}, line 1")
        refuse_newer(path, isinstance(first, dict) and first.get("format"), FORMAT)
        run = cls(path, validated(Header, first, lambda _: f"{path}, line 1: "))
        run._whole_bytes = len(head)
        for number, line in enumerate(lines, 2):
            run._whole_bytes += len(line)
            if not line.strip():
                continue
            place = f"{path}, line {number}"
            content = load_json(line.decode(errors="replace"), place)
            record = validated(_Record, content, lambda _, place=place: f"{place}: ")  # type: ignore[misc]
            numbers = np.array(record.values or record.power_db or ())
            if len(numbers) != len(run.header.frequencies_hz) * (2 if record.values else 1) or (
                run.values and run.is_power == bool(record.values)
            ):
                raise InputError(
                    f"{place}: values are missing. Remove this line and those after it."
                )
            # A reading stays unverified only when a fault or Ctrl-C ends the sitting.
            run._is_interrupted |= line.startswith(_RESUMED + b"{") or not record.verified
            if record.verified:
                values = numbers.view(np.complex128) if record.values else numbers
                run.line_numbers.append(number)
                run._remember(record.time, record.states, values)
        return run

    @property
    def is_power(self) -> bool:
        return bool(self.values) and not np.iscomplexobj(self.values[0])

    @contextmanager
    def appending(self) -> Iterator[None]:
        self._open()
        try:
            self._drop_torn_line()
            self._is_interrupted = True
            yield
            self._flush()
        finally:
            self._file.close()

    def add(
        self, states: str, values: np.ndarray, verified: bool, captured_at: float | None = None
    ) -> None:
        """Within `appending`. The reading is in the file when this returns.

        A single reading is then on the disk, too. A capture's hundreds of readings, which come
        with their times, would take too long for that: they are flushed once a second.
        """
        time_s = captured_at or time.time()
        size = os.fstat(self._file.fileno()).st_size
        if size != self._whole_bytes or not is_still_at(self._file, self.path):
            raise self._changed_elsewhere()
        record = {"time": round(time_s, 3), "states": states}
        record["values" if np.iscomplexobj(values) else "power_db"] = values.view(
            np.float64
        ).tolist()
        if not verified:
            record["verified"] = False
        if record.keys() != {"time", "states", "values"}:
            self._upgrade()
        line = json.dumps(record).encode() + b"\n"
        if self._is_interrupted and self.values:
            line = _RESUMED + line
        append_whole(self._file, line, self.path)
        if not captured_at or time.perf_counter() - self._flushed > _FLUSH_EVERY_S:
            self._flush()
        self._whole_bytes += len(line)
        if verified:
            self._remember(time_s, states, values)

    def lower_confirmation(self, now: Confirmation) -> None:
        """Before appending. The first release always read back, unless it was told not to."""
        before = self.header.confirmation or "read-back"
        if weakest(now, before) != before:
            self._rewrite_header(confirmation=now, format=max(self.header.format, _PLAIN_FORMAT))

    def correct_positions(self, paths: Paths) -> None:
        """Replace the antennas' recorded positions. The readings stay as they are."""
        self._rewrite_header(paths=paths)

    def _flush(self) -> None:
        os.fsync(self._file.fileno())
        self._flushed = time.perf_counter()

    def _drop_torn_line(self) -> None:
        """Remove a last line that a kill cut short, but no reading that was added since `load`."""
        with Path(self.path).open("rb") as file:
            file.seek(self._whole_bytes - 1)
            if file.read(1) != b"\n" or b"\n" in file.read():
                raise self._changed_elsewhere()
        self._file.truncate(self._whole_bytes)

    def _changed_elsewhere(self) -> InputError:
        """For a program that does not take the lock of `sole_writer`, such as an older irsctl."""
        return InputError(
            f"{self.path}: another program has written to this run, replaced it or removed it. "
            "Stop that program, and repeat the command."
        )

    def _open(self) -> None:
        try:
            self._file = Path(self.path).open("ab", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise cannot_write(self.path, error) from error

    def _upgrade(self) -> None:
        """An older run keeps its format until it needs a line that the format does not have."""
        if self.header.format < _PLAIN_FORMAT:
            self._file.close()
            self._rewrite_header(format=_PLAIN_FORMAT)
            self._open()

    def _rewrite_header(self, **changes: object) -> None:
        self.header = self.header.model_copy(update=changes)
        head = json.dumps(as_plain(self.header)).encode() + b"\n"
        with atomic_write(self.path) as file, Path(self.path).open("rb") as old:
            self._whole_bytes += len(head) - len(old.readline())
            file.write(head)
            shutil.copyfileobj(old, file)

    def _remember(self, time_s: float, states: str, values: np.ndarray) -> None:
        if self._is_interrupted and self.values:
            self.resumed_at.append(len(self.values))
        self._is_interrupted = False
        self.times_s.append(time_s)
        self.states.append(states)
        self.values.append(values)
