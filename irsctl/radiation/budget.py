"""The link budget: radar cross-section, path gain and received power, by physical optics.

For a surface of area A, with the antennas at the distances r and the angles theta from its normal,

    rcs = 4 pi A^2 cos(theta_source) cos(theta_target) |G|^2 / wavelength^2
    path gain = rcs wavelength^2 / ((4 pi)^3 r_source^2 r_target^2).

A is the area of the elements that are present. Behind a transmissive surface, theta is measured
from the rear normal.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.geometry import Direction, End, Point
from irsctl.model.validation import Checked
from irsctl.support.arrays import Floats, Ints

Decibels = Annotated[float, Field(ge=-300, le=300)]


class Radios(Checked):
    tx_dbm: Decibels
    tx_gain_dbi: Decibels = 0
    rx_gain_dbi: Decibels = 0

    def received_dbm(self, path_gain_db: float | None) -> float:
        if path_gain_db is None:
            raise InputError(
                "the received power depends on both distances. Give source_point and to_point "
                "(--source-point, --to-point) instead of directions."
            )
        return self.tx_dbm + self.tx_gain_dbi + self.rx_gain_dbi + path_gain_db


def rcs_dbsm(aperture: Aperture, states: Ints, source: End, target: End) -> float:
    """The bistatic radar cross-section, with each element's own angles to the antennas."""
    slants = np.sqrt(_cosines(aperture, source) * _cosines(aperture, target))
    field = aperture.field(states, aperture.terms(source, [target]) * slants, source)[0]
    area_m2 = aperture.surface.element_count * math.prod(aperture.surface.pitch_m)
    return decibels(field * area_m2 * aperture.wavenumber / math.sqrt(math.pi))


def path_gain_db(aperture: Aperture, rcs_dbsm: float, source: End, target: End) -> float | None:
    """Between isotropic antennas: the bistatic radar equation. None unless both are points."""
    if not (isinstance(source, Point) and isinstance(target, Point)):
        return None
    wavelength_m = 2 * math.pi / aperture.wavenumber
    spreading = wavelength_m / (4 * math.pi) ** 1.5 / math.hypot(*source) / math.hypot(*target)
    return rcs_dbsm + 20 * math.log10(spreading)


def _cosines(aperture: Aperture, end: End) -> Floats | float:
    if isinstance(end, Direction):
        return abs(math.cos(math.radians(end.theta_deg)))
    apart = aperture.surface.geometry.centres_m - end[:2]
    return np.asarray(abs(end.z_m) / np.sqrt((apart**2).sum(axis=1) + end.z_m**2))
