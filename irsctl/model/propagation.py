"""The steering vector: what a plane or spherical wave contributes at each point of the surface.

A wave is three numbers (u, v, c). They are the x and y parts of the unit vector from the surface's
centre to an antenna, and the wavefront's curvature c = 1 / distance, which is 0 for a plane wave.
For an antenna at p and an element at r = (x, y), with time going as exp(+jwt),

    a(r) = exp(-jk d) / s,    d = |p - r| - |p|,    s = |p - r| / |p|.

Written in u, v and c, both hold for a plane wave too:

    q = c (x^2 + y^2) - 2 (u x + v y),    s = sqrt(1 + c q),    d = q / (1 + s).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl.support.arrays import Complexes, Floats

_LEAST_DISTANCE_RATIO = 1e-3  # keeps s real and above 0 where a fit tries an impossible wave


@dataclass(frozen=True, eq=False)
class Steering:
    """Its methods take waves of the shape (..., 3), and give a value for each point, (..., n)."""

    positions_m: Floats  # (n, 2)
    wavenumber: float
    spreading: bool = True
    """Whether a is divided by s. Without that, a wave has the same magnitude everywhere."""
    paraxial: bool = False
    """The Fresnel approximation, s = 1. Its phase is linear in (u, v, c), so that one such wave can
    stand for the product of the source's wave and the receiver's."""

    def phases(self, waves: Floats) -> Floats:
        """-k d, in radians and not wrapped."""
        return -self.wavenumber * self._paths(waves)[0]

    def vector(self, waves: Floats) -> Complexes:
        """a. It is 1 at the surface's centre."""
        return self._vector(*self._paths(waves))

    def with_derivatives(self, waves: Floats) -> tuple[Complexes, Complexes]:
        """a, and its derivatives by u, v and c on a further last axis."""
        d, s = self._paths(waves)
        a, is_exact = self._vector(d, s), not self.paraxial
        # From 2 d + c d^2 = q and s = 1 + c d.
        by_d = -1j * self.wavenumber * a
        by_c = by_d * (d_by_c := (self._squared_radii - is_exact * d**2) / (2 * s))
        if self.spreading and is_exact:
            c = waves[..., 2:]
            by_d, by_c = by_d - a * c / s, by_c - a * (d + c * d_by_c) / s
        return a, np.concatenate([(by_d / -s)[..., None] * self.positions_m, by_c[..., None]], -1)

    def _paths(self, waves: Floats) -> tuple[Floats, Floats | float]:
        """d in metres, and s."""
        c = waves[..., 2:]
        q = c * self._squared_radii - 2 * waves[..., :2] @ self.positions_m.T
        s = 1.0 if self.paraxial else np.sqrt(np.maximum(1 + c * q, _LEAST_DISTANCE_RATIO**2))
        return q / (1 + s), s

    def _vector(self, d: Floats, s: Floats | float) -> Complexes:
        phasors: Complexes = np.exp(-1j * self.wavenumber * d)
        return phasors / s if self.spreading else phasors

    @cached_property
    def _squared_radii(self) -> Floats:
        return np.asarray((self.positions_m**2).sum(axis=1))
