"""A solved request that gave its own channels. It has no figure that needs a geometry."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from irsctl.beams.shaping import fair_states
from irsctl.beams.solution import SolvedStates
from irsctl.beams.solved import SolvedBeam
from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.model.channels import AnyRequest, ChannelRequest
from irsctl.support.arrays import Ints


class ChannelBeam(SolvedStates):
    ripple_db = rcs_dbsm = path_gain_db = sidelobe_db = None
    nulls = grating_lobes = remarks = ()

    def __init__(
        self, aperture: Aperture, request: ChannelRequest, known: Ints | None = None
    ) -> None:
        aperture = aperture.at(request.frequency_hz or aperture.frequency_hz)
        self.request, self._lacks_legs = request, bool(aperture.neighbours) and not request.has_legs
        super().__init__(
            aperture if request.has_legs else aperture.uncoupled(), request.on(aperture), known
        )
        if request.needs_search and known is None:
            self._take_searched(fair_states(self.aperture, self.channels, self.states))

    @property
    def worst_gain_db(self) -> float:
        return min(self.gains_db)

    @cached_property
    def doubts(self) -> list[str]:
        found, arrays = [], self.request.arrays
        if self._lacks_legs:
            found.append(
                "channels: the calibration's coupling is left out, since it needs the two legs and "
                "not their product. Give both legs, or turn coupling off."
            )
        if not any(map(np.iscomplexobj, arrays)) and any(map(np.ptp, arrays)):
            found.append(
                "channels: these are real numbers, and are taken as amplitudes. If they are phases "
                "or decibels, convert them to complex numbers."
            )
        return found

    @cached_property
    def warnings(self) -> list[str]:
        return self.aperture.table.warnings + self.doubts

    def scene(self, cosine: float = 0) -> NoReturn:
        raise InputError(
            "channels: they hold no geometry, so this beam has no pattern and no link budget. For "
            "the pattern of its states, give them and a source to pattern (irsctl pattern)."
        )

    def predictions(self) -> dict[str, Any]:
        more = {"worst_gain_db": self.worst_gain_db, "warnings": self.warnings}
        return super().predictions() | more


AnyBeam = SolvedBeam | ChannelBeam


def solve_request(aperture: Aperture, request: AnyRequest, known: Ints | None = None) -> AnyBeam:
    """With `known` states, nothing is solved."""
    if isinstance(request, ChannelRequest):
        return ChannelBeam(aperture, request, known)
    return SolvedBeam(aperture, request, known)
