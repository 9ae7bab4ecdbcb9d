"""A range of azimuths and elevations to cover."""

import math
from typing import NamedTuple

import numpy as np

from irsctl.model.geometry import Direction, azel, azel_uv
from irsctl.model.units import numbers
from irsctl.support.arrays import Floats


class Sector(NamedTuple):
    """Its limits are in degrees, and each first limit is at most the last."""

    first_azimuth: float
    last_azimuth: float
    first_elevation: float
    last_elevation: float

    @property
    def centre(self) -> Direction:
        return azel((sum(self[:2]) / 2, sum(self[2:]) / 2))

    def grid(self, steps: Floats) -> Floats:
        """(count, 2) of u and v, edges included, at most `steps` apart in each."""
        sines = np.sin(np.radians(self)).tolist()
        along, up = (
            np.linspace(first, last, 1 + math.ceil((last - first) / step - 1e-9))
            for first, last, step in zip(sines[::2], sines[1::2], steps, strict=True)
        )
        u, v = np.broadcast_arrays(np.sqrt(1 - up**2)[:, None] * along, up[:, None])
        return np.stack([u.ravel(), v.ravel()], axis=1)

    def clipped(self, uv: Floats) -> Floats:
        """Each u, v on the last axis, moved into the sector."""
        sines = np.sin(np.radians(self))
        v = uv[..., 1].clip(*sines[2:])
        reach = np.sqrt(1 - v**2)
        return np.stack([uv[..., 0].clip(reach * sines[0], reach * sines[1]), v], axis=-1)

    def outline(self) -> Floats:
        """(count, 2) of u and v, once around."""
        corners = np.array(self)[[[0, 1, 1, 0, 0], [2, 2, 3, 3, 2]]]
        along = (np.interp(np.linspace(0, 4, 129), range(5), angles) for angles in corners)
        return np.transpose(azel_uv(*along))

    def __str__(self) -> str:
        across, up = (
            f"{first:g}" if first == last else f"{first:g} to {last:g}"
            for first, last in (self[:2], self[2:])
        )
        return f"azimuth {across}, elevation {up}"


def sector(given: object) -> Sector:
    """A sector from a user's two or four angles. Raises ValueError."""
    values = numbers(given)
    if len(values) not in (2, 4) or max(map(abs, values)) > 90:
        raise ValueError(
            "give the first and last azimuth, and then any first and last elevation, each from -90 "
            "to 90 degrees, as in -30,10,-5,5"
        )
    return Sector(*sorted(values[:2]), *sorted(values[2:] or [0.0, 0.0]))
