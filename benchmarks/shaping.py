"""Nulls, sidelobes, bandwidth and fair beams on seeded cases, judged by a direct sum.

    python benchmarks/shaping.py [SECTION ...] [--cell TABLE]

TABLE is a unit cell for 5.15 to 5.875 GHz: frequency in GHz, then each state's phase in degrees.
"""

import argparse
import time
import warnings

import numpy as np

import irsctl

LIGHT = 299_792_458.0
HALF = LIGHT / 6e9


def db(value: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.abs(value) + 1e-30)


def uv(*directions: tuple) -> np.ndarray:
    theta, phi = np.radians(directions).T
    return np.sin(theta)[:, None] * np.stack([np.cos(phi), np.sin(phi)], axis=1)


def steering(shape: tuple, points: np.ndarray, pitch=(HALF, HALF), frequency_hz=3e9) -> np.ndarray:
    """(points, n), at normal incidence."""
    row, column = np.indices(shape).reshape(2, -1)
    places = np.stack([column * pitch[0], -row * pitch[1]])
    return np.exp(2j * np.pi * frequency_hz / LIGHT * points @ places) / len(row)


def surface(shape: tuple, calibration=None, **keys) -> irsctl.Controller:
    described = {"frequency_hz": 3e9, "rows": shape[0], "columns": shape[1], "pitch_m": HALF}
    return irsctl.open("sim://", described | keys, calibration)


def weights(irs: irsctl.Controller, states: np.ndarray) -> np.ndarray:
    return np.take_along_axis(irs.reflections, states[..., None], 2).ravel()


def imperfect(rng: np.random.Generator, n: int) -> np.ndarray:
    turns = np.radians(rng.uniform([0, 160], [0, 180], (n, 2)))
    return rng.uniform(0.75, 1, (n, 2)) * np.exp(1j * turns)


def apart(rng: np.random.Generator, count: int, distance: float) -> list[tuple]:
    """Directions that keep away from each other and from each other's twins."""
    while True:
        directions = [tuple(one) for one in rng.uniform([10, 0], [60, 360], (count, 2))]
        points = np.concatenate([uv(*directions), -uv(*directions)])
        if np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1].min() > distance:
            return directions


def timed(irs: irsctl.Controller, to: object, **goals) -> tuple[np.ndarray, float]:
    started = time.perf_counter()
    states = irs.solve(to, **goals).states
    return states, time.perf_counter() - started


def report(title: str, **columns: list) -> None:
    spreads = (
        f"{name} {np.median(v):.3g} ({np.min(v):.3g} to {np.max(v):.3g})"
        for name, v in columns.items()
    )
    print(f"{title}: {'; '.join(spreads)}")


def nulls(_: str) -> None:
    rows = []
    for rng in map(np.random.default_rng, range(60)):
        irs, (to, *quiet) = surface((16, 16), imperfect(rng, 256)), apart(rng, 3, 0.2)
        states, seconds = timed(irs, to, null=quiet)
        z = steering((16, 16), uv(to, *quiet))
        beam, *leaks = db(z @ weights(irs, states))
        rows.append(
            [max(leaks) - beam, db(z[0] @ weights(irs, irs.solve(to).states)) - beam, seconds]
        )
    report(
        "Two nulls on 16x16",
        **dict(zip(("shallower", "loss", "s"), np.transpose(rows), strict=True)),
    )


def sidelobe_db(w: np.ndarray, shape: tuple, to: tuple) -> float:
    """The highest local maximum on a fine grid, other than the beam."""
    axis = np.linspace(-1, 1, 801)
    along, down = (np.exp(1j * np.pi * np.outer(np.arange(n), axis)) for n in shape[::-1])
    field = np.abs(down.T.conj() @ w.reshape(shape) @ along) * (axis**2 + axis[:, None] ** 2 <= 1)
    padded = np.pad(field, 1)
    is_peak = field >= np.max(
        [padded[r : r + 801, c : c + 801] for r, c in np.ndindex(3, 3)], axis=0
    )
    u, v = uv(to)[0]
    in_beam = np.hypot((axis - u) * shape[1], (axis[:, None] - v) * shape[0]) < 1.2
    return db(field[is_peak & ~in_beam].max() / field[in_beam].max())


def sidelobes(_: str) -> None:
    rows = []
    for seed, theta in enumerate(np.arange(-45, 45.1, 2.5)):
        irs, to = surface((30, 30), prephase={"fraction": 0.5, "seed": seed}), (theta, 0)
        states, seconds = timed(irs, to, low_sidelobes=True, max_loss_db=1.2)
        both = [weights(irs, one) for one in (irs.solve(to).states, states)]
        exact_db, gain_db = db(steering((30, 30), uv(to))[0] @ np.transpose(both))
        rows.append([*(sidelobe_db(w, (30, 30), to) for w in both), exact_db - gain_db, seconds])
    names = "exact", "searched", "loss", "s"
    report("Sidelobes on 30x30", **dict(zip(names, np.transpose(rows), strict=True)))


def bandwidth(cell: str | None) -> None:
    if not cell:
        print("Bandwidth: give --cell")
        return
    ghz, *phases = np.loadtxt(cell, skiprows=1).T
    band, pitch = (5.15e9, 5.875e9), (0.020, 0.013)
    frequencies = np.linspace(*band, 291)
    table = np.exp(
        1j * np.array([np.interp(frequencies, ghz * 1e9, np.unwrap(np.radians(p))) for p in phases])
    )
    for shape in ((16, 16), (32, 32)):
        irs, rows = surface(shape, cell, frequency_hz=sum(band) / 2, pitch_m=pitch), []
        for to in np.random.default_rng(0).uniform([0, 0], [60, 360], (30, 2)):
            z = np.array([steering(shape, uv(to), pitch, f)[0] for f in frequencies])
            states, seconds = timed(irs, to, band=band)
            worst = [
                db((table[s.ravel()].T * z).sum(axis=1)).min()
                for s in (irs.solve(to).states, states)
            ]
            rows.append([worst[1] - worst[0], seconds])
        report(f"Band on {shape}", **dict(zip(("gained", "s"), np.transpose(rows), strict=True)))


def fairness(_: str) -> None:
    rows = []
    for rng in map(np.random.default_rng, range(30)):
        irs, to = surface((30, 30), imperfect(rng, 900)), apart(rng, 3, 0.1)
        states, seconds = timed(irs, to, fair=True)
        fair, summed = (
            db(steering((30, 30), uv(*to)) @ weights(irs, s))
            for s in (states, irs.solve(to).states)
        )
        rows.append([np.ptp(fair), fair.min() - summed.min(), seconds])
    names = "spread", "weakest gained", "s"
    report("Three fair beams", **dict(zip(names, np.transpose(rows), strict=True)))


def brute_force(_: str) -> None:
    """All 65,536 patterns of a half-prephased 2x8 surface, with the same limit on the loss."""
    shape, gaps = (2, 8), {"nulls": [], "sidelobes": [], "band": [], "fair": []}
    every = (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    for rng in map(np.random.default_rng, range(12)):
        pairs = imperfect(rng, 16) * 1j ** rng.permutation(np.arange(16) % 2)[:, None]
        irs, w = surface(shape, pairs), pairs[np.arange(16), every]
        to, *others = [
            (theta, 0) for theta in rng.permutation([-50, -15, 25]) + rng.uniform(-5, 5, 3)
        ]

        def found(*arguments, irs=irs, **goals) -> int:
            return irs.solve(*arguments, **goals).states.ravel() @ (1 << np.arange(16))

        levels = db(w @ steering(shape, uv(to, *others)).T)
        allowed = np.flatnonzero(levels[:, 0] >= levels[:, 0].max() - 1)
        depths = levels[:, 1:].max(axis=1) - levels[:, 0]
        gaps["nulls"].append(depths[found(to, null=others)] - depths[allowed].min())
        weakest = levels.min(axis=1)
        gaps["fair"].append(weakest.max() - weakest[found([to, *others], fair=True)])
        across = [steering(shape, uv(to), frequency_hz=f)[0] for f in np.linspace(2.4e9, 3.6e9, 41)]
        worst = db(w @ np.transpose(across)).min(axis=1)
        gaps["band"].append(worst.max() - worst[found(to, band=(2.4e9, 3.6e9))])
        lowest = min(sidelobe_db(w[index], shape, to) for index in allowed)
        gaps["sidelobes"].append(sidelobe_db(w[found(to, low_sidelobes=True)], shape, to) - lowest)
    report("Gaps to the optimum on 2x8, in dB", **gaps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*")
    parser.add_argument("--cell")
    given = parser.parse_args()
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    print("Medians and ranges; levels in dB")
    for section in (nulls, sidelobes, bandwidth, fairness, brute_force):
        if section.__name__ in given.sections or not given.sections:
            section(given.cell)
