"""The Arduino sketch's timed sequences, by simavr's cycle counter."""

import numpy as np
import pytest
from c_tile import needs_avr
from helpers import eventually, surface
from oracles import bit_string
from timed_board import BYTE_US, CYCLES_PER_US, shortest_period_us, timed_board

import irsctl

pytestmark = needs_avr


@pytest.fixture
def start(builds, stack):
    def board_and_book(rows, columns, slots=3, **options):
        sizes = {"rows": rows, "columns": columns, "slots": slots} | options
        board = stack.enter_context(timed_board(builds / "avr", rows * columns // 8, **sizes))
        irs = stack.enter_context(irsctl.open(board.address, surface(rows, columns), timeout_s=60))
        return board, irs, irs.codebook(random=slots)

    return board_and_book


def errors_us(pulses, book, period_us):
    """Of each latch and each sync pulse against an ideal clock. The patterns must be in order."""
    expected = [bit_string(book[i % len(book)]) for i in range(len(pulses))]
    assert [pulse.outputs for pulse in pulses] == expected
    times_us = np.array([pulse[:2] for pulse in pulses]) / CYCLES_PER_US
    return times_us - times_us[0] - period_us * np.arange(len(pulses))[:, None]


@pytest.mark.parametrize(
    ("rows", "columns", "steps", "most_us"),
    [(16, 16, 150, 1000), (2, 4, 500, 250), (32, 64, 30, 7000)],  # the last takes two timer laps
)
def test_the_shortest_period_is_kept_while_the_host_talks(start, rows, columns, steps, most_us):
    board, irs, book = start(rows, columns, slots=2 if rows > 16 else 3)
    period_us = shortest_period_us(irs, book)
    assert period_us <= most_us
    with pytest.raises(irsctl.InputError, match="too short"):
        irs.play(book, period_s=(period_us - 1) / 1e6)
    with irs.play(book, period_s=period_us / 1e6):
        board.talk_until(1 + steps, rows * columns // 8)
    pulses = board.pulses[1 : 1 + steps]
    assert np.abs(errors_us(pulses, book, period_us)).max() < 1
    assert max(pulse.masked_cycles for pulse in pulses) < BYTE_US * CYCLES_PER_US
    assert np.array_equal(irs.read_states(), book[0])


def test_periods_beyond_the_timers_16_bits_are_exact(start):
    board, irs, book = start(16, 16)
    for period_us in (4095, 4096, 4097, 20_001):
        first = board.mark(irs)
        with irs.play(book, period_s=period_us / 1e6):
            board.wait_for(first + 5)
        assert np.abs(errors_us(board.pulses[first : first + 5], book, period_us)).max() < 1


def test_no_step_follows_an_update_or_a_trigger(start):
    board, irs, book = start(16, 16)
    for _ in range(10):
        irs.play(book, period_s=0.001)
        count = board.mark(irs)
        held = irs.read_states()  # which takes the tile several periods
        assert (len(board.pulses), board.pulses[-1].outputs) == (count, bit_string(held))
    playing = irs.play(book, period_s=0.001)
    board.process.stdin.write(b"t")
    tiles = irs._rig.tiles
    eventually(lambda: tiles.call(tiles.wall.read) is not None)
    held = irs.read_states()
    eventually(lambda: board.pulses[-1].outputs == bit_string(held))
    errors_us(board.pulses[count:], book, 1000)  # the trigger latched the next pattern
    with pytest.raises(irsctl.DeviceError, match="stopped playing"), playing:
        pass


def test_the_polled_timer_of_other_boards_plays_and_reports_late_steps(start):
    board, irs, book = start(16, 16, polled_timer=1)
    with irs.play(book, period_s=0.01):
        board.wait_for(11)
    assert np.abs(errors_us(board.pulses[1:11], book, 10_000)).max() < 5000
    first, playing = board.mark(irs), irs.play(book, shortest_period_us(irs, book) / 1e6)
    board.talk_until(first + 300, 32)
    with pytest.raises(irsctl.DeviceError, match="missed steps"), playing:
        pass
