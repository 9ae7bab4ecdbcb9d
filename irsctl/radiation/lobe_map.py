"""Which target directions are free of grating lobes, in theory and by simulation.

The theory is the closed form of `grating.py`. The simulation solves each target exactly, and takes
the highest sidelobe over the hemisphere.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.exports.angle_grid import write_grid
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End, direction_of
from irsctl.plots.pattern_plots import draw_lobe_map
from irsctl.radiation.field import FarField
from irsctl.radiation.grating import LobeTheory, as_complex, phi_of, rotation, theory_of
from irsctl.radiation.pattern import angle_axis
from irsctl.radiation.peaks import find_peaks
from irsctl.support.arrays import Bools, Floats
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar
from irsctl.support.signatures import public

_FINEST_STEP_DEG = 0.5


class Scan(NamedTuple):
    """The widest lobe-free range of theta in the source's plane, at one tilt."""

    tilt_deg: float  # clockwise about the normal, seen from the front
    first_theta_deg: float
    last_theta_deg: float


def _width_deg(scan: Scan | None) -> float:
    return scan.last_theta_deg - scan.first_theta_deg if scan else 0


@public
@dataclass(frozen=True, eq=False)
class LobeMap:
    """The arrays are (theta, phi). In a tilted map, the source keeps to each target's plane."""

    source: End
    tilted: bool
    theta_deg: Floats
    phi_deg: Floats
    free: Bools  # by the closed form
    sidelobe_db: Floats | None  # of the best states for each target, over the hemisphere
    as_mounted: Scan | None
    best_tilt: Scan | None

    def save(self, path: PathLike) -> None:
        """Draw it as .png, .svg or .pdf, or write it as .csv."""
        if Path(path).suffix.lower() == ".csv":
            levels = {} if self.sidelobe_db is None else {"sidelobe_db": self.sidelobe_db}
            write_grid(path, self.theta_deg, self.phi_deg, {"free": self.free} | levels)
            return
        caption, scan = f"source at {self.source}", None
        source = None if self.tilted else direction_of(*self.source.uv, 90)
        if self.tilted:
            caption += ", turning with the plane of the scan"
        if self.tilted and (best := self.best_tilt):
            phi = phi_of(self.source) + best.tilt_deg
            scan = np.array(best[1:]) * (-1 if phi % 360 >= 180 else 1), phi % 180, best.tilt_deg
        angles = self.theta_deg, self.phi_deg
        draw_lobe_map(path, caption, angles, self.free, self.sidelobe_db, source, scan)


def map_lobes(
    aperture: Aperture, source: End, tilted: bool, step_deg: float, simulate: bool
) -> LobeMap:
    theta, phi = angle_axis(-90, 90, step_deg), angle_axis(0, 180, step_deg)
    if step_deg < _FINEST_STEP_DEG:
        raise InputError(f"step_deg: the finest step of a map is {_FINEST_STEP_DEG} degrees.")
    if tilted and not isinstance(source, Direction):
        raise InputError("source_point: a tilted map needs the source as a direction.")
    theory, plane = theory_of(aperture), phi_of(source)
    tilts = phi - plane if tilted else np.zeros_like(phi)
    free = _free(theory, source, theta, phi, tilts)
    candidates = np.array(sorted(np.arange(-90.0, 90), key=lambda tilt: (abs(tilt), -tilt)))
    scans = _widest_scans(theory, source, candidates)
    widest = max(map(_width_deg, scans))
    best = next((scan for scan in scans if scan and _width_deg(scan) >= widest - 0.5), None)
    result = LobeMap(source, tilted, theta, phi, free, None, scans[0], best)
    return replace(result, sidelobe_db=_simulate(aperture, result, tilts)) if simulate else result


def _free(theory: LobeTheory, source: End, theta: Floats, phi: Floats, tilts: Floats) -> Bools:
    sines = np.sin(np.radians(theta))
    pairs = zip(as_complex(source) * rotation(tilts), rotation(phi), strict=True)
    columns = [theory.free(turned_source, sines * plane) for turned_source, plane in pairs]
    return np.stack(columns, axis=1)


def _widest_scans(theory: LobeTheory, source: End, tilts: Floats) -> list[Scan | None]:
    """For each tilt, the widest range of theta that is free of lobes, or None."""
    theta = angle_axis(-90, 90, 0.25)
    scans: list[Scan | None] = []
    for tilt, free in zip(
        tilts, _free(theory, source, theta, phi_of(source) + tilts, tilts).T, strict=True
    ):
        starts, ends = np.flatnonzero(np.diff(free, prepend=False, append=False)).reshape(-1, 2).T
        if (ends - starts).max(initial=0) < 2:  # a single angle, where the image lobe is the beam
            scans.append(None)
        else:
            run = (ends - starts).argmax()
            scans.append(Scan(float(tilt), float(theta[starts[run]]), float(theta[ends[run] - 1])))
    return scans


def _simulate(aperture: Aperture, empty: LobeMap, tilts: Floats) -> Floats:
    levels = np.empty(empty.free.shape)
    with progress_bar("Lobe map", levels.size, None) as advance:
        for row, column in np.ndindex(levels.shape):
            source = empty.source
            target = Direction(empty.theta_deg.item(row), empty.phi_deg.item(column))
            if isinstance(source, Direction):
                source = Direction(source.theta_deg, source.phi_deg + tilts.item(column))
            states = aperture.best_states(aperture.terms(source, [target]))[0]
            field = FarField.of(aperture, states, source)
            level = find_peaks(field, [target.uv], precise=False).sidelobe_db
            levels[row, column] = math.nan if level is None else level
            advance("")
    return levels
