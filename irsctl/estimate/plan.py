"""Orthogonal patterns, for any number of control lines and states.

A block switches each line between two of its states by a column of a Hadamard matrix. A ring of k
blocks takes each line round all its states, in an order of its own. That also gives each column
a random sign, so that no pattern is mirror-like.
"""

import math
import random
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Literal

import numpy as np

from irsctl.support.arrays import Ints

Role = Literal["fit", "reference", "held-out"]

REFERENCE_EVERY = 16


def block_length(lines: int) -> int:
    """Paley's construction gives a Hadamard matrix of order p + 1, for a prime p = 4m + 3."""
    prime = max(lines, 11) | 3
    while any(prime % divisor == 0 for divisor in range(3, math.isqrt(prime) + 1, 2)):
        prime += 4
    return prime + 1


def orthogonal_states(lines: int, states: int, draw: Callable[[], float]) -> Iterator[Ints]:
    """Ring after ring, without end."""
    prime = block_length(lines) - 1
    is_square = np.zeros(prime, bool)
    is_square[np.arange(1, prime) ** 2 % prime] = True
    every = np.arange(lines)
    while True:
        orders = _draws(draw, lines, states).argsort(axis=1)
        for block in range(states):
            columns = _draws(draw, prime).argsort()[:lines]
            for row in _draws(draw, prime + 1).argsort():
                second = True if row == prime else is_square[(row + columns) % prime]
                yield orders[every, (block + second) % states]


def calibration_plan(lines: int, states: int, repeats: int, seed: int) -> list[tuple[Role, Ints]]:
    """A stored run is resumed from its seed, so this must never change within a format."""
    draw = random.Random(seed).random
    count = repeats * states * block_length(lines)
    spare_every = max(2, count // min(64, max(8, lines // 4)))

    def any_line_states() -> Ints:
        return np.asarray((_draws(draw, lines) * states).astype(np.uint8))

    reference: tuple[Role, Ints] = "reference", any_line_states()
    plan = [reference]
    tried = [p.astype(np.uint8) for p in islice(orthogonal_states(lines, states, draw), count)]
    # With the blocks mixed in time, drift cannot pass for a difference between states.
    for done, index in enumerate(_draws(draw, count).argsort(), 1):
        plan.append(("fit", tried[index]))
        if done % spare_every == 0:
            plan.append(("held-out", any_line_states()))
        if done % REFERENCE_EVERY == 0 or done == count:
            plan.append(reference)
    return plan


def _draws(draw: Callable[[], float], *shape: int) -> np.ndarray:
    return np.array([draw() for _ in range(math.prod(shape))]).reshape(shape)
