"""Following one wave from the amplitudes of a beam that circles it: a particle filter.

A particle has u, v and c in their scales, the speeds of u and v for each reading, and the
logarithms of the noise and of the fading. Given those, a reading is nearly linear in the level and
the static path. So each particle keeps those in its own Kalman filter, against the first level.
"""

import numpy as np

from irsctl.estimate.link_fit import LinkFit
from irsctl.estimate.wave_fit import WaveFit
from irsctl.support.arrays import Complexes, Floats, Ints

_PARTICLES = 1500
# The beam's dither shows what it would else hide: u and v by a circle, in beamwidths; the distance
# by its curvature, and the static path by its phase, both in radians. Each turns at its own rate.
_RADIUS, _FOCUS, _SWING = 0.12, 0.4, 0.45
_TURNS = 2 * np.pi * np.array([0.29, 0.17, 0.43])
_AT_FIRST = np.array([0.25, 0.25, 0.6, 0.05, 0.05, 0.4, 1])  # standard deviations
_WANDER = np.array([0.008, 0.008, 0.015, 0.006, 0.006, 0.02, 0.1])  # for each reading
_JOLTED, _JOLT = 0.06, 5  # this share of the particles wanders so many times as far
_LINK_AT_FIRST = np.array([0.2, 1, 1])
_STATIC_WANDER = np.diag([0, 0.05, 0.05]) ** 2
_SLIP = 0.03  # of the static path's phase, in radians for each reading
_FIRST_NOISE, _LEAST_NOISE = 0.4, 0.15  # against what random states reflect
_FIRST_FADING, _LEAST_FADING = 0.01, 0.003  # the level's change for each reading, as a share
_STEPPED, _STEP = 0.01, 0.4  # this share of the particles expects such a change at once
_TAIL = 8  # the degrees of freedom of the noise, since a reading may be wild


class Follower:
    def __init__(self, fit: WaveFit, rng: np.random.Generator) -> None:
        self._model, self._rng, self._gain = fit.model, rng, abs(fit.gains[0])
        static = fit.link.static[0] / fit.gains[0]
        self._mean = np.r_[
            fit.waves[0] / fit.model.scales, 0, 0, np.log([_FIRST_NOISE, _FIRST_FADING])
        ]
        lattice = fit.model.lattice  # a single row cannot tell v
        self._free = np.r_[np.tile([lattice.columns > 1, lattice.rows > 1, True], 2), True]
        self._particles = self._mean + _AT_FIRST * self._free * rng.normal(size=(_PARTICLES, 7))
        self._link = np.array([1, static.real, static.imag])
        self._links = np.tile(self._link, (_PARTICLES, 1))
        self._covariances = np.tile(np.diag(_LINK_AT_FIRST**2), (_PARTICLES, 1, 1))
        self._means = fit.model.terms.mean(axis=1)  # their sum counts as part of the static path
        self._count = 0

    @property
    def wave(self) -> Floats:
        return np.asarray(self._mean[:3] * self._model.scales)

    @property
    def speed(self) -> Floats:
        """The wave's change for each reading."""
        return np.asarray(np.r_[self._mean[3:5], 0] * self._model.scales)

    @property
    def fit(self) -> WaveFit:
        shared = self._means @ np.exp(1j * self._model.phases(self.wave))
        gain, static = self._gain * self._link[0], self._gain * complex(*self._link[1:])
        return WaveFit(self._model, self.wave[None], np.array([gain + 0j]), static - gain * shared)

    def next_states(self) -> Ints:
        """Moves the estimate on by one reading. The beam is in phase with the static path."""
        self._count += 1
        particles, static = self._particles, complex(*self._link[1:])
        particles[:, :2] += particles[:, 3:5]
        jolts = np.where(self._rng.random((_PARTICLES, 1)) < _JOLTED, _JOLT, 1)
        particles += _WANDER * self._free * jolts * self._rng.normal(size=particles.shape)
        particles[:, 5:] = particles[:, 5:].clip(np.log([_LEAST_NOISE, _LEAST_FADING]), [3, -1.5])
        self._mean[:2] += self._mean[3:5]
        turning = _SLIP * np.array([0, -static.imag, static.real])
        self._covariances += _STATIC_WANDER + np.outer(turning, turning)
        is_step = self._rng.random(_PARTICLES) < _STEPPED
        fading = np.where(is_step, _STEP, np.exp(particles[:, 6]))
        self._covariances[:, 0, 0] += (fading * self._link[0]) ** 2

        turn, bend, swing = _TURNS * self._count
        reach = np.maximum([_RADIUS, _RADIUS, _FOCUS], particles[:, :3].std(axis=0))
        offset = reach * [np.cos(turn), np.sin(turn), np.sin(bend)] * self._model.scales
        terms = self._model.line_terms(np.exp(1j * self._model.phases(self.wave + offset)))
        swung = static / abs(self._link[0]) * np.exp(1j * _SWING * np.sin(swing))
        swings = terms - terms.mean(axis=1, keepdims=True)
        return LinkFit(np.array([swung]), swings[..., None]).best_states()

    def add(self, line_states: Ints, amplitude: float) -> None:
        beams, links = self._fields(line_states), self._links
        fields = links[:, 0] * beams + links[:, 1] + 1j * links[:, 2]
        along = np.exp(-1j * np.angle(fields))
        slopes = np.stack([(beams * along).real, along.real, -along.imag], axis=1)
        spreads = (self._covariances * slopes[:, None]).sum(axis=2)
        variances = (slopes * spreads).sum(axis=1) + np.exp(2 * self._particles[:, 5])
        misses = amplitude / self._gain - np.abs(fields)
        surprises = 1 + misses**2 / variances / _TAIL
        gains = spreads / (variances * surprises)[:, None]
        links += gains * misses[:, None]
        self._covariances -= gains[:, :, None] * spreads[:, None]

        weights = variances**-0.5 * (surprises / surprises.min()) ** (-(_TAIL + 1) / 2)
        weights /= weights.sum()
        self._mean, self._link = weights @ self._particles, weights @ links
        marks = (np.arange(_PARTICLES) + self._rng.random()) / _PARTICLES
        kept = np.searchsorted(np.cumsum(weights)[:-1], marks)
        self._particles, self._links = self._particles[kept], links[kept]
        self._covariances = self._covariances[kept]

    def _fields(self, line_states: Ints) -> Complexes:
        """G of each particle. Its small difference from the mean is separable in x and y."""
        model, lattice = self._model, self._model.lattice
        lit = (model.weights(line_states) - self._means) * np.exp(1j * model.phases(self.wave))
        u, v, c = ((self._particles - self._mean)[:, :3] * model.scales * model.wavenumber).T
        along, down = (
            (np.outer(slope, places) - np.outer(c, places**2 / 2)).astype(np.float32)
            for slope, places in ((u, lattice.x_m), (v, lattice.y_m))
        )
        rows = (np.cos(along) + 1j * np.sin(along)) @ lit.reshape(lattice.rows, -1).T
        return np.asarray((rows * (np.cos(down) + 1j * np.sin(down))).sum(axis=1))
