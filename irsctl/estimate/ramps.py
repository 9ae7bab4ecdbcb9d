"""Sums of the lines' values under a whole grid of phase ramps at once, as in a zero-padded FFT."""

import math

import numpy as np

from irsctl.estimate.antennas import UNLIKELY, Stage, joint_move, no_errors
from irsctl.support.arrays import Complexes, Floats, Ints

_MAX_RAMPS = 300_000
_CURVATURE_STEP_RAD = 1.5  # at the surface's corner


class Ramps:
    """Errors (du, dv) in the antennas' directions: within `reach` of none, or all that differ."""

    def __init__(self, stage: Stage, reach: float = 2, per_lobe: int = 4) -> None:
        aperture = stage.aperture
        corners = aperture.surface.geometry.centres_m[aperture.lines].round(9)
        (x, self._column), (y, self._row) = (np.unique(c, return_inverse=True) for c in corners.T)
        wavelength = 2 * math.pi / aperture.wavenumber
        self.du, self.dv = (_axis(places / wavelength, reach, per_lobe) for places in (x, y))
        while len(self.du) * len(self.dv) > _MAX_RAMPS:  # groups strewn over a vast surface
            self.du, self.dv = (a[len(a) // 4 : len(a) - len(a) // 4] for a in (self.du, self.dv))
        self._across = np.exp(-1j * aperture.wavenumber * np.outer(x, self.du)).astype(np.complex64)
        self._down = np.exp(-1j * aperture.wavenumber * np.outer(self.dv, y)).astype(np.complex64)
        self._stage = stage

    def sums(self, values: Complexes, lines: Ints | slice = slice(None)) -> np.ndarray:
        """(..., dv, du), for `values` (..., lines) with each ramp taken out."""
        (rows, row), (columns, column) = (
            np.unique(index[lines], return_inverse=True) for index in (self._row, self._column)
        )
        grid = np.zeros((*values.shape[:-1], len(rows), len(columns)), np.complex64)
        grid[..., row, column] = values
        return np.asarray(self._down[:, rows] @ (grid @ self._across[columns]))

    def surprise(self, base: Floats) -> Floats:
        """As `Stage.surprise`, of each ramp added to the errors `base`. Of two aliases, the gentler
        one is a little lower."""
        du, dv, _ = joint_move(base)
        squares = (self.du + du) ** 2 + (self.dv[:, None] + dv) ** 2
        chi_square = squares / (self._stage.tolerances[:, 0] ** 2).sum()
        return np.asarray(np.minimum(chi_square, UNLIKELY) + squares)

    def at_best(self, scores: np.ndarray, base: Floats) -> Floats:
        """`base` with the ramp of the highest score, shared between the antennas."""
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        return shared(self._stage, base, [self.du[column], self.dv[row], 0])


def shared(stage: Stage, base: Floats, move: list[float]) -> Floats:
    squares = stage.tolerances**2
    return np.asarray(base + np.r_[(squares / squares.sum(axis=0) * move).ravel(), np.zeros(5)])


def curvatures(stage: Stage) -> list[Floats]:
    """Errors that cover any mistake in range, down to an antenna as near as the surface is wide."""
    radius_m = np.hypot(*stage.places_m.T).max() + 1e-9
    step = 2 * _CURVATURE_STEP_RAD / (stage.aperture.wavenumber * radius_m**2)
    count = min(40, int(1 / radius_m / step))
    multiples = sorted(range(-count, count + 1), key=abs)
    return [shared(stage, no_errors(), [0, 0, step * multiple]) for multiple in multiples]


def _axis(wavelengths: Floats, reach: float, per_lobe: int) -> Floats:
    if len(wavelengths) == 1:
        return np.zeros(1)
    pitch = np.diff(wavelengths).min()
    reach = min(reach, 0.5 / pitch)
    count = max(4, math.ceil(reach * per_lobe * (np.ptp(wavelengths) + pitch)))
    return np.linspace(-reach, reach, 2 * count + 1)
