import time

import numpy as np
import pytest
from helpers import rows_of, simulator, surface, toml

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
