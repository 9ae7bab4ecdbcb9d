"""Ways to run the product that several test modules share."""

import csv
import json
import os
import re
import select
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import forked
import pytest

import irsctl
from irsctl.sim.endpoints import serve

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "formats"
VECTORS = json.loads((ROOT / "firmware_protocol" / "vectors.json").read_text())
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w+)([^\n]*)\n(.*?)^```")
IRSCTL = [sys.executable, "-m", "irsctl"]

distrusted = pytest.mark.filterwarnings("ignore:(?s).*do not trust it")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs ptys and signals")


def real_file(name):
    """Other people's measurements, which the project may not ship."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the third-party file {name} is not beside this checkout")
    return path


def surface(rows=4, columns=6, **keys):
    """Half a wavelength at 3 GHz, to 0.07 %."""
    return {"frequency_hz": 3e9, "rows": rows, "columns": columns, "pitch_m": [0.05, 0.05]} | keys


def described(rows=16, columns=16, **custom):
    """A surface for `lab_boards.Sketch`. A key that is None is left out."""
    steps = {"set": {"send": "P${digits}\n", "expect": "OK"}, "fail": "ERR"}
    steps |= {"read": {"send": "?\n", "expect": "S${digits}"}} | custom
    given = {key: value for key, value in steps.items() if value is not None}
    return surface(rows, columns, protocol="custom", custom=given)


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def toml(keys):
    plain = [f"{key} = {_inline(value)}\n" for key, value in keys.items() if key != "tiles"]
    return "".join(plain + ["\n[[tiles]]\n" + toml(tile) for tile in keys.get("tiles", ())])


def first_line(process, timeout=30):
    assert select.select([process.stdout], [], [], timeout)[0], "it printed nothing in time"
    return process.stdout.readline().decode().strip()


@contextmanager
def _ended_afterwards(process):
    with process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            finally:
                process.kill()


def running(*command, **options):
    """A program, for the length of a `with` block."""
    arguments = [str(argument) for argument in command]
    process = subprocess.Popen(arguments, stdout=subprocess.PIPE, bufsize=0, **options)
    return _ended_afterwards(process)


def running_irsctl(*arguments, env=None, stderr=None):
    """Like `running(*IRSCTL, ...)`, but several times cheaper where it can be forked.

    A fork has this checkout's code loaded, so another PYTHONPATH, as for a release, rules it out.
    """
    same_code = env is None or env.get("PYTHONPATH") == os.environ.get("PYTHONPATH")
    if forked.AVAILABLE and same_code:
        return _ended_afterwards(forked.ForkedCommand(arguments, env, stderr))
    return running(*IRSCTL, *arguments, env=env, stderr=stderr)


@contextmanager
def simulator(*arguments, tiles=1):
    """`irsctl simulate` in another process. Yields the addresses."""
    with running_irsctl("simulate", *arguments) as process:
        yield [first_line(process) for _ in range(tiles)]


@contextmanager
def serving(*endpoints):
    """Endpoints on a thread, so that the test can look at their tiles. Yields the addresses."""
    stop = threading.Event()
    thread = threading.Thread(target=serve, args=(endpoints, stop), daemon=True)
    thread.start()
    try:
        yield [endpoint.address for endpoint in endpoints]
    finally:
        stop.set()
        thread.join(10)
        for endpoint in endpoints:
            endpoint.close()


def needs(found, what):
    """Skips on a user's machine. CI installs everything, so there the test must run."""
    return pytest.mark.skipif(not found and not os.environ.get("CI"), reason=f"needs {what}")


def papers_surface(side=30, **keys):
    """A controller for ideal states at exactly half a wavelength."""
    described = surface(side, side, pitch_m=299_792_458 / 6e9) | keys
    return irsctl.open("sim://", described)


def eventually(check, timeout=30):
    deadline = time.monotonic() + timeout
    while not (result := check()):
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.02)
    return result


class Daemon:
    def __init__(self, process, log):
        self.process, self.log, self.url = process, log, first_line(process)
        assert self.url.startswith("http://"), log.read_text()

    def connection(self):
        return closing(HTTPConnection(self.url.removeprefix("http://"), timeout=60))

    def call(self, path, body=None, **headers):
        """The status and the answer. A body makes it a POST."""
        data = body if isinstance(body, bytes | None) else json.dumps(body)
        headers = {"Content-Type": "application/json"} | {
            k.replace("_", "-"): v for k, v in headers.items()
        }
        with self.connection() as connection:
            connection.request("GET" if body is None else "POST", f"/v1/{path}", data, headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read())

    def ok(self, path, body=None, **headers):
        status, answer = self.call(path, body, **headers)
        assert status == 200, answer
        return answer


@contextmanager
def daemon(folder, *arguments, token="", **variables):
    """`irsctl serve` in another process, with its state and its log in `folder`."""
    environment = os.environ | {"IRSCTL_TOKEN": token, "XDG_STATE_HOME": str(folder)} | variables
    with (folder / "daemon.log").open("ab") as log:
        command = "serve", "--port", 0, *arguments
        with running_irsctl(*command, env=environment, stderr=log) as process:
            yield Daemon(process, folder / "daemon.log")


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@contextmanager
def tile_process(link, preset="demo"):
    with running_irsctl("simulate", "--surface", preset, "--link", link) as process:
        first_line(process)
        yield process


def held_by(link, preset="demo"):
    with irsctl.open(link, preset) as irs:
        return irs.read_states().tolist()
