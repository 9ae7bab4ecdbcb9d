"""How readings relate to the fields that the equation predicts.

This is the only difference between complex readings and readings of power. A complex reading is the
field plus Gaussian noise, and gives two real residuals. A reading of power gives the amplitude
|field| plus Gaussian noise, and so one residual. To first order, an amplitude responds only to the
part of a change that is in phase with the field: d|f| = Re(exp(-j arg f) df).
"""

from dataclasses import dataclass

import numpy as np

from irsctl.support.arrays import Complexes, Floats


def real_parts(values: np.ndarray) -> int:
    """How many real numbers each of these readings has."""
    return 2 if np.iscomplexobj(values) else 1


def predicted_readings(fields: Complexes, like: np.ndarray) -> np.ndarray:
    """What a receiver that gave the readings `like` would read for these fields."""
    return fields if np.iscomplexobj(like) else np.abs(fields)


def in_phase_jacobian(fields: Complexes, jacobian: Complexes) -> Floats:
    """The Jacobian of the amplitudes, from that of the fields: both (readings, parameters)."""
    return np.asarray((np.exp(-1j * np.angle(fields))[:, None] * jacobian).real)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The chi-square of some fields is the sum of the squares of their `residuals`."""

    values: np.ndarray  # complex, or amplitudes
    whitening: Floats
    """1 / sigma for each reading, where 0 leaves it out; or a matrix, for correlated errors."""

    def errors(self, fields: Complexes) -> np.ndarray:
        """Measured less predicted, in the readings' own kind and unit."""
        return np.asarray(self.values - predicted_readings(fields, self.values))

    def residuals(self, fields: Complexes) -> Floats:
        """The errors as real numbers in units of sigma: real parts, then any imaginary parts."""
        return self._whitened(self.errors(fields)[:, None])[:, 0]

    def linearised(self, fields: Complexes, changes: Complexes) -> Floats:
        """How far each column of small `changes` in the fields lowers the residuals."""
        is_complex = np.iscomplexobj(self.values)
        return self._whitened(changes if is_complex else in_phase_jacobian(fields, changes))

    def adjoint(self, fields: Complexes, residuals: Floats) -> Complexes:
        """The vector y for which residuals @ linearised(fields, J) = Re(y @ J), for any J.

        A gradient then needs no dense Jacobian. The whitening must be one factor for each reading.
        """
        if not np.iscomplexobj(self.values):
            return np.asarray(residuals * self.whitening * np.exp(-1j * np.angle(fields)))
        real, imaginary = residuals.reshape(2, -1)
        return np.asarray((real - 1j * imaginary) * self.whitening)

    def _whitened(self, columns: np.ndarray) -> Floats:
        parts = np.array([columns.real, columns.imag] if np.iscomplexobj(columns) else [columns])
        is_matrix = self.whitening.ndim == 2
        whitened = self.whitening @ parts if is_matrix else self.whitening[:, None] * parts
        return np.asarray(whitened.reshape(-1, columns.shape[1]))


@dataclass(frozen=True, eq=False)
class PolarLikelihood(Likelihood):
    """For complex values whose magnitudes and phases scatter by different amounts.

    `whitening` is (2, values): 1 / sigma along each of the `directions`, and across it.
    """

    directions: Complexes  # of magnitude 1

    def adjoint(self, fields: Complexes, residuals: Floats) -> Complexes:
        along, across = residuals.reshape(2, -1) * self.whitening
        return np.asarray((along - 1j * across) * self.directions.conj())

    def _whitened(self, columns: np.ndarray) -> Floats:
        turned = columns * self.directions.conj()[:, None]
        along, across = self.whitening[..., None]
        return np.vstack([turned.real * along, turned.imag * across])
