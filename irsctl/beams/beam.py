"""A solved beam request."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from irsctl.beams import probes
from irsctl.beams.shaping import Obstacles, exact_states, shape, weights_of
from irsctl.errors import warn
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.request import BeamRequest
from irsctl.radiation.field import Field
from irsctl.radiation.grating import GratingLobe, explain
from irsctl.radiation.pattern import Pattern
from irsctl.radiation.peaks import find_peaks, searchable
from irsctl.support.arrays import Floats, Ints

_LOBES_EXPLAINED = 3
_ASSUMED_UNCERTAINTY = 0.1  # about 4 degrees and 0.6 dB
_SHALLOW_DB = -25


class NullDepth(NamedTuple):
    """Against the strongest beam, at the worst place in the null's width and band."""

    level_db: float  # in the model
    expected_db: float  # on average, given the calibration's uncertainty


class Beam:
    """The states for a request, and what the model predicts of them."""

    states: Ints
    """(rows, columns), in reading order."""

    gap_db: float | None
    """No states raise the weighted sum of the beams by more. None after a search: no proof."""

    loss_db: float
    """How far a search left that sum below the exact solution's."""

    def __init__(self, aperture: Aperture, request: BeamRequest, known: Ints | None = None) -> None:
        """With `known` states, nothing is solved."""
        self._aperture = aperture = aperture.at(_working_frequency(aperture, request))
        self._request = request
        self._z = z = aperture.terms(request.transmitter, request.targets)
        states, bound = exact_states(aperture, request, z) if known is None else (known, None)
        self.gap_db = decibels(bound) - self._sum_db(states) if bound else 0.0
        self.loss_db = 0.0
        if request.needs_search and known is None:
            exact, states = states, shape(aperture, request, states, self._obstacles, self._band)
            self.gap_db, self.loss_db = None, self._sum_db(exact) - self._sum_db(states)
        self._states = states
        self.states = states.reshape(aperture.surface.shape).copy()

    @property
    def gain_db(self) -> float:
        """20 log10 |G| at the first target; 0 dB is a lossless surface, all of it in phase."""
        return self.gains_db[0]

    @cached_property
    def gains_db(self) -> list[float]:
        """The same for each target: directions first, then points."""
        return [decibels(field) for field in self._aperture.field(self._states, self._z).tolist()]

    @cached_property
    def threshold_gain_db(self) -> float:
        """The gain of rounding each element to its nearest state, for the first target alone."""
        states = self._aperture.threshold_states(self._z[0])
        return decibels(self._aperture.field(states, self._z)[0])

    @cached_property
    def worst_gain_db(self) -> float:
        """The weakest beam's gain, at the worst frequency of any band."""
        return decibels(self._gains.min()) if self._request.band else min(self.gains_db)

    @cached_property
    def sidelobe_db(self) -> float | None:
        """The highest other lobe against the strongest beam, at the worst of any band."""
        source, targets = self._request.transmitter, self._request.targets
        fields = (
            Field.of(one, self._states, source, targets)
            for one in [*self._band[:-1:4], self._band[-1]]
        )
        levels = (find_peaks(field, [end.uv for end in targets]).sidelobe_db for field in fields)
        return max((level for level in levels if level is not None), default=None)

    @cached_property
    def nulls(self) -> list[NullDepth]:
        """For each null: directions first, then points."""
        aperture, source, depths = self._aperture, self._request.transmitter, []
        for null in self._request.nulls:
            ends = probes.null_ends(aperture, null, per_lobe=6 if self._request.band else 12)
            beam = self._gains.max(axis=1) + 1e-15
            leak = probes.gains(self._band, self._states, source, ends).max(axis=1)
            scatter = self._uncertainty * np.linalg.norm(aperture.terms(source, [null.end]))
            levels = (decibels((one / beam).max()) for one in (leak, np.hypot(leak, scatter)))
            depths.append(NullDepth(*levels))
        return depths

    @cached_property
    def grating_lobes(self) -> list[GratingLobe]:
        """Other lobes within 3 dB of the strongest beam, highest first."""
        pattern = self.pattern()
        return (
            pattern.grating_lobes if searchable(pattern._field) else pattern.predicted_lobes[:256]
        )

    @cached_property
    def warnings(self) -> list[str]:
        """Each goal that was missed and each grating lobe, with the reason or the cure."""
        return self._shortfalls + self._lobe_warnings

    def pattern(self, element_cosine: float = 0) -> Pattern:
        """The pattern, with each element's field going as cos(theta) ** `element_cosine`."""
        request = self._request
        ends = request.transmitter, request.targets
        nulls = [null.end for null in request.nulls]
        return Pattern(self._aperture, self._states, *ends, element_cosine, nulls)

    @cached_property
    def _obstacles(self) -> Obstacles:
        return Obstacles.of(self._aperture, self._request)

    @cached_property
    def _band(self) -> list[Aperture]:
        return probes.band_apertures(self._aperture, self._request.band, fine=True)

    @cached_property
    def _gains(self) -> Floats:
        request = self._request
        return probes.gains(self._band, self._states, request.transmitter, request.targets)

    @property
    def _uncertainty(self) -> float:
        stated = self._request.uncertainty, self._aperture.table.uncertainty, _ASSUMED_UNCERTAINTY
        return next(value for value in stated if value is not None)

    @cached_property
    def _shortfalls(self) -> list[str]:
        if not self._request.needs_search:
            return []
        forbidden = self._obstacles.nulls
        messages = [
            forbidden.get(null)
            or f"the null at {null.end} reaches only {depth.level_db:.0f} dB. Move it away from "
            "the beam, narrow it or the band, or allow more loss."
            for null, depth in zip(self._request.nulls, self.nulls, strict=True)
            if null in forbidden or depth.level_db > _SHALLOW_DB
        ]
        return messages + ([why] if (why := self._obstacles.sidelobes) else [])

    @cached_property
    def _lobe_warnings(self) -> list[str]:
        lobes, request = self.grating_lobes, self._request
        messages = [
            explain(self._aperture, lobe, request.transmitter, request.targets)
            for lobe in lobes[:_LOBES_EXPLAINED]
        ]
        if more := lobes[_LOBES_EXPLAINED:]:
            messages.append(f"{len(more)} more lobe(s) lie within 3 dB of the beam.")
        return messages

    def _warned(self) -> Self:
        """A goal that was asked for and missed must not pass in silence."""
        for message in self._shortfalls:
            warn(message)
        return self

    def _sum_db(self, states: Ints) -> float:
        beams = np.abs(self._aperture.field(states, self._z))
        return decibels(float(beams @ weights_of(self._request)))

    @classmethod
    def _as_solved(
        cls, aperture: Aperture, request: BeamRequest, states: Ints, answer: dict[str, Any]
    ) -> Self:
        """From a daemon's answer, which has what only the solver could know."""
        beam = cls(aperture, request, states)
        beam.gap_db, beam.loss_db = answer["gap_db"], answer["loss_db"]
        return beam

    def _predictions(self) -> dict[str, Any]:
        """What follows from the states, whoever chose them."""
        sidelobes = {"sidelobe_db": self.sidelobe_db} if self._request.low_sidelobes else {}
        return sidelobes | {
            "gain_db": self.gain_db,
            "gains_db": self.gains_db,
            "worst_gain_db": self.worst_gain_db,
            "nulls": [null._asdict() | {"uncertainty": self._uncertainty} for null in self.nulls],
            "source": self._request.transmitter,
            "grating_lobes": [lobe._asdict() for lobe in self.grating_lobes],
            "warnings": self.warnings,
            "frequency_hz": self._aperture.frequency_hz,
            "calibration": self._aperture.table.title,
        }

    def _to_json(self) -> dict[str, Any]:
        solved = {key: getattr(self, key) for key in ("gap_db", "loss_db", "threshold_gain_db")}
        states = self._states.reshape(self.states.shape).tolist()
        return {"states": states} | self._predictions() | solved

    def __repr__(self) -> str:
        targets = ", ".join(map(str, self._request.targets))
        return f"<Beam to {targets}: {self.gain_db:.2f} dB>"


def _working_frequency(aperture: Aperture, request: BeamRequest) -> float:
    """The request's or the surface's; if that lies outside the band, the band's centre."""
    frequency_hz = request.frequency_hz or aperture.frequency_hz
    for edge in request.band or ():
        aperture.table.at(edge)  # refuses a band that the calibration does not cover
    if request.band and not request.band[0] <= frequency_hz <= request.band[1]:
        return sum(request.band) / 2
    return frequency_hz
