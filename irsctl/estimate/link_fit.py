"""Fitting a link to readings: y = static + the sum of each control line's term in its state.

Switching reveals only the differences between a line's states. So its terms are fitted with zero
mean, and the part that they share goes into the static path.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from irsctl.errors import InputError
from irsctl.solve.alphabet import Alphabet
from irsctl.support.arrays import Complexes, Floats, Ints

MAX_UNKNOWNS = 8192  # lines times (states - 1); the normal equations then take 0.5 GB


@dataclass(frozen=True, eq=False)
class LinkFit:
    """The last axis is frequency."""

    static: Complexes
    terms: Complexes  # (lines, states, frequencies)

    def predict(self, tried: np.ndarray) -> Complexes:
        every = np.arange(len(self.terms))
        return np.array([self.static + self.terms[every, one].sum(axis=0) for one in tried])

    def best_states(self) -> Ints:
        """At the first frequency."""
        alphabet = Alphabet(self.terms[..., 0].T)
        return np.asarray(
            alphabet.best_states(np.ones((1, len(self.terms)), complex), self.static[:1])[0]
        )


def unknowns(lines: int, states: int) -> int:
    if (count := lines * (states - 1)) > MAX_UNKNOWNS:
        raise InputError(
            f"{lines} control lines of {states} states have {count} unknowns, and the limit is "
            f"{MAX_UNKNOWNS}. Measure each tile as a surface of its own."
        )
    return count + 1


def contrasts(states: int) -> Floats:
    """(states, states - 1): orthogonal columns of zero mean and unit variance."""
    orthonormal = np.linalg.qr(np.c_[np.ones(states), np.eye(states)[:, :-1]])[0]
    return np.asarray(orthonormal[:, 1:] * states**0.5)


def design(tried: np.ndarray, states: int) -> Floats:
    """A row for each reading, and a column for each unknown but the static path."""
    return np.asarray(contrasts(states)[tried].reshape(len(tried), -1))


class Design:
    """The same matrix for a long run: in single precision, and a block of rows at a time."""

    def __init__(self, tried: np.ndarray, states: int, kept_entries: int = 50_000_000) -> None:
        self._tried, self._contrasts = tried, contrasts(states).astype(np.float32)
        self.shape = len(tried), tried.shape[1] * (states - 1)
        step = max(256, 8_000_000 // self.shape[1])
        self._slices = [slice(start, start + step) for start in range(0, len(tried), step)]
        is_small = self.shape[0] * self.shape[1] <= kept_entries
        self._kept = [self.rows(rows) for rows in self._slices] if is_small else None

    def rows(self, which: slice | Ints) -> np.ndarray:
        return np.take(self._contrasts, self._tried[which], axis=0).reshape(-1, self.shape[1])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return zip(self._slices, self._kept or map(self.rows, self._slices), strict=True)

    def times(self, coefficients: Complexes) -> Complexes:
        pairs = _as_pairs(coefficients)
        products = np.concatenate([block @ pairs for _, block in self.blocks()])
        return products.view(np.complex64).astype(np.complex128)

    def transposed_times(self, values: Complexes) -> Complexes:
        products = (block.T @ _as_pairs(values[rows]) for rows, block in self.blocks())
        return np.asarray(sum(one.view(np.complex64).astype(np.complex128) for one in products))


def _as_pairs(values: Complexes) -> np.ndarray:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def terms_of(coefficients: Complexes, states: int) -> Complexes:
    """(lines, states, frequencies), from the design's (unknowns, frequencies)."""
    return contrasts(states) @ coefficients.reshape(-1, states - 1, coefficients.shape[1])


def real_times(matrix: np.ndarray, values: Complexes) -> Complexes:
    """matrix @ values, without making the large matrix complex."""
    return np.asarray((matrix @ np.ascontiguousarray(values).view(np.float64)).view(np.complex128))


def fit_steady(tried: np.ndarray, readings: Complexes, states: int) -> LinkFit:
    """Least squares with a slight ridge, so that too few readings still give a useful guess."""
    matrix = design(tried, states)
    centre = matrix.mean(axis=0)
    matrix -= centre
    gram = matrix.T @ matrix
    ridge = 0.02 * min(matrix.shape) if len(matrix) < 1.5 * len(gram) else 0
    gram[np.diag_indices_from(gram)] += ridge + 1e-9
    right = real_times(matrix.T, readings[:, None])
    coefficients = np.linalg.solve(gram, right.view(np.float64)).view(np.complex128)
    return LinkFit(readings.mean() - centre @ coefficients, terms_of(coefficients, states))
