"""The `irsctl` command in a process of its own, without the cost of starting Python.

Importing NumPy, pydantic and FastAPI takes most of a second, and the tests start over a hundred
daemons and simulators. So multiprocessing's fork server imports them once, and each command is a
fork of that server. A test of how the command starts or exits should use `helpers.IRSCTL` instead.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection
from unittest.mock import patch

AVAILABLE = sys.platform == "linux"  # Windows cannot fork, and macOS's libraries do not survive it


def build_parser_once():
    """Typer builds the parsers of all commands for each call, which is most of a call's time."""
    import typer.main

    from irsctl.cli import app

    typer.main.get_command = cache(typer.main.get_command)
    typer.main.get_command(app)


@cache
def _fork_server():
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["preloaded"])
    # Python 3.11 preloads without this process's search path, so the environment has to carry it.
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
        forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def _run_command(arguments, environment, stdout, stderr):
    from irsctl.__main__ import main

    for number, stream in enumerate((stdout, stderr), 1):
        with stream:
            os.dup2(stream.fileno(), number)
    # The server's stream objects remember whether its own descriptors could seek.
    sys.stdout, sys.stderr = os.fdopen(1, "w"), os.fdopen(2, "w", buffering=1)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["irsctl", *arguments]
    main()


class ForkedCommand:
    """As much of `subprocess.Popen` as the tests use. Its output is in the pipe `stdout`."""

    def __init__(self, arguments, env=None, stderr=None):
        self.args = [str(argument) for argument in arguments]
        reading, writing = os.pipe()
        self.stdout = os.fdopen(reading, "rb", buffering=0)
        # multiprocessing hands a descriptor to the new process if it is wrapped in a Connection.
        with (
            Connection(writing) as out,
            Connection(os.dup(stderr.fileno() if stderr else 2)) as err,
        ):
            given = self.args, dict(env or os.environ), out, err
            self._process = _fork_server().Process(target=_run_command, args=given, daemon=True)
            self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdout.close()
        self.wait(10)

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):  # it has just ended
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def stop_server():
    """Waits for the fork server's end, so that `time pytest` counts the commands' CPU time."""
    if module := sys.modules.get("multiprocessing.forkserver"):
        for leftover in multiprocessing.active_children():  # the server outlives its forks
            leftover.kill()
        module._forkserver._stop()
