"""One bounded queue, a thread that takes commands from it, and one that watches the tiles."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from irsctl.daemon.commands import RefusedError, failure
from irsctl.daemon.supervisor import Answer, StateSupervisor, describe, log
from irsctl.errors import DeviceError, IrsError
from irsctl.model.validation import Checked

MAX_QUEUED = 64
MAX_WAIT_S = 60.0
_IDLE_S = 0.5


class _Job(NamedTuple):
    name: str
    request: Checked
    queued_at: float
    answer: Future[Answer]


class Service:
    def __init__(self, supervisor: StateSupervisor) -> None:
        self.supervisor = supervisor
        self.listeners: set[Callable[[], None]] = set()  # called at each change, one at a time
        self.stopping = False
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._admitting = threading.Lock()
        self._checked = threading.Event()
        self._fault = 0.0, ""
        self._announced: tuple[int, bool | None] = (-1, None)
        self._thread = threading.Thread(target=self._work, name="irsctl-service", daemon=True)
        self._watcher = threading.Thread(target=self._watch, name="irsctl-watch", daemon=True)
        self._done = threading.Event()
        self._announcing = threading.Lock()

    def start(self) -> None:
        self._watcher.start()
        self._thread.start()
        self._checked.wait(1)  # so that the first answers know of a tile that is there

    def submit(self, name: str, request: Checked) -> Future[Answer]:
        with self._admitting:
            if self.stopping:
                raise _stopping()
            if self._jobs.qsize() >= MAX_QUEUED:
                raise RefusedError(429, f"{MAX_QUEUED} commands are waiting. Try again shortly.")
            self._jobs.put(job := _Job(name, request, time.perf_counter(), Future()))
        return job.answer

    def health(self) -> Answer:
        version = self.supervisor.state.calibration_version
        return self.supervisor.health() | {
            "queued": self._jobs.qsize(),
            "calibration_version": version,
        }

    def state(self) -> Answer:
        return describe(self.supervisor.state, self.supervisor.health())

    def stop_soon(self) -> None:
        """Safe in a signal handler. The command under way finishes; the rest are refused."""
        self.stopping = True
        self.supervisor.interrupt()
        self._jobs.put(None)

    def stop(self, timeout_s: float) -> None:
        self.stop_soon()
        self._thread.join(timeout_s)

    def _work(self) -> None:
        while not self.stopping:
            if job := self._jobs.get():
                self._run(job)
        with self._admitting:
            while not self._jobs.empty():
                if (job := self._jobs.get()) and job.answer.set_running_or_notify_cancel():
                    job.answer.set_exception(_stopping())
        self._announce(always=True)
        self._done.set()
        self.supervisor.interrupt()
        self._watcher.join(MAX_WAIT_S)
        self.supervisor.close()

    def _watch(self) -> None:
        """In its own thread, so that a long solve does not leave a rebooted tile at zeros."""
        while not self.stopping:
            try:
                self.supervisor.check()
            except Exception:
                log.exception("the check of the tiles failed")
            self._checked.set()
            self._announce()
            self._done.wait(_IDLE_S)

    def _run(self, job: _Job) -> None:
        if not job.answer.set_running_or_notify_cancel():
            return
        started = time.perf_counter()
        try:
            if started - job.queued_at > MAX_WAIT_S:
                raise RefusedError(
                    503, f"it waited {MAX_WAIT_S:g} s in the queue, and was dropped."
                )
            if job.queued_at < self._fault[0] and job.name in ("steer", "apply", "step", "read"):
                raise RefusedError(503, f"not tried, as the one before it failed: {self._fault[1]}")
            answer = getattr(self.supervisor, job.name)(job.request)
        except Exception as error:
            if isinstance(error, DeviceError):
                self._fault = time.perf_counter(), str(error)
            if not isinstance(error, IrsError):
                log.exception("%s failed", job.name)
            job.answer.set_exception(error)
        else:
            job.answer.set_result(answer)
        self._announce()

    def _announce(self, always: bool = False) -> None:
        with self._announcing:
            self._tell_listeners(always)

    def _tell_listeners(self, always: bool) -> None:
        ok = self.supervisor.ok
        if ok != self._announced[1] and not self.stopping:
            health = self.supervisor.health()
            faults = " ".join(one["error"] or "" for one in [*health["tiles"], health]).strip()
            log.info("the tiles are ready" if ok else f"not ready: {faults}")
        if (now := (self.supervisor.state.version, ok)) != self._announced or always:
            self._announced = now
            for listener in list(self.listeners):
                try:
                    listener()
                except Exception:
                    log.exception("a change could not be announced")


def log_command(origin: str, name: str, started: float, outcome: Answer | BaseException) -> None:
    if isinstance(outcome, BaseException):
        status, answer = failure(outcome)
        result = f"{status} {answer['error']!r:.300}"
    else:
        gain = f", {outcome['gain_db']:.2f} dB" if "gain_db" in outcome else ""
        result = f"200 version {outcome['version']}{gain}" if "version" in outcome else "200"
    log.info("%s %s in %.1f ms: %s", origin, name, 1e3 * (time.perf_counter() - started), result)


def _stopping() -> RefusedError:
    return RefusedError(503, "the daemon is shutting down, and did not try the command.")
