"""No reading is kept as good unless the tiles held their states throughout."""

import json
import time
import warnings

import numpy as np
import pytest
from c_tile import needs_cc
from helpers import SAMPLES, daemon, eventually, posix_only, rows_of, serving, surface
from reboots import tally

import irsctl
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.endpoints import PtyEndpoint
from irsctl.sim.line import Conditions, line_for

DEAF = Conditions(faults=1, kinds="lost-reply")
PROTOCOLS = ["native", "open-source-ris"]
ENDS = {"source": (-10, 0), "to": (35, 50)}


class Witness:
    """Reads the tile's own outputs as a number, after any mishap that is due at that call."""

    def __init__(self, line, mishaps):
        self.line, self.mishaps, self.calls = line, mishaps, 0

    def __call__(self):
        self.calls += 1
        self.mishaps.get(self.calls, lambda: None)()
        signs = 1 - 2.0 * np.unpackbits(np.frombuffer(self.line.tile.outputs, np.uint8))
        return link(signs)


def link(signs):
    row, column = np.divmod(np.arange(len(signs)), 16 if len(signs) == 256 else 6)
    return complex(2 + signs @ np.exp(1j * np.pi * (0.195 * column - 0.439 * row)))


def true_value(digits):
    return link(1 - 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(digits[2:]), np.uint8)))


def assert_all_true(rows):
    for row in rows:
        reading = complex(float(row["reading_re"]), float(row["reading_im"]))
        assert (reading, row["verified"]) == (true_value(row["states"]), "1")


@needs_cc
@pytest.mark.parametrize("through_daemon", [False, True], ids=["open", "connect"])
@pytest.mark.parametrize("tiles", [1, 2])
@pytest.mark.statistical
def test_random_reboots_of_the_c_firmware(tiles, through_daemon, builds, tmp_path):
    """benchmarks/held_states.py is the long version."""
    counts = tally(tmp_path, builds, tiles, through_daemon, readings=250, seed=1, rate=0.01)
    assert counts["taken"] > counts["good"] >= 250
    assert (counts["wrong"], counts["marked"]) == (0, 0)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("call", [1, 2, 3], ids=["first", "middle", "last"])
def test_a_reboot_just_before_a_quick_reading_in_a_sweep(protocol, call, tmp_path):
    with irsctl.open("sim://?delay_s=0", surface(16, 16, protocol=protocol)) as irs:
        measure = Witness(irs._rig.lines[0], {call: irs._rig.lines[0].reboot})
        with pytest.warns(irsctl.IrsWarning, match="taken again"):
            steps = irs.sweep([20, 30, 40], measure, log=tmp_path / "log.csv")
    assert_all_true(rows := rows_of(tmp_path / "log.csv"))
    assert ([row["index"] for row in rows], measure.calls) == (["0", "1", "2"], 4)
    assert [step.index for step in steps if step.warnings] == [call - 1]


def test_a_reboot_whose_banner_is_lost_is_noticed_by_the_silence(tmp_path):
    def reboot_unheard():
        line.reboot()
        line._replies.clear()

    with irsctl.open("sim://", "open-source-ris") as irs:
        measure = Witness(line := irs._rig.lines[0], {2: reboot_unheard})
        with pytest.warns(irsctl.IrsWarning, match="taken again"):
            irs.sweep([20, 30, 40], measure, log=tmp_path / "log.csv")
    assert_all_true(rows_of(tmp_path / "log.csv"))


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_a_noisy_line_costs_one_reading_and_then_only_time(tmp_path):
    with irsctl.open("sim://?faults=0.2&kinds=flipped-bit", "open-source-ris", timeout_s=1) as irs:
        irs.sweep(range(30), measure := Witness(irs._rig.lines[0], {}), log=tmp_path / "log.csv")
    assert_all_true(rows_of(tmp_path / "log.csv"))
    assert measure.calls <= 31


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize("calls", [[1], [20], [58], [59], [60], [59, 60], range(3, 60, 4)], ids=str)
def test_optimize_keeps_no_spoiled_reading_and_stays_in_its_budget(calls, tmp_path):
    with irsctl.open("sim://?delay_s=0", surface()) as irs:
        line = irs._rig.lines[0]
        measure = Witness(line, dict.fromkeys(calls, line.reboot))
        best = irs.optimize(measure, 60, log=tmp_path / "log.csv")
        assert np.array_equal(irs.read_states(), best.states)
    assert_all_true(rows_of(tmp_path / "log.csv"))
    assert best.readings == measure.calls <= 60
    assert best.measured_db == pytest.approx(20 * np.log10(abs(link(1 - 2 * best.states.ravel()))))
    assert "lost their states" in best.warnings[0]


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_without_verifying_a_calibration_still_keeps_no_reading_under_a_damaged_digit(
    tmp_path, mocker
):
    def damaged(data):
        is_due = data.startswith(b"!0x") and line.tile.latches % 10 == 3
        return receive(
            b"!0x" + (b"1" if data[3:4] == b"0" else b"0") + data[4:] if is_due else data
        )

    described = surface(16, 16, protocol="open-source-ris", groups="4x4")
    with irsctl.open("sim://", described, verify=False) as irs:
        receive = (line := irs._rig.lines[0]).tile.receive
        mocker.patch.object(line.tile, "receive", damaged)
        result = irs.calibrate(measure := Witness(line, {}), tmp_path / "cal.csv", to=(10, 40))
    records = map(json.loads, (tmp_path / "cal.run.jsonl").read_text().splitlines()[1:])
    assert all(complex(*one["values"]) == true_value(one["states"]) for one in records)
    assert measure.calls > result.readings


def test_tiles_that_never_hold_their_states_end_the_run():
    with (
        irsctl.open("sim://?delay_s=0", surface()) as irs,
        pytest.warns(irsctl.IrsWarning, match="taken again"),
        pytest.raises(irsctl.DeviceError, match="5 times running"),
    ):
        irs.sweep([20, 30], irs._rig.lines[0].reboot)


@pytest.mark.parametrize("pause_s", [0, 0.03], ids=["quick", "slow"])
def test_a_reading_that_cannot_be_checked_is_kept_and_marked(pause_s, tmp_path):
    def lose_the_link():
        line.conditions = DEAF
        time.sleep(pause_s)

    with irsctl.open("sim://", surface(), timeout_s=0.3) as irs:
        measure = Witness(line := irs._rig.lines[0], {2: lose_the_link})
        with pytest.raises(irsctl.DeviceError, match="silent"):
            irs.sweep([20, 30, 40], measure, log=tmp_path / "log.csv")
    assert [row["verified"] for row in rows_of(tmp_path / "log.csv")] == ["1", "0"]


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_a_run_keeps_an_unchecked_reading_apart_and_takes_it_again(tmp_path):
    def records():
        return list(map(json.loads, (tmp_path / "cal.run.jsonl").read_text().splitlines()))

    with irsctl.open("sim://?delay_s=0", surface(), timeout_s=0.3) as irs:
        line, healthy = irs._rig.lines[0], irs._rig.lines[0].conditions
        measure = Witness(line, {9: line.reboot, 21: lambda: setattr(line, "conditions", DEAF)})
        with pytest.raises(irsctl.DeviceError):
            irs.calibrate(measure, tmp_path / "cal.csv", **ENDS)
        assert (len(records()), records()[-1]["verified"]) == (21, False)
        line.conditions = healthy
        assert irs.calibrate(measure, tmp_path / "cal.csv", **ENDS).readings == measure.calls - 2
    assert records()[20]["states"] == records()[21]["states"]
    assert all(complex(*one["values"]) == true_value(one["states"]) for one in records()[1:])


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_a_format_1_run_becomes_format_2_when_it_needs_that(tmp_path):
    lines = (SAMPLES / "run-1.jsonl").read_text().splitlines(keepends=True)
    (run := tmp_path / "cal.run.jsonl").write_text("".join(lines[:-1]))
    run.write_text(run.read_text().replace("irsctl's simulated bench", "the user's own"))
    last = complex(*json.loads(lines[-1])["values"])
    with irsctl.open("sim://", surface(2, 3), [0.9, -0.7j], timeout_s=0.3) as irs:
        line, healthy = irs._rig.lines[0], irs._rig.lines[0].conditions
        with pytest.raises(irsctl.DeviceError):
            irs.calibrate(
                lambda: setattr(line, "conditions", DEAF) or last, tmp_path / "cal.csv", to=20
            )
        line.conditions = healthy
        assert irs.calibrate(lambda: last, tmp_path / "cal.csv", to=20).readings == 35
    header, *records = run.read_text().splitlines(keepends=True)
    assert (json.loads(header)["format"], records[:-2]) == (2, lines[1:-1])


@posix_only
@pytest.mark.parametrize("mishap", ["reboot", "another client", "and back"])
def test_through_the_daemon_a_mended_mishap_is_noticed(mishap, tmp_path, stack):
    line = line_for(load_surface("open-source-ris").surface, 0, Conditions(delay_s=0))
    (pty,) = stack.enter_context(serving(PtyEndpoint(line)))
    one = stack.enter_context(daemon(tmp_path, "--surface", "open-source-ris", "--device", pty))

    def disturb():
        held = line.tile.outputs
        if mishap == "reboot":
            line.reboot()
            eventually(lambda: line.tile.outputs == held)
        else:
            one.ok("steer", {"to": -50})
        if mishap == "and back":
            one.ok("apply", {"states": held.hex()})

    with irsctl.connect(one.url) as irs, pytest.warns(irsctl.IrsWarning, match="taken again"):
        irs.sweep([20, 30, 40], measure := Witness(line, {2: disturb}), log=tmp_path / "log.csv")
    assert_all_true(rows_of(tmp_path / "log.csv"))
    assert measure.calls == 4


def test_a_warning_comes_each_time_and_is_in_the_result(tmp_path):
    with (
        irsctl.open("sim://?delay_s=0", surface()) as irs,
        warnings.catch_warnings(record=True, action="default") as shown,
    ):
        line = irs._rig.lines[0]
        for _ in range(2):  # without `measure`, a lost step can only be marked
            steps = irs.sweep([20, 30], on_step=lambda step: step.index and line.reboot())
            assert [step.verified for step in steps] == [True, False]
            assert "lost the states of step 1" in steps[1].warnings[0]
        results = [irs.calibrate(Witness(line, {}), tmp_path / "c.csv", **ENDS) for _ in range(3)]
    texts = [str(one.message) for one in shown]
    assert [sum(part in text for text in texts) for part in ("step 1", "finished")] == [2, 2]
    assert ["finished" in str(result.warnings) for result in results] == [False, True, True]
    assert {one.filename for one in shown} == {__file__}
