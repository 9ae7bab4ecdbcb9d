"""Calibrating and finding in a room with a table, by `tests/support/room.py`. All is synthetic.

    python benchmarks/rooms.py [one_place] [three_places] [wiring] [coupling] [finding]

The constants were chosen with the seeds from 100 on. These are the seeds from 0.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import irsctl

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))

from real_bench import OPEN_SOURCE_RIS, PAIR, mounted
from room import CASES, METAL, PLACES, SPOILERS, WOOD, CoupledRoom, Room, level_ends

SEEDS = 20
HEADING = (
    "| Case | Median loss | Worst | With no file | Trusted | Trusted, yet worse than none | "
    "Most promised above the real gain | Seeds with a sound element called dead | Wiring accused |"
)


def fresh(folder):
    return Path(tempfile.mkdtemp(dir=folder))


def figures(room, result, path):
    loss, none = room.loss_db(path), room.loss_db(None)
    harmful = result.trusted and loss > none + 0.05
    excess = result.expected_gain_db - (none - loss) if result.trusted else -np.inf
    faults = room.falsely_dead(result) > 0, bool(result.wiring)
    return loss, none, result.trusted, harmful, excess, *faults


def report(case, rows, more=""):
    loss, none, trusted, harmful, excess, dead, accused = np.transpose(rows)
    print(
        f"| {case} | {np.median(loss):.2f} | {loss.max():.2f} | {np.median(none):.2f} | "
        f"{trusted.sum():.0f} | {harmful.sum():.0f} | {excess.max():+.2f} | {dead.sum():.0f} | "
        f"{accused.sum():.0f} |{more}",
        flush=True,
    )


def one_place(folder):
    print(HEADING)
    for case, (described, distance_m, kind, keys) in CASES.items():
        rows = []
        for seed in range(SEEDS):
            room = Room(described, ends := level_ends(distance_m), seed, **keys)
            path = fresh(folder) / "cal.csv"
            rows.append(figures(room, room.calibrate(path, ends, kind), path))
        report(case, rows)
    for spoiler in SPOILERS:
        rows = []
        for seed in range(SEEDS):
            room, path = Room(OPEN_SOURCE_RIS, PLACES[0], seed), fresh(folder) / "cal.csv"
            room.spoil(spoiler)
            rows.append(figures(room, room.calibrate(path, PLACES[0]), path))
        report(f"Wood, with {spoiler}", rows)


def three_places(folder):
    print(f"{HEADING} A run left out |")
    only_receiver = [PLACES[0] | {"to_point": place["to_point"]} for place in PLACES]
    cases = {
        "Wood": ({}, {}),
        "Metal, one run from power": ({"table": METAL}, {"kinds": ("s21", "power_db", "s21")}),
        "A 5 mm bow": ({"bow_m": 0.005}, {}),
        "The same, with only the receiver moved": ({"bow_m": 0.005}, {"places": only_receiver}),
        "Columns that err by 20 degrees": ({"columns_deg": 20}, {}),
        "By 15 degrees and 1.5 dB": ({"columns_deg": 15, "columns_db": 1.5}, {}),
    } | {f"One place with {spoiler}": ({}, {"spoilt_by": spoiler}) for spoiler in SPOILERS}
    for case, (keys, how) in cases.items():
        rows, left_out = [], 0
        for seed in range(SEEDS):
            room, own = Room(OPEN_SOURCE_RIS, PLACES[0], seed, **keys), fresh(folder)
            with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
                result = irs.fit_calibration(room.runs(own, **how), own / "cal.csv", coupling=False)
            rows.append(figures(room, result, own / "cal.csv"))
            left_out += any("left out" in check for check in result.checks)
        report(case, rows, f" {left_out} |")


def wiring(folder):
    """A wall of two tiles with a real step of 30 degrees between them, over half of the seeds."""
    for name, table in (("wood", WOOD), ("metal", METAL)):
        for mistake in ("turned by 180 degrees", "mirrored", "transposed", "inverted", None):
            named = trusted = 0
            for seed in range(SEEDS // 2):
                shown = mounted(mistake, 1, 2) if mistake else np.asarray
                room = Room(PAIR, PLACES[1], seed, table=table, shown=shown, step_deg=30)
                result = room.calibrate(fresh(folder) / "cal.csv", PLACES[1])
                found = [line.partition(".")[0] for line in result.wiring]
                named += found == ([f"tile 1 is {mistake}"] if mistake else [])
                trusted += result.trusted
            print(f"{name}, {mistake or 'no mistake'}: told rightly {named}, trusted {trusted}")


def coupling(folder):
    print("| Table | Places | Coupled | Real gain (least) | Trusted | Most promised above it |")
    for name, table in (("None", None), ("Wood", WOOD), ("Metal", METAL)):
        rows = {1: [], 3: []}
        for seed in range(SEEDS // 5):
            room, own = CoupledRoom(OPEN_SOURCE_RIS, PLACES[0], seed, table=table), fresh(folder)
            runs = room.runs(own)
            for count, figures in rows.items():
                with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
                    result = irs.fit_calibration(runs[:count], own / "cal.csv")
                gain_db = room.gain_db(own / "cal.csv")
                excess = result.expected_gain_db - gain_db if result.trusted else -np.inf
                figures.append([result.coupled, gain_db, result.trusted, excess])
        for count, figures in rows.items():
            coupled, gains_db, trusted, excess = np.transpose(figures)
            print(
                f"| {name} | {count} | {coupled.sum():.0f} | {np.median(gains_db):.2f} "
                f"({gains_db.min():.2f}) | {trusted.sum():.0f} | {excess.max():+.2f} |",
                flush=True,
            )


def finding(_):
    """A sure direction is wrong if it, and its twin, miss by over four of its own errors."""
    print("| Table | Sure | Sure, yet wrong | Worst miss of a sure one | Median loss of the link |")
    for name, table in (("None", None), ("Wood", WOOD), ("Metal", METAL)):
        rooms = [Room(OPEN_SOURCE_RIS, PLACES[0], seed, table=table) for seed in range(10 * SEEDS)]
        sure, wrong, miss_deg, loss_db = np.transpose([room.find(PLACES[0]) for room in rooms])
        print(
            f"| {name} | {sure.sum():.0f} | {(sure * wrong).sum():.0f} | "
            f"{(sure * miss_deg).max():.1f} degrees | {np.median(loss_db):.2f} dB |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for section in (one_place, three_places, wiring, coupling, finding):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section(Path(scratch))
