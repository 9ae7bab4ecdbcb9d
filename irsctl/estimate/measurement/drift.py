"""The one model of drift: a random walk, sampled at knots and linear between them.

It serves the direct path and the gain, for complex readings and for power. The knots are evenly
spaced over the readings, which come at a steady rate within a sitting. Each sitting has knots of
its own, and nothing ties them to those of another sitting.
"""

import math

import numpy as np

from irsctl.estimate.observations import Observations
from irsctl.support.arrays import Floats

# The rms step of the walk from knot to knot, in each of its real and imaginary parts, relative to
# the level: 4 degrees or 0.6 dB. A judgement of how far cables and amplifiers move. It matters only
# on noisy runs, where it keeps noise from passing for drift.
STEP = 0.07
# Judgements that keep the knots' unknowns to a few percent of the readings. An amplitude carries
# half as many numbers as a complex reading, and shows the phase only indirectly.
_COMPLEX_READINGS_PER_KNOT, _AMPLITUDES_PER_KNOT = 48, 192
_MAX_KNOTS = 64  # shared out among the sittings, rounding up; it keeps the dense systems small


class Drift:
    def __init__(self, observations: Observations) -> None:
        from scipy import sparse

        per_knot = _COMPLEX_READINGS_PER_KNOT if observations.is_complex else _AMPLITUDES_PER_KNOT
        blocks = []
        for length in np.bincount(observations.sitting):
            share = math.ceil(_MAX_KNOTS * length / len(observations.sitting))
            knots = np.arange(min(share, length // per_knot + 1))
            place = np.linspace(0, len(knots) - 1, length)[:, None]
            blocks.append(sparse.csr_array(np.maximum(1 - np.abs(place - knots), 0)))
        self.interpolation = sparse.csr_array(sparse.block_diag(blocks))
        """(readings, knots): from values at the knots to values at the readings."""
        sitting_of_knot = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self.knots = len(sitting_of_knot)
        steps = np.diff(np.eye(self.knots), axis=0)[np.diff(sitting_of_knot) == 0]
        self.precision: Floats = steps.T @ steps / STEP**2
        """x^T precision x is the prior chi-square of the values x at the knots."""

    def modes(self) -> Floats:
        """(readings, modes): the walk's independent components (its Karhunen-Loeve expansion).

        Each is scaled to its prior sigma. The constants are left out: they are a sitting's mean.
        """
        precisions, shapes = np.linalg.eigh(self.precision)
        kept = precisions > 1e-6
        return np.asarray(self.interpolation @ (shapes[:, kept] / np.sqrt(precisions[kept])))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """For each column w of `weights`, the tridiagonal B^T diag(w) B of the interpolation B."""
        basis, knot = self.interpolation, np.arange(self.knots)
        grams = np.zeros((weights.shape[1], self.knots, self.knots), weights.dtype)
        grams[:, knot, knot] = ((basis * basis).T @ weights).T
        beside = ((basis[:, :-1] * basis[:, 1:]).T @ weights).T
        grams[:, knot[:-1], knot[1:]] = grams[:, knot[1:], knot[:-1]] = beside
        return grams
