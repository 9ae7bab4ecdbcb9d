"""What a described protocol promises, against tiles that share no code with its driver."""

import select
import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
from helpers import described, posix_only, simulator, toml
from lab_boards import Sketch, plugged

import irsctl
from irsctl.devices.serial_link import SerialLink

pytestmark = posix_only
ONES, ZEROS = np.ones((2, 4)), np.zeros((2, 4))
ECHO = {"send": "P${digits}\n", "expect": "S${digits}"}


class Scripted(Sketch):
    """Answers each command with the next of `replies`; None is its usual behaviour."""

    def __init__(self, *replies):
        super().__init__(8)
        self.replies = list(replies)

    def receive(self, data):
        reply = self.replies.pop(0) if self.replies else None
        return super().receive(data) if reply is None else reply


@pytest.fixture
def connect(stack):
    def to(board, timeout_s=0.4, tcp=False, baud=None, **custom):
        address = stack.enter_context(plugged(board, tcp))
        opened = irsctl.open(address, described(2, 4, **custom), timeout_s=timeout_s, baud=baud)
        return stack.enter_context(opened)

    return to


def test_nothing_is_sent_but_what_is_described(connect):
    irs = connect(board := Sketch(8), read=None)
    irs.tiles()
    irs.apply("0xA1")
    irs.close()
    assert board.heard == [b"P10100001\n"]


def test_it_is_silent_while_the_board_boots_even_past_the_timeout(connect):
    started = time.monotonic()
    connect(board := Sketch(8), open_wait_s=0.6).apply(ONES)
    assert (time.monotonic() - started > 0.6, board.latches) == (True, 1)


@pytest.mark.parametrize(
    ("replies", "message"),
    [
        ([b"ERR busy\n"], r"reports a failure. Sent 'P11111111\\n', expected 'OK', .*'ERR busy"),
        ([b"ERR not OK\n"], "reports a failure"),
        ([b"What?\n"], r"Sent 'P11111111\\n', expected 'OK', and got 'What"),
        ([b""], "expected 'OK', but the tile is silent"),
        ([None, b"S11111110\n"], "other states.* expected 'S11111111', and got 'S11111110"),
        ([None, b"S111111111\n"], "no confirmation"),
        ([None, b"S11111111\nS00000000\n"], "other states"),
    ],
)
def test_a_bad_reply_is_shown_and_nothing_is_repeated(connect, replies, message):
    irs = connect(board := Scripted(*replies))
    with pytest.raises(irsctl.DeviceError, match=message):
        irs.apply(ONES)
    assert len(board.heard) == len(replies)
    irs.apply(ONES)
    assert board.cells == [1] * 8


@pytest.mark.parametrize("replies", [[b""], [b"ERR\n"], [b"OK\n"], [None, b""]])
def test_where_it_is_safe_a_command_is_repeated(connect, replies):
    connect(board := Scripted(*replies), repeat=True).apply(ONES)
    assert board.cells == [1] * 8


def test_a_command_is_not_repeated_after_a_lost_link(connect):
    irs = connect(board := Scripted(b""), tcp=True, timeout_s=3)
    board.hangs_up = True
    with pytest.raises(irsctl.DeviceError, match="link was lost.*Sent 'P1111"):
        irs.apply(ONES)
    assert len(board.heard) == 1


@pytest.mark.parametrize("late_s", [0, 0.15])
@pytest.mark.parametrize(
    ("custom", "stale"),
    [
        ({"read": None}, [b"OK\n"]),
        ({"read": None, "set": ECHO}, [b"S11111111\n"]),
        ({"set": {"send": "P${digits}\n"}}, [b"S11111111\n"]),
    ],
)
def test_a_late_reply_never_vouches_for_a_later_command(connect, custom, stale, late_s):
    irs = connect(board := Scripted(*[b""] * 9), **custom)
    with pytest.raises(irsctl.DeviceError):
        irs.apply(ONES)
    (late := threading.Timer(late_s + 0.02, board.say, stale)).start()
    with pytest.raises(irsctl.DeviceError):
        irs.apply(ONES)
    late.join()


def test_a_reply_that_was_given_up_does_not_put_all_later_ones_out_of_step(connect):
    irs = connect(board := Scripted(b"", b"OK\n", b""), timeout_s=1, read=None)
    with pytest.raises(irsctl.DeviceError):
        irs.apply(ONES)

    def answer_the_second_too(data):
        del board.receive
        threading.Timer(0.03, board.say, [b"OK\n"]).start()
        return board.receive(data)

    board.receive = answer_the_second_too
    irs.apply(ZEROS)
    with pytest.raises(irsctl.DeviceError):
        irs.apply(ONES)


def test_a_spare_reply_is_dropped(connect):
    irs = connect(Scripted(b"OK\nOK\n", b""), read=None)
    irs.apply(ONES)
    with pytest.raises(irsctl.DeviceError):
        irs.apply(ZEROS)


def test_a_failure_after_a_command_without_a_reply_is_not_lost(connect):
    irs = connect(board := Sketch(8), read=None, set={"send": "P${digits}\n"})
    irs.apply(ONES)
    board.say(b"ERR\n")
    time.sleep(0.2)
    with pytest.warns(irsctl.IrsWarning, match="ERR.*to an earlier command"):
        irs.apply(ZEROS)


def test_without_a_reply_the_call_lasts_until_the_bytes_are_out():
    keys = described(read=None, set={"send": "${digits}"})
    with irsctl.open("sim://?baud=9600", keys) as irs:
        started = time.monotonic()
        irs.steer(to=20)
        assert time.monotonic() - started >= 256 * 10 / 9600


def test_a_board_that_never_stops_talking_cannot_hang_a_call(connect, mocker):
    irs = connect(Sketch(8))
    mocker.patch("irsctl.devices.serial_link.SerialLink.read", return_value=b"noise" * 800)
    with pytest.raises(irsctl.DeviceError, match=r"noise' \(\d+ bytes"):
        irs.apply(ONES)


def test_a_silent_restart_during_a_quick_reading_is_noticed(connect):
    irs, restarts = connect(board := Sketch(8)), [2]

    def measure():
        if board.latches in restarts:
            restarts.clear()
            board.boot()
        return board.cells

    with pytest.warns(irsctl.IrsWarning, match="taken again"):
        steps = irs.sweep(book := irs.codebook([20, 40, -50]), measure)
    assert [step.reading for step in steps] == book.states.reshape(3, 8).tolist()
    assert all(step.verified for step in steps)


def test_a_silent_restart_during_a_dwell_is_noticed(connect):
    irs = connect(board := Sketch(8))
    with pytest.warns(irsctl.IrsWarning, match="step 1. It is marked"):
        steps = irs.sweep(irs.walk("columns"), on_step=lambda s: s.index == 1 and board.boot())
    assert [step.verified for step in steps] == [True, False, True, True]


def test_a_wall_shares_one_link_of_the_simulator(write, cli):
    keys = described(2, 8, set={"send": "${tile}:${hex}\n", "expect": "OK${tile};"})
    keys["custom"]["read"] = {"send": "${tile}?\n", "expect": "${tile}=${hex}"}
    keys["tiles"] = [{"shape": [2, 4]}, {"shape": [2, 4], "origin": [0, 4], "number": 17}]
    path = write("wall.toml", toml(keys))
    with simulator("--surface", path, tiles=2) as addresses:
        assert addresses[0] == addresses[1]
        tile = "--surface", path, "--device", addresses[0], "--json"
        states = cli("steer", "--to", "20,20", *tile).json["states"]
        assert cli("status", *tile).json["states"] == states
        assert np.any(np.array(states)[:, :4] != np.array(states)[:, 4:])


def test_tiles_share_a_link_only_if_their_commands_differ():
    halves = [{"shape": [2, 4], "number": 1}, {"shape": [2, 4], "origin": [0, 4]}]
    for custom in ({}, {"set": {"send": "${tile}${hex}"}}):
        with pytest.raises(irsctl.InputError, match="same port. To share it, send"):
            irsctl.open(["loop://"] * 2, described(2, 8, **custom) | {"tiles": halves})


def test_a_shared_link_needs_the_tile_in_its_read_back_too():
    keys = described(2, 8, set={"send": "${tile}${hex}"})
    keys["tiles"] = [{"shape": [2, 4]}, {"shape": [2, 4], "origin": [0, 4]}]
    with pytest.raises(irsctl.InputError, match="same port"):
        irsctl.open(["loop://"] * 2, keys)


class Slow(Sketch):
    """Works through its lines one by one, and says each reply in pieces of `piece` bytes."""

    def __init__(self, line_s=0.0, piece=99):
        super().__init__(8)
        self.line_s, self.piece, self.damage = line_s, piece, lambda data: data

    def receive(self, data):
        for line in self.damage(data).splitlines(keepends=True):
            time.sleep(self.line_s)
            reply = super().receive(line)
            for start in range(0, len(reply), self.piece):
                self.say(reply[start : start + self.piece])
                time.sleep(0.002)
        return b""


def test_a_command_that_gets_two_failures_puts_no_later_one_out_of_step(connect):
    irs = connect(board := Slow(line_s=0.1), timeout_s=2, read=None)
    board.damage = lambda data: data.replace(b"P111", b"P11\n")
    with pytest.raises(irsctl.DeviceError, match="ERR"):
        irs.apply(ONES)
    for digits in ("0x01", "0x02", "0x03"):
        irs.apply(digits)
        assert board.outputs.hex() == digits[2:]


@pytest.mark.parametrize(
    ("steps", "reply"),
    [
        ([{"send": "P${digits}\n", "wait_s": 0.2}], b"ERR\n"),
        ([{"send": "P${digits}\n", "expect": "OK", "wait_s": 0.2}, {"send": "L\n"}], b"OK\n"),
    ],
)
def test_a_failure_during_a_wait_ends_the_call(connect, steps, reply):
    irs = connect(board := Scripted(reply), timeout_s=2, read=None, set=steps)
    (late := threading.Timer(0.05, board.say, [b"ERR\n"])).start()
    with pytest.raises(irsctl.DeviceError, match="reports a failure"):
        irs.apply(ONES)
    late.join()
    assert len(board.heard) == 1


def test_a_consoles_echo_is_no_read_back(connect):
    steps = {"set": {"send": "P${digits}\n"}, "read": {"send": "?\n", "expect": "${digits}"}}
    irs = connect(board := Scripted(), **steps)
    board.receive = lambda data: time.sleep(0.016) or data
    with pytest.raises(irsctl.DeviceError, match="no confirmation"):
        irs.apply(ONES)


def test_a_longer_reply_is_no_read_back_even_byte_by_byte(connect):
    irs = connect(board := Slow(piece=1), baud=300)  # so that a busy host cannot outlast the wait
    board.step = lambda: (
        (line := board.until(b"\n")) and (b"S" + b"1" * 12 if line == b"?" else b"OK")
    )
    with pytest.raises(irsctl.DeviceError, match="S111111111111"):
        irs.apply(ONES)


def test_other_states_reset_the_link_and_a_refusal_does_not(connect):
    irs = connect(board := Scripted(b"ERR\n", None, b"S00000000\n"), tcp=True, timeout_s=1)
    for _ in range(2):
        with pytest.raises(irsctl.DeviceError):
            irs.apply(ONES)
        assert board.connections == 1
    irs.apply(ONES)
    assert board.connections == 2


def test_each_tile_on_a_shared_link_has_its_own_failure_and_none_is_sent_twice(stack):
    keys = described(
        2, 8, read=None, set={"send": "${tile}${hex}", "expect": ">"}, fail="E${tile};"
    )
    keys["tiles"] = [{"shape": [2, 4]}, {"shape": [2, 4], "origin": [0, 4]}]
    address = stack.enter_context(plugged(board := Scripted(b">", b"E1;>"), tcp=True))
    irs = stack.enter_context(irsctl.open(address, keys, timeout_s=2))
    with pytest.raises(irsctl.DeviceError, match=r"(?s)0 .*acknowledged.*tile 1 .*a failure"):
        irs.apply(np.ones((2, 8)))
    board.receive = lambda data: setattr(board, "hangs_up", data[:1] == b"1") or b">"
    with suppress(irsctl.DeviceError):  # unless the hang-up comes after the call
        irs.apply(np.zeros((2, 8)))
    assert board.heard[2:] == [b"000", b"100"]


def test_a_connection_that_the_far_end_has_reset_is_closed_too(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    link = SerialLink(f"socket://127.0.0.1:{server.getsockname()[1]}", 9600, 5)
    ours = link._port._socket
    with server.accept()[0] as far_end:
        far_end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert select.select([ours], [], [], 5)[0]
    link.close()
    assert ours.fileno() == -1
