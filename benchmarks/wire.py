"""Sweeps over paced ptys, against the rate that the bytes on the wire allow."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import irsctl

STEPS = 200
ROUNDS = 3
SKETCH = """[custom]
set = [{ send = "P${digits}\\n", expect = "OK" }]
read = { send = "?\\n", expect = "S${digits}" }
"""
TABLES = {
    "native": "",
    "open-source-ris": "",
    "described": SKETCH,
    "acknowledged": '[custom]\nset = [{ send = "P${digits}\\n", expect = "OK" }]\n',
    "described in hex": SKETCH.replace("digits", "hex"),
}


def surface_file(folder: Path, protocol: str, tiles: int) -> Path:
    text = f"frequency_hz = 5.53e9\nrows = 16\ncolumns = {16 * tiles}\npitch_m = [0.02, 0.013]\n"
    text += f'protocol = "{"custom" if TABLES[protocol] else protocol}"\n{TABLES[protocol]}'
    text += "".join(f"[[tiles]]\norigin = [0, {16 * i}]\nshape = [16, 16]\n" for i in range(tiles))
    path = folder / f"{protocol}-{tiles}.toml"
    path.write_text(text)
    return path


@contextmanager
def paced(surface: Path, tiles: int, baud: int) -> Iterator[irsctl.Controller]:
    command = [sys.executable, "-m", "irsctl", "simulate", f"--surface={surface}", f"--baud={baud}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            ptys = [process.stdout.readline().decode().strip() for _ in range(tiles)]
            with irsctl.open(ptys, surface, baud=baud) as irs:
                yield irs
        finally:
            process.terminate()


def seconds_per_step(surface: Path, tiles: int, baud: int) -> tuple[float, float]:
    """In a sweep, and in separate calls of `apply`. The median of the rounds."""
    rounds = []
    with paced(surface, tiles, baud) as irs:
        book = irs.codebook(np.linspace(-60, 60, STEPS))
        for _ in range(ROUNDS):
            start = time.perf_counter()
            irs.sweep(book, lambda: -41.2, progress=False)
            middle = time.perf_counter()
            for states in book.states[: STEPS // 4]:
                irs.apply(states)
            rounds.append([(middle - start) / STEPS, (time.perf_counter() - middle) / (STEPS // 4)])
    return tuple(np.median(rounds, axis=0))


def bytes_per_step(surface: Path) -> float:
    with irsctl.open("sim://", surface) as irs:
        before = irs._rig.lines[0].bytes_carried
        irs.sweep(np.linspace(-60, 60, STEPS), lambda: -41.2, progress=False)
        return (irs._rig.lines[0].bytes_carried - before) / STEPS


def main() -> None:
    warnings.filterwarnings("ignore", ".*cannot be told apart")
    print("protocol           baud  bytes  steps/s  of the wire  4 tiles / 1: sweep  apply")
    with tempfile.TemporaryDirectory() as folder:
        for protocol in sys.argv[1:] or TABLES:
            one, four = (surface_file(Path(folder), protocol, tiles) for tiles in (1, 4))
            count = bytes_per_step(one)
            for baud in (115200, 921600):
                alone, wall = seconds_per_step(one, 1, baud), seconds_per_step(four, 4, baud)
                print(
                    f"{protocol:<16}{baud:>7}{count:>7.0f}{1 / alone[0]:>9.0f}"
                    f"{count * 10 / baud / alone[0]:>13.1%}"
                    f"{wall[0] / alone[0]:>20.2f}{wall[1] / alone[1]:>7.2f}"
                )


if __name__ == "__main__":
    main()
