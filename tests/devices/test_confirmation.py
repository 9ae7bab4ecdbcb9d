"""Every front says how much is known of a latch, and only a read-back is called confirmed."""

import json
import time

import pytest
from helpers import daemon, described, distrusted, eventually, posix_only, rows_of, simulator, toml
from lab_boards import Sketch, plugged

import irsctl

KINDS = {
    "read-back": described(4, 6),
    "acknowledged": described(4, 6, read=None),
    "sent": described(4, 6, read=None, set={"send": "P${digits}\n"}),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
def test_the_command_says_it(kind, cli, write):
    tile = "--surface", write("s.toml", toml(KINDS[kind]))
    printed, answer = (cli("steer", "--to", 20, *tile, *more) for more in ([], ["--json"]))
    assert kind in printed.out.splitlines()[-1]
    assert ("onfirmed" in printed.out) == answer.json["verified"] == (kind == "read-back")
    assert answer.json["confirmation"] == kind
    assert (cli("status", *tile, "--json").json["states"] is None) == (kind != "read-back")
    assert ("no read-back" in cli("status", *tile).out) == (kind != "read-back")


@each_kind
@distrusted
def test_logs_and_calibrations_say_it(kind, tmp_path):
    with irsctl.open("sim://", KINDS[kind]) as irs, irs.instrument("sim://", to=(30, 20)) as bench:
        steps = irs.sweep([10, 20], bench, log=tmp_path / "sweep.csv")
        irs.optimize(bench, log=tmp_path / "search.csv")
        result = irs.calibrate(bench, tmp_path / "cal.csv", to=(30, 20))
        assert irs.fit_log(tmp_path / "search.csv").readings > 90
    rows = rows_of(tmp_path / "sweep.csv") + rows_of(tmp_path / "search.csv")
    verified = kind == "read-back"
    assert {(row["confirmation"], row["verified"]) for row in rows} == {(kind, f"{verified:d}")}
    assert {(step.confirmation, step.verified) for step in steps} == {(kind, verified)}
    assert (result.confirmation, result.held_out_error_db < -10) == (kind, True)
    assert f"confirmation: {kind}" in (tmp_path / "cal.csv").read_text()


@distrusted
def test_a_resumed_run_keeps_the_weakest(tmp_path):
    for verify, count in [(True, 9), (False, 9), (True, 999)]:
        with (
            irsctl.open("sim://", KINDS["read-back"], verify=verify) as irs,
            irs.instrument("sim://", to=(30, 20)) as bench,
        ):
            readings = (bench() for _ in range(count))
            try:
                result = irs.calibrate(readings.__next__, tmp_path / "c.csv", to=(30, 20))
            except StopIteration:
                continue
    assert result.confirmation == "acknowledged"
    assert all(map(json.loads, (tmp_path / "c.run.jsonl").read_text().splitlines()))


@pytest.mark.parametrize(
    ("keys", "options", "confirmation"),
    [
        ("demo", {"verify": False}, "read-back"),
        ("open-source-ris", {"verify": False}, "acknowledged"),
        (described(), {"verify": False}, "acknowledged"),
        (described(read=None, set=[{"send": "a", "expect": "b"}, {"send": "${hex}"}]), {}, "sent"),
        (described(read=None, set={"send": "${hex};", "expect": "=${crc32}"}), {}, "read-back"),
    ],
)
def test_it_follows_from_the_last_reply(keys, options, confirmation):
    with irsctl.open("sim://", keys, **options) as irs:
        (step,) = irs.sweep([20], lambda: 0)
        assert (irs.confirmation, step.verified) == (confirmation, keys == "demo")


@posix_only
@each_kind
def test_the_daemon_says_it_and_sends_nothing_unasked(kind, tmp_path, write):
    with plugged(board := Sketch(24)) as address:
        options = "--surface", write("s.toml", toml(KINDS[kind])), "--device", address
        with daemon(tmp_path, *options) as one, irsctl.connect(one.url) as irs:
            steps = irs.sweep([10, 20], lambda: -40)
            time.sleep(1.1)  # two of its checks
            state = one.ok("state")
            assert {irs.confirmation, state["confirmation"], steps[0].confirmation} == {kind}
            assert (state["ok"], board.latches) == (True, 2)
            if kind != "read-back":
                with pytest.raises(irsctl.InputError, match="no read-back"):
                    irs.read_states()
        with daemon(tmp_path, *options) as one:
            assert one.ok("read", {})["confirmation"] == kind
            assert board.latches == (2 if kind == "read-back" else 3)


@posix_only
def test_a_calibration_on_the_simulators_bench_is_marked_synthetic(cli, write, tmp_path):
    where = "--surface", write("s.toml", toml(KINDS["acknowledged"])), "--to", "30,20"
    with simulator(*where, "--bench", "keysight", tiles=2) as (tile, analyser):
        options = "--device", tile, "--instrument", analyser, "--span", "2.9e9,3.1e9", "--points", 2
        printed = cli("calibration", "measure", *where, *options, "-o", tmp_path / "c.csv").out
    assert ("Synthetic" in printed, "acknowledged" in printed) == (True, True)


@posix_only
def test_the_daemon_reports_a_late_failure_and_does_not_send_again(tmp_path, write):
    with plugged(board := Sketch(99)) as address:  # it finds every line too short
        options = "--surface", write("s.toml", toml(KINDS["sent"])), "--device", address
        with daemon(tmp_path, *options) as one:
            board.receive = lambda data: time.sleep(0.1) or b"ERR\n"
            one.ok("steer", {"to": 20})
            eventually(lambda: not one.ok("health")["ok"])
            time.sleep(1.1)
            assert "ERR" in one.ok("health")["tiles"][0]["error"]
    assert len(board.heard) == 1
