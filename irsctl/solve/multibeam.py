"""Several beams at once: the largest sum of |G_j|, with a proof of how close it is.

For phases alpha, H(alpha) = max |sum of alpha_j G_j| is a single-beam problem, and the optimum is
the largest H. If the optimum's phases lie within h of alpha, after any common turn, the optimum
is at most H(alpha) / cos h. So a grid of phases is refined until each point is ruled out.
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

_PROVED = 1e-10  # a relative gap this small counts as optimal
_WORK = 6e7  # elements times states times single-beam solutions, for each of the two searches
_PAPERS_STARTS = 30  # for each extra beam; this grid alone proves 0.021 dB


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
    search = _Search(z, alphabet, solve)
    beams = len(z)
    bound = min(float(search.visit(np.eye(beams))[0].sum()), _spectral_bound(z, alphabet))
    if beams <= 5:
        bound = min(bound, search.branch_and_bound())
    if bound > search.value * (1 + 2 * _PROVED):
        if beams <= 3:  # too flat to finish the proof: run the paper's Algorithm 5 in full
            starts = _phases(_grid(beams, _PAPERS_STARTS), _PAPERS_STARTS)
            bound = min(bound, search.visit(starts)[0].max() / _worst_cosine(beams, _PAPERS_STARTS))
            search.iterate(starts, thinning=False)
        else:
            count = min(4096, max(32, search.allowance // 12))
            phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, beams))
            search.iterate(np.exp(1j * phases), thinning=True)
    return search.states, max(bound, search.value) * (1 + 1e-12)


class _Search:
    """Remembers the best states met on the way."""

    def __init__(self, z: Complexes, alphabet: Alphabet, solve: Callable[[Complexes], Ints]):
        self._z, self._alphabet, self._solve = z, alphabet, solve
        self.allowance = int(_WORK / (max(z.shape[1], 100) * max(1, alphabet.size - 1)))
        self.value = -1.0
        self.states = np.zeros(z.shape[1], np.int64)

    def visit(self, alphas: np.ndarray) -> tuple[Floats, Complexes]:
        """H for each row of `alphas`, and the beams' values there."""
        values = np.empty(alphas.shape, np.complex128)
        for part in blocks(len(alphas), max(1, BLOCK // self._z.shape[1])):
            states = self._solve(alphas[part] @ self._z)
            block = values[part] = self._alphabet.pick(states) @ self._z.T
            sums = np.abs(block).sum(axis=1)
            if sums.max() > self.value:
                self.value, self.states = float(sums.max()), states[sums.argmax()]
        return np.abs((alphas * values).sum(axis=1)), values

    def iterate(self, alphas: Complexes, thinning: bool) -> None:
        """The paper's iteration: co-phase the beams and solve again, while the sum rises."""
        last = np.zeros(len(alphas))
        for step in range(200):
            values = self.visit(alphas)[1]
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
        beams, per_turn = len(self._z), 8
        # A point's cell lies within the cells of these points of a grid twice as fine, and its own.
        around = np.array([(0, *rest) for rest in product(range(-2, 3), repeat=beams - 1)])
        spread = np.ptp(around, axis=1)
        around = around[(spread > 0) & (spread * beams < 3 * (beams - 1))]
        new = _grid(beams, per_turn)
        points, reach = new[:0], np.zeros(0)
        bound, spent = math.inf, 0
        while (spent := spent + len(new)) <= self.allowance:
            points = np.concatenate([points, new])
            reach = np.concatenate([reach, self.visit(_phases(new, per_turn))[0]])
            cosine = _worst_cosine(beams, per_turn)
            bound = min(bound, max(reach.max() / cosine, self.value * (1 + _PROVED)))
            can_win = reach > self.value * cosine * (1 + _PROVED)
            if not can_win.any():
                return bound
            points, reach, per_turn = 2 * points[can_win], reach[can_win], 2 * per_turn
            if len(points) * (2 ** (beams - 1) - 1) > self.allowance - spent:
                break
            new = _distinct_rows((points[:, None] + around).reshape(-1, beams) % per_turn)
        self.iterate(_phases(points[np.argsort(reach)[-32:]], per_turn), thinning=False)
        return bound


def _grid(beams: int, per_turn: int) -> Ints:
    """All combinations of steps, with the first beam's fixed."""
    return np.array([(0, *rest) for rest in product(range(per_turn), repeat=beams - 1)])


def _phases(steps: Ints, per_turn: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi / per_turn * steps))


def _worst_cosine(beams: int, per_turn: int) -> float:
    """Of any phases' remainders within a step, two neighbours lie 1 / beams of it apart or more.

    So after a common turn, some grid point is within (1 - 1 / beams) half steps of them all.
    """
    return math.cos(math.pi / per_turn * (1 - 1 / beams))


def _distinct_rows(rows: Ints) -> Ints:
    rows = rows[np.lexsort(rows.T)]
    return np.asarray(rows[np.r_[True, (rows[1:] != rows[:-1]).any(axis=1)]])


def _spectral_bound(z: Complexes, alphabet: Alphabet) -> float:
    """Cauchy-Schwarz, for any number of beams: they share the aperture's power."""
    if alphabet.size == 2:  # w = m ± d, and real signs can use only half of that power
        mean, half_difference = alphabet.mean_and_half_difference
        fixed, varying = np.abs((z * mean).sum(axis=1)).sum(), z * half_difference
        matrix = np.concatenate([varying.real, varying.imag])
    else:
        fixed, matrix = 0.0, z * np.abs(alphabet.weights).max(axis=1)
    return float(fixed + math.sqrt(z.size) * np.linalg.norm(matrix, 2))
