"""Against the physics of line_of_sight.py, and against the simulated bench for the fronts."""

import numpy as np
import pytest
from helpers import rows_of, surface, toml
from line_of_sight import CELL, SOURCE, Link, keys
from oracles import db, positions, steering

import irsctl


def found_on(link, budget=32, kind="power_db", **options):
    with link.open() as irs:
        return irs.find(getattr(link, kind), budget, source=SOURCE, **options)


def beamwidths_off(link, direction):
    return np.linalg.norm(direction.uv - link.uv) * link.side / 2 if direction else np.inf


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize(
    ("budget", "setting", "most_db"),
    [
        (24, {}, 0.4),
        (32, {"side": 32}, 0.4),
        (32, {"echoes_db": (-10, -13)}, 0.9),
        (24, {"near": 0.2}, 0.4),
        (24, {"static_db": 25}, 0.3),
        (24, {"cell": np.array([1, 0.8j, -0.9, -0.7j])}, 0.3),
    ],
)
def test_a_few_readings_of_power_find_the_beam(budget, setting, most_db):
    losses = []
    for seed in range(7):
        found = found_on(link := Link(seed, **setting), budget)
        assert link.calls == found.readings <= budget
        assert np.array_equal(link.states, found.states)
        assert found.measured_db == pytest.approx(db(link.gain * link.field(found.states)), abs=1.5)
        losses.append(link.loss_db(found.states))
    assert np.median(losses) < most_db


def test_power_names_the_twin_and_a_region_or_the_phase_settles_it():
    link = Link(0)
    link.uv = np.array([0.6, 0.3])
    found = found_on(link)
    assert found.sure
    assert beamwidths_off(link, found.twin) < 0.1
    assert found.to.uv == pytest.approx((2 * np.sin(np.radians(20)) - 0.6, -0.3), abs=0.02)
    for settled in (found_on(link, within=(40, 30, 20)), found_on(link, kind="s21")):
        assert beamwidths_off(link, settled.to) < 0.1
        assert (settled.twin, settled.distance_m) == (None, None)
        assert 0 < settled.error_deg < 1


def test_a_near_receiver_gets_its_distance_and_has_no_twin():
    found = found_on(link := Link(1, near=0.1))
    assert found.distance_m == pytest.approx(link.distance * 0.1, rel=0.25)
    assert (found.twin, beamwidths_off(link, found.to) < 0.15) == (None, True)


@pytest.mark.parametrize("kind", ["power_db", "s21"])
@pytest.mark.parametrize("seed", range(4))
def test_rich_scattering_fits_no_direction(seed, kind):
    link = Link(seed, scattered=True)
    with pytest.warns(irsctl.IrsWarning, match="fit no direction.*use optimize"):
        found = found_on(link, kind=kind)
    assert (found.to, found.sure, len(found.warnings)) == (None, False, 1)
    assert np.array_equal(link.states, found.states)


def test_a_receiver_outside_the_region_is_not_claimed():
    link = Link(0)
    link.uv = np.array([0, 0.7])
    with pytest.warns(irsctl.IrsWarning, match="no direction|unsure"):
        assert not found_on(link, within=(-40, 0, 15)).sure


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_in_noise_every_miss_is_unsure():
    links = [Link(seed, noise_db=0) for seed in range(25)]
    results = [found_on(link, 24) for link in links]
    missed = [one for link, one in zip(links, results, strict=True) if link.loss_db(one.states) > 3]
    assert len(missed) >= 3
    assert not any(one.sure or not one.warnings for one in missed)
    assert sum(one.sure for one in results) >= 4  # it takes repeats to tell noise from echoes


@pytest.mark.parametrize("wild", [3, 9, 20])
def test_a_wild_reading_does_not_mislead_it(wild):
    link = Link(wild)
    with link.open() as irs:
        found = irs.find(
            lambda: link.power_db() if link.calls != wild else wild_db(link), source=SOURCE
        )
    assert link.loss_db(found.states) < 0.6


def wild_db(link):
    link.calls += 1
    return db(link.gain * 120)


def test_whole_columns_find_a_receiver_in_their_plane():
    link = Link(2)
    link.uv = np.array([0.7, 0])
    with link.open(groups="columns") as irs:
        found = irs.find(link.s21, 16, source=SOURCE)
    assert (found.states == found.states[0]).all()
    assert link.loss_db(found.states) < 0.7
    assert found.to.uv[0] == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize(
    "more",
    [
        {"lattice": "triangular"},
        {"rows": 1, "columns": 32},
        {"tiles": [{"origin": [0, 0], "shape": [16, 8]}, {"origin": [0, 8], "shape": [16, 8]}]},
    ],
)
def test_other_surfaces_on_the_simulated_bench(more):
    ends = {"source_point": (-1, 0, 3), "to": (35, 0)}
    with irsctl.open("sim://", keys(16) | more, CELL) as irs:
        with irs.instrument("sim://?position_m=0&echoes_db=-15,-18", **ends) as bench:
            found = irs.find(bench, source_point=ends["source_point"])
        assert np.array_equal(irs.read_states(), found.states)
    assert found.to.uv == pytest.approx((np.sin(np.radians(35)), 0), abs=0.02)


@pytest.mark.parametrize(
    ("shape", "pitch_m", "lattice"),
    [
        ((16, 16), (0.05, 0.043), "triangular"),
        ((16, 16), (0.08, 0.08), "rectangular"),
        ((12, 20), (0.09, 0.07), "triangular"),
        ((1, 32), (0.05, 0.05), "rectangular"),
    ],
)
@pytest.mark.filterwarnings("ignore:with grating lobes")
def test_each_direction_that_it_names_gives_the_true_readings(shape, pitch_m, lattice):
    """The simulated bench shares irsctl's geometry. These paths are the oracle's own."""
    described = keys(
        16, rows=shape[0], columns=shape[1], pitch_m=pitch_m, lattice=lattice, states=4
    )
    points, rng = positions(*shape, pitch_m, lattice == "triangular"), np.random.default_rng(0)
    to, cell, latched = (40, 25 * (shape[0] > 1)), 1j ** np.arange(4), []
    true = steering(points, described["frequency_hz"], SOURCE, to)
    flaws = np.exp(0.25j * rng.normal(size=len(points)))
    with irsctl.open(latched.append, described) as irs:
        found = irs.find(lambda: db(0.05 + cell[latched[-1].ravel()] * flaws @ true), source=SOURCE)
    named = [one for one in (found.to, found.twin) if one]
    assert found.sure
    assert (found.twin is not None) == (max(pitch_m) > 0.05)
    for direction in named:
        theirs = steering(points, described["frequency_hz"], SOURCE, direction)
        assert abs(np.vdot(theirs, true)) * len(points) > 0.98
    assert abs(cell[found.states.ravel()] @ true) > 0.85  # 0.9 is the usual best of four phases


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (3, 1)])
@pytest.mark.parametrize("budget", [8, 9, 40])
def test_tiny_surfaces_and_budgets_end_with_latched_states(shape, budget):
    with irsctl.open("sim://", surface(*shape)) as irs, irs.instrument("sim://?power=1") as bench:
        found = irs.find(bench, budget)
        assert np.array_equal(irs.read_states(), found.states)
        assert bench.readings <= budget
        assert next(irs.track(bench, budget)).index <= budget


@pytest.mark.parametrize(("reading", "change_db"), [(31, -15), (32, -15), (31, 40), (32, 40)])
def test_one_bad_confirmation_does_not_overturn_it(reading, change_db):
    link = Link(3)
    with link.open() as irs:
        found = irs.find(
            lambda: link.power_db() + change_db * (link.calls == reading), source=SOURCE
        )
    assert (found.sure, link.loss_db(found.states) < 0.5) == (True, True)
    assert found.measured_db == pytest.approx(db(link.gain * link.field(found.states)), abs=1)


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize("seed", [1, 5, 6])
def test_a_meters_floor_neither_ends_the_search_nor_makes_it_wrongly_sure(seed):
    link = Link(seed, static_db=-10)
    floor_db = db(link.gain * 12.3) + 4  # above most readings of random states
    with link.open() as irs:
        found = irs.find(lambda: max(link.power_db(), floor_db), 100, source=SOURCE)
    assert found.readings == 100
    assert link.loss_db(found.states) < 2 if found.sure else found.warnings


def test_every_grating_lobe_is_named_and_tracked():
    with irsctl.open("sim://", keys(16, pitch_m=0.08), CELL) as irs:
        bench = irs.instrument("sim://?power=1&position_m=0", source=SOURCE, to=(50, 30))
        with pytest.warns(
            irsctl.IrsWarning, match=r"directions fit alike: .*\((49|50)\.\d+, (29|30)"
        ):
            irs.find(bench, source=SOURCE)
        with pytest.warns(irsctl.IrsWarning, match="directions fit alike"):
            assert next(irs.track(bench, source=SOURCE)).status == "tracking"
        found = irs.find(bench, source=SOURCE, within=(45, 30, 15))
    assert found.to == pytest.approx((50, 30), abs=1)


@pytest.mark.parametrize("call", ["find", "track"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 7}, "budget"),
        ({"within": (30, 0)}, "within: give theta, phi and a radius"),
        ({"within": (100, 0, 5)}, "behind the surface"),
        ({"to": 30}, "unknown key 'to'"),
    ],
)
def test_bad_options_are_refused_before_any_states_are_sent(call, options, message):
    link = Link(0)
    with link.open() as irs, pytest.raises(irsctl.InputError, match=message):
        getattr(irs, call)(link.power_db, **options)
    assert link.states is None


@pytest.mark.parametrize("reading", [None, [1, 2], 1e6, -40.0])
def test_a_useless_reading_is_explained(reading):
    with Link(0).open() as irs, pytest.raises(irsctl.IrsError, match="measure: "):
        irs.find(lambda: reading)


def test_a_surface_past_the_limit_needs_a_region():
    refused = pytest.raises(irsctl.InputError, match="Narrow it with `within`")
    with irsctl.open(lambda _: None, keys(160)) as irs, refused:
        irs.find(lambda: 0)


def test_the_command_reports_and_logs(cli, write, tmp_path):
    find = "find", "--surface", write("s.toml", toml(keys(16))), "--source", "-20,0"
    bench = "--instrument", "sim://?position_m=0", "--to", "40,90"
    found = cli(*find, *bench, "--json", "--budget", 20, "--log", tmp_path / "log.csv").json
    assert irsctl.Direction(*found["to"]).uv == pytest.approx((0, 0.643), abs=0.01)
    assert (found["sure"], found["simulated"], len(rows_of(tmp_path / "log.csv"))) == (1, 1, 20)
    assert "Or its twin" in cli(*find, "--instrument", "sim://?power=1", "--to", "20,90").out
    assert "--within" in cli(*find, "--measure", "true", "--to", "20").err
