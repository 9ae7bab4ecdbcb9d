"""The posterior probability of each wave of a grid, and the states that would tell the most.

Each wave is scored by the misfit that is left once its amplitude and the direct path are fitted (a
profile likelihood), with the noise's unknown level integrated out. Running sums make a new reading
cheap. For complex readings both unknowns follow from those sums. For amplitudes, which are
|amplitude| |direct + G|, a few direct paths are tried beside each wave.

The next states maximise the entropy of the predicted reading (Bayesian experimental design).
"""

import numpy as np

from irsctl.estimate.link.wave_fit import WaveFit
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.measurement.likelihood import predicted_readings, real_parts
from irsctl.support.arrays import Complexes, Floats, Ints

# Tuned on `benchmarks/finding.py`, with other seeds than it reports.
RANDOM_READINGS = 6  # the first ones, which give the scale
_MISMATCH = 0.15  # the relative error of a strong reading, as a wave lies between the grid's points
_NOISE, _NOISE_READINGS = 0.7, 3  # its prior: against the first readings' scatter, and its weight
_MAIN_LOBE = 0.35  # of the peak's amplitude
_APART = 0.9  # beamwidths, between two guesses
_DRAWS, _JITTER = 64, np.array([1.5, 1.5, 1])  # waves from the posterior, spread over grid steps
# Each candidate for the next states lights this share of the drawn waves.
_LIT_SHARES = np.array([0.5, 0.5, 0.5, 0.35, 0.35, 0.25, 0.25, 0.15, 0.15, 0.08, 0.04, 0.0])
# The direct paths that are tried: each magnitude, against the rms of G, with its number of phases.
_RINGS = {0.0: 1, 0.55: 6, 1.1: 8, 1.8: 10, 3.0: 12, 5.0: 12, 8.5: 12, 15.0: 12, 30.0: 12, 60.0: 12}


class AnglePosterior:
    """`values` are complex, or amplitudes. Each reading counts `memory` times as much as the next.

    The first `scale_from` readings set the scale; by default, all do.
    """

    def __init__(
        self,
        grid: WaveGrid,
        configurations: np.ndarray,
        values: np.ndarray,
        memory: float = 1,
        scale_from: int | None = None,
    ) -> None:
        self.grid, self._memory, self._first = grid, memory, values[:scale_from]
        self._is_complex, self._centre = np.iscomplexobj(values), self._first.mean()
        self._scatter = max(float(self._first.std(ddof=1)), 1e-3 * float(abs(self._centre)), 1e-150)
        self.least_error = _NOISE * self._scatter
        self._directs = direct = _likely_direct_paths(abs(self._centre) / self._scatter)
        # Weighted sums over the readings: of 1, of the weight, of the reading y and of |y|^2.
        self._count = self._weight = self._squares = 0.0
        self._sum, size = 0j, len(grid.points)
        self._moments = np.zeros((4, size), np.float32)  # of Re G, Im G, |G|^2 and 1
        # Of y G* for complex readings; or of y |direct + G|, for each direct path.
        self._products: np.ndarray = np.zeros(size, np.complex64)
        if not self._is_complex:
            self._products = np.zeros((len(direct), size), np.float32)
        expansion = (
            2 * direct.real,
            2 * direct.imag,
            np.ones(len(direct)),
            np.abs(direct) ** 2 + 1e-3,
        )
        self._to_power = np.column_stack(expansion).astype(np.float32)
        """Times those four moments, it gives |direct + G|^2."""
        for states, value in zip(configurations, values, strict=True):
            self.add(states, value)

    def expected_errors(self, values: np.ndarray) -> Floats:
        """The rms error of such readings, in their own unit."""
        return np.asarray(np.hypot(self.least_error, _MISMATCH * np.abs(values - self._centre)))

    def add(self, line_states: Ints, value: complex) -> None:
        g = self.grid.array_factors(self.grid.model.excitation(line_states))
        moments = np.array([g.real, g.imag, g.real**2 + g.imag**2, np.ones_like(g.real)])
        weight = float((self._scatter / self.expected_errors(np.array(value))) ** 2)
        if self._memory < 1:
            self._moments *= self._memory
            self._products *= self._memory
        y = complex(value - self._centre * self._is_complex) / self._scatter
        self._count = self._memory * self._count + 1
        self._weight = self._memory * self._weight + weight
        self._sum = self._memory * self._sum + weight * y
        self._squares = self._memory * self._squares + weight * abs(y) ** 2
        self._moments += weight * moments
        if self._is_complex:
            self._products += weight * y * g.conj()
        else:
            powers = (self._to_power * (weight * y.real) ** 2) @ moments
            self._products += np.sqrt(np.abs(powers, out=powers), out=powers)

    def log_posterior(self) -> Floats:
        if self._is_complex:
            covariance, variance = self._covariances(slice(None))
            explained = np.abs(covariance) ** 2 / variance + abs(self._sum) ** 2 / self._weight
        else:
            explained = self._explained(slice(None)).max(axis=0)
        misfit = np.maximum(self._squares - explained, 0) + _NOISE_READINGS * _NOISE**2
        freedom = (self._count - 1) * real_parts(self._first)
        return np.asarray(self.grid.log_prior - freedom / 2 * np.log(misfit))

    def guesses(self, count: int) -> list[WaveFit]:
        """The likeliest waves that are about a beamwidth apart."""
        grid, scores, found = self.grid, self.log_posterior(), list[int]()
        while len(found) < count and scores.max() > -np.inf:
            found.append(best := int(scores.argmax()))
            scores[grid.model.beamwidths_between(grid.points, grid.points[best]) < _APART] = -np.inf
        links = zip(found, *self._direct_paths_and_amplitudes(np.array(found)), strict=True)
        return [
            WaveFit(grid.model, grid.points[[i]], np.array([a]), direct) for i, direct, a in links
        ]

    def share_served(self, line_states: Ints) -> float:
        """The posterior's share in a beam's main lobe, its image lobe and their grating lobes."""
        scores, model = self.log_posterior(), self.grid.model
        gains = np.abs(
            self.grid.array_factors(model.excitation(line_states) - model.lit.mean(axis=1))
        )
        shares = np.exp(scores - scores.max())
        return float(shares[gains > _MAIN_LOBE * gains.max()].sum() / shares.sum())

    def share_of_best_beam(self) -> float:
        return self.share_served(self.guesses(1)[0].states)

    def most_informative_states(self, rng: np.random.Generator) -> Ints:
        """Of some beams that each light a share of the likely waves, the one that tells most."""
        grid, model, scores = self.grid, self.grid.model, self.log_posterior()
        shares = np.cumsum(np.exp(scores - scores.max()))
        which = np.searchsorted(shares, (np.arange(_DRAWS) + rng.random()) * shares[-1] / _DRAWS)
        drawn = grid.points[which] + (rng.random((_DRAWS, 3)) - 0.5) * grid.steps * _JITTER
        phases = model.steering.phases(drawn).astype(np.float32)
        steering = np.cos(phases) + 1j * np.sin(phases)  # in single precision, for speed
        is_lit = rng.random((len(_LIT_SHARES), _DRAWS)) < _LIT_SHARES[:, None]
        is_lit[np.arange(len(is_lit)), rng.integers(_DRAWS, size=len(is_lit))] = True
        mixtures = is_lit * np.exp(2j * np.pi * rng.random(is_lit.shape))
        candidates = model.beam_towards(mixtures @ steering)
        directs, amplitudes = self._direct_paths_and_amplitudes(which)
        fields = directs + amplitudes * (model.excitation(candidates) @ steering.T)
        return np.asarray(candidates[self._entropies(fields).argmax()])

    def _entropies(self, fields: Complexes) -> Floats:
        """Of each row of predictions, by a kernel density estimate as wide as their errors."""
        values = predicted_readings(fields.astype(np.complex64), self._first)
        variances = self.expected_errors(values).astype(np.float32) ** 2
        gaps = np.abs(values[:, :, None] - values[:, None]) ** 2
        gaps /= variances[..., None] + variances[:, None]
        return np.asarray(-np.log(np.exp(-np.minimum(gaps, 30)).sum(axis=2)).sum(axis=1))

    def _direct_paths_and_amplitudes(self, which: Ints) -> tuple[Complexes, Complexes]:
        """Those that suit each of these waves best."""
        if self._is_complex:
            slopes = np.divide(*self._covariances(which))
            mean_g = self._moments[0, which] + 1j * self._moments[1, which]
            directs = (self._sum - slopes * mean_g) / self._weight * self._scatter + self._centre
        else:
            best, every = self._explained(which).argmax(axis=0), np.arange(len(which))
            slopes = (
                self._products[best, which]
                / (self._to_power @ self._moments[:, which])[best, every]
            )
            directs = self._directs[best] * slopes * self._scatter
        return directs, slopes.astype(complex) * self._scatter / self.grid.rms[which]

    def _explained(self, which: slice | Ints) -> np.ndarray:
        """The sum of squares of the amplitudes that each direct path and wave explain."""
        explained = np.square(self._products[:, which])
        explained /= self._to_power @ self._moments[:, which]
        return np.asarray(explained)

    def _covariances(self, which: slice | Ints) -> tuple[np.ndarray, np.ndarray]:
        """Of G with the complex readings, and of G with itself."""
        real, imaginary, squares, _ = self._moments[:, which]
        covariance = self._products[which] - self._sum / self._weight * (real - 1j * imaginary)
        return covariance, np.maximum(squares - (real**2 + imaginary**2) / self._weight, 0) + 1e-3


def _likely_direct_paths(mean_over_scatter: float) -> Complexes:
    """The rings that could suit the first readings.

    A strong path gives a ratio of |direct| sqrt(2).
    So few readings can be off by a factor of 3 one way and 2 the other. They cannot tell a weak
    path from none.
    """
    about = min(mean_over_scatter / 2**0.5, max(_RINGS))
    least, most = about / 3 if about >= 3 else 0, max(1.8, 2 * about)
    rings = ((radius, count) for radius, count in _RINGS.items() if least <= radius <= most)
    return np.concatenate([r * np.exp(2j * np.pi * (np.arange(n) + r) / n) for r, n in rings])
