"""Predicted against measured lobe directions, on J. Rains's outdoor OpenRIS patterns.

The data (doi:10.5281/zenodo.7415741) is not shipped. Give a CSV file of it at 3.58 GHz with the
columns source_theta_deg, target_theta_deg, receiver_theta_deg and s21_db.
"""

import sys

import numpy as np

import irsctl

SURFACE = {"frequency_hz": 3.58e9, "rows": 16, "columns": 32, "pitch_m": 0.030}
WINDOW_DEG = 10


def strongest_near(theta: np.ndarray, level: np.ndarray, predicted: float) -> tuple[float, float]:
    near = np.flatnonzero(np.abs(theta - predicted) <= WINDOW_DEG)
    best = near[level[near].argmax()]
    return theta[best], level[best]


def main(path: str) -> None:
    data = np.loadtxt(path, delimiter=",", skiprows=1)
    irs = irsctl.open("sim://", SURFACE)
    print("| Source | Target | Main lobe | Measured | Twin lobe | Measured | Miss | Level |")
    print("|---" * 8 + "|")
    for source, target in sorted({(s, t) for s, t in data[:, :2] if abs(t) <= 45}, reverse=True):
        theta, level = data[(data[:, 0] == source) & (data[:, 1] == target)][:, 2:].T
        pattern = irs.solve(target, source=source).pattern()
        main_deg, main_db = strongest_near(theta, level, target)
        cells = [source, target, f"{pattern.metrics().peak.theta_deg:.1f}", main_deg]
        if twins := pattern.predicted_lobes:
            twin_deg, twin_db = strongest_near(theta, level, predicted := twins[0].theta_deg)
            cells += [f"{predicted:.1f}", twin_deg, f"{abs(twin_deg - predicted):.1f}"]
            cells += [f"{twin_db - main_db:+.1f} dB"]
        else:
            cells += ["none", "", "", ""]
        print("| " + " | ".join(c if isinstance(c, str) else f"{c:g}" for c in cells) + " |")


if __name__ == "__main__":
    main(sys.argv[1])
