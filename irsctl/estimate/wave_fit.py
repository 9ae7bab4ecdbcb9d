"""Fitting waves to readings, complex or as amplitudes, from a first guess."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl.estimate.link_fit import LinkFit
from irsctl.estimate.waves import Waves
from irsctl.support.arrays import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class WaveFit:
    model: Waves
    waves: Floats  # (count, 3)
    gains: Complexes
    static: complex
    misfit: float = np.inf  # the sum of the squared residuals, each against its expected error
    covariance: Floats | None = None  # of the first wave's u, v and c, in their scales

    @property
    def factors(self) -> Complexes:
        return np.asarray(self.gains @ np.exp(1j * self.model.phases(self.waves)))

    @property
    def random_rms(self) -> float:
        """What the waves add to a reading of random states."""
        return float(np.sqrt(self.model.line_terms(self.factors).var(axis=1).sum()))

    @property
    def bend(self) -> int:
        """The sign of the first wave's curvature, or 0 if that is slight or uncertain."""
        assert self.covariance is not None
        radians = self.waves[0, 2] / self.model.scales[2]
        return int(np.sign(radians) * (abs(radians) > max(0.6, 3 * self.covariance[2, 2] ** 0.5)))

    def mirrored(self) -> "WaveFit":
        """The twin of the first wave, with the conjugate of every reading as nearly as it can."""
        own = self.link
        twin = WaveFit(self.model, self.model.twin_of(self.waves[0])[None], np.ones(1, complex), 0)
        unit = twin.link
        gain = np.vdot(unit.terms, own.terms.conj()) / (np.vdot(unit.terms, unit.terms) + 1e-300)
        static = own.static.conj()[0] - gain * unit.static[0]
        return WaveFit(self.model, twin.waves, np.array([gain]), static)

    def fields(self, tried: np.ndarray) -> Complexes:
        return np.asarray(self.static + self.model.weights(tried) @ self.factors)

    @cached_property
    def link(self) -> LinkFit:
        terms = self.model.line_terms(self.factors)
        means = terms.mean(axis=1, keepdims=True)
        return LinkFit(np.array([self.static + means.sum()]), (terms - means)[..., None])

    @cached_property
    def states(self) -> Ints:
        """The best, for the control lines."""
        return self.link.best_states()

    def added_by(self, line_states: Ints) -> tuple[float, float]:
        """The static path's amplitude, and what these states add to it."""
        static = abs(self.link.static[0])
        return static, abs(self.link.predict(line_states[None]).item()) - static


def refined(guess: WaveFit, tried: np.ndarray, values: np.ndarray, whitening: Floats) -> WaveFit:
    """By Levenberg-Marquardt. The unknowns are the static path, and each wave's u, v, c and gain.

    `whitening` makes the residuals independent and of size 1: a factor for each, or a matrix.
    """
    from scipy.optimize import leastsq

    model, weights, unit = (
        guess.model,
        guess.model.weights(tried),
        1 / float(np.abs(whitening).max()),
    )
    is_complex, count = np.iscomplexobj(values), len(guess.waves)
    gains, static = guess.gains / unit, guess.static / unit
    own = np.c_[guess.waves / model.scales, gains.real, gains.imag]
    start = np.r_[static.real, static.imag, own.ravel()]
    # Where the readings do not hold them, u, v and c stay within about a scale of the guess.
    prior = np.r_[1e-3, 1e-3, np.tile([1, 1, 1, 1e-3, 1e-3], count)]
    cache: dict[bytes, tuple[Floats, Floats]] = {}

    def at(x: Floats) -> tuple[Floats, Floats]:
        if (key := x.tobytes()) not in cache:
            fields = x[0] + 1j * x[1]
            columns: list[np.ndarray] = [np.ones((len(values), 1)) * [1, 1j]]
            for *wave, real, imaginary in x[2:].reshape(count, 5):
                own = weights @ model.with_slopes(wave * model.scales)
                fields = fields + (gain := real + 1j * imaginary) * own[:, 0]
                columns += [gain * own[:, 1:], own[:, :1] * [1, 1j]]
            both = np.column_stack(linearised(fields, np.hstack(columns), values / unit))
            both = both.reshape(1 + is_complex, len(values), -1) * unit
            both = whitening @ both if whitening.ndim == 2 else whitening[:, None] * both
            both = np.vstack([*both, np.c_[prior * (x - start), np.diag(prior)]])
            cache.clear()
            cache[key] = both[:, 0].copy(), both[:, 1:].copy()
        return cache[key]

    x = leastsq(
        lambda x: at(x)[0], start, Dfun=lambda x: at(x)[1], ftol=3e-3, maxfev=30, full_output=True
    )[0]
    misses, slopes = at(x)
    misfit, own = float((misses[: -len(x)] ** 2).sum()), x[2:].reshape(count, 5)
    variance = misfit / max(1, len(misses) - 2 * len(x) + (not is_complex))
    information = slopes[: -len(x)].T @ slopes[: -len(x)] / max(variance, 1e-3) + np.diag(prior**2)
    return WaveFit(
        model,
        own[:, :3] * model.scales,
        (own[:, 3] + 1j * own[:, 4]) * unit,
        complex(*x[:2]) * unit,
        misfit,
        np.linalg.pinv(information, hermitian=True)[2:5, 2:5],
    )


def linearised(fields: Complexes, slopes: Complexes, values: np.ndarray) -> tuple[Floats, Floats]:
    """Real residuals and their slopes: two for a complex reading, and one for an amplitude."""
    if np.iscomplexobj(values):
        misses = fields - values
        return np.r_[misses.real, misses.imag], np.vstack([slopes.real, slopes.imag])
    along = np.exp(-1j * np.angle(fields))[:, None]
    return np.abs(fields) - values, (along * slopes).real
