"""A run's readings at one frequency, fitted with coupling, the antennas, drift and each element.

    reading = static(t) + gain(t) z_target^T (diag(1 / (G - c)) - S)^-1 z_source

Each unknown has a Gaussian prior. The few that all elements share are solved for exactly in each
step of Levenberg and Marquardt, and the elements' own departures by LSQR beside them.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from irsctl.estimate.link_fit import contrasts
from irsctl.model.coupling import Neighbours, blocks_of
from irsctl.model.geometry import Lattice
from irsctl.support.arrays import Bools, Complexes, Floats

_TOLERANCE = 0.02  # of the waves between the elements; the field errs by about its square
_LEAST_SPREAD = 0.02**2
_PARTS = "static", "gain", "smooth", "cell", "terms", "board"


@dataclass(frozen=True, eq=False)
class Unknowns:
    static: Complexes  # its mean, then a departure at each knot in time
    gain: Complexes  # the same
    smooth: Complexes  # the logarithm of the antennas' factor, in the taper's shapes
    cell: Complexes  # what all elements differ by from the given states, but for a scale
    terms: Complexes  # S
    board: Complexes  # c, as one value
    own: Complexes  # (n, states - 1)

    def shared(self) -> Complexes:
        return np.concatenate([getattr(self, part) for part in _PARTS])

    def moved(self, shared: Complexes, own: Complexes) -> "Unknowns":
        edges = np.cumsum([0] + [len(getattr(self, part)) for part in _PARTS])
        values = self.shared() + shared
        parts = {name: values[a:b] for name, (a, b) in zip(_PARTS, pairwise(edges), strict=True)}
        return Unknowns(**parts, own=self.own + own)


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
    in_time: Floats  # (readings, 1 + knots)
    tried: np.ndarray  # (readings, n)
    readings: np.ndarray  # complex, or amplitudes

    def only(self, rows: np.ndarray) -> "Setting":
        kept = {name: getattr(self, name)[rows] for name in ("in_time", "tried", "readings")}
        return replace(self, **kept)

    def reflections_with(self, x: Unknowns) -> Complexes:
        departures = self.cell_shapes @ x.cell + x.own @ contrasts(self.reflections.shape[1]).T
        return np.asarray(self.reflections + self.phases[:, None] * departures)

    def ends_with(self, x: Unknowns) -> Complexes:
        return np.asarray(self.ends * np.exp(self.shapes @ x.smooth / 2))


class Predicted:
    """The readings that some unknowns predict, and how they move with each."""

    def __init__(self, known: Setting, x: Unknowns, near: "Predicted | None" = None) -> None:
        self.x, self._known = x, known
        neighbours = Neighbours(known.lattice, known.offsets, x.terms, complex(x.board[0]))
        passed = known.reflections_with(x) - neighbours.board
        ends = known.ends_with(x).astype(np.complex64)
        count, (size, states) = len(known.tried), passed.shape
        alone = neighbours.alone(passed).astype(np.complex64)
        per_passed = ((1 - passed * neighbours.own) ** -2).astype(np.complex64)
        self._arriving = near._arriving.copy() if near else np.repeat(ends[:, None], count, 1)  # noqa: SLF001
        self.sums = np.empty(count, complex)
        self._by_element = np.empty((count, size), np.complex64)
        self._by_term = np.empty((count, len(x.terms)), complex)
        self._by_smooth = np.empty((count, len(x.smooth)), complex)
        self._columns = known.tried + np.arange(0, size * states, states, np.int32)
        for rows in blocks_of(known.tried):
            t, (source, target) = alone.take(self._columns[rows]), self._arriving[:, rows]
            missed: np.ndarray | float = 0
            if x.terms.any():
                neighbours.refine(t, ends[0], source, _TOLERANCE)
                neighbours.refine(t, ends[1], target, _TOLERANCE)
                missed = ends[0] + neighbours.spread(t * source) - source
            sent, returned = t * source, t * target
            self.sums[rows] = (sent * ends[1] + returned * missed).sum(axis=1)
            self._by_element[rows] = source * target * per_passed.take(self._columns[rows])
            self._by_term[rows] = neighbours.slopes(returned, sent)
            self._by_smooth[rows] = (sent * ends[1] + returned * ends[0]) @ known.shapes / 2
        self.static, self.gain = known.in_time @ x.static, known.in_time @ x.gain
        self.fields = self.static + self.gain * self.sums
        is_complex = np.iscomplexobj(known.readings)
        self.values = self.fields if is_complex else np.abs(self.fields)
        self.misses = known.readings - self.values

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


class Descent:
    """`widths` are the priors' about `centre`. One of 0 holds that unknown where it starts.

    The noise, and the spread of the elements' departures, are learnt on the way (after MacKay).
    """

    def __init__(
        self, known: Setting, used: Bools, start: Unknowns, centre: Unknowns, widths: Unknowns
    ) -> None:
        self._known, self._used, self._centre = known, used, centre.shared()
        self._widths, self.spread = widths.shared().real, float(np.abs(widths.own).max() ** 2)
        self._parts = 2 if np.iscomplexobj(known.readings) else 1  # real numbers in a reading
        self.now = Predicted(known, start)
        self.noise = self._mean_miss() / self._parts  # of one such number
        self._damping = 0.0

    def run(self, steps: int, enough: float = 0.01) -> Predicted:
        """Until a step gains less than the share `enough` of the misfit."""
        for _ in range(steps):
            shared, own, _ = self.proposal()
            trial = Predicted(self._known, self.now.x.moved(shared, own), self.now)
            gained = self._cost(self.now) - self._cost(trial)
            if not gained > 0:
                self._damping = 10 * self._damping + 3
                continue
            self.now, damped, self._damping = trial, self._damping > 1, self._damping / 5
            self._learn()
            if gained < enough * self._parts * self._used.sum() and not damped:
                break
        return self.now

    def proposal(self) -> tuple[Complexes, Complexes, float]:
        """The step of the linearised problem, and the chi-square that it would gain."""
        known, x, is_free = self._known, self.now.x, self._widths > 0
        by_shared, by_reflection = self.now.slopes()
        turn = self._used / self.noise**0.5
        if self._parts == 1:  # an amplitude shows only the part that is in phase with the field
            turn = turn * np.exp(-1j * np.angle(self.now.fields))

        def seen(fields: Complexes) -> Floats:
            return np.concatenate([fields.real, fields.imag][: self._parts])

        # Unknowns count in the widths of their priors, for a real and an imaginary part.
        widths, own_width = self._widths[is_free] / 2**0.5, (self.spread / 2) ** 0.5
        columns = by_shared[:, is_free] * widths * turn[:, None]
        dense = seen(np.stack([columns, 1j * columns], axis=2).reshape(len(turn), -1))
        stiffness = (1 + self._damping) ** 0.5
        from_centre = ((x.shared() - self._centre)[is_free] / widths).view(np.float64)
        misses = seen(self.now.misses * self._used / self.noise**0.5 + 0j)
        dense = np.vstack([dense, stiffness * np.eye(dense.shape[1])])
        wanted = np.r_[misses, -from_centre / stiffness]
        basis, triangle = linalg.qr(dense, mode="economic", check_finite=False)

        def beside_shared(values: Floats) -> Floats:
            return np.asarray(values - basis @ (basis.T @ values))

        to_states = contrasts(known.reflections.shape[1]).T * own_width

        def moved_by(own: Floats) -> Floats:
            departures = np.ascontiguousarray(own).view(complex).reshape(x.own.shape) @ to_states
            fields = by_reflection @ (known.phases[:, None] * departures).ravel().astype("c8")
            return np.r_[seen(fields * turn), np.zeros(len(from_centre))]

        def pulled_by(values: Floats) -> Floats:
            parts = values[: len(misses)].reshape(self._parts, -1)
            pull = (np.array([1, -1j][: self._parts]) @ parts * turn).astype(np.complex64)
            by_state = (pull @ by_reflection).reshape(known.reflections.shape)
            return np.ravel((by_state * known.phases[:, None]).conj() @ to_states.T).view(float)

        own, left = np.zeros(2 * x.own.size), 0.0
        if self.spread:
            here = (x.own / own_width).ravel().view(np.float64)
            operator = LinearOperator(
                (len(wanted), len(own)),
                lambda own: beside_shared(moved_by(own)),
                lambda values: pulled_by(beside_shared(values)),
                dtype=float,
            )
            # With x0, LSQR damps the distance from it: here that is from no departure at all.
            rest = beside_shared(wanted)
            own = lsqr(operator, rest, 1.0, 1e-3, 1e-3, iter_lim=40, x0=-here)[0]
            left = np.sum((own + here) ** 2) - here @ here
        target = wanted - moved_by(own) if self.spread else wanted
        shared = np.zeros(len(is_free), complex)
        shared[is_free] = linalg.solve_triangular(triangle, basis.T @ target).view(complex) * widths
        gained = wanted @ wanted - np.sum(beside_shared(target) ** 2) - left
        return shared, own.view(complex).reshape(x.own.shape) * own_width, float(gained)

    def _cost(self, predicted: Predicted) -> float:
        x, is_free = predicted.x, self._widths > 0
        shared = np.abs((x.shared() - self._centre)[is_free] / self._widths[is_free]) ** 2
        own = np.sum(np.abs(x.own) ** 2) / self.spread if self.spread else 0
        misfit = np.sum(np.abs(predicted.misses[self._used]) ** 2) / self.noise
        return float(misfit + 2 * (shared.sum() + own))

    def _mean_miss(self) -> float:
        return float(np.mean(np.abs(self.now.misses[self._used]) ** 2)) + 1e-6

    def _learn(self) -> None:
        own, numbers = self.now.x.own, self._parts * self._used.sum()
        # Each departure moves the readings by about its size over the root of n.
        size = np.var(self._known.reflections, axis=1).sum()
        clarity = numbers * self.spread / (2 * size * self.noise)
        trust = clarity / (1 + clarity)
        fitted = 2 * (trust * own.size + np.count_nonzero(self._widths) / 2)
        self.noise = self._mean_miss() / self._parts / max(0.2, 1 - fitted / numbers)
        if self.spread:
            least = _LEAST_SPREAD * size / own.size
            self.spread = max(least, float(np.mean(np.abs(own) ** 2)) / trust)
