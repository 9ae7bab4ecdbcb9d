"""One local search for the goals that have no exact solution. It claims no optimality.

A probe is a field: the sum of one term for each control line, by its state. `beams` and `leaks`
are such terms, (lines, states, probes). The strength of some states is the least entry of
`mix @ |beams' fields|`, which can express a sum of beams, the weakest one, or the worst frequency.
The search raises the strength; or lowers the largest leak while the strength stays at least 1.

Where the terms depend on the states, as with coupling, a function gives those near some states.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from irsctl.support.arrays import Complexes, Floats, Ints

_STARTS = 24
Terms = Callable[[Ints], Complexes]


@dataclass(frozen=True)
class Effort:
    steps: int
    candidates: int  # the moves that each step weighs exactly
    pairs: bool  # and whether in pairs too
    refresh: int = 1  # the steps between two looks at where the leaks are


def strength(beams: Complexes, mix: Floats, states: Ints) -> float:
    return float((mix @ np.abs(fields(beams, states))).min())


def fields(terms: Complexes, states: Ints) -> Complexes:
    return np.asarray(terms[np.arange(len(states)), states].sum(axis=0))


def rebalance(beams: Complexes, mix: Floats, start: Ints, bends: Floats) -> Ints:
    """Co-phase the probes, weighting the weak ones up, and let each line follow. Never worse.

    Further starts add random combinations of the rows of `bends` to the probes' phases. That
    reaches solutions that single moves cannot, such as a beam defocused to span a band.
    """
    rng, (lines, states, probes) = np.random.default_rng(0), beams.shape
    best, best_strength = start, strength(beams, mix, start)
    offsets = rng.uniform(-np.pi, np.pi, (_STARTS, len(bends))) @ bends
    offsets[0] = 0
    phases = np.exp(1j * (offsets - np.angle(fields(beams, start))))
    weights, flat = np.ones((_STARTS, len(mix))), beams.reshape(-1, probes)
    for rate in np.geomspace(1.5, 0.2, int(np.clip(4e7 / beams.size / 4, 8, 80))):
        pulls = ((weights @ mix) * phases) @ flat.T
        chosen = pulls.real.reshape(_STARTS, lines, states).argmax(axis=2)
        values = (chosen[..., None] == np.arange(states)).reshape(_STARTS, -1) @ flat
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
    is_barred: Callable[[], bool] = lambda: False,
) -> Ints:
    """A tabu search, with a fixed seed and a fixed number of steps. Never worse than `start`.

    Strength has a price in leakage, which rises while the strength is below 1 and falls while it
    is above, so that the search works along that limit. It steps back from states for which,
    once their terms are taken, `is_barred()`.
    """
    terms = beams(start)
    rng, (lines, count, split) = np.random.default_rng(0), terms.shape
    states, free_at = start.copy(), np.zeros(lines, int)
    best, best_cost, price = start, np.inf, 5.0
    known, allowed = [terms], start.copy()

    def taken() -> list[Complexes]:
        return [beams(states), leaks(states)] if leaks else [beams(states)]

    values = fields(terms, states)
    for step in range(effort.steps + 1):
        if step % effort.refresh == 0:
            found = taken()
            if is_barred():
                states[:] = allowed
                found = taken()
            allowed[:] = states
            if list(map(id, found)) != list(map(id, known)):
                terms, known = np.concatenate(found, axis=2), found
                values = fields(terms, states)
            level = (mix @ np.abs(values[:split])).min() + 1e-30
            leak = np.abs(values[split:]).max(initial=0)
            cost = leak if leaks else -level
            if cost < best_cost and (level >= 1 or not leaks):
                best, best_cost = states.copy(), cost
        is_short = (mix @ np.abs(values[:split])).min() < 1
        price = np.clip(price * (1.05 if is_short else 0.95), 0.05, 1e4)

        # The 8-, 16- and then 32-norm stands in for the largest leak: smooth first, exact last.
        squarings = 2 + 3 * step // (effort.steps + 1)
        slopes = _slopes(
            terms, values, mix, price, squarings, states, rng if effort.pairs else None
        )
        slopes[free_at > step] = np.inf
        moves = np.argpartition(slopes.ravel(), min(effort.candidates, slopes.size - 1))
        moves = moves[: effort.candidates]
        line, state = np.divmod(moves[np.isfinite(slopes.ravel()[moves])], count)
        if not len(line):
            continue
        changes = (terms[line, state] - terms[line, states[line]]).T
        first, second = _pairs(line) if effort.pairs else (np.zeros(0, int),) * 2
        changes = np.hstack([changes, changes[:, first] + changes[:, second]])
        pick = int(_costs(values[:, None] + changes, mix, price, squarings).argmin())
        made = [pick] if pick < len(line) else [first[pick - len(line)], second[pick - len(line)]]
        states[line[made]], values = state[made], values + changes[:, pick]
        free_at[line[made]] = step + 2 + rng.integers(1 + min(10, lines // 3), size=len(made))
    return best


def _costs(values: Complexes, mix: Floats, price: float, squarings: int) -> Floats:
    """For each column of `values`: the logarithm of the leakage, less that of the strength."""
    split = mix.shape[1]
    costs: Floats = -price * np.log((mix @ np.abs(values[:split])).min(axis=0) + 1e-30)
    if len(values) > split:
        power = values[split:].real ** 2 + values[split:].imag ** 2
        power /= power.max() + 1e-60
        for _ in range(squarings):
            power *= power
        costs += np.log(power.sum(axis=0) + 1e-300) / 2 ** (squarings + 1)
    return costs


def _slopes(
    terms: Complexes,
    values: Complexes,
    mix: Floats,
    price: float,
    squarings: int,
    states: Ints,
    rng: np.random.Generator | None,
) -> Floats:
    """Each move's change in cost to first order, (lines, states), to choose which to weigh."""
    split, sizes = mix.shape[1], np.abs(values) + 1e-30
    levels = mix @ sizes[:split]
    shares = (levels.min() / levels) ** 60
    pull = np.zeros(len(values))
    pull[:split] = -price * (shares / shares.sum() / levels) @ mix
    if len(values) > split:
        largest = sizes[split:].max()
        shares = (sizes[split:] / largest) ** (2 ** (squarings + 1) - 1)
        # Near a null one move overshoots, and its slope means little. Cheap moves matter there.
        reach = largest + 8 * np.abs(terms[0, 0, split:] - terms[0, 1, split:]) if rng else largest
        pull[split:] = shares / shares.sum() / reach
    linear = (terms.reshape(-1, len(values)) @ (pull * values.conj() / sizes)).real
    slopes: Floats = linear.reshape(terms.shape[:2])
    every = np.arange(len(states))
    slopes -= slopes[every, states][:, None]
    if rng:  # fresh pairs at each step
        slopes += rng.random(slopes.shape) * 0.3 * np.abs(slopes).mean()
    slopes[every, states] = np.inf
    return slopes


def _pairs(line: Ints) -> tuple[np.ndarray, ...]:
    """The pairs of moves that are on different lines."""
    return np.nonzero(line[:, None] < line)
