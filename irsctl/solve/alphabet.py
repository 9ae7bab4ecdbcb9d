"""The states that each element can take, prepared once for any number of beams."""

from functools import cached_property

import numpy as np

from irsctl.arrays import Complexes, Ints
from irsctl.solve.hull import Hulls, convex_hulls
from irsctl.solve.sweep import farthest_vertex

_BLOCK = 1 << 14  # terms handled together: enough to hide NumPy's overhead, few enough to cache


class Alphabet:
    """`weights` is (n, k), or (1, k) where all elements are alike. Inputs are trusted.

    Every method takes `z` as (batch, n).
    """

    def __init__(self, weights: Complexes) -> None:
        self.weights = weights
        self.size = weights.shape[1]
        self._by_state = np.ascontiguousarray(weights.T)

    def pick(self, states: Ints) -> Complexes:
        """The weight of each element in the given states, (..., n)."""
        picked: Complexes = self.weights.ravel().take(states + self._row_starts)
        return picked

    def best_states(self, z: Complexes, direct: Complexes | complex = 0) -> Ints:
        """The states that maximise |direct + sum of w_i z_i|, for each row of `z` and `direct`.

        The possible sums fill a convex polygon, the Minkowski sum of the elements' hulls. The
        sweep finds its farthest vertex, and each element then takes the state that reaches
        farthest that way. Ties and rounding in the sweep thus cannot give inconsistent states.
        """
        if not isinstance(direct, np.ndarray):
            direct = np.full(len(z), direct, np.complex128)
        solve = self._best_of_two if self.size == 2 else self._best_of_many
        rows = max(1, _BLOCK // (z.shape[1] * max(1, self.size - 1)))
        if len(z) <= rows:
            return solve(z, direct)
        return np.concatenate(
            [solve(z[i : i + rows], direct[i : i + rows]) for i in range(0, len(z), rows)]
        )

    def aligned_states(self, z: Complexes) -> Ints:
        """The states that maximise the real part of each w_i z_i."""
        return self._argmax(z, np.zeros((self.size, 1)))

    def nearest_states(self, z: Complexes) -> Ints:
        """The states nearest to the unit weights that would make each w_i z_i real and positive."""
        return self._argmax(np.exp(1j * np.angle(z)), np.abs(self._by_state) ** 2 / 2)

    def _argmax(self, z: Complexes, penalties: np.ndarray) -> Ints:
        states = np.zeros(z.shape, np.int64)
        record = (self._by_state[0] * z).real - penalties[0]
        for state in range(1, self.size):
            score = (self._by_state[state] * z).real - penalties[state]
            # States rise, so the maximum keeps the latest record; it is faster than a masked store.
            np.maximum(states, (score > record) * state, out=states)
            np.maximum(record, score, out=record)
        return states

    def _best_of_two(self, z: Complexes, direct: Complexes) -> Ints:
        """With w = m ± d, the fixed part acts as one more ± term (the paper's Algorithm 3).

        The polygon is then symmetric about the origin, and half a turn visits all that matters.
        """
        mean, half_difference = self.mean_and_half_difference
        terms = np.empty((len(z), z.shape[1] + 1), np.complex128)
        np.multiply(z, half_difference, out=terms[:, :-1])
        terms[:, -1] = direct + (z @ mean if len(mean) > 1 else z.sum(axis=1) * mean)
        edges = terms * np.copysign(1.0, terms.imag)
        # A key that rises with the angle from 0 to pi, without the cost of an arctangent.
        keys = 0.5 - 0.5 * edges.real / (np.abs(edges.real) + edges.imag + 5e-324)
        vertex = farthest_vertex(-0.5 * edges.sum(axis=1), edges, keys, radians_per_key=4)
        terms *= _undo_phase(vertex)
        against = terms.real < 0
        flipped = against[:, :-1] != against[:, -1:]
        flipped &= half_difference != 0  # an element whose states are alike stays in state 0
        return np.asarray(flipped, np.int64)

    def _best_of_many(self, z: Complexes, direct: Complexes) -> Ints:
        hulls = self._hulls
        edges = (hulls.edges * z[:, None, :]).reshape(len(z), -1)
        keys = (hulls.turns + (np.angle(z) / (2 * np.pi))[:, None, :]).reshape(len(z), -1)
        laps = np.floor(keys)
        keys -= laps
        # Edges whose keys wrapped round shift the vertex at which their hull's walk starts.
        start = direct + (hulls.first * z).sum(axis=1) - (laps * edges).sum(axis=1)
        vertex = farthest_vertex(start, edges, keys, radians_per_key=2 * np.pi)
        return self.aligned_states(z * _undo_phase(vertex))

    @cached_property
    def _hulls(self) -> Hulls:
        return convex_hulls(self.weights)

    @cached_property
    def mean_and_half_difference(self) -> tuple[Complexes, Complexes]:
        a, b = self._by_state
        return (a + b) * 0.5, (a - b) * 0.5

    @cached_property
    def _row_starts(self) -> Ints:
        return np.arange(0, self.weights.size, self.size, dtype=np.int64)


def best_of_terms(terms: Complexes, direct: complex = 0) -> Ints:
    """Like `Alphabet.best_states`, where each row has its own terms: (batch, n, k)."""
    batch, n, k = terms.shape
    hulls = convex_hulls(terms.reshape(-1, k))
    edges, keys = hulls.edges.T.reshape(batch, -1), hulls.turns.T.reshape(batch, -1)
    start = direct + hulls.first.reshape(batch, n).sum(axis=1)
    vertex = farthest_vertex(start, edges, keys, radians_per_key=2 * np.pi)
    return np.asarray((terms * _undo_phase(vertex)[:, :, None]).real.argmax(axis=2), np.int64)


def _undo_phase(values: Complexes) -> Complexes:
    undone: Complexes = np.exp(-1j * np.arctan2(values.imag, values.real))[:, None]
    return undone
