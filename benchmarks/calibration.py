"""The calibration workflow on synthetic benches. Name sections to run only those."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import irsctl

SURFACE = {"frequency_hz": 5.53e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}
SEEDS = 20


def db(value: complex) -> float:
    return 20 * np.log10(np.abs(value))


def over_the_air(folder: Path) -> None:
    """20 degrees of spread, 5 % dead, noise at -20 dB: what the measured file loses in steering."""
    ends = {"source_point": (-0.5, 0, 1.5), "to_point": (0.8, 0.2, 1.5)}
    directions = [(theta, phi) for theta in range(-60, 61, 5) for phi in range(0, 180, 30)]
    losses, ideal_losses, missed, false = [], [], 0, 0
    for seed in range(SEEDS):
        with irsctl.open("sim://", SURFACE) as irs:
            bench = irs.instrument(f"sim://?seed={seed}", **ends)
            result = irs.calibrate(bench, path := folder / f"{seed}.csv", **ends)
        found = {16 * row + column for row, column in result.suspected_dead}
        missed, false = missed + len({*bench.dead} - found), false + len(found - {*bench.dead})
        truth = irsctl.open("sim://", SURFACE, bench.truth(5.53e9))
        best = np.array(truth.codebook(directions).gains_db)
        for into, calibration in ((losses, path), (ideal_losses, None)):
            book = irsctl.open("sim://", SURFACE, calibration).codebook(directions)
            pairs = zip(book.states, directions, strict=True)
            into.append(best - [truth.pattern(states).gain_db(*to) for states, to in pairs])
    print(f"{result.readings / 256:.2f} readings an element; dead: {missed} missed, {false} false")
    for name, values in (("measured file", losses), ("assuming ideal states", ideal_losses)):
        print(
            f"Loss against the truth, {name}: median {np.median(values):.2f} dB, worst direction "
            f"{np.median(np.max(values, axis=1)):.2f} dB in a typical seed, "
            f"{np.max(values):.2f} dB in any"
        )


def power_only(_: Path) -> None:
    """256 Gaussian channels, 1024 readings, noise 10 dB below a random pattern's power."""
    for static_db in (-10, 10):
        gaps = np.array([one_link(seed, static_db) for seed in range(SEEDS)])
        for name, gap in zip(("irsctl", "greedy", "conditional mean"), gaps.T, strict=True):
            spread = f"median {np.median(gap):.2f} dB ({gap.min():.2f} to {gap.max():.2f})"
            print(f"Static path {static_db:+} dB, {name}: short of the optimum by a {spread}")


def one_link(seed: int, static_db: float) -> list[float]:
    rng = np.random.default_rng(seed)
    h = rng.normal(size=512).view(complex)
    rms = np.linalg.norm(h)
    static = rms * 10 ** (static_db / 20) * np.exp(2j * np.pi * rng.random())

    def power_db(states: np.ndarray) -> float:
        noise = rms * 10 ** (-10 / 20) * complex(*rng.normal(size=2)) / 2**0.5
        return db(static + (1 - 2 * states.ravel()) @ h + noise)

    with irsctl.open("sim://", SURFACE) as irs:
        ours = irs.optimize(lambda: power_db(irs.read_states()), 1024, seed=seed).states.ravel()

    greedy = rng.integers(2, size=256)
    level = power_db(greedy)
    for index in np.arange(1023) % 256:
        greedy[index] ^= 1
        if (trial := power_db(greedy)) > level:
            level = trial
        else:
            greedy[index] ^= 1

    patterns = rng.integers(2, size=(1024, 256))
    power = 10 ** (np.array([power_db(pattern) for pattern in patterns]) / 10)
    means = [power @ (patterns == state) / (patterns == state).sum(axis=0) for state in (0, 1)]
    optimum = db(irsctl.gopa(h, 1, -1, static).value)
    return [
        optimum - db(static + (1 - 2 * s) @ h) for s in (ours, greedy, np.argmax(means, axis=0))
    ]


def large_files(folder: Path) -> None:
    """Importing tables of 2 states and 201 frequencies, each in its own process."""
    for side in (16, 32, 64):
        row, column, state, step = np.indices((side, side, 2, 201)).reshape(4, -1)
        table = np.c_[row, column, state, 5e9 + 5e6 * step, 0.9 - 1.7 * state, np.sin(step) / 9]
        header = "row,column,state,frequency_hz,re,im"
        np.savetxt(folder / "in.csv", table, "%.10g", ",", header=header, comments="")
        command = ["calibration", "import", folder / "in.csv", "-o", folder / "out.csv"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "irsctl", *command], check=True, capture_output=True)
        took_s = time.perf_counter() - started
        peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
        print(f"{side}x{side}: {len(table)} lines in {took_s:.1f} s and {peak_mb:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for section in (large_files, over_the_air, power_only):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section(Path(scratch))
