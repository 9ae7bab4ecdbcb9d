"""The calibration workflow on synthetic benches. Name sections to run only those."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import irsctl

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

from real_bench import MILLIMETRE_WAVE, MISTAKES, OPEN_SOURCE_RIS, PAIR, RealBench, ends_at, mounted

SURFACE = {"frequency_hz": 5.53e9, "rows": 16, "columns": 16, "pitch_m": [0.02, 0.013]}
SEEDS = 20


def db(value: complex) -> float:
    return 20 * np.log10(np.abs(value))


def over_the_air_runs(folder: Path):
    """Each case, with every seed's readings an element, its loss with the file, and with none."""
    for name, described, distance_m, kind in [
        ("Open Source RIS, 1.5 m", OPEN_SOURCE_RIS, 1.5, "s21"),
        ("20x20, 2 bits, 28 GHz, 0.5 m", MILLIMETRE_WAVE, 0.5, "s21"),
        ("The same at 1 m", MILLIMETRE_WAVE, 1, "s21"),
        ("Open Source RIS, 1.5 m", OPEN_SOURCE_RIS, 1.5, "power_db"),
    ]:
        for noise_db in (-20, -5):
            runs = []
            for seed in range(SEEDS):
                bench = RealBench(described, ends := ends_at(distance_m), seed, noise_db=noise_db)
                result = bench.calibrate(path := fresh(folder), ends, kind, coupling=None)
                readings = result.readings / len(bench.truth)
                runs.append([readings, bench.loss_db(path), bench.loss_db(None)])
            yield f"{name} | {kind} | {noise_db} dB", *np.transpose(runs)


def over_the_air(folder: Path) -> None:
    """What the measured file loses in steering, on the bench of tests/support/real_bench.py."""
    print("| Surface | Readings | Noise | An element | File | None | Worst seed against none |")
    for case, readings, ours, none in over_the_air_runs(folder):
        print(
            f"| {case} | {readings[0]:.1f} | {np.median(ours):.2f} dB | {np.median(none):.2f} dB | "
            f"{max(ours - none):+.2f} dB |"
        )


def wiring(folder: Path) -> None:
    """Each tile of two in turn, with a real step of up to 30 degrees between."""
    ends = ends_at(1.5)
    for mistake in [*MISTAKES, "swapped", None]:
        right, innocent = [0, 0], 0
        for seed, tile in product(range(SEEDS), (0, 1)):
            shown = mounted(mistake, tile, 2) if mistake else np.asarray
            bench = RealBench(
                PAIR, ends, 2 * seed + tile, shown=shown, step_deg=30 * (seed % 3 - 1)
            )
            named = [line.partition(".")[0] for line in bench.calibrate(fresh(folder), ends).wiring]
            expected = [f"tile {tile} is {mistake}"] if mistake else []
            if mistake == "swapped":
                expected = ["tile 0 is swapped with tile 1", "tile 1 is swapped with tile 0"]
            right[tile] += named == expected
            innocent += any(line[:6] not in str(expected) for line in named)
        print(
            f"{mistake}: named rightly {right} of {SEEDS} for each tile; an innocent one {innocent}"
        )


def memory(folder: Path) -> None:
    """64x64 with eight repeats: measuring and fitting, in a process of its own."""
    described = folder / "large.toml"
    described.write_text("frequency_hz = 5.5e9\nrows = 64\ncolumns = 64\npitch_m = 0.027\n")
    for power in (False, True):
        bench = ["--surface", described, "--instrument", f"sim://?power={power}", "--repeats", "8"]
        ends = ["--source-point", "-1,0,4", "--to-point", "2.5,0.6,4"]
        took_s, peak_mb = timed("calibration", "measure", *bench, *ends, "-o", fresh(folder))
        print(f"64x64, 8 repeats, power={power}: {took_s:.0f} s and {peak_mb:.0f} MB")


def fresh(folder: Path) -> Path:
    return Path(tempfile.mkdtemp(dir=folder)) / "cal.csv"


def timed(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of one command."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "irsctl", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6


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
        took_s, peak_mb = timed(
            "calibration", "import", folder / "in.csv", "-o", folder / "out.csv"
        )
        print(f"{side}x{side}: {len(table)} lines in {took_s:.1f} s and {peak_mb:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for section in (large_files, memory, over_the_air, wiring, power_only):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section(Path(scratch))
