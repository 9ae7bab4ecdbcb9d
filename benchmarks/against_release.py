"""The losses and the times of the estimation benchmarks, beside those of a released commit.

    python benchmarks/against_release.py [--commit 9743e5d] [calibration] [coupling] [finding]

Both versions run at once, in a process each, on the same synthetic benches and seeds. Times are
processor time, and include the benches' own. `coupling` needs the extra `bench`, for PyNEC.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

ROOT = Path(__file__).parent.parent


def calibration(folder):
    from calibration import over_the_air_runs

    for case, _, losses, _ in over_the_air_runs(folder):
        yield case.replace(" |", ","), losses


def coupling(folder):
    from coupling import full_wave_runs

    for case, figures in full_wave_runs(folder):
        yield case, figures["median loss"]


def finding(_):
    import finding as cases

    for name, setting, budgets in cases.FIND_CASES:
        for budget in budgets:
            yield f"find, {name}, {budget} readings", cases.find_runs(setting, budget)[0]
    for speed, turn_deg, seeds in cases.TRACK_CASES:
        losses, _ = cases.track_runs(speed, turn_deg, seeds)
        yield f"track, {speed} beamwidths and {turn_deg} degrees a reading", losses
    for (name, setting), budget in product(cases.OPTIMIZE_LINKS, cases.OPTIMIZE_BUDGETS):
        yield f"optimize, {name}, {budget} readings", cases.optimize_runs(setting, budget)


SECTIONS = {section.__name__: section for section in (calibration, coupling, finding)}


def work(section):
    """Print a line for each case, with whichever irsctl is on the path."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        for case, losses in SECTIONS[section](Path(folder)):
            print(json.dumps([case, list(losses), time.process_time() - started]), flush=True)
            started = time.process_time()


def compare(section, release):
    import numpy as np

    def worker(package):
        variables = os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
        command = sys.executable, __file__, "--worker", section
        return subprocess.Popen(command, env=variables, stdout=subprocess.PIPE)

    rng, totals_s = np.random.default_rng(0), np.zeros(2)
    with worker(release) as old, worker(ROOT) as new:
        for lines in zip(old.stdout, new.stdout, strict=True):
            (case, then, then_s), (_, now, now_s) = map(json.loads, lines)
            # The seeds are drawn again with replacement, to show how far a median is itself chance.
            drawn = np.array([then, now])[:, rng.integers(len(now), size=(500, len(now)))]
            error = np.diff(np.median(drawn, axis=2), axis=0).std()
            then, now, totals_s = np.median(then), np.median(now), totals_s + np.r_[then_s, now_s]
            cells = (
                f"{then:.3f} | {now:.3f} | {now - then:+.3f} ± {error:.3f} | {now_s / then_s:.2f}"
            )
            print(f"| {case} | {cells} |", flush=True)
    print(f"| All of {section}, {totals_s[1]:.0f} s | | | | {totals_s[1] / totals_s[0]:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--commit", default="9743e5d")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        return work(arguments.worker)
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", arguments.commit])
        subprocess.run(["tar", "-xC", release], input=archive, check=True)
        print(
            "| Case | Release's median loss, dB | Ours | Difference | Time, against the release |"
        )
        for section in arguments.sections or SECTIONS:
            compare(section, release)


if __name__ == "__main__":
    main()
