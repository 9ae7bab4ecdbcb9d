"""The coupled field and its searches, against a matrix that is written out in full."""

import itertools

import numpy as np
import pytest
from coupled_surface import SOURCE, Coupled
from oracles import db

import irsctl


@pytest.fixture
def coupled(tmp_path):
    return lambda *shape, **keys: Coupled(tmp_path / "coupled.csv", *shape, **keys)


@pytest.mark.parametrize("shape", [(5, 6), (11, 12), (1, 110)])  # by elimination, and by iteration
@pytest.mark.parametrize("lattice", ["rectangular", "triangular"])
def test_beams_patterns_and_codebooks_give_the_coupled_field(coupled, shape, lattice):
    truth = coupled(*shape, states=4, lattice=lattice, dead=[[0, 1]], board=0)
    beam = truth.irs.solve((30, 0), source=SOURCE)
    assert beam.gain_db == pytest.approx(db(truth.field(beam.states, (30, 0))), abs=1e-6)
    assert beam.gap_db is None
    expected = truth.field(beam.states, (-50, 70))
    assert beam.pattern().field(-50, 70) == pytest.approx(expected, abs=1e-8)
    book = truth.irs.codebook([(30, 0)], source=SOURCE)
    assert (book[0] == beam.states).all()
    assert book.gains_db[0] == pytest.approx(beam.gain_db)


def test_points_give_it_too(coupled):
    truth, source, target = coupled(6, 6), (0.3, 0, 1.1), (-0.6, 0.2, 1.5)
    beam = truth.irs.solve(to_point=target, source_point=source)
    assert beam.gain_db == pytest.approx(db(truth.field(beam.states, target, source)), abs=1e-6)


def test_equal_states_at_normal_incidence_give_the_table_back(coupled):
    """But for the edges, whose share halves with each doubling of the side."""
    misses = []
    for side in (12, 48):
        truth = coupled(side, side)
        misses.append(abs(truth.irs.pattern(np.ones((side, side))).field(0) - truth.cell[1]))
    assert misses[1] < min(0.01, misses[0] / 3)


@pytest.mark.parametrize("keys", [{}, {"groups": "1x2"}, {"stuck": [[1, 1, 1]]}], ids=str)
def test_the_search_meets_brute_force_where_the_exact_solver_does_not(coupled, tmp_path, keys):
    truth, width = coupled(2, 8 if "groups" in keys else 4, **keys), 2 if "groups" in keys else 1
    plain = irsctl.open("sim://", truth.described, tmp_path / "coupled.csv", coupling=False)
    every, shortfalls = np.repeat(list(itertools.product((0, 1), repeat=8)), width, axis=1), []
    for target in [(-40, 0), (10, 20), (25, 90), (50, 140), (35, 0)]:
        best = max(db(truth.field(states, target)) for states in every)
        assert truth.irs.solve(target, source=SOURCE).gain_db == pytest.approx(best, abs=1e-3)
        exact = plain.solve(target, source=SOURCE)
        assert exact.gap_db == 0
        shortfalls.append(best - db(truth.field(exact.states, target)))
    assert max(shortfalls) > 0.05


def test_each_goal_holds_in_the_coupled_field(coupled, tmp_path):
    truth, ends = coupled(10, 10, states=4), [(30, 0), (-15, 60)]
    plain = irsctl.open("sim://", truth.described, tmp_path / "coupled.csv", coupling=False)

    def both(to=ends[0], **goals):
        return [irs.solve(to, source=SOURCE, **goals) for irs in (truth.irs, plain)]

    depths = [
        db(truth.field(beam.states, ends[1]) / truth.field(beam.states, ends[0]))
        for beam in both(null=ends[1])
    ]
    assert depths[0] < min(-50, depths[1] - 15)
    weakest = [min(db(truth.field(b.states, end)) for end in ends) for b in both(ends, fair=True)]
    assert weakest[0] > weakest[1] + 0.1
    wide = both(band=(2.8e9, 3.2e9))
    worst = [
        min(db(truth.field(b.states, ends[0], hertz=f)) for f in np.linspace(2.8e9, 3.2e9, 41))
        for b in wide
    ]
    assert worst[0] == pytest.approx(wide[0].worst_gain_db, abs=1e-3)
    assert worst[0] > worst[1]
    lobes = [
        truth.irs.pattern(beam.states, source=SOURCE, to=ends[0]).metrics().sidelobe_db
        for beam in both(low_sidelobes=True)
    ]
    assert lobes[0] < lobes[1] - 0.5


def test_a_codebook_notices_that_coupling_is_off(coupled, tmp_path):
    truth = coupled(4, 4)
    plain = irsctl.open("sim://", truth.described, tmp_path / "coupled.csv", coupling=False)
    with pytest.warns(irsctl.IrsWarning, match="reflections differ"):
        plain.sweep(truth.irs.codebook([10]))
