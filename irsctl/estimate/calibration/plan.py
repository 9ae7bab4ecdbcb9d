"""The configurations that a calibration run latches: an orthogonal (Hadamard) design.

A block switches each control line between two of its states, following a column of a Hadamard
matrix, so that least squares separates the lines with the least noise. With k states, a ring of k
blocks takes each line round all its states, in an order of its own. That also gives each column a
random sign, so that no reading is of a plain mirror.

That is too many readings for a varactor on a DAC. A plan with a stride samples only every so many
states, for a smooth curve through them (`curves.py`). Each line takes those states again and again,
in a random order of its own (a Latin hypercube). The held-out readings take only the other states.

A stored run is resumed from its seed. So nothing here may change within a version of that format.
"""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from irsctl.support.arrays import Bools, Ints

REFERENCE_EVERY = 16  # readings
POWER_REPEATS = 3  # at least; a reading of power is half an equation, and hides a phase
_LEAST_PRIME = 11  # so that even a tiny surface has readings to spare
# A run holds out one reading for every four lines, within these limits. With 64, the held-out error
# is known to about 0.5 dB.
_LINES_PER_HELD_OUT, _LEAST_HELD_OUT, _MOST_HELD_OUT = 4, 8, 64
# Digital phase shifters have up to 6 bits, and each of their states is measured. More states than
# that come from a DAC. An odd stride meets every combination of the low bits.
MOST_SEPARATE_STATES, STRIDE = 64, 3
MOST_SPLINES = 30  # of one line's curve
# With a stride: the readings for each line, so that 16 lines take under 1000 in all; and the least
# number of lines that are counted, so that each sampled state occurs several times.
_READINGS_PER_CURVE, _LEAST_CURVES = 54, 8


class Plan(NamedTuple):
    states: np.ndarray  # (readings, lines), one byte each
    is_reference: Bools  # one configuration, repeated to show noise and drift
    is_held_out: Bools  # random configurations that are never fitted, and so can judge the fit


def block_length(lines: int) -> int:
    """Paley's construction gives a Hadamard matrix of order p + 1, for a prime p = 4m + 3."""
    prime = max(lines, _LEAST_PRIME) | 3
    while any(prime % divisor == 0 for divisor in range(3, math.isqrt(prime) + 1, 2)):
        prime += 4
    return prime + 1


def orthogonal_states(lines: int, states: int, draw: Callable[[], float]) -> Iterator[Ints]:
    """The configurations of ring after ring of blocks, without end."""
    prime = block_length(lines) - 1
    is_square = np.zeros(prime, bool)
    is_square[np.arange(1, prime) ** 2 % prime] = True
    while True:
        orders = _draws(draw, lines, states).argsort(axis=1)
        for block in range(states):
            columns = _draws(draw, prime).argsort()[:lines]
            for row in _draws(draw, prime + 1).argsort():
                second = True if row == prime else is_square[(row + columns) % prime]
                yield orders[np.arange(lines), (block + second) % states]


def plan_length(lines: int, states: int, repeats: int, stride: int = 1) -> int:
    count, held_out_every = _counts(lines, states, repeats, stride)
    return 1 + count + count // held_out_every + math.ceil(count / REFERENCE_EVERY)


def calibration_plan(lines: int, states: int, repeats: int, seed: int, stride: int = 1) -> Plan:
    draw = random.Random(seed).random
    count, held_out_every = _counts(lines, states, repeats, stride)
    length = plan_length(lines, states, repeats, stride)
    plan = Plan(np.empty((length, lines), np.uint8), np.zeros(length, bool), np.zeros(length, bool))
    fitted = held_out = np.arange(states)
    design = orthogonal_states(lines, states, draw)
    if stride > 1:
        fitted = np.union1d(fitted[::stride], states - 1)
        held_out, design = np.setdiff1d(held_out, fitted), _shuffled_states(lines, fitted, draw)
    reference = _any_of(fitted, lines, draw)
    blocks = np.fromiter(design, (np.uint8, lines), count)
    row = 0
    plan.states[row], plan.is_reference[row] = reference, True
    # With the blocks mixed in time, drift cannot pass for a difference between states.
    for done, index in enumerate(_draws(draw, count).argsort(), 1):
        plan.states[row := row + 1] = blocks[index]
        if done % held_out_every == 0:
            row += 1
            plan.states[row], plan.is_held_out[row] = _any_of(held_out, lines, draw), True
        if done % REFERENCE_EVERY == 0 or done == count:
            row += 1
            plan.states[row], plan.is_reference[row] = reference, True
    return plan


def _shuffled_states(lines: int, states: Ints, draw: Callable[[], float]) -> Iterator[Ints]:
    while True:
        yield from states[_draws(draw, len(states), lines).argsort(axis=0)]


def _any_of(states: Ints, lines: int, draw: Callable[[], float]) -> Ints:
    return np.asarray(states[(_draws(draw, lines) * len(states)).astype(int)])


def _counts(lines: int, states: int, repeats: int, stride: int) -> tuple[int, int]:
    """The number of the design's configurations, and after how many a held-out one comes."""
    if stride > 1:
        count = repeats * _READINGS_PER_CURVE * max(lines, _LEAST_CURVES)
        return count, count // _MOST_HELD_OUT
    count = repeats * states * block_length(lines)
    held_out = min(_MOST_HELD_OUT, max(_LEAST_HELD_OUT, lines // _LINES_PER_HELD_OUT))
    return count, max(2, count // held_out)


def _draws(draw: Callable[[], float], *shape: int) -> np.ndarray:
    return np.array([draw() for _ in range(math.prod(shape))]).reshape(shape)
