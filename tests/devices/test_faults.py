"""benchmarks/faults.py is the long version of the first test."""

import numpy as np
import pytest
from c_tile import c_tile, needs_cc
from helpers import described, surface
from lab_boards import Sketch
from oracles import bit_string

import irsctl
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.line import Conditions, line_for

NATIVE, ASCII = surface(16, 16), surface(16, 16, protocol="open-source-ris")


def tally(irs, line, updates):
    rng, counts = np.random.default_rng(1), {"true": 0, "false": 0, "raised": 0}
    for _ in range(updates):
        states = rng.integers(2, size=irs.shape)
        try:
            irs.apply(states)
        except irsctl.DeviceError:
            counts["raised"] += 1
        else:
            counts["true" if line.tile.outputs == bit_string(states) else "false"] += 1
    return counts


@pytest.mark.parametrize(
    ("keys", "link", "updates"),
    [
        (NATIVE, "sim", 1000),
        (surface(64, 64), "sim", 200),
        (ASCII, "sim", 600),
        (NATIVE, "pty", 200),
        (ASCII, "pty", 150),
        (NATIVE, "usb", 200),
        (described(repeat=True), "sim", 500),
        pytest.param(NATIVE, "C pty", 600, marks=needs_cc),
    ],
    ids=[
        "native",
        "pieces",
        "ascii",
        "native-pty",
        "ascii-pty",
        "native-usb",
        "described",
        "c-firmware",
    ],
)
def test_no_false_success_under_mixed_faults(keys, link, updates, builds, stack, attach):
    line = line_for(load_surface(keys).surface, 0, Conditions(faults=0.1, delay_s=0.03))
    if "custom" in keys:
        line.tile = Sketch()
    if link.startswith("C "):
        line.tile = stack.enter_context(c_tile(builds, line.tile.identity._replace(slots=4)))
    with irsctl.open(attach(line, link.removeprefix("C ")), keys, timeout_s=1) as irs:
        counts = tally(irs, line, updates)
    assert len(line.injected) >= 7
    assert counts["false"] == 0
    assert counts["raised"] <= updates // 100


@pytest.mark.parametrize(
    "keys", [NATIVE, ASCII, described(repeat=True)], ids=["native", "ascii", "described"]
)
def test_late_replies_never_vouch_for_later_damage(keys):
    address = "sim://?faults=0.4&kinds=late-reply,flipped-bit,reboot&delay_s=0.012"
    with irsctl.open(address, keys, timeout_s=0.4) as irs:
        counts = tally(irs, irs._rig.lines[0], 80)
    assert counts["false"] == 0
    assert counts["true"] > 40


def test_without_the_read_back_damage_goes_unseen():
    address = "sim://?faults=0.3&kinds=flipped-bit"
    with irsctl.open(address, ASCII, timeout_s=0.3, verify=False) as irs:
        assert tally(irs, irs._rig.lines[0], 100)["false"] > 0


def test_a_read_is_not_fooled_by_a_damaged_digit():
    with irsctl.open("sim://?faults=0.3&kinds=flipped-bit", ASCII, timeout_s=0.6) as irs:
        assert not any(irs.read_states().any() for _ in range(40))


def test_repeated_frames_latch_once():
    with irsctl.open(
        "sim://?faults=0.6&kinds=repeated-frame,lost-reply", NATIVE, timeout_s=1
    ) as irs:
        assert tally(irs, irs._rig.lines[0], 20)["true"] == irs._rig.lines[0].tile.latches == 20
