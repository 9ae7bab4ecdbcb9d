import numpy as np
import pytest
from helpers import papers_surface, toml
from oracles import LIGHT, unit

import irsctl

HALF = LIGHT / 6e9


@pytest.mark.parametrize("lattice", ["rectangular", "triangular"])
@pytest.mark.parametrize("states", [2, 8])
@pytest.mark.parametrize("seed", range(6))
def test_the_closed_form_agrees_with_the_computed_pattern(lattice, states, seed):
    rng = np.random.default_rng(seed)
    to, source = rng.uniform([5, 0], [60, 360], (2, 2))
    pitch = (HALF * rng.uniform(0.8, 2.6, 2)).tolist()
    with papers_surface(24, lattice=lattice, states=states, pitch_m=pitch) as irs:
        beam = irs.solve(to, source=source)
    pattern = beam.pattern()
    predicted = np.array([unit(*lobe[:2])[:2] for lobe in pattern.predicted_lobes]).reshape(-1, 2)
    for lobe in pattern.predicted_lobes:
        assert pattern.gain_db(*lobe[:2]) == pytest.approx(beam.gain_db, abs=1e-6)
    for lobe in beam.grating_lobes:
        if abs(lobe.theta_deg) < 80:  # a lobe just past the horizon shows only its shoulder
            distances = np.linalg.norm(predicted - unit(*lobe[:2])[:2], axis=1)
            assert distances.min() < 0.03
            assert lobe.kind == pattern.predicted_lobes[distances.argmin()].kind


def test_steer_warns_of_a_twin_and_its_cure_works(cli):
    outcome = cli("steer", "--to", "-20,0", "--source", "-45,0", "--json")
    (lobe,) = outcome.json["grating_lobes"]
    assert lobe["theta_deg"] == pytest.approx(np.degrees(np.arcsin(2**0.5 + 0.34202 - 2)), abs=1)
    assert "twin lobe" in outcome.err
    tilt = outcome.err.split("turn the surface ")[1].split()[0]
    turned = cli("steer", "--to", f"-20,{tilt}", "--source", f"-45,{tilt}", "--json")
    assert (turned.json["grating_lobes"], turned.err) == ([], "")


def test_each_kind_of_lobe_has_its_own_advice():
    with papers_surface(states=4, pitch_m=2 * HALF) as irs:
        assert "pitch below 66.6 mm" in irs.solve(30).warnings[0]
    with papers_surface() as irs:
        assert "turn the surface" not in irs.solve(30).warnings[0]  # no cure at normal incidence
        assert irs.solve([(30, 0), (-30, 0)]).warnings == []


def test_the_map_in_theory_and_by_simulation():
    with papers_surface() as irs:
        found = irs.lobes(incident=(-30, 180), tilted=True, step_deg=10)
        fixed = irs.lobes(incident=(-30, 180), step_deg=10)
        in_theory = irs.lobes(incident=(-30, 180), simulate=False)
    for one in (found, fixed):
        assert 0.05 < one.free.mean() < 0.5
        assert np.mean(one.free == (one.sidelobe_db < -3)) > 0.88
    assert found.as_mounted is None
    assert in_theory.best_tilt == pytest.approx((30, -90, 0), abs=0.3)


def test_prephase_layouts_follow_their_description():
    def phases(**prephase):
        with papers_surface(10, prephase=prephase) as irs:
            return np.angle(irs.reflections[..., 0], deg=True).round(6)

    assert np.unique(phases(fraction=0.3), return_counts=True)[1].tolist() == [70, 30]
    assert (
        np.unique(phases(values_deg=[0, 45, 90, 135]), return_counts=True)[1].tolist() == [25] * 4
    )
    assert len(np.unique(phases(random=True))) == 100
    # Hardware is built from a seed, so its layout may never change.
    assert phases(fraction=0.5, seed=1)[0].tolist() == [90, 0, 0, 90, 90, 90, 0, 0, 90, 90]


def test_a_prephase_is_added_to_a_cell_but_not_to_measured_elements():

    described = {"frequency_hz": 3e9, "rows": 1, "columns": 2, "pitch_m": 0.05}
    described["prephase"] = {"layout_deg": [[0, 90]]}
    for calibration in ([0.9, -0.8], [[0.9, -0.8], [0.9j, -0.8j]]):
        with irsctl.open("sim://", described, calibration) as irs:
            assert irs.reflections.ravel() == pytest.approx([0.9, -0.8, 0.9j, -0.8j])


@pytest.mark.statistical
def test_the_designed_layout_beats_the_papers_and_its_files_agree(cli, write, tmp_path):
    blank = write("s.toml", toml({"frequency_hz": 3e9, "rows": 30, "columns": 30, "pitch_m": HALF}))
    built, listing = tmp_path / "built.toml", tmp_path / "layout.csv"
    design = cli("prephase", "--surface", blank, "-o", built, "-o", listing, "--json").json
    levels = [
        cli("pattern", "--surface", built, "--to", theta, "--json").json["cut_sidelobe_db"]
        for theta in range(-30, 31, 10)
    ]
    assert max(levels) == pytest.approx(design["cut_db"], abs=0.01)
    assert design["cut_db"] <= -12
    assert design["cut_db"] <= design["hemisphere_db"] + 0.01 < -10
    assert (
        np.loadtxt(listing, delimiter=",", skiprows=1)[:, 4].tolist()
        == np.ravel(design["layout_deg"]).tolist()
    )


def test_no_cure_is_a_turn_by_nothing():
    beam = irsctl.open("sim://", "open-source-ris").solve(
        (26.6, 206.7), source_point=(-0.5, 0, 1.5)
    )
    assert "twin lobe" in str(beam.warnings)
    assert "surface 0 degrees" not in str(beam.warnings)


def test_a_simulated_maps_free_range_has_no_lobe_in_it():
    """By the closed form alone, it would reach from 0.25 to 45.25 degrees."""
    with irsctl.open("sim://", "open-source-ris") as irs:
        scan = irs.lobes(source=(30, 180), step_deg=45).as_mounted
        first, last = int(scan.first_theta_deg), int(scan.last_theta_deg)
        beams = [irs.solve((theta, 180), source=(30, 180)) for theta in range(first - 1, last + 2)]
        assert [bool(beam.grating_lobes) for beam in beams] == [1, *[0] * (last - first + 1), 1]
        assert last - first > 30
