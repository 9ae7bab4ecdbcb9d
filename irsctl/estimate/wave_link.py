"""A link from any readings, as a few waves and each element's own departure from them.

The departures have a normal prior, whose width is the one that makes the readings likeliest. So
with few readings the waves decide, and with many the elements do.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from irsctl.estimate.belief import Belief
from irsctl.estimate.link_fit import LinkFit, contrasts, design, terms_of
from irsctl.estimate.wave_fit import WaveFit, linearised, refined
from irsctl.estimate.wave_grid import WaveGrid
from irsctl.support.arrays import Complexes, Floats

MOST_READINGS = 1024  # the latest are used; with more, the elements' own terms need no waves
_STARTS = 8
_MOST_WAVES = 3
_READINGS_A_WAVE = 20
_ROUNDS = 4
_MARGIN = 8
_RATIOS = np.geomspace(1e-2, 1e6, 33)  # of what the departures add to a reading, to its noise
_SMOOTH = 0.3  # the prior's rms for a wave's taper or bend, against that of all departures


@dataclass(frozen=True, eq=False)
class WaveLink:
    waves: WaveFit
    link: LinkFit
    departures: Complexes  # (lines, states)
    share: float  # of the reflected power that the waves explain


def fit_waves(
    grid: WaveGrid, tried: np.ndarray, values: np.ndarray, previous: WaveFit | None = None
) -> WaveLink | None:
    """None unless waves explain most of it. `values` are complex, or amplitudes."""
    readings = _Readings(tried[-MOST_READINGS:], values[-MOST_READINGS:], grid.waves.terms.shape[1])
    without, ratio = readings.evidence(None)
    guesses = [previous] if previous else readings.guesses(grid)
    best = max((readings.refined(guess, ratio) for guess in guesses), key=readings.evidence)
    best = readings.refined(best, readings.evidence(best)[1])
    price = math.log(len(grid.points)) + _MARGIN  # what the best of so many waves gains by chance
    if readings.evidence(best)[0] < without + price:
        return None
    found = _with_elements(best, readings)
    while len(best.gains) < min(_MOST_WAVES, len(readings.values) // _READINGS_A_WAVE):
        before, ratio = readings.evidence(best)
        best = readings.refined(_with_next_wave(grid, found), ratio)
        if readings.evidence(best)[0] < before + price:
            break
        found = _with_elements(best, readings)
    return _moved_to_elements(found.waves, readings) if found.share > 0.5 else None


def _moved_to_elements(fit: WaveFit, readings: "_Readings") -> WaveLink:
    """The waves that fit best alone, and a share of the departures that grows with the readings.

    While there are fewer readings than unknowns, departures can mimic anything: drift and coupling
    too. Those do not carry over to other states.
    """
    for _ in range(3):
        fit = refined(fit, readings.tried, readings.values, readings.scaled(readings.weights))
    alone, full = fit.link, _with_elements(fit, readings)
    count, lines = readings.design.shape
    share = min(1, count * (1 + np.iscomplexobj(readings.values)) / (2 * lines))
    static = alone.static + share * (full.link.static - alone.static)
    return replace(
        full, link=LinkFit(static, alone.terms + share * (full.link.terms - alone.terms))
    )


class _Readings:
    """Readings of like states share the elements' departures, so their residuals are alike too."""

    def __init__(self, tried: np.ndarray, values: np.ndarray, states: int) -> None:
        self.tried, self.values, self.design = tried, values, design(tried, states)
        sizes = np.abs(values)  # a meter's error is partly a share of its reading
        self.weights: Floats = 1 / (np.hypot(sizes, np.percentile(sizes, 25)) + 1e-150)
        weighted = self.design * self.weights[:, None]
        self._strengths, vectors = np.linalg.eigh(weighted @ weighted.T)
        self._strengths = np.maximum(self._strengths, 0)
        self._rotation = vectors.T * self.weights
        self._ratios = _RATIOS / np.mean(self._strengths)

    def guesses(self, grid: WaveGrid) -> list[WaveFit]:
        every = max(1, len(self.values) // 256)
        return Belief(grid, self.tried[::every], self.values[::every]).guesses(_STARTS)

    def evidence(self, fit: WaveFit | None) -> tuple[float, float]:
        """The log-likelihood at the likeliest ratio of departures to noise, and that ratio."""
        is_complex = np.iscomplexobj(self.values)
        fields = fit.fields(self.tried) if fit else np.zeros(len(self.values))
        misses = self._rotation @ (self.values - (fields if is_complex else np.abs(fields)))
        shares = 1 / (1 + self._ratios[:, None] * self._strengths)
        constant = self._rotation.sum(axis=1)  # a common offset is the static path's
        offsets = shares @ (constant * misses) / (shares @ constant**2)
        squares = (shares * np.abs(misses - offsets[:, None] * constant) ** 2).sum(axis=1)
        scores = np.log(shares).sum(axis=1) - (len(misses) - 4) * np.log(squares + 1e-20)
        scores -= 4 * np.log(shares.mean(axis=1))
        return float(scores.max()) * (1 if is_complex else 0.5), float(
            self._ratios[scores.argmax()]
        )

    def refined(self, guess: WaveFit, ratio: float) -> WaveFit:
        whitening = self._rotation / np.sqrt(1 + ratio * self._strengths)[:, None]
        return refined(guess, self.tried, self.values, self.scaled(whitening))

    def scaled(self, whitening: Floats) -> Floats:
        """As if a fit would leave a fifth of the readings' variation."""
        swings = self.values - self.values.mean()
        size = (whitening @ swings if whitening.ndim == 2 else whitening * swings).std()
        return np.asarray(5 * whitening / (size + 1e-150))


def _with_elements(fit: WaveFit, readings: _Readings) -> WaveLink:
    """By Gauss-Newton, since an amplitude is linear in the terms only near their present values."""
    prior, states, own = fit.link, fit.model.terms.shape[1], readings.design
    slopes = np.hstack([fit.model.with_slopes(wave) for wave in fit.waves]).T
    smooth = (fit.model.line_terms(slopes) @ contrasts(states)).reshape(len(slopes), -1)
    size = math.sqrt(own.shape[1])
    smooth *= _SMOOTH * size / (np.linalg.norm(smooth, axis=1)[:, None] + 1e-300)
    columns = np.hstack([own, own @ smooth.T, np.full((len(own), 1), size)])
    columns = np.hstack([columns, 1j * columns])
    values, expected = readings.values, fit.fields(readings.tried)
    weights = np.tile(readings.weights, 1 + np.iscomplexobj(values))

    def cost(unknown: Floats, ratio: float) -> float:
        misses, _ = linearised(expected + columns @ unknown, columns[:, :1], values)
        return float(((misses * weights) ** 2).sum() + unknown @ unknown / ratio)

    unknown = np.zeros(columns.shape[1])
    for _ in range(1 if np.iscomplexobj(values) else _ROUNDS):
        misses, matrix = linearised(expected + columns @ unknown, columns, values)
        goal, ratio, noise = _shrunk(
            matrix * weights[:, None], (matrix @ unknown - misses) * weights
        )
        steps = [unknown + (goal - unknown) * share for share in (1, 0.5, 0.2, 0.05, 0)]
        unknown = steps[int(np.argmin([cost(step, ratio) for step in steps]))]
    rough, bends, static = np.split(np.array([1, 1j]) @ unknown.reshape(2, -1), [own.shape[1], -1])
    departures = terms_of((rough + bends @ smooth)[:, None], states)
    link = LinkFit(prior.static + static * size, prior.terms + departures)
    in_waves = np.mean(np.abs(prior.terms) ** 2, axis=1).sum()
    share = in_waves / (in_waves + 2 * ratio * noise * own.shape[1] + 1e-300)
    return WaveLink(fit, link, terms_of(rough[:, None], states)[..., 0], float(share))


def _shrunk(matrix: Floats, target: Floats) -> tuple[Floats, float, float]:
    """Ridge regression at the likeliest ratio of the prior's variance to the noise's; and both."""
    is_wide = len(matrix) < matrix.shape[1]
    strengths, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
    strengths = np.maximum(strengths, 1e-13 * strengths[-1])
    parts = vectors.T @ target if is_wide else vectors.T @ (matrix.T @ target) / np.sqrt(strengths)
    rest = max(target @ target - parts @ parts, 0) + 1e-300
    ratios = _RATIOS[:, None] / np.mean(strengths)
    noises = ((parts**2 / (1 + ratios * strengths)).sum(axis=1) + rest) / len(target)
    best = (len(target) * np.log(noises) + np.log1p(ratios * strengths).sum(axis=1)).argmin()
    weights = parts / (strengths + 1 / ratios[best])
    unknown = (
        matrix.T @ (vectors @ weights) if is_wide else vectors @ (weights * np.sqrt(strengths))
    )
    return unknown, float(ratios[best, 0]), float(noises[best])


def _with_next_wave(grid: WaveGrid, found: WaveLink) -> WaveFit:
    """Where the departures add up the most."""
    fit, terms = found.waves, grid.waves.terms
    swings = terms - terms.mean(axis=1, keepdims=True)
    factors = (found.departures[grid.waves.aperture.line_of].conj() * swings).mean(axis=1)
    gains = grid.fields(factors / (np.abs(factors).max() + 1e-300)).conj()
    power = np.abs(gains) ** 2
    gain = 0.2 * abs(fit.gains[0]) * np.exp(1j * np.angle(gains[power.argmax()]))
    waves = np.vstack([fit.waves, grid.points[power.argmax()]])
    return replace(fit, waves=waves, gains=np.append(fit.gains, gain))
