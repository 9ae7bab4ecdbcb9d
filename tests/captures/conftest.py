from typing import NamedTuple

import numpy as np
import pytest
from helpers import surface
from radio import Radio, random_link, virtual_time

import irsctl


class Bench(NamedTuple):
    irs: irsctl.Controller
    radio: Radio
    clock: object
    line: object

    def errors(self, steps, book):
        """Of each reading's amplitude. Random states give an amplitude of about 1."""
        pairs = zip(steps, book.states, strict=True)
        levels = np.array([(step.reading, self.radio.level_db(states)) for step, states in pairs])
        return np.abs(np.diff(10 ** (levels / 20))).ravel()


@pytest.fixture
def bench(stack):
    """A tile on a wire of 115200 baud and a radio with these flaws, on a virtual clock."""

    def build(described=None, stalls_per_s=0, **flaws):
        clock = stack.enter_context(virtual_time(stalls_per_s=stalls_per_s))
        irs = stack.enter_context(irsctl.open("sim://?baud=115200", described or surface(16, 16)))
        line = irs._rig.lines[0]
        return Bench(irs, Radio(line.history, random_link(256), **flaws), clock, line)

    return build
