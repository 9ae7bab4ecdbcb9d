"""Measured levels beside the predicted ones: their offset, and each lobe's pointing error.

The offset is the median of the residuals, measured less predicted in dB, over the angles where the
prediction is strong. A lobe's angle is the vertex of a parabola fitted to its highest samples.
"""

import math
from collections.abc import Callable
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsctl.errors import InputError, warn
from irsctl.model import unit_checks
from irsctl.model.aperture import levels_db
from irsctl.model.geometry import Direction, End, Point, direction_of
from irsctl.plots.canvas import canvas, for_notebook, users_axes
from irsctl.plots.pattern_plots import draw_comparison
from irsctl.radiation.field import Scene
from irsctl.radiation.pictures import caption_of
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike
from irsctl.support.signatures import public

MAX_SAMPLES = 100_000
_STRONG_DB = 10  # below the highest prediction; weaker levels drown in a bench's own echoes
_NULL_LEVEL_DB = -100


class LobeMiss(NamedTuple):
    predicted_deg: float
    measured_deg: float | None  # None if the readings have no peak between this lobe's nulls
    miss_deg: float | None  # measured less predicted
    level_db: float  # predicted, against the highest lobe


@public
class Comparison:
    """Get one from `Pattern.compare`."""

    def __init__(
        self, scene: Scene, angles: ArrayLike, measured: ArrayLike, phi_deg: float, both_ends: bool
    ) -> None:
        self._scene, self._phi_deg = scene, None if both_ends else phi_deg
        predict = (_turned if both_ends else _along_cut)(scene, phi_deg)
        angles, measured = _checked(angles, measured)
        _warn_of_set_up(scene, angles, measured, self._phi_deg)
        step_deg = math.degrees(min(scene.field.lobe_widths.min(), 0.2)) / 24
        fine = np.linspace(angles[0], angles[-1], 3 + int(np.ptp(angles) / step_deg))
        curve = predict(fine)
        predicted = predict(angles) if len(angles) < len(fine) else np.interp(angles, fine, curve)
        if (is_seen := ~np.isnan(predicted)).sum() < 3:
            raise InputError("angles_deg: an antenna is behind the surface at nearly all of them.")
        fine, curve = fine[~np.isnan(curve)], curve[~np.isnan(curve)]
        angles, measured, predicted = angles[is_seen], measured[is_seen], predicted[is_seen]
        if predicted.max() < _NULL_LEVEL_DB:
            raise InputError(
                "the prediction is a null all along this cut, so no offset can be fitted. Check "
                "the states and phi_deg."
            )
        residuals = (measured - predicted)[predicted >= predicted.max() - _STRONG_DB]

        self.angles_deg: Floats = angles
        """Rising, each once, and only those with the antennas in front of the surface."""
        self.measured_db: Floats = measured
        self.offset_db = float(np.median(residuals))
        """Measured less predicted: the median, where the prediction is within 10 dB of its top."""
        self.predicted_db: Floats = predicted + self.offset_db
        """With that offset."""
        self.rms_db = float(np.sqrt(np.mean((residuals - self.offset_db) ** 2)))
        """What the offset leaves there."""
        self.lobes = _lobe_pointing_errors(fine, curve, angles, measured, predicted)
        """Those predicted within 10 dB of the highest, the highest first."""
        self._curve = fine, curve + self.offset_db

    def plot(self, ax: Any = None) -> Any:
        """Draw it onto Matplotlib axes, or into a new pyplot figure. Returns the axes."""
        axes, measured = users_axes(ax), (self.angles_deg, self.measured_db)
        pointing_errors = [
            (lobe.predicted_deg, lobe.miss_deg) for lobe in self.lobes[:6] if lobe.level_db > -6
        ]
        draw_comparison(axes, self._curve, measured, self.offset_db, pointing_errors, self._phi_deg)
        return axes

    def save(self, path: PathLike) -> None:
        """Draw it as .png, .svg or .pdf."""
        self._draw(path)

    def _draw(self, path: PathLike | BytesIO) -> None:
        with canvas(path, 1, 1, caption_of(self._scene)) as (axes,):
            self.plot(axes)

    def _repr_png_(self) -> bytes | None:
        return for_notebook(self._draw)

    def __repr__(self) -> str:
        return f"<Comparison: an offset of {self.offset_db:.1f} dB leaves {self.rms_db:.1f} dB rms>"


def _checked(given_angles: ArrayLike, given_levels: ArrayLike) -> tuple[Floats, Floats]:
    """Rising angles, and levels in dB. Several readings at one angle give their mean power."""
    try:
        angles, levels = np.asarray(given_angles, float), np.asarray(given_levels)
        levels = levels_db(levels) if np.iscomplexobj(levels) else levels.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"angles_deg and measured_db: give two lists of numbers: {error}."
        ) from None
    if angles.ndim != 1 or angles.shape != levels.shape or len(angles) > MAX_SAMPLES:
        raise InputError(
            f"angles_deg has shape {angles.shape} and measured_db {levels.shape}. Give one level "
            f"for each angle, and at most {MAX_SAMPLES}."
        )
    if not (is_valid := (np.abs(angles) <= 90) & (np.abs(levels) <= 300)).all():
        bad = is_valid.argmin()
        raise InputError(
            f"reading {bad} is {levels[bad]:g} dB at {angles[bad]:g} degrees. Give levels in dB, "
            "and angles from -90 to 90: take off the turntable's zero."
        )
    angles, which = np.unique(angles, return_inverse=True)
    if len(angles) < 3:
        raise InputError("angles_deg: give at least three different angles.")
    return angles, 10 * np.log10(np.bincount(which, 10 ** (levels / 10)) / np.bincount(which))


def _along_cut(scene: Scene, phi_deg: float) -> Callable[[Floats], Floats]:
    along = Direction(90, phi_deg).uv
    return lambda theta: levels_db(scene.field.at(*np.outer(along, np.sin(np.radians(theta)))))


def _turned(scene: Scene, phi_deg: float) -> Callable[[Floats], Floats]:
    """The gain against a turntable's angle; NaN once either antenna has passed the surface's plane.

    Both antennas are rotated towards `phi_deg`, by Rodrigues' formula.
    """
    if len(scene.targets) != 1:
        raise InputError(
            "both_ends: give the pattern one target, where the receiver is at an angle of 0."
        )
    aperture, along = scene.aperture, np.array([*Direction(90, phi_deg).uv, 0])
    generator = np.outer(along, [0, 0, 1]) - np.outer([0, 0, 1], along)

    def level_db(angle: float) -> float:
        turn = np.eye(3) + math.sin(angle) * generator
        turn += (1 - math.cos(angle)) * generator @ generator
        ends: list[End] = []
        slant = 1.0
        for end, side in ((scene.source, aperture.surface.source_side), (scene.targets[0], 1)):
            x, y, z = turn @ [*end.uv, side * math.sqrt(max(0, 1 - math.hypot(*end.uv) ** 2))]
            if side * z < 1e-3:
                return math.nan
            slant *= abs(z) ** scene.cosine
            is_far, scale = isinstance(end, Direction), math.hypot(*end)
            ends.append(direction_of(x, y) if is_far else Point(scale * x, scale * y, scale * z))
        field = aperture.field(scene.states, aperture.terms(ends[0], ends[1:]), ends[0])
        return float(levels_db(slant * field[0]))

    return lambda angles: np.array([level_db(angle) for angle in np.radians(angles)])


def _warn_of_set_up(scene: Scene, angles: Floats, measured: Floats, phi_deg: float | None) -> None:
    lobe = min(scene.field.lobe_widths.min(), 0.5)
    if np.median(np.diff(angles)) > (width_deg := math.degrees(lobe)):
        warn(
            "these angles are too far apart to compare lobes. "
            f"Step by under {width_deg / 2:.2g} degrees."
        )
    if np.abs(measured).max() < 1.5 and measured.min() >= 0:
        warn("these levels look like watts or magnitudes, but are taken as dB.")
    for message in unit_checks.position_warnings(
        [Direction(angle, 0) for angle in angles[[0, -1]].tolist()]
    ):
        warn(message)
    if phi_deg is not None and scene.targets:
        across = np.dot(scene.aims, Direction(90, phi_deg + 90).uv)
        if np.abs(across).min() > scene.field.lobe_widths.max() / 2:
            warn(
                f"the beam does not lie in the plane at phi = {phi_deg:g}, where these angles are "
                "taken to be. Check phi_deg (--phi)."
            )


def _lobe_pointing_errors(
    fine: Floats, curve: Floats, angles: Floats, measured: Floats, predicted: Floats
) -> list[LobeMiss]:
    """How far each strong lobe was measured from its predicted angle.

    The prediction is sampled at the measured angles, and its peak is found in the same way. So
    coarse sampling shifts both peaks alike, and adds no error.
    """

    def peak(levels: Floats, within: np.ndarray, reach: float) -> float | None:
        if not (len(within) and 0 < (best := within[levels[within].argmax()]) < len(angles) - 1):
            return None
        is_peak = levels[best - 1] < levels[best] >= levels[best + 1]
        return _vertex(angles, levels, best, reach) if is_peak else None

    rises = np.diff(curve) > 1e-9
    tops, dips = (1 + np.flatnonzero(a[:-1] & ~a[1:]) for a in (rises, ~rises))
    edges, lobes = np.r_[-np.inf, fine[dips], np.inf], []
    for top in tops[curve[tops] >= curve.max() - _STRONG_DB]:
        low, high = edges[np.searchsorted(edges, fine[top]) - 1 :][:2]
        width = np.ptp(fine[(fine >= low) & (fine <= high) & (curve > curve[top] - 3)])
        within = np.flatnonzero((angles >= low) & (angles <= high))
        seen, expected = (peak(levels, within, width / 2) for levels in (measured, predicted))
        at, level_db = _vertex(fine, curve, top, 0), float(curve[top] - curve.max())
        if seen is None or expected is None:
            lobes.append(LobeMiss(at, None, None, level_db))
        else:
            lobes.append(LobeMiss(at, at + seen - expected, seen - expected, level_db))
    return sorted(lobes, key=lambda lobe: -lobe.level_db)


def _vertex(angles: Floats, levels: Floats, top: int, reach: float) -> float:
    """The peak angle of a parabola fitted to `top`, its neighbours and any within `reach`."""
    offsets = angles - angles[top]
    near = (np.abs(offsets) <= reach) | (np.abs(np.arange(len(angles)) - top) <= 1)
    curvature, slope, _ = np.polyfit(offsets[near], levels[near], 2)
    shift = -slope / (2 * curvature) if curvature < 0 else 0
    return float(angles[top] + np.clip(shift, offsets[near][0], offsets[near][-1]))
