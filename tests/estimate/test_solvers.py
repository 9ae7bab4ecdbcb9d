"""Each solver on a small problem of its own, whose answer is known apart from it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import surface
from oracles import random_complex

from irsctl.assembly import load_aperture
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.channel import LargeDesign, channel_of
from irsctl.estimate.measurement.drift import Drift
from irsctl.estimate.measurement.equation import Factor, MeasurementEquation, Prior
from irsctl.estimate.measurement.likelihood import Likelihood
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.alternating import AlternatingFit
from irsctl.estimate.solvers.least_squares import fit_dense
from irsctl.estimate.solvers.levenberg_marquardt import LevenbergMarquardt
from irsctl.estimate.solvers.linear import fit_by_evidence, fit_linear
from irsctl.estimate.solvers.outliers import gross_outliers, worst_outliers
from irsctl.estimate.solvers.phase_retrieval import direct_path_and_gain, retrieve_phases
from irsctl.estimate.solvers.quasi_newton import fit_by_gradient

APERTURE = load_aperture(surface(3, 4), None, None)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_link(rng, readings, states=2):
    """The configurations, a channel with zero mean over the states, and its sum for each."""
    channel = random_complex(rng, 12, states)
    channel -= channel.mean(axis=1, keepdims=True)
    configurations = rng.integers(states, size=(readings, 12))
    return configurations, channel, channel[range(12), configurations].sum(axis=1)


def likeness(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize("is_complex", [True, False])
def test_the_likelihoods_derivatives_agree_with_its_residuals(is_complex, rng):
    fields, values, change = random_complex(rng, 3, 9)
    likelihood = Likelihood(values if is_complex else np.abs(values), rng.random(9))
    before, after = (likelihood.residuals(fields + step * change) for step in (-1e-6, 1e-6))
    linearised = likelihood.linearised(fields, change[:, None])[:, 0]
    np.testing.assert_allclose(linearised, (before - after) / 2e-6, atol=1e-7)
    assert (likelihood.adjoint(fields, before) @ change).real == pytest.approx(before @ linearised)


def test_the_linear_fit_recovers_a_channel_exactly(rng):
    configurations, channel, sums = random_link(rng, 60, states=3)
    link = fit_linear(configurations, 2j + sums, 3)
    np.testing.assert_allclose(link.channel[..., 0], channel, atol=1e-8)
    assert link.direct[0] == pytest.approx(2j)


@pytest.mark.parametrize("shape", [(400, 200), (200, 400)])
def test_the_evidence_finds_the_variances_and_their_ridge(shape, rng):
    matrix = rng.normal(size=shape)
    target = matrix @ rng.normal(0, 0.1, shape[1]) + rng.normal(0, 1.5, shape[0])
    fit = fit_by_evidence(matrix, target)
    assert (fit.prior_variance, fit.noise_variance) == pytest.approx((0.1**2, 1.5**2), rel=0.5)
    ridge = fit.noise_variance / fit.prior_variance * np.eye(shape[1])
    expected = np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ target)
    np.testing.assert_allclose(fit.solution, expected, atol=1e-9)


@pytest.mark.parametrize("direct", [0, 3, 10])
def test_phase_retrieval_finds_the_channel_or_its_conjugate(direct, rng):
    configurations, channel, sums = random_link(rng, 200)
    found = retrieve_phases(configurations, np.abs(direct + sums), 2, noise=1e-6).channel[..., 0]
    assert max(likeness(found, channel), likeness(found.conj(), channel)) > 0.99


@pytest.mark.parametrize("kind", [np.asarray, np.abs], ids=["complex", "amplitude"])
def test_the_start_for_the_direct_path_and_the_gain_is_near(kind, rng):
    sums = random_link(rng, 300)[2] + 2
    direct, gain = direct_path_and_gain(sums, kind(3j + 0.5 * sums))
    assert (direct, gain) == pytest.approx((3j, 0.5), rel=0.15)


def test_alternating_least_squares_follows_drift_across_opposed_sittings(rng):
    configurations, channel, sums = random_link(rng, 200)
    sitting, time = np.arange(200) // 100, np.linspace(0, 1, 200)
    fields = 4 * time + (1 - 2 * sitting) * (1 + 0.3j * time) * sums
    observations = Observations.of(configurations, np.c_[fields, 2 * fields], sitting=sitting)
    (fit := AlternatingFit(observations, LargeDesign(configurations, 2, 0))).converge()
    assert likeness(channel_of(fit.coefficients, 2)[..., 1], channel) > 1 - 1e-6
    assert np.abs(fit.residuals).max() < 0.02


def test_leaving_readings_out_equals_a_fit_without_them(rng):
    configurations, _, sums = random_link(rng, 40)
    observations, design = (
        Observations.of(configurations, sums[:, None]),
        LargeDesign(configurations, 2, 0),
    )
    (fit := AlternatingFit(observations, design)).leave_out(outliers := np.arange(40) == 7)
    kept = np.c_[np.ones(39), design.rows(np.flatnonzero(~outliers))]
    np.testing.assert_allclose(fit.inverse, np.linalg.inv(kept.T @ kept)[1:, 1:], atol=5e-4)


def test_the_dense_fit_gives_a_linear_problems_posterior(rng):
    matrix, values, mean = (
        random_complex(rng, 20, 3),
        random_complex(rng, 20),
        random_complex(rng, 3),
    )
    model = lambda given: (matrix @ given["x"] + given["held"], {"x": matrix})  # noqa: E731
    start, likelihood = {"x": 0 * mean, "held": np.array(1.0)}, Likelihood(values, np.full(20, 2.0))
    fit = fit_dense(model, likelihood, start, {"x": Prior(mean, 0.1)}, 1e-12)
    covariance = np.linalg.inv(4 * matrix.conj().T @ matrix + 100 * np.eye(3))
    expected = covariance @ (4 * matrix.conj().T @ (values - 1) + 100 * mean)
    np.testing.assert_allclose(fit.parameters["x"], expected, atol=1e-8)
    np.testing.assert_allclose(fit.standard_errors(1)["x"].real ** 2, np.diag(covariance).real)


def test_the_gradient_fit_gives_a_linear_problems_posterior(rng):
    configurations, _, sums = random_link(rng, 50)
    observations, design = Observations.of(configurations, sums), LargeDesign(configurations, 2, 0)
    term = terms.cascaded_channel(design, Prior(np.full(12, 0.2j), 0.1))
    equation = MeasurementEquation(observations, APERTURE, [term])
    fit = fit_by_gradient(equation.predict({}), Likelihood(sums, np.ones(50)), equation.priors)
    matrix = design.rows(slice(None))
    expected = np.linalg.solve(matrix.T @ matrix + 100 * np.eye(12), matrix.T @ sums + 20j)
    np.testing.assert_allclose(fit.parameters["cascaded_channel"], expected, atol=2e-3)


@pytest.mark.parametrize("kind", [np.asarray, np.abs], ids=["complex", "amplitude"])
def test_levenberg_marquardt_fits_the_elements_that_two_runs_share(kind, rng):
    """Each run lights only half of the surface, and has its own direct path, gain and taper."""
    truth = APERTURE.reflections * np.exp(1j * rng.normal(0, 0.2, (12, 1)))
    halves, records, runs = np.arange(12) % 2 == np.arange(2)[:, None], [], []
    places = APERTURE.surface.geometry.centres_m
    for half, direct, gain in zip(halves, (2, 1j), (1, 0.8), strict=True):
        lit, states = (
            half * np.exp(2j * np.pi * rng.random(12)) / 6**0.5,
            rng.integers(2, size=(150, 12)),
        )
        fields = direct + gain * truth[range(12), states] @ lit + 0.01 * random_complex(rng, 150)
        records.append(record := Observations.of(states, kind(fields)))
        runs.append(
            [
                terms.direct_path(record.sitting, Prior(np.array([1.2 * direct + 0j]), 30)),
                terms.gain(record.sitting, Prior(np.ones(1, complex), 30)),
                terms.taper(Factor.SOURCE, places, 0.01, has_phase=False),
                terms.known(Factor.RECEIVER, lit),
                terms.known(Factor.REFLECTION, APERTURE.reflections),
                terms.element_deviations(APERTURE.reflections, np.array([0.05, 0.3])),
            ]
        )
    equation = MeasurementEquation(Observations.joined(records), APERTURE, *runs)
    assert {"taper", "taper in run 1", "gain in run 1"} < set(equation.priors)
    assert "element_deviations in run 1" not in equation.priors
    fit = LevenbergMarquardt(equation.predict({}), equation.priors).run(30, 1e-4)
    found = np.diff(fit.runs[1].values[Factor.REFLECTION].reshape(12, 2))
    for half in halves:  # each run's gain takes up a factor of its own
        assert likeness(found[half], np.diff(truth)[half]) > 0.9995
    assert likeness(np.diff(APERTURE.reflections), np.diff(truth)) < 0.995
    assert abs(fit.parameters["gain in run 1"][0]) == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("kind", [np.asarray, np.real], ids=["complex", "amplitude"])
def test_the_outlier_rule_finds_a_planted_one_and_seldom_any_other(kind, rng):
    observations = Observations.of(np.zeros((300, 1)), np.zeros(300))
    alarms = 0
    for _ in range(200):
        residuals = kind(random_complex(rng, 300, 1))
        alarms += worst_outliers(observations, residuals, np.ones(1), 1).any()
    assert alarms <= 4  # twice the 1 % that it promises
    residuals[[17, 40], 0] = 9, 60
    first = worst_outliers(observations, residuals, np.ones(1), 1)
    second = worst_outliers(replace(observations, is_outlier=first), residuals, np.ones(1), 1)
    assert (np.flatnonzero(first).tolist(), np.flatnonzero(second).tolist()) == ([40], [17])


def test_gross_outliers_stand_out_from_a_trend_and_a_burst_from_a_steady_level(rng):
    rising = np.linspace(0, 100, 300)[:, None] + rng.normal(size=(300, 1))
    rising[50] += 20
    assert np.flatnonzero(gross_outliers(rising)).tolist() == [50]
    steady = random_complex(rng, 300, 2)
    steady[100:120, 1] += 20
    assert np.flatnonzero(gross_outliers(steady, is_steady=True)).tolist() == [*range(100, 120)]


def test_the_fast_fit_ends_where_the_whole_equation_does(rng):
    configurations, _, sums = random_link(rng, 200)
    time, noise = np.linspace(0, 1, 200), 0.1 * random_complex(rng, 200)
    observations = Observations.of(configurations, 2 + time + np.exp(0.2j * time) * sums + noise)
    design, drift = LargeDesign(configurations, 2, 0), Drift(observations)
    columns = replace(observations, values=observations.values[:, None])
    (fast := AlternatingFit(columns, design)).converge()
    whole = [
        terms.direct_path(observations.sitting, Prior(np.zeros(1, complex), 30)),
        terms.direct_path_drift(drift, level=30),
        terms.gain_drift(drift, has_phase=True),
        terms.cascaded_channel(design, Prior(np.ones(12, complex), 30)),
    ]
    equation = MeasurementEquation(observations, APERTURE, whole)
    likelihood = Likelihood(observations.values, np.full(200, 10.0))
    general = fit_by_gradient(equation.predict({}), likelihood, equation.priors)
    difference = likelihood.errors(general.fields) - fast.residuals[:, 0]
    assert np.linalg.norm(difference) < 0.05 * np.linalg.norm(noise)
