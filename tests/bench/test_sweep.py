import csv
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import IRSCTL, ROOT, eventually, posix_only, rows_of, running, simulator, surface
from oracles import bit_string

import irsctl


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface()) as irs:
        yield irs


@pytest.fixture
def clock(mocker):
    """Time that passes only in sleeps, each of which overshoots by 3 ms."""

    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.003

    mocker.patch("irsctl.support.progress.time", clock := Clock())
    return mocker.patch("irsctl.bench.sweep.time", clock)


def test_each_reading_is_taken_under_its_states_and_logged_at_once(irs, tmp_path):
    log = tmp_path / "log.csv"

    def measure():
        return {
            "held": "0x" + irs._rig.lines[0].tile.outputs.hex().upper(),
            "rows": len(rows_of(log)),
        }

    steps = irs.sweep([-20, (35, 90), 50], measure, log=log, source=10)
    rows = rows_of(log)
    assert [step.reading["rows"] for step in steps] == [0, 1, 2]
    assert [(row["theta_deg"], row["phi_deg"]) for row in rows][1] == ("35.0", "90.0")
    assert all(row["reading_held"] == row["states"] and row["simulated"] == "1" for row in rows)
    assert steps[2].gain_db == pytest.approx(irs.solve(50, source=10).gain_db)


def test_the_dwell_does_not_drift(irs, clock):
    steps = irs.sweep(range(80), lambda: clock.sleep(0.02), dwell_s=0.1, settle_s=0.01)
    assert [step.time_s for step in steps] == pytest.approx(0.1 * np.arange(80), abs=0.0031)


def test_a_stall_delays_later_steps_instead_of_cutting_them_short(irs, clock):
    delays = iter([0, 0, 1, 0, 0, 0])
    with pytest.warns(irsctl.IrsWarning, match="1 of 6 steps came late"):
        steps = irs.sweep(range(6), lambda: clock.sleep(next(delays)), dwell_s=0.1)
    assert np.diff([step.time_s for step in steps]).min() > 0.09


def test_complex_readings_get_two_columns_and_labels_stay_text(irs, write, tmp_path):
    book = write("p.json", '{"=1+1": "0x000001", "a,\\"b": "0x000002"}')
    irs.sweep(book, lambda: np.complex64(1 - 2j), log=tmp_path / "log.csv")
    rows = rows_of(tmp_path / "log.csv")
    assert [row["label"] for row in rows] == ["'=1+1", 'a,"b']
    assert (rows[0]["reading_re"], rows[0]["reading_im"]) == ("1.0", "-2.0")


def test_a_reading_of_a_new_kind_widens_the_log(irs, tmp_path):
    irs.sweep([0, 1, 2], iter([None, 2j, -3.5]).__next__, log=tmp_path / "log.csv")
    cells = [(row["reading"], row["reading_im"]) for row in rows_of(tmp_path / "log.csv")]
    assert cells == [("", ""), ("", "2.0"), ("-3.5", "")]


@pytest.mark.parametrize("preset", ["demo", "open-source-ris"])
def test_a_reading_during_which_a_tile_rebooted_is_taken_again(preset):
    def slow_instrument():
        calls.append(1)
        if len(calls) == 2:
            irs._rig.lines[0].reboot()
        time.sleep(0.03)
        return any(irs._rig.lines[0].tile.outputs)

    calls = []
    with irsctl.open("sim://?delay_s=0", preset) as irs:
        with pytest.warns(irsctl.IrsWarning, match="taken again"):
            assert [s.reading for s in irs.sweep([20, 30, 40], slow_instrument)] == [True] * 3
        with pytest.warns(irsctl.IrsWarning, match="lost the states of step 0"):
            irs.sweep([20, 30], on_step=lambda step: step.index or irs._rig.lines[0].reboot())


def test_a_measure_that_reuses_its_array_gives_each_step_its_own_reading(irs):
    buffer, nested = np.zeros(2), {"levels": [0]}

    def measure():
        buffer[:] += 1
        nested["levels"][0] += 1
        return buffer, nested

    readings = [step.reading for step in irs.sweep([0, 1, 2], measure)]
    assert [(array[0], rest["levels"]) for array, rest in readings] == [(n, [n]) for n in (1, 2, 3)]


def test_a_reading_that_cannot_be_copied_whole_is_copied_in_parts(irs):
    class Keys(dict):
        __getattr__ = dict.__getitem__

    def measure():
        buffer[:] += 1
        return {"trace": buffer, "view": memoryview(buffer), "port": sys.stdin, "odd": Keys(a=1)}

    buffer = np.zeros(1)
    readings = [step.reading for step in irs.sweep([0, 1], measure)]
    assert [(one["trace"][0], one["view"][0], one["odd"].a) for one in readings] == [
        (1, 1, 1),
        (2, 2, 1),
    ]


@pytest.mark.parametrize("measure", [None, lambda: 0], ids=["dwell", "measure"])
def test_a_finished_sweep_does_not_wait_for_another_turn(measure):
    def queue_a_long_turn(step):
        if step.index:
            pool.submit(irs.sweep, [0], lambda: done.wait(30))
            eventually(lambda: len(irs._rig.tiles.lock._queue) == 2)

    done = threading.Event()
    with irsctl.open("sim://", surface(), timeout_s=2) as irs, ThreadPoolExecutor(1) as pool:
        steps = irs.sweep([0, 10], measure, on_step=queue_a_long_turn)
        done.set()
    assert [step.verified for step in steps] == [True, True]


def test_numbers_as_text_are_logged_as_numbers_however_they_are_wrapped(irs, tmp_path):
    reading = {"a": ["-41.2"], "b": np.array(["-7\n"]), "c": b"-3", "d": "-cmd", "e": "0012"}
    irs.sweep([0], lambda: reading, log=tmp_path / "log.csv")
    (row,) = rows_of(tmp_path / "log.csv")
    cells = [row[f"reading_{key}"] for key in ("a_0", "b_0", "c", "d", "e")]
    assert cells == ["-41.2", "-7", "-3", "'-cmd", "0012"]


@pytest.mark.parametrize(
    "marker",
    [999.9, 9.99999e10, 9.9e37, -9.9e37, 9.91e37, -999, -999.99, -9999.0, np.float32(999.9)],
    ids=str,
)
@pytest.mark.parametrize(
    "wrap",
    [lambda x: x, str, lambda x: {"dbm": x, "bytes": 5000}, lambda x: np.array([1e6, x])],
    ids=["bare", "text", "mapping", "array"],
)
def test_a_marker_of_overload_is_kept_but_not_verified(marker, wrap, irs, tmp_path):
    readings = map(wrap, [marker, -41.2, marker, -40.0])
    with pytest.warns(irsctl.IrsWarning, match="overload.*marked unverified"):
        steps = irs.sweep(range(4), readings.__next__, log=tmp_path / "log.csv")
    assert [(step.verified, len(step.warnings)) for step in steps] == [(False, 1), (True, 0)] * 2
    assert [row["verified"] for row in rows_of(tmp_path / "log.csv")] == ["0", "1"] * 2


@pytest.mark.parametrize("readings", [[-41.2, 999], [-41.2, 9999.0], [0.1j, 9.91e37 + 0j]], ids=str)
def test_a_marker_after_a_sound_reading_is_kept_as_it_came(readings, irs):
    with pytest.warns(irsctl.IrsWarning, match="step 1"):
        steps = irs.sweep([0, 1], iter(readings).__next__)
    assert [(step.reading, step.verified) for step in steps] == [
        (readings[0], True),
        (readings[1], False),
    ]


@pytest.mark.parametrize(
    "readings",
    [
        [999, 12, 9999, 1000],
        [999.0, 9.99e8, 250.0],
        [941.3, 999.9, 9.99999e10],
        [-120.0, 450.0, -999.0],
        [1e-5, 0.0, 3e-7, 0.999],
        [2**200, 10**400, True, None, float("inf"), "overload", np.timedelta64(1, "s"), ["12E45"]],
    ],
    ids=["counts", "bits per second", "throughput", "offset in hertz", "error rates", "others"],
)
def test_numbers_of_other_kinds_stay_verified(readings, irs):
    steps = irs.sweep(range(len(readings)), iter(readings).__next__)
    assert [(s.reading, s.verified, s.warnings) for s in steps] == [(x, True, ()) for x in readings]


def test_a_reading_that_contains_itself_is_kept(irs):
    reading = [-41.2]
    reading.append(reading)
    assert irs.sweep([0], lambda: reading)[0].reading[1][1][0] == -41.2


def test_a_log_of_a_very_large_surface_gets_a_new_column(tmp_path):
    with irsctl.open("sim://", surface(1024, 512)) as irs:
        irs.sweep([0, 1], iter(['two "lines"\nof text', [5]]).__next__, log=tmp_path / "log.csv")
    limit = csv.field_size_limit(10**6)
    try:
        rows = rows_of(tmp_path / "log.csv")
    finally:
        csv.field_size_limit(limit)
    cells = [(row["reading"], row["reading_0"], len(row["states"])) for row in rows]
    assert cells == [('two "lines"\nof text', "", 131074), ("", "5", 131074)]


def test_closing_from_another_thread_ends_a_sweep():
    with (
        irsctl.open("sim://", timeout_s=0.2) as irs,
        pytest.raises(irsctl.InputError, match="closed"),
    ):
        irs.sweep([0, 10], on_step=lambda _: ThreadPoolExecutor(1).submit(irs.close).result())


def test_bad_input_overwrites_and_sends_nothing(irs, write):
    log = write("log.csv", "yesterday")
    for options, message in [
        ({"steps": [0], "log": log}, "this log exists"),
        ({"steps": [0, 10, 95]}, r"directions\[2\]: theta is 95"),
        ({"steps": [0], "dwell_s": -1}, "dwell_s"),
        ({"steps": [0], "measure": -41.2}, "function itself"),
        ({"steps": irs.walk(), "null": 5}, "already solved"),
    ]:
        with pytest.raises(irsctl.InputError, match=message):
            irs.sweep(**options)
    assert (log.read_text(), irs._rig.lines[0].tile.latches) == ("yesterday", 0)


def test_a_native_wall_stages_the_next_step_with_each_latch(mocker):
    # A busy machine must not add exchanges.
    mocker.patch("irsctl.devices.wall._MAX_CONFIRMATION_AGE_S", 60)
    mocker.patch("irsctl.bench.loop._SLOW_READING_S", 60)
    wall = surface(tiles=[{"shape": [2, 6]}, {"shape": [2, 6], "origin": [2, 0]}])
    with irsctl.open("sim://", wall, timeout_s=60) as irs:
        book = irs.walk()
        steps = irs.sweep(book, lambda: [line.tile.outputs for line in irs._rig.lines])
        assert [s.reading for s in steps] == [[bit_string(s[:2]), bit_string(s[2:])] for s in book]
        assert irs._rig.lines[0].exchanges == 3 + len(book)  # identify, stage, and check the last


def test_the_progress_bar_counts_the_steps(irs, capsys):
    irs.sweep(irs.walk("rows"), progress=True)
    assert "4/4" in capsys.readouterr().err


def test_the_command_measures_with_a_program(cli):
    program = f'"{sys.executable}" -c "print(-41.5)"'
    steps = cli("sweep", "--theta", "-10:10:10", "--measure", program, "--json").json["steps"]
    assert [(step["to"][0], step["reading"]) for step in steps] == [
        (t, -41.5) for t in (-10, 0, 10)
    ]
    assert cli("sweep", "--to", "5", "--measure", program).out.split()[:4] == [
        "0",
        "(5,",
        "0)",
        "-41.5",
    ]
    failed = cli("sweep", "--to", "0", "--measure", program.replace("-41.5", "'overload'"))
    assert (failed.status, "'overload'" in failed.err) == (3, True)


@posix_only
def test_ctrl_c_leaves_the_ports_free_and_the_log_whole(tmp_path):
    wall, log = ROOT / "calibration" / "wall-2x2.toml", tmp_path / "log.csv"
    with simulator("--surface", wall, "--baud", 115200, tiles=4) as ptys:
        devices = [f"--device={pty}" for pty in ptys]
        sweep = ["sweep", "--theta=-80:80:0.1", "--surface", wall, *devices, "--log", log]
        with running(*IRSCTL, *sweep) as process:
            while process.poll() is None and not (log.exists() and len(rows_of(log)) > 3):
                time.sleep(0.01)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130
        with irsctl.open(ptys, wall) as irs:
            irs.steer(to=0)
    assert log.read_text().endswith("\n")
    assert all(len(row["states"]) == 258 and row["format"] == "1" for row in rows_of(log))
