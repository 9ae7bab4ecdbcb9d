"""Calibration and steering with coupling, judged by full-wave physics.

    python benchmarks/coupling.py [full-wave] [uncoupled] [speed] [logs FOLDER]

`full-wave` needs the extra `bench`, for PyNEC. All but the logs is synthetic.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import irsctl

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
from full_wave import FullWave
from real_bench import ENDS, OPEN_SOURCE_RIS, RealBench

SEEDS = 5
CASES = {
    "two states": {},
    "two other states": {"first_deg": 30},
    "four states": {"states": 4, "first_deg": 45},
    "two states, power alone": {"power": True},
    "two states, no ground's reflection": {"ground": False},
    "the same, without the unit cell": {"ground": False, "has_cell": False},
    "two states, 15 degrees of spread, 2 dead": {"spread_deg": 15, "dead": 2},
}


def full_wave_runs(folder):
    """Each case, with the figures of each of its seeds."""
    from dipoles import port_model

    for pitch in ((0.5, 0.5), (0.35, 0.5)):
        ports = port_model(8, pitch)
        for name, case in CASES.items():
            rows = [_one_run(folder, ports, seed, **case) for seed in range(SEEDS)]
            yield f"pitch {pitch}, {name}", {key: [row[key] for row in rows] for key in rows[0]}


def full_wave(folder):
    print("8x8 dipoles: the median of the seeds, and in brackets the worst seed")
    for case, figures in full_wave_runs(folder):
        print(case)
        for key, values in figures.items():
            worst = min(values) if key == "null deeper by" else max(values)
            print(f"    {key:<26}{np.median(values):7.2f} ({worst:.2f})", flush=True)


def _one_run(folder, ports, seed, power=False, has_cell=True, **case):
    bench = FullWave(ports, seed=seed, **case)
    bench.cell = bench.cell if has_cell else None
    run = Path(tempfile.mkdtemp(dir=folder)) / "run.jsonl"
    files = [run.with_name(name) for name in ("with.csv", "without.csv")]
    coupled = bench.calibrate(files[0], power, run=run)
    plain = bench.calibrate(files[1], power, run=run, coupling=False)
    controllers = [irsctl.open("sim://", bench.described, file) for file in files]
    losses = bench.losses_db(controllers)
    nulls = [bench.null_depths_db(irs) for irs in controllers]
    wrongly = [
        len({row * 8 + column for row, column in one.suspected_dead} - set(bench.dead))
        for one in (coupled, plain)
    ]
    return {
        "held-out error": coupled.held_out_error_db,
        "  without coupling": plain.held_out_error_db,
        "median loss": np.median(losses[0]),
        "  without": np.median(losses[1]),
        "worst loss": losses[0].max(),
        "  without it": losses[1].max(),
        "null depth": np.median(nulls[0]),
        "null deeper by": np.median(nulls[1] - nulls[0]),
        "sound ones called dead": wrongly[0],
        "  uncoupled": wrongly[1],
    }


def uncoupled(folder):
    small = OPEN_SOURCE_RIS | {"rows": 8, "columns": 8}
    for name, described, kind in (
        ("16x16", OPEN_SOURCE_RIS, "s21"),
        ("16x16, power alone", OPEN_SOURCE_RIS, "power_db"),
        ("8x8", small, "s21"),
        ("8x8, four states", small | {"states": 4}, "s21"),
    ):
        kept = sum(
            RealBench(described, ENDS, seed)
            .calibrate(folder / f"{name}{seed}.csv", ENDS, kind, coupling=None)
            .coupled
            for seed in range(20)
        )
        print(f"{name}, without coupling: kept in {kept} of 20 seeds", flush=True)


def speed(folder):
    """The wire's time is that of real readings over a simulated line at 115200 baud."""
    described = {"frequency_hz": 5e9, "rows": 32, "columns": 32, "pitch_m": 0.03}
    ends, path = {"source_point": (-1, 0, 3), "to_point": (1.6, 0.6, 3)}, folder / "large.csv"
    with irsctl.open("sim://", described) as irs:
        meter = irs.instrument("sim://?coupling=1", **ends)
        result = irs.calibrate(meter, path, coupling=False, **ends)
    with irsctl.open("sim://?baud=115200", described) as irs:
        book = irs.codebook(np.linspace(-60, 60, 200))
        wire_s = _seconds(lambda: irs.sweep(book, lambda: 0.0)) / len(book) * result.readings
    refit = (
        "import resource, sys; from irsctl.__main__ import main\n"
        "try: main()\n"
        "finally: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, 'MB')"
    )
    command = [sys.executable, "-c", refit, "calibration", "measure", "-o", path]
    fit_s = _seconds(lambda: subprocess.run(command, check=True, timeout=600))
    print(f"32x32: the fit takes {fit_s:.1f} s, {fit_s / wire_s:.2f} of the readings' {wire_s:.1f}")
    with irsctl.open("sim://", described, path) as irs:
        for name, goals in (
            ("a beam", {}),
            ("a null", {"null": (-10, 40)}),
            ("low sidelobes", {"low_sidelobes": True}),
        ):
            times = [
                _seconds(irs.solve, (theta, 20), source=(-20, 0), **goals) for theta in (15, 30, 45)
            ]
            print(f"{name}: {min(times):.2f} to {max(times):.2f} s")


def _seconds(work, *arguments, **keys):
    started = time.perf_counter()
    work(*arguments, **keys)
    return time.perf_counter() - started


def main(arguments):
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    parts = {"full-wave": full_wave, "uncoupled": uncoupled, "speed": speed}
    with tempfile.TemporaryDirectory() as folder:
        for name, part in parts.items():
            if name in arguments or not arguments:
                part(Path(folder))
    if "logs" in arguments:
        from coupled_logs import report

        report(Path(arguments[arguments.index("logs") + 1]))


if __name__ == "__main__":
    main(sys.argv[1:])
