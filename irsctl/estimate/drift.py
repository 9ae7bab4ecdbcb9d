"""What changes slowly during a run, as lines between knots in time."""

import math

import numpy as np
from scipy import sparse

from irsctl.estimate.sittings import Sittings
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

_MAX_KNOTS = 64
_GAIN_STEP = 0.07  # how far a gain usually moves from knot to knot; noise must not move it more
_STIFFNESS = 1e-4  # so that a knot with no reading of its own follows its neighbours


class Knots:
    """Each sitting has knots of its own, and nothing ties them to those of another sitting.

    Within a sitting, knots also flank each long pause, since anything may have moved during it.
    """

    def __init__(self, times_s: Floats, readings_per_knot: int, sittings: Sittings) -> None:
        self.sittings = sittings
        count, gaps = len(times_s), np.abs(np.diff(times_s))
        longest = np.argsort(gaps)[::-1][: min(_MAX_KNOTS, count // 96)]
        pauses = longest[gaps[longest] > max(5, 20 * np.median(gaps))]
        pauses = pauses[np.diff(sittings.index)[pauses] == 0]
        knots = set(pauses) | set(pauses + 1)
        for rows in sittings.slices:
            length = rows.stop - rows.start
            evenly = min(math.ceil(_MAX_KNOTS * length / count), length // readings_per_knot + 1)
            knots |= set(np.linspace(rows.start, rows.stop - 1, evenly).astype(int))
        at = np.array(sorted(knots))
        self.count, self.sitting_of_knot = len(at), sittings.index[at]
        blocks = [
            _triangles(np.arange(rows.start, rows.stop), at[self.sitting_of_knot == sitting])
            for sitting, rows in enumerate(sittings.slices)
        ]
        self.shapes = sparse.csr_array(sparse.block_diag(blocks))
        """(readings, knots): each knot's triangular weight."""
        steps = np.diff(np.eye(len(at)), axis=0) * (np.diff(self.sitting_of_knot) == 0)[:, None]
        self._stiffness = _STIFFNESS * steps.T @ steps + 1e-9 * np.eye(len(at))
        steady = steps[~np.isin(at[:-1], pauses)]
        self._roughness = steady.T @ steady / _GAIN_STEP**2
        self._stretch = sittings.index + np.searchsorted(np.sort(pauses), np.arange(count))

    def alone(self, used: Bools) -> Bools:
        """The readings with no used one in their stretch of time: their drift is unknown."""
        return np.asarray(~np.isin(self._stretch, self._stretch[used]))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """For each column w of `weights`, the matrix shapes^T diag(w) shapes."""
        shapes, every = self.shapes, np.arange(self.count)
        grams = np.zeros((weights.shape[1], self.count, self.count), weights.dtype)
        grams[:, every, every] = (shapes.multiply(shapes).T @ weights).T
        if self.count > 1:
            beside = (shapes[:, :-1].multiply(shapes[:, 1:]).T @ weights).T
            grams[:, every[:-1], every[1:]] = grams[:, every[1:], every[:-1]] = beside
        return grams

    def stiff_gram(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray(self.gram(weights) + self._stiffness)

    def static_and_gain(
        self, readings: Complexes, varying: Complexes, weights: Floats, noise: Floats
    ) -> tuple[Complexes, Complexes]:
        """readings = static(t) + gain(t) varying, at each frequency, by weighted least squares.

        `noise` is the variance of a reading of weight 1. A reading of weight 0 is left out.
        """
        size = np.sqrt(np.mean(np.abs(varying) ** 2, axis=0)) + 1e-30
        unit, weight = varying / size, weights[:, None]
        rest = (readings - varying) * weight
        plain, mixed = self.stiff_gram(weight), self.gram(unit * weight)
        own = self.stiff_gram(np.abs(unit) ** 2 * weight)
        own += self._roughness * np.minimum(noise / size**2, 100)[:, None, None]
        normal = np.block(
            [
                [np.broadcast_to(plain, mixed.shape), mixed],
                [mixed.conj(), own],
            ]
        )
        right = np.vstack([self.shapes.T @ rest, self.shapes.T @ (unit.conj() * rest)])
        static, gain = np.split(np.linalg.solve(normal, right.T[..., None])[..., 0].T, 2)
        return self.shapes @ static, 1 + self.shapes @ (gain / size)


def _triangles(readings: Ints, knots: Ints) -> sparse.csr_array:
    """(readings, knots): the weights of linear interpolation. A single knot gives a constant."""
    shapes = (np.interp(readings, knots, unit) for unit in np.eye(len(knots)))
    return sparse.vstack([sparse.csr_array(one[None]) for one in shapes]).T.tocsr()
