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
    elif "--json" in command:
        assert outcome.json["states"] == expected
    else:
        assert outcome.status == 0, outcome.err
        lines = [line for line in (tmp_path / "cal.csv").read_text().split("\n") if line[:1] != "#"]
        wanted = [[cell for cell in row if cell is not None] for row in expected]
        table = np.array(sorted(np.loadtxt(lines[1:], delimiter=",").tolist()))
        assert table == pytest.approx(np.array(wanted), abs=1e-5)
