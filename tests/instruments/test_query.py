import re
import time

import numpy as np
import pytest
from helpers import PAGES, rows_of, simulator, surface, toml

import irsctl

MARKER = "INIT:CONT OFF;:INIT;*WAI;:CALC:MARK1:Y?"


@pytest.mark.parametrize("query", ["FETC?", MARKER, "INIT:CONT OFF;:INIT;*OPC?;:CALC:MARK:Y?"])
def test_each_call_gives_a_fresh_number(query, served, irs, truth):
    shell, address = served("meter")
    direct = truth()
    with irs.instrument(address, query=query) as meter:
        for theta in (30, -10):
            irs.steer(theta)
            reading = meter()
            assert isinstance(reading, float)
            assert reading == pytest.approx(20 * np.log10(abs(direct()[0])))
    assert set(shell.heard) == {"*IDN?", "*CLS", "SYST:ERR?", query}


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (b"9.91E+37", "no valid reading"),
        (b"-41.2,-40.0", "one number"),
        (b"-41,2", "one number"),
        (b"3.2E-6 W", "one number"),
        (b"NaN", "one number"),
        (b"-41.2\n-40.0", "more than was asked for"),
        (b"1\n0", "more than was asked for"),
    ],
)
def test_no_other_answer_is_taken_for_a_reading(answer, message, served, irs):
    shell, address = served("meter")
    shell.before = lambda line: line == "READ?" and answer + b"\n"
    with irs.instrument(address, query="READ?") as meter:
        with pytest.raises(irsctl.DeviceError, match=message):
            meter()
        with pytest.raises(irsctl.DeviceError, match="closed"):
            meter()


@pytest.mark.parametrize(
    ("query", "error"), [("REED?", "Undefined header"), ("INIT;:CALC:MARK:Y?", "Trigger ignored")]
)
def test_the_meters_own_error_is_reported(query, error, served, irs):
    meter = irs.instrument(served("meter")[1], query=query, timeout_s=0.4)
    with pytest.raises(irsctl.DeviceError, match=error):
        meter()


def test_a_meter_without_an_error_queue_works(served, irs):
    shell, address = served("meter")
    command = shell._command
    shell._command = lambda given: {"SYST:ERR?": None, "READ?": "-7.5 dBm"}.get(
        given, command(given)
    )
    with irs.instrument(address, query="READ?", timeout_s=0.4) as meter:
        assert [meter(), meter()] == [-7.5, -7.5]


@pytest.mark.parametrize(
    "options",
    [{"query": "READ?\n*RST"}, {"query": "INIT"}, {"query": "READ?", "span": "1GHz,2GHz"}],
)
def test_a_bad_query_is_refused_before_connecting(options, irs):
    with pytest.raises(irsctl.InputError, match="query"):
        irs.instrument("TCPIP0::127.0.0.1::1::SOCKET", **options)


def test_every_procedure_takes_a_query(cli, write, tmp_path):
    described, log = write("s.toml", toml(surface(6, 6))), tmp_path / "log.csv"
    bench = "meter?noise_db=-40&static_db=-10&wild=0&dead=0&position_m=0&spread_deg=5"
    ends = ["--to", "30,20", "--source", "-10,0"]
    with simulator("--surface", described, "--bench", bench, *ends, tiles=2) as (tile, meter):
        links = ["--surface", described, "--device", tile, "--instrument", meter, "--query", MARKER]
        cli("sweep", *links, *ends[2:], "--theta", "0:60:30", "--phi", 20, "--log", log)
        found = cli("find", *links, *ends[2:], "--json").json
        best = cli("optimize", *links, "--budget", 60, "--json").json
        tracked = cli("track", *links, *ends[2:], "--readings", 3)
        run = cli("calibration", "measure", *links, *ends, "-o", tmp_path / "c.csv", "--json").json
    readings = [float(row["reading"]) for row in rows_of(log)]
    assert np.argmax(readings) == 1
    assert found["measured_db"] == pytest.approx(readings[1], abs=2)
    assert best["measured_db"] > readings[1] - 1
    assert tracked.status == 0, tracked.err
    assert run["trusted"]


def test_watts_get_a_warning(served, irs):
    shell, address = served("meter")
    shell.before = lambda line: line == "READ?" and b"1.7E-07\n"
    with irs.instrument(address, query="READ?") as meter:
        with pytest.warns(irsctl.IrsWarning, match="watts"):
            meter()
        assert meter() == 1.7e-7


def test_an_answer_without_end_meets_the_deadline(served, irs):
    shell, address = served("meter")

    def trickle(line):
        for step in range(2000 if line == "READ?" else 0):
            shell.line._queue(b"1", time.perf_counter() + step / 100)

    shell.before, command = trickle, shell._command
    shell._command = lambda given: None if given == "READ?" else command(given)
    with pytest.raises(irsctl.DeviceError, match="keeps sending"):
        irs.instrument(address, query="READ?", timeout_s=0.3)()


def test_each_read_query_of_the_manual_works_on_a_free_running_power_meter(served, irs, truth):
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    queries = set(re.findall(r'"([^"\n]*READ\?)"', manual))
    assert queries
    for query in queries:
        with irs.instrument(served("power-meter")[1], query=query, timeout_s=1) as meter:
            assert meter() == pytest.approx(20 * np.log10(abs(truth()()[0])))


@pytest.mark.parametrize(
    "left", [{"INIT:CONT": "1"}, {"INIT:CONT": "0", "TRIG:SOUR": "BUS"}], ids=["running", "bus"]
)
def test_the_query_that_a_power_meters_error_names_works(left, served, irs, truth):
    shell, address = served("power-meter")
    shell.settings |= left
    with pytest.raises(irsctl.DeviceError, match='Give the query "') as refusal:
        irs.instrument(address, query="READ?", timeout_s=0.3)()
    query = re.search('Give the query "(.*)"', str(refusal.value))[1]
    with irs.instrument(address, query=query) as meter:
        assert meter() == pytest.approx(20 * np.log10(abs(truth()()[0])))


def answering(served, answers):
    shell, address = served("meter")
    due = iter(answers)
    shell.before = lambda line: line == "READ?" and f"{next(due)}\n".encode()
    return address


@pytest.mark.parametrize("marker", ["999.9", "9.99999E+10", "-999", "999", "-400"])
def test_a_sweep_marks_a_meters_number_that_is_no_power(marker, served, irs, tmp_path):
    address = answering(served, [marker, -41.2, marker, 3])
    with (
        irs.instrument(address, query="READ?") as meter,
        pytest.warns(irsctl.IrsWarning, match="step [02].*marked unverified"),
    ):
        irs.sweep(range(4), meter, log=tmp_path / "log.csv")
    assert [row["verified"] for row in rows_of(tmp_path / "log.csv")] == ["0", "1", "0", "1"]


@pytest.mark.parametrize(
    "watts", [[2e-3, 4e-6, 1e-6], [0, 3e-9, 0], [-2e-10, -1e-10, 0], [2e-3, 5e-2, 8e-3, 4e-3]]
)
def test_watts_get_one_warning_whichever_reading_shows_them(watts, served, irs):
    with (
        irs.instrument(answering(served, watts), query="READ?") as meter,
        pytest.warns(irsctl.IrsWarning, match="watts") as said,
    ):
        steps = irs.sweep(range(len(watts)), meter)
    assert ([step.reading for step in steps], len(said)) == (watts, 1)


def test_decibels_that_pass_through_zero_are_not_taken_for_watts(served, irs):
    levels = [0.4, -3.1, 0.0004, 0.9, 0.2]
    with irs.instrument(answering(served, levels), query="READ?") as meter:
        assert [step.warnings for step in irs.sweep(range(5), meter)] == [()] * 5
