"""A unit cell from a turntable: on real sweeps, and on the synthetic `turntable_bench.py`.

    python benchmarks/turntable.py synthetic
    python benchmarks/turntable.py real FOLDER

FOLDER holds turntable_2m.csv, turntable_1p5m.csv and turntable_patterns.csv, from
github.com/RISurfaces/Python_RIS.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import irsctl

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

from real_turntable import SWEEPS, scores, set_up
from turntable_bench import (
    TurntableBench,
    with_delay,
    with_max_hold,
    with_reversed_turn,
    with_shuffled_wiring,
)

SEEDS, DRAWS = 10, 5
CASES = {
    "Ideal states": ({"cell": "ideal"}, list),
    "A lossy state": ({}, list),
    "The same, with the source on the turntable": ({"both_ends": False}, list),
    "The same, with a stray field at -14 dB": ({"stray": 0.2}, list),
    "The same, with coupling": ({"coupling": 0.15}, list),
    "Four states": ({"cell": "four states"}, list),
    "Four states, 10 m away, bowed by 4 mm": (
        {"cell": "four states", "far": 4, "bow_m": 4e-3},
        list,
    ),
    "Four states, turned the other way": ({"cell": "four states"}, with_reversed_turn),
    "The same, 20 m away": ({"cell": "four states", "far": 8}, with_reversed_turn),
    "A lossy state, turned the other way, 20 m away": ({"far": 8}, with_reversed_turn),
    "Max hold": ({}, with_max_hold),
    "One reading late": ({}, with_delay),
    "Wrong wiring": ({}, with_shuffled_wiring),
}


def synthetic(out):
    print("| Case | Trusted | Median gain | Worst gain if trusted | Carry-over named |")
    for name, (keys, spoil) in CASES.items():
        rows = []
        for seed in range(SEEDS):
            bench = TurntableBench(seed, **keys)
            done = bench.fit(bench.write(out / "t.csv", spoil(bench.table())), out / "cell.csv")
            gain_db = bench.mean_beam_db(out / "cell.csv") - bench.mean_beam_db(None)
            rows.append((done.trusted, gain_db, done.limited_by == "settling time"))
        trusted, gains, named = np.transpose(rows)
        worst = f"{gains[trusted > 0].min():.2f}" if trusted.any() else ""
        cells = f"{trusted.sum():.0f}", f"{np.median(gains):.2f}", worst, f"{named.sum():.0f}"
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def real(out, folder):
    with irsctl.open("sim://", "open-source-ris", frequency_hz=5.5e9) as irs:
        for name in SWEEPS:
            started = time.perf_counter()
            done = irs.fit_calibration(folder / name, out / name, **set_up(folder, name))
            print(f"{name}: {time.perf_counter() - started:.0f} s; {done.cell[0]}; {done.verdict}")
    fitted, judged = SWEEPS
    print(f"On {judged}, over {DRAWS} draws of 8 patterns: median (worst) rms dB, and pick loss")
    for title, calibration in ((f"Fitted to {fitted}", out / fitted), ("Ideal states", None)):
        draws = [scores(folder, judged, calibration, seed) for seed in range(DRAWS)]
        for kind in draws[0]:
            each = np.array([draw[kind] for draw in draws]).T
            cells = (f"{np.median(one):.2f} ({one.max():.2f})" for one in each)
            print(f"| {title}, {kind} | {' | '.join(cells)} |", flush=True)
    beams_on_the_other_fit(out / fitted, out / judged)


def beams_on_the_other_fit(solved_with, judged_by):
    """No beam was measured, so the other sweep's model stands in for the board."""
    fitted, ideal, judge = (
        irsctl.open("sim://", "open-source-ris", one, frequency_hz=5.5e9)
        for one in (solved_with, None, judged_by)
    )
    gains = []
    for aim in [(theta, phi) for theta in range(-55, 56, 10) for phi in (0, 40, 90, 130)]:
        beams = (one.solve(to=aim, source=(20, 180)).states for one in (fitted, ideal))
        levels = [judge.pattern(beam, to=aim, source=(20, 180)).rcs_dbsm for beam in beams]
        gains.append(levels[0] - levels[1])
    print(f"Its beams gain {np.median(gains):.2f} dB at the median, and {min(gains):.2f} at worst.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:2] == ["real"]:
            real(Path(scratch), Path(sys.argv[2]))
        else:
            synthetic(Path(scratch))
