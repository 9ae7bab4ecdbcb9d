"""Each position's own direct path, which a fit solves for by variable projection.

The turntable, the mount and the chamber scatter differently at each position. On real sweeps this
stray field is as strong as the surface's sidelobes. So each position has a complex unknown d, with
a Gaussian prior about 0, and a reading is the amplitude

    sqrt(|field + d|^2 + floor^2),

where the floor is the receiver's own noise. For given fields, every d is found by itself. The
Jacobian of the remaining parameters allows for how the d follow them (Golub and Pereyra).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from irsctl.estimate.measurement.equation import Evaluated
from irsctl.support.arrays import Complexes, Floats, Ints

# Amplitudes leave a path's phase in doubt, so Gauss-Newton steps start from several phases. The
# damping is per reading, and keeps the steps short where the readings fix only the magnitude.
_START_PHASES, _STEPS, _DAMPING = 4, 6, 0.02


@dataclass(frozen=True, eq=False)
class DirectPaths:
    amplitudes: Floats  # the readings
    position_of: Ints
    stiffness: float  # the variance of a reading's error over that of each part of a path

    def solve(self, fields: Complexes, floor: float) -> Complexes:
        """The likeliest path for each position."""
        at, counts = self.position_of, np.maximum(self._sums.sum(axis=1), 1)[:, None]
        levels = np.sqrt(self._sums @ self.amplitudes[:, None] ** 2 / counts)
        phases = np.exp(2j * np.pi * np.arange(_START_PHASES) / _START_PHASES)
        paths = np.c_[0 * levels, levels * phases - self._sums @ fields[:, None] / counts]
        for _ in range(_STEPS):
            errors, directions = self._errors(fields[:, None] + paths[at], floor)
            gradient = self._sums @ (errors * directions) - self.stiffness * paths
            # The Hessian takes a step s to `even` s + `odd` conj(s).
            even = self._sums @ np.abs(directions) ** 2 / 2 + self.stiffness + _DAMPING * counts
            odd = self._sums @ directions**2 / 2
            paths += (even * gradient - odd * gradient.conj()) / (even**2 - np.abs(odd) ** 2)
        errors = self._errors(fields[:, None] + paths[at], floor)[0]
        costs = self._sums @ errors**2 + self.stiffness * np.abs(paths) ** 2
        return np.asarray(paths[np.arange(len(paths)), costs.argmin(axis=1)])

    @property
    def targets(self) -> Floats:
        """What `projected` should come to: the readings, and then the priors' means."""
        return np.pad(self.amplitudes, (0, 2 * self._sums.shape[0]))

    def projected(self, evaluated: Evaluated, floor: float) -> Evaluated:
        """The amplitudes and then the weighted paths, with their Jacobians, `floor` included.

        The values are real. A change of a parameter moves them by the real part of J times it.
        """
        fields, by_parameter = evaluated
        paths, weight = self.solve(fields, floor), self.stiffness**0.5
        amplitudes, directions, basis, inverse = self._linearised(fields, paths, floor)
        jacobians = {name: directions.conj() * matrix for name, matrix in by_parameter.items()}
        for name, matrix in (jacobians | {"floor": floor / amplitudes[:, None]}).items():
            pulls = np.stack([self._sums @ (part[:, None] * matrix) for part in basis.T], axis=1)
            shifts = -inverse @ pulls  # (positions, 2, size of the parameter)
            followed = matrix + np.einsum("ni,nij->nj", basis, shifts[self.position_of])
            jacobians[name] = np.vstack([followed, weight * shifts[:, 0], weight * shifts[:, 1]])
        return np.r_[amplitudes, weight * paths.real, weight * paths.imag], jacobians

    def variances(self, fields: Complexes, floor: float) -> tuple[float, float]:
        """Of a reading's error and of each part of a path, by MacKay's evidence update."""
        paths = self.solve(fields, floor)
        amplitudes, _, _, inverse = self._linearised(fields, paths, floor)
        determined = np.sum(2 - self.stiffness * np.trace(inverse, axis1=1, axis2=2))
        noise = np.sum((self.amplitudes - amplitudes) ** 2) / max(len(amplitudes) - determined, 1)
        return float(noise), float(np.sum(np.abs(paths) ** 2) / max(determined, 1))

    def _errors(self, fields: Complexes, floor: float) -> tuple[Floats, Complexes]:
        amplitudes = with_floor(fields, floor)
        return self.amplitudes[:, None] - amplitudes, fields / amplitudes

    def _linearised(
        self, fields: Complexes, paths: Complexes, floor: float
    ) -> tuple[Floats, Complexes, Floats, Floats]:
        """The amplitudes, their gradient as a complex and a real pair, and each inverse Hessian."""
        amplitudes = with_floor(whole := fields + paths[self.position_of], floor)
        directions = (whole / amplitudes)[:, None]
        basis = np.c_[directions.real, directions.imag]
        hessians = self._sums @ (basis[:, :, None] * basis[:, None]).reshape(-1, 4)
        inverse = np.linalg.inv(hessians.reshape(-1, 2, 2) + self.stiffness * np.eye(2))
        return amplitudes, directions, basis, inverse

    @cached_property
    def _sums(self) -> Any:
        """The sparse matrix that sums the readings of each position."""
        from scipy import sparse

        count = len(self.position_of)
        return sparse.csr_array((np.ones(count), (self.position_of, np.arange(count))))


def with_floor(fields: Complexes, floor: float) -> Floats:
    """The rms amplitude that a receiver with this noise floor reads. It is never quite 0."""
    return np.asarray(np.sqrt(fields.real**2 + fields.imag**2 + floor**2 + 1e-18))


def position_means(amplitudes: Floats, position_of: Ints, is_known: np.ndarray) -> Floats:
    """The baseline without any model: for every reading, the mean known one at its position."""
    sums, counts = (np.bincount(position_of, one * is_known) for one in (amplitudes, 1.0))
    means = np.where(counts, sums / np.maximum(counts, 1), amplitudes[is_known].mean())
    return np.asarray(means[position_of])
