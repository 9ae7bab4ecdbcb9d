"""A solved beam request, as the controller and the fronts share it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from irsctl.beams import probes, sectors
from irsctl.beams.shaping import Obstacles, channels_of, shape
from irsctl.beams.solution import SolvedStates
from irsctl.model import unit_checks
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.geometry import Direction, End, seen_at
from irsctl.model.request import BeamRequest
from irsctl.radiation import budget
from irsctl.radiation.field import FarField, Scene
from irsctl.radiation.grating import GratingLobe, explain, grating_lobes, listed, predicted_lobes
from irsctl.radiation.mirror import is_mirror, mirror_caveat
from irsctl.radiation.pattern import Pattern
from irsctl.radiation.peaks import find_peaks, searchable
from irsctl.support.arrays import Floats, Ints
from irsctl.support.level_text import show_level

_LOBES_EXPLAINED = 3
# The rms error of a reflection, where nothing states it. Shared equally between phase and
# magnitude, it is 0.1 / sqrt(2) in each: about 4 degrees and 0.6 dB.
_ASSUMED_UNCERTAINTY = 0.1
# Beyond these limits, which are judgements, a missed goal gets a warning.
_SHALLOW_NULL_DB = -25
_MAX_RIPPLE_DB = 20


class NullDepth(NamedTuple):
    """Against the strongest beam, at the worst place in the null's width and band."""

    level_db: float  # in the model
    expected_db: float  # on average, given the calibration's uncertainty


class SolvedBeam(SolvedStates):
    """The states for a geometric request, and the figures predicted for them.

    `Beam` is the public face of this class, and says what each figure means.
    """

    def __init__(self, aperture: Aperture, request: BeamRequest, known: Ints | None = None) -> None:
        frequency_hz = _working_frequency(aperture, request)
        self._is_retuned = frequency_hz != aperture.frequency_hz
        aperture, self.request = aperture.at(frequency_hz), request
        super().__init__(aperture, channels_of(aperture, request), known)
        if request.needs_search and known is None:
            self._take_searched(shape(aperture, request, self.states, self._obstacles, self._band))

    @cached_property
    def worst_gain_db(self) -> float:
        if self.request.sector:
            return self._sector_db[0]
        return decibels(self._gains.min()) if self.request.band else min(self.gains_db)

    @property
    def ripple_db(self) -> float | None:
        return self._sector_db[1] - self._sector_db[0] if self.request.sector else None

    @cached_property
    def _sector_db(self) -> tuple[float, float]:
        """The weakest and the strongest gain in the sector."""
        sector = self.request.sector
        assert sector
        fields = [FarField.of(one, self.states, self.request.transmitter) for one in self._band]
        least = min(sectors.extreme(field, sector, -1)[0] for field in fields)
        return decibels(least), decibels(max(sectors.extreme(f, sector, 1)[0] for f in fields))

    @cached_property
    def rcs_dbsm(self) -> float:
        return budget.rcs_dbsm(self.aperture, self.states, *self._link)

    @property
    def path_gain_db(self) -> float | None:
        return budget.path_gain_db(self.aperture, self.rcs_dbsm, *self._link)

    @property
    def _link(self) -> tuple[End, End]:
        return self.request.transmitter, self.request.targets[0]

    @cached_property
    def sidelobe_db(self) -> float | None:
        source, targets = self.request.transmitter, self.request.targets
        fields = (
            FarField.of(one, self.states, source, targets)
            for one in [*self._band[:-1:4], self._band[-1]]
        )
        aims = self.scene().aims
        levels = (find_peaks(field, aims).sidelobe_db for field in fields)
        return max((level for level in levels if level is not None), default=None)

    @cached_property
    def nulls(self) -> list[NullDepth]:
        aperture, source, depths = self.aperture, self.request.transmitter, []
        for null in self.request.nulls:
            ends = probes.null_ends(aperture, null, per_lobe=6 if self.request.band else 12)
            beam = self._gains.max(axis=1) + 1e-15
            leak = probes.gains(self._band, self.states, source, ends).max(axis=1)
            scatter = self.uncertainty * np.linalg.norm(aperture.terms(source, [null.end]))
            levels = (decibels((one / beam).max()) for one in (leak, np.hypot(leak, scatter)))
            depths.append(NullDepth(*levels))
        return depths

    @cached_property
    def grating_lobes(self) -> list[GratingLobe]:
        ends = self.request.transmitter, self.request.targets
        if searchable((scene := self.scene()).field):
            return grating_lobes(scene)
        return predicted_lobes(self.aperture, *ends)[:256]

    @cached_property
    def warnings(self) -> list[str]:
        return self.aperture.table.warnings + self.doubts + self.remarks

    def scene(self, cosine: float = 0) -> Scene:
        request, is_optimal = self.request, self.gap_db is not None and self.gap_db < 1e-3
        ends, nulls = (request.transmitter, request.targets), [null.end for null in request.nulls]
        return Scene(self.aperture, self.states, *ends, cosine, nulls, request.sector, is_optimal)

    def pattern(self, element_cosine: float = 0) -> Pattern:
        return Pattern(self.scene(element_cosine))

    @cached_property
    def _obstacles(self) -> Obstacles:
        return Obstacles.of(self.aperture, self.request)

    @cached_property
    def _band(self) -> list[Aperture]:
        return probes.band_apertures(self.aperture, self.request.band, fine=True)

    @cached_property
    def _gains(self) -> Floats:
        request = self.request
        return probes.gains(self._band, self.states, request.transmitter, request.targets)

    @property
    def uncertainty(self) -> float:
        stated = self.request.uncertainty, self.aperture.table.uncertainty, _ASSUMED_UNCERTAINTY
        return next(value for value in stated if value is not None)

    @cached_property
    def doubts(self) -> list[str]:
        """Warnings for every call: likely mistakes of units, and goals that are missed."""
        request, nulls = self.request, [null.end for null in self.request.nulls]
        found = unit_checks.position_warnings(
            [request.transmitter], request.to + request.to_point, nulls
        )
        if request.sector:
            found += unit_checks.position_warnings(
                [Direction(angle, 0) for angle in request.sector]
            )
        if self._is_retuned:
            found += unit_checks.frequency_warnings(self.aperture)
        return found + self.shortfalls

    @cached_property
    def shortfalls(self) -> list[str]:
        """A message for each goal that the states miss."""
        if not self.request.needs_search:
            return []
        forbidden = self._obstacles.nulls
        messages = [
            forbidden.get(null)
            or f"the null at {null.end} reaches only {depth.level_db:.0f} dB. Move it away from "
            "the beam, narrow it or the band, or allow more loss."
            for null, depth in zip(self.request.nulls, self.nulls, strict=True)
            if null in forbidden or depth.level_db > _SHALLOW_NULL_DB
        ]
        if (self.ripple_db or 0) > _MAX_RIPPLE_DB:
            messages.append(
                f"the sector falls to {show_level(self.worst_gain_db or 0, 0)}. Narrow it, "
                "above all along any groups of elements."
            )
        source = self.request.transmitter
        if any(is_mirror(self.aperture, source, null.end) for null in self.request.nulls):
            messages += mirror_caveat(self.aperture, self.states, source)
        return messages + ([why] if (why := self._obstacles.sidelobes) else [])

    @cached_property
    def remarks(self) -> list[str]:
        """What is worth saying once, but not at every call of a script."""
        lobes, request = self.grating_lobes, self.request
        messages = [
            explain(self.aperture, lobe, request.transmitter, request.targets)
            for lobe in lobes[:_LOBES_EXPLAINED]
        ]
        if more := lobes[_LOBES_EXPLAINED:]:
            messages.append(f"{len(more)} more lobe(s) lie within 3 dB of the beam.")
        return self.hints + messages

    @property
    def hints(self) -> list[str]:
        found, targets = unit_checks.idle_phi_warnings(self.request.to), self.request.to
        if len(targets) > 2 and not self.request.to_point:
            found += sectors.holes_between(targets, self.scene().field, min(self.gains_db))
        return found

    def predictions(self) -> dict[str, Any]:
        sidelobes = {"sidelobe_db": self.sidelobe_db} if self.request.low_sidelobes else {}
        source, targets = self.request.transmitter, self.request.targets
        geometric = {
            "worst_gain_db": self.worst_gain_db,
            "nulls": [null._asdict() | {"uncertainty": self.uncertainty} for null in self.nulls],
            "ripple_db": self.ripple_db,
            "rcs_dbsm": self.rcs_dbsm,
            "path_gain_db": self.path_gain_db,
            "source": source,
            "source_azel": seen_at(source).azel,
            "to_azel": [seen_at(target).azel for target in targets],
            "grating_lobes": listed(self.grating_lobes),
            "warnings": self.warnings,
        }
        return super().predictions() | sidelobes | geometric


def _working_frequency(aperture: Aperture, request: BeamRequest) -> float:
    """The request's or the surface's; if that lies outside the band, the band's centre."""
    frequency_hz = request.frequency_hz or aperture.frequency_hz
    for edge in request.band or ():
        aperture.table.at(edge)  # refuses a band that the calibration does not cover
    if request.band and not request.band[0] <= frequency_hz <= request.band[1]:
        return sum(request.band) / 2
    return frequency_hz
