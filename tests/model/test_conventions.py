"""Azimuth and elevation, and values that look as if they were meant otherwise."""

import json

import numpy as np
import pytest
from helpers import papers_surface, rows_of, surface
from hypothesis import given
from hypothesis import strategies as st

import irsctl

angles = st.floats(-89, 89).filter(lambda angle: not 0 < abs(angle) < 3)


@pytest.fixture(scope="module")
def irs():
    return irsctl.open("sim://", surface(8, 8, states=4))


def theta_phi(azimuth, elevation):
    az, el = np.radians([azimuth, elevation])
    x, y, z = np.cos(el) * np.sin(az), np.sin(el), np.cos(el) * np.cos(az)
    return np.degrees([np.arccos(z), np.arctan2(y, x)])


@given(angles, angles)
def test_azimuth_and_elevation_go_in_and_come_out(irs, azimuth, elevation):
    (to,) = irs.codebook(to_azel=[(azimuth, elevation)]).directions
    assert to.uv == pytest.approx(irsctl.Direction(*theta_phi(azimuth, elevation)).uv, abs=1e-7)
    assert to.azel == pytest.approx((azimuth, elevation), abs=1e-4)


def test_every_key_means_the_same_as_its_theta_and_phi(irs):
    ends = {"to": (30, 10), "source": (-20, 5), "null": (-40, -25)}
    beam = irs.solve(**{f"{key}_azel": end for key, end in ends.items()})
    same = irs.solve(**{key: theta_phi(*end) for key, end in ends.items()})
    assert np.array_equal(beam.states, same.states)
    assert beam.pattern().gain_azel_db(30, 10) == pytest.approx(beam.gain_db)
    assert len(irs.solve(10, to_azel=[(0, 20), (-30, 0)], weights=[1, 2, 3]).gains_db) == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"to_azel": (120, 0)}, "to_azel: 120 degrees is behind"),
        ({"to_azel": (1, 2, 3)}, "to_azel: give azimuth"),
        ({"to": 0, "source_azel": 5, "source": 5}, "only one"),
    ],
)
def test_a_wrong_one_is_named(irs, keys, message):
    with pytest.raises(irsctl.InputError, match=message):
        irs.solve(**keys)


def test_the_command_line_speaks_them(cli, tmp_path):
    assert "azimuth 0, elevation 20" in cli("steer", "--to-azel", "0,20").out
    assert "--to-azel 0,20" in cli("steer", "--to", "0,20").err
    grid = "--azimuth", "-10:10:20", "--elevation", "0,15", "--source-azel", "5,5"
    cli("sweep", *grid, "--log", tmp_path / "log.csv")
    logged = [(row["azimuth_deg"], row["elevation_deg"]) for row in rows_of(tmp_path / "log.csv")]
    assert np.array(logged, float) == pytest.approx(np.c_[[-10, 10] * 2, [0, 0, 15, 15]], abs=1e-6)
    small = "--surface", "open-source-ris", "--to-azel", "25,-15"
    found = cli("find", *small, "--instrument", "sim://", "--within-azel", "20,-10,20", "--json")
    assert found.json["to_azel"] == pytest.approx([25, -15], abs=3)
    cli("pattern", *small, "--show", "azel", "--step", 5, "-o", tmp_path / "p.csv")
    gains = {
        (r["azimuth_deg"], r["elevation_deg"]): r["gain_db"] for r in rows_of(tmp_path / "p.csv")
    }
    assert float(gains["25", "-15"]) > -5 > float(gains["25", "15"])


def test_a_run_keeps_the_released_keys(cli, tmp_path):
    how = "--surface", "open-source-ris", "--no-coupling", "-o", tmp_path / "c.csv"
    cli("calibration", "measure", *how, "--instrument", "sim://", "--to-azel", "40,20")
    paths = json.loads((tmp_path / "c.run.jsonl").read_text().partition("\n")[0])["paths"]
    assert paths.keys() == {"source", "incident", "source_point", "to", "to_point"}
    assert cli("calibration", "measure", *how, "--source-azel", "1,0").status == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda irs: irs.solve(np.radians([30, 45])), "30 degrees in radians"),
        (lambda irs: irs.solve(10, source=-0.52), "-30 degrees in radians"),
        (lambda irs: irs.solve(to_azel=np.radians([25, 10])), "25 degrees in radians"),
        (lambda irs: irs.codebook(np.linspace(-np.pi / 3, np.pi / 3, 50)), "60 degrees in radians"),
        (lambda irs: irs.solve(sector=(0.1745, 0.5236)), "30 degrees in radians"),
        (lambda irs: irs.solve(to_point=(500, 0, 2000)), "millimetres"),
        (lambda irs: irs.pattern(np.zeros(64), source_point=(0, 0, 300)), "millimetres"),
        (lambda irs: irs.solve(10, frequency_hz="3MHz"), "frequency's unit"),
        (lambda _: irsctl.open("sim://", surface(pitch_m=0.005, frequency_hz="28MHz")), "0.00047"),
        (lambda _: irsctl.open("sim://", surface(states=4), [0, 90, 180, 270]), "np.radians"),
        (lambda _: irsctl.open("sim://", surface(), [0, np.pi]), "at most 1"),
    ],
)
def test_a_likely_slip_gets_a_warning(irs, call, message):
    with pytest.warns(irsctl.IrsWarning, match=message):
        call(irs)


def test_small_angles_and_long_links_get_none(irs):
    thetas = [*np.arange(-2, 2, 0.05), *np.linspace(-60, 60, 200)]
    assert not any(irs.solve(theta).warnings for theta in thetas)
    assert not irs.solve(to_point=(20, 0, 120)).warnings


@pytest.mark.parametrize(
    ("side", "states", "pitch_m"), [(16, 4, 0.05), (30, 4, 0.05), (15, 2, 0.05)]
)
def test_a_rounding_tie_is_not_counted_against_thresholding(side, states, pitch_m):
    exactly = papers_surface(side, states=states)
    for irs in (exactly, papers_surface(side, states=states, pitch_m=pitch_m)):
        beam = irs.solve(30)
        assert beam.gain_db - beam.threshold_gain_db < 0.1


def test_a_null_in_the_mirror_direction_comes_with_what_real_boards_do(cli):
    stripes = "0x" + "CCCC" * 16
    printed = cli("pattern", stripes, "--surface", "open-source-ris", "--source", -20).out
    assert "(20, 0), but real boards measure only 4 to 12 dB" in printed
    ideal, measured = (irsctl.open("sim://", "open-source-ris", cell) for cell in (None, [1, -0.6]))
    assert ideal.pattern(np.zeros(256)).warnings == measured.pattern(stripes).warnings == []
    with pytest.warns(irsctl.IrsWarning, match="4 to 12 dB"):
        ideal.solve(40, source=-20, null=20)
