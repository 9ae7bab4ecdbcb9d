"""Mutual coupling: what a calibration holds of it, and the field of coupled elements.

With Gamma the table's reflections and z the source's wave, the elements send out

    w = (diag(1 / (Gamma - Gamma_0)) - S)^-1 z + Gamma_0 z.

S[i, j] depends only on the offset between two elements. Its diagonal is minus the sum of all the
offsets' terms, so equal states at normal incidence give the table back, away from the edges.
The structural reflection Gamma_0 comes from the board, and does not pass through the neighbours.
The rest, Gamma - Gamma_0, is the antenna-mode reflection, which does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl.errors import InputError
from irsctl.model.geometry import Lattice
from irsctl.model.surface import Surface
from irsctl.support.arrays import Bools, Complexes, Floats

MAX_ELEMENTS = 2304  # 48x48; a search holds a matrix of this size squared
_DIRECT_UP_TO = 100  # elements, for which elimination is quicker than iteration
_ITERATIONS = 60  # for each factor of 100 in the tolerance
_BLOCK = 1 << 15  # values handled together


@dataclass(frozen=True, eq=False)
class Coupling:
    """A calibration's, at each of its frequencies."""

    pitch_m: tuple[float, float]  # of the surface that it was measured on
    lattice: str
    offsets: Floats  # (count, 2): columns and rows apart, each standing for both signs
    terms: Complexes  # (frequencies, count): S
    structural: Complexes  # (frequencies,): Gamma_0

    def check_suits(self, surface: Surface, name: str) -> None:
        if self.lattice != surface.lattice or not np.allclose(self.pitch_m, surface.pitch_m, 0.02):
            raise InputError(
                f"{name}: its coupling belongs to a {self.lattice} lattice with a pitch of "
                f"{self.pitch_m[0]:g} by {self.pitch_m[1]:g} m. Check the surface, or turn "
                "coupling off."
            )
        if surface.size > MAX_ELEMENTS:
            raise InputError(
                f"{name}: coupling is limited to {MAX_ELEMENTS} elements. Turn it off."
            )


def nearest_offsets(lattice: Lattice, count: int) -> Floats:
    """(up to count, 2), the nearest first."""
    rows, columns = np.indices((min(lattice.rows, count + 1), min(lattice.columns, count + 1)))
    offsets = np.c_[np.ravel(columns + rows % 2 * lattice.triangular / 2), rows.ravel()]
    distances = np.hypot(*(offsets * lattice.pitch_m).T).round(12)
    return np.asarray(offsets[np.argsort(distances, kind="stable")[1 : count + 1]])


def neighbour_counts(offsets: Floats) -> Floats:
    """How many elements lie at each offset from one in the middle."""
    return np.asarray(2.0 ** np.count_nonzero(offsets, axis=1))


class Neighbours:
    """S on one lattice at one frequency. Arrays are (batch, n), in single or double precision."""

    def __init__(
        self, lattice: Lattice, offsets: Floats, terms: Complexes, structural: complex
    ) -> None:
        self.lattice, self.offsets, self.terms = lattice, offsets, terms
        self.structural = structural
        """Gamma_0."""
        self.self_coupling = complex(-neighbour_counts(offsets) @ terms)
        """The diagonal of S."""
        # A triangular lattice is every other point of a grid of half its pitch.
        self._step = 2 if lattice.triangular else 1
        across, down = np.rint(offsets * [self._step, 1]).astype(int).T
        self._images = np.outer([1, 1, -1, -1], down), np.outer([1, -1, 1, -1], across)
        self._reach = int(down.max()), int(across.max())

    @cached_property
    def mutual_coupling(self) -> Complexes:
        """S without its diagonal, (n, n)."""
        row, column = np.indices((self.lattice.rows, self.lattice.columns)).reshape(2, -1)
        across = column * self._step + row % 2 * (self._step - 1)
        return np.asarray(self._kernel[row[:, None] - row, across[:, None] - across])

    def isolated(self, reflections: np.ndarray) -> np.ndarray:
        """t, the isolated reflection: what an element sends out for each unit that reaches it."""
        antenna_mode = reflections - self.structural
        return np.asarray(antenna_mode / (1 - antenna_mode * self.self_coupling))

    def outgoing(
        self, reflections: Complexes, lit: Complexes, is_present: Bools | bool = True
    ) -> Complexes:
        """w, in the shape of `reflections`: (n,) or (batch, n).

        An absent element sends nothing to its neighbours.
        """
        isolated = self.isolated(np.atleast_2d(reflections)) * is_present
        arriving = np.tile(lit, (len(isolated), 1))
        for rows in blocks_of(isolated):
            t, b = isolated[rows], arriving[rows]
            for row in self.refine(t, lit, b, 1e-11):
                b[row] = self._eliminated(t[row, None], lit)[0]
        return np.reshape(isolated * arriving + self.structural * lit, reflections.shape)

    def refine(self, t: np.ndarray, lit: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
        """Improve in place a guess at b = z + (S without its diagonal) t b.

        Returns the rows that do not converge, as near a resonance.
        """
        if t.shape[1] > _DIRECT_UP_TO:
            return self._iterate(t, lit, b, tolerance)
        b[:] = self._eliminated(t, lit)
        return np.zeros(0, int)

    def _eliminated(self, t: np.ndarray, lit: np.ndarray) -> np.ndarray:
        matrices = (
            np.eye(len(lit), dtype=t.dtype) - self.mutual_coupling.astype(t.dtype) * t[:, None, :]
        )
        return np.linalg.solve(matrices, lit.astype(t.dtype)[:, None])[..., 0]

    def spread(self, sent: np.ndarray) -> np.ndarray:
        """(S without its diagonal) times each row."""
        from scipy import fft

        if sent.shape[1] <= _DIRECT_UP_TO:
            return np.asarray(sent @ self.mutual_coupling.astype(sent.dtype))
        spectra = fft.fft2(self._on_grid(sent), overwrite_x=True)
        spectra *= self._spectrum.astype(sent.dtype)
        grid, values = fft.ifft2(spectra, overwrite_x=True), np.empty_like(sent)
        for rows, places in self._halves(values, grid):
            rows[...] = places
        return values

    def derivatives(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """How first^T S second moves with each offset's term, (batch, count)."""
        from scipy import fft

        ahead = fft.ifft2(self._on_grid(first), norm="forward", overwrite_x=True)
        sums = fft.ifft2(ahead * fft.fft2(self._on_grid(second), overwrite_x=True))
        pairs = sums[:, self._images[0], self._images[1]].mean(axis=1)
        return np.asarray((pairs - sums[:, 0, :1]) * neighbour_counts(self.offsets))

    def _iterate(
        self, t: np.ndarray, lit: np.ndarray, b: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Conjugate gradients for a symmetric complex matrix (COCG). Returns the rows that fail."""

        def dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.asarray((x[:, None, :] @ y[:, :, None])[:, 0])

        residual = lit.astype(t.dtype) + self.spread(t * b) - b
        direction, weight = residual.copy(), dot(residual, t * residual)
        allowed = tolerance**2 * np.vdot(lit, lit).real
        with np.errstate(all="ignore"):  # a breakdown leaves its row unsolved
            for _ in range(round(_ITERATIONS * -np.log10(tolerance) / 2)):
                parts = residual.view(residual.real.dtype)
                if not (is_open := ~(dot(parts, parts) <= allowed)).any():
                    break
                sent = t * direction
                image = direction - self.spread(sent)
                length = np.where(is_open, weight / dot(sent, image), 0)
                b += length * direction
                residual -= length * image
                before, weight = weight, dot(residual, t * residual)
                direction *= np.where(is_open, weight / before, 0)
                direction += residual
        return np.flatnonzero(is_open)

    @cached_property
    def _kernel(self) -> Complexes:
        """Indexed by the offset, negative ones included."""
        rows, columns = self.lattice.rows, self.lattice.columns * self._step
        kernel = np.zeros((2 * (rows + self._reach[0]), 2 * (columns + self._reach[1])), complex)
        kernel[self._images] = self.terms
        return kernel

    @cached_property
    def _padded(self) -> tuple[int, int]:
        from scipy.fft import next_fast_len

        sizes = self.lattice.rows, self.lattice.columns * self._step
        rows, columns = (
            next_fast_len(max(size, reach + 1) + reach, real=True)
            for size, reach in zip(sizes, self._reach, strict=True)
        )
        return rows, columns

    @cached_property
    def _spectrum(self) -> Complexes:
        kernel = np.zeros(self._padded, complex)
        kernel[self._images] = self.terms
        return np.fft.fft2(kernel)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros((len(values), *self._padded), values.dtype)
        for rows, places in self._halves(values, grid):
            places[...] = rows
        return grid

    def _halves(self, values: np.ndarray, grid: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Views of the even and the odd rows, and of their places on the grid."""
        rows, columns, step = self.lattice.rows, self.lattice.columns, self._step
        shaped = values.reshape(-1, rows, columns)
        return [
            (shaped[:, odd::2], grid[:, odd:rows:2, odd * (step - 1) : columns * step : step])
            for odd in (0, 1)
        ]


def blocks_of(values: np.ndarray) -> list[slice]:
    """Runs of rows that fit a processor's cache."""
    rows = max(1, _BLOCK // values.shape[1])
    return [slice(start, start + rows) for start in range(0, len(values), rows)]
