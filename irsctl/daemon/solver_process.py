"""A child process that solves for the daemon, one task at a time and in order.

A thread would not do. It would share Python's global interpreter lock with the commands, and it
could not be stopped in the middle of a search. A process is stopped by killing it, and the next
task starts a new one. Tasks and results travel as pickles over its standard input and output.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from irsctl.daemon.commands import RefusedError, shutting_down
from irsctl.model.aperture import Aperture

MAX_SOLVE_S = 3600.0  # the longest allowed codebook is 50 searches of about ten seconds each

Work = Callable[[Aperture], Any]  # it must be picklable, such as a `partial` of a module's function


class Solve:
    """One task of a `SolverProcess`. Its `future` gets the result or the error."""

    future: Future[Any]

    def __init__(self, aperture: Aperture, work: Work) -> None:
        self.aperture, self.work = aperture, work
        self.stopped_by: RefusedError | None = None


class SolverProcess:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "irsctl-solver")  # starts and talks to the process
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._aperture: Aperture | None = None  # the one that the process has been sent
        self._running: Solve | None = None
        self._closed = False

    def submit(self, aperture: Aperture, work: Work) -> Solve:
        solve = Solve(aperture, work)
        with self._lock:
            if self._closed:
                raise shutting_down()
            solve.future = self._thread.submit(self._run, solve)
        return solve

    def stop(self, solve: Solve, why: RefusedError | None = None) -> None:
        """End a task, whether it is waiting or running. Its future raises `why`."""
        with self._lock:
            solve.stopped_by = why or RefusedError(503, "solving was stopped.")
            if solve is self._running and self._process:
                self._process.kill()

    def close(self) -> None:
        """End every task and the process."""
        with self._lock:
            self._closed, running = True, self._running
        if running:
            self.stop(running, shutting_down())
        self._thread.shutdown()
        self._discard_process()

    def _run(self, solve: Solve) -> Any:
        if self._process and self._process.poll() is not None:
            self._discard_process()
        with self._lock:
            if solve.stopped_by or self._closed:
                raise solve.stopped_by or shutting_down()
            self._process = process = self._process or _start_process()
            self._running = solve
        too_long = RefusedError(503, f"solving took over {MAX_SOLVE_S:g} s. Ask for less at once.")
        deadline = threading.Timer(MAX_SOLVE_S, self.stop, (solve, too_long))
        deadline.start()
        try:
            outcome = self._exchange(process, solve)
        finally:
            deadline.cancel()
            with self._lock:
                self._running = None
        if solve.stopped_by or outcome is None:
            self._discard_process()
            raise solve.stopped_by or RefusedError(
                503,
                f"the solver process ended with status {process.returncode}, so nothing was "
                "changed. Try again; if it recurs, check the machine's free memory.",
            )
        result, error = outcome
        if error:
            raise error
        return result

    def _exchange(self, process: subprocess.Popen[bytes], solve: Solve) -> Any:
        """The process's pair of a result and an error, or None if it ended without answering."""
        assert process.stdin
        assert process.stdout
        # A calibration can be many megabytes, so it is sent only when it has changed.
        new_aperture = None if solve.aperture is self._aperture else solve.aperture
        try:
            process.stdin.write(pickle.dumps((new_aperture, solve.work)))
            process.stdin.flush()
            self._aperture = solve.aperture
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def _discard_process(self) -> None:
        process, self._process, self._aperture = self._process, None, None
        if process:
            with suppress(OSError), process:  # this closes the pipes and collects the status
                process.kill()
            process.wait()


def _start_process() -> subprocess.Popen[bytes]:
    try:
        return subprocess.Popen(
            # With -P and our own search path, it imports the same irsctl from any folder.
            [sys.executable, "-P", "-c", f"import {__name__} as solver; solver.serve_tasks()"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # a killed progress bar would leave the cursor hidden
            start_new_session=True,  # Ctrl-C is for the daemon, which then ends this process
        )
    except OSError as error:
        raise RefusedError(503, f"a solver process could not be started: {error}.") from error


def serve_tasks() -> None:
    """The child's main loop. It ends as soon as the daemon does, even in the middle of a task."""
    tasks: queue.SimpleQueue[tuple[Aperture | None, Work]] = queue.SimpleQueue()

    def receive() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=receive, daemon=True).start()
    results, sys.stdout = sys.stdout.buffer, sys.stderr  # a stray print must not garble a result
    aperture = None
    while True:
        new_aperture, work = tasks.get()
        aperture = new_aperture or aperture
        assert aperture
        try:
            outcome = pickle.dumps((work(aperture), None))
        except Exception as error:
            error.add_note(traceback.format_exc())  # pickling drops the traceback
            outcome = pickle.dumps((None, error))
        results.write(outcome)
        results.flush()
