"""The queue of commands, the thread that carries them out, and the thread that checks the tiles.

Commands are carried out in order of arrival, with one exception. A command that needs a search is
solved in a solver process, and once it has waited `HOLD_S`, later commands pass it.

- It then takes effect when it is solved, as if it had arrived at that moment.
- A solution is used only with the calibration that it was made for. A reload starts it again.
- A client that does not wait for answers (MQTT) relies on their order. So its `step` waits for its
  earlier `codebook`, and its earlier command is dropped rather than undo its later one.

A job starts from the queue too. Commands about a job, and single readings, pass the queue.
"""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from irsctl.daemon import commands, solutions
from irsctl.daemon.calibrations import Calibrations
from irsctl.daemon.commands import LoadCodebook, RefusedError, failure, shutting_down
from irsctl.daemon.jobs.requests import AboutJob, Reading, StartJob
from irsctl.daemon.jobs.runner import JobRunner
from irsctl.daemon.solver_process import Solve, SolverProcess, Work
from irsctl.daemon.supervisor import Answer, StateSupervisor, describe, log
from irsctl.errors import DeviceError, IrsError
from irsctl.model.aperture import Aperture
from irsctl.model.channels import AnyRequest
from irsctl.model.validation import Checked

MAX_QUEUED = 64  # for the tiles, and as many again for each solver process
MAX_WAIT_S = 60.0
HOLD_S = 0.25  # so that a quick solve, such as for two or three beams, keeps its place
POLL_S = 0.05  # how often anything that waits looks at its deadlines
_JOB_GRACE_S = 4.0  # at the shutdown, for a job to put the instrument's settings back
_MAX_SINGLE_READINGS = 8  # that wait for the instrument
_CHECK_INTERVAL_S = 0.5  # between two checks of the tiles
_REPLACES = dict.fromkeys(("steer", "apply", "toggle", "step", "jobs", "resume"), "states")
_REPLACES["codebook"] = "codebook"


@dataclass(eq=False)
class Command:
    name: str
    request: Checked
    pipelined: bool  # whether its sender may send more without waiting for the answer
    aperture: Aperture  # the calibration that `solver` and `solve` are for
    solver: SolverProcess | None  # None if it is quick enough for the queue's own thread
    solve: Solve | None = None
    abandoned: bool = False
    queued_at: float = field(default_factory=time.perf_counter)
    waiting_since: float = field(default_factory=time.perf_counter)  # the time solving not counted
    answer: Future[Answer] = field(default_factory=Future)

    def abandon(self) -> None:
        """Its client has disconnected. Only a command that needs a solver is dropped for that."""
        self.abandoned = True

    @property
    def work(self) -> Work | None:
        """What must be computed before the supervisor can carry the command out."""
        if isinstance(self.request, AnyRequest):
            return partial(solutions.solve_beam, self.request)
        if isinstance(self.request, LoadCodebook):
            return partial(solutions.make_codebook, self.request)
        return None


class Service:
    def __init__(
        self, supervisor: StateSupervisor, jobs: JobRunner, calibrations: Calibrations
    ) -> None:
        self.supervisor, self.jobs, self._calibrations = supervisor, jobs, calibrations
        jobs.on_change = self._announce
        self._reading = threading.Semaphore(_MAX_SINGLE_READINGS)
        self.listeners: set[Callable[[], None]] = set()  # called at each change, one at a time
        self.stopping = False
        # One process for each kind of work, so that minutes on a codebook delay no beam or pattern.
        self._beam_solver, self._codebook_solver = SolverProcess(), SolverProcess()
        self.pattern_solver = SolverProcess()
        self._waiting: list[Command] = []  # in order of arrival
        self._wake: queue.SimpleQueue[object] = queue.SimpleQueue()  # safe in a signal handler
        self._admitting = threading.Lock()
        self._checked = threading.Event()
        self._fault = 0.0, ""
        self._announced: tuple[int, bool | None, Answer | None] = (-1, None, None)
        self._thread = threading.Thread(target=self._work, name="irsctl-service", daemon=True)
        self._watcher = threading.Thread(target=self._watch, name="irsctl-watch", daemon=True)
        self._done = threading.Event()
        self._announcing = threading.Lock()

    def start(self) -> None:
        self._watcher.start()
        self._thread.start()
        self._checked.wait(1)  # so that the first answers know of a tile that is there

    def submit(self, name: str, request: Checked, pipelined: bool = False) -> Command:
        aperture = self.supervisor.state.aperture
        if answer := self._passing_the_queue(name, request):
            return Command(name, request, pipelined, aperture, None, answer=answer)
        solver = self._solver_for(request, aperture)
        with self._admitting:
            if self.stopping:
                raise shutting_down()
            if sum(other.solver is solver for other in self._waiting) >= MAX_QUEUED:
                raise RefusedError(429, f"{MAX_QUEUED} commands are waiting. Try again shortly.")
            self._waiting.append(command := Command(name, request, pipelined, aperture, solver))
        self._wake.put(None)
        return command

    def health(self) -> Answer:
        version = self.supervisor.state.calibration_version
        return self.status() | {"queued": len(self._waiting), "calibration_version": version}

    def status(self) -> Answer:
        """The part of the state that is not about the states."""
        return self.supervisor.health() | {"job": self.jobs.summary()}

    def state(self) -> Answer:
        return describe(self.supervisor.state, self.status())

    def stop_soon(self) -> None:
        """Safe in a signal handler. A command at the tiles finishes; all others are refused."""
        self.stopping = True
        self.supervisor.interrupt()
        self._wake.put(None)

    def stop(self, timeout_s: float) -> None:
        self.stop_soon()
        self._thread.join(timeout_s)
        self._close_solvers()  # in case that thread is still waiting for a tile

    def _close_solvers(self) -> None:
        for solver in (self._beam_solver, self._codebook_solver, self.pattern_solver):
            solver.close()

    def _passing_the_queue(self, name: str, request: Checked) -> Future[Answer] | None:
        """The answer to such a command, or None for any other. Raises if a job is in the way."""
        if isinstance(request, Reading):
            return self.jobs.give(request)
        if isinstance(request, AboutJob) and name in ("job", "cancel"):
            return (self.jobs.follow if name == "job" else self.jobs.cancel)(request.job)
        if isinstance(request, StartJob) and (resumed := self.jobs.follow_if_resumed(request)):
            return resumed
        self.supervisor.refuse_if_lent()
        return self._read_meter() if name == "measure" else None

    def _read_meter(self) -> Future[Answer]:
        """In a thread of its own, so that a slow instrument delays no command."""
        if not self._reading.acquire(blocking=False):
            raise RefusedError(429, "other readings are waiting for the instrument. Try again.")
        answer = Future[Answer]()

        def read() -> None:
            try:
                answer.set_result(self.jobs.read_meter())
            except Exception as error:
                answer.set_exception(error)
            finally:
                self._reading.release()

        threading.Thread(target=read, name="irsctl-reading", daemon=True).start()
        return answer

    def _solver_for(self, request: Checked, aperture: Aperture) -> SolverProcess | None:
        if isinstance(request, AnyRequest):
            searches = request.needs_search or request.beam_count > 1
            return self._beam_solver if searches or aperture.neighbours else None
        if isinstance(request, LoadCodebook) and request.targets is not None:
            searches = request.needs_search
            return self._codebook_solver if searches or aperture.neighbours else self._beam_solver
        return None

    def _work(self) -> None:
        while not self.stopping:
            for waiting in self._waiting.copy():
                try:
                    self._prepare(waiting)
                except Exception as error:
                    self._refuse(waiting, error)
            if command := self._next_ready():
                self._run(command)
                while not self._wake.empty():  # or they would pile up while the queue is never idle
                    self._wake.get()
            else:
                with suppress(queue.Empty):
                    self._wake.get(timeout=POLL_S if self._waiting else None)
        with self._admitting:  # a `submit` that began before the stop has now finished
            unfinished = self._waiting.copy()
        for waiting in unfinished:
            self._refuse(waiting, shutting_down())
        self._close_solvers()
        self.jobs.close(_JOB_GRACE_S)
        self._announce(always=True)
        self._done.set()
        self.supervisor.interrupt()
        self._watcher.join(MAX_WAIT_S)
        self.supervisor.close()

    def _prepare(self, command: Command) -> None:
        """Have the command solved for the calibration in use. Raises if it must be given up."""
        now, aperture = time.perf_counter(), self.supervisor.state.aperture
        if command.solver and command.abandoned:
            raise commands.client_left()
        if command.solve and command.solve.future.running():
            command.waiting_since = now
        if now - command.waiting_since > MAX_WAIT_S:
            raise RefusedError(503, f"it waited {MAX_WAIT_S:g} s in the queue, and was dropped.")
        if command.aperture is not aperture:
            _stop_solving(command)
            command.aperture, command.solver = aperture, self._solver_for(command.request, aperture)
        if command.solver and not command.solve and (work := command.work):
            if isinstance(command.request, LoadCodebook):
                commands.check_coupled_entries(len(command.request.targets or ()), aperture)
            command.solve = command.solver.submit(aperture, work)
            command.solve.future.add_done_callback(self._wake.put)

    def _next_ready(self) -> Command | None:
        """The first command that can be carried out now, without passing one that it must not."""
        codebook_ahead, passed_solvers = False, set()
        for command in self._waiting.copy():
            if command.aperture is not self.supervisor.state.aperture:
                return None  # it has only just arrived, and is not prepared yet
            # A solver finishes in order, but may finish two commands while this loop runs.
            is_solved = command.solve and command.solve.future.done()
            if command.solver and (not is_solved or command.solver in passed_solvers):
                if time.perf_counter() - command.queued_at < HOLD_S:
                    return None
                passed_solvers.add(command.solver)
                codebook_ahead |= command.pipelined and command.name == "codebook"
            elif not (codebook_ahead and command.pipelined and command.name == "step"):
                return command
        return None

    def _refuse(self, command: Command, error: Exception) -> None:
        with self._admitting:
            self._waiting.remove(command)
        _stop_solving(command)
        command.answer.set_exception(error)

    def _watch(self) -> None:
        """Check the tiles twice a second, however busy the queue is."""
        while not self.stopping:
            try:
                self.supervisor.check()
                self.jobs.tend()
            except Exception:
                log.exception("the check of the tiles failed")
            self._checked.set()
            self._announce()
            self._done.wait(_CHECK_INTERVAL_S)

    def _run(self, command: Command) -> None:
        with self._admitting:
            passed = self._waiting[: self._waiting.index(command)]
            self._waiting.remove(command)
        try:
            failed_at, fault = self._fault
            uses_tiles = command.name in ("steer", "apply", "toggle", "step", "read")
            if uses_tiles and command.waiting_since < failed_at:
                raise RefusedError(503, f"not tried, as the one before it failed: {fault}")
            answer = self._carry_out(command)
        except Exception as error:
            if isinstance(error, DeviceError):
                self._fault = time.perf_counter(), str(error)
            if not isinstance(error, IrsError):
                log.exception("%s failed", command.name)
            command.answer.set_exception(error)
        else:
            if command.pipelined:
                self._refuse_overtaken([one for one in passed if one.pipelined], command.name)
            if isinstance(answer, Future):
                answer.add_done_callback(partial(_pass_on, command.answer))
            else:
                command.answer.set_result(answer)
        self._announce()

    def _carry_out(self, command: Command) -> Answer | Future[Answer]:
        request, supervisor = command.request, self.supervisor
        if isinstance(request, StartJob):
            return self.jobs.start(request)
        if isinstance(request, AboutJob) and command.name == "resume":
            return self.jobs.resume(request.job)
        if isinstance(request, AboutJob):
            load = partial(self._calibrations.of_job, self.jobs.calibration_of(request.job))
            action = partial(supervisor.recalibrate, load)
        elif command.name == "reload":
            action = partial(supervisor.recalibrate, self._calibrations.own)
        else:
            action = partial(getattr(supervisor, command.name), _argument_of(command))
        return supervisor.exclusively(action)

    def _refuse_overtaken(self, passed: list[Command], name: str) -> None:
        """Refuse the earlier commands that would undo the command `name`, which has passed them."""
        for earlier in passed:
            if (replaced := _REPLACES.get(name)) and replaced == _REPLACES.get(earlier.name):
                message = (
                    f"a later {name} command replaced the {replaced} while this one waited for a "
                    "solver, so this one was dropped. Send it again if it is still wanted."
                )
                self._refuse(earlier, RefusedError(409, message))

    def _announce(self, always: bool = False) -> None:
        with self._announcing:
            self._tell_listeners(always)

    def _tell_listeners(self, always: bool) -> None:
        ok = self.supervisor.ok
        if ok != self._announced[1] and not self.stopping:
            health = self.supervisor.health()
            faults = " ".join(one["error"] or "" for one in [*health["tiles"], health]).strip()
            log.info("the tiles are ready" if ok else f"not ready: {faults}")
        now = self.supervisor.state.version, ok, self.jobs.summary()
        if now != self._announced or always:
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
        result += f" job {outcome['id']} is {outcome['status']}" if "kind" in outcome else ""
    log.info("%s %s in %.1f ms: %s", origin, name, 1e3 * (time.perf_counter() - started), result)


def _pass_on(to: Future[Answer], done: Future[Answer]) -> None:
    if error := done.exception():
        to.set_exception(error)
    else:
        to.set_result(done.result())


def _argument_of(command: Command) -> Any:
    """What the supervisor's method takes: the solution if there is one, or else the request."""
    if command.solve:
        return command.solve.future.result()
    return work(command.aperture) if (work := command.work) else command.request


def _stop_solving(command: Command) -> None:
    if command.solver and command.solve:
        command.solver.stop(command.solve)
    command.solve = None
