"""A cell's predictions for a real sweep that it was not fitted to.

The sweep's own set-up (gain, floor, zero, pivot and direct paths) is fitted to 8 of its patterns,
and the other 19 are scored.
"""

from dataclasses import replace

import numpy as np

from irsctl.assembly import load_aperture
from irsctl.bench.turntable_readings import checked_set_up, load_readings
from irsctl.estimate.turntable.cell_fit import CellFit
from irsctl.estimate.turntable.direct_paths import position_means
from irsctl.estimate.turntable.verdict import baseline_score, score

SWEEPS = {"turntable_2m.csv": (2.0, 90), "turntable_1p5m.csv": (1.5, 92.1)}


def set_up(folder, name):
    depth_m, zero_deg = SWEEPS[name]
    ends = {"source_point": (-0.8, 0, depth_m), "to_point": (0.8, 0, depth_m)}
    turn = {"both_ends": True, "zero_deg": zero_deg, "phi_deg": 180}
    return ends | turn | {"patterns": folder / "turntable_patterns.csv"}


def scores(folder, name, calibration, seed):
    """For the calibration with every term of the set-up, and for the baselines."""
    aperture = load_aperture("open-source-ris", calibration, 5.5e9)
    readings = load_readings(folder / name, aperture, checked_set_up(set_up(folder, name)))
    surface, measured = readings.surface, readings.amplitudes
    is_known = np.random.default_rng(seed).permutation(27)[surface.pattern_of] < 8
    known = {"coupling": aperture.neighbours.terms} if aperture.neighbours else {}
    start = CellFit.start(surface, measured, is_known, known)
    fit = start.refined("gain", "zero_deg").with_pivot_found().refined("pivot_m", "direct_path")
    plain = replace(start, stiffness=1e9).solved(["gain", "floor", "zero_deg"])
    one_path = replace(fit, stiffness=1e9).solved(
        ["gain", "floor", "zero_deg", "pivot_m", "direct_path", "rim"]
    )
    means, at = position_means(measured, surface.position_of, is_known), surface.position_of
    rest = measured[~is_known]
    return {
        "with direct paths": score(rest, fit.predicted[~is_known], at[~is_known]),
        "with one direct path": score(rest, one_path.predicted[~is_known], at[~is_known]),
        "with a noise floor alone": score(rest, plain.predicted[~is_known], at[~is_known]),
        "each position's mean": baseline_score(rest, means[~is_known], at[~is_known]),
    }
