"""A solved beam request."""

from functools import cached_property
from typing import Any

from irsctl.arrays import Ints
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.request import BeamRequest


class Beam:
    """The states for a request, and what the model predicts of them."""

    states: Ints
    """(rows, columns), in reading order."""

    gain_db: float
    """20 log10 |G| towards the target; 0 dB is a lossless surface with every element in phase."""

    def __init__(self, aperture: Aperture, request: BeamRequest) -> None:
        self._aperture = aperture
        self._request = request
        self._z = aperture.terms(request.transmitter, request.targets)
        self._states = aperture.best_states(self._z)[0]
        self.states = self._states.reshape(aperture.surface.shape).copy()
        self.gain_db = decibels(aperture.field(self._states, self._z)[0])

    @cached_property
    def threshold_gain_db(self) -> float:
        """The gain that rounding each element to its nearest state would have given."""
        states = self._aperture.threshold_states(self._z[0])
        return decibels(self._aperture.field(states, self._z)[0])

    def _to_json(self) -> dict[str, Any]:
        return {
            "states": self._states.reshape(self.states.shape).tolist(),
            "gain_db": self.gain_db,
            "threshold_gain_db": self.threshold_gain_db,
            "frequency_hz": self._aperture.frequency_hz,
            "calibration": self._aperture.table.name,
        }

    def __repr__(self) -> str:
        targets = ", ".join(map(str, self._request.targets))
        return f"<Beam to {targets}: {self.gain_db:.2f} dB>"
