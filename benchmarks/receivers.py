"""The direct path and receivers, by `tests/support/flawed_receivers.py`. Only `array` is real.

    python benchmarks/receivers.py [aligning] [delays] [prompt] [noise] [stopping] [array FOLDER]

A loss is in dB against the best states for the hidden truth: the median and (90th percentile).
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import irsctl

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

import flawed_receivers as receivers
from line_of_sight import SOURCE, Link
from phased_array import array_links

SEEDS = range(50)


def summary(losses):
    return f"{np.median(losses):.2f} ({np.percentile(losses, 90):.2f})"


def says(result, words):
    return any(words in warning for warning in result.warnings)


def aligning():
    print("| The direct path, against the beam | Receiver | Plain | Aligned | Worst change |")
    for below_db, is_coarse in [(20, False), (10, False), (0, False), (10, True)]:
        rows = []
        for seed in SEEDS:
            link, to = receivers.under_the_beam(seed, below_db)
            measure = receivers.whole_db(link) if is_coarse else link.power_db
            with link.open() as irs:
                beams = irs.steer(to, source=SOURCE), irs.steer(to, source=SOURCE, measure=measure)
            assert link.calls <= 8
            rows.append([link.loss_db(beam.states) for beam in beams])
        plain, aligned = np.transpose(rows)
        receiver = "Whole dB, 1 dB of noise" if is_coarse else "Power"
        worst = f"{(plain - aligned).min():+.2f}"
        print(f"| {-below_db} dB | {receiver} | {summary(plain)} | {summary(aligned)} | {worst} |")


def delays():
    print("| Receiver | Call | Budget | Loss | Named | Neither within 1 dB nor named |")
    kinds = {
        f"{n} late": (lambda link, n=n: receivers.late(link.power_db, n), "late") for n in (1, 2, 3)
    }
    cases = [(name, "find", budget) for budget in (128, 32) for name in kinds]
    cases += [
        ("2 late", "optimize", 256),
        ("A free phase", "find", 48),
        ("A free phase", "optimize", 256),
    ]
    cases += [("A running mean of 3", "find", budget) for budget in (128, 32)]
    cases.append(("A running mean of 3", "optimize", 512))
    kinds["A free phase"] = receivers.free_phase, "oscillator"
    kinds["A running mean of 3"] = lambda link: receivers.running_mean(link.power_db, 3), "running"
    for name, call, budget in cases:
        (receiver, words), rows = kinds[name], []
        for link in map(Link, SEEDS):
            with link.open() as irs:
                source = {"source": SOURCE} if call == "find" else {}
                result = getattr(irs, call)(receiver(link), budget, **source)
            assert link.calls <= budget
            rows.append([link.loss_db(result.states), says(result, words)])
        losses, named = np.transpose(rows)
        neither = np.sum((losses > 1) & (named == 0))
        print(
            f"| {name} | `{call}` | {budget} | {summary(losses)} | {named.sum():.0f} | {neither} |",
            flush=True,
        )


def prompt():
    print("| Prompt receiver | Call | Budget | Loss | False claims in 200 |")
    for name, call, budget, keys in [
        ("Power", "find", 32, {}),
        ("Complex", "find", 32, {}),
        ("Power, noise at 0 dB", "find", 32, {"noise_db": 0}),
        ("Complex, noise at 0 dB", "find", 32, {"noise_db": 0}),
        ("Power, 100 scattered elements", "optimize", 120, {"side": 10, "scattered": True}),
    ]:
        rows = []
        for link in (Link(seed, **keys) for seed in range(SEEDS[0], SEEDS[0] + 4 * len(SEEDS))):
            with link.open() as irs:
                measure = link.s21 if "Complex" in name else link.power_db
                result = getattr(irs, call)(
                    measure, budget, **({"source": SOURCE} if call == "find" else {})
                )
            claims = any(says(result, words) for words in ("late", "oscillator", "running"))
            rows.append([link.loss_db(result.states), claims])
        losses, claims = np.transpose(rows)
        print(
            f"| {name} | `{call}` | {budget} | {summary(losses)} | {claims.sum():.0f} |", flush=True
        )


def noise():
    print("| Direct path | Readings | `optimize` | Conditional sample mean | Seeds won |")
    for static_db, budget in [(12.5, 400), (12.5, 1000), (5, 400)]:
        rows = []
        for seed in SEEDS:
            measure = receivers.whole_db(link := receivers.scattered(seed, static_db))
            with link.open() as irs:
                ours = irs.optimize(measure, budget).states
            baseline = receivers.conditional_sample_mean(link, measure, budget)
            rows.append([link.loss_db(ours), link.loss_db(baseline)])
        ours, baseline = np.transpose(rows)
        won = np.sum(ours < baseline)
        print(
            f"| +{static_db} dB | {budget} | {summary(ours)} | {summary(baseline)} | {won} |",
            flush=True,
        )


def stopping():
    print("| Surface | Loss | Readings (most) | Seconds |")
    for side, seeds in ((32, SEEDS), (50, SEEDS[:5])):
        rows = []
        for link in (Link(seed, side) for seed in seeds):
            started = time.process_time()
            with link.open() as irs:
                states = irs.optimize(link.power_db).states
            rows.append([link.loss_db(states), link.calls, time.process_time() - started])
        losses, calls, seconds = np.transpose(rows)
        counts = f"{np.median(calls):.0f} ({calls.max():.0f}); over 400 in {np.sum(calls > 400)}"
        print(
            f"| {side}x{side} | {summary(losses)} | {counts} | {np.median(seconds):.1f} |",
            flush=True,
        )


def array(folder):
    """The 90 real links of bdomae/mmRAPID, each from its 36 random readings."""
    short_db, warned = np.transpose(list(array_links(Path(folder))))
    is_miss = short_db > 3
    print(
        f"{np.sum(~is_miss)} of {len(short_db)} within 3 dB. {np.sum(is_miss & (warned == 0))} "
        f"misses had no warning, and {np.sum(~is_miss & (warned > 0))} hits had one."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    for section in (aligning, delays, prompt, noise, stopping):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
    if "array" in sys.argv:
        array(sys.argv[-1])
