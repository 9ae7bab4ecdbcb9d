"""A run's readings at one frequency, from coupling, the antennas, drift and each element.

reading = static(t) + gain(t) z_target^T (diag(1 / (G - c)) - S)^-1 z_source
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from irsctl.model.coupling import Neighbours, blocks_of
from irsctl.model.geometry import Lattice
from irsctl.support.arrays import Complexes, Floats

_TOLERANCE = 0.02  # of the waves between the elements; the field errs by about its square
_SHARED = "static", "gain", "smooth", "cell", "terms", "board"


class ResonantError(Exception):
    """A step has led to a coupling that traps waves."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    static: Complexes  # its mean in each sitting, then a departure at each knot in time
    gain: Complexes  # the same
    smooth: Complexes  # the logarithm of the antennas' factor, in the taper's shapes
    cell: Complexes  # what all elements differ by from the given states, but for a scale
    terms: Complexes  # S
    board: Complexes  # c, as one value
    own: Complexes  # (n, states): each reflection's departure, along it and then across it

    def shared(self) -> Complexes:
        return np.concatenate([getattr(self, part) for part in _SHARED])

    def moved(self, shared: Complexes, own: Complexes) -> "Unknowns":
        edges = np.cumsum([0] + [len(getattr(self, part)) for part in _SHARED])
        values = self.shared() + shared
        parts = {name: values[a:b] for name, (a, b) in zip(_SHARED, pairwise(edges), strict=True)}
        return Unknowns(**parts, own=self.own + own)

    def cleared(self, *parts: str) -> "Unknowns":
        return replace(self, **{part: 0 * getattr(self, part) for part in parts})


@dataclass(frozen=True, eq=False)
class Setting:
    """What is known. The ends are scaled so that the readings vary by about 1."""

    lattice: Lattice
    offsets: Floats
    reflections: Complexes  # (n, states), before any unknown is added
    phases: Complexes  # (n,): each element's built-in factor
    ends: Complexes  # (2, n): the source's wave and the receiver's
    shapes: Floats  # (n, count) of `smooth`
    cell_shapes: Complexes  # (states, count) of `cell`
    in_time: Floats  # (readings, sittings + knots)
    tried: np.ndarray  # (readings, n)
    readings: np.ndarray  # complex, or amplitudes
    sittings: int = 1

    @cached_property
    def directions(self) -> Complexes:
        return np.asarray(np.exp(1j * np.angle(self.reflections)))

    def only(self, rows: np.ndarray) -> "Setting":
        kept = {name: getattr(self, name)[rows] for name in ("in_time", "tried", "readings")}
        return replace(self, **kept)

    def reflections_with(self, x: Unknowns) -> Complexes:
        shared = self.phases[:, None] * (self.cell_shapes @ x.cell)
        return np.asarray(self.reflections + shared + self.directions * x.own)

    def ends_with(self, x: Unknowns) -> Complexes:
        return np.asarray(self.ends * np.exp(self.shapes @ x.smooth / 2))


class Predicted:
    """The readings that some unknowns predict, and how they move with each.

    The waves of a prediction `near` this one serve as a first guess.
    """

    def __init__(self, known: Setting, x: Unknowns, near: "Predicted | None" = None) -> None:
        self.x, self._known = x, known
        neighbours = Neighbours(known.lattice, known.offsets, x.terms, complex(x.board[0]))
        passed = known.reflections_with(x) - neighbours.board
        ends = known.ends_with(x).astype(np.complex64)
        count, (size, states) = len(known.tried), passed.shape
        alone = neighbours.alone(passed).astype(np.complex64)
        per_passed = ((1 - passed * neighbours.own) ** -2).astype(np.complex64)
        self.arriving: np.ndarray = (
            near.arriving.copy() if near else np.repeat(ends[:, None], count, 1)
        )
        self.sums = np.empty(count, complex)
        self._by_element = np.empty((count, size), np.complex64)
        self._by_term = np.empty((count, len(x.terms)), complex)
        self._by_smooth = np.empty((count, len(x.smooth)), complex)
        self._columns = known.tried + np.arange(size, dtype=np.int32) * states
        failures = 0
        for rows in blocks_of(known.tried):
            t, (source, target) = alone.take(self._columns[rows]), self.arriving[:, rows]
            missed: np.ndarray | float = 0
            if x.terms.any():
                for end, arriving in zip(ends, (source, target), strict=True):
                    failed = neighbours.refine(t, end, arriving, _TOLERANCE)
                    arriving[failed] = end  # such a reading is missed, as if nothing coupled
                    failures += len(failed)
                if near and failures > 2 + rows.stop // 20:
                    raise ResonantError
                missed = ends[0] + neighbours.spread(t * source) - source
            sent, returned = t * source, t * target
            self.sums[rows] = (sent * ends[1] + returned * missed).sum(axis=1)
            self._by_element[rows] = source * target * per_passed.take(self._columns[rows])
            self._by_term[rows] = neighbours.slopes(returned, sent)
            self._by_smooth[rows] = (sent * ends[1] + returned * ends[0]) @ known.shapes / 2
        self._predict()

    def level_to(self, fields: Complexes) -> None:
        """Shift the static path and scale the gain, to come nearest to `fields`."""
        varying, x = self.gain * self.sums, self.x
        sittings = self._known.sittings
        columns = np.c_[self._known.in_time[:, :sittings], varying]
        *shifts, scale = np.linalg.lstsq(columns, fields - self.static)[0]
        static = np.r_[x.static[:sittings] + shifts, x.static[sittings:]]
        self.x = replace(x, static=static, gain=x.gain * scale)
        self._predict()

    def slopes(self) -> tuple[Complexes, sparse.csr_array]:
        """Of the fields: by the shared unknowns, and by each element's reflection in each state."""
        known, (count, size) = self._known, self._by_element.shape
        entries = self._by_element * self.gain.astype(np.complex64)[:, None]
        by_reflection = sparse.csr_array(
            (entries.ravel(), self._columns.ravel(), np.arange(count + 1, dtype=np.int32) * size),
            (count, known.reflections.size),
        )
        cell = (known.phases[:, None, None] * known.cell_shapes).reshape(known.reflections.size, -1)
        shared = np.hstack(
            [
                known.in_time,
                known.in_time * self.sums[:, None],
                self._by_smooth * self.gain[:, None],
                by_reflection @ cell.astype(np.complex64),
                self._by_term * self.gain[:, None],
                -entries.sum(axis=1, keepdims=True),
            ]
        )
        return shared, by_reflection

    def _predict(self) -> None:
        known, x = self._known, self.x
        self.static, self.gain = known.in_time @ x.static, known.in_time @ x.gain
        self.fields = self.static + self.gain * self.sums
        self.values = self.fields if np.iscomplexobj(known.readings) else np.abs(self.fields)
        self.misses = known.readings - self.values
