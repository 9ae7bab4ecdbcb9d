"""The far field of given states: the array factor, by separable sums, in bounded memory.

For the elements' excitations a_i at (x_i, y_i), the wavenumber k and an element exponent q,

    G(u, v) = cos(theta)^q * sum of a_i exp(jk (u x_i + v y_i)).

On a lattice, the exponential is a factor for the column times a factor for the row. The sum is thus
two matrix products, and needs no exponential for each element.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from irsctl.errors import warn
from irsctl.model import unit_checks
from irsctl.model.aperture import Aperture, Source
from irsctl.model.geometry import End, Lattice, Point
from irsctl.model.sector import Sector
from irsctl.model.units import frequency
from irsctl.model.validation import parsed
from irsctl.support.arrays import Complexes, Floats, Ints

_BLOCK = 1 << 15  # directions times rows or columns, handled together


@dataclass(frozen=True, eq=False)
class FarField:
    """G against u and v, the x and y parts of the direction's unit vector."""

    lattice: Lattice
    wavenumber: float
    excitation: Complexes  # (rows, columns): each reflection times its illumination, over n
    cosine: float = 0.0  # the element pattern's field goes as cos(theta) to this power

    @classmethod
    def of(
        cls,
        aperture: Aperture,
        states: Ints,
        source: Source,
        targets: Sequence[End] = (),
        cosine: float = 0.0,
    ) -> Self:
        """The field of flat `states`, lit from `source`, with any coupling."""
        excitation = aperture.active(states, source) * cls.illumination(aperture, source, targets)
        grid = excitation.reshape(aperture.surface.shape)
        return cls(aperture.surface.geometry, aperture.wavenumber, grid, cosine)

    @staticmethod
    def illumination(aperture: Aperture, source: Source, targets: Sequence[End]) -> Complexes:
        """The source's wave at each element, over the number of elements.

        With one target at a point, it also has that range's curvature, so that the pattern is taken
        where the beam is in focus.
        """
        lattice, k = aperture.surface.geometry, aperture.wavenumber
        incident = aperture.incident(source) * aperture.shares
        if len(targets) == 1 and isinstance(focus := targets[0], Point):
            incident *= lattice.factors(k, focus) / lattice.plane_wave(k, np.array([focus.uv]))[0]
        return incident

    @cached_property
    def lobe_widths(self) -> Floats:
        return self.lattice.lobe_widths(self.wavenumber)

    def at(self, u: Floats, v: Floats) -> Complexes:
        """G in any directions; `u` and `v` have one shape."""
        lattice, k = self.lattice, self.wavenumber
        us, vs = np.ravel(u), np.ravel(v)
        field = np.empty(len(us), np.complex128)
        step = max(16, _BLOCK // max(lattice.rows, lattice.columns))
        for start in range(0, len(us), step):
            ku, kv = k * us[start : start + step], k * vs[start : start + step]
            rows = self.excitation @ _powers(np.exp(1j * lattice.pitch_m[0] * ku), lattice.columns)
            if lattice.triangular:
                rows[1::2] *= np.exp(0.5j * lattice.pitch_m[0] * ku)
            rows *= _powers(np.exp(-1j * lattice.pitch_m[1] * kv), lattice.rows)
            corner = ku * (lattice.x_m[0] + lattice.shift_m[0]) + kv * lattice.y_m[0]
            field[start : start + step] = rows.sum(axis=0) * np.exp(1j * corner)
        return np.asarray((field * self._element(us, vs)).reshape(np.shape(u)))

    def on_grid(self, u: Floats, v: Floats) -> Complexes:
        """G at every pair of `u` and `v`, as (len(v), len(u))."""
        return self.on_factors(self.lattice.grid_factors(self.wavenumber, u, v), u, v)

    def on_factors(self, factors: tuple[Complexes, ...], u: Floats, v: Floats) -> Complexes:
        """Like `on_grid`, from the lattice's `grid_factors`, and in their precision."""
        along, shift, down = factors
        field: Complexes = down @ (self.excitation.astype(along.dtype) @ along * shift)
        return field * self._element(u, v[:, None]) if self.cosine else field

    def _element(self, u: Floats, v: Floats) -> Floats | float:
        return np.maximum(0, 1 - u**2 - v**2) ** (self.cosine / 2) if self.cosine else 1.0


@dataclass(frozen=True, eq=False)
class Scene:
    """What a pattern is predicted from: flat states, their source, and any targets and nulls."""

    aperture: Aperture
    states: Ints
    source: End
    targets: Sequence[End]
    cosine: float = 0.0
    nulls: Sequence[End] = ()
    sector: Sector | None = None  # the one target is then its centre
    is_optimal: bool = False  # whether the states are proved best for the targets

    def at(self, frequency_hz: object) -> Self:
        """The same states at another frequency, if one is given."""
        if frequency_hz is None:
            return self
        aperture = self.aperture.at(parsed("frequency_hz", frequency, frequency_hz))
        for message in unit_checks.frequency_warnings(aperture):
            warn(message)
        return replace(self, aperture=aperture, is_optimal=False)

    @property
    def aims(self) -> list[tuple[float, float]]:
        """The u and v of every lobe that is wanted."""
        covered = self.sector.grid(self.aperture.lobe_widths / 2).tolist() if self.sector else []
        return [*(target.uv for target in self.targets), *map(tuple, covered)]

    @cached_property
    def field(self) -> FarField:
        return FarField.of(self.aperture, self.states, self.source, self.targets, self.cosine)


def _powers(base: Complexes, count: int) -> Complexes:
    """base**0 to base**(count - 1) as rows, by doubling: far cheaper than an exponential each."""
    powers = np.empty((count, len(base)), np.complex128)
    powers[0], known = 1, 1
    while known < count:
        more = min(known, count - known)
        np.multiply(powers[:more], base, out=powers[known : known + more])
        base, known = base * base, known + more
    return powers
