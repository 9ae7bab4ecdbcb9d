"""Which way a turntable turned, and with that the sign of the cell's phases.

Levels stay the same if the angles are reversed, the cell is conjugated and the wavefronts' total
curvature changes its sign. Only two things in the readings can tell this mirror image from the
truth. An arrangement that is not symmetric fits one of the two better. And near antennas make a
curvature that the mirror image can undo only by an implausible bow of the board.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from irsctl.estimate.calibration.inspection import JUDGED_DIRECTIONS
from irsctl.estimate.measurement.turntable import TurnedSurface
from irsctl.estimate.turntable.cell_fit import CellFit
from irsctl.estimate.turntable.direct_paths import position_means
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction
from irsctl.model.reflections import ReflectionTable
from irsctl.support.arrays import Bools, Complexes, Floats

Signs = tuple[int, int]  # of the azimuth and the elevation; -1 where the fit reversed one

# Judgements, checked by `benchmarks/turntable.py`. An error is the held-out error power, as a share
# of the variation that the patterns cause.
# A stray field or a horn's taper can favour the mirror image by chance. So that image is ruled out
# only if its error exceeds twice the fit's error by this margin.
_MIRROR_MARGIN = 0.1
_ONE_AXIS_PENALTY = 0.03  # added to the error of a fit that reverses only one of two axes
IMPLAUSIBLE_BOW = 0.03  # of the board's diagonal: 11 mm on an Open Source RIS
_NEAR_NORMAL_DEG = 10  # with the source straight ahead, such beams lie in the specular lobe
_FREE = "cell", "zero_deg", "curvature"


class Orientation(NamedTuple):
    fit: CellFit  # a first one, of some of the readings
    signs: Signs
    is_determined: bool  # whether the readings rule out the mirror image

    @property
    def phi_deg(self) -> float:
        """The --phi that describes how the turntable is taken to turn."""
        return (self.fit.surface.turntable.phi_deg + (180 if self.signs[0] < 0 else 0)) % 360


def orient(surface: TurnedSurface, amplitudes: Floats, is_fitted: Bools) -> Orientation:
    """Fit both senses of each axis. The stated senses stay unless the readings rule them out."""
    angles, cell = surface.turntable.angles_deg, surface.aperture.average_cell()
    cells = [cell] if np.allclose(cell, cell.conj()) else [cell, cell.conj()]
    has_elevation = bool(np.ptp(angles[:, 1]))
    senses = list(product((1, -1), (1, -1) if has_elevation else (1,)))
    means = position_means(amplitudes, surface.position_of, is_fitted)
    variation = float(np.sum((amplitudes - means)[~is_fitted] ** 2)) + 1e-18

    def turned(signs: Signs) -> TurnedSurface:
        return replace(surface, turntable=replace(surface.turntable, angles_deg=angles * signs))

    def error(fit: CellFit) -> float:
        return float(np.sum((amplitudes - fit.predicted)[~is_fitted] ** 2)) / variation

    def first_fit(signs: Signs, cell: Complexes) -> CellFit:
        fit = CellFit.start(turned(signs), amplitudes, is_fitted, {"cell": cell})
        return fit.with_zero_found().with_curvature_found().refined(*_FREE)

    fits = {signs: min((first_fit(signs, one) for one in cells), key=error) for signs in senses}
    opposed = {signs: has_elevation and signs[0] != signs[1] for signs in senses}
    best = min(senses, key=lambda signs: error(fits[signs]) + _ONE_AXIS_PENALTY * opposed[signs])
    mirror = -best[0], -best[1] if has_elevation else 1
    fits[mirror] = min(fits[mirror], _mirror_image(fits[best], turned(mirror)), key=error)
    fits |= {signs: fits[signs].refined(*_FREE) for signs in (best, mirror)}

    better, worse = sorted((best, mirror), key=lambda signs: error(fits[signs]))
    if 2 * error(fits[better]) + _MIRROR_MARGIN < error(fits[worse]):
        return Orientation(fits[better], better, is_determined=True)
    flat, bowed = sorted((best, mirror), key=lambda signs: abs(fits[signs].relative_bow))
    if abs(fits[bowed].relative_bow) > max(IMPLAUSIBLE_BOW, 2 * abs(fits[flat].relative_bow)):
        return Orientation(fits[flat], flat, is_determined=True)
    stated = max(best, mirror)  # the one whose azimuth counts as stated
    return Orientation(fits[stated], stated, is_determined=False)


def _mirror_image(fit: CellFit, reversed_surface: TurnedSurface) -> CellFit:
    parameters = fit.parameters
    stated_curvature = np.mean(1 / np.linalg.norm(fit.surface.turntable.antennas_m, axis=1))
    return replace(fit, surface=reversed_surface).changed(
        cell=parameters["cell"].conj(),
        zero_deg=-parameters["zero_deg"],
        curvature=-parameters["curvature"] - 2 * stated_curvature,
    )


def loss_if_conjugate(given: Aperture, cell: Complexes) -> float:
    """What beams of this `cell` lose against the given cell's, if its conjugate is the truth.

    The loss is a share of the best beam's power, and a mean over directions. Those next to the
    mirror direction are left out: there the magnitudes gain much with either sign, and hide a loss.
    """
    fitted, truth = (
        Aperture(given.name, given.surface, table, given.frequency_hz)
        for table in (ReflectionTable("", one.reshape(1, 1, 1, -1)) for one in (cell, cell.conj()))
    )
    source = Direction(0, 0)
    z = given.terms(
        source, [to for to in JUDGED_DIRECTIONS if abs(to.theta_deg) > _NEAR_NORMAL_DEG]
    )
    with_given, with_fitted, best = (
        np.abs(truth.field(one.best_states(z), z, source)) ** 2 for one in (given, fitted, truth)
    )
    return float(np.mean((with_given - with_fitted) / best))
