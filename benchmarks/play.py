"""Timed sequences of the Arduino sketch in simavr, measured by the emulator's cycle counter."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import irsctl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from helpers import surface
from timed_board import CYCLES_PER_US, TimedBoard, shortest_period_us, timed_board

# Rows, columns, codebook slots, and the periods in µs to measure besides the shortest.
TILES = [(16, 16, 32, [1000, 100_001]), (8, 8, 32, []), (32, 32, 8, [])]
MAX_STEPS, MAX_SECONDS = 5000, 5  # of each measurement, in the emulator's time


def measure(
    board: TimedBoard, irs: irsctl.Controller, book: irsctl.Codebook, period_us: int, busy: bool
) -> str:
    patterns = [np.packbits(states).tobytes() for states in book.states]
    steps = min(MAX_STEPS, MAX_SECONDS * 1_000_000 // period_us)
    first, carried = board.mark(irs), 0
    with irs.play(book, period_s=period_us / 1e6):
        if busy:
            carried = board.talk_until(first + steps, len(patterns[0]))
        board.wait_for(first + steps)
    pulses = board.pulses[first : first + steps]
    wrong = sum(pulse.outputs != patterns[i % len(patterns)] for i, pulse in enumerate(pulses))
    assert not wrong, f"{wrong} steps showed a wrong pattern"
    latch_us, sync_us, masked_us = np.array([pulse[:3] for pulse in pulses]).T / CYCLES_PER_US
    grid_us = period_us * np.arange(steps)
    error_us = (latch_us[-1] - latch_us[0]) / (steps - 1) - period_us
    return (
        f"{period_us:>9}{carried / (steps * period_us / 1e6):>9.0f}{steps:>7}{error_us:>13.4f}"
        f"{np.ptp(latch_us - grid_us):>14.2f}{np.ptp(sync_us - grid_us):>13.2f}"
        f"{np.mean(sync_us - latch_us):>15.1f}{masked_us[1:].max():>16.1f}"
    )


def main() -> None:
    print("Times are in µs. Jitter is peak to peak, against an ideal clock.")
    print(
        "elements   period  bytes/s  steps  mean's error  latch jitter  sync jitter"
        "  latch to sync  interrupts off"
    )
    for rows, columns, slots, others_us in TILES:
        sizes = {"rows": rows, "columns": columns, "slots": slots}
        with (
            tempfile.TemporaryDirectory() as folder,
            timed_board(Path(folder), rows * columns // 8, **sizes) as board,
            irsctl.open(board.address, surface(rows, columns), timeout_s=30) as irs,
        ):
            book = irs.codebook(random=slots)
            shortest_us = shortest_period_us(irs, book)
            print(f"{rows * columns:>8}  the shortest accepted period is {shortest_us} µs")
            for period_us in (shortest_us, *others_us):
                for busy in (False, True):
                    print(f"{rows * columns:>8}{measure(board, irs, book, period_us, busy)}")
    print("Every step showed the right pattern, and the tile answered every frame.")


if __name__ == "__main__":
    main()
