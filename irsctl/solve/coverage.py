"""Max-min gain over many probes, as over a sector. It claims no optimality.

The aim is the largest min |G_p| over the probes p. `terms` is (lines, states, probes), as in
`search.py`. A minimum is not smooth, so both methods here lower

    sum over p of |G_p| ** (-2 q)

for a high power q instead. `anneal` finds starts by deterministic (mean-field) annealing, and
`raise_weakest` refines one by tabu search.
"""

from collections.abc import Callable

import numpy as np

from irsctl.solve.search import Terms, fields
from irsctl.support.arrays import Complexes, Floats, Ints

# These settings, and the schedule in `anneal`, are judgements. tests/beams/test_sectors.py checks
# what they reach, and benchmarks/sectors.py measures it.
_CANDIDATE_MOVES = 48  # whose effect each step of the tabu search works out exactly
_NORM = 12  # q in the tabu search
_REFRESH_STEPS = 25  # between two updates of terms that depend on the states
_MIN_TABU_STEPS, _MAX_EXTRA_TABU_STEPS = 2, 10  # until a line that has moved may move again
_NEW_GRADIENT_SHARE = 0.2  # of the momentum, at each step
_POWER_FLOOR = 0.01  # of the mean power, so that one null cannot take all the weight
_MAX_SCORE = 3  # against the scores' mean magnitude, so that a line can still change its state
_MIN_EXPONENT = -20  # keeps exp() clear of subnormal numbers, which are slow


def anneal(terms: Complexes, phases: Floats, steps: int) -> Ints:
    """States, (starts, lines), from starts that aim at the probes' `phases`, (starts, probes).

    Each line holds a softmax blend of its states. The scores behind the blend follow the gradient,
    with momentum, while the temperature falls until one state remains. So the lines that are still
    blended can make up for the rounding of the others.
    """
    starts, (lines, states, _) = len(phases), terms.shape
    flat = _as_reals(terms / (np.abs(terms).mean() + 1e-30))

    def normalised(scores: np.ndarray) -> np.ndarray:
        return np.asarray(scores / (np.abs(scores).mean(axis=(0, 2), keepdims=True) + 1e-30))

    def projections(wanted: np.ndarray) -> np.ndarray:
        """How far each state moves the fields towards `wanted`, (states, starts, lines)."""
        gains = (
            (_as_reals(wanted) @ flat.T).reshape(starts, lines, states).transpose(2, 0, 1).copy()
        )
        return normalised(gains - gains.mean(axis=0))

    scores = projections(np.exp(1j * phases))
    momentum = np.zeros_like(scores)
    for progress in np.linspace(0, 1, steps).tolist():
        inverse_temperature = 2 * 15**progress  # from 2 to 30
        norm = 2 + 12 * progress  # from 2 to 14
        rate = 0.1 ** (1 + progress)  # from 0.1 to 0.01
        blend = np.exp(
            np.maximum(inverse_temperature * (scores - scores.max(axis=0)), _MIN_EXPONENT)
        )
        blend /= blend.sum(axis=0)
        values = (blend.transpose(1, 2, 0).reshape(starts, -1) @ flat).view(np.complex64)
        power = np.abs(values) ** 2
        power += _POWER_FLOOR * power.mean(axis=1, keepdims=True) + 1e-30
        momentum += _NEW_GRADIENT_SHARE * (
            projections(_weak_probe_weights(power, norm) * values) - momentum
        )
        scores = normalised(scores + rate * momentum).clip(-_MAX_SCORE, _MAX_SCORE)
    return np.asarray(scores.argmax(axis=0))


def raise_weakest(beams: Terms, start: Ints, steps: int, is_forbidden: Callable[[], bool]) -> Ints:
    """A tabu search, never worse than `start` at the weakest probe.

    `is_forbidden` is as in `search.search`.
    """
    rng, states, every = np.random.default_rng(0), start.copy(), np.arange(len(start))
    best, record, tabu_until, allowed = start, 0.0, np.zeros(len(start), int), start.copy()
    is_fixed = beams(states) is beams(states)
    for step in range(steps + 1):
        if is_fresh := step == 0 or (not is_fixed and step % _REFRESH_STEPS == 0):
            terms = beams(states)
            if is_forbidden():
                states[:] = allowed
                terms = beams(states)
            allowed[:], values, flat = states, fields(terms, states), _as_reals(terms)
        power = np.abs(values) ** 2 + 1e-30
        if power.min() > record and (is_fixed or is_fresh):
            best, record = states.copy(), power.min()
        gains = (flat @ _as_reals(_weak_probe_weights(power, _NORM + 1) * values)[0]).reshape(
            len(states), -1
        )
        gains -= gains[every, states][:, None]
        gains[every, states] = gains[tabu_until > step] = -np.inf
        moves = np.argpartition(-gains.ravel(), min(_CANDIDATE_MOVES, gains.size - 1))[
            :_CANDIDATE_MOVES
        ]
        line, state = np.divmod(moves[np.isfinite(gains.ravel()[moves])], gains.shape[1])
        if not len(line):
            continue
        after = values + terms[line, state] - terms[line, states[line]]
        shortfalls = power.min() / (after.real**2 + after.imag**2 + 1e-3 * power.min())
        pick = (shortfalls**_NORM).sum(axis=1).argmin()
        states[line[pick]], values = state[pick], after[pick]
        extra_steps = rng.integers(1 + min(_MAX_EXTRA_TABU_STEPS, len(states) // 3))
        tabu_until[line[pick]] = step + _MIN_TABU_STEPS + extra_steps
    return best


def _weak_probe_weights(power: np.ndarray, norm: float) -> np.ndarray:
    """(least power / power) ** `norm`, which is 1 for the weakest probe."""
    logarithms = np.log(power.min(axis=-1, keepdims=True) / power)
    return np.asarray(np.exp(np.maximum(norm * logarithms, _MIN_EXPONENT)))


def _as_reals(values: np.ndarray) -> np.ndarray:
    """A row of re, im, re, ... in single precision, for each row of probes."""
    return np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1]).view(np.float32)
