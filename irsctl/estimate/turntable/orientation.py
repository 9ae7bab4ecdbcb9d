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

# Judgements, checked by `benchmarks/turntable.py`. Errors are shares of what the patterns change.
# A mirror image is ruled out if its error exceeds twice the fit's by the first, since a stray field
# or a horn's taper can favour either one. To reverse one axis against the other takes the second.
_BEATS_MIRROR, _REVERSES_ONE_AXIS = 0.1, 0.03
IMPLAUSIBLE_BOW = 0.03  # of the board's diagonal: 11 mm on an Open Source RIS
_BY_MIRROR_DEG = 10
_FREE = "cell", "zero_deg", "curvature"


class Orientation(NamedTuple):
    fit: CellFit  # a first one, of some of the readings
    signs: Signs
    is_shown: bool  # whether the readings rule out the mirror image


def orient(surface: TurnedSurface, amplitudes: Floats, is_fitted: Bools) -> Orientation:
    """Fit both senses of each axis. The stated senses stay unless the readings rule them out."""
    angles, cell = surface.turntable.angles_deg, surface.aperture.average_cell()
    cells = [cell] if np.allclose(cell, cell.conj()) else [cell, cell.conj()]
    senses = list(product((1, -1), (1, -1) if np.ptp(angles[:, 1]) else (1,)))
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
    opposed = {signs: len(senses) > 2 and signs[0] != signs[1] for signs in senses}
    best = min(senses, key=lambda signs: error(fits[signs]) + _REVERSES_ONE_AXIS * opposed[signs])
    mirror = -best[0], -best[1] if len(senses) > 2 else 1
    fits[mirror] = min(fits[mirror], _mirror_image(fits[best], turned(mirror)), key=error)
    fits |= {signs: fits[signs].refined(*_FREE) for signs in (best, mirror)}

    better, worse = sorted((best, mirror), key=lambda signs: error(fits[signs]))
    if 2 * error(fits[better]) + _BEATS_MIRROR < error(fits[worse]):
        return Orientation(fits[better], better, is_shown=True)
    flat, bowed = sorted((best, mirror), key=lambda signs: abs(fits[signs].relative_bow))
    if abs(fits[bowed].relative_bow) > max(IMPLAUSIBLE_BOW, 2 * abs(fits[flat].relative_bow)):
        return Orientation(fits[flat], flat, is_shown=True)
    stated = max(best, mirror)  # the one whose azimuth counts as stated
    return Orientation(fits[stated], stated, is_shown=False)


def _mirror_image(fit: CellFit, reversed_surface: TurnedSurface) -> CellFit:
    parameters = fit.parameters
    antennas = np.mean(1 / np.linalg.norm(fit.surface.turntable.antennas_m, axis=1))
    return replace(fit, surface=reversed_surface).changed(
        cell=parameters["cell"].conj(),
        zero_deg=-parameters["zero_deg"],
        curvature=-parameters["curvature"] - 2 * antennas,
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
    z = given.terms(source, [to for to in JUDGED_DIRECTIONS if abs(to.theta_deg) > _BY_MIRROR_DEG])
    with_given, with_fitted, best = (
        np.abs(truth.field(one.best_states(z), z, source)) ** 2 for one in (given, fitted, truth)
    )
    return float(np.mean((with_given - with_fitted) / best))
