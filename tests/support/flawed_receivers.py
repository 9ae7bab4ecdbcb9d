"""Receivers as labs have them, in front of the link of `line_of_sight.py`. All is synthetic."""

from collections import deque

import numpy as np
from line_of_sight import Link
from oracles import db


def late(read, readings):
    """A queue of reports. Until it has filled, the first report stands."""
    queue = deque(maxlen=readings + 1)

    def measure():
        queue.append(read())
        return queue[0]

    return measure


def running_mean(read_db, readings):
    """Of the power, as a meter's averaging takes it."""
    powers = deque(maxlen=readings)

    def measure():
        powers.append(10 ** (read_db() / 10))
        return 10 * np.log10(np.mean(powers))

    return measure


def free_phase(link):
    """Two radios, each with its own oscillator."""
    return lambda: link.s21() * np.exp(2j * np.pi * link.rng.random())


def whole_db(link, noise_db=1):
    return lambda: round(link.power_db() + noise_db * link.rng.normal())


def scattered(seed, static_db=12.5):
    """100 elements with Gaussian channels, and no noise but the receiver's own."""
    return Link(seed, side=10, noise_db=-60, scattered=True, static_db=static_db)


def conditional_sample_mean(link, measure, readings):
    """Each element takes the state in which random patterns gave the higher mean power."""
    patterns, powers = link.rng.integers(2, size=(readings, link.side**2)), []
    for link.states in patterns:
        powers.append(10 ** (measure() / 10))
    return np.argmax([powers @ (patterns == s) / (patterns == s).sum(axis=0) for s in (0, 1)], 0)


def under_the_beam(seed, below_db=10, **keys):
    """A link whose direct path is so far below its beam; and the beam's target."""
    link = Link(seed, static_db=-200, **keys)
    beam = abs(link.field(np.zeros(link.side**2, int))) * 10 ** (
        link.loss_db(np.zeros(link.side**2, int)) / 20
    )
    link.static = beam * 10 ** (-below_db / 20) * np.exp(2j * np.pi * link.rng.random())
    return link, (np.degrees(np.arcsin(np.hypot(*link.uv))), np.degrees(np.arctan2(*link.uv[::-1])))


def level_db(link, states):
    return db(link.gain * link.field(states))
