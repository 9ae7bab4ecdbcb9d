"""A synthetic RF bench: the link by way of simulated tiles, with errors that only it knows."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from irsctl.instruments.instrument import Instrument
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction
from irsctl.model.request import Paths
from irsctl.model.validation import Checked
from irsctl.model.wiring import Wiring, decode
from irsctl.sim.line import Line
from irsctl.support.arrays import Complexes, Floats

_DRIFT_PERIOD = 3000  # readings
_CABLE_S = 30e-9
Level = Annotated[float, Field(ge=-200, le=60)]


class Flaws(Checked):
    """Levels are against the power that a random pattern reflects."""

    spread_deg: Annotated[float, Field(ge=0, le=360)] = 20  # rms, in each element's each state
    dead: Annotated[float, Field(ge=0, le=1)] = 0.05  # the share that never leaves one state
    noise_db: Level = -20
    static_db: Level = 0
    drift_deg: Annotated[float, Field(ge=0, le=360)] = 5  # the peak of a slow swing
    seed: Annotated[int, Field(ge=0)] = 0


class Bench(Instrument):
    name = "irsctl's simulated bench"

    def __init__(
        self, nominal: Aperture, paths: Paths, lines: Sequence[Line], flaws: Flaws
    ) -> None:
        surface, rng = nominal.surface, np.random.default_rng(flaws.seed)
        self._nominal, self._lines, self._flaws, self._rng = nominal, lines, flaws, rng
        self._ends = paths.transmitter, paths.targets[:1] or [Direction(30, 0)]
        self._wirings = [Wiring(surface, tile) for tile in surface.all_tiles]
        phases = np.radians(flaws.spread_deg) * rng.normal(size=nominal.reflections.shape)
        self._errors = np.exp(1j * phases)
        self.dead = np.sort(rng.permutation(surface.size)[: round(flaws.dead * surface.size)])
        self._dead_states = rng.integers(surface.states, size=len(self.dead))
        self.readings = 0
        self.tune(np.array([nominal.frequency_hz]))

    def truth(self, frequency_hz: float) -> Complexes:
        """The hidden reflections, (n, states)."""
        reflections: Complexes = self._nominal.at(frequency_hz).reflections * self._errors
        reflections[self.dead] = reflections[self.dead, self._dead_states][:, None]
        return reflections

    def tune(self, frequencies_hz: Floats) -> None:
        z = [self._nominal.at(f).terms(*self._ends)[0] for f in frequencies_hz]
        terms = np.array([self.truth(f) for f in frequencies_hz]) * np.array(z)[..., None]
        self.frequencies_hz, self._terms = frequencies_hz, terms
        self._random_rms = np.sqrt((np.abs(terms) ** 2).mean(axis=2).sum(axis=1))

    def __call__(self) -> Complexes:
        surface, flaws, frequencies = self._nominal.surface, self._flaws, self.frequencies_hz
        outputs = [line.tile.outputs for line in self._lines]
        states = np.minimum(decode(surface, self._wirings, outputs), surface.states - 1)
        field = self._terms[:, np.arange(surface.size), states].sum(axis=1)
        field += self._random_rms * 10 ** (flaws.static_db / 20) * np.exp(2e-8j * frequencies)
        drift = np.radians(flaws.drift_deg) * np.sin(2 * np.pi * self.readings / _DRIFT_PERIOD)
        noise = self._rng.normal(size=2 * len(frequencies)).view(np.complex128) / 2**0.5
        self.readings += 1
        field = field * np.exp(1j * drift) + self._random_rms * 10 ** (flaws.noise_db / 20) * noise
        return np.asarray(0.03 * field * np.exp(-2j * np.pi * frequencies * _CABLE_S))
