"""Two measurements that want the same run or log: one is refused, and nothing is lost."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import SAMPLES, posix_only, rows_of, surface

import irsctl
from irsctl.formats.native.run_file import Run
from irsctl.formats.native.state_file import StateFile, StateInUseError
from irsctl.support.locks import sole_writer

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot tell")

REFUSED = "another measurement is writing to this file"
# It starts on a line of input, and takes its first reading on the next line.
PROGRAM = f"""
import sys, irsctl
with irsctl.open("sim://", {surface()!r}) as irs:
    bench = irs.instrument("sim://", to=20)
    def measure():
        if not bench.readings:
            print("measuring", flush=True)
            input()
        return bench()
    print("ready", flush=True)
    input()
    try:
        irs.calibrate(measure, sys.argv[1], to=20, coupling=False)
        print(bench.readings)
    except irsctl.InputError as error:
        print(error)
"""


def calibrate(path, before_each=lambda taken: None, **options):
    with irsctl.open("sim://", surface()) as irs:
        bench = irs.instrument("sim://", to=20)

        def measure():
            before_each(bench.readings)
            return bench()

        return irs.calibrate(measure, path, to=20, coupling=False, **options)


def sweep(log, measure=lambda: -40.0):
    with irsctl.open("sim://", surface()) as irs:
        return irs.sweep([0, 10], measure, log=log)


@pytest.fixture
def start(path):
    def started():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        command = [sys.executable, "-W", "ignore", "-c", PROGRAM, path]
        process = stack.enter_context(subprocess.Popen(command, **pipes))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield started


@pytest.mark.parametrize("earlier", [0, 20], ids=["new", "resumed"])
def test_of_two_processes_that_start_together_one_is_refused(earlier, start, path):
    run = path.with_suffix(".run.jsonl")
    if earlier:
        with pytest.raises(ZeroDivisionError):
            calibrate(path, lambda taken: 1 / (taken - earlier))
        earlier = len(Run.load(run).values)
    processes = [start(), start()]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * 2
    for process in processes:
        process.stdin.write("\n")
    said = [process.stdout.readline() for process in processes]
    assert sum(REFUSED in line for line in said) == 1
    taken = int(processes[said.index("measuring\n")].communicate("\n", timeout=60)[0])
    assert len(Run.load(run).values) == earlier + taken
    assert sorted(path.parent.iterdir()) == [path, run]


def test_a_killed_process_blocks_nothing(start, path):
    (process := start()).stdin.write("\n")
    assert [process.stdout.readline() for _ in range(2)] == ["ready\n", "measuring\n"]
    process.kill()
    process.wait(60)
    assert calibrate(path).trusted
    assert len(list(path.parent.iterdir())) == 2


@pytest.fixture(params=["native", pytest.param("windows", marks=posix_only)])
def platform(request, mocker, monkeypatch):
    """Windows refuses a lock with EACCES, and cannot remove a file that is open."""
    if request.param == "native":
        return
    import fcntl

    def locking(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    def unlink(file, missing_ok=False):
        if any(link.resolve() == file for link in list(Path("/proc/self/fd").glob("*"))):
            raise PermissionError(errno.EACCES, "The file is in use")
        real_unlink(file, missing_ok)

    real_unlink = Path.unlink
    mocker.patch.object(Path, "unlink", unlink)
    mocker.patch("irsctl.support.locks.sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))


def refuse_in_a_thread(work, *arguments, **options):
    with ThreadPoolExecutor() as pool, pytest.raises(irsctl.InputError, match=REFUSED):
        pool.submit(work, *arguments, **options).result(60)


@pytest.mark.usefixtures("platform")
def test_a_second_thread_is_refused_at_any_point_of_a_run(path):
    def intrude(taken):
        if taken in (0, 30):
            refuse_in_a_thread(calibrate, path)

    result = calibrate(path, intrude)
    assert len(Run.load(run := path.with_suffix(".run.jsonl")).values) == result.readings
    assert sorted(path.parent.iterdir()) == [path, run]


@pytest.mark.usefixtures("platform")
def test_a_log_is_refused_while_it_is_empty_and_after_it_gained_a_column(path):
    readings = iter([-40, 1j])

    def measure():
        refuse_in_a_thread(sweep, path)
        with irsctl.open("sim://", surface()) as irs:
            refuse_in_a_thread(irs.optimize, lambda: 1j, log=path)
        return next(readings)

    sweep(path, measure)
    assert len(rows_of(path)) == 2
    assert sorted(path.parent.iterdir()) == [path, path.with_suffix(".csv.json")]


@posix_only
def test_a_link_to_a_file_shares_its_lock(path):
    (link := path.with_name("link")).symlink_to(path)
    with sole_writer(path, ""):
        refuse_in_a_thread(sweep, link)
    state = StateFile(path, (2, 2, 2))
    with pytest.raises(StateInUseError):
        StateFile(link, (2, 2, 2))
    state.close()


@posix_only
def test_without_locks_a_run_works_and_notices_that_it_was_replaced(path, mocker):
    mocker.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks available"))
    run = path.with_suffix(".run.jsonl")

    def replace(taken):
        if taken == 10:
            path.write_bytes(run.read_bytes())
            path.replace(run)

    with pytest.raises(irsctl.InputError, match="another program has written to this run"):
        calibrate(path, replace)
    assert calibrate(path).trusted
    assert len(sweep(os.devnull)) == 2


def test_readings_that_another_program_added_are_not_cut_off(write):
    lines = (SAMPLES / "run-1.jsonl").read_bytes().splitlines(keepends=True)
    run = Run.load(path := write("run.jsonl", b"".join(lines[:10])))
    path.write_bytes(b"".join(lines))
    with pytest.raises(irsctl.InputError, match="another program"), run.appending():
        pass
    assert path.read_bytes() == b"".join(lines)
