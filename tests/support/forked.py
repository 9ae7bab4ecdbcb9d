"""The `irsctl` command in a process of its own, without the cost of starting Python.

Importing NumPy, pydantic and FastAPI takes most of a second, and the tests start over a hundred
daemons and simulators. So multiprocessing's fork server imports them once, and each command is a
fork of that server. A test of how the command starts or exits should use `helpers.IRSCTL` instead.
"""

import gc
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

AVAILABLE = sys.platform == "linux"  # Windows cannot fork, and macOS's libraries do not survive it
PRELOADED = [
    "irsctl.__main__",
    "irsctl.cli",
    "irsctl.daemon.mqtt",
    "irsctl.daemon.server",
    "numpy.random",
    "uvicorn.lifespan.off",
    "uvicorn.protocols.http.h11_impl",
]


def _run_command(arguments, environment, stdout, stderr):
    from irsctl.__main__ import main

    gc.freeze()  # or the first collection would copy every page that is shared with the server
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
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(PRELOADED)
        self.args = [str(argument) for argument in arguments]
        reading, writing = os.pipe()
        self.stdout = os.fdopen(reading, "rb", buffering=0)
        # multiprocessing hands a descriptor to the new process if it is wrapped in a Connection.
        with (
            Connection(writing) as out,
            Connection(os.dup(stderr.fileno() if stderr else 2)) as err,
        ):
            given = self.args, dict(env or os.environ), out, err
            self._process = context.Process(target=_run_command, args=given, daemon=True)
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
        module._forkserver._stop()
