"""Interrupts calls by a real signal at random moments, and prints how many were survived.

It runs as a program, since a signal needs the main thread and the test runner uses this one.
"""

import random
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import irsctl


def interrupt(*_):
    raise KeyboardInterrupt


def survived(tiles, count):
    mounted = [{"origin": [2 * i, 0], "shape": [2, 4]} for i in range(tiles)]
    described = {"frequency_hz": 3e9, "rows": 2 * tiles, "columns": 4, "pitch_m": 0.05}
    draw, kept = random.Random(tiles), []
    with (
        irsctl.open("sim://", described | {"tiles": mounted}) as irs,
        ThreadPoolExecutor(1) as other,
    ):
        book = irs.walk()
        calls = [irs.read_states, lambda: irs.apply(book[1]), lambda: irs.sweep(book, lambda: 0)]

        def carry_on(states):
            irs.apply(states)
            return np.array_equal(irs.read_states(), states)

        while len(kept) < count:
            rival = other.submit(irs.sweep, [0, 10]) if draw.random() < 0.3 else None
            call = draw.choice(calls)
            try:
                signal.setitimer(signal.ITIMER_REAL, draw.uniform(1e-5, 2e-3))
                for _ in range(2000):
                    call()
            except KeyboardInterrupt as error:
                kept.append(error)  # with its frames, as a notebook does
            if rival:
                rival.result(30)
            assert other.submit(carry_on, book[len(kept) % len(book)]).result(30)
    return len(kept)


if __name__ == "__main__":
    signal.signal(signal.SIGALRM, interrupt)
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    print(sum(survived(tiles, int(sys.argv[1]) // 2) for tiles in (1, 3)))
