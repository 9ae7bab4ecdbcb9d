import time

import numpy as np
import pytest
from helpers import ROOT, eventually, posix_only, simulator, surface
from oracles import bit_string

import irsctl
from irsctl.sim.line import Conditions

PAIR = surface(2, 6, tiles=[{"shape": [2, 3]}, {"shape": [2, 3], "origin": [0, 3]}])
DEAF = Conditions(faults=1, kinds="lost-reply")


@pytest.mark.parametrize(
    ("tile", "outputs"),
    [
        ({}, [1, 2, 3, 4, 5, 6]),
        ({"rotation": 90}, [3, 6, 2, 5, 1, 4]),  # its top left corner hangs at the top right
        ({"rotation": 180}, [6, 5, 4, 3, 2, 1]),
        ({"rotation": 270}, [4, 1, 5, 2, 6, 3]),
        ({"mirror": True}, [3, 2, 1, 6, 5, 4]),
        ({"mirror": True, "rotation": 90}, [6, 3, 5, 2, 4, 1]),
        ({"order": "columns"}, [1, 4, 2, 5, 3, 6]),
        ({"order": "serpentine-rows"}, [1, 2, 3, 6, 5, 4]),
        ({"order": "serpentine-columns"}, [1, 4, 5, 2, 3, 6]),
        ({"order": [-1, 5, 4, 3, -1, 0, 1, 2]}, [0, 6, 5, 4, 0, 1, 2, 3]),
        ({"order": [0, 1, 2, -1, 3, 4, 5], "inverted": True}, [6, 5, 4, 0, 3, 2, 1]),
        ({"rotation": 180, "inverted": [0]}, [1, 5, 4, 3, 2, 1]),
    ],
    ids=str,
)
def test_mounting_and_wiring(tile, outputs):
    with irsctl.open("sim://", surface(2, 3, states=8, tiles=[tile])) as irs:
        irs.apply([[1, 2, 3], [4, 5, 6]])
        assert irs._rig.lines[0].tile.outputs == bit_string(outputs, 3)
        assert irs.read_states().tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_tile_with_one_output_for_each_column():
    with irsctl.open(
        "sim://", surface(2, 3, groups="columns", tiles=[{"order": [3, 4, 5]}])
    ) as irs:
        irs.apply([[1, 0, 1]] * 2)
        assert irs._rig.lines[0].tile.outputs == bit_string([1, 0, 1])
        assert irs.read_states().tolist() == [[1, 0, 1]] * 2
        with pytest.raises(irsctl.InputError, match=r"\(0, 2\) and \(1, 2\) share a control line"):
            irs.apply([[1, 0, 1], [1, 0, 0]])


@posix_only
def test_a_wall_with_two_tiles_upside_down_forms_the_beam_of_one_surface():
    wall, request = ROOT / "calibration" / "wall-2x2.toml", {"to": (25, 40), "source": (-10, 0)}
    with irsctl.open("sim://", surface(32, 32, pitch_m=[0.02, 0.013], frequency_hz=5.53e9)) as irs:
        whole = irs.steer(**request)
    with simulator("--surface", wall, tiles=4) as ptys:
        with irsctl.open(ptys, wall) as irs:
            assert irs.steer(**request).gain_db == whole.gain_db
        held = []
        for pty in ptys:
            with irsctl.open(pty, "open-source-ris") as one:
                held.append(one.read_states())
    as_mounted = np.block([held[:2], [held[2][::-1, ::-1], held[3][::-1, ::-1]]])
    assert np.array_equal(as_mounted, whole.states)


def test_no_native_tile_latches_unless_all_have_staged():
    with irsctl.open("sim://", PAIR, timeout_s=0.3) as irs:
        irs._rig.lines[1].conditions = DEAF
        with pytest.raises(irsctl.DeviceError, match=r"(?s)0 .* not changed.*1 .* did not latch"):
            irs.apply(np.ones((2, 6)))
        assert [line.tile.latches for line in irs._rig.lines] == [0, 0]


def test_a_failure_says_which_tiles_hold_what():
    with irsctl.open("sim://", ROOT / "calibration" / "wall-2x2.toml", timeout_s=0.4) as irs:
        irs._rig.lines[2].conditions = DEAF
        with pytest.raises(irsctl.DeviceError) as failure:
            irs.apply(np.ones((32, 32)))
        report = str(failure.value).splitlines()
        assert ["holds the new states" in line for line in report[1:]] == [True, True, False, True]
        assert "tile 2 (sim://) holds unknown states" in report[3]


@pytest.mark.parametrize("hit", [1, 2])
def test_a_tile_that_reboots_while_another_is_slow_is_mended(mocker, hit):
    with irsctl.open("sim://", PAIR) as irs:
        first, second = (line.tile for line in irs._rig.lines)
        receive = second.receive

        def receive_after_a_dip(data):
            if second._staged and second.latches == 0 and first.latches < 2 and not dips:
                if first.latches:
                    dips.append([tile.boot() for tile in (first, second)[:hit]])
                return b""
            return receive(data)

        dips = []
        mocker.patch.object(second, "receive", receive_after_a_dip)
        irs.apply(np.ones((2, 6)))
        assert dips
        assert first.outputs == second.outputs == b"\xfc"


@pytest.mark.parametrize("hold_up", ["a slow reply", 1, 2, 3, 4], ids=str)
@pytest.mark.parametrize("protocol", ["native", "open-source-ris"])
def test_a_tile_that_reboots_after_confirming_is_mended_however_the_call_was_held_up(
    protocol, hold_up, mocker
):
    """Tile 0 reboots during tile 1's one slow reply, or during the last of its lost ones."""
    halves = [{"shape": [16, 16]}, {"shape": [16, 16], "origin": [0, 16]}]
    with irsctl.open("sim://?delay_s=0", surface(16, 32, tiles=halves, protocol=protocol)) as irs:
        first, second = irs._rig.lines
        receive, mishaps = second.tile.receive, []

        def held_up(data):
            reply = receive(data)
            if not second.tile.latches or len(mishaps) == (1 if type(hold_up) is str else hold_up):
                return reply
            mishaps.append(eventually(lambda: first.tile.latches))
            if hold_up in ("a slow reply", len(mishaps)):
                time.sleep(0.05)
                first.reboot()
            if hold_up == "a slow reply":
                time.sleep(0.04)
                return reply
            return b""

        mocker.patch.object(second.tile, "receive", held_up)
        irs.apply(np.ones((16, 32)))
        assert first.tile.outputs == second.tile.outputs == b"\xff" * 32
        assert first.tile.latches > 1


def test_a_failures_report_does_not_vouch_for_a_tile_that_has_since_rebooted(mocker):
    def silent_at_the_latch(data):
        if not second.tile._staged:
            return receive(data)
        eventually(lambda: first.tile.latches)
        first.reboot()
        return b""

    with irsctl.open("sim://?delay_s=0", PAIR, timeout_s=0.3) as irs:
        first, second = irs._rig.lines
        receive = second.tile.receive
        mocker.patch.object(second.tile, "receive", silent_at_the_latch)
        with pytest.raises(irsctl.DeviceError, match=r"tile 0 \S+ holds unknown states"):
            irs.apply(np.ones((2, 6)))


def test_a_wall_with_two_slow_links_is_not_asked_for_ever():
    thirds = [{"shape": [2, 2], "origin": [0, column]} for column in (0, 2, 4)]
    links = [f"sim://?faults={min(s, 1)}&kinds=late-reply&delay_s={s / 100}" for s in (0, 4, 8)]
    with irsctl.open(links, surface(2, 6, tiles=thirds), timeout_s=30) as irs:
        irs.apply(np.ones((2, 6)))
        assert all(line.exchanges < 15 for line in irs._rig.lines)


@posix_only
def test_one_port_under_two_names_is_caught(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    with pytest.raises(irsctl.InputError, match="tiles 0 .* and 1 .* name the same port"):
        irsctl.open([tmp_path / "ttyUSB0", tmp_path / "by-id"], PAIR)
    with pytest.raises(irsctl.InputError, match=r"1 address\(es\) for 2 tile"):
        irsctl.open(tmp_path / "ttyUSB0", PAIR)
