"""Switching coupled elements: the exact effect of each change, and a search that uses it.

An element sends out t b, where b = z + S t b reaches it. With M = (I - S diag(t))^-1 S, changing
one t by d changes the field towards a target by g b_source[i] b_target[i], where
g = d / (1 - d M[i, i]); each b by g b[i] M[i]; and M by g M[i] M[i]^T. Nothing divides by t.
"""

from collections.abc import Iterable

import numpy as np

from irsctl.support.arrays import Complexes, Floats, Ints

_PENDING = 48  # changes to M that are kept apart, to be added in one product
_PATIENCE = 12  # moves without a record, after which a climb ends
_TABU = 5
_RINGING = 1.6  # times the power between the elements at the start


class Switching:
    """`alone` is t, (n, states), and `between` is S. States are those of the control lines.

    `lit` is the source's wave, (n,). `z` has it times each target's, (count, n), and `board`
    times the sum of z is added to each field.
    """

    def __init__(
        self,
        between: Complexes,
        alone: Complexes,
        board: complex,
        line_of: Ints,
        lit: Complexes,
        z: Complexes,
        states: Ints,
    ) -> None:
        self.states, self._alone, self._board = states.copy(), alone, board
        self._ends = np.vstack([lit, z / lit])
        self._now = alone[np.arange(len(alone)), states[line_of]]
        order, sizes = np.argsort(line_of, kind="stable"), np.bincount(line_of)
        self._members = np.split(order, np.cumsum(sizes)[:-1])
        self._by_size = [
            (lines, np.array([self._members[line] for line in lines]))
            for lines in (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        ]
        self._m = _solved(between, self._now)
        self._diagonal = self._m.diagonal().astype(complex)
        self._rows = np.empty((_PENDING, len(alone)), np.complex64)
        self._pending = 0
        self._b = self._arriving(self._ends)
        self._most_power = _RINGING * self._power()

    def rings(self) -> bool:
        """Whether a wave is trapped between the elements. A fit cannot predict such a resonance,
        and would promise any gain from it, so a search must keep away."""
        return bool((self._power() > self._most_power).any())

    def fields(self) -> Complexes:
        """At each of the targets."""
        return self._fields(self._ends[1:])

    def changes(self) -> Complexes:
        """What each line in each state would add to those, (lines, states, targets)."""
        return self._changes(self._b[1:])

    def terms(self, states: Ints, z: Complexes) -> Complexes:
        """Move to `states`. Then the lines' terms sum to the fields of any `z`, exactly for
        those states and for any one line changed."""
        self.move_to(states)
        targets = z / self._ends[0]
        return self._changes(self._arriving(targets)) + self._fields(targets) / len(states)

    def move_to(self, states: Ints) -> None:
        for line in np.flatnonzero(states != self.states).tolist():
            self.switch(line, int(states[line]))

    def switch(self, line: int, state: int) -> None:
        self.states[line] = state
        for i in self._members[line].tolist():
            if self._pending == _PENDING:
                self._flush()
            change, rows = self._alone[i, state] - self._now[i], self._rows[: self._pending]
            root = (change / (1 - change * self._diagonal[i])) ** 0.5  # of g
            row = root * (self._m[i] + rows[:, i] @ rows)
            self._b += (root * self._b[:, i, None]) * row
            self._diagonal += row * row
            self._now[i], self._rows[self._pending] = self._alone[i, state], row
            self._pending += 1

    def _power(self) -> Floats:
        return np.asarray(np.square(self._b.view(np.float64)).sum(axis=1))

    def _flush(self) -> None:
        rows, self._pending = self._rows[: self._pending], 0
        self._m += rows.T.copy() @ rows

    def _arriving(self, ends: Complexes) -> Complexes:
        sent, rows = (ends * self._now).astype(np.complex64), self._rows[: self._pending]
        return np.asarray(ends + sent @ self._m + sent @ rows.T @ rows)

    def _fields(self, targets: Complexes) -> Complexes:
        return np.asarray(targets @ (self._now * self._b[0] + self._board * self._ends[0]))

    def _changes(self, at_targets: Complexes) -> Complexes:
        d, source = self._alone - self._now[:, None], self._b[0]
        if len(self._members) == len(d):
            g = d * source[:, None] / (1 - d * self._diagonal[:, None])
            return np.asarray(g[..., None] * at_targets.T[:, None, :])
        self._flush()
        changes = np.empty((len(self._members), d.shape[1], len(at_targets)), complex)
        for lines, members in self._by_size:  # for a group, g is a matrix
            within = self._m[members[:, :, None], members[:, None, :]][:, None]
            each = d[members].transpose(0, 2, 1)[..., None]
            matrices = np.eye(members.shape[1]) - each * within
            sent = np.linalg.solve(matrices, each * source[members][:, None, :, None])
            changes[lines] = sent[..., 0] @ at_targets.T[members]
        return changes


def climb(switching: Switching, starts: Iterable[Ints], weights: Floats) -> Ints:
    """The states with the largest weighted sum of |fields| that a tabu search meets.

    It is never worse than a start, and claims no optimality.
    """
    best, best_level = switching.states.copy(), -1.0
    for start in starts:
        switching.move_to(start)
        free_at, record, record_step, step = np.zeros(len(start), int), -1.0, 0, 0
        while step - record_step <= _PATIENCE and not switching.rings():
            fields, changes = switching.fields(), switching.changes()
            if (level := float(np.abs(fields) @ weights)) > record * (1 + 1e-5):
                record, record_step = level, step
                if level > best_level * (1 + 1e-5):
                    best, best_level = switching.states.copy(), level
            levels = np.abs(fields + changes) @ weights
            levels[(free_at > step)[:, None] | ~changes.any(axis=2)] = -1
            line, state = divmod(int(levels.argmax()), levels.shape[1])
            if levels[line, state] < 0:
                break
            before = int(switching.states[line])
            switching.switch(line, state)
            if switching.rings():
                switching.switch(line, before)
            step += 1
            free_at[line] = step + min(_TABU, len(start) // 3)
    return best


def _solved(between: Complexes, alone: Complexes) -> np.ndarray:
    """M in single precision, which is enough to choose moves by."""
    from scipy.linalg import solve

    small = between.astype(np.complex64)
    matrix = np.eye(len(alone), dtype=np.complex64) - small * alone.astype(np.complex64)
    return np.ascontiguousarray(solve(matrix, small, overwrite_a=True, check_finite=False).T)
