"""The simulated bench's room, by the method of images.

An antenna's wave reaches the surface directly, and once by way of the table, the floor, the ceiling
and each side wall. Both horns point at the surface's centre, and are polarised horizontally.
"""

import math
from collections.abc import Sequence

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, Point
from irsctl.support.arrays import Complexes, Floats

# These values describe a plausible room, and are judgements.
_PERMITTIVITIES = {"wood": 2 - 0.1j, "metal": -1e7j, "wall": 4 - 0.4j}
_FLOOR_M, _CEILING_M, _SIDE_M = 0.75, 1.8, 3.0  # beyond the table, or the surface and the antenna
_FAR_M = 3.0  # where an antenna that is given by its direction stands, as far as its echoes go
_HORN_EXPONENT = 7.4  # of a field cos(angle)^q, whose gain is 2 (2 q + 1): 15 dBi


def check_above_table(aperture: Aperture, antennas: Sequence[End], table_m: float) -> None:
    heights = [*aperture.surface.geometry.centres_m[:, 1], *(_place(end)[1] for end in antennas)]
    if min(heights) <= -table_m:
        raise InputError(
            f"the simulated bench: an element or an antenna lies {-min(heights):.2f} m below the "
            "surface's centre, and so under the table. Give a larger table_m."
        )


def echo_factors(aperture: Aperture, antenna: End, table: str, table_m: float) -> Complexes:
    """For each element, the antenna's wave with its echoes over that without them."""
    place, centres = _place(antenna), aperture.surface.geometry.centres_m
    widest, highest = np.abs(np.vstack([centres, place[:2]])).max(axis=0)
    elements = np.c_[centres, np.zeros(len(centres))]
    planes = [
        (1, -table_m, table),
        (1, -table_m - _FLOOR_M, "wall"),
        (1, highest + _CEILING_M, "wall"),
    ]
    planes += [(0, side * (widest + _SIDE_M), "wall") for side in (-1, 1)]
    direct, echoes = _wave(aperture, elements - place, -place), np.zeros(len(centres), complex)
    for axis, at_m, material in planes:
        mirror = np.where(np.arange(3) == axis, -1, 1)
        rays = elements - (mirror * place + (1 - mirror) * at_m)
        cosines = np.abs(rays[:, axis]) / np.linalg.norm(rays, axis=1)
        reflection = _fresnel(_PERMITTIVITIES[material], cosines, is_parallel=axis == 0)
        echoes += reflection * _wave(aperture, rays, -mirror * place)
    return np.asarray(1 + echoes / direct)


def _place(antenna: End) -> Floats:
    if isinstance(antenna, Point):
        return np.array(antenna)
    u, v = antenna.uv
    return np.asarray(_FAR_M * np.array([u, v, math.sqrt(max(0, 1 - u * u - v * v))]))


def _wave(aperture: Aperture, rays: Floats, boresight: Floats) -> Complexes:
    lengths = np.linalg.norm(rays, axis=1)
    pattern = (
        np.maximum(rays @ boresight / lengths / np.linalg.norm(boresight), 0.01) ** _HORN_EXPONENT
    )
    return np.asarray(pattern * np.exp(-1j * aperture.wavenumber * lengths) / lengths)


def _fresnel(permittivity: complex, cosines: Floats, is_parallel: bool) -> Complexes:
    """`is_parallel` says whether the electric field lies in the plane of incidence."""
    inside, outside = (
        np.sqrt(permittivity - 1 + cosines**2),
        cosines * (permittivity if is_parallel else 1),
    )
    return np.asarray((outside - inside) / (outside + inside))
