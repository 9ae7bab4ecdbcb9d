"""Several beams at once: the largest sum of |G_j|, with a proof of how close it is.

For phases alpha, H(alpha) = max |sum of alpha_j G_j| is a single-beam problem, and the optimum is
the largest H. If the optimum's phases lie within h of alpha, the optimum is at most
H(alpha) / cos h. So cells of phases are halved until each is ruled out or too small to matter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from irsctl.arrays import Complexes, Floats, Ints
from irsctl.errors import InputError
from irsctl.solve.alphabet import Alphabet
from irsctl.solve.single import checked_alphabet, checked_terms

MAX_BEAMS = 32

_PROVED = 1e-10  # a relative gap this small counts as optimal
_WORK = 6e7  # elements times states times single-beam solutions, for each of the two searches
_PAPERS_STARTS = 30  # for each extra beam; this grid alone proves 0.048 dB
_BLOCK = 1 << 14


@dataclass(frozen=True, eq=False)
class MultibeamSolution:
    """`values` has each beam's sum of w_i z_i. No states reach a (weighted) sum above `bound`."""

    states: Ints
    values: Complexes
    bound: float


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
            starts = _grid(beams, _PAPERS_STARTS)
            bound = min(bound, search.visit(starts)[0].max() / math.cos(math.pi / _PAPERS_STARTS))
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
        rows = max(1, _BLOCK // self._z.shape[1])
        for start in range(0, len(alphas), rows):
            states = self._solve(alphas[start : start + rows] @ self._z)
            block = values[start : start + rows] = self._alphabet.pick(states) @ self._z.T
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
        cells, half_width = _grid(beams, per_turn), math.pi / per_turn
        corners = np.array([(0, *signs) for signs in product((-1, 1), repeat=beams - 1)])
        bound, spent = math.inf, 0
        while spent + len(cells) <= self.allowance:
            spent += len(cells)
            reach = self.visit(cells)[0]
            bound = min(bound, reach.max() / math.cos(half_width))
            can_win = reach > self.value * math.cos(half_width) * (1 + _PROVED)
            if not can_win.any():
                return min(bound, self.value * (1 + _PROVED))
            promising = cells[np.argsort(reach)[-32:]]
            half_width /= 2
            cells = (cells[can_win, None] * np.exp(1j * half_width * corners)).reshape(-1, beams)
        if spent:
            self.iterate(promising, thinning=False)
        return bound


def _grid(beams: int, per_turn: int) -> Complexes:
    """All combinations of phases, with the first beam's fixed."""
    steps = np.array([(0, *rest) for rest in product(range(per_turn), repeat=beams - 1)])
    return np.asarray(np.exp(2j * np.pi * steps / per_turn))


def _spectral_bound(z: Complexes, alphabet: Alphabet) -> float:
    """Cauchy-Schwarz, for any number of beams: they share the aperture's power."""
    if alphabet.size == 2:  # w = m ± d, and real signs can use only half of that power
        mean, half_difference = alphabet.mean_and_half_difference
        fixed, varying = np.abs((z * mean).sum(axis=1)).sum(), z * half_difference
        matrix = np.concatenate([varying.real, varying.imag])
    else:
        fixed, matrix = 0.0, z * np.abs(alphabet.weights).max(axis=1)
    return float(fixed + math.sqrt(z.size) * np.linalg.norm(matrix, 2))
