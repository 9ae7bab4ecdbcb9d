"""Varactors: interpolating bias points, and calibrating by curves. Name sections to run only those.

All of it is synthetic (tests/support/varactor_bench.py), but for the section `measured_cell`.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import irsctl
from irsctl.formats.native.calibration_file import write_calibration
from irsctl.formats.reflections.importing import import_table
from irsctl.formats.reflections.options import ReadOptions

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

import varactor_bench as truths
from varactor_bench import CELLS, FULL_SCALE_V, VaractorBench, bias_table, reflection

SEEDS = range(100, 110)  # the fit was tuned with the seeds below 60
MEASURED = Path(__file__).parents[2] / "shared" / "data" / "cells" / "varactor_14_state.txt"


def interpolated(folder: Path, text: str, states: int = 256) -> np.ndarray | None:
    """It is also written to cell.csv. None if the import is refused."""
    (points := folder / "points.csv").write_text(text)
    try:
        table, _ = import_table(
            [(str(points), {})], ReadOptions(interpolate=states), None, None, False
        )
    except irsctl.InputError:
        return None
    write_calibration(folder / "cell.csv", table)
    return table.values.ravel()


def loss_db(table: np.ndarray, truth: np.ndarray) -> float:
    """Of a large surface, whose paths have every phase, when it is steered by `table`."""
    turns = np.exp(2j * np.pi * np.arange(720) / 720)[:, None]
    reached = truth[(table * turns).real.argmax(axis=1)] * turns[:, 0]
    return float(20 * np.log10((truth * turns).real.max(axis=1).mean() / abs(reached.mean())))


def interpolation(folder: Path) -> None:
    print("| Cell | Even points | Largest error of a reflection | Steering loss |")
    for cell in CELLS:
        truth = reflection(np.linspace(0, FULL_SCALE_V, 256), cell)
        for count in (6, 11, 16, 21, 41):
            found = interpolated(folder, bias_table(np.linspace(0, FULL_SCALE_V, count), cell))
            if found is None:
                print(f"| {cell} | {count} | Refused | |")
            else:
                error = np.abs(found - truth).max()
                print(f"| {cell} | {count} | {error:.3f} | {loss_db(found, truth):.3f} dB |")


def measured_cell(folder: Path) -> None:
    """Each inner point is left out in turn. All lie on a grid of 21 states, 0.25 V apart."""
    if not MEASURED.exists():
        print(f"{MEASURED} is missing.")
        return
    heading, *lines = MEASURED.read_text().splitlines()
    print("| Left out | Its magnitude | Error in magnitude | In phase | In the reflection |")
    for point, (volts, level_db, phase_deg) in enumerate(np.loadtxt(lines, delimiter=";")[1:-1], 1):
        found = interpolated(folder, "\n".join([heading, *lines[:point], *lines[point + 1 :]]), 21)
        errors = "Refused | |"
        if found is not None:
            measured = 10 ** (level_db / 20) * np.exp(1j * np.radians(phase_deg))
            ratio = found[round(4 * volts)] / measured
            errors = f"{20 * np.log10(abs(ratio)):+.2f} dB | {np.angle(ratio, deg=True):+.1f} | "
            errors += f"{abs(measured * (ratio - 1)):.3f}"
        print(f"| {volts:g} V | {level_db:.1f} dB | {errors} |")


def report(folder: Path, name: str, kind: str, is_given: bool = False, **bench_keys) -> None:
    """A run's loss is the mean over its 22 beams."""
    given, rows = None, []
    if is_given:
        volts = np.linspace(0, FULL_SCALE_V, 21)
        interpolated(folder, bias_table(volts, bench_keys.get("cell", "usual")))
        given = folder / "cell.csv"
    for seed in SEEDS:
        bench, path = VaractorBench(seed, **bench_keys), Path(tempfile.mkdtemp(dir=folder), "c.csv")
        started = time.perf_counter()
        done = bench.run(path, kind, given, progress=False)
        seconds, losses = time.perf_counter() - started, bench.losses_db(path)
        rows.append([losses.mean(), losses.max(), done.trusted, seconds])
    means, worst, trusted, seconds = np.transpose(rows)
    print(
        f"| {name} | {kind} | {'21 points' if is_given else 'None'} | {done.readings} | "
        f"{np.median(means):.2f} ({means.max():.2f}) | "
        f"{np.median(worst):.2f} ({worst.max():.2f}) | "
        f"{trusted.sum():.0f}, losing up to {(means * trusted).max():.2f} | "
        f"{np.median(seconds):.1f} s |",
        flush=True,
    )


def calibration(folder: Path, kind: str) -> None:
    print("| Case | Readings | Unit cell | Count | Mean loss | Worst beam | Trusted | Time |")
    for cell, is_given in [("usual", 0), ("usual", 1), ("sharp", 0), ("lossy", 0), ("lossy", 1)]:
        report(folder, cell, kind, bool(is_given), cell=cell)
    report(folder, "noise at -10 dB", kind, noise_db=-10)
    report(folder, "twice the tuning spread", kind, tuning=2)
    for name in ("scrambled", "one_scrambled", "swapped_bits", "inverted_bit", "wrapped"):
        report(folder, name, kind, recoded=getattr(truths, name))


def complex_readings(folder: Path) -> None:
    calibration(folder, "s21")


def power_readings(folder: Path) -> None:
    calibration(folder, "power_db")


def uncalibrated(folder: Path) -> None:
    """What the same surfaces lose with the data sheet's cell alone, and with ideal states."""
    interpolated(folder, bias_table(np.linspace(0, FULL_SCALE_V, 21)))
    for name, table in [("The unit cell", folder / "cell.csv"), ("Ideal states", None)]:
        losses = [VaractorBench(seed).losses_db(table).mean() for seed in SEEDS]
        print(f"{name}: {np.median(losses):.2f} dB ({max(losses):.2f})")


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    os.fsync = lambda _: None  # or each reading waits for the disk
    sections = interpolation, measured_cell, uncalibrated, complex_readings, power_readings
    with tempfile.TemporaryDirectory() as temporary:
        for section in sections:
            if section.__name__ in (sys.argv[1:] or [section.__name__]):
                section(Path(temporary))
