"""A link from any readings, as a few waves plus each element's own deviation from them.

Waves are added one at a time (matching pursuit), while each raises the marginal likelihood by more
than the best wave of the grid would by chance. The deviations have a Gaussian prior, whose variance
maximises that likelihood too. So with few readings the waves decide, and with many the elements do.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from irsctl.estimate.link.angle_posterior import AnglePosterior
from irsctl.estimate.link.wave_fit import WaveFit, refined
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.measurement.channel import Link, channel_of, coefficients_of, design_matrix
from irsctl.estimate.measurement.likelihood import Likelihood, real_parts
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.linear import SIGNAL_TO_NOISE, fit_by_evidence
from irsctl.support.arrays import Complexes, Floats

MOST_READINGS = 1024  # the latest are used; with more, a free channel needs no waves
_SEARCHED_READINGS = 256  # about so many give the first guesses
# Tuned on `benchmarks/finding.py optimising` with other seeds than it reports, and on its real log.
_GUESSES, _MOST_WAVES, _READINGS_PER_WAVE = 8, 3, 20
_MARGIN, _SLIGHT_MARGIN = 8, 2  # of the log-likelihood, beyond what chance gives
_SPENT = 4  # the readings that are set against a wave's own unknowns
_LEAST_SHARE = 0.5  # of the reflected power, that the waves must explain
_SMOOTH = 0.3  # the prior's rms for a wave's taper or curvature, against that of all deviations
_EXPECTED_ERROR = 0.2  # of the readings' variation; it sets how firmly the priors hold a wave
_NEXT_AMPLITUDE = 0.2  # of the first wave's, as the start for a further one
_ROUNDS, _STEP_LENGTHS = 4, (1, 0.5, 0.2, 0.05, 0)  # of Gauss-Newton, with its line search


@dataclass(frozen=True, eq=False)
class SparseLink:
    waves: WaveFit
    link: Link
    deviations: Complexes  # (lines, states)
    share: float  # of the reflected power that the waves explain


def fit_sparse_link(
    grid: WaveGrid, observations: Observations, previous: WaveFit | None = None
) -> SparseLink | None:
    """None unless waves explain most of the link."""
    latest = observations.select(slice(-MOST_READINGS, None))
    evidence = _Evidence(latest, grid.model.lit.shape[1])
    some = latest.select(slice(None, None, max(1, len(latest.values) // _SEARCHED_READINGS)))
    guesses = (
        [previous] if previous else AnglePosterior(grid, some.states, some.values).guesses(_GUESSES)
    )
    best = max((evidence.refined(guess, like=None) for guess in guesses), key=evidence.of)
    best, by_chance = evidence.refined(best, like=best), math.log(len(grid.points)) + _MARGIN
    if evidence.of(best) < evidence.of(None) + by_chance:
        return None
    found = _with_deviations(best, evidence)
    while len(best.waves) < min(_MOST_WAVES, len(latest.values) // _READINGS_PER_WAVE):
        best = evidence.refined(_with_next_wave(grid, found), like=found.waves)
        if evidence.of(best) < evidence.of(found.waves) + by_chance:
            break
        found = _with_deviations(best, evidence)
    return _blended(found.waves, evidence) if found.share > _LEAST_SHARE else None


def likeliest_wave(grid: WaveGrid, observations: Observations) -> WaveFit | None:
    """One wave that is only just likelier than the best of the grid would be by chance.

    A false direct path can hide so faint a wave, so starts without any are tried too.
    """
    latest = observations.select(slice(-_SEARCHED_READINGS, None))
    evidence, model = _Evidence(latest, grid.model.lit.shape[1]), grid.model
    guesses = AnglePosterior(grid, latest.states, latest.values).guesses(_GUESSES)
    if not latest.is_complex:
        products = squares = np.zeros(len(grid.points))
        for states, amplitude in zip(latest.states, latest.values, strict=True):
            predicted = np.abs(grid.array_factors(model.excitation(states)))
            products, squares = products + amplitude * predicted, squares + predicted**2
        for best in np.argsort(-(products**2) / squares)[:_GUESSES, None]:
            amplitude = products[best] / squares[best] / grid.rms[best] + 0j
            guesses.append(WaveFit(model, grid.points[best], amplitude, 0))
    fit = max((evidence.refined(guess, like=None) for guess in guesses), key=evidence.of)
    by_chance = math.log(len(grid.points)) + _SLIGHT_MARGIN
    return fit if evidence.of(fit) > evidence.of(None) + by_chance else None


class _Evidence:
    """The marginal likelihood of some waves, with the elements' deviations integrated out.

    Readings of like states share those deviations, so their residuals are correlated. The
    eigenvectors of that correlation make them independent (generalised least squares).
    """

    def __init__(self, observations: Observations, states: int) -> None:
        self.observations, self.design = observations, design_matrix(observations.states, states)
        sizes = np.abs(observations.values)  # a meter's error is partly a share of its reading
        self.weights: Floats = 1 / (np.hypot(sizes, np.percentile(sizes, 25)) + 1e-150)
        weighted = self.design * self.weights[:, None]
        strengths, vectors = np.linalg.eigh(weighted @ weighted.T)
        self._rotation, strengths = vectors.T * self.weights, np.maximum(strengths, 0)
        self._precisions = 1 / (1 + np.outer(SIGNAL_TO_NOISE, strengths / np.mean(strengths)))
        """Of each independent residual, for each ratio of the deviations to the noise."""

    def of(self, fit: WaveFit | None) -> float:
        """The log-likelihood at the likeliest ratio. None stands for a link with no wave."""
        return float(self._by_ratio(fit).max()) * real_parts(self.observations.values) / 2

    def refined(self, guess: WaveFit, like: WaveFit | None) -> WaveFit:
        """With residuals that are correlated as those of the fit `like` are."""
        precisions = self._precisions[self._by_ratio(like).argmax()]
        whitening = self._rotation * np.sqrt(precisions)[:, None]
        return refined(guess, self.observations, self.scaled(whitening))

    def scaled(self, whitening: Floats) -> Floats:
        varying = self.observations.values - self.observations.values.mean()
        size = (whitening @ varying if whitening.ndim == 2 else whitening * varying).std()
        return np.asarray(whitening / (_EXPECTED_ERROR * size + 1e-150))

    def _by_ratio(self, fit: WaveFit | None) -> Floats:
        values, precisions = self.observations.values, self._precisions
        fields = fit.link.predict(self.observations.states)[:, 0] if fit else 0 * values
        errors = self._rotation @ Likelihood(values, self.weights).errors(fields)
        constant = self._rotation.sum(axis=1)  # a common offset is the direct path's
        offsets = precisions @ (constant * errors) / (precisions @ constant**2)
        squares = (precisions * np.abs(errors - offsets[:, None] * constant) ** 2).sum(axis=1)
        # With the noise's variance at its likeliest, 2 log L = sum(log precision) - n log(squares).
        # A wave's unknowns absorb `_SPENT` readings of average precision, which then say nothing.
        scores = np.log(precisions).sum(axis=1) - (len(values) - _SPENT) * np.log(squares + 1e-20)
        return np.asarray(scores - _SPENT * np.log(precisions.mean(axis=1)))


def _blended(fit: WaveFit, evidence: _Evidence) -> SparseLink:
    """The waves that fit best alone, and a share of the deviations that grows with the readings.

    While there are fewer readings than unknowns, deviations can mimic anything, drift and coupling
    too. What they mimic does not carry over to other states.
    """
    for _ in range(3):  # each fit moves its priors to where the one before ended
        fit = refined(fit, evidence.observations, evidence.scaled(evidence.weights))
    alone, full, (count, unknowns) = (
        fit.link,
        _with_deviations(fit, evidence),
        evidence.design.shape,
    )
    share = min(1, count * real_parts(evidence.observations.values) / (2 * unknowns))
    direct = alone.direct + share * (full.link.direct - alone.direct)
    return replace(
        full, link=Link(direct, alone.channel + share * (full.link.channel - alone.channel))
    )


def _with_deviations(fit: WaveFit, evidence: _Evidence) -> SparseLink:
    """By Gauss-Newton, since an amplitude is linear in the channel only near its present value.

    Beside each element's own deviation, each wave may change smoothly, and so may the direct path.
    """
    model, design, observations = fit.model, evidence.design, evidence.observations
    (count, unknowns), states = design.shape, model.lit.shape[1]
    vectors, derivatives = model.steering.with_derivatives(fit.waves)
    smooth = coefficients_of(model.channel(np.vstack([vectors, *derivatives.transpose(2, 0, 1)])))
    smooth *= _SMOOTH * unknowns**0.5 / (np.linalg.norm(smooth, axis=1)[:, None] + 1e-300)
    columns = np.hstack([design, design @ smooth.T, np.full((count, 1), unknowns**0.5)])
    columns = np.hstack([columns, 1j * columns])
    likelihood = Likelihood(observations.values, evidence.weights)
    by_waves, solution = fit.link.predict(observations.states)[:, 0], np.zeros(columns.shape[1])
    for _ in range(1 if observations.is_complex else _ROUNDS):
        matrix = likelihood.linearised(fields := by_waves + columns @ solution, columns)
        ridge = fit_by_evidence(matrix, matrix @ solution + likelihood.residuals(fields))
        trials = [solution + (ridge.solution - solution) * length for length in _STEP_LENGTHS]
        misfits = [np.sum(likelihood.residuals(by_waves + columns @ one) ** 2) for one in trials]
        penalties = np.sum(np.square(trials), axis=1) * ridge.noise_variance / ridge.prior_variance
        solution = trials[np.argmin(misfits + penalties)]
    own, by_shape, direct = np.split(np.array([1, 1j]) @ solution.reshape(2, -1), [unknowns, -1])
    channel = fit.link.channel + channel_of((own + by_shape @ smooth)[:, None], states)
    share = fit.random_rms**2 / (fit.random_rms**2 + 2 * ridge.prior_variance * unknowns + 1e-300)
    link = Link(fit.link.direct + direct * unknowns**0.5, channel)
    return SparseLink(fit, link, channel_of(own[:, None], states)[..., 0], float(share))


def _with_next_wave(grid: WaveGrid, found: SparseLink) -> WaveFit:
    """With a further wave where the deviations add up the most."""
    fit, lit = found.waves, grid.model.lit
    varying = lit - lit.mean(axis=1, keepdims=True)
    left = (found.deviations[grid.model.aperture.line_of].conj() * varying).mean(axis=1)
    sums = grid.array_factors(left / (np.abs(left).max() + 1e-300)).conj()
    peak = np.abs(sums).argmax()
    amplitude = _NEXT_AMPLITUDE * abs(fit.amplitudes[0]) * np.exp(1j * np.angle(sums[peak]))
    waves = np.vstack([fit.waves, grid.points[peak]])
    return replace(fit, waves=waves, amplitudes=np.append(fit.amplitudes, amplitude))
