"""The product beside its baselines, as ratios from one run, with the gain that each reached.

Needs the `bench` extra. Name sections on the command line to run only those.
"""

import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baselines
import numpy as np

import irsctl

SURFACE = {"frequency_hz": 3e9, "rows": 30, "columns": 30, "pitch_m": baselines.PITCH_M}
TARGET = (-31.7, 23.0)
KINDS = ("random", "lattice")
rng = np.random.default_rng(0)


def seconds(*calls: Callable[[], object], rounds: int = 7) -> list[float]:
    """The median time of each call. They take turns, so that all meet the same machine."""
    times = [[] for _ in calls]
    repeats = [1] * len(calls)
    for _ in range(rounds + 1):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            for _ in range(repeats[index]):
                call()
            times[index].append((time.perf_counter() - start) / repeats[index])
            repeats[index] = max(1, int(0.03 / times[index][-1]))
    return [float(np.median(each[1:])) for each in times]


def row(work: str, ours_s: float, baseline: str, theirs_s: float, result: str, gains: str) -> None:
    def show(value: float) -> str:
        return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.2f} s"

    print(f"| {work} | {show(ours_s)} | {baseline} | {show(theirs_s)} | {result} | {gains} |")


def faster(work: str, ours_s: float, baseline: str, theirs_s: float, gains: str) -> None:
    row(work, ours_s, baseline, theirs_s, f"{theirs_s / ours_s:.1f} times faster", gains)


def both_db(ours: complex, theirs: complex) -> str:
    return " / ".join(f"{20 * np.log10(abs(value)):.4f}" for value in (ours, theirs))


def terms(kind: str, side: int, to: tuple = TARGET) -> np.ndarray:
    if kind == "random":
        return np.exp(2j * np.pi * rng.random(side * side)) / side**2
    return baselines.steering(baselines.positions(side), *to) / side**2


def pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's imperfect pairs."""
    a, b = rng.uniform(0.75, 1, (2, n))
    return a.astype(complex), b * np.exp(1j * np.radians(rng.uniform(160, 180, n)))


def small() -> None:
    for kind in KINDS:
        problem = terms(kind, 30), *pairs(900)
        ours = partial(irsctl.gopa, *problem)
        for name, theirs in [
            ("literal Algorithm 2", partial(baselines.as_gopa, baselines.literal_opa, *problem)),
            ("metasurface-py", partial(baselines.Peer().refine, *problem)),
        ]:
            ours_s, theirs_s = seconds(ours, theirs)
            faster(
                f"`gopa`, 30x30, {kind}", ours_s, name, theirs_s, both_db(ours().value, theirs())
            )


def large() -> None:
    for kind in KINDS:
        problem = terms(kind, 1000), *pairs(10**6)
        ours = partial(irsctl.gopa, *problem)
        theirs = partial(baselines.as_gopa, baselines.sort_sweep, *problem)
        ours_s, theirs_s = seconds(ours, theirs)
        tracemalloc.start()
        value = ours().value
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        work = f"`gopa`, n = 10⁶, {kind} ({peak:.0f} bytes an element)"
        faster(work, ours_s, "sort sweep", theirs_s, both_db(value, theirs()))


def scaling() -> None:
    for kind in KINDS:
        for k in (2, 4, 8):
            alphabet = np.exp(2j * np.pi * np.arange(k) / k)
            calls = [partial(irsctl.kopa, terms(kind, side), alphabet) for side in (1000, 100)]
            many_s, few_s = seconds(*calls, rounds=5)
            growth = f"{many_s / few_s / 100:.2f} times as long an element"
            gains = both_db(*(call().value for call in calls))
            row(f"`kopa`, k = {k}, n = 10⁶, {kind}", many_s, "n = 10⁴", few_s, growth, gains)


def share_before_sending(irs: irsctl.Controller) -> float:
    """How much of a call of `steer` has passed when its frame reaches the link."""
    (line,), sent, shares = irs._rig.lines, [], []
    send = line.send
    line.send = lambda frame: (sent.append(time.perf_counter()), send(frame))
    for _ in range(2000):
        start = time.perf_counter()
        irs.steer(TARGET)
        shares.append((sent[-1] - start) / (time.perf_counter() - start))
    del line.send
    return float(np.median(shares))


def steering() -> None:
    a, b = pairs(900)
    irs, points = irsctl.open("sim://", SURFACE, np.c_[a, b]), baselines.positions(30)
    spread = [tuple(one) for one in rng.uniform([-60, 0], [60, 180], (1000, 2)).tolist()]
    grid = [(theta, phi) for theta in range(-60, 65, 5) for phi in range(0, 200, 5)]

    def threshold_gain(to: tuple) -> float:
        chosen = baselines.thresholding(points, to, a, b)
        return abs(np.where(chosen, b, a) @ baselines.steering(points, *to)) / 900

    threshold = partial(baselines.thresholding, points, TARGET, a, b)
    for work, call, directions in [
        ("Codebook, a direction of 1,000 random", partial(irs.codebook, spread), spread),
        ("Codebook, a direction of 1,000 on a grid", partial(irs.codebook, grid), grid),
        ("`irs.steer`, up to the encoded frame", partial(irs.steer, TARGET), [TARGET]),
        ("The same, with the simulated tile's answer", partial(irs.steer, TARGET), [TARGET]),
    ]:
        ours_s, theirs_s = seconds(call, threshold)
        ours_s *= share_before_sending(irs) if "frame" in work else 1 / len(directions)
        exact = np.mean(10 ** (np.array(irs.codebook(directions).gains_db) / 20))
        gains = both_db(exact, np.mean([threshold_gain(to) for to in directions]))
        row(work, ours_s, "thresholding", theirs_s, f"{ours_s / theirs_s:.2f} times as long", gains)


def beams() -> None:
    def lattice(targets: np.ndarray) -> np.ndarray:
        lit = terms("lattice", 30, (60, 30)) * 900
        return np.array([lit * terms("lattice", 30, to) for to in targets])

    def anywhere(count: int) -> np.ndarray:
        return lattice(rng.uniform([-60, 0], [60, 180], (count, 2)))

    for name, problems in [
        ("random", [np.array([terms("random", 30) for _ in range(3)]) for _ in range(3)]),
        ("the paper's", [lattice([(0, 30), (-20, 30), (-40, 30)])]),
        ("mean of 8 on a lattice", [anywhere(3) for _ in range(8)]),
    ]:
        times, sums = [], []
        for z in problems:
            ours = partial(irsctl.multibeam, z, [1, -1])
            times.append(seconds(ours, partial(baselines.literal_multibeam, z), rounds=1))
            sums.append([abs(ours().values).sum(), baselines.literal_multibeam(z)])
            assert sums[-1][0] >= sums[-1][1] * (1 - 1e-9), "worse than Algorithm 5"
        ours_s, theirs_s = np.mean(times, axis=0)
        gains = both_db(*np.mean(sums, axis=0))
        faster(f"Three beams, {name}", ours_s, "literal Algorithm 5", theirs_s, gains)
    eight = partial(irsctl.multibeam, anywhere(8), [1, -1])
    gains = both_db(abs(eight().values).sum(), eight().bound)
    print(f"| Eight beams | {seconds(eight, rounds=3)[0]:.2f} s | its own bound | | | {gains} |")


def pattern() -> None:
    irs = irsctl.open("sim://", SURFACE)
    states, peer = irs.solve(TARGET).states, baselines.Peer()
    ours_s, theirs_s = seconds(
        lambda: irs.pattern(states).hemisphere(), partial(peer.pattern, states), rounds=3
    )
    theta, phi = np.arange(91), np.arange(360)
    field, points = irs.pattern(states).field(theta[:, None], phi), baselines.positions(30)
    signs = (1 - 2 * states.ravel()) / 900
    direct = np.array([[baselines.steering(points, t, p) @ signs for p in phi] for t in theta])
    error = np.abs(field - direct).max() / np.abs(direct).max()
    gains = both_db(np.abs(field).max(), np.abs(peer.pattern(states)).max() / 900)
    work = f"Hemisphere, 91 x 360 (off the direct sum by {error:.0e} of the peak)"
    faster(work, ours_s, "metasurface-py", theirs_s, gains)


def process() -> None:
    compiled = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as any installed package is
    run = partial(subprocess.run, capture_output=True, check=True, env=compiled)
    ours_s, theirs_s = seconds(
        partial(run, [Path(sys.executable).with_name("irsctl"), "steer", "--to", "-30,0"]),
        partial(run, [sys.executable, "-c", "import numpy, pydantic"]),
        rounds=15,
    )
    ratio = f"{ours_s / theirs_s:.2f} times as long"
    row(
        "`irsctl steer`, the whole process", ours_s, "`import numpy, pydantic`", theirs_s, ratio, ""
    )


if __name__ == "__main__":
    print(
        "| Work | Time | Baseline | Its time | Ratio | Gains in dB: ours / its |\n"
        + "|---" * 6
        + "|"
    )
    for section in (small, large, scaling, steering, beams, pattern, process):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
