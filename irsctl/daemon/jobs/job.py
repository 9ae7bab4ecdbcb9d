"""One job's status, and the hand-over of readings between its client and its thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal

import numpy as np

from irsctl.daemon.commands import RefusedError
from irsctl.daemon.jobs.requests import Reading, StartJob
from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError, InputError, IrsError

Answer = dict[str, Any]
Status = Literal["running", "waiting", "done", "failed", "cancelled"]
UNFINISHED = "running", "waiting"
MAX_WARNINGS = 100
_IDLE_EVERY_S = 0.5
_REPEATED = (
    "two readings in a row had the same value and no step, and both were counted. Send the job's "
    "step with each reading, so that a request that is sent twice cannot count twice."
)


class JobStoppedError(Exception):
    """Raised in a job's thread, after a cancellation or at the daemon's shutdown."""


class Job:
    """All its methods are safe in any thread. It is also the `Observer` of its procedure."""

    def __init__(
        self, job_id: str, request: StartJob, first_step: int, on_progress: Callable[[], None]
    ) -> None:
        self.id, self.request, self._on_progress = job_id, request, on_progress
        self.is_clients = request.readings == "client"
        self.status: Status = "running"
        self.step = first_step  # rises with each reading that the client is asked for
        self.stop_reason: Literal["cancelled", "shutdown"] | None = None
        self.has_begun = False  # whether its request has passed the procedure's own checks
        self.notes: list[str] = []
        self.progress: Answer = {"stage": "Start", "done": 0, "total": None}
        self.states: Any = None  # that wait for the client's reading
        self.outcome: Answer = {}  # `result` or `error`, and `files`
        self.on_idle: Callable[[], None] = lambda: None  # called now and then during a long wait
        self._changed = threading.Condition()
        self._value: Any = None
        self._announced_step: int | None = None  # the last that a client was told of
        self._answered_step: int | None = None  # the same, in the answer to its own reading
        self._has_numbered_readings = False
        self._waiters: list[tuple[Callable[[], bool], Future[Answer]]] = []

    def summary(self) -> Answer:
        return {
            "id": self.id,
            "kind": self.request.kind,
            "status": self.status,
            "readings": self.request.readings,
            "progress": self.progress,
        }

    def describe(self) -> Answer:
        with self._changed:
            answer = self.summary() | {"step": self.step}
            answer["warnings"] = list(dict.fromkeys(self.notes))[:MAX_WARNINGS]
            if self.status == "waiting":
                answer["states"] = self.states.tolist()
            return answer | self.outcome

    def once(self, holds: Callable[[], bool], within_s: float | None = None) -> Future[Answer]:
        """The job's description, as soon as `holds()`, and after `within_s` at the latest."""
        future, is_late = Future[Answer](), threading.Event()

        def give_up() -> None:
            with self._changed:
                is_late.set()
                self._wake()

        if within_s:
            (timer := threading.Timer(within_s, give_up)).start()
            future.add_done_callback(lambda _: timer.cancel())
        with self._changed:
            self._waiters = [one for one in self._waiters if not one[1].done()]
            self._waiters.append((lambda: holds() or is_late.is_set(), future))
            self._wake()
        return future

    def is_settled(self) -> bool:
        """Whether a request about it may be answered. A client's job must be waiting or over."""
        return self.status != "running" or (self.has_begun and not self.is_clients)

    def has_ended(self) -> bool:
        return self.status not in UNFINISHED

    def note_announced(self, step: int, to_its_sender: bool) -> None:
        """A client has received the description with this `step`."""
        self._announced_step = step
        self._answered_step = step if to_its_sender else self._answered_step

    def give(self, reading: Reading) -> None:
        """Take the client's reading, if it can only be meant for the states that stand."""
        with self._changed:
            if objection := self._objection_to(reading):
                raise RefusedError(409, f"the reading was not counted: {objection}", self.summary())
            self._check_value(reading)
            self._has_numbered_readings |= reading.step is not None
            self._value, self.status = reading.value, "running"
            self._changed.notify_all()

    def stop(self, reason: Literal["cancelled", "shutdown"]) -> None:
        with self._changed:
            self.stop_reason = self.stop_reason or reason
            if self.status == "waiting":
                self.status = "running"
            self._changed.notify_all()

    # The rest are called in the job's own thread.

    def clients_reading(self, states: Any) -> Any:
        """Wait for the client's reading of these states, which are latched."""
        timeout_s = self.request.timeout_s
        with self._changed:
            self.check()
            self.status, self.states, self.step = "waiting", states, self.step + 1
            self._wake()
        self._idle_until(lambda: self.status != "waiting", timeout_s)
        with self._changed:
            if self.status == "waiting":
                self.status = "running"
                raise DeviceError(
                    f"the client sent no reading within {timeout_s:g} s, so it lost the job. "
                    "If a reading takes longer, start the job with a larger timeout_s."
                )
            self.check()
            return self._value

    def begin(self) -> None:
        if not self.has_begun:
            with self._changed:
                self.has_begun = True
                self._wake()

    def end(self, status: Status, outcome: Answer) -> None:
        with self._changed:
            self.status, self.outcome = status, outcome
            self._wake()

    def refuse(self, error: IrsError) -> None:
        """End a job that never began. Its requests get the error in place of the job."""
        with self._changed:
            self.status, waiters, self._waiters = "failed", self._waiters, []
        for _, future in waiters:
            if future.set_running_or_notify_cancel():
                future.set_exception(error)

    def check(self) -> None:
        if self.stop_reason:
            raise JobStoppedError

    def report(self, stage: str, done: int, total: int | None, **more: Any) -> None:
        self.progress = {"stage": stage, "done": done, "total": total} | more
        self.begin()
        self._on_progress()
        self.check()

    def pause(self, seconds: float) -> None:
        self._idle_until(lambda: bool(self.stop_reason), seconds)
        self.check()

    def _idle_until(self, holds: Callable[[], bool], seconds: float) -> None:
        deadline = Deadline(seconds)
        while True:
            with self._changed:
                wait_s = min(_IDLE_EVERY_S, deadline.remaining_s)
                if self._changed.wait_for(holds, wait_s) or not deadline.remaining_s:
                    return
            self.on_idle()

    def _objection_to(self, reading: Reading) -> str | None:
        step, is_repeat = reading.step, reading.value == self._value
        if not self.is_clients:
            return 'this job takes its own readings. Start one with "readings": "client".'
        if self.status != "waiting":
            return f"the job is {self.status}, and not waiting. Ask for the job, and go on."
        if step is not None and step != self.step:
            return f"it is for step {step}, but the job waits for step {self.step}. Measure again."
        told_of = self._answered_step if is_repeat else self._announced_step
        if step is None and (self._has_numbered_readings or told_of != self.step):
            return (
                "it may be meant for earlier states. Ask for the job, measure again, and send the "
                "job's step with the reading."
            )
        return None

    def _check_value(self, reading: Reading) -> None:
        """Against the job's last reading."""
        now, last = np.ravel(reading.value), np.ravel(self._value)
        if self._value is not None and (now.size, now.dtype) != (last.size, last.dtype):
            kind = "complex" if np.iscomplexobj(last) else "real"
            raise InputError(
                f"value: the job's readings so far had {last.size} {kind} number(s). Keep to that."
            )
        if reading.step is None and reading.value == self._value and _REPEATED not in self.notes:
            self.notes.append(_REPEATED)

    def _wake(self) -> None:
        due = [waiter for waiter in self._waiters if waiter[0]()]
        self._waiters = [waiter for waiter in self._waiters if waiter not in due]
        for _, future in due:
            if future.set_running_or_notify_cancel():
                future.set_result(self.describe())
