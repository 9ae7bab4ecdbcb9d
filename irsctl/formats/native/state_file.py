"""The last confirmed states, on disk. Each change appends a line, and the last whole one counts.

An append survives SIGKILL as soon as it is made, at a hundredth of the cost of replacing a file.
Its room is taken, as blanks, before the tiles change: a full disk must not leave older states last.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from irsctl.errors import InputError, warn
from irsctl.formats.native.codebook_file import read_codebook
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.model.states import to_hex
from irsctl.model.validation import Checked, validated
from irsctl.support.files import (
    MEGABYTE,
    atomic_write,
    cannot_write,
    load_json,
    read_bytes,
    refuse_newer,
)
from irsctl.support.locks import try_lock

FORMAT = 1
_COMPACT_AT = MEGABYTE


class Saved(Checked):
    irsctl: Literal["daemon state"]
    format: Literal[1]
    shape: tuple[int, int, int]  # rows, columns, bits
    states: str
    request: dict[str, Any] | None  # the beam that they were solved for
    index: int | None  # or their place in the codebook


class StateInUseError(InputError):
    pass


class StateFile:
    def __init__(self, path: Path, shape: tuple[int, int, int]) -> None:
        self.path, self._shape = path, shape
        self.codebook_path = path.with_name(path.name + "-codebook.json")  # empty: there is none
        # The first release's name, which `wall.north` and `wall.south` would share.
        self._released_codebook_path = path.with_name(path.stem + ".codebook.json")
        self._existed = path.exists()
        self.error: str | None = None  # why the last write failed
        self._synced = True
        self._owed = b""  # what to write when that is tried again
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = Path(f"{os.path.realpath(path)}.lock").open("ab")  # noqa: SIM115
            is_free = try_lock(self._lock)
        except OSError as error:
            raise cannot_write(path, error) from error
        if not is_free:
            self._lock.close()
            raise StateInUseError(f"{path}: another daemon uses it. Give another --state.")
        try:
            self._load()
        except BaseException:
            self._lock.close()
            raise

    def _load(self) -> None:
        path = self.path
        *lines, torn = read_bytes(path, 16 * MEGABYTE).split(b"\n") if path.exists() else [b""]
        last = next((line for line in reversed(lines) if line.strip()), torn).strip()
        self.saved = self._parse(last.decode("utf-8-sig", "replace")) if last else None
        self._start_with(last + b"\n" if last else b"")

    def codebook(self, aperture: Aperture) -> Book | None:
        """The saved codebook. One that the first release saved is copied to the current name."""
        if self.codebook_path.exists():
            is_empty = not self.codebook_path.stat().st_size
            return None if is_empty else read_codebook(self.codebook_path, aperture)
        older, book = self._released_codebook_path, None
        if self._existed and older.exists():
            try:
                book = self._checked(read_codebook(older, aperture))
            except InputError as error:
                warn(f"{older} is not loaded, as it seems to be another daemon's: {error}")
        with atomic_write(self.codebook_path) as file:
            file.write(older.read_bytes() if book else b"")
        return book

    def _checked(self, book: Book) -> Book:
        if not self.saved or (index := self.saved.index) is None:
            if others := self._namesakes():
                warn(
                    f"the codebook in {self._released_codebook_path} may be that of {others[0]}, "
                    "since the first release kept one for both. Load the right one to be sure."
                )
            return book
        if to_hex(book.states_at(index), book.aperture.surface) != self.saved.states:
            raise InputError(f"its entry {index} is not what was latched. Load the right one.")
        return book

    def _namesakes(self) -> list[Path]:
        states = (lock.with_suffix("") for lock in self.path.parent.glob("*.lock"))
        return [one for one in states if one.stem == self.path.stem and one.name != self.path.name]

    def reserve(self, states: str, request: dict[str, Any] | None, index: int | None) -> bytes:
        """Make room for a line, and return it for `commit`. Raises InputError if there is none."""
        record = {"irsctl": "daemon state", "format": FORMAT, "shape": self._shape}
        line = json.dumps(record | {"states": states, "request": request, "index": index}).encode()
        if self.error and self._owed.endswith(b"\n"):
            self._write(self._owed)
        if not self._write(b" " * (len(line) + 1)):
            raise InputError(self.error)
        return line + b"\n"

    def commit(self, line: bytes) -> None:
        """If it fails in spite of the room, the file is emptied: no states are better than old."""
        if not self._write(line):
            self._end, self._last = 0, b""
            with suppress(OSError, ValueError):
                self._file.truncate(0)

    def sync(self) -> None:
        """Makes the file survive a loss of power. That takes milliseconds, so call it when idle."""
        if self.error:
            self._write(self._owed)
        if not self._synced and not self._file.closed:
            try:
                os.fsync(self._file.fileno())
                self._synced = True
            except OSError as error:
                self.error, self._owed = str(cannot_write(self.path, error)), self._last

    def _write(self, data: bytes) -> bool:
        """Writes after the last whole line, and returns whether that worked."""
        try:
            if self._file.closed or self._end >= _COMPACT_AT:
                self._file.close()
                self._start_with(self._last)
            self._file.seek(self._end)
            if (self._file.write(data) or 0) < len(data):
                raise OSError("the disk is full")
        except (OSError, InputError) as error:
            failure = cannot_write(self.path, error) if isinstance(error, OSError) else error
            self.error, self._owed = str(failure), data
            return False
        self.error = None
        if data.endswith(b"\n"):
            self._end, self._last, self._synced = self._end + len(data), data, False
        return True

    def close(self) -> None:
        self.sync()
        self._file.close()
        self._lock.close()

    def _start_with(self, line: bytes) -> None:
        with atomic_write(self.path) as file:
            file.write(line)
        self._file, self._synced = self.path.open("r+b", buffering=0), True
        self._end, self._last = len(line), line

    def _parse(self, line: str) -> Saved:
        fix = "Give another --state, or remove the file."
        if '"daemon state"' not in line:
            raise InputError(f"{self.path}: this is not a daemon's state. {fix}")
        content = load_json(line, self.path)
        refuse_newer(self.path, isinstance(content, dict) and content.get("format"), FORMAT)
        saved = validated(Saved, content, lambda _: f"{self.path}: ")
        if saved.shape != self._shape:
            raise InputError(f"{self.path}: it is for a surface of another shape. {fix}")
        return saved
