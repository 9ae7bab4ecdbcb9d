"""Each term's Jacobian, alone and within the equation, against central finite differences."""

import inspect

import numpy as np
import pytest
from helpers import surface
from oracles import LIGHT, positions, random_complex

from irsctl.assembly import load_aperture
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.channel import LargeDesign
from irsctl.estimate.measurement.drift import Drift
from irsctl.estimate.measurement.equation import Factor, MeasurementEquation, Prior
from irsctl.estimate.observations import Observations
from irsctl.model.coupling import nearest_offsets
from irsctl.model.propagation import Steering

RNG = np.random.default_rng(0)
APERTURE = load_aperture(surface(3, 4, states=3), None, None)
LATTICE, READINGS = APERTURE.surface.geometry, 200
OFFSETS = nearest_offsets(LATTICE, 4)
DISTANCES_M = np.hypot(*(OFFSETS * LATTICE.pitch_m).T)
STATES = RNG.integers(3, size=(READINGS, 12))
SITTING = np.arange(READINGS) // 120
OBSERVATIONS = Observations.of(STATES, random_complex(RNG, READINGS), sitting=SITTING)
REFLECTIONS = APERTURE.reflections * (1 + 0.1 * random_complex(RNG, 12, 3))
STEERING = Steering(LATTICE.centres_m, APERTURE.wavenumber)
ECHO = {"echo_amplitudes": np.array([0.3j]), "echo_directions": np.array([[0, -0.3]])}
ECHO["echo_curvatures"] = np.zeros(1)
TERMS = {
    "known": terms.known(Factor.REFLECTION, REFLECTIONS),
    "direct_path": terms.direct_path(SITTING, Prior(np.array([1j, 2]), 1)),
    "gain": terms.gain(SITTING, Prior(np.array([1, -1j]), 0.1)),
    "direct_path_drift": terms.direct_path_drift(Drift(OBSERVATIONS), 1),
    "gain_drift": terms.gain_drift(Drift(OBSERVATIONS), has_phase=True),
    "waves": terms.waves(
        STEERING,
        Prior(np.array([1, 0.3j]), 0.1),
        Prior(np.array([[0.3, 0.1], [-0.4, 0.2]]), 0.02),
        Prior(np.array([1.0, 0]), 0.1),
    ),
    "echoes": terms.echoes(Factor.SOURCE, STEERING, ECHO, np.array([0.02, 0.02, 0.1])),
    "echo_changes": terms.echo_changes(
        Factor.RECEIVER, random_complex(RNG, 12, 2), np.array([0.3, 0.1j]), np.full(2, 0.1)
    ),
    "antenna_offsets": terms.antenna_offsets(
        STEERING, np.array([[-0.3, 0.2, 2], [0.5, 0, 1]]), np.outer([1, 2], [0.02, 0.02, 0.1])
    ),
    "bow": terms.bow(LATTICE.centres_m, 200),
    "taper": terms.taper(Factor.SOURCE, LATTICE.centres_m, 0.2, has_phase=True),
    "tile_steps": terms.tile_steps(np.arange(12) % 4 // 2, 2),
    "illumination_level": terms.illumination_level(12, 0.02j),
    "unit_cell": terms.unit_cell(APERTURE.average_cell(), APERTURE.prephases, 1),
    "element_deviations": terms.element_deviations(REFLECTIONS, np.array([0.05, 0.1])),
    "coupling": terms.coupling(DISTANCES_M, 8),
    "structural_reflection": terms.structural_reflection(0.1, 0.2),
    "cascaded_channel": terms.cascaded_channel(
        LargeDesign(STATES, 3, 0), Prior(np.zeros(24, complex), 1)
    ),
}
COUPLED = "coupling", "structural_reflection"


def drawn_from(priors, rng):
    def draw(mean):
        return (
            random_complex(rng, *mean.shape)
            if np.iscomplexobj(mean)
            else rng.normal(size=mean.shape)
        )

    return {name: mean + sigma * draw(mean) for name, (mean, sigma) in priors.items()}


def assert_jacobian(function, parameters, name, times, step, tolerance):
    """Along random directions, which for a complex parameter have both parts."""
    rng = np.random.default_rng(1)
    for _ in range(2):
        along = drawn_from({name: Prior(0 * parameters[name], 1)}, rng)[name]
        ahead, behind = (
            function(parameters | {name: parameters[name] + sign * step * along})
            for sign in (1, -1)
        )
        expected = (ahead - behind) / (2 * step)
        assert np.linalg.norm(expected) > 0
        error = np.linalg.norm(times(along.ravel()) - expected) / np.linalg.norm(expected)
        assert error < tolerance, name


def test_every_term_is_checked_here():
    functions = inspect.getmembers(terms, inspect.isfunction)
    own = {name for name, one in functions if one.__module__ == terms.__name__ and name[0] != "_"}
    assert own == set(TERMS)


@pytest.mark.parametrize("name", [name for name, term in TERMS.items() if term.priors])
def test_a_terms_jacobian_is_its_derivative(name):
    term, is_single = TERMS[name], name == "cascaded_channel"  # in single precision, and linear
    parameters = drawn_from(term.priors, np.random.default_rng(2))
    jacobians = term.evaluate(parameters)[1]
    assert jacobians.keys() == term.priors.keys()
    for key, jacobian in jacobians.items():
        value = lambda given: term.evaluate(given)[0]  # noqa: E731
        step = 1 if is_single else 1e-6
        assert_jacobian(value, parameters, key, jacobian.__matmul__, step, 1e-6)


@pytest.mark.parametrize("is_coupled", [False, True])
def test_the_chain_rule_gives_the_fields_derivatives(is_coupled):
    left_out = ("cascaded_channel",) if is_coupled else ("cascaded_channel", *COUPLED)
    chosen = [term for name, term in TERMS.items() if name not in left_out]
    chosen.append(terms.taper(Factor.RECEIVER, LATTICE.centres_m, 0.2, has_phase=True))  # tied
    offsets = OFFSETS if is_coupled else None
    equation = MeasurementEquation(OBSERVATIONS, APERTURE, chosen, offsets=offsets)
    parameters = drawn_from(equation.priors, rng := np.random.default_rng(3))
    prediction, vector = equation.predict(parameters), random_complex(rng, READINGS)
    step, tolerance = (
        (2e-3, 3e-3) if is_coupled else (1e-6, 1e-6)
    )  # coupling is in single precision
    for name in equation.priors:
        dense = prediction.jacobian(name).times(np.eye(parameters[name].size))
        fields = lambda given: equation.predict(given).fields  # noqa: E731
        assert_jacobian(fields, parameters, name, dense.__matmul__, step, tolerance)
        np.testing.assert_allclose(
            prediction.jacobian(name).left_times(vector), vector @ dense, rtol=1e-3, atol=1e-4
        )
    deviations = prediction.jacobian("element_deviations")
    expected = np.sum(np.abs(deviations.times(np.eye(72))) ** 2, axis=0)
    np.testing.assert_allclose(deviations.column_power(np.ones(READINGS)), expected, rtol=1e-4)


def test_the_coupled_field_is_that_of_a_plain_inverse():
    rng, places = np.random.default_rng(4), positions(3, 4, [0.05, 0.05])
    source, receiver = random_complex(rng, 2, 12)
    coupling, board = 0.04 * random_complex(rng, 4), 0.2 - 0.1j
    known = zip(
        (Factor.SOURCE, Factor.RECEIVER, Factor.REFLECTION, Factor.COUPLING, Factor.STRUCTURAL),
        (source, receiver, REFLECTIONS, coupling, np.array([board])),
        strict=True,
    )
    chosen = [TERMS["direct_path"], TERMS["gain"], *(terms.known(*pair) for pair in known)]
    fields = MeasurementEquation(OBSERVATIONS, APERTURE, chosen, offsets=OFFSETS).predict({}).fields
    apart = np.abs(places[:, None, :2] - places[:, :2]) / 0.05
    matrix = sum(
        s * np.isclose(apart, at).all(axis=2) for s, at in zip(coupling, OFFSETS, strict=True)
    )
    matrix -= np.eye(12) * sum(
        s * 2 ** np.count_nonzero(at) for s, at in zip(coupling, OFFSETS, strict=True)
    )
    for reading in (0, READINGS - 1):
        passed = REFLECTIONS[range(12), STATES[reading]] - board
        response = np.linalg.inv(np.diag(1 / passed) - matrix) + board * np.eye(12)
        direct, gain = [(1j, 1), (2, -1j)][SITTING[reading]]
        assert fields[reading] == pytest.approx(direct + gain * receiver @ response @ source, 1e-4)


@pytest.mark.parametrize("kind", [{}, {"spreading": False}, {"paraxial": True}], ids=str)
@pytest.mark.parametrize("distance_m", [0.2, 3, 1e6])
def test_the_steering_vector_follows_the_distances(distance_m, kind):
    places, k = positions(3, 4, [0.05, 0.05]), 2 * np.pi * 3e9 / LIGHT
    steering, wave = Steering(places[:, :2], k, **kind), np.array([0.5, -0.3, 1 / distance_m])
    vector, derivatives = steering.with_derivatives(wave)
    lengths = np.linalg.norm(distance_m * np.array([0.5, -0.3, 0.66**0.5]) - places, axis=1)
    exact = np.exp(-1j * k * (lengths - distance_m)) * (1 if kind else distance_m / lengths)
    # The paraxial form leaves (u x + v y)^2 / 2r out of the path.
    np.testing.assert_allclose(vector, exact, atol=0.15 / distance_m if steering.paraxial else 1e-7)
    value = lambda given: steering.vector(given["wave"])  # noqa: E731
    assert_jacobian(value, {"wave": wave}, "wave", derivatives.__matmul__, 1e-6, 1e-6)


def test_drift_is_a_random_walk_within_each_sitting():
    """The two sittings have 3 and 2 knots, so their ends are 2 steps and 1 step apart."""
    modes = Drift(OBSERVATIONS).modes()
    covariance = modes @ modes.T
    for first, last, steps in ((0, 119, 2), (120, 199, 1)):
        assert np.sum((modes[first] - modes[last]) ** 2) == pytest.approx(steps * 0.07**2)
    np.testing.assert_allclose(covariance[:120, 120:], 0, atol=1e-12)
