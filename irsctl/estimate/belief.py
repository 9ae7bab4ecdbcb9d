"""How well each wave of a grid explains the readings so far, and which states would tell most.

A reading's size is |level| |static + G|. For power, a few static paths are tried beside each wave,
and the level follows from running sums. For complex readings both follow.
"""

import numpy as np

from irsctl.estimate.wave_fit import WaveFit
from irsctl.estimate.wave_grid import WaveGrid
from irsctl.support.arrays import Complexes, Floats, Ints

FIRST = 6  # random readings, which give the scale
_MISMATCH = 0.15  # of a strong reading: a wave lies between the grid's points
_NOISE = 0.7  # as first assumed, against the scatter of the first readings
_MAIN_LOBE = 0.35  # of the peak
_DRAWS = 64
_SHARES = np.array([0.5, 0.5, 0.5, 0.35, 0.35, 0.25, 0.25, 0.15, 0.15, 0.08, 0.04, 0.0])
_RINGS = {0.0: 1, 0.55: 6, 1.1: 8, 1.8: 10, 3.0: 12, 5.0: 12, 8.5: 12, 15.0: 12, 30.0: 12, 60.0: 12}


def sizes_of(readings: np.ndarray) -> np.ndarray:
    """Complex values as they are, and power in dB as amplitudes."""
    return readings if np.iscomplexobj(readings) else np.asarray(10 ** (readings / 20))


class Belief:
    """`values` are complex, or amplitudes. Each reading counts `memory` times the next."""

    def __init__(self, grid: WaveGrid, tried: np.ndarray, values: np.ndarray, memory: float = 1):
        self.grid, self._memory = grid, memory
        self._is_complex = np.iscomplexobj(values)
        self._centre = values.mean()
        self.scatter = max(float(values.std(ddof=1)), 1e-3 * float(abs(self._centre)), 1e-150)
        self.least_error = _NOISE * self.scatter
        self._statics = _statics(abs(self._centre) / self.scatter)
        self._count = self._weight = self._squares = 0.0
        self._sum = 0j
        size = len(grid.points)
        self._sums = np.zeros((3, size), np.float32)  # of Re G, Im G and |G|²
        shape, kind = (len(self._statics), size), np.float32
        self._products = np.zeros(size, np.complex64) if self._is_complex else np.zeros(shape, kind)
        parts = [2 * self._statics.real, 2 * self._statics.imag, np.ones(len(self._statics))]
        self._mix = np.stack([*parts, np.abs(self._statics) ** 2 + 1e-3], axis=1).astype(kind)
        for states, value in zip(tried, values, strict=True):
            self.add(states, value)

    def errors(self, values: np.ndarray) -> Floats:
        """What each is expected to be off by, in their own unit."""
        return np.asarray(np.hypot(self.least_error, _MISMATCH * np.abs(values - self._centre)))

    def add(self, line_states: Ints, value: complex) -> None:
        field = self.grid.fields(self.grid.waves.weights(line_states))
        parts = np.array(
            [field.real, field.imag, field.real**2 + field.imag**2, 0 * field.real + 1]
        )
        weight = float((self.scatter / self.errors(np.array(value))) ** 2)
        if self._memory < 1:
            self._sums *= self._memory
            self._products *= self._memory
        y = complex(value - self._centre * self._is_complex) / self.scatter
        self._count = self._memory * self._count + 1
        self._weight = self._memory * self._weight + weight
        self._sum = self._memory * self._sum + weight * y
        self._squares = self._memory * self._squares + weight * abs(y) ** 2
        self._sums += weight * parts[:3]
        if self._is_complex:
            self._products += weight * y * field.conj()
        else:
            powers = (self._mix * (weight * y.real) ** 2) @ parts
            self._products += np.sqrt(np.abs(powers, out=powers), out=powers)

    def log_posterior(self) -> Floats:
        """For each wave. The noise is unknown, so it is the misfit's ratio that counts."""
        if self._is_complex:
            covariance, variance = self._moments(slice(None))
            explained = np.abs(covariance) ** 2 / variance + abs(self._sum) ** 2 / self._weight
            freedom = self._count - 1
        else:
            explained = self._explained(slice(None)).max(axis=0)
            freedom = (self._count - 1) / 2
        misfit = np.maximum(self._squares - explained, 0) + 3 * _NOISE**2
        return np.asarray(self.grid.log_prior - freedom * np.log(misfit))

    def _links(self, which: Ints) -> tuple[Complexes, Complexes]:
        """The static path and the gain that suit each of these waves best."""
        if self._is_complex:
            covariance, variance = self._moments(which)
            gains = covariance / variance
            mean = (self._sums[0, which] + 1j * self._sums[1, which]) / self._weight
            statics = self._sum / self._weight - gains * mean
            return statics * self.scatter + self._centre, gains * self.scatter / self.grid.rms[
                which
            ]
        best, every = self._explained(which).argmax(axis=0), np.arange(len(which))
        gains = self._products[best, which] / self._powers(which)[best, every] * self.scatter
        return self._statics[best] * gains, gains.astype(complex) / self.grid.rms[which]

    def guesses(self, count: int) -> list[WaveFit]:
        """The likeliest waves that are a beamwidth apart."""
        grid, scores = self.grid, self.log_posterior()
        found: list[int] = []
        while len(found) < count and scores.max() > -np.inf:
            found.append(best := int(scores.argmax()))
            scores[grid.waves.beamwidths_between(grid.points, grid.points[best]) < 0.9] = -np.inf
        statics, gains = self._links(np.array(found))
        return [
            WaveFit(grid.waves, grid.points[[index]], np.array([gain]), static)
            for index, static, gain in zip(found, statics, gains, strict=True)
        ]

    def share_served(self, line_states: Ints) -> float:
        """The posterior's share in the main lobe of a beam, with its twin and their repeats."""
        scores, waves = self.log_posterior(), self.grid.waves
        gains = np.abs(self.grid.fields(waves.weights(line_states) - waves.terms.mean(axis=1)))
        shares = np.exp(scores - scores.max())
        return float(shares[gains > _MAIN_LOBE * gains.max()].sum() / shares.sum())

    def telling_states(self, rng: np.random.Generator) -> Ints:
        """Of some states that light a share of the likely waves, those that tell most apart."""
        grid, scores = self.grid, self.log_posterior()
        shares = np.cumsum(np.exp(scores - scores.max()))
        which = np.searchsorted(shares, (np.arange(_DRAWS) + rng.random()) * shares[-1] / _DRAWS)
        drawn = grid.points[which] + (rng.random((_DRAWS, 3)) - 0.5) * grid.steps * [1.5, 1.5, 1]
        phases = grid.waves.phases(drawn).astype(np.float32)
        factors = np.cos(phases) + 1j * np.sin(phases)
        lit = rng.random((len(_SHARES), _DRAWS)) < _SHARES[:, None]
        lit[np.arange(len(lit)), rng.integers(_DRAWS, size=len(lit))] = True
        candidates = grid.waves.towards(
            (lit * np.exp(2j * np.pi * rng.random(lit.shape))) @ factors
        )
        statics, gains = self._links(which)
        fields = statics + gains * (grid.waves.weights(candidates) @ factors.T)
        return np.asarray(candidates[self._likeness(fields).argmin()])

    def _likeness(self, fields: Complexes) -> Floats:
        """For each row of predictions, minus their entropy as the noise blurs them."""
        values = fields if self._is_complex else np.abs(fields)
        errors = self.errors(values).astype(np.float32) ** 2
        values = values.astype(np.complex64 if self._is_complex else np.float32)
        gaps = np.abs(values[:, :, None] - values[:, None]) ** 2 / (
            errors[..., None] + errors[:, None]
        )
        return np.asarray(np.log(np.exp(-np.minimum(gaps, 30)).sum(axis=2)).sum(axis=1))

    def _powers(self, which: slice | Ints) -> np.ndarray:
        sums = self._sums[:, which]
        return np.asarray(self._mix @ np.vstack([sums, np.full_like(sums[0], self._weight)]))

    def _explained(self, which: slice | Ints) -> np.ndarray:
        explained = np.square(self._products[:, which])
        explained /= self._powers(which)
        return np.asarray(explained)

    def _moments(self, which: slice | Ints) -> tuple[np.ndarray, np.ndarray]:
        real, imaginary, squares = self._sums[:, which]
        covariance = self._products[which] - self._sum / self._weight * (real - 1j * imaginary)
        return covariance, np.maximum(squares - (real**2 + imaginary**2) / self._weight, 0) + 1e-3


def _statics(steadiness: float) -> Complexes:
    """Rings of those that fit the first readings' mean against their scatter."""
    about = min(steadiness / 2**0.5, max(_RINGS))
    least, most = about / 3 if about >= 3 else 0, max(1.8, 2 * about)
    turns = [
        radius * np.exp(2j * np.pi * (np.arange(count) + radius) / count)
        for radius, count in _RINGS.items()
        if least <= radius <= most
    ]
    return np.concatenate(turns)
