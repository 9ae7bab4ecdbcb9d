"""The last confirmed states, on disk. Each change appends a line, and the last whole one counts.

An append survives SIGKILL as soon as it is made, at a hundredth of the cost of replacing a file.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any, BinaryIO, Literal

from irsctl.errors import InputError
from irsctl.model.validation import Checked, validated
from irsctl.support.files import (
    MEGABYTE,
    append_whole,
    cannot_write,
    load_json,
    read_bytes,
    refuse_newer,
    write_text,
)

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


def _locked(file: BinaryIO) -> bool:
    """Takes a lock that ends with the process, however that ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


class StateFile:
    def __init__(self, path: Path, shape: tuple[int, int, int]) -> None:
        self.path, self._shape = path, shape
        self.codebook_path = path.with_name(path.stem + ".codebook.json")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_name(path.name + ".lock").open("ab")
        except OSError as error:
            raise cannot_write(path, error) from error
        if not _locked(self._lock):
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
        last = next((line for line in reversed(lines) if line.strip()), torn)
        self.saved = self._parse(last.decode("utf-8-sig", "replace")) if last else None
        self._start_with(last + b"\n" if last else b"")

    def save(self, states: str, request: dict[str, Any] | None, index: int | None) -> None:
        record = {"irsctl": "daemon state", "format": FORMAT, "shape": self._shape}
        line = json.dumps(record | {"states": states, "request": request, "index": index}).encode()
        if self._file.closed or not 0 < self._file.tell() < _COMPACT_AT:
            self._file.close()
            self._start_with(line + b"\n")
        else:
            append_whole(self._file, line + b"\n", self.path)
            self._synced = False

    def sync(self) -> None:
        """Against a loss of power too. It takes milliseconds, so it waits for an idle moment."""
        if not self._synced and not self._file.closed:
            self._synced = True
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self.sync()
        self._file.close()
        self._lock.close()

    def _start_with(self, line: bytes) -> None:
        write_text(self.path, line.decode(errors="replace"))
        self._file, self._synced = self.path.open("ab", buffering=0), True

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
