"""Sector beams against a yardstick.

    python benchmarks/sectors.py

The yardstick spreads all the power evenly over the sector, made one beamwidth wider and higher.
Two states give half of it to the twin. A direct sum judges each, at 16 points a beamwidth.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
from coverage_oracle import below_yardstick_db, box, half_wave

PLACES = (0.35, 0.05), (-0.4, 0.2), (0.0, 0.35), (0.45, -0.25)  # of the centre, in u and v


def main():
    for name, size in (("a box of 0.5 by 0.3", (0.5, 0.3)), ("a line of 0.5", (0.5, 0))):
        for side, states in ((16, 2), (16, 4), (32, 2), (32, 4)):
            rows = []
            for centre in PLACES:
                sector, started = box(centre, size), time.perf_counter()
                beam = half_wave(side, states).solve(sector=sector)
                seconds = time.perf_counter() - started
                rows.append(
                    [below_yardstick_db(beam.states, states, sector), beam.ripple_db, seconds]
                )
            gap, ripple, seconds = (f"{min(x):.1f} to {max(x):.1f}" for x in np.transpose(rows))
            print(
                f"{name}, {side}x{side}, {states} states: {gap} dB below the yardstick, "
                f"{ripple} dB of ripple, {seconds} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
