"""The turntable's term of the measurement equation, against plain sums and finite differences."""

import numpy as np
import pytest
from helpers import surface
from oracles import positions, random_complex

from irsctl.assembly import load_aperture
from irsctl.estimate.measurement.turntable import TurnedSurface, Turntable
from irsctl.estimate.turntable.direct_paths import DirectPaths, position_means
from irsctl.estimate.turntable.verdict import baseline_score, score

RNG = np.random.default_rng(0)
APERTURE = load_aperture(surface(3, 4, states=3, dead=[[0, 1]], stuck=[[2, 3, 1]]), None, None)
ANTENNAS = np.array([(-0.4, 0.1, 1.0), (0.5, 0, 1.2)])
ANGLES = np.c_[np.linspace(-30, 30, 7), RNG.uniform(-20, 20, 7)]
PATTERNS = RNG.integers(3, size=(40, 12))
PATTERN_OF, POSITION_OF = RNG.integers(40, size=90), RNG.integers(7, size=90)
PARAMETERS = {
    "cell": random_complex(RNG, 3) / 2,
    "rim": np.array([0.3 - 0.2j]),
    "zero_deg": np.array([2.0, -1.0]),
    "pivot_m": np.array([0.03, -0.02, -0.1]),
    "curvature": np.zeros(1),
    "coupling": np.array([0.1j, 0.05 - 0.03j]),
}


def turned(phi_deg=0, both_ends=True):
    turntable = Turntable(ANTENNAS, ANGLES, phi_deg, both_ends)
    offsets = np.array([[1.0, 0], [0, 1]])
    return TurnedSurface(APERTURE, turntable, PATTERNS, PATTERN_OF, POSITION_OF, offsets)


def plain_sum(reading, sign, both_ends, is_coupled):
    angles = sign * np.radians(ANGLES[POSITION_OF[reading]] - PARAMETERS["zero_deg"])
    (c, d), (s, t), pivot = np.cos(angles), np.sin(angles), PARAMETERS["pivot_m"]
    turn = np.array([[1, 0, 0], [0, d, t], [0, -t, d]]) @ [[c, 0, s], [0, 1, 0], [-s, 0, c]]
    ends = (ANTENNAS - pivot) @ turn.T + pivot
    ends[0] = ends[0] if both_ends else ANTENNAS[0]

    def waves(points):
        for end, stated in zip(ends, np.linalg.norm(ANTENNAS, axis=1), strict=True):
            lengths, slant = np.linalg.norm(end - points, axis=1), end[2] / np.linalg.norm(end)
            yield (
                slant**0.5
                * stated
                / lengths
                * np.exp(-1j * APERTURE.wavenumber * (lengths - stated))
            )

    points = positions(3, 4, [0.05, 0.05])
    reflections = PARAMETERS["cell"][PATTERNS[PATTERN_OF[reading]]]
    reflections[1], reflections[11] = 0, PARAMETERS["cell"][1]
    apart = np.abs(points[:, None, :2] - points[:, :2]) / 0.05
    terms = PARAMETERS["coupling"] * is_coupled
    pairs = zip(terms, ([1, 0], [0, 1]), strict=True)
    matrix = sum(term * (np.isclose(apart, at).all(axis=2) - 2 * np.eye(12)) for term, at in pairs)
    response = np.linalg.solve(np.eye(12) - reflections[:, None] * matrix, np.diag(reflections))
    source, receiver = waves(points)
    rim = np.prod([*waves(positions(5, 6, [0.05, 0.05]))], axis=0).sum() - source @ receiver
    return (receiver @ response @ source + PARAMETERS["rim"][0] * rim) / 12


@pytest.mark.parametrize("is_coupled", [False, True])
@pytest.mark.parametrize(("phi_deg", "both_ends"), [(0, True), (180, True), (0, False)])
def test_the_field_is_the_plain_sum_over_the_turned_elements(phi_deg, both_ends, is_coupled):
    fields = turned(phi_deg, both_ends).evaluate(PARAMETERS, is_coupled)[0]
    sign = -1 if phi_deg else 1
    expected = [plain_sum(reading, sign, both_ends, is_coupled) for reading in range(90)]
    np.testing.assert_allclose(fields, expected, atol=1e-5)


@pytest.mark.parametrize("is_coupled", [False, True])
def test_the_jacobians_are_the_derivatives(is_coupled):
    model = turned()
    jacobians = model.evaluate(PARAMETERS, is_coupled)[1]
    assert jacobians.keys() == PARAMETERS.keys() - ({"coupling"} if not is_coupled else set())
    for name, jacobian in jacobians.items():
        value, size = (
            PARAMETERS[name],
            {"zero_deg": 0.05, "pivot_m": 1e-4, "curvature": 0.05}.get(name, 2e-3),
        )
        step = size * (random_complex if np.iscomplexobj(value) else lambda r, n: r.normal(size=n))(
            RNG, len(value)
        )
        ahead, behind = (
            model.evaluate(PARAMETERS | {name: value + sign * step}, is_coupled)[0]
            for sign in (1, -1)
        )
        expected = (ahead - behind) / 2
        assert np.linalg.norm(jacobian @ step - expected) < 3e-3 * np.linalg.norm(expected), name


def test_each_positions_direct_path_is_the_best_of_a_fine_grid():
    position_of, fields = np.repeat(np.arange(20), 10), random_complex(RNG, 200)
    amplitudes = np.abs(fields + random_complex(RNG, 20)[position_of]) + RNG.normal(0, 0.05, 200)
    found = DirectPaths(amplitudes, position_of, stiffness=0.4).solve(fields, floor=0)
    grid = np.add.outer(np.linspace(-4, 4, 161), 1j * np.linspace(-4, 4, 161)).ravel()
    for position, path in enumerate(found):
        rows, paths = position_of == position, np.r_[path, grid][:, None]
        costs = ((amplitudes[rows] - np.abs(fields[rows] + paths)) ** 2).sum(axis=1)
        costs += 0.4 * np.abs(paths[:, 0]) ** 2
        assert costs[0] < costs.min() + 0.01


def test_the_scores_of_a_case_worked_by_hand():
    measured = 10 ** (np.array([0, -6, -20, -10.0]) / 20)
    predicted, position_of = 10 ** (np.array([-3, -2, -30, -10.0]) / 20), np.array([0, 0, 1, 1])
    assert score(measured, predicted, position_of) == pytest.approx(((25 / 3) ** 0.5, 3))
    means = position_means(measured, position_of, np.array([True, False, False, True]))
    assert baseline_score(measured, means, position_of) == pytest.approx((12**0.5, 4))
