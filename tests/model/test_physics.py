"""The conventions, checked against path lengths worked out in the test."""

import numpy as np
import pytest
from helpers import surface
from oracles import LIGHT, all_sums, brute_force, db, positions, random_complex, steering, unit

import irsctl

pytestmark = pytest.mark.filterwarnings("ignore:.*passive element")  # random reflections


def solve(description, calibration=None, **request):
    with irsctl.open("sim://", description, calibration) as irs:
        return irs.steer(**request)


@pytest.mark.parametrize(
    ("to", "per_column", "per_row"),
    [((30, 0), -1, 0), ((-30, 0), 1, 0), ((30, 90), 0, 1), ((30, 270), 0, -1), (30, -1, 0)],
)
def test_elements_nearer_the_target_lag(to, per_column, per_row):
    """At 30 degrees and half a wavelength, neighbours differ by a quarter turn: one 2-bit state.

    Columns run to the right and rows down, and under exp(+jwt) a lag is a negative phase.
    """
    beam = solve(surface(states=4, pitch_m=LIGHT / 6e9), to=to)
    assert beam.gain_db == pytest.approx(0, abs=1e-9)
    assert (np.diff(beam.states, axis=1) % 4 == per_column % 4).all()
    assert (np.diff(beam.states, axis=0) % 4 == per_row % 4).all()


@pytest.mark.parametrize("lattice", ["rectangular", "triangular"])
@pytest.mark.parametrize("seed", range(3))
def test_far_field_beams_are_optimal_for_the_stated_sum(lattice, seed):
    rng = np.random.default_rng(seed)
    to, source = rng.uniform([-80, 0], [80, 360], (2, 2))
    reflections = random_complex(rng, 9, 3)
    described = surface(3, 3, states=3, lattice=lattice, pitch_m=[0.061, 0.037])
    beam = solve(described, reflections, to=to, source=source)
    z = steering(positions(3, 3, [0.061, 0.037], lattice == "triangular"), 3e9, source, to)
    assert beam.gain_db == pytest.approx(db(reflections[range(9), beam.states.ravel()] @ z))
    assert beam.gain_db == pytest.approx(db(brute_force(z, reflections)))
    nearest = np.abs(reflections - (z.conj() / abs(z))[:, None]).argmin(axis=1)
    assert beam.threshold_gain_db == pytest.approx(db(reflections[range(9), nearest] @ z))


def test_points_use_true_distances_and_spreading():
    target, source = np.array([0.1, -0.2, 0.3]), np.array([-0.3, 0.1, 0.2])
    points, z = positions(2, 4, [0.05, 0.05], triangular=True), 1 / 8
    for end in (target, source):
        distance = np.linalg.norm(end - points, axis=1)
        z = z * np.exp(-2j * np.pi * 3e9 / LIGHT * distance) * np.linalg.norm(end) / distance
    beam = solve(
        surface(2, 4, states=4, lattice="triangular"), to_point=target, source_point=source
    )
    assert beam.gain_db == pytest.approx(db(1j ** beam.states.ravel() @ z))
    assert beam.gain_db == pytest.approx(db(brute_force(z, [1, 1j, -1, -1j])))


@pytest.mark.filterwarnings("ignore:.*millimetres")
def test_the_ways_to_name_the_same_ends_agree():
    reflections = random_complex(np.random.default_rng(0), 24, 2)
    expected = solve(surface(), reflections, to=(25, 40), source=(50, 200))
    for request in (
        {"to": (-25, 220), "incident": (50, 20)},
        {"to": "25,40", "source": np.array([-50, 20])},
        {"to_point": 1e5 * unit(25, 40), "source": (50, 200)},
        {"to": [(25, 40)], "source_point": 1e5 * unit(50, 200)},
    ):
        beam = solve(surface(), reflections, **request)
        assert np.array_equal(beam.states, expected.states)
        assert beam.gain_db == pytest.approx(expected.gain_db, abs=1e-4)


def test_the_papers_three_by_three_case():
    beam = solve(surface(3, 3, pitch_m=LIGHT / 6e9), to=(-30, 35), incident=(-45, 215))
    assert beam.gain_db == pytest.approx(-2.952, abs=5e-4)


@pytest.mark.parametrize(
    ("groups", "lines"),
    [
        ((), range(8)),
        ("columns", [0, 1, 2, 3, 0, 1, 2, 3]),
        ("rows", [0, 0, 0, 0, 1, 1, 1, 1]),
        ("2x3", [0, 0, 0, 1, 0, 0, 0, 1]),
        ([[[0, 0], [1, 3]]], [0, 1, 2, 3, 4, 5, 6, 0]),
    ],
)
def test_dead_stuck_and_grouped_elements(groups, lines):
    reflections, lines = random_complex(np.random.default_rng(2), 8, 3), np.array(lines)
    described = surface(2, 4, states=3, groups=groups, dead=[[0, 1]], stuck=[[1, 2, 2]])
    beam = solve(described, reflections, to=(20, 30))
    reflections[1], reflections[6] = 0, reflections[6, 2]
    terms = reflections * steering(positions(2, 4, [0.05, 0.05]), 3e9, (0,), (20, 30))[:, None]
    by_line = [terms[lines == line].sum(axis=0) for line in set(lines)]
    states = beam.states.ravel()
    assert beam.gain_db == pytest.approx(db(all_sums(by_line)).max())
    assert beam.gain_db == pytest.approx(db(terms[range(8), states].sum()))
    assert beam.gain_db >= beam.threshold_gain_db - 1e-9
    assert all(len(set(states[lines == line])) == 1 for line in lines)
    assert groups or (states[1], states[6]) == (0, 2)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"to": (91, 0)}, "to.*theta is 91 degrees"),
        ({"to": float("nan")}, "to.*nan is not a finite"),
        ({"to": (1, 2, 3)}, "to_point"),
        ({"to": True}, "not a number"),
        ({"to": 0, "source": (-100, 0)}, "source: theta is -100"),
        ({"to_point": (0, 0, -1)}, "not in front"),
        ({"to": 0, "source": 0, "incident": 0}, "only one of"),
        ({"to": 0, "sorce": 0}, "Did you mean 'source'"),
        ({}, "target"),
    ],
)
def test_a_bad_request_is_explained_and_sends_nothing(request_, message):
    with irsctl.open("sim://") as irs:
        exchanges = irs._rig.lines[0].exchanges
        with pytest.raises(irsctl.InputError, match=message):
            irs.steer(**request_)
        assert irs._rig.lines[0].exchanges == exchanges
