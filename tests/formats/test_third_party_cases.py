"""The cases beside the checkout, each with its command and its right result."""

import json

import numpy as np
import pytest
from helpers import ROOT, real_file

LISTING = ROOT.parent / "shared" / "data" / "files" / "expected.json"
CASES = json.loads(LISTING.read_text()) if LISTING.exists() else {"absent": None}
REFUSALS = {
    "angle_variable_as_phase": "no file holds its phase",
    "cw_sweep_message": "CW or time sweep",
    "glob_order_en_us": "alphabetical order",
    "log_first_reading_empty": "line 2: column power_dbm is empty",
}


@pytest.mark.parametrize("name", CASES)
def test_it_gives_its_right_result(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(real_file("files"))
    command, expected = CASES[name]["command"], CASES[name]["expect"]
    outcome = cli(*(tmp_path / word if word == "cal.csv" else word for word in command))
    if name in REFUSALS:
        assert (outcome.status, outcome.err.count("\n")) == (2, 1)
        assert REFUSALS[name] in outcome.err
    else:
        check_result(outcome, command, expected, tmp_path)


def check_result(outcome, command, expected, tmp_path):
    if "--json" in command:
        assert outcome.json["states"] == expected
    else:
        assert outcome.status == 0, outcome.err
        lines = [line for line in (tmp_path / "cal.csv").read_text().split("\n") if line[:1] != "#"]
        wanted = [[cell for cell in row if cell is not None] for row in expected]
        table = np.array(sorted(np.loadtxt(lines[1:], delimiter=",").tolist()))
        assert table == pytest.approx(np.array(wanted), abs=1e-5)


LAB_LISTING = LISTING.parent.parent / "lab_files" / "expected.json"
LAB_CASES = json.loads(LAB_LISTING.read_text()) if LAB_LISTING.exists() else {"absent": None}
LAB_REFUSALS = {
    "bare_mag_and_phase_files": "once for each file",
    "cut_linear_gain": "seem to be linear",
}


@pytest.mark.parametrize("name", LAB_CASES)
def test_a_labs_file_gives_its_right_result(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(real_file("lab_files"))
    case = LAB_CASES[name]
    outcome = cli(*(tmp_path / word if word == "cal.csv" else word for word in case["command"]))
    if name in LAB_REFUSALS:
        assert (outcome.status, LAB_REFUSALS[name] in outcome.err) == (2, True)
    elif "measured" in case:
        found = {key: outcome.json["measured"][key] for key in case["measured"]}
        assert found == pytest.approx(case["measured"], abs=0.01)
    else:
        check_result(outcome, case["command"], case["expect"], tmp_path)


def test_a_run_of_flipped_signs_gets_a_warning(cli, tmp_path):
    files = [real_file(f"lab_files/sign_flipped_run/{name}.s1p") for name in ("off", "on")]
    assert "state 1 jumps" in cli("calibration", "import", *files, "-o", tmp_path / "c.csv").err


@pytest.mark.parametrize("trace", ["S33", "S34", "S43", "S44"])
def test_a_real_analysers_traces_do_not_jump(trace, cli, tmp_path):
    files = [real_file(f"vna/pna_openris_config{number}.csv") for number in (1, 6)]
    done = cli("calibration", "import", *files, "--parameter", trace, "-o", tmp_path / "c.csv")
    assert (done.status, "jumps" in done.err) == (0, False)
