import subprocess

import numpy as np
import pytest
from helpers import IRSCTL, ROOT, posix_only, real_file, simulator, surface, toml
from oracles import best_by_every_tie, db, positions, steering

import irsctl


def steer_and_read_back(cli, described, calibration, *listen):
    with simulator("--surface", described, *listen) as (address,):
        common = ["--surface", described, "--device", address, "--json"]
        aim = ["--to", "-30,20", "--source", "15,180", "--calibration", calibration]
        steered = cli("steer", *aim, *common).json
        assert cli("status", *common).json["states"] == steered["states"]
    assert steered["simulated"] is True
    return np.ravel(steered["states"]), steered["gain_db"]


@posix_only
def test_a_real_sixteen_state_table_is_solved_and_latched_through_a_pty(cli, write):
    path = real_file("cells/four_bit_two_bands.csv")
    described = write("s.toml", toml(surface(8, 10, states=16, frequency_hz=3.6e9)))
    states, gain_db = steer_and_read_back(cli, described, path)
    _, _, decibels, degrees = np.loadtxt(path, delimiter=",", skiprows=1)[:16].T
    z = steering(positions(8, 10, [0.05, 0.05]), 3.6e9, (15, 180), (-30, 20))
    terms = z[:, None] * 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))
    assert db(terms[range(80), states].sum()) == pytest.approx(gain_db)
    assert db(best_by_every_tie(terms)) == pytest.approx(gain_db)


@pytest.mark.parametrize("listen", [[], ["--listen", "127.0.0.1:0"]], ids=["pty", "tcp"])
def test_a_file_of_pairs_is_solved_and_latched(cli, listen):
    path = ROOT / "calibration" / "pairs-8x8.csv"
    states, gain_db = steer_and_read_back(cli, path.with_suffix(".toml"), path, *listen)
    table = np.loadtxt(path, delimiter=",", skiprows=2)
    z = steering(positions(8, 8, [0.025, 0.025]), 5.8e9, (15, 180), (-30, 20))
    terms = z[:, None] * table[:, [2, 4]] * np.exp(1j * np.radians(table[:, [3, 5]]))
    assert db(terms[range(64), states].sum()) == pytest.approx(gain_db)
    assert db(best_by_every_tie(terms)) == pytest.approx(gain_db)


def test_a_person_sees_the_grid_the_gains_and_that_nothing_real_was_touched(cli):
    status, out, _ = cli("steer", "--to", "-30,0")
    assert status == 0
    assert all(set(line.split()) == {".", "#"} for line in out.splitlines()[:30])
    for words in ("synthetic", "dB over thresholding", "Confirmed by sim://", "no hardware"):
        assert words in out


def test_python_warns_when_no_address_is_given():
    with pytest.warns(irsctl.IrsWarning, match="no hardware"), irsctl.open() as irs:
        assert irs.simulated
    assert "no hardware" in irs.warnings[0]


def test_apply_takes_hex_a_grid_or_an_array(cli, write, tmp_path):
    states = [[0, 1, 2], [3, 0, 1]]
    np.save(tmp_path / "p.npy", np.array(states, float))
    described = write("s.toml", toml(surface(2, 3, states=4)))
    for given in ("0x1B1", "1b10", write("p.csv", "0,1,2\n3,0,1\n"), tmp_path / "p.npy"):
        assert cli("apply", given, "--surface", described, "--json").json["states"] == states
    several = ["apply", write("p.hex", "0x000\n1B1"), "--surface", described, "--json"]
    assert "--index" in cli(*several).err
    assert cli(*several, "--index", 1).json["states"] == states


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("steer --to 91,0", "behind the surface"),
        ("steer --to nan", "not a finite number"),
        ("steer --to 30 --frequency 5.5", "add a unit"),
        ("steer --to 30 --calibration none.csv", "none.csv: cannot read it"),
        ("steer --to 30 --timeout 0", "timeout"),
        ("steer --towards 30", "No such option"),
        ("apply 0xFF", "2 hex digits"),
        ("sweep --theta 0:100:10", "theta is 100"),
        ("sweep --theta 0:10:-1", "START:STOP:STEP"),
        ("sweep", "give one of"),
        ("codebook --theta 0 -o book.xlsx", "end the name in"),
    ],
)
def test_bad_input_exits_with_2_before_any_port_is_opened(cli, mocker, arguments, message):
    opened = mocker.patch("irsctl.assembly.open_link")
    status, out, err = cli(*arguments.split(), "--device", "tile")
    assert (status, out, opened.call_count) == (2, "", 0)
    assert message in err


def test_no_command_writes_over_its_own_input(cli, write):
    table = write("cal.csv", "state,re,im\n0,1,0\n1,-1,0")
    for command in ("codebook --theta 0", "pattern --to 0", "lobes", "prephase"):
        assert "reads that file" in cli(*command.split(), "--calibration", table, "-o", table).err
    assert table.read_text().startswith("state")


def test_a_missing_device_exits_with_3_and_only_debug_shows_a_traceback(tmp_path):
    command = [*IRSCTL, "steer", "--to", "0", "--device", tmp_path / "ttyUSB0"]
    plain = subprocess.run(command, capture_output=True, text=True)
    debug = subprocess.run([*command, "--debug"], capture_output=True, text=True)
    assert (plain.returncode, debug.returncode, plain.stdout) == (3, 3, "")
    assert plain.stderr.startswith("error: ")
    assert ("Traceback" in plain.stderr, "Traceback" in debug.stderr) == (False, True)
