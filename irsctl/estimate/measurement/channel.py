"""The cascaded channel: what each control line adds to the field in each of its states.

Without coupling, the measurement equation is linear in it:

    field = direct + the sum over the lines of channel[line, state of that line]

Switching reveals only the differences between a line's states. So a channel is kept with zero mean
over the states, and the part that they share counts as direct path. Its unknowns are then the
states - 1 coefficients of each line's orthogonal contrasts, as in the analysis of variance.
A line that tunes smoothly needs far fewer contrasts: see `calibration/curves.py`.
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

Basis = int | Floats
"""A number of states that are all free; or else some contrasts, (states, coefficients)."""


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


def count_unknowns(lines: int, states: int, splines: int | None = None) -> int:
    """The channel's coefficients, and one for the direct path. A line may be a sum of `splines`."""
    if (count := lines * ((splines or states) - 1)) > MAX_UNKNOWNS:
        raise InputError(
            f"{lines} control lines of {states} states have {count} unknowns, and the limit is "
            f"{MAX_UNKNOWNS}. Measure each tile as a surface of its own."
        )
    return count + 1


def contrasts(basis: Basis) -> Floats:
    """(states, coefficients): orthogonal columns of zero mean and unit variance."""
    return basis if isinstance(basis, np.ndarray) else _all_contrasts(basis)


@cache
def _all_contrasts(states: int) -> Floats:
    return contrasts_spanning(np.eye(states))


def contrasts_spanning(shapes: Floats) -> Floats:
    """The contrasts of the columns of `shapes`, (states, count), which sum to 1 in each state."""
    orthonormal = np.linalg.qr(np.c_[np.ones(len(shapes)), shapes[:, :-1]])[0]
    return np.asarray(orthonormal[:, 1:] * len(shapes) ** 0.5)


def channel_of(coefficients: Complexes, basis: Basis) -> Complexes:
    """(lines, states, frequencies), from the (unknowns, frequencies) of a design matrix."""
    columns = contrasts(basis)
    return columns @ coefficients.reshape(-1, columns.shape[1], coefficients.shape[1])


def coefficients_of(channel: Complexes, basis: Basis | None = None) -> Complexes:
    """The inverse, at one frequency: (..., unknowns) from (..., lines, states)."""
    states = channel.shape[-1]
    columns = contrasts(states if basis is None else basis)
    return np.reshape(channel @ columns / states, (*channel.shape[:-2], -1))


def design_matrix(configurations: np.ndarray, basis: Basis) -> Floats:
    """A row for each reading, and a column for each of the channel's coefficients."""
    return np.asarray(contrasts(basis)[configurations].reshape(len(configurations), -1))


class LargeDesign:
    """The design matrix of a long run: in single precision, and a block of rows at a time.

    `design @ x` and `y @ design` work as for an array. If the matrix has more than `kept_entries`,
    each block is built again whenever it is needed.
    """

    __array_ufunc__ = None  # so that NumPy leaves `y @ design` to this class

    def __init__(self, configurations: np.ndarray, basis: Basis, kept_entries: int) -> None:
        self._configurations, self._contrasts = configurations, contrasts(basis).astype(np.float32)
        self.shape = len(configurations), configurations.shape[1] * self._contrasts.shape[1]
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
