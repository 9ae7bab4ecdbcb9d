"""How many dB the exact solver gains over thresholding, for seeded directions.

    python benchmarks/gain.py [TABLE FREQUENCY]...

Each pair adds a measured unit cell at that frequency.
"""

import sys
import warnings

import numpy as np

import irsctl
from irsctl.formats.calibrations import read_calibration
from irsctl.model.units import frequency

SIDES = (4, 16, 64)


def margins(side: int, cells: np.ndarray) -> np.ndarray:
    surface = {"frequency_hz": 3e9, "rows": side, "columns": side, "pitch_m": 0.05}
    irs = irsctl.open("sim://", surface | {"states": cells.shape[-1]}, cells)
    ends = np.random.default_rng(0).uniform([0, 0], [60, 360], (300, 2, 2))
    beams = (irs.solve(to, source=source) for to, source in ends)
    return np.array([beam.gain_db - beam.threshold_gain_db for beam in beams])


def row(name: str, cells_for) -> None:
    found = (margins(side, np.asarray(cells_for(side * side))) for side in SIDES)
    print(f"| {name} | " + " | ".join(f"{np.median(m):.2f} ({m.max():.2f})" for m in found) + " |")


def imperfect(n: int) -> np.ndarray:
    rng = np.random.default_rng(1)
    return rng.uniform(0.75, 1, (n, 2)) * np.exp(
        1j * np.radians(rng.uniform([0, 160], [0, 180], (n, 2)))
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", irsctl.IrsWarning)
    print("| Cell | " + " | ".join(f"{side}x{side}" for side in SIDES) + " |\n" + "|---" * 4 + "|")
    row("Ideal, 1 bit", lambda _: [1, -1])
    row("Ideal, 2 bits", lambda _: [1, 1j, -1, -1j])
    row("The paper's imperfect pairs (synthetic)", imperfect)
    row("1 and 0.4 at 120° (synthetic)", lambda _: [1, 0.4 * np.exp(2j * np.pi / 3)])
    for path, given in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        cell = read_calibration(path, None).at(frequency(given)).ravel()
        row(f"{path.rpartition('/')[2]} at {given}", lambda _, cell=cell: cell)
