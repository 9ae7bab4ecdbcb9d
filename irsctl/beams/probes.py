"""The probes of a beam request: the directions and frequencies at which a search sees the field.

They lie across the request's band, around its nulls, and on its highest sidelobes.
"""

import math
from collections.abc import Sequence

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture, Source
from irsctl.model.geometry import End, Point, direction_of
from irsctl.model.request import Null
from irsctl.model.units import LIGHT_M_PER_S
from irsctl.radiation.field import FarField
from irsctl.radiation.peaks import highest_lobes
from irsctl.solve.coupled import Switching
from irsctl.solve.search import Terms
from irsctl.support.arrays import Complexes, Floats, Ints

MAX_TERMS = 20_000_000  # elements times states times probes
_MAX_RINGS = 8


def band_apertures(
    aperture: Aperture, band: tuple[float, float] | None, fine: bool
) -> list[Aperture]:
    """The aperture at enough frequencies across `band` to follow the beam's squint.

    Across the band, the phase between opposite corners changes by up to `cycles` turns, and the
    number of frequencies grows with that. `fine` gives four times as many, and adds the
    calibration's own.
    """
    if not band:
        return [aperture]
    lattice, grid = aperture.surface.geometry, aperture.table.frequencies_hz
    size_m = math.hypot(np.ptp(lattice.x_m), np.ptp(lattice.y_m))
    cycles = size_m * (band[1] - band[0]) / LIGHT_M_PER_S
    frequencies = np.linspace(*band, int(np.clip(4 * cycles, 5, 16)) * (8 if fine else 2) + 1)
    if fine and grid is not None:
        inside = grid[(grid > band[0]) & (grid < band[1])]
        frequencies = np.union1d(frequencies, inside[:: 1 + len(inside) // 256])
    return [aperture.at(frequency) for frequency in frequencies.tolist()]


def null_ends(aperture: Aperture, null: Null, per_lobe: float) -> list[End]:
    """The probes of a null: its centre, and rings around that out to half the null's width.

    `per_lobe` is the number of rings in the width of one lobe.
    """
    if not null.width_deg:
        return [null.end]
    lattice, radius = aperture.surface.geometry, math.radians(null.width_deg / 2)
    size_m = max(np.ptp(lattice.x_m), np.ptp(lattice.y_m), 1e-9)
    rings = math.ceil(radius * per_lobe * size_m * aperture.wavenumber / (2 * math.pi))
    rings = min(rings, round(_MAX_RINGS * per_lobe / 4))
    u, v = null.end.uv
    centre = np.array([u, v, math.sqrt(max(0.0, 1 - u * u - v * v))])
    first, second = np.linalg.svd(centre[None])[2][1:]
    ends: list[End] = [null.end]
    for ring in range(1, rings + 1):
        angle = radius * ring / rings
        for turn in np.linspace(0, 2 * math.pi, 6 * ring + 2, endpoint=False):
            x, y, z = math.cos(angle) * centre + math.sin(angle) * (
                math.cos(turn) * first + math.sin(turn) * second
            )
            if z > 1e-6 and isinstance(null.end, Point):
                ends.append(Point(*(math.hypot(*null.end) * part for part in (x, y, z))))
            elif z > 1e-6:
                ends.append(direction_of(x, y))
    return ends


class ProbeTerms:
    """Makes the terms of `solve/search.py`, (lines, states, probes), for one source.

    The probes list every direction at the first frequency, then at the second, and so on.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._switchings: dict[float, Switching] = {}

    def uncoupled(self, apertures: Sequence[Aperture], ends: Sequence[End]) -> Complexes:
        """The terms towards `ends`, without any coupling."""
        check_work(apertures[0], len(apertures) * len(ends))
        return _stacked([one.line_terms(one.terms(self.source, ends)) for one in apertures])

    def towards(self, apertures: Sequence[Aperture], ends: Sequence[End]) -> Terms:
        """A function from states to the terms towards `ends`. Only coupling makes them vary."""
        if not apertures[0].neighbours:
            terms = self.uncoupled(apertures, ends)
            return lambda _: terms
        check_work(apertures[0], len(apertures) * len(ends))
        pairs = [(one, one.terms(self.source, ends)) for one in apertures]
        return lambda line_states: _stacked([self.terms_near(line_states, *pair) for pair in pairs])

    def sidelobes(
        self,
        apertures: Sequence[Aperture],
        line_states: Ints,
        wanted_lobes: Sequence[End],
        count: int,
    ) -> Complexes:
        """The terms on the `count` highest lobes at each frequency, other than `wanted_lobes`."""
        parts = []
        for one in apertures:
            field = FarField.of(one, one.spread(line_states), self.source, wanted_lobes)
            uv = highest_lobes(field, [end.uv for end in wanted_lobes], count)
            incident = FarField.illumination(one, self.source, wanted_lobes)
            z = one.surface.geometry.plane_wave(one.wavenumber, uv) * incident
            parts.append(self.terms_near(line_states, one, z))
        return _stacked(parts)

    def is_resonant(self) -> bool:
        """Whether the last states that were probed are too near a resonance."""
        return any(switching.is_resonant() for switching in self._switchings.values())

    def terms_near(self, line_states: Ints, aperture: Aperture, z: Complexes) -> Complexes:
        """The terms of the channels `z` that hold near these states, (channels, lines, states)."""
        if not aperture.neighbours:
            return aperture.line_terms(z)
        if not (switching := self._switchings.get(aperture.frequency_hz)):
            switching = aperture.switching(aperture.spread(line_states), z[:0], self.source)
            self._switchings[aperture.frequency_hz] = switching
        return switching.terms(line_states, z[:, aperture.present]).transpose(2, 0, 1)


def gains(apertures: Sequence[Aperture], states: Ints, source: End, ends: Sequence[End]) -> Floats:
    """|G| as (frequencies, ends)."""
    step = max(1, 2**20 // len(states))
    blocks = [ends[start : start + step] for start in range(0, len(ends), step)]
    return np.abs(
        [
            np.concatenate([one.field(states, one.terms(source, b), source) for b in blocks])
            for one in apertures
        ]
    )


def check_work(aperture: Aperture, probes: int) -> None:
    """Refuse a request with more than MAX_TERMS terms."""
    if probes * aperture.reflections.size > MAX_TERMS:
        raise InputError(
            f"this request has {probes} probes, and the limit for this surface is "
            f"{MAX_TERMS // aperture.reflections.size}. Use fewer or narrower nulls, or less band."
        )


def _stacked(parts: list[Complexes]) -> Complexes:
    return np.ascontiguousarray(np.concatenate(parts).transpose(1, 2, 0))
