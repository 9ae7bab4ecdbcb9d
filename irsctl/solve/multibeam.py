"""Several beams at once: the largest sum of |G_j|, by branch and bound over the beams' phases.

For unit factors alpha, one for each beam,

    H(alpha) = max over the states of |sum of alpha_j G_j|

is a single-beam problem, which is solved exactly. The optimum is the largest H. If the optimum's
phases lie within an angle h of alpha, after any common rotation, the optimum is at most
H(alpha) / cos h. So a grid of phases is refined until this bound rules out every point.

Where that takes too long, the paper's co-phasing iteration (Algorithm 5) runs from many starts, and
the result comes with the tightest upper bound that was found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from irsctl.errors import InputError
from irsctl.solve.alphabet import Alphabet
from irsctl.solve.polygon import BLOCK, blocks
from irsctl.solve.single import checked_alphabet, checked_terms
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.signatures import public

MAX_BEAMS = 32

_OPTIMAL_GAP = 1e-10  # a relative gap this small counts as optimal
# The steps for each extra beam in the paper's Algorithm 5. For three beams, that grid alone proves
# the result to within -20 log10 cos(180 / 30 * 2 / 3 degrees) = 0.021 dB.
_PAPER_GRID_STEPS = 30

# The limits on work below are judgements. They change how tight the bound is, but not whether it
# holds. test_the_bound_holds_against_brute_force and test_it_is_never_worse_than_algorithm_5 check
# the results.
_WORK = 6e7  # elements times states times single-beam solutions, for each of the two searches
_MAX_BEAMS_FOR_PROOF = 5  # the first grid has 8 ** (beams - 1) points
_MAX_BEAMS_FOR_PAPER_GRID = 3  # that grid has 30 ** (beams - 1) points
_FIRST_GRID_STEPS = 8
_MIN_RANDOM_STARTS, _MAX_RANDOM_STARTS = 32, 4096
_SOLUTIONS_PER_START = 12  # allowed for, when the work is shared among random starts
_MAX_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class MultibeamSolution:
    """`values` has each beam's sum of w_i z_i. No states reach a (weighted) sum above `bound`."""

    states: Ints
    values: Complexes
    bound: float


@public
def multibeam(
    z: ArrayLike, alphabet: ArrayLike, weights: ArrayLike | None = None
) -> MultibeamSolution:
    """Maximise the sum over beams of weight times |sum of w_i z_i|.

    `z` is (beams, n), `alphabet` is (k,) or (n, k), and `weights` has a positive number for
    each beam.
    """
    terms = np.atleast_2d(checked_terms(z))
    if not 1 <= len(terms) <= MAX_BEAMS:
        raise InputError(f"z has {len(terms)} rows. Give (beams, n), with 1 to {MAX_BEAMS} beams.")
    prepared = checked_alphabet(alphabet, terms.shape[1])
    try:
        scale = np.ones(len(terms)) if weights is None else np.asarray(weights, float)
    except (TypeError, ValueError):
        scale = np.zeros(0)
    if scale.shape != (len(terms),) or not ((scale > 0) & (scale < 1e50)).all():
        raise InputError(f"weights: give {len(terms)} positive numbers, one for each beam.")
    states, bound = best_sum(terms * scale[:, None], prepared, prepared.best_states)
    return MultibeamSolution(states, terms @ prepared.pick(states), bound)


def best_sum(
    z: Complexes, alphabet: Alphabet, solve: Callable[[Complexes], Ints]
) -> tuple[Ints, float]:
    """The states and an upper bound. `solve` gives the best single-beam states for each row."""
    search = _PhaseSearch(z, alphabet, solve)
    beams = len(z)
    bound = min(float(search.evaluate(np.eye(beams))[0].sum()), _spectral_bound(z, alphabet))
    if beams <= _MAX_BEAMS_FOR_PROOF:
        bound = min(bound, search.branch_and_bound())
    if bound > search.value * (1 + 2 * _OPTIMAL_GAP):
        # The proof is unfinished, so run the paper's Algorithm 5: in full, or from random starts.
        if beams <= _MAX_BEAMS_FOR_PAPER_GRID:
            starts = _phases(_grid(beams, _PAPER_GRID_STEPS), _PAPER_GRID_STEPS)
            bound = min(
                bound, search.evaluate(starts)[0].max() / _worst_cosine(beams, _PAPER_GRID_STEPS)
            )
            search.cophase(starts, thinning=False)
        else:
            count = min(
                _MAX_RANDOM_STARTS,
                max(_MIN_RANDOM_STARTS, search.allowance // _SOLUTIONS_PER_START),
            )
            phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, beams))
            search.cophase(np.exp(1j * phases), thinning=True)
    return search.states, max(bound, search.value) * (1 + 1e-12)


class _PhaseSearch:
    """Evaluates H at chosen phases of the beams, and remembers the best states that it meets."""

    def __init__(self, z: Complexes, alphabet: Alphabet, solve: Callable[[Complexes], Ints]):
        self._z, self._alphabet, self._solve = z, alphabet, solve
        self.allowance = int(_WORK / (max(z.shape[1], 100) * max(1, alphabet.size - 1)))
        self.value = -1.0
        self.states = np.zeros(z.shape[1], np.int64)

    def evaluate(self, alphas: np.ndarray) -> tuple[Floats, Complexes]:
        """H for each row of `alphas`, and each beam's field G_j in the states that reach it."""
        values = np.empty(alphas.shape, np.complex128)
        for part in blocks(len(alphas), max(1, BLOCK // self._z.shape[1])):
            states = self._solve(alphas[part] @ self._z)
            block = values[part] = self._alphabet.pick(states) @ self._z.T
            sums = np.abs(block).sum(axis=1)
            if sums.max() > self.value:
                self.value, self.states = float(sums.max()), states[sums.argmax()]
        return np.abs((alphas * values).sum(axis=1)), values

    def cophase(self, alphas: Complexes, thinning: bool) -> None:
        """The paper's iteration: co-phase the beams and solve again, while the sum rises.

        With `thinning`, the worst fifth of the starts is dropped at each step from the third on.
        """
        last = np.zeros(len(alphas))
        for step in range(_MAX_ITERATIONS):
            values = self.evaluate(alphas)[1]
            sums = np.abs(values).sum(axis=1)
            rising = np.flatnonzero(sums > last * (1 + 1e-13))
            _, distinct = np.unique(sums[rising], return_index=True)  # sorted, the best last
            keep = rising[distinct]
            if thinning and step >= 2:
                keep = keep[-max(8, len(alphas) * 4 // 5) :]
            if not keep.size:
                return
            alphas, last = np.exp(-1j * np.angle(values[keep])), sums[keep]

    def branch_and_bound(self) -> float:
        """Halve the step of a grid of phases until the work is spent. Returns an upper bound."""
        beams, steps_per_turn = len(self._z), _FIRST_GRID_STEPS
        # A point's cell lies within the cells of these points of a grid twice as fine, and its own.
        neighbours = np.array([(0, *rest) for rest in product(range(-2, 3), repeat=beams - 1)])
        spread = np.ptp(neighbours, axis=1)
        neighbours = neighbours[(spread > 0) & (spread * beams < 3 * (beams - 1))]
        new = _grid(beams, steps_per_turn)
        points, objectives = new[:0], np.zeros(0)
        bound, spent = math.inf, 0
        while (spent := spent + len(new)) <= self.allowance:
            points = np.concatenate([points, new])
            objectives = np.concatenate(
                [objectives, self.evaluate(_phases(new, steps_per_turn))[0]]
            )
            cosine = _worst_cosine(beams, steps_per_turn)
            bound = min(bound, max(objectives.max() / cosine, self.value * (1 + _OPTIMAL_GAP)))
            may_be_optimal = objectives > self.value * cosine * (1 + _OPTIMAL_GAP)
            if not may_be_optimal.any():
                return bound
            points, objectives = 2 * points[may_be_optimal], objectives[may_be_optimal]
            steps_per_turn *= 2
            if len(points) * (2 ** (beams - 1) - 1) > self.allowance - spent:
                break
            new = _distinct_rows((points[:, None] + neighbours).reshape(-1, beams) % steps_per_turn)
        self.cophase(_phases(points[np.argsort(objectives)[-32:]], steps_per_turn), thinning=False)
        return bound


def _grid(beams: int, steps_per_turn: int) -> Ints:
    """All combinations of the beams' phase steps, with the first beam's phase fixed at 0."""
    return np.array([(0, *rest) for rest in product(range(steps_per_turn), repeat=beams - 1)])


def _phases(steps: Ints, steps_per_turn: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi / steps_per_turn * steps))


def _worst_cosine(beams: int, steps_per_turn: int) -> float:
    """cos h, where h is the farthest that any phases can lie from the nearest grid point.

    Take each beam's phase modulo the grid's step. These remainders leave a gap of at least
    1 / beams of a step between two of them. So after a common rotation, some grid point is within
    (1 - 1 / beams) half steps of all the phases.
    """
    return math.cos(math.pi / steps_per_turn * (1 - 1 / beams))


def _distinct_rows(rows: Ints) -> Ints:
    rows = rows[np.lexsort(rows.T)]
    return np.asarray(rows[np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]])


def _spectral_bound(z: Complexes, alphabet: Alphabet) -> float:
    """An upper bound by Cauchy-Schwarz: all the beams share the aperture's power."""
    if alphabet.size == 2:  # w = m ± d, and real signs can use only half of that power
        mean, half_difference = alphabet.mean_and_half_difference
        fixed, varying = np.abs((z * mean).sum(axis=1)).sum(), z * half_difference
        matrix = np.concatenate([varying.real, varying.imag])
    else:
        fixed, matrix = 0.0, z * np.abs(alphabet.weights).max(axis=1)
    return float(fixed + math.sqrt(z.size) * np.linalg.norm(matrix, 2))
