import numpy as np
import pytest


def test_a_known_table_is_summed_up_rightly(cli, write, tmp_path):
    """The states are 180 degrees apart at 5.5 GHz, and close by 200 degrees a GHz."""
    lines = ["row,column,state,freq_ghz,mag,phase_deg"]
    for row, column, state, step in np.ndindex(4, 5, 2, 101):
        apart = 0 if (row, column) == (2, 3) else 180 - 2 * (step - 50)
        lines.append(f"{row},{column},{state},{5 + step / 100},{0.8 - 0.0 * state},{state * apart}")
    table = write("cal.csv", "\n".join(lines))
    found = cli("calibration", "show", table, "--frequency", "5.9GHz", "--json").json
    half_band_hz = (180 - 2 * np.degrees(np.arcsin(10 ** (-1 / 20)))) / 200 * 1e9
    assert found["usable_band_hz"] == pytest.approx(
        [5.5e9 - half_band_hz, 5.5e9 + half_band_hz], abs=1e6
    )
    assert max(found["beam_gain_db"]) == pytest.approx(20 * np.log10(0.8 * 2 / np.pi * 19 / 20))
    assert found["suspected_dead"] == [[2, 3]]
    assert found["mean_phase_difference_deg"] == pytest.approx([0, 100])
    assert found["magnitude_db"][0][0] == pytest.approx([-1.938, -1.938], abs=1e-3)
    assert found["gain_over_ideal_db"]["largest"] > 1
    shown = cli("calibration", "show", table, "--plot", tmp_path / "maps.svg")
    assert "1 suspected: [[2, 3]]" in shown.out
    assert "suspected dead" in (tmp_path / "maps.svg").read_text("utf-8")


def test_ideal_states_gain_nothing_over_ideal_states(cli, write):
    found = cli("calibration", "show", write("c.csv", "state,re,im\n0,1,0\n1,-1,0"), "--json").json
    assert found["gain_over_ideal_db"] == pytest.approx({"median": 0, "largest": 0}, abs=1e-9)
