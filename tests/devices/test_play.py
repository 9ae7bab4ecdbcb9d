"""Timed sequences from the host's side, against the C firmware and the simulated tile."""

import signal
import subprocess
import time

import numpy as np
import pytest
from c_tile import c_tile, needs_cc
from helpers import (
    IRSCTL,
    daemon,
    described,
    eventually,
    first_line,
    posix_only,
    running,
    serving,
    surface,
)
from oracles import bit_string
from stepped_tile import SteppedTile

import irsctl
from firmware_protocol import Identity
from irsctl.sim.endpoints import PtyEndpoint
from irsctl.sim.line import Conditions, Line
from irsctl.sim.native_tile import NativeTile

IDENTITY = Identity(16, 16, 1, 48, 4, True, "T")
ONES = np.ones((16, 16), int)
only_c = pytest.mark.parametrize("tile", [pytest.param("c", marks=needs_cc)], indirect=True)


@pytest.fixture(params=[pytest.param("c", marks=needs_cc), "python"])
def tile(request, builds, stack):
    if request.param == "python":
        return SteppedTile(IDENTITY)
    options = {"no_timer": 1} if request.param == "no timer" else {}
    return stack.enter_context(c_tile(builds, IDENTITY, **options))


@pytest.fixture
def irs(tile, attach):
    with irsctl.open(attach(Line(tile, Conditions()), "sim"), surface(16, 16)) as irs:
        yield irs


@pytest.fixture
def book(irs):
    return irs.codebook(random=3)


def shown(tile, periods):
    """The outputs now, and after each of so many periods."""
    seen = [tile.outputs]
    for _ in range(periods):
        tile.signal("p")
        seen.append(tile.outputs)
    return seen


def entries(book, *indices):
    return [bit_string(book[i]) for i in indices]


def test_it_loops_unconfirmed_and_ends_on_entry_0(irs, tile, book):
    irs.apply(book[1])
    tiles = irs._rig.tiles
    with irs.play(book, period_s=0.001):
        assert shown(tile, 4) == entries(book, 0, 1, 2, 0, 1)
        with pytest.raises(irsctl.DeviceError, match="playing a timed sequence"):
            irs.read_states()
        assert (tiles.confirmed, tiles.hold_confirmed()) == (None, False)
        assert not tiles.call(lambda deadline: tiles.wall.holds(book[1].ravel(), deadline))
        assert irs.tiles()[0].serial == "T"
    assert shown(tile, 2) == entries(book, 0, 0, 0)
    assert (tiles.hold_confirmed(), irs.read_states().tolist()) == (True, book[0].tolist())
    irs.recall(2)
    assert tile.outputs == bit_string(book[2])


def test_a_codebook_is_stored_only_if_the_tile_lacks_it(irs, tile, book, tmp_path, mocker):
    store = mocker.spy(irs._rig, "store")
    book.save(tmp_path / "book.json")
    irs.play(book, 0.001)
    irs.play(tmp_path / "book.json", np.float32(0.002))
    assert store.call_count == 1
    tile.boot()
    irs.play(book, 0.001)
    assert (store.call_count, shown(tile, 1)) == (2, entries(book, 0, 1))
    irs.play(irs.codebook([book[2], book[1], book[0]]), 0.001)
    assert (store.call_count, shown(tile, 1)) == (3, entries(book, 2, 1))


@pytest.mark.parametrize("update", ["apply", "recall", "sweep"])
def test_the_states_of_another_update_stay(irs, tile, book, update):
    with irs.play(book, period_s=0.001):
        getattr(irs, update)({"apply": book[2], "recall": 2, "sweep": [book[2]]}[update])
        assert shown(tile, 2) == entries(book, 2, 2, 2)
    assert tile.outputs == bit_string(book[2])


def test_a_later_sequence_outlives_the_block(irs, tile, book):
    with irs.play(book, period_s=0.001):
        irs.play(book, period_s=0.001)
    assert shown(tile, 2) == entries(book, 0, 1, 2)


def test_storing_stops_it_and_the_block_still_ends_on_entry_0(irs, tile, book):
    with irs.play(book, period_s=0.001):
        tile.signal("p")
        irs.store(irs.codebook([ONES]))
        assert shown(tile, 1) == entries(book, 1, 1)
        assert np.array_equal(irs.read_states(), book[1])
    assert np.array_equal(irs.read_states(), book[0])


@pytest.mark.parametrize("then_update", [False, True])
def test_a_reboot_fails_the_block(irs, tile, book, then_update):
    playing = irs.play(book, period_s=0.001)
    tile.boot()
    if then_update:
        irs.apply(ONES)
    with pytest.raises(irsctl.DeviceError, match="stopped playing.*power supply"), playing:
        pass
    assert np.array_equal(irs.read_states(), ONES if then_update else book[0])


@only_c
@pytest.mark.parametrize(("event", "words"), [("t", "stopped playing"), ("pmp", "missed steps")])
def test_a_trigger_or_a_missed_step_fails_the_block(irs, tile, book, event, words):
    with pytest.raises(irsctl.DeviceError, match=words), irs.play(book, period_s=0.001):
        tile.signal(event)
    assert shown(tile, 1) == entries(book, 0, 0)
    with irs.play(book, period_s=0.001):  # the fault is not carried over
        tile.signal("p")
    tile.signal("t")
    assert tile.outputs == bit_string(book[1])


def test_another_programs_sequence_is_not_taken_for_ours(irs, book):
    with irsctl.open("sim://", surface(16, 16)) as other:  # on the same line
        playing = irs.play(book, period_s=0.001)
        other.play(book, period_s=0.002)
    with pytest.raises(irsctl.DeviceError, match="stopped playing"), playing:
        pass


@pytest.mark.parametrize("reboots", [False, True])
def test_an_exception_from_the_block_is_not_hidden(irs, tile, book, reboots):
    playing = irs.play(book, period_s=0.001)
    if reboots:
        tile.boot()
    with pytest.raises(KeyboardInterrupt) as caught, playing:
        raise KeyboardInterrupt
    assert ("stopped playing" in str(getattr(caught.value, "__notes__", ""))) == reboots
    assert shown(tile, 1) == entries(book, 0, 0)


@pytest.mark.parametrize(
    ("period_s", "words"),
    [
        (0.000227, "0.000227 s is too short.*at least 0.000228 s"),
        (1e-9, "too short"),
        (60.000001, "too long.*at most 60 s"),
        (1e30, "too long"),
        (0, "period_s: give the seconds"),
        (float("nan"), "period_s: nan is not a finite"),
        ("soon", "period_s: 'soon' is not a number"),
    ],
)
def test_a_refused_period_changes_nothing(irs, tile, book, period_s, words):
    other = irs.codebook([ONES])
    with irs.play(book, period_s=0.000228):
        with pytest.raises(irsctl.InputError, match=words):
            irs.play(other, period_s)
        assert shown(tile, 2) == entries(book, 0, 1, 2)
    with pytest.raises(irsctl.InputError, match=words):
        irs.play(other, period_s)
    assert irs._rig.tiles.hold_confirmed()


def test_a_codebook_that_does_not_fit_is_refused(irs, tile):
    with pytest.raises(irsctl.InputError, match="can store 4 patterns, not 5"):
        irs.play(irs.codebook(random=5), period_s=0.001)
    assert tile.latches == 0


@needs_cc
@pytest.mark.parametrize("tile", ["no timer"], indirect=True)
def test_firmware_without_a_timer_is_named_and_keeps_working(irs, tile, book):
    irs.store(book)
    with pytest.raises(irsctl.InputError, match="firmware cannot play.*Flash the current"):
        irs.play(irs.codebook([ONES]), period_s=0.001)
    irs.recall(1)
    assert tile.outputs == bit_string(book[1])


@pytest.mark.parametrize(
    ("description", "words"),
    [
        ("open-source-ris", "only a tile with the native protocol"),
        (described(), "only a tile with the native protocol"),
        (
            surface(4, 8, tiles=[{"origin": [0, at], "shape": [4, 4]} for at in (0, 4)]),
            "2 tiles, and their separate clocks",
        ),
    ],
)
def test_other_protocols_and_walls_are_refused(description, words):
    with irsctl.open("sim://", description) as irs:
        with pytest.raises(irsctl.InputError, match=words):
            irs.play(irs.codebook([0, 20]), period_s=0.01)
        assert not any(line.tile.latches for line in irs._rig.lines)


def test_on_a_faulty_line_a_success_means_that_it_played(attach):
    tile, played = SteppedTile(IDENTITY), 0
    line = Line(tile, Conditions(faults=0.2, delay_s=0.002))
    with irsctl.open(attach(line, "sim"), surface(16, 16), timeout_s=0.5) as irs:
        book = irs.codebook(random=2)
        for _ in range(40):
            try:
                with irs.play(book, period_s=0.001):
                    seen = shown(tile, 2)
            except (irsctl.DeviceError, irsctl.IrsWarning):
                continue
            assert seen + shown(tile, 1) == entries(book, 0, 1, 0, 0, 0)
            played += 1
    assert (played > 10, line.injected["reboot"] > 0) == (True, True)


def test_the_simulated_outputs_follow_the_clock(attach):
    tile = SteppedTile(IDENTITY)
    with irsctl.open(attach(Line(tile, Conditions()), "sim"), surface(16, 16)) as irs:
        irs.play(book := irs.codebook(random=3), period_s=1 / 300)
    for tile.now_ns, index in [(3_332_999, 0), (3_333_000, 1), (3_333_000 * 3002, 2)]:
        assert tile.outputs == bit_string(book[index])


@pytest.fixture
def on_pty(stack):
    """A simulated tile like the demo surface's, and its pty."""
    tile = NativeTile(IDENTITY._replace(rows=30, columns=30))
    return tile, stack.enter_context(serving(PtyEndpoint(Line(tile, Conditions()))))[0]


def leave_playing(pty):
    with irsctl.open(pty) as irs:
        irs.play(irs.codebook([0, 20]), period_s=0.001)


@posix_only
class TestCommand:
    def test_it_plays_for_the_duration(self, cli, on_pty):
        tile, pty = on_pty
        result = cli(
            "play",
            "--random",
            3,
            "--period",
            1 / 300,
            "--duration",
            0.01,
            "--device",
            pty,
            "--json",
        ).json
        assert (result["patterns"], result["period_s"]) == (3, 0.003333)
        assert (tile.latches, tile._playing, tile.outputs) == (2, None, tile._slots[0])

    def test_it_notices_a_reboot_without_being_stopped(self, cli, on_pty, mocker):
        tile, pty = on_pty
        clock = mocker.patch("irsctl.cli.play_command.time", perf_counter=time.perf_counter)
        clock.sleep.side_effect = lambda _: tile.boot()
        outcome = cli("play", "--theta", "0,20", "--period", 0.001, "--device", pty)
        assert (outcome.status, "stopped playing" in outcome.err) == (3, True)

    def test_ctrl_c_stops_it(self, on_pty):
        tile, pty = on_pty
        command = *IRSCTL, "play", "--random", 2, "--period", 0.001, "--device", pty
        with running(*command, stderr=subprocess.STDOUT) as process:
            assert first_line(process).startswith("Playing 2 pattern(s)")
            process.send_signal(signal.SIGINT)
            assert b"entry 0" in process.communicate(timeout=30)[0]
        assert (process.returncode, tile._playing, tile.outputs) == (0, None, tile._slots[0])

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ("--period 0.0001", "at least 0.000552 s"),
            ("--period 0", "--period: give"),
            ("--period 1 --duration nan", "--duration: give"),
            ("", "--period"),
        ],
    )
    def test_bad_times_are_refused(self, cli, options, words):
        outcome = cli("play", "--random", 2, *options.split())
        assert (outcome.status, words in outcome.err) == (2, True)

    def test_status_says_that_it_plays(self, cli, on_pty):
        tile, pty = on_pty
        leave_playing(pty)
        assert "playing a timed sequence" in cli("status", "--device", pty).out
        result = cli("status", "--device", pty, "--json").json
        assert (result["states"], result["playing"], bool(tile._playing)) == (None, True, True)


@posix_only
def test_a_daemon_lets_a_tile_play_until_it_has_states_to_hold(on_pty, tmp_path):
    tile, pty = on_pty
    leave_playing(pty)
    with daemon(tmp_path, "--device", pty) as served, irsctl.connect(served.url) as irs:
        state = served.ok("state")
        assert (state["ok"], state["states"]) == (True, None)
        with pytest.raises(irsctl.DeviceError, match="playing a timed sequence"):
            irs.read_states()
        with pytest.raises(irsctl.InputError, match="a daemon .* plays no timed sequence"):
            irs.play(irs.codebook([0]), period_s=0.001)
        assert (tile.latches, served.ok("state")["codebook"]["entries"]) == (1, 0)
        states = irs.steer(to=40).states
    leave_playing(pty)
    with daemon(tmp_path, "--device", pty):
        eventually(lambda: tile.outputs == bit_string(states))
