"""Tiles that are the user's own Python."""

import threading
import time

import numpy as np
import pytest
from helpers import daemon, eventually, surface, toml

import irsctl

HALVES = surface(2, 4, tiles=[{"shape": [2, 2]}, {"shape": [2, 2], "origin": [0, 2]}])
STATES = np.array([[0, 1, 1, 1], [0, 0, 1, 0]])


class Board:
    def __init__(self):
        self.held, self.closed = None, 0

    def set(self, states):
        self.held = states

    def read(self):
        return self.held

    def close(self):
        self.closed += 1


def test_a_function_gets_the_states_and_an_object_is_read_back_and_closed():
    got, board = [], Board()
    with irsctl.open([got.append, board], HALVES) as irs:
        assert (irs.confirmation, irs.simulated, got, irs.warnings) == ("sent", False, [], [])
        irs.apply(STATES)
    irs.close()
    assert np.array_equal(np.hstack([*got, board.held]), STATES)
    assert board.closed == 1


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({"tiles": [{"rotation": 180, "inverted": True}]}, [[1, 0, 1, 1], [0, 0, 0, 1]]),
        ({"tiles": [{"order": "columns"}]}, [[0, 0], [1, 0], [1, 1], [1, 0]]),
        ({"tiles": [{"order": [*range(8), -1, 1]}]}, [0, 1, 1, 1, 0, 0, 1, 0, 0, 1]),
        ({"tiles": [{"outputs_per_element": 2}]}, np.repeat(STATES, 2, axis=1)),
        ({"codes": [65535, 300]}, np.where(STATES, 300, 65535)),
        ({"codes": [1, 0]}, 1 - STATES),
        ({"codes": [0, 5], "code_bits": 12, "tiles": [{"inverted": True}]}, 4095 - 5 * STATES),
    ],
)
def test_it_gets_its_outputs_as_they_are_wired_and_so_does_a_native_tile(keys, wanted):
    with irsctl.open(board := Board(), surface(2, 4, **keys)) as irs:
        irs.apply(STATES)
        assert np.array_equal(board.held, wanted)
        assert np.array_equal(irs.read_states(), STATES)
    with irsctl.open("sim://", surface(2, 4, **keys)) as irs:
        irs.apply(STATES)
        latched = irs._rig.lines[0].tile.outputs
        bits = keys.get("code_bits") or max(keys.get("codes", [1])).bit_length()
        digits = "".join(f"{byte:08b}" for byte in latched)
        assert digits.startswith("".join(f"{code:0{bits}b}" for code in np.ravel(wanted)))


@pytest.mark.parametrize("keys", [{"codes": [2, 5]}, {"tiles": [{"outputs_per_element": 2}]}])
def test_outputs_that_are_no_state_are_not_read_as_one(keys):
    with irsctl.open(board := Board(), surface(2, 4, **keys)) as irs:
        irs.apply(STATES)
        board.held[0, 0] = 1
        with pytest.raises(irsctl.DeviceError, match="no states of this surface"):
            irs.read_states()


async def later(states):
    pass


@pytest.mark.parametrize(
    ("method", "behaviour", "message"),
    [
        ("set", lambda states: 1 / 0, "Board: set failed with ZeroDivisionError"),
        ("set", lambda states: exit(1), "set failed with SystemExit"),
        ("set", lambda states: False, "returned False"),
        ("set", lambda states: None, "does not give what set"),
        ("set", later, "has not run"),
        ("read", lambda: {}["x"], "read failed with KeyError"),
        ("read", lambda: "OK", "Return the 8 whole numbers"),
        ("read", lambda: STATES + 2, "from 0 to 1"),
    ],
)
def test_its_failures_are_no_success(method, behaviour, message):
    with irsctl.open(board := Board(), surface(2, 4)) as irs:
        setattr(board, method, behaviour)
        kind = irsctl.InputError if behaviour is later else irsctl.DeviceError
        with pytest.raises(kind, match=message):
            irs.apply(STATES)
        delattr(board, method)
        irs.apply(STATES)


def test_a_hung_call_ends_at_the_deadline_and_those_behind_it_never_run():
    got, free = [], threading.Event()
    with irsctl.open(lambda s: got.append(s) or free.wait(20), surface(2, 4), timeout_s=0.2) as irs:
        for states in (STATES, STATES):
            with pytest.raises(irsctl.DeviceError, match="no return within 0.2 s"):
                irs.apply(states)
        free.set()
        irs.apply(1 - STATES)
    assert np.array_equal(got, [STATES, 1 - STATES])


def test_boards_of_a_wall_never_run_at_once_and_a_failure_names_its_tile():
    threads = set()

    def slow(states):
        threads.add(threading.get_ident())
        time.sleep(0.01)

    with (
        irsctl.open([slow, lambda states: slow(states) or 1 / 0], HALVES) as irs,
        pytest.raises(irsctl.DeviceError, match=r"(?s)0 \(slow\) was sent.*1 .*unknown"),
    ):
        irs.apply(STATES)
    assert len(threads) == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [([print, print], "the same board"), (3, "no address"), (dict, "no method set")],
)
def test_what_is_no_tile_is_refused(given, message):
    with pytest.raises(irsctl.InputError, match=message):
        irsctl.open(given, HALVES)


DRIVER = """
import pathlib

class File:
    def __init__(self, device):
        self.path = pathlib.Path(device)
        self.path.read_text()
    def set(self, states):
        self.path.write_text(" ".join(map(str, states.ravel())))
    def read(self):
        return self.path.read_text().split() or None

def show(states):
    print("got", states.shape)
"""


def test_the_command_reaches_a_file_a_module_or_an_entry_point(cli, write, tmp_path, monkeypatch):
    write("lab_tile.py", DRIVER)
    write("site/lab-1.dist-info/METADATA", "Name: lab\nVersion: 1\n")
    write("site/lab-1.dist-info/entry_points.txt", "[irsctl.drivers]\nours = lab_tile:show\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "site")
    for name in ("lab_tile.py:show", "lab_tile:show", "ours"):
        printed = cli("steer", "--to", 20, "--driver", name).out
        assert ("got (30, 30)" in printed, "onfirmed" in printed) == (True, False)
    for name, message in [("theirs", "Installed: ours"), ("lab_tile:shown", "AttributeError")]:
        status, _, error = cli("steer", "--to", 20, "--driver", name)
        assert (status, message in error) == (2, True)


def test_a_surface_file_cannot_name_code(cli, write, tmp_path):
    code = write("evil.py", f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    for keys in ({"driver": f"{code}:x"}, {"tiles": [{"device": f"{code}:x"}]}):
        assert cli("status", "--surface", write("s.toml", toml(surface(**keys)))).status in (2, 3)
    assert not (tmp_path / "ran").exists()


def test_the_daemon_waits_for_a_board_and_restores_its_states(write, tmp_path):
    options = "--surface", write("s.toml", toml(surface(2, 4))), "--device", tmp_path / "held"
    with daemon(tmp_path, *options, "--driver", f"{write('d.py', DRIVER)}:File") as one:
        assert "FileNotFoundError" in one.call("apply", {"states": STATES.tolist()})[1]["error"]
        held = write("held", "")
        eventually(lambda: one.ok("health")["ok"])
        with irsctl.connect(one.url) as irs:
            irs.apply(STATES)
            assert (irs.confirmation, held.read_text()) == ("read-back", "0 1 1 1 0 0 1 0")
        held.write_text("0 0 0 0 0 0 0 0")
        eventually(lambda: held.read_text() == "0 1 1 1 0 0 1 0")
        assert one.call("apply", {"states": "0x00", "driver": "os:system"})[0] == 422


def test_a_class_is_made_used_and_closed_in_one_thread_for_each_device():
    events = []

    class Bound:
        def __init__(self, device):
            self.note = lambda what: events.append((what, device, threading.get_ident()))

        def set(self, states):
            self.note("set")

        def close(self):
            self.note("close")

    tiles = [tile | {"device": name} for tile, name in zip(HALVES["tiles"], "ab", strict=True)]
    with irsctl.open(Bound, HALVES | {"tiles": tiles}) as irs:
        irs.apply(STATES)
    assert [f"{what} {device}" for what, device, _ in events] == [
        "set a",
        "set b",
        "close a",
        "close b",
    ]
    assert len({thread for *_, thread in events}) == 1


def test_two_drivers_of_one_name_do_not_share_the_daemons_states(write, tmp_path):
    for lab in "ab":
        with daemon(tmp_path, "--driver", f"{write(f'{lab}.py', DRIVER)}:show") as one:
            assert one.ok("state")["states"] is None
            one.ok("steer", {"to": 20})
