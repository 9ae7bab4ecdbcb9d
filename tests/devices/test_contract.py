"""What every driver promises on every link, judged by the tile's own latched outputs."""

import logging
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from c_tile import c_tile, needs_cc
from helpers import described, surface
from lab_boards import Sketch
from oracles import bit_string

import irsctl
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.line import Conditions, line_for

SURFACES = {
    "native": surface(16, 16),
    "native in pieces": surface(30, 31, states=32),
    "C firmware": surface(16, 16),
    "C firmware in pieces": surface(30, 31, states=32),
    "open-source-ris": surface(16, 16, protocol="open-source-ris"),
    "described": described(repeat=True),
    "described, simulated": described(
        set=[{"send": "B${crc32}\n", "expect": "GO"}, {"send": "${bytes}", "expect": "DONE"}],
        read={"send": "?\n", "expect": "=${hex}"},
        repeat=True,
    ),
}
LINKS = ["sim", "pty", "tcp", "usb", "ble"]
RIGS = [(name, link) for name in SURFACES for link in LINKS if link != "ble" or "C " not in name]


class Library:
    """A vendor's, which raises while its board is away."""

    def __init__(self, line):
        self.line = line

    def set(self, states):
        self.ask(b"P" + bytes(48 + int(state) for state in states.flat) + b"\n")

    def read(self):
        return [digit - 48 for digit in self.ask(b"?\n")[1:-2]]

    def ask(self, command):
        if self.line.conditions.faults:
            raise TimeoutError("no confirmation within 1 s, as it is silent")
        return self.line.tile.receive(command)


@pytest.fixture(
    params=[
        pytest.param(pair, marks=[needs_cc] * ("C " in pair[0]), id="-".join(pair))
        for pair in [*RIGS, ("described", "python")]
    ]
)
def rig(request, builds, stack, attach):
    name, link = request.param
    loaded = load_surface(SURFACES[name]).surface
    line = line_for(loaded, 0, Conditions(delay_s=0.03))
    if "C " in name:
        line.tile = stack.enter_context(c_tile(builds, line.tile.identity._replace(slots=4)))
    elif name == "described":
        line.tile = Sketch()
    address, rng = (
        Library(line) if link == "python" else attach(line, link),
        np.random.default_rng(0),
    )
    return SimpleNamespace(
        line=line,
        says_it_is_simulated=link == "sim" or not loaded.custom,
        logs_hex=not loaded.custom,
        open=lambda **options: irsctl.open(address, SURFACES[name], **options),
        states=lambda: rng.integers(loaded.states, size=loaded.shape),
        holds=lambda states: line.tile.outputs == bit_string(states, loaded.bits),
    )


def test_states_are_latched_read_back_and_left_alone_by_reopening(rig, caplog):
    with rig.open() as irs, caplog.at_level(logging.DEBUG, "irsctl.wire"):
        assert (irs.simulated, irs.confirmation) == (rig.says_it_is_simulated, "read-back")
        assert not irs.read_states().any()
        for _ in range(5):
            irs.apply(states := rig.states())
            assert rig.holds(states)
    assert rig.line.tile.outputs.hex()[:32] in caplog.text.lower() or not rig.logs_hex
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
