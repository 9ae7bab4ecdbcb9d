import importlib

import numpy as np
import pytest
from oracles import LIGHT, all_sums, db, papers_multibeam, positions, random_complex, steering

import irsctl

multibeam = importlib.import_module("irsctl.solve.multibeam")


def lattice_beams(side, targets, source=(60, 30)):
    points = positions(side, side, [LIGHT / 6e9] * 2)
    return np.array([steering(points, 3e9, source, target) for target in targets])


@pytest.mark.parametrize("work", [6e7, 1e4], ids=["full", "cut short"])
@pytest.mark.parametrize("beams", [1, 2, 3, 4, 7])
@pytest.mark.parametrize(("n", "k"), [(11, 2), (7, 3), (5, 5)])
def test_the_bound_holds_against_brute_force(n, k, beams, work, monkeypatch):
    monkeypatch.setattr(multibeam, "_WORK", work)
    rng = np.random.default_rng([n, beams])
    z, alphabet = random_complex(rng, beams, n), random_complex(rng, n, k)
    weights = rng.uniform(0.3, 2, beams)
    found = irsctl.multibeam(z, alphabet, weights)
    optimum = (weights @ np.abs([all_sums(alphabet * row[:, None]) for row in z])).max()
    reached = weights @ abs(found.values)
    np.testing.assert_allclose(found.values, z @ alphabet[range(n), found.states])
    assert reached <= optimum * (1 + 1e-12) and optimum <= found.bound  # noqa: PT018
    assert beams > 3 or db(found.bound / reached) < 0.05
    assert work < 1e7 or reached == pytest.approx(optimum)


@pytest.mark.parametrize(
    "z",
    [np.zeros((3, 4)), np.ones((3, 4)), [[1, 1j, -1, 2], [0, 0, 0, 0], [1, -1j, -1, 2]]],
    ids=["zero", "the same beam", "an empty beam and a twin"],
)
def test_degenerate_beams(z):
    optimum = np.abs([all_sums(np.outer(row, [1, -1])) for row in z]).sum(axis=0).max()
    found = irsctl.multibeam(z, [1, -1])
    assert abs(found.values).sum() == pytest.approx(optimum)
    assert optimum <= found.bound <= optimum * 1.006


@pytest.mark.parametrize(("beams", "seed"), [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2), (4, 0)])
def test_it_is_never_worse_than_algorithm_5(beams, seed):
    z = lattice_beams(14, np.random.default_rng(seed).uniform([-60, 0], [60, 180], (beams, 2)))
    papers = papers_multibeam(z, starts=30 if beams < 4 else 10)
    assert abs(irsctl.multibeam(z, [1, -1]).values).sum() >= papers * (1 - 1e-9)


@pytest.mark.parametrize(("thetas", "expected"), [((0, -40), 0.81350), ((0, -20, -40), 1.05188)])
def test_the_reference_sums(thetas, expected):
    found = irsctl.multibeam(lattice_beams(30, [(theta, 30) for theta in thetas]), [1, -1])
    assert abs(found.values).sum() == pytest.approx(expected, abs=5e-6)
    assert found.bound == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize("weights", [[1], [1, 0], [1, np.nan], "ab"])
def test_bad_weights(weights):
    with pytest.raises(irsctl.InputError, match="give 2 positive numbers"):
        irsctl.multibeam(np.ones((2, 3)), [1, -1], weights)
