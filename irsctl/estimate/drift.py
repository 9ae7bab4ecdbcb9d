"""What changes slowly during a run, as lines between knots in time."""

import numpy as np
from scipy import sparse

from irsctl.support.arrays import Bools, Complexes, Floats

_MAX_KNOTS = 64
_GAIN_STEP = 0.07  # how far a gain usually moves from knot to knot; noise must not move it more
_STIFFNESS = 1e-4  # so that a knot with no reading of its own follows its neighbours


class Knots:
    """Knots flank each long pause, such as a resume, since anything may have moved during it."""

    def __init__(self, times_s: Floats, readings_per_knot: int) -> None:
        count = len(times_s)
        evenly = min(_MAX_KNOTS, count // readings_per_knot + 1)
        knots = set(np.linspace(0, count - 1, evenly).astype(int))
        gaps = np.abs(np.diff(times_s))
        longest = np.argsort(gaps)[::-1][: min(_MAX_KNOTS, count // 96)]
        pauses = longest[gaps[longest] > max(5, 20 * np.median(gaps))]
        at = sorted(knots | set(pauses) | set(pauses + 1))
        self.count = len(at)
        shapes = (np.interp(np.arange(count), at, unit) for unit in np.eye(len(at)))
        self.shapes = sparse.vstack([sparse.csr_array(one[None]) for one in shapes]).T.tocsr()
        """(readings, knots): each knot's triangular weight."""
        steps = np.diff(np.eye(len(at)), axis=0)
        self._stiffness = _STIFFNESS * steps.T @ steps + 1e-9 * np.eye(len(at))
        steady = steps[~np.isin(at[:-1], pauses)]
        self._roughness = steady.T @ steady / _GAIN_STEP**2
        self._pauses_before = np.searchsorted(np.sort(pauses), np.arange(count))

    def alone(self, used: Bools) -> Bools:
        """The readings with no used one between the same pauses: their drift is unknown."""
        return np.asarray(~np.isin(self._pauses_before, self._pauses_before[used]))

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
        self, readings: Complexes, varying: Complexes, used: Bools, noise: Floats
    ) -> tuple[Complexes, Complexes]:
        """readings = static(t) + gain(t) varying, at each frequency, with that `noise` variance."""
        size = np.sqrt(np.mean(np.abs(varying) ** 2, axis=0)) + 1e-30
        unit, rest = varying / size * used[:, None], (readings - varying) * used[:, None]
        plain, mixed = self.stiff_gram(1.0 * used[:, None]), self.gram(unit)
        own = self.stiff_gram(np.abs(unit) ** 2)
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
