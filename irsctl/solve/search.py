"""Tabu search for the goals that have no exact solution. It claims no optimality.

A probe is one direction at one frequency. Its field G is the sum of one term for each control line,
chosen by that line's state. `beams` holds those terms for the probes that should be strong, and
`leaks` for the probes that should be weak; both are (lines, states, probes). Then

    strength = min(mix @ |G at the beams' probes|)
    leakage = max |G at the leaks' probes|

The matrix `mix` can express a sum of beams, the weakest beam, or the worst frequency. Without
leaks, the search raises the strength. With leaks, it lowers the leakage while the strength stays at
least 1, by a penalty method: each step takes the allowed move with the least

    cost = log(p-norm of the leaks' fields) - penalty * log(strength).

Where the terms depend on the states, as with coupling, a function gives the terms that hold near
the states that it is passed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsctl.support.arrays import Complexes, Floats, Ints

# These settings are judgements. tests/beams/test_shaping.py checks what they reach, on small
# surfaces against brute force, and benchmarks/shaping.py measures it.
_REBALANCE_STARTS = 24
_REBALANCE_WORK = 1e7  # terms times iterations
_FIRST_REWEIGHTING_RATE, _LAST_REWEIGHTING_RATE = 1.5, 0.2
_FIRST_PENALTY, _MIN_PENALTY, _MAX_PENALTY = 5.0, 0.05, 1e4
_PENALTY_RISE, _PENALTY_FALL = 1.05, 0.95  # for each step
_MIN_TABU_STEPS, _MAX_EXTRA_TABU_STEPS = 2, 10  # until a line that has moved may move again
_SOFT_MINIMUM_POWER = 60  # the higher, the more the weakest beam alone sets the gradient
_GRADIENT_NOISE = 0.3  # of the gradients' mean magnitude

Terms = Callable[[Ints], Complexes]


@dataclass(frozen=True)
class Effort:
    """How much work one search may do."""

    steps: int
    candidates: int  # the moves whose cost each step works out exactly
    pairs: bool  # whether it also tries those moves two at a time
    refresh: int = 1  # the steps between two updates of the terms, as the sidelobes move


def strength(beams: Complexes, mix: Floats, states: Ints) -> float:
    """The least entry of `mix @ |G|` in these states."""
    return float((mix @ np.abs(fields(beams, states))).min())


def fields(terms: Complexes, states: Ints) -> Complexes:
    """G at each probe in these states."""
    return np.asarray(terms[np.arange(len(states)), states].sum(axis=0))


def rebalance(beams: Complexes, mix: Floats, start: Ints, phase_modes: Floats) -> Ints:
    """Raise the strength by iteratively reweighted co-phasing. The result is never worse.

    Each iteration co-phases the probes, gives the weak ones more weight, and lets each line take
    the state that adds most to the weighted sum. Further starts add random combinations of the rows
    of `phase_modes` to the probes' phases. That reaches solutions that single moves cannot, such as
    a beam that is defocused to span a band.
    """
    rng, (lines, states, probes) = np.random.default_rng(0), beams.shape
    best, best_strength = start, strength(beams, mix, start)
    offsets = rng.uniform(-np.pi, np.pi, (_REBALANCE_STARTS, len(phase_modes))) @ phase_modes
    offsets[0] = 0
    phases = np.exp(1j * (offsets - np.angle(fields(beams, start))))
    weights, flat = np.ones((_REBALANCE_STARTS, len(mix))), beams.reshape(-1, probes)
    iterations = int(np.clip(_REBALANCE_WORK / beams.size, 8, 80))
    for rate in np.geomspace(_FIRST_REWEIGHTING_RATE, _LAST_REWEIGHTING_RATE, iterations):
        projections = ((weights @ mix) * phases) @ flat.T
        chosen = projections.real.reshape(_REBALANCE_STARTS, lines, states).argmax(axis=2)
        values = (chosen[..., None] == np.arange(states)).reshape(_REBALANCE_STARTS, -1) @ flat
        levels = np.abs(values) @ mix.T + 1e-30
        if (weakest := levels.min(axis=1)).max() > best_strength:
            best, best_strength = chosen[weakest.argmax()], weakest.max()
        weights *= np.exp(-rate * np.clip(levels / levels.mean(axis=1, keepdims=True) - 1, -1, 1))
        weights /= weights.max(axis=1, keepdims=True)
        phases = np.exp(-1j * np.angle(values))
    return best


def search(
    beams: Terms,
    mix: Floats,
    start: Ints,
    effort: Effort,
    leaks: Terms | None = None,
    is_forbidden: Callable[[], bool] = lambda: False,
) -> Ints:
    """A tabu search, with a fixed seed and a fixed number of steps. Never worse than `start`.

    The penalty rises while the strength is below 1 and falls while it is above, so that the search
    works along that limit. `is_forbidden()` is asked just after the terms for some states were
    taken. If it says yes, the search returns to the last states that were allowed.
    """
    terms = beams(start)
    rng, (lines, count, beam_count) = np.random.default_rng(0), terms.shape
    states, tabu_until = start.copy(), np.zeros(lines, int)
    best, best_cost, penalty = start, np.inf, _FIRST_PENALTY
    known, allowed = [terms], start.copy()

    def current_terms() -> list[Complexes]:
        return [beams(states), leaks(states)] if leaks else [beams(states)]

    values = fields(terms, states)
    for step in range(effort.steps + 1):
        if step % effort.refresh == 0:
            found = current_terms()
            if is_forbidden():
                states[:] = allowed
                found = current_terms()
            allowed[:] = states
            if list(map(id, found)) != list(map(id, known)):
                terms, known = np.concatenate(found, axis=2), found
                values = fields(terms, states)
            level = (mix @ np.abs(values[:beam_count])).min() + 1e-30
            leak = np.abs(values[beam_count:]).max(initial=0)
            cost = leak if leaks else -level
            if cost < best_cost and (level >= 1 or not leaks):
                best, best_cost = states.copy(), cost
        is_short = (mix @ np.abs(values[:beam_count])).min() < 1
        penalty = np.clip(
            penalty * (_PENALTY_RISE if is_short else _PENALTY_FALL), _MIN_PENALTY, _MAX_PENALTY
        )

        # The 8-, 16- and then 32-norm stands in for the largest leak: smooth first, exact last.
        squarings = 2 + 3 * step // (effort.steps + 1)
        gradients = _cost_gradients(
            terms, values, mix, penalty, squarings, states, rng if effort.pairs else None
        )
        gradients[tabu_until > step] = np.inf
        moves = np.argpartition(gradients.ravel(), min(effort.candidates, gradients.size - 1))
        moves = moves[: effort.candidates]
        line, state = np.divmod(moves[np.isfinite(gradients.ravel()[moves])], count)
        if not len(line):
            continue
        changes = (terms[line, state] - terms[line, states[line]]).T
        first, second = _pairs(line) if effort.pairs else (np.zeros(0, int),) * 2
        changes = np.hstack([changes, changes[:, first] + changes[:, second]])
        pick = int(_costs(values[:, None] + changes, mix, penalty, squarings).argmin())
        made = [pick] if pick < len(line) else [first[pick - len(line)], second[pick - len(line)]]
        states[line[made]], values = state[made], values + changes[:, pick]
        extra_steps = rng.integers(1 + min(_MAX_EXTRA_TABU_STEPS, lines // 3), size=len(made))
        tabu_until[line[made]] = step + _MIN_TABU_STEPS + extra_steps
    return best


def _costs(values: Complexes, mix: Floats, penalty: float, squarings: int) -> Floats:
    """The cost of each column of `values`, which has the beams' fields and then the leaks'.

    The leaks' power is squared `squarings` times, which gives the norm p = 2 ** (squarings + 1).
    """
    beam_count = mix.shape[1]
    costs: Floats = -penalty * np.log((mix @ np.abs(values[:beam_count])).min(axis=0) + 1e-30)
    if len(values) > beam_count:
        power = values[beam_count:].real ** 2 + values[beam_count:].imag ** 2
        power /= power.max() + 1e-60
        for _ in range(squarings):
            power *= power
        costs += np.log(power.sum(axis=0) + 1e-300) / 2 ** (squarings + 1)
    return costs


def _cost_gradients(
    terms: Complexes,
    values: Complexes,
    mix: Floats,
    penalty: float,
    squarings: int,
    states: Ints,
    rng: np.random.Generator | None,
) -> Floats:
    """Each move's change in cost to first order, (lines, states).

    It picks the few moves whose cost is then worked out exactly. With `rng`, noise is added.
    """
    beam_count, magnitudes = mix.shape[1], np.abs(values) + 1e-30
    levels = mix @ magnitudes[:beam_count]
    shares = (levels.min() / levels) ** _SOFT_MINIMUM_POWER
    sensitivities = np.zeros(len(values))
    sensitivities[:beam_count] = -penalty * (shares / shares.sum() / levels) @ mix
    if len(values) > beam_count:
        largest = magnitudes[beam_count:].max()
        shares = (magnitudes[beam_count:] / largest) ** (2 ** (squarings + 1) - 1)
        # Near a null one move overshoots, so the gradient is damped by the size of a move.
        reach = (
            largest + 8 * np.abs(terms[0, 0, beam_count:] - terms[0, 1, beam_count:])
            if rng
            else largest
        )
        sensitivities[beam_count:] = shares / shares.sum() / reach
    linear = (terms.reshape(-1, len(values)) @ (sensitivities * values.conj() / magnitudes)).real
    gradients: Floats = linear.reshape(terms.shape[:2])
    every = np.arange(len(states))
    gradients -= gradients[every, states][:, None]
    if rng:  # so that each step tries other pairs of moves
        gradients += rng.random(gradients.shape) * _GRADIENT_NOISE * np.abs(gradients).mean()
    gradients[every, states] = np.inf
    return gradients


def _pairs(line: Ints) -> tuple[np.ndarray, ...]:
    """The pairs of moves that are on different lines."""
    return np.nonzero(line[:, None] < line)
