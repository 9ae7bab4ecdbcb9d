"""Which target directions are free of grating lobes, in theory and by simulation.

The theory is the closed form of `grating.py`. The simulation solves each target exactly, and takes
the highest sidelobe over the hemisphere.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.exports.angle_grid import write_grid
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End, Point, direction_of
from irsctl.plots.pattern_plots import draw_lobe_map
from irsctl.radiation.field import FarField
from irsctl.radiation.grating import WITHIN_DB, LobeTheory, as_complex, phi_of, rotation, theory_of
from irsctl.radiation.pattern import angle_axis
from irsctl.radiation.peaks import find_peaks
from irsctl.support.arrays import Bools, Floats
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar
from irsctl.support.signatures import public

_FINEST_STEP_DEG = 0.5
_HALF_POWER_WIDTHS = 0.443  # from a lobe's peak to 3 dB down, against the way to its first null


class Scan(NamedTuple):
    """The widest lobe-free range of theta in the source's plane, at one tilt.

    If the map was simulated, the simulation has confirmed the range at every whole degree.
    """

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
    aperture.check_source(source)
    if aperture.surface.has_gaps:
        warn(
            "the closed form takes the grid as full, so it misses any lobes that the gaps between "
            "these elements cause. Only the simulated sidelobes include those."
        )
    theory, plane = theory_of(aperture), phi_of(source)
    tilts = phi - plane if tilted else np.zeros_like(phi)
    free = _free(theory, source, theta, phi, tilts)
    if not simulate:
        return LobeMap(source, tilted, theta, phi, free, None, *_widest_scans(theory, source))
    # The closed form takes a lobe for a point, but a real one reaches in from beyond the horizon.
    with_width = replace(theory, horizon=1 + _HALF_POWER_WIDTHS * aperture.lobe_widths.max())
    proposed = (_widest_scans(one, source)[1] for one in (theory, with_width))
    tried = dict.fromkeys([0.0, *(scan.tilt_deg for scan in proposed if scan)])
    level_db = partial(_sidelobe_db, aperture, source)
    scans = [_simulated_scan(theory, source, tilt, level_db) for tilt in tried]
    levels = np.empty(free.shape)
    with progress_bar("Lobe map", levels.size, None) as advance:
        for row, column in np.ndindex(levels.shape):
            levels[row, column] = level_db(theta.item(row), phi.item(column), tilts.item(column))
            advance("")
    return LobeMap(source, tilted, theta, phi, free, levels, scans[0], max(scans, key=_width_deg))


def _free(theory: LobeTheory, source: End, theta: Floats, phi: Floats, tilts: Floats) -> Bools:
    sines = np.sin(np.radians(theta))
    pairs = zip(as_complex(source) * rotation(tilts), rotation(phi), strict=True)
    columns = [theory.free(turned_source, sines * plane) for turned_source, plane in pairs]
    return np.stack(columns, axis=1)


def _widest_scans(theory: LobeTheory, source: End) -> tuple[Scan | None, Scan | None]:
    """By the closed form: as mounted, and at the least tilt that comes near the widest of all."""
    theta = angle_axis(-90, 90, 0.25)
    tilts = np.array(sorted(np.arange(-90.0, 90), key=lambda tilt: (abs(tilt), -tilt)))
    free = _free(theory, source, theta, phi_of(source) + tilts, tilts)
    scans = [_longest_run(tilt, theta, one) for tilt, one in zip(tilts, free.T, strict=True)]
    widest = max(map(_width_deg, scans))
    return scans[0], next(
        (scan for scan in scans if scan and _width_deg(scan) >= widest - 0.5), None
    )


def _simulated_scan(
    theory: LobeTheory, source: End, tilt: float, level_db: Callable[[float, float, float], float]
) -> Scan | None:
    """The widest range, in whole degrees, that the closed form and the simulation find free."""
    theta, phi = angle_axis(-90, 90, 1), phi_of(source) + tilt
    free = _free(theory, source, theta, np.array([phi]), np.array([tilt]))[:, 0]
    free[free] = [not level_db(angle, phi, tilt) >= -WITHIN_DB for angle in theta[free].tolist()]
    return _longest_run(tilt, theta, free)


def _longest_run(tilt: float, theta: Floats, free: Bools) -> Scan | None:
    starts, ends = np.flatnonzero(np.diff(free, prepend=False, append=False)).reshape(-1, 2).T
    if (ends - starts).max(initial=0) < 2:  # a single angle, where the image lobe is the beam
        return None
    run = (ends - starts).argmax()
    return Scan(float(tilt), float(theta[starts[run]]), float(theta[ends[run] - 1]))


def _sidelobe_db(aperture: Aperture, source: End, theta: float, phi: float, tilt: float) -> float:
    """Of the best states for one target, with the source turned by `tilt`. NaN if there is none."""
    if isinstance(source, Direction):
        source = Direction(source.theta_deg, source.phi_deg + tilt)
    elif tilt:
        turned = complex(source[0], source[1]) * cmath.rect(1, math.radians(tilt))
        source = Point(turned.real, turned.imag, source[2])
    target = Direction(theta, phi)
    states = aperture.best_states(aperture.terms(source, [target]))[0]
    level = find_peaks(
        FarField.of(aperture, states, source), [target.uv], precise=False
    ).sidelobe_db
    return math.nan if level is None else level
