"""A grid search for the antennas' joint offset, which starts the alignment fit in the right lobe.

It correlates the lines' values with a whole grid of phase ramps at once, as a zero-padded
two-dimensional Fourier transform does.
"""

import math

import numpy as np

from irsctl.estimate.calibration.illumination import BLUNDER, NominalGeometry
from irsctl.support.arrays import Complexes, Floats, Ints

NO_OFFSET = np.zeros(3)
_MAX_RAMPS, _MAX_CURVATURES = 300_000, 40  # these bound the memory and the time
_CURVATURE_STEP_RAD = 1.5  # at the surface's corner; half a step off loses about 0.1 dB


class RampGrid:
    """A grid of offsets (du, dv) in the direction cosines, with `per_lobe` points in a beamwidth.

    It extends to +-`reach`, or only to where the ramps repeat, as grating lobes do.
    """

    def __init__(self, geometry: NominalGeometry, reach: float = 2, per_lobe: int = 4) -> None:
        aperture, self._tolerance = geometry.aperture, np.hypot(*geometry.tolerances[:, 0])
        k, corners = aperture.wavenumber, aperture.surface.geometry.centres_m[aperture.lines]
        if aperture.surface.absent:  # which can move a group's first element far from the others'
            corners = geometry.positions_m
        corners = corners.round(9)
        (x, self._column), (y, self._row) = (np.unique(c, return_inverse=True) for c in corners.T)
        self.du, self.dv = (_axis(metres * k / (2 * math.pi), reach, per_lobe) for metres in (x, y))
        while len(self.du) * len(self.dv) > _MAX_RAMPS:  # groups strewn over a vast surface
            self.du, self.dv = (a[len(a) // 4 : len(a) - len(a) // 4] for a in (self.du, self.dv))
        self._across = np.exp(-1j * k * np.outer(x, self.du)).astype(np.complex64)
        self._down = np.exp(-1j * k * np.outer(self.dv, y)).astype(np.complex64)

    def sums(self, values: Complexes, lines: Ints | slice = slice(None)) -> np.ndarray:
        """(..., dv, du): the sums of `values` (..., lines), with each ramp taken out."""
        rows, row = np.unique(self._row[lines], return_inverse=True)
        columns, column = np.unique(self._column[lines], return_inverse=True)
        grid = np.zeros((*values.shape[:-1], len(rows), len(columns)), np.complex64)
        grid[..., row, column] = values
        return np.asarray(self._down[:, rows] @ (grid @ self._across[columns]))

    def prior_chi_square(self, base: Floats = NO_OFFSET) -> Floats:
        """The prior chi-square of each ramp, added to the joint offset `base`.

        It levels off at `BLUNDER`. The small last term still prefers the smaller of two offsets
        that differ by a grating lobe, and so fit the readings equally well.
        """
        squares = (self.du + base[0]) ** 2 + (self.dv[:, None] + base[1]) ** 2
        return np.asarray(np.minimum(squares / self._tolerance**2, BLUNDER) + squares)

    def best(self, scores: np.ndarray, base: Floats = NO_OFFSET) -> Floats:
        """The joint offset `base`, plus the ramp that has the highest score."""
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        return np.asarray(base + np.array([self.du[column], self.dv[row], 0]))


def curvature_offsets(geometry: NominalGeometry) -> list[Floats]:
    """Joint offsets for any mistake in range, down to an antenna as near as the surface is wide."""
    radius_m = np.hypot(*geometry.positions_m.T).max() + 1e-9
    step = 2 * _CURVATURE_STEP_RAD / (geometry.aperture.wavenumber * radius_m**2)
    count = min(_MAX_CURVATURES, int(1 / radius_m / step))
    return [np.array([0, 0, step * times]) for times in sorted(range(-count, count + 1), key=abs)]


def _axis(wavelengths: Floats, reach: float, per_lobe: int) -> Floats:
    if len(wavelengths) == 1:
        return np.zeros(1)
    pitch = np.diff(wavelengths).min()
    reach = min(reach, 0.5 / pitch)  # ramps repeat beyond this
    count = max(4, math.ceil(reach * per_lobe * (np.ptp(wavelengths) + pitch)))
    return np.linspace(-reach, reach, 2 * count + 1)
