"""The surface's part of the measurement equation, a_rx^T R a_tx, and its derivatives.

Without coupling, R = diag(Gamma), with Gamma each element's reflection in its state. With coupling
S and a structural reflection Gamma_0 (see `model/coupling.py`), it is

    R = (diag(1 / (Gamma - Gamma_0)) - S)^-1 + Gamma_0 I.

R is symmetric. So one solve for each antenna gives every derivative (the adjoint method). With b_tx
and b_rx the waves that arrive at the elements from each antenna, neighbours included, and t what an
element sends out for each unit that arrives,

    a_rx^T R a_tx = sum(t b_tx a_rx) + Gamma_0 a_rx^T a_tx,

and its derivative by t is b_tx b_rx.
"""

from functools import cached_property
from typing import Any

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.coupling import Neighbours, blocks_of
from irsctl.support.arrays import Complexes

_TOLERANCE = 0.02  # of the arriving waves. The field is corrected, and errs by about its square.
_MOST_UNSOLVED = 0.05  # the share of solves that may fail before a step counts as resonant


class ResonanceError(Exception):
    """A solver's step has led to a coupling that traps waves between the elements."""


class SurfaceResponse:
    """`sums` has a_rx^T R a_tx for each reading. Each `by_...` is a Jacobian, (readings, size).

    `guess` is the `arriving` of a similar response, from which the coupled solves start.
    """

    def __init__(
        self,
        aperture: Aperture,
        line_states: np.ndarray,
        reflections: Complexes,
        illumination: tuple[Complexes, Complexes],
        neighbours: Neighbours | None,
        guess: np.ndarray | None,
    ) -> None:
        size, states = aperture.reflections.shape
        self._neighbours, self._kind = neighbours, np.complex64 if neighbours else np.complex128
        self._structural = neighbours.structural if neighbours else 0
        self._antenna_mode = reflections - self._structural
        self._ends = np.empty((2, size), self._kind)
        self._ends[0], self._ends[1] = illumination
        has_line_each = len(aperture.lines) == size
        element_states = line_states if has_line_each else line_states[:, aperture.line_of]
        self._entries: np.ndarray = element_states + np.arange(size, dtype=np.int32) * states
        """For each reading and element, the entry of `reflections` that was in use."""
        isolated = neighbours.isolated(reflections) if neighbours else reflections
        self._is_present = np.repeat(aperture.surface.is_present, states).reshape(reflections.shape)
        self._t = (isolated * self._is_present).astype(self._kind)
        self.arriving: np.ndarray = self._ends[:, None]
        """b_tx and b_rx: (2, readings, elements), or (2, 1, elements) without coupling."""
        if neighbours and neighbours.terms.any():
            self.sums = self._solve_coupled(neighbours, guess)
        else:
            self.sums = self.by_receiver @ self._ends[1]

    def _solve_coupled(self, neighbours: Neighbours, guess: np.ndarray | None) -> Complexes:
        first = self.arriving if guess is None else guess
        self.arriving = np.broadcast_to(first, (2, *self._entries.shape)).copy()
        sums, unsolved = np.empty(len(self._entries), complex), 0
        for rows in blocks_of(self._entries):
            t, (from_source, from_receiver) = self._t[self._entries[rows]], self.arriving[:, rows]
            for end, arriving in zip(self._ends, (from_source, from_receiver), strict=True):
                failed = neighbours.refine(t, end, arriving, _TOLERANCE)
                arriving[failed] = end  # such a reading is predicted as if nothing coupled
                unsolved += len(failed)
            if guess is not None and unsolved > 2 + _MOST_UNSOLVED * rows.stop:
                raise ResonanceError
            # The adjoint wave cancels the first-order effect of what the iteration left unsolved.
            left_over = self._ends[0] + neighbours.spread(t * from_source) - from_source
            sums[rows] = (t * (from_source * self._ends[1] + from_receiver * left_over)).sum(axis=1)
        return sums + complex(self._structural * (self._ends[0] @ self._ends[1]))

    @property
    def by_source(self) -> Complexes:
        return self._outgoing(1)

    @cached_property
    def by_receiver(self) -> Complexes:
        return self._outgoing(0)

    @cached_property
    def by_reflection(self) -> Any:
        """Sparse, since each reading depends on just one state of each element."""
        from scipy import sparse

        self_coupling = self._neighbours.self_coupling if self._neighbours else 0
        t_by_reflection = (1 - self._antenna_mode * self_coupling) ** -2
        t_by_reflection = (t_by_reflection * self._is_present).astype(self._kind)
        entries = t_by_reflection.take(self._entries) * self.arriving.prod(axis=0)
        starts = np.arange(len(entries) + 1, dtype=np.int32) * entries.shape[1]
        parts = entries.ravel(), self._entries.ravel(), starts
        return sparse.csr_array(parts, (len(entries), len(self._t)))

    @property
    def by_structural(self) -> Complexes:
        return np.asarray(self._ends[0] @ self._ends[1] - self.by_reflection.sum(axis=1))[:, None]

    @cached_property
    def by_coupling(self) -> Complexes:
        assert self._neighbours
        arriving = np.broadcast_to(self.arriving, (2, *self._entries.shape))
        sent = (self._t[self._entries[r]] * arriving[:, r] for r in blocks_of(self._entries))
        return np.concatenate([self._neighbours.derivatives(rx, tx) for tx, rx in sent])

    def _outgoing(self, end: int) -> Complexes:
        """R times one antenna's illumination, for each reading."""
        sent = self._t.take(self._entries) * self.arriving[end]
        return np.asarray(sent + self._structural * self._ends[end] if self._structural else sent)
