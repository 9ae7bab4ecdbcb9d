"""Finding and tracking a receiver, on the synthetic link of tests/support/line_of_sight.py.

Name sections to run only those. `real_log FILE` takes a log of 514 lines: dBm, then hex states.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
import warnings
from itertools import islice, product
from pathlib import Path

import numpy as np

import irsctl

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

from line_of_sight import SOURCE, Link

SEEDS = range(1000, 1100)  # none that the methods' constants were chosen on
MISS_DB = 3
ECHOES = {"echoes_db": (-10, -13)}
FIND_CASES = (
    ("16x16", {}, (10, 11, 12, 13, 14, 16, 24)),
    ("32x32", {"side": 32}, (14, 16, 20, 32)),
    ("16x16, echoes", ECHOES, (32,)),
    ("16x16, near", {"near": 0.2}, (24,)),
    ("16x16, noise 0 dB", {"noise_db": 0}, (32, 64)),
)
TRACK_CASES = (0.05, 1, SEEDS), (0.1, 1, SEEDS[:20]), (0.05, 30, SEEDS[:20])
OPTIMIZE_LINKS = ("In sight", {}), ("Echoes", ECHOES), ("Gaussian", {"scattered": True})
OPTIMIZE_BUDGETS = 32, 256, 1024
WIRE_S = 66 * 10 / 115200  # a 16x16 native tile's update, with its reply


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def spread(losses: list[float]) -> str:
    return f"{np.median(losses):.2f} | {np.percentile(losses, 90):.2f}"


def find_runs(setting: dict, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """Each seed's loss, and whether it was called sure."""
    losses, sure = [], []
    for seed in SEEDS:
        with (link := Link(seed, **setting)).open() as irs:
            found = irs.find(link.power_db, budget, source=SOURCE, seed=seed)
        losses.append(link.loss_db(found.states))
        sure.append(found.sure)
    return np.array(losses), np.array(sure)


def finding() -> None:
    row("Link", "Method", "Readings", "Median", "90th percentile", "Misses", "Called sure", "Sure")
    for name, setting, budgets in FIND_CASES:
        sweep(name, setting)
        for budget in budgets:
            losses, sure = find_runs(setting, budget)
            missed = losses > MISS_DB
            counts = missed.sum(), (missed & sure).sum(), sure.sum()
            row(name, "find", budget, spread(losses), *counts)


def sweep(name: str, setting: dict) -> None:
    """One beam a beamwidth, over the directions that a receiver may have."""
    link, losses = Link(0, **setting), []
    axis = np.arange(-1, 1.01, 2 / link.side)
    uv = np.array([u + 1j * v for u, v in product(axis, axis)])
    uv = uv[np.abs(uv) <= np.sin(np.radians(60)) + 1 / link.side]
    with link.open() as irs:
        directions = np.degrees([np.arcsin(np.abs(uv)), np.angle(uv)]).T
        beams = irs.codebook(directions, source=SOURCE).states
    for seed in SEEDS:
        link = Link(seed, **setting)
        levels = [link.set(states) or link.power_db() for states in beams]
        losses.append(link.loss_db(beams[np.argmax(levels)]))
    row(name, "sweep", len(beams), spread(losses), (np.array(losses) > MISS_DB).sum(), "", "")


def choosing() -> None:
    """All that irsctl does from the end of one reading to the next latch."""
    for call in ("find", "track"):
        gaps = []
        for seed in SEEDS[:30]:
            link, marks = Link(seed), []

            def latch(states: np.ndarray, link: Link = link, marks: list = marks) -> None:
                marks.append(time.perf_counter())
                link.set(states)

            def measure(link: Link = link, marks: list = marks) -> float:
                level = link.power_db()
                marks.append(time.perf_counter())
                return level

            with link.open(latch) as irs:
                result = getattr(irs, call)(measure, 24, source=SOURCE)
                if call == "track":
                    next(result)
                    marks[:] = marks[-1:]
                    list(islice(result, 50))
            gaps.append(np.diff(marks[call == "find" :])[::2][6 * (call == "find") :])
        shares = np.concatenate(gaps) / WIRE_S
        print(
            f"{call}: a choice takes {np.median(shares):.2f} of the wire's time at the median, "
            f"{shares.mean():.2f} on average; {np.mean(shares > 1):.0%} of them take longer"
        )


def track_runs(speed: float, slip_deg: float, seeds: range) -> tuple[list[float], list[float]]:
    """Each seed's mean loss: while it follows, and with the first search."""
    following, whole = [], []
    for seed in seeds:
        with (link := Link(seed, speed=speed, slip_deg=slip_deg)).open() as irs:
            list(islice(irs.track(link.power_db, source=SOURCE, seed=seed), 1000))
        following.append(np.mean(link.losses_db[-1000:]))
        whole.append(np.mean(link.losses_db))
    return following, whole


def tracking() -> None:
    row("Beamwidths a reading", "Direct path's turn", "Mean loss", "With the first search", "Worst")
    for speed, slip_deg, seeds in TRACK_CASES:
        following, whole = track_runs(speed, slip_deg, seeds)
        row(
            speed, slip_deg, *(f"{x:.2f}" for x in (np.mean(following), np.mean(whole), max(whole)))
        )


def recovering() -> None:
    """Readings from a jump until it tracks again within 1.5 dB."""
    for speed in (1e-9, 0.05):
        counts = []
        for seed in SEEDS:
            with (link := Link(seed, speed=speed)).open() as irs:
                steps = irs.track(link.power_db, source=SOURCE, seed=seed)
                list(islice(steps, 100))
                link.jump()
                before = link.calls
                for step in islice(steps, 500):
                    if step.status == "tracking" and link.losses_db[-1] < 1.5:
                        break
            counts.append(link.calls - before)
        print(
            f"At {speed:.2f} beamwidths a reading: median {np.median(counts):.0f} readings, 90th "
            f"percentile {np.percentile(counts, 90):.0f}, most {max(counts)}; "
            f"{sum(count <= 64 for count in counts)} of {len(counts)} within 64"
        )


def optimize_runs(setting: dict, budget: int) -> list[float]:
    losses = []
    for seed in SEEDS[: 100 if budget < 100 else 20]:
        with (link := Link(seed, **setting)).open() as irs:
            losses.append(link.loss_db(irs.optimize(link.power_db, budget, seed=seed).states))
    return losses


def optimising() -> None:
    row("Link", "Readings", "Median", "90th percentile")
    for (name, setting), budget in product(OPTIMIZE_LINKS, OPTIMIZE_BUDGETS):
        row(name, budget, spread(optimize_runs(setting, budget)))


def real_log() -> None:
    """It alone uses private modules, which `against_release.py` could not find in a release."""
    from irsctl.estimate.link.model_choice import LinkEstimator
    from irsctl.estimate.observations import Observations

    lines = Path(sys.argv[sys.argv.index("real_log") + 1]).read_text().split()
    levels = np.array([float(line.split(",")[0]) for line in lines])
    states = np.array([[*f"{int(line.split(',')[1], 16):0256b}"] for line in lines]).astype(int)
    observations, halves = (
        Observations.of(states, 10 ** (levels / 20)),
        (slice(257), slice(257, None)),
    )
    aperture = irsctl.open("sim://", "open-source-ris")._rig.aperture
    for (fitted, rest), method in product((halves, halves[::-1]), ("fit", "by_lines")):
        fit = getattr(LinkEstimator(aperture), method)(observations.select(fitted))
        misses = 20 * np.log10(np.abs(fit.predict(states[rest])[:, 0])) - levels[rest]
        print(f"From line {fitted.start or 0}, {method}: {np.sqrt(np.mean(misses**2)):.2f} dB rms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    for section in (finding, choosing, tracking, recovering, optimising, real_log):
        if section.__name__ in sys.argv or (len(sys.argv) == 1 and section is not real_log):
            section()
