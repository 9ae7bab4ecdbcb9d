"""Calibrations of round, gapped and transmissive surfaces, beside a full reflecting one.

    python benchmarks/apertures.py

The bench is synthetic: `tests/support/real_bench.py`, with 20 seeds for each row.
"""

import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from other_surfaces import BEHIND, GAPPED, LENS, ROUND
from real_bench import ENDS, OPEN_SOURCE_RIS, RealBench

SEEDS = range(100, 120)
CASES = {
    "Full": (OPEN_SOURCE_RIS, ENDS),
    "Round": (ROUND, ENDS),
    "Two tiles with a gap": (GAPPED, ENDS),
    "Transmissive": (LENS, BEHIND),
    "Round and transmissive": (ROUND | LENS, BEHIND),
}


def one_run(described, ends, kind, seed):
    bench = RealBench(described, ends, seed)
    with tempfile.TemporaryDirectory() as folder:
        result = bench.calibrate(path := Path(folder) / "cal.csv", ends, kind)
        dead = {row * described["columns"] + column for row, column in result.suspected_dead}
        is_right = result.trusted and not result.wiring and dead == set(bench.dead)
        return bench.loss_db(path), bench.loss_db(None), is_right, result.readings


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for (name, case), kind in product(CASES.items(), ("s21", "power_db")):
        losses, without, right, readings = np.transpose([one_run(*case, kind, s) for s in SEEDS])
        print(
            f"| {name} | {kind} | {readings[0]:.0f} | {np.median(losses):.2f} ({losses.max():.2f}) "
            f"| {np.median(without):.2f} | {right.sum():.0f} |",
            flush=True,
        )
