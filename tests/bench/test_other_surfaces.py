"""Calibrating round, gapped and transmissive surfaces on the synthetic bench of `real_bench.py`."""

import numpy as np
import pytest
from helpers import distrusted, toml
from other_surfaces import BEHIND, GAPPED, LENS, ROUND, outside_a_circle
from real_bench import ENDS, MISTAKES, OPEN_SOURCE_RIS, RealBench
from varactor_bench import COLUMNS, IN_PLANE, VaractorBench

import irsctl


@pytest.mark.parametrize(
    ("described", "ends", "kind"),
    [
        pytest.param(ROUND, ENDS, "s21", id="round"),
        pytest.param(GAPPED, ENDS, "s21", id="gapped"),
        pytest.param(LENS, BEHIND, "s21", id="lens"),
        pytest.param(ROUND | LENS, BEHIND, "power_db", id="power", marks=pytest.mark.statistical),
    ],
)
def test_the_elements_that_exist_are_calibrated(path, described, ends, kind):
    bench = RealBench(described, ends, seed=3)
    result = bench.calibrate(path, ends, kind)
    assert (result.trusted, result.wiring) == (True, [])
    assert [row * described["columns"] + c for row, c in result.suspected_dead] == [*bench.dead]
    assert bench.loss_db(path) < 0.2 < 0.3 < bench.loss_db(None)
    assert ("source to (0.38, 0.21, -1.21) m" in result.verdict) == (ends is BEHIND)


def test_absent_elements_take_no_readings_and_are_shown_empty(path, cli, write, mocker):
    ring = [[row, column] for row in range(2, 6) for column in range(1, 7)]
    described = OPEN_SOURCE_RIS | {"rows": 8, "columns": 8, "absent": ring}
    result = RealBench(described, ENDS, seed=0, dead=0).calibrate(path, ENDS, coupling=None)
    assert 2 * 40 < result.readings < 2 * 64
    assert result.coupling.startswith("none kept")
    drawn = mocker.patch("irsctl.cli.calibration_commands.draw_map")
    for surface in ([], ["--surface", write("ring.toml", toml(described))]):
        shown = cli(
            "calibration", "show", path, *surface, "--plot", path.with_suffix(".svg"), "--json"
        )
        assert shown.json["suspected_dead"] == []
        assert shown.json["mean_magnitude_db"] == pytest.approx([0, 0], abs=0.5)
        assert np.argwhere(np.isnan(drawn.call_args.kwargs["values"])).tolist() == ring


@distrusted
def test_a_round_board_that_is_mirrored_is_named(path):
    is_present = np.ones(256, bool)
    is_present[np.array(ROUND["absent"]) @ [16, 1]] = False
    described = ROUND | {"tiles": [{"order": np.flatnonzero(is_present).tolist()}]}
    bench = RealBench(described, ENDS, seed=1, shown=lambda grid: MISTAKES["mirrored"](grid, 2))
    assert bench.calibrate(path, ENDS).wiring[0].startswith("tile 0 is mirrored")


@distrusted
def test_a_transmissive_surfaces_advice_names_the_through_direction(path):
    ends = {"source_point": [0, 0, -1.5], "to_point": [0, 0, 1.5]}
    bench = RealBench(LENS | {"rows": 8, "columns": 8}, ends, seed=0, static_db=25, noise_db=-10)
    with pytest.warns(irsctl.IrsWarning, match="well away from the through direction"):
        verdict = bench.calibrate(path, ends).verdict
    assert "the through direction" in verdict
    assert "mirror direction" not in verdict


def test_runs_of_a_round_and_of_a_full_surface_are_not_joined(tmp_path):
    small = OPEN_SOURCE_RIS | {"rows": 8, "columns": 8}
    for name, described in (("a", small), ("b", small | {"absent": [[0, 0]]})):
        RealBench(described, ENDS, seed=0).calibrate(tmp_path / f"{name}.csv", ENDS)
    with irsctl.open("sim://") as irs, pytest.raises(irsctl.InputError, match="absent elements"):
        irs.fit_calibration(sorted(tmp_path.glob("*.jsonl")), tmp_path / "both.csv")


@pytest.mark.statistical
def test_a_round_lens_of_varactor_columns_is_calibrated(path):
    described = COLUMNS | {"absent": outside_a_circle(8, 16), "transmissive": True}
    bench = VaractorBench(60, described)
    bench.truth[np.array(described["absent"]) @ [16, 1]] = 0
    # The bench's source is in front, where it gives the same wave as its image behind.
    result = bench.calibrate(path, IN_PLANE | {"source_point": [-0.5, 0, -1.5]})
    assert (result.trusted, result.suspected_dead) == (True, [])
    assert bench.losses_db(path).mean() < 0.2


def test_a_unit_cell_that_is_no_smooth_curve_has_every_state_measured(path):
    cell = np.exp(2j * np.pi * np.random.default_rng(0).permutation(65) / 65)
    described = OPEN_SOURCE_RIS | {"rows": 1, "columns": 6, "states": 65}
    bench = RealBench(described, IN_PLANE, seed=0, cell=cell, dead=0, spread_deg=3)
    assert bench.calibrate(path, IN_PLANE, cell=cell).trusted
    assert "state_stride" not in path.with_suffix(".run.jsonl").read_text()
