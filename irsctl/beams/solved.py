"""A solved beam request, as the controller and the fronts share it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from irsctl.beams import probes
from irsctl.beams.shaping import Obstacles, shape, strongest_states, weights_of
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.request import BeamRequest
from irsctl.radiation.field import Field, Scene
from irsctl.radiation.grating import GratingLobe, explain, grating_lobes, predicted_lobes
from irsctl.radiation.pattern import Pattern
from irsctl.radiation.peaks import find_peaks, searchable
from irsctl.support.arrays import Complexes, Floats, Ints

_LOBES_EXPLAINED = 3
_ASSUMED_UNCERTAINTY = 0.1  # about 4 degrees and 0.6 dB
_SHALLOW_DB = -25


class NullDepth(NamedTuple):
    """Against the strongest beam, at the worst place in the null's width and band."""

    level_db: float  # in the model
    expected_db: float  # on average, given the calibration's uncertainty


class SolvedBeam:
    """`Beam` is its public face, and says what each figure means. `states` is flat."""

    def __init__(self, aperture: Aperture, request: BeamRequest, known: Ints | None = None) -> None:
        """With `known` states, nothing is solved."""
        self.aperture = aperture = aperture.at(_working_frequency(aperture, request))
        self.request = request
        self._z = z = aperture.terms(request.transmitter, request.targets)
        states, bound = strongest_states(aperture, request, z) if known is None else (known, None)
        self.gap_db: float | None = decibels(bound) - self._sum_db(states) if bound else 0.0
        if aperture.neighbours:
            self.gap_db = None
        self.loss_db = 0.0
        if request.needs_search and known is None:
            exact, states = states, shape(aperture, request, states, self._obstacles, self._band)
            self.gap_db, self.loss_db = None, self._sum_db(exact) - self._sum_db(states)
        self.states = states

    @cached_property
    def gains_db(self) -> list[float]:
        return [decibels(field) for field in self._fields(self.states).tolist()]

    @cached_property
    def threshold_gain_db(self) -> float:
        states = self.aperture.threshold_states(self._z[0])
        return decibels(self._fields(states)[0])

    @cached_property
    def worst_gain_db(self) -> float:
        return decibels(self._gains.min()) if self.request.band else min(self.gains_db)

    @cached_property
    def sidelobe_db(self) -> float | None:
        source, targets = self.request.transmitter, self.request.targets
        fields = (
            Field.of(one, self.states, source, targets)
            for one in [*self._band[:-1:4], self._band[-1]]
        )
        levels = (find_peaks(field, [end.uv for end in targets]).sidelobe_db for field in fields)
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
        if searchable((scene := Scene(self.aperture, self.states, *ends)).field):
            return grating_lobes(scene)
        return predicted_lobes(self.aperture, *ends)[:256]

    @cached_property
    def warnings(self) -> list[str]:
        return self.aperture.table.warnings + self.shortfalls + self.lobe_warnings

    def pattern(self, element_cosine: float = 0) -> Pattern:
        request = self.request
        ends = request.transmitter, request.targets
        nulls = [null.end for null in request.nulls]
        return Pattern(Scene(self.aperture, self.states, *ends, element_cosine, nulls))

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
    def shortfalls(self) -> list[str]:
        if not self.request.needs_search:
            return []
        forbidden = self._obstacles.nulls
        messages = [
            forbidden.get(null)
            or f"the null at {null.end} reaches only {depth.level_db:.0f} dB. Move it away from "
            "the beam, narrow it or the band, or allow more loss."
            for null, depth in zip(self.request.nulls, self.nulls, strict=True)
            if null in forbidden or depth.level_db > _SHALLOW_DB
        ]
        return messages + ([why] if (why := self._obstacles.sidelobes) else [])

    @cached_property
    def lobe_warnings(self) -> list[str]:
        lobes, request = self.grating_lobes, self.request
        messages = [
            explain(self.aperture, lobe, request.transmitter, request.targets)
            for lobe in lobes[:_LOBES_EXPLAINED]
        ]
        if more := lobes[_LOBES_EXPLAINED:]:
            messages.append(f"{len(more)} more lobe(s) lie within 3 dB of the beam.")
        return messages

    def _fields(self, states: Ints) -> Complexes:
        return self.aperture.field(states, self._z, self.request.transmitter)

    def _sum_db(self, states: Ints) -> float:
        beams = np.abs(self._fields(states))
        return decibels(float(beams @ weights_of(self.request)))

    def predictions(self) -> dict[str, Any]:
        """What follows from the states, whoever chose them."""
        sidelobes = {"sidelobe_db": self.sidelobe_db} if self.request.low_sidelobes else {}
        return sidelobes | {
            "gain_db": self.gains_db[0],
            "gains_db": self.gains_db,
            "worst_gain_db": self.worst_gain_db,
            "nulls": [null._asdict() | {"uncertainty": self.uncertainty} for null in self.nulls],
            "source": self.request.transmitter,
            "grating_lobes": [lobe._asdict() for lobe in self.grating_lobes],
            "warnings": self.warnings,
            "frequency_hz": self.aperture.frequency_hz,
            "calibration": self.aperture.table.title,
            "coupling": bool(self.aperture.neighbours),
        }

    def to_json(self) -> dict[str, Any]:
        solved = {key: getattr(self, key) for key in ("gap_db", "loss_db", "threshold_gain_db")}
        states = self.states.reshape(self.aperture.surface.shape).tolist()
        return {"states": states} | self.predictions() | solved


def _working_frequency(aperture: Aperture, request: BeamRequest) -> float:
    """The request's or the surface's; if that lies outside the band, the band's centre."""
    frequency_hz = request.frequency_hz or aperture.frequency_hz
    for edge in request.band or ():
        aperture.table.at(edge)  # refuses a band that the calibration does not cover
    if request.band and not request.band[0] <= frequency_hz <= request.band[1]:
        return sum(request.band) / 2
    return frequency_hz
