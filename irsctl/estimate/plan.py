"""Orthogonal states, for any number of control lines and states.

A block switches each line between two of its states by a column of a Hadamard matrix. A ring of k
blocks takes each line round all its states, in an order of its own. That also gives each column
a random sign, so that no reading is of a plain mirror.
"""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from irsctl.support.arrays import Bools, Ints

REFERENCE_EVERY = 16
POWER_REPEATS = 3  # at least; a reading of power is half an equation, and hides a phase


class Plan(NamedTuple):
    """What a calibration run latches, in order."""

    tried: np.ndarray  # (readings, lines), one byte each
    is_reference: Bools  # the same states again and again, which show noise and drift
    is_held_out: Bools  # never fitted, so that they can judge the fit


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


def plan_length(lines: int, states: int, repeats: int) -> int:
    count, spare_every = _counts(lines, states, repeats)
    return 1 + count + count // spare_every + math.ceil(count / REFERENCE_EVERY)


def calibration_plan(lines: int, states: int, repeats: int, seed: int) -> Plan:
    """A stored run is resumed from its seed, so this must never change within a format."""
    draw = random.Random(seed).random
    count, spare_every = _counts(lines, states, repeats)
    length = plan_length(lines, states, repeats)
    plan = Plan(np.empty((length, lines), np.uint8), np.zeros(length, bool), np.zeros(length, bool))
    reference = _draws(draw, lines) * states
    blocks = np.fromiter(orthogonal_states(lines, states, draw), (np.uint8, lines), count)
    row = 0
    plan.tried[row], plan.is_reference[row] = reference, True
    # With the blocks mixed in time, drift cannot pass for a difference between states.
    for done, index in enumerate(_draws(draw, count).argsort(), 1):
        row += 1
        plan.tried[row] = blocks[index]
        if done % spare_every == 0:
            row += 1
            plan.tried[row], plan.is_held_out[row] = _draws(draw, lines) * states, True
        if done % REFERENCE_EVERY == 0 or done == count:
            row += 1
            plan.tried[row], plan.is_reference[row] = reference, True
    return plan


def _counts(lines: int, states: int, repeats: int) -> tuple[int, int]:
    """The orthogonal states, and after how many of them a held-out one comes."""
    count = repeats * states * block_length(lines)
    return count, max(2, count // min(64, max(8, lines // 4)))


def _draws(draw: Callable[[], float], *shape: int) -> np.ndarray:
    return np.array([draw() for _ in range(math.prod(shape))]).reshape(shape)
