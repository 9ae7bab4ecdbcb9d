"""Where the elements are, and the phase that each adds to a path.

Seen from the front, x is right, y is up and z points at the viewer. Time goes as exp(+jwt).
The surface lies in the plane z = 0, so a source behind it gives each element the same wave as the
source's image in front would. A transmissive surface therefore needs no equation of its own.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.propagation import Steering
from irsctl.model.units import numbers
from irsctl.support.arrays import Complexes, Floats


class Direction(NamedTuple):
    """Theta from +z, phi from +x towards +y. A negative theta means (-theta, phi + 180)."""

    theta_deg: float
    phi_deg: float

    @property
    def uv(self) -> tuple[float, float]:
        """The x and y parts of the unit vector."""
        sine, phi = math.sin(math.radians(self.theta_deg)), math.radians(self.phi_deg)
        return sine * math.cos(phi), sine * math.sin(phi)

    @property
    def azel(self) -> tuple[float, float]:
        """Azimuth, rising towards +x, and elevation, rising towards +y, in degrees."""
        (u, v), w = self.uv, math.cos(math.radians(self.theta_deg))
        azimuth, elevation = math.atan2(u, w), math.atan2(v, math.hypot(u, w))
        return round(math.degrees(azimuth), 9) + 0, round(math.degrees(elevation), 9) + 0

    def __str__(self) -> str:
        return f"({round(self.theta_deg, 2) + 0:g}, {round(self.phi_deg, 2) + 0:g})"


class Point(NamedTuple):
    x_m: float
    y_m: float
    z_m: float

    @property
    def uv(self) -> tuple[float, float]:
        """The x and y parts of the unit vector from the surface's centre."""
        distance = math.hypot(*self)
        return self.x_m / distance, self.y_m / distance

    def __str__(self) -> str:
        return f"({self.x_m:g}, {self.y_m:g}, {self.z_m:g}) m"


def direction_of(u: float, v: float, near_phi_deg: float = 0.0) -> Direction:
    """The direction with these x and y parts, written with phi within 90 degrees of the given."""
    theta = math.degrees(math.asin(min(1.0, math.hypot(u, v))))
    if theta < 1e-4:
        return Direction(0.0, near_phi_deg)
    turn = (math.degrees(math.atan2(v, u)) - near_phi_deg + 90) % 360 - 90
    if turn > 90:
        theta, turn = -theta, turn - 180
    return Direction(theta, near_phi_deg + turn)


def angle_between(a: tuple[float, float], b: tuple[float, float]) -> float:
    """In degrees, from the x and y parts of two directions."""
    first, second = ((u, v, math.sqrt(max(0.0, 1 - u * u - v * v))) for u, v in (a, b))
    return math.degrees(2 * math.asin(min(1.0, math.dist(first, second) / 2)))


End = Direction | Point  # of a path by way of the surface


def is_behind(end: End) -> bool:
    return end.z_m < 0 if isinstance(end, Point) else abs(end.theta_deg) > 90


def wave_of(end: End) -> Floats:
    """Its (u, v, c), as `propagation.py` defines them."""
    return np.array([*end.uv, 1 / math.hypot(*end) if isinstance(end, Point) else 0.0])


def direction(given: object) -> Direction:
    """From `30`, `(30, 0)` or `"30,0"`. Raises ValueError."""
    values = numbers(given)
    if len(values) not in (1, 2):
        raise ValueError(
            f"a direction is theta or theta,phi in degrees, not {len(values)} numbers. "
            "A position in metres goes in to_point or source_point"
        )
    if abs(values[0]) > 90:
        raise ValueError(
            f"theta is {values[0]:g} degrees, which is behind the surface. "
            "Give -90 to 90, measured from the surface's normal"
        )
    return Direction(values[0], values[1] if len(values) == 2 else 0.0)


def azel(given: object) -> Direction:
    """From azimuth and any elevation: u = (cos el sin az, sin el, cos el cos az)."""
    values = numbers(given)
    if len(values) not in (1, 2):
        raise ValueError(f"give azimuth or azimuth,elevation in degrees, not {len(values)} numbers")
    if max(map(abs, values)) > 90:
        raise ValueError(
            f"{max(values, key=abs):g} degrees is behind the surface. Give -90 to 90, with 0 "
            "straight ahead"
        )
    if not any(values[1:]):
        return Direction(values[0], 0.0)
    return towards(*(float(part) for part in azel_uv(*values)))


def source_direction(given: object) -> Direction:
    """Like `direction`, but theta may lead behind the surface."""
    values = numbers(given)
    if len(values) in (1, 2) and 90 < abs(values[0]) <= 180:
        return Direction(values[0], values[1] if len(values) == 2 else 0.0)
    return direction(values)


def source_azel(given: object) -> Direction:
    """Like `azel`, but the azimuth may lead behind the surface."""
    values = numbers(given)
    if not (values and 90 < abs(values[0]) <= 180):
        return azel(values)
    image = azel([_supplement(values[0]), *values[1:]])
    return Direction(_supplement(image.theta_deg), image.phi_deg)


def _supplement(angle_deg: float) -> float:
    """The same angle, measured from the normal on the surface's other side."""
    return math.copysign(180, angle_deg) - angle_deg


def azel_uv(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> tuple[Floats, Floats]:
    """The x and y parts of the unit vectors, broadcast against each other."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    return np.cos(elevation) * np.sin(azimuth), np.sin(elevation)


def towards(u: float, v: float) -> Direction:
    """Rounded as a user would have typed it."""
    return Direction(*(round(angle, 9) + 0 for angle in direction_of(u, v)))


def seen_at(end: End) -> Direction:
    """From the surface's centre."""
    return end if isinstance(end, Direction) else towards(*end.uv)


def point(given: object, may_be_behind: bool = False) -> Point:
    values = numbers(given)
    if len(values) != 3:
        raise ValueError(f"a point is x,y,z in metres: 3 numbers, not {len(values)}")
    if may_be_behind and abs(values[2]) < 1e-6:
        raise ValueError(
            f"z is {values[2]:g} m, which is not in front of the surface. Give z > 0, or z < 0 "
            "for a transmissive surface"
        )
    if not may_be_behind and values[2] < 1e-6:
        raise ValueError(f"z is {values[2]:g} m, which is not in front of the surface. Give z > 0")
    if math.hypot(*values) > 1e6:
        raise ValueError("the point is over 1000 km away. Give a direction instead")
    return Point(*values)


def source_point(given: object) -> Point:
    return point(given, may_be_behind=True)


@dataclass(frozen=True)
class Lattice:
    """Element (r, c) is at (x_m[c] + shift_m[r], y_m[r], 0), with the origin at their centroid."""

    rows: int
    columns: int
    pitch_m: tuple[float, float]
    triangular: bool

    @cached_property
    def x_m(self) -> Floats:
        return (np.arange(self.columns) - (self.columns - 1) / 2) * self.pitch_m[0]

    @cached_property
    def y_m(self) -> Floats:
        return ((self.rows - 1) / 2 - np.arange(self.rows)) * self.pitch_m[1]

    @cached_property
    def shift_m(self) -> Floats:
        shift = np.arange(self.rows) % 2 * (self.pitch_m[0] / 2 if self.triangular else 0.0)
        centred: Floats = shift - shift.mean()
        return centred

    @cached_property
    def centres_m(self) -> Floats:
        """x and y of each element, (n, 2)."""
        x, y = np.broadcast_arrays(self.x_m + self.shift_m[:, None], self.y_m[:, None])
        return np.stack([x.ravel(), y.ravel()], axis=1)

    @property
    def size_m(self) -> Floats:
        """Its width and height."""
        return np.multiply((self.columns, self.rows), self.pitch_m)

    def lobe_widths(self, wavenumber: float) -> Floats:
        """From a lobe's peak to its first null, in u and v: the wavelength over the size."""
        return np.asarray(2 * math.pi / wavenumber / self.size_m)

    def plane_wave(self, wavenumber: float, uv: Floats) -> Complexes:
        """The steering vectors exp(+jk r.u) for the rows of `uv`, (batch, 2), as (batch, n).

        On a lattice they are separable, which saves nearly all of the exponentials.
        """
        waves = np.exp((1j * wavenumber) * (uv @ self._columns_then_rows))
        along, down = waves[:, None, : self.columns], waves[:, self.columns :, None]
        return np.asarray((down * along).reshape(len(uv), self.rows * self.columns))

    @cached_property
    def _columns_then_rows(self) -> Floats:
        """(2, columns + rows): the x and y that each column, then each row, adds."""
        return np.array([np.r_[self.x_m, self.shift_m], np.r_[0 * self.x_m, self.y_m]])

    def grid_factors(
        self, wavenumber: float, u: Floats, v: Floats
    ) -> tuple[Complexes, Complexes, Complexes]:
        """exp(+jk r.u) over a grid, in three factors: (columns, u), (rows, u) and (v, rows)."""
        pairs = (self.x_m, u), (self.shift_m[:2], u), (v, self.y_m)
        along, shift, down = (np.exp(1j * wavenumber * np.outer(a, b)) for a, b in pairs)
        return along, shift[np.arange(self.rows) % 2], down

    def factors(self, wavenumber: float, end: End) -> Complexes:
        """What one end of a path contributes at each element, (n,)."""
        if isinstance(end, Direction):
            return self.plane_wave(wavenumber, np.array([end.uv])).ravel()
        to_centre = np.exp(-1j * wavenumber * math.hypot(*end))
        return np.asarray(to_centre * Steering(self.centres_m, wavenumber).vector(wave_of(end)))
