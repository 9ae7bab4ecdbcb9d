"""What every driver promises on every link, judged by the tile's own latched outputs."""

import logging
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from c_tile import c_tile, needs_cc
from helpers import surface
from oracles import bit_string

import irsctl
from irsctl.formats.surface_file import load_surface
from irsctl.sim.line import Conditions, line_for

SURFACES = {
    "native": surface(16, 16),
    "native in pieces": surface(30, 31, states=32),
    "C firmware": surface(16, 16),
    "C firmware in pieces": surface(30, 31, states=32),
    "open-source-ris": surface(16, 16, protocol="open-source-ris"),
}


@pytest.fixture(params=["sim", "pty", "tcp", "usb"])
def link(request):
    return request.param


@pytest.fixture(params=[pytest.param(n, marks=[needs_cc] * ("C " in n)) for n in SURFACES])
def rig(request, link, builds, stack, attach):
    described = load_surface(SURFACES[request.param]).surface
    line = line_for(described, 0, Conditions(delay_s=0.03))
    if "C " in request.param:
        line.tile = stack.enter_context(c_tile(builds, line.tile.identity._replace(slots=4)))
    address, rng = attach(line, link), np.random.default_rng(0)
    return SimpleNamespace(
        line=line,
        open=lambda **options: irsctl.open(address, SURFACES[request.param], **options),
        states=lambda: rng.integers(described.states, size=described.shape),
        holds=lambda states: line.tile.outputs == bit_string(states, described.bits),
    )


def test_states_are_latched_read_back_and_left_alone_by_reopening(rig, caplog):
    with rig.open() as irs, caplog.at_level(logging.DEBUG, "irsctl.wire"):
        assert irs.simulated
        assert not irs.read_states().any()
        for _ in range(5):
            irs.apply(states := rig.states())
            assert rig.holds(states)
    assert rig.line.tile.outputs.hex()[:32] in caplog.text.lower()
    with rig.open() as irs:
        assert np.array_equal(irs.read_states(), states)
    assert rig.holds(states)
    with pytest.raises(irsctl.InputError, match="closed"):
        irs.read_states()


def test_the_next_call_works_after_a_reboot_or_a_replug(rig):
    with rig.open(timeout_s=3) as irs:
        for mishap in (rig.line.reboot, lambda: rig.line.unplug(0.05)):
            irs.apply(states := rig.states())
            mishap()
            assert not irs.read_states().any()
            mishap()
            irs.apply(states)
            assert rig.holds(states)


def test_a_silent_tile_fails_the_call_and_not_the_next(rig):
    with rig.open(timeout_s=0.5) as irs:
        healthy = rig.line.conditions
        rig.line.conditions = Conditions(faults=1, kinds="lost-reply")
        with pytest.raises(irsctl.DeviceError, match="no confirmation within .*silent"):
            irs.apply(rig.states())
        rig.line.conditions = healthy
        irs.apply(states := rig.states())
        assert rig.holds(states)


def test_threads_share_a_controller(rig):
    patterns = [rig.states() for _ in range(12)]

    def work(states):
        irs.apply(states)
        return irs.read_states()

    with rig.open() as irs, ThreadPoolExecutor(4) as pool:
        for seen in pool.map(work, patterns):
            assert any(np.array_equal(seen, states) for states in patterns)
        assert rig.holds(irs.read_states())
