"""States that are strong at every one of many probes, as over a sector. It claims no optimality.

`terms` is (lines, states, probes), as in `search.py`. Both steps lower a high norm of 1 / |G|.
"""

from collections.abc import Callable

import numpy as np

from irsctl.solve.search import Terms, fields
from irsctl.support.arrays import Complexes, Floats, Ints

_CANDIDATES = 48
_NORM = 12
_REFRESH = 25  # steps between two looks at terms that depend on the states


def freeze(terms: Complexes, phases: Floats, steps: int) -> Ints:
    """(starts, lines), from starts that aim at the probes' `phases`, (starts, probes).

    Each line holds a blend of its states, which follows the gradient and is pushed ever harder to
    one of them. So the other lines can make up for each rounding while they are still soft.
    """
    starts, (lines, states, _) = len(phases), terms.shape
    flat = _as_reals(terms / (np.abs(terms).mean() + 1e-30))

    def normalised(scores: np.ndarray) -> np.ndarray:
        return np.asarray(scores / (np.abs(scores).mean(axis=(0, 2), keepdims=True) + 1e-30))

    def along(pulls: np.ndarray) -> np.ndarray:
        """How far each state moves the fields towards `pulls`, (states, starts, lines)."""
        gains = (_as_reals(pulls) @ flat.T).reshape(starts, lines, states).transpose(2, 0, 1).copy()
        return normalised(gains - gains.mean(axis=0))

    scores = along(np.exp(1j * phases))
    momentum = np.zeros_like(scores)
    for progress in np.linspace(0, 1, steps).tolist():
        hardness, norm, rate = 2 * 15**progress, 2 + 12 * progress, 0.1 ** (1 + progress)
        blend = np.exp(np.maximum(hardness * (scores - scores.max(axis=0)), -20))
        blend /= blend.sum(axis=0)
        values = (blend.transpose(1, 2, 0).reshape(starts, -1) @ flat).view(np.complex64)
        power = np.abs(values) ** 2
        power += 0.01 * power.mean(axis=1, keepdims=True) + 1e-30
        momentum += 0.2 * (along(_weakness(power, norm) * values) - momentum)
        scores = normalised(scores + rate * momentum).clip(-3, 3)
    return np.asarray(scores.argmax(axis=0))


def even_out(beams: Terms, start: Ints, steps: int, is_barred: Callable[[], bool]) -> Ints:
    """A tabu search, never worse than `start` at the weakest probe."""
    rng, states, every = np.random.default_rng(0), start.copy(), np.arange(len(start))
    best, record, free_at, allowed = start, 0.0, np.zeros(len(start), int), start.copy()
    is_fixed = beams(states) is beams(states)
    for step in range(steps + 1):
        if is_fresh := step == 0 or (not is_fixed and step % _REFRESH == 0):
            terms = beams(states)
            if is_barred():
                states[:] = allowed
                terms = beams(states)
            allowed[:], values, flat = states, fields(terms, states), _as_reals(terms)
        power = np.abs(values) ** 2 + 1e-30
        if power.min() > record and (is_fixed or is_fresh):
            best, record = states.copy(), power.min()
        gains = (flat @ _as_reals(_weakness(power, _NORM + 1) * values)[0]).reshape(len(states), -1)
        gains -= gains[every, states][:, None]
        gains[every, states] = gains[free_at > step] = -np.inf
        moves = np.argpartition(-gains.ravel(), min(_CANDIDATES, gains.size - 1))[:_CANDIDATES]
        line, state = np.divmod(moves[np.isfinite(gains.ravel()[moves])], gains.shape[1])
        if not len(line):
            continue
        after = values + terms[line, state] - terms[line, states[line]]
        shortfalls = power.min() / (after.real**2 + after.imag**2 + 1e-3 * power.min())
        pick = (shortfalls**_NORM).sum(axis=1).argmin()
        states[line[pick]], values = state[pick], after[pick]
        free_at[line[pick]] = step + 2 + rng.integers(1 + min(10, len(states) // 3))
    return best


def _weakness(power: np.ndarray, norm: float) -> np.ndarray:
    """1 for the weakest probe. The floor keeps clear of subnormal numbers, which are slow."""
    logarithms = np.log(power.min(axis=-1, keepdims=True) / power)
    return np.asarray(np.exp(np.maximum(norm * logarithms, -20)))


def _as_reals(values: np.ndarray) -> np.ndarray:
    """A row of re, im, re, ... in single precision, for each row of probes."""
    return np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1]).view(np.float32)
