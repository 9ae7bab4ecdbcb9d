"""While one command is being solved: the other clients, the order of commands, and giving up."""

import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import daemon, eventually, needs

import irsctl

pytestmark = needs(sys.platform == "linux", "/proc, to find the solver processes")

SLOW_CODEBOOK = {"directions": list(range(50)), "low_sidelobes": True}  # minutes of work
SLOW_BEAM = {"to": 9, "low_sidelobes": True}  # seconds of work
TWO_BEAMS = {"to": [[10, 0], [30, 90]]}  # milliseconds of work, but in a solver process


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with daemon(tmp_path_factory.mktemp("demo")) as running:
        yield running


def process_status(pid):
    """The letter of a process's state and its parent's id, or None if it has ended."""
    try:
        letter, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
    except OSError:
        return None
    return None if letter == "Z" else (letter, int(parent))


def solvers(one, state="R"):
    """The ids of the daemon's child processes that are running (R) or sleeping (S)."""
    pids = (int(path.name) for path in Path("/proc").glob("[0-9]*"))
    return [pid for pid in pids if process_status(pid) == (state, one.process.pid)]


def send(stack, one, path, body):
    """Sends a command, and returns its connection once the daemon has it in its queue."""
    before, connection = one.ok("health")["queued"], stack.enter_context(one.connection())
    connection.request(
        "POST", f"/v1/{path}", json.dumps(body), {"Content-Type": "application/json"}
    )
    eventually(lambda: one.ok("health")["queued"] > before, timeout=5)
    return connection


def answer_on(connection):
    response = connection.getresponse()
    return response.status, json.loads(response.read())


def test_others_are_served_during_a_slow_codebook_which_stops_when_its_client_leaves(demo, stack):
    demo.ok("codebook", {"directions": [10, 20]})
    waiting = send(stack, demo, "codebook", SLOW_CODEBOOK)
    with irsctl.connect(demo.url) as remote, irsctl.open("sim://") as local:
        for request in ({"to": 25}, TWO_BEAMS):
            remote.steer(**request)
            assert remote.read_states().tolist() == local.solve(**request).states.tolist()
    assert demo.ok("codebook/step", {"index": 1})["to"] == [20, 0]
    assert demo.ok("pattern?step_deg=10")["version"] == demo.ok("state")["version"]
    assert (demo.ok("health")["queued"], bool(solvers(demo))) == (1, True)
    waiting.close()
    eventually(lambda: not solvers(demo) and not demo.ok("health")["queued"])
    assert demo.ok("state")["codebook"]["entries"] == 2


def test_an_overtaken_beam_is_latched_once_it_is_solved(demo, stack):
    waiting = send(stack, demo, "steer", SLOW_BEAM)
    quick = demo.ok("steer", {"to": -40})
    status, slow = answer_on(waiting)
    assert (status, slow["version"]) == (200, quick["version"] + 1)
    assert demo.ok("read", {})["states"] == slow["states"] != quick["states"]


def test_solved_beams_keep_their_order(demo, stack):
    first = send(stack, demo, "steer", SLOW_BEAM)
    assert demo.call("apply", {"states": "0x1"})[0] == 422
    second = demo.ok("steer", TWO_BEAMS)
    status, answer = answer_on(first)
    assert (status, answer["version"]) == (200, second["version"] - 1)
    assert demo.ok("read", {})["states"] == second["states"]


def test_a_reload_during_a_solve_gives_the_beam_of_the_new_calibration(tmp_path, stack, write):
    table = write("cal.csv", "state,re,im\n0,1,0\n1,-1,0")
    one = stack.enter_context(daemon(tmp_path, "--calibration", table))
    waiting = send(stack, one, "steer", {"to": 9, "null": [40, 0]})
    os.kill(eventually(lambda: solvers(one))[0], signal.SIGSTOP)  # so that the reload comes first
    table.write_text("state,re,im\n0,-0.5,0\n1,0,0.5")
    one.ok("calibration/reload", {})
    with irsctl.open("sim://", calibration=table) as local:
        expected = local.solve(to=9, null=(40, 0))
    _, answer = answer_on(waiting)
    assert (answer["states"], answer["gain_db"]) == (expected.states.tolist(), expected.gain_db)


def test_a_solver_that_is_killed_fails_only_its_own_command(demo, stack):
    waiting = send(stack, demo, "steer", SLOW_BEAM)
    os.kill(eventually(lambda: solvers(demo))[0], signal.SIGKILL)
    status, answer = answer_on(waiting)
    assert (status, "solver process ended" in answer["error"]) == (503, True)
    demo.ok("steer", TWO_BEAMS)
    status, answer = demo.call("steer", TWO_BEAMS | {"frequency_hz": 1e13})
    assert (status, answer["field"]) == (422, "frequency_hz")


def test_a_queue_full_of_codebooks_takes_one_process_and_lets_a_steer_in(tmp_path, stack):
    one = stack.enter_context(daemon(tmp_path))
    for _ in range(64):
        send(stack, one, "codebook", SLOW_CODEBOOK)
    assert one.call("codebook", SLOW_CODEBOOK)[0] == 429
    one.ok("steer", {"to": 20})
    (solver,) = eventually(lambda: solvers(one))
    one.process.kill()
    eventually(lambda: not process_status(solver))  # it does not outlive the daemon


def test_at_shutdown_every_waiting_client_gets_our_error(tmp_path, stack):
    one = stack.enter_context(daemon(tmp_path))
    one.ok("pattern?step_deg=45")
    (pattern_solver,) = eventually(lambda: solvers(one, "S"))
    os.kill(pattern_solver, signal.SIGSTOP)  # as if the next pattern took long
    pattern, upload = (stack.enter_context(one.connection()) for _ in range(2))
    pattern.request("GET", "/v1/pattern")
    upload.request(
        "POST", "/v1/apply", "{", {"Content-Type": "application/json", "Content-Length": "9"}
    )
    waiting = [send(stack, one, "codebook", SLOW_CODEBOOK) for _ in range(2)]
    started = [pattern_solver, *eventually(lambda: solvers(one))]
    one.process.terminate()
    for status, answer in map(answer_on, [pattern, upload, *waiting]):
        assert (status, "shutting down" in answer["error"]) == (503, True)
    assert one.process.wait(30) == 0
    assert not any(map(process_status, started))
    assert "Traceback" not in one.log.read_text()


def test_sixteen_clients_connect_and_get_the_pattern_at_once(demo):
    def visit(_):
        with irsctl.connect(demo.url) as irs:
            return irs.shape, demo.call("pattern?step_deg=45")[0]

    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(visit, range(80))) == [((30, 30), 200)] * 80
