"""The set-up file, from the command line and from Python."""

import os
import tomllib

import numpy as np
import pytest
from helpers import SAMPLES, daemon, described, posix_only, rows_of, simulator, surface, toml

import irsctl

SOURCE = "-0.3,0.5,1.5"
NOTE = "Using the set-up in irsctl.toml.\n"


@pytest.fixture
def bench(cli, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("mine.toml", toml(surface(states=4)))
    given = "--surface", "mine.toml", "--device", "sim://", "--source-point", SOURCE
    assert cli("setup", *given, "--instrument", "sim://", "--settle", "0.001").status == 0
    return tmp_path / "irsctl.toml"


def test_a_command_does_what_it_would_with_the_options_typed(bench, cli):
    typed = "--surface", "mine.toml", "--device", "sim://", "--source-point", SOURCE, "--no-setup"
    taken, plain = (cli("steer", "--to", "30,0", "--json", *more) for more in ((), typed))
    assert (taken.err, plain.err) == (NOTE, "")
    assert taken.json == plain.json
    assert np.shape(cli("steer", "--to", "30,0", "--json", "--no-setup").json["states"]) == (30, 30)


def test_an_option_replaces_its_key_and_any_form_of_the_source_replaces_another(bench, cli):
    assert "Source       (20, 0)" in cli("steer", "--to", "9", "--source", "20,0").out
    assert "demo: 30x30" in cli("steer", "--to", "9", "--surface", "demo").out
    assert cli("setup", "--incident", "10,0").status == 0
    assert {"incident", "source_point"} & tomllib.loads(bench.read_text()).keys() == {"incident"}


@pytest.mark.parametrize(
    "command",
    [
        "status",
        "surface",
        "devices",
        "apply 0x000000000000",
        "steer --to 30 --align",
        "sweep --theta 0,10",
        "sweep --walk rows --dwell 0",
        "codebook --theta 0,10 -o book.json",
        "pattern --to 30",
        "lobes --step 45",
        "find",
        "track --readings 3",
        "optimize --budget 300",
        "calibration show",
    ],
)
def test_every_command_takes_it(command, bench, cli):
    outcome = cli(*command.split())
    assert (outcome.status, outcome.err.startswith(NOTE)) == (0, True), outcome.err
    assert "30x30" not in outcome.out


def test_readings_are_left_out_where_a_command_takes_none(bench, cli):
    assert cli("optimize", "--budget", "300", "--log", "log.csv").status == 0
    assert cli("setup", "--instrument", "nanovna:./absent").status == 0
    assert cli("optimize", "--from-log", "log.csv").status == 0
    assert cli("steer", "--to", "30").status == 0
    assert "NanoVNA" in cli("steer", "--to", "30", "--align").err


def test_a_second_calibration_does_not_start_from_the_first(bench, cli):
    measure = "calibration", "measure", "--to-point", "0.9,0,1.5", "--no-coupling", "--settle", "0"
    assert cli(*measure, "-o", "a.csv").status == 0
    assert cli("setup", "--calibration", "a.csv").status == 0
    for name in ("a.csv", "b.csv"):
        assert cli(*measure, "-o", name).status == 0
        assert "are from ideal states" in bench.with_name(name).read_text()
    assert "Calibration  a.csv" in cli("steer", "--to", "9").out


def test_changing_a_key_keeps_the_comments_and_a_bad_value_changes_nothing(bench, cli):
    bench.write_text("# the long bench\n" + bench.read_text())
    assert cli("setup", "--baud", "9600", "--query", 'READ? "a"').status == 0
    text = bench.read_text()
    keys = tomllib.loads(text)
    assert text.startswith("# the long bench\n")
    assert (keys["baud"], keys["instrument"]) == (9600, {"address": "sim://", "query": 'READ? "a"'})
    for wrong in ("--baud 3", "--surface mien.toml", "--calibration no.csv", "--measure ./meter"):
        assert cli("setup", *wrong.split()).status == 2
    assert bench.read_text() == text


def test_paths_are_relative_to_the_file(bench, cli, monkeypatch):
    (bench.parent / "far").mkdir()
    assert cli("setup", "--setup", "far/b.toml", "--surface", "mine.toml").status == 0
    assert 'surface = "../mine.toml"' in (bench.parent / "far/b.toml").read_text()
    monkeypatch.chdir(bench.parent.parent)
    outcome = cli("surface", "--setup", bench.parent / "far/b.toml")
    assert ("4x6" in outcome.out, outcome.err) == (True, "")


@posix_only
def test_the_check_opens_each_part_and_takes_a_reading(bench, cli):
    with simulator("--surface", "mine.toml", "--bench", "power-meter", tiles=2) as (port, meter):
        cli("setup", "--device", port, "--instrument", meter, "--query", "INIT:CONT OFF;:READ?")
        report = cli("setup", "--json").json
    assert port in report["tiles"][0]["address"]
    assert -120 < float(report["reading"].removesuffix(" dB")) < 0
    outcome = cli("setup", "--setup", bench)
    assert (outcome.status, port in outcome.err) == (3, True)


@posix_only
def test_the_check_fails_if_a_described_board_does_not_answer(bench, cli, write, stack):
    silent, port = os.openpty()
    stack.callback(lambda: [os.close(silent), os.close(port)])
    cli("setup", "--device", os.ttyname(port), "--timeout", "0.3")
    bench.write_text(bench.read_text().partition("[instrument]")[0])
    write("mine.toml", toml(described(2, 2)))
    assert (cli("setup").status, "Tiles" in cli("setup").out) == (3, False)
    write("mine.toml", toml(described(2, 2, read={"send": "?\n", "expect": "C${crc32}"})))
    assert "Read-back    not confirmed" in cli("setup").out  # a CRC is asked for only after a latch
    write("mine.toml", toml(described(2, 2, read=None)))
    assert "only the port was opened" in cli("setup").out
    bench.write_text(bench.read_text().replace('surface = "mine.toml"', ""))
    assert cli("setup").err.endswith("For any other board, give --surface.\n")


def test_a_finished_run_is_fitted_again_under_a_corrected_set_up(bench, cli, write):
    measure = "calibration", "measure", "--no-coupling", "-o", "cal.csv", "--to-point"
    assert cli(*measure, "0.9,0,1.5", "--settle", "0").status == 0
    readings = bench.with_name("cal.run.jsonl").read_bytes().splitlines()[1:]
    write("mine.toml", toml(surface(states=4, dead=[[0, 0]])))
    cli("setup", "--source-point", "-0.31,0.5,1.5")
    again = cli(*measure, "0.91,0,1.5")
    assert (again.status, "only fitted again" in again.err) == (0, True), again.err
    assert "source is taken to have been at (-0.31, 0.5, 1.5) m, and not at (-0.3," in again.err
    assert "receiver at (0.91 0 1.5) m" in bench.with_name("cal.csv").read_text()
    assert bench.with_name("cal.run.jsonl").read_bytes().splitlines()[1:] == readings
    # The run keeps a correction that the fit bears out, and no other.
    assert "do not trust it" in cli(*measure, "-0.9,0.7,1.5").out
    assert cli("calibration", "fit", "cal.run.jsonl", "-o", "later.csv").status == 0
    assert "(-0.31 0.5 1.5) m and receiver at (0.91 0" in bench.with_name("later.csv").read_text()


def test_an_empty_value_removes_a_key_or_sets_it_aside(bench, cli):
    cli("setup", "--surface", "open-source-ris", "--calibration", "open-source-ris-measured")
    assert "ideal states" in cli("steer", "--to", "9", "--calibration", "").out
    assert cli("setup", "--calibration", "", "--source-point", "", "--instrument", "").status == 0
    assert tomllib.loads(bench.read_text()).keys() == {"format", "surface", "device", "settle_s"}


def test_a_logged_sweep_names_its_strongest_step(bench, cli):
    printed = cli("sweep", "--azimuth", "-60:60:30", "--log", "log.csv").out
    rows = rows_of(bench.with_name("log.csv"))
    levels = [np.hypot(float(row["reading_re"]), float(row["reading_im"])) for row in rows]
    assert f"{20 * np.log10(max(levels)):.1f} dB in step {np.argmax(levels)}," in printed


@pytest.mark.parametrize("command", ["steer --to 9", "sweep --to 9", "find --instrument sim://"])
def test_an_assumed_source_is_called_so(command, cli):
    assert "(assumed; give --source-point" in cli(*command.split()).out
    assert "assumed" not in cli(*command.split(), "--source", "0,0").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '\nsurfase = "demo"',
            "line 2: unknown key 'surfase'. Did you mean 'surface'.* the top",
        ),
        ("settle = 1", "Did you mean 'settle_s'"),
        ('querry = "A?"', r"Did you mean 'query'.* under the line \[instrument]"),
        ('[instrument]\naddress = "x"\nsource = [1, 2]', "line 3.* It belongs at the top"),
        (
            'timeout_s = 1\n[instrument]\naddress = "x"\ntimeout_s = 0',
            "line 4: instrument.timeout_s",
        ),
        ('instrument = "sim://"', "the instrument is a table"),
        ('[instrument]\nquery = "A?"', "'instrument.address' is missing"),
        ('driver = "os:system"', "never names code"),
        ('device = ["spy://COM3?file=notes.txt"]', "line 1: spy:// can write a file"),
        ('address = "COM3"', "is 'device'"),
        ("source = [1, 2]\nsource_point = [0, 0, 1]", "only one"),
        ("device = 3", "device"),
        ("format = 2", "format 2 is newer"),
        ("rows = 4\ncolumns = 4", "describes a surface"),
    ],
)
def test_a_wrong_key_is_explained(text, message, write):
    with pytest.raises(irsctl.InputError, match=message):
        irsctl.open(setup=write("bench.toml", text))


def test_a_surface_that_is_called_irsctl_toml_is_no_set_up(cli, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("irsctl.toml", toml(surface(states=4)))
    assert cli("steer", "--to", "9", "--surface", "irsctl.toml")[::2] == (0, "")


def test_python_reads_only_the_file_that_it_is_given(bench):
    with irsctl.open("sim://") as irs:
        assert irs.shape == (30, 30)
    with irsctl.open(setup=bench) as irs, irsctl.open("sim://", "mine.toml") as plain:
        near = plain.solve(30, source_point=(-0.3, 0.5, 1.5)).states
        assert np.array_equal(irs.steer(30).states, near)
        assert np.array_equal(irs.solve(30, source=20).states, plain.solve(30, source=20).states)
        assert not np.array_equal(plain.solve(30, source=20).states, near)
    with irsctl.open(None, "demo", setup=bench, frequency_hz=5e9) as irs:
        assert (irs.shape, irs.frequency_hz) == ((30, 30), 5e9)


def test_every_key_of_the_stored_sample_takes_effect():
    calls = []
    with irsctl.open(setup=SAMPLES / "setup-1.toml") as irs, irs.instrument() as meter:
        assert (irs.frequency_hz, irs.confirmation) == (5.5e9, "acknowledged")
        assert abs(irs.reflections[0, 0, 0]) == pytest.approx(0.49, abs=0.01)
        assert isinstance(meter(), float)
        irs.sweep([0, 10], lambda: calls.append(1) or -40)
        assert len(calls) == 4
        irs.sweep([0, 10], lambda: calls.append(1) or -40, discard=0)
        assert len(calls) == 6


@posix_only
def test_the_device_may_be_a_daemon(cli, write, tmp_path):
    with daemon(tmp_path, "--surface", write("s.toml", toml(surface(states=4)))) as served:
        path = write("far.toml", f'device = "{served.url}"\nsource = [20, 0]')
        states = cli("steer", "--to", "30", "--setup", path, "--json").json["states"]
        with irsctl.open(setup=path) as irs:
            assert irs.read_states().tolist() == states == irs.steer(30).states.tolist()
        assert "daemon's own surface" in cli("status", "--setup", path, "--surface", "openris").err


def test_a_forgotten_source_is_named_if_the_calibration_recorded_one(cli, write):
    files = write("s.toml", toml(surface(4, 4))), SAMPLES / "calibration-2.csv"
    command = "sweep", "--theta", "0,10", "--surface", files[0], "--calibration", files[1]
    assert "was measured with the source at (-10, 0)" in cli(*command).err
    assert "no source" not in cli(*command, "--source", "0,0").err
    with irsctl.open("sim://", *files) as irs, pytest.warns(irsctl.IrsWarning, match="no source"):
        irs.sweep([0, 10], lambda: -40)
    for other in ("steer --to 9", "steer --to 9 --align", "codebook --theta 0,9 --store", "find"):
        meter = ["--instrument", "sim://"] * other.endswith(("align", "find"))
        assert cli(*other.split(), *command[3:], *meter).err.count("no source was given") == 1


def test_states_that_need_no_source_or_have_their_own_get_no_such_warning():
    with irsctl.open("sim://", surface(4, 4), SAMPLES / "calibration-2.csv") as irs:
        solved = irs.codebook([0, 10], source=-10), [irs.solve(10, source=-10)], irs.walk("rows")
        swept = [irs.sweep(steps, lambda: -40) for steps in solved] + [irs.sweep(random=2)]
    assert [step.warnings for steps in swept for step in steps] == [()] * 9


@posix_only
def test_a_forgotten_surface_is_named_when_the_board_does_not_answer(cli):
    with simulator("--surface", "open-source-ris") as (port,):
        forgotten = cli("status", "--device", port, "--timeout", "0.3")
        stated = cli("status", "--device", port, "--timeout", "0.3", "--surface", "demo")
        with pytest.raises(irsctl.DeviceError, match="taken to be the demo.*surface="):
            irsctl.open(port, timeout_s=0.3)
    assert (forgotten.status, stated.status) == (3, 3)
    assert ("give --surface" in forgotten.err, "taken to be" in stated.err) == (True, False)


def test_the_help_has_whole_summaries_and_sections(cli):
    assert "..." not in cli("--help").out.partition("Commands:")[2]
    sections = cli("sweep", "--help").out.split("\n\n")
    assert max(section.count("\n  -") for section in sections) <= 11


def test_a_terminal_gets_two_rows_of_states_to_a_line(cli, monkeypatch):
    command = "steer", "--to", "30,0", "--source-point", "0,0,0.5"
    states = cli(*command, "--json").json["states"]
    assert cli(*command).out.splitlines()[29] == " ".join(".#"[state] for state in states[29])
    monkeypatch.setattr("irsctl.cli.output._shows_blocks", lambda: True)
    shown = cli(*command)
    lines = [line[1:-1] for line in shown.out.splitlines()[:15]]
    halves = [[int(one in filled) for one in line] for line in lines for filled in ("▀█", "▄█")]
    assert (halves, shown.err) == (states, "")
