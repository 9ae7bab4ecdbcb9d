"""The daemon's folder of jobs: one subfolder for each, with its record, its log or its calibration.

A record is `job.json`, in format 1. So is `in-use.json`, which names the job whose calibration the
daemon uses.
"""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic_core import to_json

from irsctl.daemon.commands import RefusedError
from irsctl.daemon.jobs.requests import JOB_ID
from irsctl.errors import InputError
from irsctl.model.validation import Checked, validated
from irsctl.support.files import (
    MEGABYTE,
    atomic_write,
    cannot_write,
    load_json,
    read_bytes,
    refuse_newer,
)

FORMAT = 1
MAX_JOB_BYTES, MAX_BYTES = 500 * MEGABYTE, 1000 * MEGABYTE
MAX_CALIBRATIONS, MAX_OTHERS = 20, 100  # counted apart, so that searches push out no calibration
LOG, CALIBRATION, RUN, MAPS = "log.csv", "calibration.csv", "calibration.run.jsonl", "maps.json"
_DOWNLOADS = LOG, f"{LOG}.json", CALIBRATION, RUN, MAPS
_RECORD, _IN_USE = "job.json", "in-use.json"


class Record(Checked):
    irsctl: Literal["daemon job"] = "daemon job"
    format: Literal[1] = 1
    request: dict[str, Any]
    job: dict[str, Any]  # as the daemon last described it


class _InUse(Checked):
    irsctl: Literal["daemon calibration"] = "daemon calibration"
    format: Literal[1] = 1
    job: str
    in_place_of: str  # identifies the calibration that the daemon was started with


class JobFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._sizes: dict[str, int] = {}  # of the jobs that have ended

    def ids(self) -> list[str]:
        """Oldest first."""
        with suppress(OSError):
            found = [one for one in os.scandir(self.path) if re.fullmatch(JOB_ID, one.name)]
            return sorted(one.name for one in found)
        return []

    def new_id(self) -> str:
        """The time in UTC, to the microsecond, so that ids sort by age."""
        now = datetime.now(UTC)
        return f"{now:%Y%m%d-%H%M%S}-{now.microsecond:05x}{os.urandom(1).hex()[0]}"

    def save(self, job_id: str, record: Record) -> None:
        self._write(self.path / job_id / _RECORD, record)
        self._sizes.pop(job_id, None)

    def load(self, job_id: str) -> Record:
        if not (re.fullmatch(JOB_ID, job_id) and (path := self.path / job_id / _RECORD).is_file()):
            raise RefusedError(
                404, f"there is no job {job_id!r:.40}. The daemon may have removed it as too old."
            )
        try:
            return validated(Record, _read(path), lambda _: f"{path}: ")
        except InputError as error:
            raise RefusedError(404, f"the record of job {job_id} is unreadable: {error}") from error

    def files(self, job_id: str) -> list[str]:
        return [name for name in _DOWNLOADS if (self.path / job_id / name).is_file()]

    def pieces(self, job_id: str, name: str) -> Iterator[bytes]:
        """One of its `files`, which may still be growing."""
        with (self.path / job_id / name).open("rb") as file:
            yield from iter(lambda: file.read(MEGABYTE), b"")

    def size(self, job_id: str) -> int:
        with suppress(OSError):
            return sum(one.stat().st_size for one in os.scandir(self.path / job_id))
        return 0

    def remove(self, job_id: str) -> None:
        shutil.rmtree(self.path / job_id, ignore_errors=True)
        self._sizes.pop(job_id, None)

    def make_room(self, keeping: str) -> None:
        """For the job `keeping`, remove the oldest others, and calibrations only after the rest."""
        in_use = None
        with suppress(InputError):  # the daemon has then gone back to its own calibration
            in_use = self._in_use()
        spared = keeping, in_use and in_use.job
        ids = [one for one in self.ids() if one not in spared]
        calibrations = [one for one in ids if (self.path / one / RUN).exists()]
        others = [one for one in ids if one not in calibrations]
        self._sizes = {one: self._sizes.get(one) or self.size(one) for one in ids}
        total = sum(self._sizes.values()) + (self.size(in_use.job) if in_use else 0)
        for kind, most in ((others, MAX_OTHERS), (calibrations, MAX_CALIBRATIONS)):
            while kind and (len(kind) > most or total > MAX_BYTES - MAX_JOB_BYTES):
                total -= self._sizes[kind[0]]
                self.remove(kind.pop(0))

    def note_in_use(self, job_id: str | None, in_place_of: str) -> None:
        if job_id:
            self._write(self.path / _IN_USE, _InUse(job=job_id, in_place_of=in_place_of))
        elif (self.path / _IN_USE).exists():
            (self.path / _IN_USE).unlink()

    def calibration_in_use(self, in_place_of: str) -> Path | None:
        """None, too, if the daemon has since been given another calibration of its own."""
        in_use = self._in_use()
        if not in_use or in_use.in_place_of != in_place_of:
            return None
        return self.path / in_use.job / CALIBRATION

    def _in_use(self) -> _InUse | None:
        if not (path := self.path / _IN_USE).exists():
            return None
        return validated(_InUse, _read(path), lambda _: f"{path}: ")

    def _write(self, path: Path, content: Record | _InUse) -> None:
        try:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise cannot_write(path, error) from error
            with atomic_write(path) as file:
                file.write(to_json(vars(content), inf_nan_mode="null") + b"\n")
        except InputError as error:
            raise RefusedError(507, f"the daemon's folder of jobs is unusable: {error}") from error


def _read(path: Path) -> Any:
    content = load_json(read_bytes(path, 64 * MEGABYTE).decode("utf-8-sig", "replace"), str(path))
    refuse_newer(path, isinstance(content, dict) and content.get("format"), FORMAT)
    return content
