"""One moving wave, from the amplitudes of a beam that circles it: a particle filter.

A particle is a guess at the wave, its speed, the noise and the fading. Given those, a reading is
nearly linear in the wave's amplitude and the direct path. So each particle keeps these two in an
extended Kalman filter of its own (Rao-Blackwellisation), against the amplitude at the start.

A filter cannot go back and leave a reading out. So in place of the rule for outliers, its noise has
the heavy tails of Student's t distribution.
"""

import numpy as np

from irsctl.estimate.link.wave_fit import WaveFit
from irsctl.estimate.measurement.channel import Link
from irsctl.estimate.measurement.likelihood import in_phase_jacobian
from irsctl.support.arrays import Complexes, Floats, Ints

# A particle's entries. The wave and its speed for each reading are in the model's `scales`.
_WAVE, _DIRECTION, _SPEED, _LOG_NOISE, _LOG_FADING = slice(3), slice(2), slice(3, 5), 5, 6
# A Kalman filter's entries: the wave's amplitude, and the direct path's real and imaginary parts.
_AMPLITUDE, _DIRECT = 0, slice(1, 3)

# The rest is tuned on `benchmarks/finding.py tracking`, with other seeds than it reports.
_PARTICLES = 1500
# The beam is dithered to show what it would else hide (conical scan): u and v by a circle, in
# beamwidths; the curvature and the direct path's phase, in radians. Each turns at its own rate.
_SCAN_RADIUS, _FOCUS_DITHER, _PHASE_DITHER = 0.12, 0.4, 0.45
_DITHER_RATES = 2 * np.pi * np.array([0.29, 0.17, 0.43])
# Standard deviations of a particle's entries: at the start, and of their change for each reading.
_FIRST_SIGMAS = np.array([0.25, 0.25, 0.6, 0.05, 0.05, 0.4, 1])
_PROCESS_SIGMAS = np.array([0.008, 0.008, 0.015, 0.006, 0.006, 0.02, 0.1])
_JOLTED, _JOLT = 0.06, 5  # this share of the particles moves so many times as far
_FIRST_LINK_COVARIANCE = np.diag([0.2, 1, 1]) ** 2
_DIRECT_PROCESS_COVARIANCE, _DIRECT_TURN_RAD = np.diag([0, 0.05, 0.05]) ** 2, 0.03
# The noise, against what random states reflect; and the amplitude's relative change in a reading.
_FIRST_LOGS, _LEAST_LOGS, _MOST_LOGS = np.log([[0.4, 0.01], [0.15, 0.003], [20, 0.22]])
_STEPPED, _STEP = 0.01, 0.4  # this share of the particles expects so large a change at once
_STUDENT_FREEDOM = 8


class ParticleFilter:
    def __init__(self, fit: WaveFit, rng: np.random.Generator) -> None:
        self._model, self._rng, self._unit = fit.model, rng, abs(fit.amplitudes[0])
        direct, lattice = fit.link.direct[0] / fit.amplitudes[0], fit.model.lattice
        self._mean = np.r_[fit.waves[0] / fit.model.scales, 0, 0, _FIRST_LOGS]
        axes = lattice.columns > 1, lattice.rows > 1  # a single row cannot tell v
        self._is_free = np.array([*axes, True, *axes, True, True])
        self._particles = self._mean + _FIRST_SIGMAS * self._random_steps()
        self._link = np.array([1, direct.real, direct.imag])  # the mean of the Kalman filters
        self._links = np.tile(self._link, (_PARTICLES, 1))
        self._covariances = np.tile(_FIRST_LINK_COVARIANCE, (_PARTICLES, 1, 1))
        self._common = fit.model.lit.mean(axis=1)  # its sum counts as part of the direct path
        self._readings = 0

    @property
    def wave(self) -> Floats:
        return np.asarray(self._mean[_WAVE] * self._model.scales)

    @property
    def speed(self) -> Floats:
        """The wave's change for each reading."""
        return np.asarray(np.r_[self._mean[_SPEED], 0] * self._model.scales)

    @property
    def fit(self) -> WaveFit:
        amplitude = self._unit * self._link[_AMPLITUDE] + 0j
        direct = self._unit * complex(*self._link[_DIRECT])
        direct -= amplitude * (self._common @ self._model.steering.vector(self.wave))
        return WaveFit(self._model, self.wave[None], np.array([amplitude]), direct)

    def next_states(self) -> Ints:
        """The prediction step, and then the dithered beam, in phase with the direct path."""
        self._readings += 1
        particles, direct = self._particles, complex(*self._link[_DIRECT])
        particles[:, _DIRECTION] += particles[:, _SPEED]
        jolts = np.where(self._rng.random((_PARTICLES, 1)) < _JOLTED, _JOLT, 1)
        particles += _PROCESS_SIGMAS * jolts * self._random_steps()
        particles[:, _LOG_NOISE:] = particles[:, _LOG_NOISE:].clip(_LEAST_LOGS, _MOST_LOGS)
        self._mean[_DIRECTION] += self._mean[_SPEED]
        turning = _DIRECT_TURN_RAD * np.array([0, -direct.imag, direct.real])
        self._covariances += _DIRECT_PROCESS_COVARIANCE + np.outer(turning, turning)
        is_step = self._rng.random(_PARTICLES) < _STEPPED
        fading = np.where(is_step, _STEP, np.exp(particles[:, _LOG_FADING]))
        self._covariances[:, _AMPLITUDE, _AMPLITUDE] += (fading * self._link[_AMPLITUDE]) ** 2

        scan, focus, phase = _DITHER_RATES * self._readings
        reach = np.maximum(
            [_SCAN_RADIUS, _SCAN_RADIUS, _FOCUS_DITHER], particles[:, _WAVE].std(axis=0)
        )
        offset = reach * [np.cos(scan), np.sin(scan), np.sin(focus)] * self._model.scales
        channel = self._model.channel(self._model.steering.vector(self.wave + offset))
        dithered = direct / abs(self._link[_AMPLITUDE]) * np.exp(1j * _PHASE_DITHER * np.sin(phase))
        varying = channel - channel.mean(axis=1, keepdims=True)
        return Link(np.array([dithered]), varying[..., None]).best_states()

    def add(self, line_states: Ints, amplitude: float) -> None:
        """The update step: each Kalman filter's, then the weights, then systematic resampling."""
        g, links = self._array_factors(line_states), self._links
        by_link = np.column_stack([g, np.ones(_PARTICLES), np.full(_PARTICLES, 1j)])
        fields = (by_link * links).sum(axis=1)
        jacobians = in_phase_jacobian(fields, by_link)
        cross_covariances = (self._covariances * jacobians[:, None]).sum(axis=2)
        variances = (jacobians * cross_covariances).sum(axis=1)
        variances += np.exp(2 * self._particles[:, _LOG_NOISE])
        innovations = amplitude / self._unit - np.abs(fields)
        inflations = 1 + innovations**2 / variances / _STUDENT_FREEDOM
        kalman_gains = cross_covariances / (variances * inflations)[:, None]
        links += kalman_gains * innovations[:, None]
        self._covariances -= kalman_gains[:, :, None] * cross_covariances[:, None]

        weights = variances**-0.5 * (inflations / inflations.min()) ** (-(_STUDENT_FREEDOM + 1) / 2)
        weights /= weights.sum()
        self._mean, self._link = weights @ self._particles, weights @ links
        marks = (np.arange(_PARTICLES) + self._rng.random()) / _PARTICLES
        kept = np.searchsorted(np.cumsum(weights)[:-1], marks)
        self._particles, self._links = self._particles[kept], links[kept]
        self._covariances = self._covariances[kept]

    def _random_steps(self) -> Floats:
        return np.asarray(self._is_free * self._rng.normal(size=(_PARTICLES, len(self._is_free))))

    def _array_factors(self, line_states: Ints) -> Complexes:
        """G of each particle. Its small offset from the mean is paraxial, and so separable."""
        model, lattice = self._model, self._model.lattice
        lit = (model.excitation(line_states) - self._common) * model.steering.vector(self.wave)
        u, v, c = ((self._particles - self._mean)[:, _WAVE] * model.scales * model.wavenumber).T
        along, down = (
            (np.outer(slope, places) - np.outer(c, places**2 / 2)).astype(np.float32)
            for slope, places in ((u, lattice.x_m), (v, lattice.y_m))
        )
        rows = (np.cos(along) + 1j * np.sin(along)) @ lit.reshape(lattice.rows, -1).T
        return np.asarray((rows * (np.cos(down) + 1j * np.sin(down))).sum(axis=1))
