"""Switching coupled elements: Sherman-Morrison updates of the field, and a tabu search over them.

An element with the isolated reflection t sends out t b, where b is the wave that reaches it. With
the incident wave z and the coupling matrix S,

    b = z + S diag(t) b,    and    M = (I - S diag(t))^-1 S

sums all multiple scattering. Changing element i's t by d is a rank-one update. With g = d / (1 - d
M[i, i]), it adds exactly

- g b_source[i] b_target[i] to the field towards a target, by reciprocity;
- g b[i] M[i] to each b;
- g M[i] M[i]^T to M.

Nothing divides by t, so an element may reflect nothing.
"""

from collections.abc import Iterable

import numpy as np

from irsctl.support.arrays import Complexes, Floats, Ints

# These settings are judgements. In tests/model/test_coupling.py,
# test_the_search_meets_brute_force_where_the_exact_solver_does_not checks the search.
_MAX_PENDING_UPDATES = 48  # rank-one updates of M that are kept apart, to be added in one product
_PATIENCE_MOVES = 12  # without a better result, after which the search leaves a start
_TABU_STEPS = 5  # until a line that has moved may move again
_RESONANT_POWER_RATIO = 1.6  # of the power that reaches the elements, against that at the start
_MIN_RELATIVE_GAIN = 1e-5  # a smaller gain may be rounding, as M has single precision


class Switching:
    """The coupled fields in the present states, kept up to date as control lines switch.

    `isolated` is t, (n, states), and `coupling` is S. `lit` is the source's wave at each element,
    (n,). `z` is that wave times each target's, (targets, n). The `structural` reflection times the
    sum of z is added to each field, and so is its `direct` path. `states` are those of the control
    lines.
    """

    def __init__(
        self,
        coupling: Complexes,
        isolated: Complexes,
        structural: complex,
        line_of: Ints,
        lit: Complexes,
        z: Complexes,
        states: Ints,
        direct: Complexes | complex = 0,
    ) -> None:
        self.states, self._isolated, self._structural = states.copy(), isolated, structural
        self._direct = direct
        self._ends = np.vstack([lit, z / lit])
        self._reflections = isolated[np.arange(len(isolated)), states[line_of]]
        order, sizes = np.argsort(line_of, kind="stable"), np.bincount(line_of)
        self._members = np.split(order, np.cumsum(sizes)[:-1])
        self._by_size = [
            (lines, np.array([self._members[line] for line in lines]))
            for lines in (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        ]
        self._m = _multiple_scattering(coupling, self._reflections)
        self._diagonal = self._m.diagonal().astype(complex)
        self._rows = np.empty((_MAX_PENDING_UPDATES, len(isolated)), np.complex64)
        self._pending = 0
        self._b = self._arriving(self._ends)
        self._resonant_power = _RESONANT_POWER_RATIO * self._power()

    def is_resonant(self) -> bool:
        """Whether a wave is trapped between the elements.

        A fit cannot predict such a resonance, and would promise any gain from it, so a search must
        keep away.
        """
        return bool((self._power() > self._resonant_power).any())

    def fields(self) -> Complexes:
        """The field at each target."""
        return self._fields(self._ends[1:]) + self._direct

    def changes(self) -> Complexes:
        """What each line in each state would add to the fields, (lines, states, targets)."""
        return self._changes(self._b[1:])

    def terms(self, states: Ints, z: Complexes) -> Complexes:
        """Move to `states`, and return each line's terms, (lines, states, targets), for any `z`.

        The terms sum to the fields exactly in those states, and also with any one line changed.
        """
        self.move_to(states)
        targets = z / self._ends[0]
        return self._changes(self._arriving(targets)) + self._fields(targets) / len(states)

    def move_to(self, states: Ints) -> None:
        for line in np.flatnonzero(states != self.states).tolist():
            self.switch(line, int(states[line]))

    def switch(self, line: int, state: int) -> None:
        self.states[line] = state
        for i in self._members[line].tolist():
            if self._pending == _MAX_PENDING_UPDATES:
                self._flush()
            change = self._isolated[i, state] - self._reflections[i]
            rows = self._rows[: self._pending]
            root = (change / (1 - change * self._diagonal[i])) ** 0.5  # of g
            row = root * (self._m[i] + rows[:, i] @ rows)
            self._b += (root * self._b[:, i, None]) * row
            self._diagonal += row * row
            self._reflections[i], self._rows[self._pending] = self._isolated[i, state], row
            self._pending += 1

    def _power(self) -> Floats:
        return np.asarray(np.square(self._b.view(np.float64)).sum(axis=1))

    def _flush(self) -> None:
        """Add the pending rank-one updates to M, in one matrix product."""
        rows, self._pending = self._rows[: self._pending], 0
        self._m += rows.T.copy() @ rows

    def _arriving(self, ends: Complexes) -> Complexes:
        """The waves b that reach the elements, for each row of incident waves."""
        sent, rows = (ends * self._reflections).astype(np.complex64), self._rows[: self._pending]
        return np.asarray(ends + sent @ self._m + sent @ rows.T @ rows)

    def _fields(self, targets: Complexes) -> Complexes:
        return np.asarray(
            targets @ (self._reflections * self._b[0] + self._structural * self._ends[0])
        )

    def _changes(self, at_targets: Complexes) -> Complexes:
        d, source = self._isolated - self._reflections[:, None], self._b[0]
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


def maximise_beams(switching: Switching, starts: Iterable[Ints], weights: Floats) -> Ints:
    """The states with the largest weighted sum of |fields| that a tabu search meets.

    It is never worse than a start, and claims no optimality.
    """
    best, best_level = switching.states.copy(), -1.0
    for start in starts:
        switching.move_to(start)
        tabu_until, record, record_step, step = np.zeros(len(start), int), -1.0, 0, 0
        while step - record_step <= _PATIENCE_MOVES and not switching.is_resonant():
            fields, changes = switching.fields(), switching.changes()
            if (level := float(np.abs(fields) @ weights)) > record * (1 + _MIN_RELATIVE_GAIN):
                record, record_step = level, step
                if level > best_level * (1 + _MIN_RELATIVE_GAIN):
                    best, best_level = switching.states.copy(), level
            levels = np.abs(fields + changes) @ weights
            levels[(tabu_until > step)[:, None] | ~changes.any(axis=2)] = -1
            line, state = divmod(int(levels.argmax()), levels.shape[1])
            if levels[line, state] < 0:
                break
            before = int(switching.states[line])
            switching.switch(line, state)
            if switching.is_resonant():
                switching.switch(line, before)
            step += 1
            tabu_until[line] = step + min(_TABU_STEPS, len(start) // 3)
    return best


def _multiple_scattering(coupling: Complexes, isolated: Complexes) -> np.ndarray:
    """M in single precision, which is enough to choose moves by."""
    from scipy.linalg import solve

    small = coupling.astype(np.complex64)
    matrix = np.eye(len(isolated), dtype=np.complex64) - small * isolated.astype(np.complex64)
    return np.ascontiguousarray(solve(matrix, small, overwrite_a=True, check_finite=False).T)
