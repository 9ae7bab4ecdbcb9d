"""Starting, following and stopping jobs. One job at a time has the tiles, in its own thread."""

import math
import os
import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from irsctl.bench.step import reading_level_db
from irsctl.daemon.commands import RefusedError, failure, shutting_down
from irsctl.daemon.jobs.folder import CALIBRATION, MAX_JOB_BYTES, JobFolder, Record
from irsctl.daemon.jobs.job import UNFINISHED, Answer, Job, JobStoppedError, Status
from irsctl.daemon.jobs.job_rig import JobRig
from irsctl.daemon.jobs.meter import NO_INSTRUMENT, Measure, Meter, RecentReadings
from irsctl.daemon.jobs.procedures import run_procedure, stated_ends
from irsctl.daemon.jobs.requests import Reading, StartJob
from irsctl.daemon.supervisor import StateSupervisor, log
from irsctl.errors import InputError, IrsError, noted
from irsctl.formats.native.row_log import reading_columns
from irsctl.instruments.instrument import at_one_frequency
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.request import Illumination
from irsctl.model.validation import validated
from irsctl.support.files import MEGABYTE
from irsctl.support.progress import observing

_ANNOUNCE_EVERY_S, _WEIGH_EVERY_S = 0.1, 1.0
_CANCEL_WAIT_S = 3.0
_STEPS_OF_A_SITTING = 1_000_000  # so that a resumed job never repeats the number of a step
_NEW_RUN = re.compile("give a new --run|name a new run")  # advice that suits only a command
_RESTARTED = "the daemon was stopped during this job. Start it again."


class JobRunner:
    """`source` has the keys of the bench's source, for a job that states none."""

    def __init__(
        self,
        supervisor: StateSupervisor,
        folder: JobFolder,
        meter: Meter | None,
        source: Mapping[str, Any],
    ) -> None:
        self._supervisor, self.folder, self.meter, self.source = supervisor, folder, meter, source
        self.recent = RecentReadings()
        self.on_change: Callable[[], None] = lambda: None
        self._job: Job | None = None  # the latest. Earlier ones are only on the disk.
        self._thread: threading.Thread | None = None
        self._starting, self._closed = threading.Lock(), False
        self._announced = self._weighed = 0.0
        self._cut_short = self._find_cut_short()
        self._resumed_by_itself: Job | None = None

    def summary(self) -> Answer | None:
        """Of the latest job since the daemon started."""
        return self._job.summary() if self._job else None

    def listing(self) -> list[Answer]:
        """Of all that are kept, newest first, without their results."""
        jobs = []
        for job_id in reversed(self.folder.ids()):
            with suppress(IrsError):  # removed meanwhile, or unreadable
                job = self.describe(job_id)
                jobs.append({key: job.get(key) for key in ("id", "kind", "status", "files")})
        return jobs

    def describe(self, job_id: str) -> Answer:
        job = self._current(job_id)
        return job.describe() if job else self.folder.load(job_id).job

    def start(self, request: StartJob) -> Future[Answer]:
        return self._launch(self.folder.new_id(), request, None)

    def follow_if_resumed(self, request: StartJob) -> Future[Answer] | None:
        """A client that repeats its request after a restart gets the calibration that resumed."""
        job = self._resumed_by_itself
        return (
            self.follow(job.id) if job and job.request == request and not job.has_ended() else None
        )

    def resume(self, job_id: str) -> Future[Answer]:
        record = self.folder.load(job_id)
        if record.job["kind"] != "calibrate" or record.job["status"] == "done":
            raise RefusedError(409, f"job {job_id} is no unfinished calibration. Start a new job.")
        return self._launch(job_id, validated(StartJob, record.request), record.job["step"])

    def follow(self, job_id: str) -> Future[Answer]:
        job = self._current(job_id)
        return job.once(job.is_settled) if job else _ready(self.describe(job_id))

    def give(self, reading: Reading) -> Future[Answer]:
        if not (job := self._current(reading.job)):
            status = self.describe(reading.job)["status"]
            raise RefusedError(409, f"the reading was not counted: the job is {status}.")
        job.give(reading)
        return job.once(job.is_settled)

    def cancel(self, job_id: str) -> Future[Answer]:
        if job_id == self._cut_short:
            self._end_record(job_id, "cancelled")
        if not (job := self._current(job_id)):
            return _ready(self.describe(job_id))
        job.stop("cancelled")
        return job.once(job.has_ended, _CANCEL_WAIT_S)

    def note_announced(self, answer: Answer, to_its_sender: bool) -> None:
        """An HTTP client has got this description: any client, or the one that moved the job on."""
        if answer.get("status") == "waiting" and (job := self._current(answer["id"])):
            job.note_announced(answer["step"], to_its_sender)

    def read_meter(self) -> Answer:
        """One reading of the daemon's instrument, for the states that stand. It blocks."""
        if not self.meter:
            raise RefusedError(409, NO_INSTRUMENT)
        options, standing = (
            validated(ReadingOptions, self.meter.keywords),
            self._supervisor.standing(),
        )
        before = self._supervisor.state
        with noted(quiet=True) as notes, self.meter.for_reading() as measure:
            reading = at_one_frequency(options.reader(measure), before.aperture.frequency_hz)()
        if self._supervisor.standing() != standing:
            raise RefusedError(409, "the states changed during the reading. Measure again.")
        self.recent.add(reading, before.states, before.request)
        level_db = reading_level_db(reading)
        answer = {"level_db": level_db if math.isfinite(level_db) else None}
        return reading_columns(reading) | answer | {"version": before.version, "warnings": notes}

    def calibration_of(self, job_id: str) -> Path:
        job = self.describe(job_id)
        if job["status"] != "done" or CALIBRATION not in job["files"]:
            raise RefusedError(
                409, f"job {job_id} is no finished calibration, so it has none to use."
            )
        return self.folder.path / job_id / CALIBRATION

    def tend(self) -> None:
        """Called now and then. A calibration that was cut short resumes once the tiles answer."""
        if self.meter:
            self.meter.close_if_idle()
        if (job_id := self._cut_short) and self._supervisor.ok:
            try:
                self.resume(job_id)
                self._resumed_by_itself = self._job
            except IrsError as error:
                self._end_record(job_id, "failed", f"it could not be resumed: {error}")

    def close(self, timeout_s: float) -> None:
        with self._starting:
            self._closed = True
        if self._job and self._thread:
            self._job.stop("shutdown")
            self._thread.join(timeout_s)
        if self.meter:
            self.meter.close_if_idle(0)

    def _current(self, job_id: str) -> Job | None:
        return job if (job := self._job) and job.id == job_id else None

    def _launch(self, job_id: str, request: StartJob, last_step: int | None) -> Future[Answer]:
        """`last_step` is None for a new job."""
        has_no_readings = request.kind == "sweep" and not request.readings
        if request.readings != "client" and not self.meter and not has_no_readings:
            raise InputError(f"readings: {NO_INSTRUMENT}")
        sitting = 0 if last_step is None else last_step // _STEPS_OF_A_SITTING + 1
        job = Job(job_id, request, sitting * _STEPS_OF_A_SITTING, self._on_progress)
        with self._starting:
            if self._closed:
                raise shutting_down()
            self._supervisor.lend_tiles(job.summary())
            try:
                self.folder.make_room(keeping=job_id)
                self._save(job, job.describe())
                if self._cut_short not in (None, job_id):
                    self._end_record(self._cut_short, "failed", _RESTARTED)
            except BaseException:
                self._supervisor.take_back_tiles(keeps_states=False)
                raise
            run = partial(self._run, job, self._job, is_new=last_step is None)
            self._job, self._cut_short, answer = job, None, job.once(job.is_settled)
            self._thread = threading.Thread(target=run, name="irsctl-job", daemon=True)
            self._thread.start()
        return answer

    def _run(self, job: Job, earlier: Job | None, is_new: bool) -> None:
        status: Status
        outcome: Answer
        refusal = None
        try:
            with noted(quiet=True) as job.notes, observing(job):
                status, outcome = "done", {"result": self._call(job)}
        except JobStoppedError:
            is_cancelled, last = job.stop_reason == "cancelled", job.progress.get("last")
            status = "cancelled" if is_cancelled else "failed"
            outcome = ({"result": last} if last else {}) if is_cancelled else {"error": _RESTARTED}
        except Exception as error:
            if not isinstance(error, IrsError):
                log.exception("job %s failed", job.id)
            elif is_new and not job.has_begun and isinstance(error, InputError):
                refusal = error
            status, outcome = "failed", {"error": failure(error)[1]["error"]}
        if refusal:
            self.folder.remove(job.id)
            self._job = earlier
            self._supervisor.take_back_tiles(keeps_states=False)
            job.refuse(refusal)
        else:
            self._finish(job, status, outcome)
        self.on_change()

    def _finish(self, job: Job, status: Status, outcome: Answer) -> None:
        job.on_idle = lambda: None  # so that the job does not keep its rig alive
        kind, own_folder = job.request.kind, f"{self.folder.path / job.id}{os.sep}"

        def for_clients(message: str) -> str:
            return _NEW_RUN.sub("start a new job", message.replace(own_folder, ""))

        job.notes = list(map(for_clients, job.notes))
        if "error" in outcome:
            outcome["error"] = for_clients(outcome["error"])
        outcome["files"] = self.folder.files(job.id)
        outcome |= {key: self._supervisor.health()[key] for key in ("simulated", "confirmation")}
        will_resume = kind == "calibrate" and status == "failed" and job.stop_reason == "shutdown"
        try:
            if not will_resume:
                self._save(job, job.describe() | {"status": status} | outcome)
        except Exception as error:  # whatever went wrong, the tiles must be given back
            job.notes.append(f"this job will be forgotten when the next one starts: {error}")
        # A calibration ends on a random pattern, and tracking ends only when it is cancelled.
        ends_on_a_beam = (
            status == ("cancelled" if kind == "track" else "done") and kind != "calibrate"
        )
        self._supervisor.take_back_tiles(keeps_states=ends_on_a_beam)
        job.end(status, outcome)
        log.info("job %s (%s) is %s %s", job.id, kind, status, outcome.get("error", ""))

    def _call(self, job: Job) -> Answer:
        keys, rig = job.request.keywords, JobRig(self._supervisor, job, self.recent)
        rig.defaults, job.on_idle = dict(self.source), rig.job_tiles.look
        measure: AbstractContextManager[Measure | None] = nullcontext()
        if job.is_clients:
            measure = nullcontext(lambda: job.clients_reading(rig.latched_grid()))
        elif self.meter:
            ends = stated_ends(keys)
            if job.request.kind == "sweep":  # its targets are no receiver
                ends = {key: ends[key] for key in ends.keys() & Illumination.model_fields}
            measure, keys = self.meter.for_job(ends), {**self.meter.keywords, **keys}
        with measure as opened:
            path = self.folder.path / job.id
            return run_procedure(job, rig, opened, keys, path, self._supervisor.book)

    def _on_progress(self) -> None:
        """In the job's thread."""
        job, now = self._job, time.perf_counter()
        assert job
        if now - self._announced > _ANNOUNCE_EVERY_S:
            self._announced = now
            self.on_change()
        if now - self._weighed > _WEIGH_EVERY_S:
            self._weighed = now
            if self.folder.size(job.id) > MAX_JOB_BYTES:
                raise InputError(
                    f"the job's files have reached the limit of {MAX_JOB_BYTES // MEGABYTE} MB. "
                    'Take fewer readings, or give "log": false.'
                )

    def _save(self, job: Job, described: Answer) -> None:
        request = job.request.model_dump(exclude_unset=True)
        self.folder.save(job.id, Record(request=request, job=described))

    def _find_cut_short(self) -> str | None:
        """Of the jobs that the last daemon left unfinished, a calibration is to be resumed."""
        found = None
        for job in self.listing():
            if job["status"] in UNFINISHED and job["kind"] == "calibrate" and not found:
                found = job["id"]
            elif job["status"] in UNFINISHED:
                self._end_record(job["id"], "failed", _RESTARTED)
        return found

    def _end_record(self, job_id: str, status: Status, error: str | None = None) -> None:
        """End the record of a job that has no thread."""
        self._cut_short, record = None, self.folder.load(job_id)
        job = record.job | {"status": status, "files": self.folder.files(job_id)}
        with suppress(RefusedError):
            self.folder.save(
                job_id,
                Record(request=record.request, job=job | ({"error": error} if error else {})),
            )


def _ready(answer: Answer) -> Future[Answer]:
    future = Future[Answer]()
    future.set_result(answer)
    return future
