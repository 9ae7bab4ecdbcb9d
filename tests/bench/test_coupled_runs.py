"""Calibrating surfaces whose elements couple. The truth is PyNEC's, or the simulated bench's."""

import numpy as np
import pytest
from full_wave import FullWave
from helpers import distrusted, surface, toml
from other_surfaces import outside_a_circle
from real_bench import ENDS, OPEN_SOURCE_RIS, RealBench

import irsctl

pytestmark = pytest.mark.usefixtures("few_judged_beams")

SMALL = OPEN_SOURCE_RIS | {"rows": 8, "columns": 8}


def calibrated(bench, folder, power=False):
    """The result, and controllers with and without coupling from the same readings."""
    files, run = [folder / "with.csv", folder / "without.csv"], folder / "run.jsonl"
    plain = bench.calibrate(files[1], power, run=run, coupling=False)
    assert plain.coupling == "not tried: it is turned off"
    assert files[1].read_text().startswith("# irsctl calibration, format 1")
    with pytest.warns(irsctl.IrsWarning, match="only fitted again"):
        result = bench.calibrate(files[0], power, run=run)
    before, after = plain.held_out_error_db, result.held_out_error_db
    assert (
        result.coupling == f"kept: it lowers the held-out error from {before:.1f} to {after:.1f} dB"
    )
    return result, [irsctl.open("sim://", bench.described, file) for file in files]


@distrusted
@pytest.mark.filterwarnings("ignore:.*(passive element|null|cannot tell)")
@pytest.mark.parametrize(
    ("case", "power"),
    [
        ({}, False),
        pytest.param({"states": 4, "first_deg": 45}, False, marks=pytest.mark.statistical),
        pytest.param({"ground": False}, False, marks=pytest.mark.statistical),
        pytest.param({}, True, marks=pytest.mark.statistical),
    ],
    ids=str,
)
def test_full_wave_dipoles_are_steered_as_well_as_the_truth_allows(tmp_path, case, power):
    bench = FullWave(**case)
    result, controllers = calibrated(bench, tmp_path, power)
    assert (result.coupled, result.trusted, result.suspected_dead) == (True, True, [])
    assert result.held_out_error_db < -15
    with_it, without = bench.losses_db(controllers, 6 if case or power else 24)
    assert np.median(with_it) <= 0.15 < 0.5 < np.median(without)
    assert with_it.max() <= 0.6
    if not (case or power):
        depths = [bench.null_depths_db(irs) for irs in controllers]
        assert np.median(depths[1] - depths[0]) >= 10


@distrusted
@pytest.mark.filterwarnings("ignore:.*(passive element|cannot tell)")
@pytest.mark.statistical
@pytest.mark.parametrize("power", [False, True])
def test_a_round_array_of_dipoles_is_fitted_with_it(tmp_path, power):
    bench, absent = FullWave(), outside_a_circle(8, 8)
    bench.described["absent"] = absent
    empty = np.array(absent) @ [8, 1]
    bench.loads[empty], bench.waves[:, empty] = 1e9, 0  # no current, and no ground plane
    result, controllers = calibrated(bench, tmp_path, power)
    assert (result.coupled, result.trusted, result.suspected_dead) == (True, True, [])
    with_it, without = np.median(bench.losses_db(controllers, 12), axis=1)
    assert with_it <= 0.15 < 0.5 < without


@distrusted
@pytest.mark.filterwarnings("ignore:.*(passive element|cannot tell)")
@pytest.mark.statistical
def test_dead_and_unequal_dipoles_are_fitted_with_it(tmp_path):
    bench = FullWave(states=4, first_deg=45, spread_deg=15, dead=2)
    result, controllers = calibrated(bench, tmp_path)
    assert result.suspected_dead == [list(divmod(element, 8)) for element in bench.dead]
    with_it, without = np.median(bench.losses_db(controllers, 6), axis=1)
    assert with_it < without / 2


@pytest.mark.filterwarnings("ignore:.*cannot tell")
@pytest.mark.statistical
def test_none_is_kept_on_a_bench_without_it(tmp_path):
    """benchmarks/coupling.py is the long version."""
    for seed in range(6):
        path = tmp_path / f"{seed}.csv"
        result = RealBench(SMALL, ENDS, seed).calibrate(path, ENDS, coupling=None)
        assert result.coupling.startswith("none kept")
        assert path.read_text().startswith("# irsctl calibration, format 1")


@pytest.mark.parametrize("lattice", ["rectangular", "triangular"])
def test_the_simulated_bench_is_predicted_between_its_frequencies(tmp_path, lattice):
    described, path = surface(5, 6, states=3, lattice=lattice), tmp_path / "cal.csv"
    flaws = "sim://?coupling=0.8&dead=0&spread_deg=4&position_m=0&taper_db=0&drift_deg=0&wild=0"
    with irsctl.open("sim://", described) as irs:
        meter = irs.instrument(flaws, span=(2.9e9, 3.1e9), points=2, **ENDS)
        assert irs.calibrate(meter, path, **ENDS).coupled
    errors = []
    for coupling in (True, False):
        with irsctl.open("sim://", described) as bench:
            meter = bench.instrument(f"{flaws}&noise_db=-200", to=(35, 120), source=(10, 0))
            model = irsctl.open("sim://", described, path, coupling=coupling)
            pairs = []
            for states in np.random.default_rng(0).integers(3, size=(40, 5, 6)):
                bench.apply(states)
                pairs.append([meter()[0], model.pattern(states, source=(10, 0)).field(35, 120)])
        errors.append(1 - abs(np.corrcoef(np.transpose(pairs))[0, 1]) ** 2)
    assert errors[0] < min(0.05, errors[1] / 5)  # six seeds give 0.012 to 0.054


@pytest.mark.parametrize(
    ("keys", "options", "why"),
    [
        ({"rows": 49, "columns": 48}, (), "12 to 2304 elements"),
        ({"rows": 32, "columns": 32}, ("--repeats", 8), "fewer repeats"),
        ({"rows": 32, "columns": 32}, ("--span", "2GHz,4GHz", "--points", 99), "69 frequencies"),
        ({"groups": "columns"}, (), "share a control line"),
    ],
)
def test_insisting_on_it_past_a_limit_is_refused_before_measuring(cli, write, keys, options, why):
    file = write("s.toml", toml(surface() | keys))
    output = file.with_name("cal.csv")
    bench = "--instrument", "sim://", "--to", "40,0", "--coupling", *options
    done = cli("calibration", "measure", "--surface", file, "-o", output, *bench)
    assert (done.status, why in done.err) == (2, True), done.err
    assert [path.name for path in file.parent.iterdir()] == ["s.toml"]


def test_where_it_is_not_tried_the_result_says_why(cli, write):
    file = write("s.toml", toml(surface(4, 16, groups="columns")))
    bench = "--instrument", "sim://", "--to", "40,0"
    done = cli("calibration", "measure", "--surface", file, "-o", file.with_name("c.csv"), *bench)
    assert "Coupling     not tried: elements that share a control line" in done.out
