import tracemalloc

import numpy as np
import pytest
from helpers import papers_surface, surface
from oracles import all_sums, db, positions, random_complex, steering, unit
from scipy.optimize import brentq

import irsctl

pytestmark = pytest.mark.filterwarnings("ignore:.*passive element")  # random reflections


@pytest.mark.parametrize("lattice", ["rectangular", "triangular"])
@pytest.mark.parametrize("shape", [(7, 10), (1, 5), (6, 1)])
def test_the_pattern_equals_the_direct_sum(lattice, shape):
    rng, n = np.random.default_rng(0), np.prod(shape)
    reflections, states = random_complex(rng, n, 3), rng.integers(3, size=n)
    described = surface(*shape, lattice=lattice, states=3, pitch_m=[0.07, 0.04])
    with irsctl.open("sim://", described, reflections) as irs:
        pattern = irs.pattern(states, source=(20, 50), element_cosine=1.5)
    points = positions(*shape, [0.07, 0.04], lattice == "triangular")
    theta, phi, gain = pattern.hemisphere(15)
    z = np.array([[steering(points, 3e9, (20, 50), (t, p)) for p in phi] for t in theta])
    direct = z @ reflections[range(n), states] * np.cos(np.radians(theta))[:, None] ** 1.5
    np.testing.assert_allclose(pattern.field(theta[:, None], phi), direct, atol=1e-10)
    np.testing.assert_allclose(gain[:-1], db(direct[:-1]))
    assert pattern.metrics().peak_gain_db == pytest.approx(
        pattern.hemisphere(0.25)[2].max(), abs=0.01
    )


@pytest.mark.parametrize(("rows", "columns"), [(12, 12), (1, 20), (5, 40)])
def test_a_uniform_array_has_its_closed_form_figures(rows, columns):
    def dirichlet(u):
        return np.sin(columns * np.pi * u / 2) / (columns * np.sin(np.pi * u / 2))

    with papers_surface(rows=rows, columns=columns) as irs:
        metrics = irs.pattern(np.zeros(irs.shape), source=-23.456, to=22).metrics()
    half = brentq(lambda u: dirichlet(u) - 0.5**0.5, 1e-6, 2 / columns)
    edges = np.degrees(np.arcsin(np.sin(np.radians(23.456)) + np.array([-half, half])))
    assert metrics.peak == pytest.approx((23.456, 0), abs=2e-3)
    assert (metrics.peak_gain_db, metrics.error_deg) == pytest.approx((0, 1.456), abs=2e-3)
    assert metrics.beamwidth_deg == pytest.approx(np.ptp(edges), abs=2e-3)
    first_sidelobe = db(dirichlet(np.linspace(2, 4, 2001) / columns)).max()
    assert metrics.cut_sidelobe_db == pytest.approx(first_sidelobe, abs=1e-3)
    assert rows == 5 or metrics.sidelobe_db == pytest.approx(first_sidelobe, abs=1e-3)


def test_a_single_element_has_no_beamwidth_or_sidelobe():
    with papers_surface(1) as irs:
        beam = irs.solve(30)
    metrics = beam.pattern().metrics()
    assert (metrics.beamwidth_deg, metrics.sidelobe_db, beam.grating_lobes) == (None, None, [])


def test_a_focused_beams_pattern_is_taken_at_its_range():
    with papers_surface(states=8) as irs:
        beam = irs.solve(to_point=1.2 * unit(25, 40))
    assert beam.pattern().gain_db(25, 40) == pytest.approx(beam.gain_db)
    assert beam.grating_lobes == []


def test_a_large_surfaces_pattern_takes_bounded_memory():
    with papers_surface(128) as irs:
        pattern = irs.solve(20).pattern()
    tracemalloc.start()
    pattern.hemisphere()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # the whole matrix would take 8.6 GB


@pytest.mark.parametrize("groups", [(), "columns"])
def test_several_weighted_beams_are_optimal(groups):
    reflections = random_complex(np.random.default_rng(3), 8, 3)
    with irsctl.open("sim://", surface(2, 4, states=3, groups=groups), reflections) as irs:
        beam = irs.steer([(10, 0), (-40, 20)], weights=[1, 2])
    z = [steering(positions(2, 4, [0.05, 0.05]), 3e9, (0,), to) for to in [(10, 0), (-40, 20)]]
    terms = [
        (reflections * row[:, None]).reshape(2 if groups else 1, -1, 3).sum(axis=0) for row in z
    ]
    optimum = (abs(all_sums(terms[0])) + 2 * abs(all_sums(terms[1]))).max()
    assert 10 ** (np.array(beam.gains_db) / 20) @ [1, 2] == pytest.approx(optimum)
    assert 0 <= beam.gap_db < 1e-6


def test_csv_exports(cli, tmp_path):
    cut, whole = tmp_path / "cut.csv", tmp_path / "whole.csv"
    gain_db = cli("steer", "--to", "20,30", "--json").json["gain_db"]
    cli("pattern", "--to", "20,30", "--show", "cut", "-o", cut)
    cli("pattern", "--to", "20,30", "--step", 5, "-o", whole)
    for path, count in ((cut, 721), (whole, 19 * 72)):
        table = np.genfromtxt(path, delimiter=",", names=True)
        at_target = table[(table["theta_deg"] == 20) & (table["phi_deg"] == 30)]
        assert (len(table), *at_target["gain_db"]) == pytest.approx((count, gain_db))
