"""The simulated bench's receiver: where it is, how it moves, and the echoes that reach it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, Point, direction_of
from irsctl.support.arrays import Complexes

# These values describe a plausible walk, and are judgements.
_MAX_RANDOM_SINE = math.sin(math.radians(60))  # of theta, for echoes and jumps
_TURN_BACK_SINE = 0.75  # beyond this sine of theta, the receiver turns back towards broadside
_TURN_BACK_RAD = 0.15  # for each reading
_MAX_SINE = 0.98  # which keeps the receiver above the horizon
_HEADING_NOISE_RAD = 0.03  # rms, for each reading


class SimulatedReceiver:
    """A receiver whose direction, a complex u + jv, walks with a random heading.

    An echo leaves the surface in another direction. Its level is against the line of sight.
    """

    def __init__(self, nominal: Aperture, place: End, echoes_db: Sequence[float], seed: int):
        self.place, self._rng = place, np.random.default_rng([seed, 2])
        lattice = nominal.surface.geometry
        side_m = max(lattice.columns * lattice.pitch_m[0], lattice.rows * lattice.pitch_m[1])
        self._beamwidth = min(1, 2 * math.pi / nominal.wavenumber / side_m)
        self._heading = self._random_phasor()
        places = [self._random_direction() for _ in echoes_db]
        self._echoes = [direction_of(uv.real, uv.imag) for uv in places]
        self._gains = np.array(
            [1, *(10 ** (level / 20) * self._random_phasor() for level in echoes_db)]
        )

    def terms(self, aperture: Aperture, source: End) -> Complexes:
        """The cascaded channel of each element, summed over the line of sight and the echoes."""
        return np.asarray(self._gains @ aperture.terms(source, [self.place, *self._echoes]))

    def walk(self, beamwidths: float) -> None:
        here = complex(*self.place.uv)
        self._heading *= cmath.rect(1, _HEADING_NOISE_RAD * self._rng.normal())
        outwards = self._heading * here.conjugate()
        if abs(here) > _TURN_BACK_SINE and outwards.real > -0.3 * abs(here):
            self._heading *= cmath.rect(1, math.copysign(_TURN_BACK_RAD, outwards.imag))
        self._move_to(here + self._heading * beamwidths * self._beamwidth)

    def jump(self) -> None:
        self._move_to(self._random_direction())

    def _move_to(self, uv: complex) -> None:
        uv /= max(1, abs(uv) / _MAX_SINE)
        if isinstance(self.place, Point):
            unit = uv.real, uv.imag, math.sqrt(1 - abs(uv) ** 2)
            self.place = Point(*(math.hypot(*self.place) * part for part in unit))
        else:
            self.place = direction_of(uv.real, uv.imag)

    def _random_direction(self) -> complex:
        return _MAX_RANDOM_SINE * math.sqrt(self._rng.random()) * self._random_phasor()

    def _random_phasor(self) -> complex:
        return cmath.rect(1, 2 * math.pi * self._rng.random())
