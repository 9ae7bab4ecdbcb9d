"""Calibration on a bench that is not as stated. benchmarks/calibration.py has the long runs."""

import re

import numpy as np
import pytest
from helpers import surface
from real_bench import ENDS, MILLIMETRE_WAVE, OPEN_SOURCE_RIS, RealBench, ends_at


@pytest.mark.parametrize(
    ("described", "distance_m", "kind", "limit_db"),
    [
        (OPEN_SOURCE_RIS, 1.5, "s21", 0.2),
        (MILLIMETRE_WAVE, 0.5, "s21", 0.2),
        (OPEN_SOURCE_RIS, 1.5, "power_db", 0.3),
    ],
    ids=["open-source-ris", "28 GHz", "power alone"],
)
def test_a_tape_measures_errors_do_not_reach_the_file(described, distance_m, kind, limit_db, path):
    bench = RealBench(described, ends := ends_at(distance_m), seed=0)
    result = bench.calibrate(path, ends, kind)
    loss_db, uncalibrated_db = bench.loss_db(path), bench.loss_db(None)
    assert loss_db < limit_db < uncalibrated_db
    assert (result.trusted, result.limited_by, result.wiring) == (True, "noise", [])
    assert result.expected_gain_db == pytest.approx(uncalibrated_db - loss_db, abs=0.2)
    assert result.wild_readings == bench.wild_calls != []
    dead = [row * described["columns"] + column for row, column in result.suspected_dead]
    assert (dead, result.readings <= 8 * len(bench.truth)) == (bench.dead.tolist(), True)


def test_what_was_removed_is_reported_and_can_be_kept(path, cli):
    moved = ENDS | {"to_point": ENDS["to_point"] + [0, 0.1, 0]}
    bench = RealBench(OPEN_SOURCE_RIS, moved, seed=0, error_m=0, spread_deg=3, noise_db=-40)
    ramp, *_, taper = bench.calibrate(path, ENDS).set_up
    assert list(map(float, re.findall(r"(\S+) cm", ramp))) == pytest.approx([0, 10], abs=1)
    lit_db = 20 * np.log10(np.abs(bench.path))
    assert float(re.search(r"(\S+) dB", taper)[1]) == pytest.approx(np.ptp(lit_db), abs=1)

    def phase_from_bottom_to_top():
        phases = np.array(cli("calibration", "show", path, "--json").json["own_phase_deg"])
        return np.median(phases[0] - phases[-1])

    assert abs(phase_from_bottom_to_top()) < 5
    assert "Kept" in cli("calibration", "measure", "-o", path, "--trust-positions").out
    turn_deg = np.degrees(bench.wavenumber * 0.1 / 1.5 * 15 * 0.013)
    assert phase_from_bottom_to_top() == pytest.approx(turn_deg, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_small_tiles_steps_do_not_keep_the_ramp(path):
    tiles = [{"shape": [2, 2], "origin": [2 * r, 2 * c]} for r in range(4) for c in range(4)]
    bench = RealBench(surface(8, 8, tiles=tiles), ENDS, seed=1)
    bench.calibrate(path, ENDS)
    assert bench.loss_db(path) < bench.loss_db(None) - 0.1
