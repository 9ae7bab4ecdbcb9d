"""A solved beam request."""

from functools import cached_property
from typing import Any

import numpy as np

from irsctl.analysis.grating import GratingLobe, explain
from irsctl.analysis.pattern import Pattern
from irsctl.analysis.peaks import searchable
from irsctl.arrays import Ints
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.request import BeamRequest
from irsctl.solve.multibeam import best_sum

_LOBES_EXPLAINED = 3


class Beam:
    """The states for a request, and what the model predicts of them."""

    states: Ints
    """(rows, columns), in reading order."""

    gain_db: float
    """20 log10 |G| at the first target; 0 dB is a lossless surface with every element in phase."""

    gains_db: list[float]
    """The same for each target: directions first, then points."""

    gap_db: float
    """No states make the weighted sum of the beams' |G| larger by more than this."""

    def __init__(self, aperture: Aperture, request: BeamRequest, known: Ints | None = None) -> None:
        """With `known` states, nothing is solved."""
        self._aperture = aperture = aperture.at(request.frequency_hz or aperture.frequency_hz)
        self._request = request
        self._z = z = aperture.terms(request.transmitter, request.targets)
        self.gap_db = 0.0
        if known is not None:
            self._states = known
        elif len(z) == 1:
            self._states = aperture.best_states(z)[0]
        else:
            weighted = z * np.array(request.weights or 1.0).reshape(-1, 1)
            self._states, bound = best_sum(weighted, aperture.alphabet, aperture.best_states)
            reached = np.abs(aperture.field(self._states, weighted)).sum()
            self.gap_db = decibels(bound) - decibels(reached)
        self.states = self._states.reshape(aperture.surface.shape).copy()
        self.gains_db = [decibels(field) for field in aperture.field(self._states, z).tolist()]
        self.gain_db = self.gains_db[0]

    @cached_property
    def threshold_gain_db(self) -> float:
        """The gain of rounding each element to its nearest state, for the first target alone."""
        states = self._aperture.threshold_states(self._z[0])
        return decibels(self._aperture.field(states, self._z)[0])

    @cached_property
    def grating_lobes(self) -> list[GratingLobe]:
        """Other lobes within 3 dB of the strongest beam, highest first."""
        pattern = self.pattern()
        return pattern.grating_lobes if searchable(pattern._field) else pattern.predicted_lobes

    @cached_property
    def warnings(self) -> list[str]:
        """What the command would warn of: each such lobe, and what would remove it."""
        lobes, request = self.grating_lobes, self._request
        messages = [
            explain(self._aperture, lobe, request.transmitter, request.targets)
            for lobe in lobes[:_LOBES_EXPLAINED]
        ]
        if more := lobes[_LOBES_EXPLAINED:]:
            messages.append(f"{len(more)} more lobe(s) lie within 3 dB of the beam.")
        return messages

    def pattern(self, element_cosine: float = 0) -> Pattern:
        """The pattern, with each element's field going as cos(theta) ** `element_cosine`."""
        request = self._request
        return Pattern(
            self._aperture, self._states, request.transmitter, request.targets, element_cosine
        )

    @classmethod
    def _as_solved(
        cls, aperture: Aperture, request: BeamRequest, states: Ints, answer: dict[str, Any]
    ) -> "Beam":
        """From a daemon's answer, which has what only the search could know."""
        beam = cls(aperture, request, states)
        beam.gap_db = answer["gap_db"]
        return beam

    def _predictions(self) -> dict[str, Any]:
        """What follows from the states, whoever chose them."""
        return {
            "gain_db": self.gain_db,
            "gains_db": self.gains_db,
            "source": self._request.transmitter,
            "grating_lobes": [lobe._asdict() for lobe in self.grating_lobes],
            "warnings": self.warnings,
            "frequency_hz": self._aperture.frequency_hz,
            "calibration": self._aperture.table.title,
        }

    def _to_json(self) -> dict[str, Any]:
        solved = {"gap_db": self.gap_db, "threshold_gain_db": self.threshold_gain_db}
        return (
            {"states": self._states.reshape(self.states.shape).tolist()}
            | self._predictions()
            | solved
        )

    def __repr__(self) -> str:
        targets = ", ".join(map(str, self._request.targets))
        return f"<Beam to {targets}: {self.gain_db:.2f} dB>"
