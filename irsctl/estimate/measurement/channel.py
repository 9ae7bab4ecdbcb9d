"""The cascaded channel: what each control line adds to the field in each of its states.

Without coupling, the measurement equation is linear in it:

    field = direct + the sum over the lines of channel[line, state of that line]

Switching reveals only the differences between a line's states. So a channel is kept with zero mean
over the states, and the part that they share counts as direct path. Its unknowns are then the
states - 1 coefficients of each line's orthogonal contrasts, as in the analysis of variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from irsctl.errors import InputError
from irsctl.solve.alphabet import Alphabet
from irsctl.support.arrays import Complexes, Floats, Ints

MAX_UNKNOWNS = 8192  # lines times (states - 1); the normal equations then take 0.5 GB
_BLOCK_ENTRIES = 8_000_000  # of a design matrix, handled at once: 32 MB


@dataclass(frozen=True, eq=False)
class Link:
    """A direct path and a cascaded channel, for each frequency or receiver on the last axis."""

    direct: Complexes  # (frequencies,)
    channel: Complexes  # (lines, states, frequencies)

    def predict(self, states: np.ndarray) -> Complexes:
        """The fields, (readings, frequencies), for `states` of the shape (readings, lines)."""
        lines, blocks = np.arange(len(self.channel)), 1 + 8 * states.size // _BLOCK_ENTRIES
        sums = [self.channel[lines, some].sum(axis=1) for some in np.array_split(states, blocks)]
        return np.asarray(self.direct + np.concatenate(sums))

    def best_states(self) -> Ints:
        """The states that maximise the field at the first frequency, exactly."""
        alphabet, ones = Alphabet(self.channel[..., 0].T), np.ones((1, len(self.channel)), complex)
        return np.asarray(alphabet.best_states(ones, self.direct[:1])[0])


def count_unknowns(lines: int, states: int) -> int:
    """The channel's coefficients, and one for the direct path."""
    if (count := lines * (states - 1)) > MAX_UNKNOWNS:
        raise InputError(
            f"{lines} control lines of {states} states have {count} unknowns, and the limit is "
            f"{MAX_UNKNOWNS}. Measure each tile as a surface of its own."
        )
    return count + 1


@cache
def contrasts(states: int) -> Floats:
    """(states, states - 1): orthogonal columns of zero mean and unit variance."""
    orthonormal = np.linalg.qr(np.c_[np.ones(states), np.eye(states)[:, :-1]])[0]
    return np.asarray(orthonormal[:, 1:] * states**0.5)


def channel_of(coefficients: Complexes, states: int) -> Complexes:
    """(lines, states, frequencies), from the (unknowns, frequencies) of a design matrix."""
    return contrasts(states) @ coefficients.reshape(-1, states - 1, coefficients.shape[1])


def coefficients_of(channel: Complexes) -> Complexes:
    """The inverse, at one frequency: (..., unknowns) from (..., lines, states)."""
    states = channel.shape[-1]
    return np.reshape(channel @ contrasts(states) / states, (*channel.shape[:-2], -1))


def design_matrix(configurations: np.ndarray, states: int) -> Floats:
    """A row for each reading, and a column for each of the channel's coefficients."""
    return np.asarray(contrasts(states)[configurations].reshape(len(configurations), -1))


class LargeDesign:
    """The design matrix of a long run: in single precision, and a block of rows at a time.

    `design @ x` and `y @ design` work as for an array. If the matrix has more than `kept_entries`,
    each block is built again whenever it is needed.
    """

    __array_ufunc__ = None  # so that NumPy leaves `y @ design` to this class

    def __init__(self, configurations: np.ndarray, states: int, kept_entries: int) -> None:
        self._configurations, self._contrasts = configurations, contrasts(states).astype(np.float32)
        self.shape = len(configurations), configurations.shape[1] * (states - 1)
        step = max(256, _BLOCK_ENTRIES // self.shape[1])
        self._slices = [slice(start, start + step) for start in range(0, self.shape[0], step)]
        is_small = self.shape[0] * self.shape[1] <= kept_entries
        self._kept = [self.rows(rows) for rows in self._slices] if is_small else None

    def rows(self, which: slice | Ints) -> np.ndarray:
        return self._contrasts.take(self._configurations[which], axis=0).reshape(-1, self.shape[1])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return zip(self._slices, self._kept or map(self.rows, self._slices), strict=True)

    def __matmul__(self, coefficients: Complexes) -> Complexes:
        return np.concatenate([real_times(block, coefficients) for _, block in self.blocks()])

    def __rmatmul__(self, values: Complexes) -> Complexes:
        return np.transpose(
            sum(real_times(block.T, values.T[rows]) for rows, block in self.blocks())
        )


def real_times(matrix: np.ndarray, values: Complexes) -> Complexes:
    """matrix @ values in the real matrix's own precision, without making the matrix complex."""
    kind = np.result_type(matrix.dtype, np.complex64)
    pairs = np.ascontiguousarray(values, kind).reshape(len(values), -1).view(matrix.dtype)
    return np.asarray((matrix @ pairs).view(kind), complex).reshape(-1, *values.shape[1:])
