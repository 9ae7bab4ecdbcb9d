"""The simulated bench's receiver: where it is, how it moves, and the echoes that reach it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, Point, direction_of
from irsctl.support.arrays import Complexes

_REACH = math.sin(math.radians(60))
_TURNS_BACK = 0.75  # the sine of the angle from which it does
_WANDER = 0.03  # radians of its heading, for each reading


class SimulatedReceiver:
    """An echo leaves the surface in another direction, at its level against the direct wave."""

    def __init__(self, nominal: Aperture, place: End, echoes_db: Sequence[float], seed: int):
        self.place, self._rng = place, np.random.default_rng([seed, 2])
        lattice = nominal.surface.geometry
        side_m = max(lattice.columns * lattice.pitch_m[0], lattice.rows * lattice.pitch_m[1])
        self._beamwidth = min(1, 2 * math.pi / nominal.wavenumber / side_m)
        self._heading = self._turn()
        places = [self._anywhere() for _ in echoes_db]
        self._echoes = [direction_of(uv.real, uv.imag) for uv in places]
        self._gains = np.array([1, *(10 ** (level / 20) * self._turn() for level in echoes_db)])

    def terms(self, aperture: Aperture, source: End) -> Complexes:
        return np.asarray(self._gains @ aperture.terms(source, [self.place, *self._echoes]))

    def walk(self, beamwidths: float) -> None:
        here = complex(*self.place.uv)
        self._heading *= cmath.rect(1, _WANDER * self._rng.normal())
        outwards = self._heading * here.conjugate()
        if abs(here) > _TURNS_BACK and outwards.real > -0.3 * abs(here):
            self._heading *= cmath.rect(1, math.copysign(0.15, outwards.imag))
        self._go(here + self._heading * beamwidths * self._beamwidth)

    def jump(self) -> None:
        self._go(self._anywhere())

    def _go(self, uv: complex) -> None:
        uv /= max(1, abs(uv) / 0.98)
        if isinstance(self.place, Point):
            unit = uv.real, uv.imag, math.sqrt(1 - abs(uv) ** 2)
            self.place = Point(*(math.hypot(*self.place) * part for part in unit))
        else:
            self.place = direction_of(uv.real, uv.imag)

    def _anywhere(self) -> complex:
        return _REACH * math.sqrt(self._rng.random()) * self._turn()

    def _turn(self) -> complex:
        return cmath.rect(1, 2 * math.pi * self._rng.random())
