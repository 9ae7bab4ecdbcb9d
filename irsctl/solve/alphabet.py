"""The states that each element can take, and the exact single-beam solver over them.

The solver maximises |direct + sum of w_i z_i|, where each weight w_i is one of element i's states
and z_i is its cascaded channel. The possible sums lie in the Minkowski sum of the convex hulls of
the elements' terms w_i z_i. That is a convex polygon whose edges are the hulls' edges, so the
optimum is its farthest vertex, which `polygon.py` finds by an angular sweep.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from irsctl.solve.hull import Hulls, convex_hulls
from irsctl.solve.polygon import BLOCK, RANKS, blocks, farthest_vertex
from irsctl.support.arrays import Complexes, Ints


class Alphabet:
    """The weights of all states, prepared once for any number of beams.

    `by_state` has each state's weights: (n,), or (1,) where all elements are alike. Inputs are
    trusted and not copied. Every method takes `z` as (batch, n).
    """

    def __init__(self, by_state: Sequence[Complexes] | Complexes) -> None:
        self._by_state = by_state
        self.size = len(by_state)

    @cached_property
    def weights(self) -> Complexes:
        """The weight of each element in each of k states: (n, k), or (1, k) if all are alike."""
        return np.stack(list(self._by_state), axis=1)

    @cached_property
    def mean_and_half_difference(self) -> tuple[Complexes, Complexes]:
        """For two states, m and d such that the weights are m + d and m - d."""
        a, b = self._by_state
        return np.asarray((a + b) * 0.5), np.asarray((a - b) * 0.5)

    def pick(self, states: Ints) -> Complexes:
        """The weight of each element in the given states, (..., n)."""
        if len(self._by_state[0]) <= BLOCK:
            return np.asarray(self.weights.ravel().take(states + self._row_starts))
        within = np.arange(BLOCK)
        picked = np.empty(states.shape, np.complex128)
        for part in blocks(states.shape[-1]):  # without a copy of all the weights
            table = np.concatenate([weights[part] for weights in self._by_state])
            index = states[..., part] * (part.stop - part.start)
            index += within[: part.stop - part.start]
            table.take(index, out=picked[..., part], mode="clip")
        return picked

    def best_states(self, z: Complexes, direct: Complexes | complex = 0) -> Ints:
        """The states that maximise |direct + sum of w_i z_i|, for each row of `z` and `direct`.

        The sweep finds the polygon's farthest vertex, and each element then takes the state that
        reaches farthest in that direction. Ties and rounding in the sweep thus cannot give
        inconsistent states.
        """
        solve = self._best_of_two if self.size == 2 else self._best_of_many
        rows = max(1, BLOCK // (z.shape[1] * max(1, self.size - 1)))
        if len(z) <= rows:
            return solve(z, direct)
        direct = np.broadcast_to(direct, len(z))
        return np.concatenate([solve(z[part], direct[part]) for part in blocks(len(z), rows)])

    def nearest_states(self, z: Complexes) -> Ints:
        """The states nearest to the unit weights that would make each w_i z_i real and positive."""
        penalties = [np.abs(weights) ** 2 / 2 for weights in self._by_state]
        size = np.abs(z)
        return self._argmax(z, [penalty * size for penalty in penalties])

    def _argmax(self, z: Complexes, penalties: Sequence[np.ndarray | float]) -> Ints:
        """For each element, the state with the largest Re(w z) less that state's penalty."""
        states = np.zeros(z.shape, np.int64)
        record = (self._by_state[0] * z).real - penalties[0]
        for state in range(1, self.size):
            score = (self._by_state[state] * z).real - penalties[state]
            # States rise, so the maximum keeps the latest record; it is faster than a masked store.
            np.maximum(states, (score > record) * state, out=states)
            np.maximum(record, score, out=record)
        return states

    def _best_of_two(self, z: Complexes, direct: Complexes | complex) -> Ints:
        """With w = m ± d, the fixed part acts as one more ± term (the paper's Algorithm 3).

        The polygon is then symmetric about the origin, and half a turn visits all that matters.
        Its edges are twice the terms, each negated where needed to point upwards.
        """
        (a, b), (batch, n) = self._by_state, z.shape
        edges, fixed = np.empty((batch, n + 1), np.complex128), 2 * direct
        for part in blocks(n):
            own = part if len(a) > 1 else slice(1)
            np.multiply(z[:, part], a[own] - b[own], out=edges[:, part])
            total = a[own] + b[own]
            fixed = fixed + (dot(z[:, part], total) if len(a) > 1 else z[:, part].sum(1) * total)
        edges[:, n] = fixed

        negated, ranks = np.empty(edges.shape, bool), np.empty(edges.shape, np.int64)
        for part in blocks(n + 1):
            upwards = edges[:, part]
            signs = np.copysign(1.0, upwards.imag)
            np.less(signs, 0, out=negated[:, part])
            upwards *= signs
            ranks[:, part] = _upward_rank(upwards.real, upwards.imag)
        # The edges before the vertex's own direction of travel are added, and the rest subtracted.
        travel = [
            [int(_upward_rank(-vertex.imag if vertex.real > 0 else vertex.imag, abs(vertex.real)))]
            for vertex in farthest_vertex(None, edges, ranks, span=4).tolist()
        ]
        subtracted = (ranks > np.array(travel)) != negated
        return np.asarray(subtracted[:, :n] != subtracted[:, n:], np.int64)

    def _best_of_many(self, z: Complexes, direct: Complexes | complex) -> Ints:
        """Sweep the hulls' edges through a full turn. Each hull is rotated by arg z."""
        hulls = self._hulls
        edges = (hulls.edges * z[:, None, :]).reshape(len(z), -1)
        keys = (hulls.directions + (np.angle(z) / (2 * np.pi))[:, None, :]).reshape(len(z), -1)
        laps = np.floor(keys)
        keys -= laps
        # Edges whose keys wrapped round shift the vertex at which their hull's walk starts.
        start = direct + (hulls.first * z).sum(axis=1) - (laps * edges).sum(axis=1)
        vertex = _farthest_on_full_polygon(start, edges, keys)
        return self._argmax(z * _cophasing_factor(vertex), [0.0] * self.size)

    @cached_property
    def _hulls(self) -> Hulls:
        return convex_hulls(self.weights)

    @cached_property
    def _row_starts(self) -> Ints:
        return np.arange(0, self.weights.size, self.size, dtype=np.int64)


def best_of_terms(terms: Complexes, direct: Complexes | complex = 0) -> Ints:
    """Like `Alphabet.best_states`, where each row has its own terms: (batch, n, k)."""
    batch, n, k = terms.shape
    hulls = convex_hulls(terms.reshape(-1, k))
    edges, directions = hulls.edges.T.reshape(batch, -1), hulls.directions.T.reshape(batch, -1)
    vertex = _farthest_on_full_polygon(
        direct + hulls.first.reshape(batch, n).sum(axis=1), edges, directions
    )
    return np.asarray((terms * _cophasing_factor(vertex)[:, :, None]).real.argmax(axis=2), np.int64)


def dot(a: Complexes, b: Complexes) -> Complexes:
    """The sum of products along the last axis, row by row and block by block."""
    if a.shape[-1] > BLOCK:
        return np.asarray(sum(dot(a[..., part], b[..., part]) for part in blocks(a.shape[-1])))
    return np.asarray((a[..., None, :] @ b[..., None])[..., 0, 0])


def _upward_rank(x: Any, y: Any) -> Any:
    """A rank that rises with the angle of x + jy from 0 to pi, without the cost of an arctangent.

    It takes numbers or arrays. 5e-324, the smallest positive double, avoids dividing 0 by 0.
    """
    return (x / (abs(x) + y + 5e-324) - 1) * (-RANKS / 2)


def _farthest_on_full_polygon(
    start: Complexes, edges: Complexes, directions: np.ndarray
) -> Complexes:
    return farthest_vertex(start, edges, (directions * RANKS).astype(np.int64), span=2 * np.pi)


def _cophasing_factor(values: Complexes) -> Complexes:
    """The unit factors, as a column, that make `values` real and positive."""
    factor: Complexes = np.exp(-1j * np.arctan2(values.imag, values.real))[:, None]
    return factor
