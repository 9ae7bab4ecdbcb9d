"""A synthetic RF bench: the link by way of simulated tiles, with errors that only it knows.

A reading at the frequency f is

    S21 = gain * exp(-j 2 pi f delay) * ((G + direct path) * exp(j drift) + noise),

where G is the surface's field in the states that the tiles really hold, with the bench's hidden
reflections, antenna positions, taper, room and coupling.
"""

import io
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from irsctl.errors import InputError
from irsctl.estimate.calibration.plan import MOST_SEPARATE_STATES
from irsctl.instruments.instrument import Instrument
from irsctl.model.aperture import Aperture, levels_db
from irsctl.model.coupling import Neighbours
from irsctl.model.geometry import Direction, End, Point, direction_of
from irsctl.model.mounting import Tile
from irsctl.model.request import Paths
from irsctl.model.surface import Surface
from irsctl.model.units import numbers
from irsctl.model.validation import Checked, as_plain, validated
from irsctl.model.wiring import Wiring, decode
from irsctl.sim.crosstalk import Crosstalk
from irsctl.sim.line import Line
from irsctl.sim.receiver import SimulatedReceiver
from irsctl.sim.room import check_above_table, echo_factors
from irsctl.support.arrays import Complexes, Floats, Ints

# These values describe a plausible bench. They are judgements, and were not measured on a real one.
_DRIFT_PERIOD_READINGS = 3000
_CABLE_DELAY_S = 30e-9
_LINK_GAIN = 0.03  # from the surface's field to S21: about -30 dB
_DIRECT_PATH_RAD_PER_HZ = 2e-8  # the slope of the direct path's phase against frequency
_OUTLIER_DB = 20  # the level of the noise in an outlier
_BLOCKED_READINGS = 50
_BLOCKED_GAIN = 0.1  # -20 dB
_ERROR_SHAPES = 4  # cosines over the states, of which a smooth error is a random sum
_AIMED_FROM_M = 2.0  # an error in position, seen from this distance, is a direction's error
Level = Annotated[float, Field(ge=-200, le=60)]


class Flaws(Checked):
    """The bench's errors, as given in the query of a sim:// address.

    Levels are in dB against the mean power that random states reflect.
    """

    spread_deg: Annotated[float, Field(ge=0, le=360)] = 20  # rms, in each element's each state
    dead: Annotated[float, Field(ge=0, le=1)] = 0.05  # the share that never leaves one state
    noise_db: Level = -20
    static_db: Level = 0  # the direct path, which no state changes
    drift_deg: Annotated[float, Field(ge=0, le=360)] = 5  # the peak of a slow sinusoid
    position_m: Annotated[float, Field(ge=0, le=10)] = 0.03  # rms, in each antenna's each axis
    taper_db: Annotated[float, Field(ge=0, le=40)] = 3  # of both horns, from centre to edge
    wild: Annotated[float, Field(ge=0, le=1)] = 0.003  # the share of readings that are outliers
    lag: Annotated[float, Field(ge=0, le=1)] = 0  # the share of the last field that lingers
    coupling: Annotated[float, Field(ge=0, le=1)] | None = None  # 1: as lossless radiators
    power: bool = False  # readings are dB, as from a spectrum analyser
    seed: Annotated[int, Field(ge=0)] = 0
    echoes_db: Annotated[tuple[Level, ...], BeforeValidator(numbers), Field(max_length=64)] = ()
    table: Literal["wood", "metal"] | None = None  # with a table, the bench stands in a room
    table_m: Annotated[float, Field(gt=0, le=100)] = 0.25  # its depth below the surface's centre
    bow_m: Annotated[float, Field(ge=-1, le=1)] = 0  # the left and right edges, towards +z
    # The receiver's speed, in beamwidths for each reading.
    speed: Annotated[float, Field(ge=0, le=10)] = 0
    jump_at: Annotated[int, Field(ge=0)] | None = None  # when the receiver jumps, in readings
    blocked_at: Annotated[int, Field(ge=0)] | None = None  # when the link falls by 20 dB
    # How one tile is really mounted, whatever the surface file says.
    tile: Annotated[int, Field(ge=0)] = 0
    rotation: int | None = None
    mirror: bool | None = None
    order: str | None = None
    inverted: bool | None = None
    swapped_with: Annotated[int, Field(ge=0)] | None = None


class Bench(Instrument):
    """Reads the outputs of the simulated tiles on `lines`, and returns what an analyser would."""

    name = "irsctl's simulated bench"

    def __init__(
        self, nominal: Aperture, paths: Paths, lines: Sequence[Line], flaws: Flaws
    ) -> None:
        surface, rng = nominal.surface, np.random.default_rng(flaws.seed)
        self._nominal, self.lines, self._flaws, self._rng = nominal, lines, flaws, rng
        self._wirings = [Wiring(surface, tile) for tile in _as_mounted(surface, flaws)]
        phases = np.radians(flaws.spread_deg) * _phase_errors(rng, *nominal.reflections.shape)
        self._errors = np.exp(1j * phases)
        elements = rng.permutation(np.flatnonzero(surface.is_present))
        self.dead = np.sort(elements[: round(flaws.dead * len(elements))])
        self._dead_states = rng.integers(surface.states, size=len(self.dead))
        self._fault_rng = fault_rng = np.random.default_rng([flaws.seed, 1])
        stated = paths.transmitter, next(iter(paths.targets), Direction(30, 0))
        nominal.check_source(paths.transmitter)
        self._source, target = (
            _moved(end, flaws.position_m * fault_rng.normal(size=3)) for end in stated
        )
        self._receiver = SimulatedReceiver(nominal, target, flaws.echoes_db, flaws.seed)
        self._terms_for = target
        places = surface.geometry.centres_m
        off_axis = places / (np.abs(places).max() + 1e-9) - fault_rng.normal(
            0, 0.2, 2
        )  # badly aimed
        self._taper = 10 ** (-flaws.taper_db * (off_axis**2).sum(axis=1) / 20)
        self._heights_m = flaws.bow_m * (places[:, 0] / (np.abs(places[:, 0]).max() + 1e-9)) ** 2
        if flaws.table:
            check_above_table(nominal, stated, flaws.table_m)
        self.readings = 0
        self.tune(np.array([nominal.frequency_hz]))

    def truth(self, frequency_hz: float) -> Complexes:
        """The hidden reflections, (n, states)."""
        reflections: Complexes = self._nominal.at(frequency_hz).reflections * self._errors
        reflections[self.dead] = reflections[self.dead, self._dead_states][:, None]
        return reflections

    def tune(self, frequencies_hz: Floats) -> None:
        """Set the frequencies of a reading.

        The work waits for the first reading, so that a run past a limit is refused quickly.
        """
        for frequency_hz in frequencies_hz[[0, -1]]:
            self._nominal.at(frequency_hz)  # refuses one that its table does not cover
        self.frequencies_hz = frequencies_hz
        self._terms: Complexes | None = None
        self._couplings: list[Crosstalk | Neighbours] = []

    def __call__(self) -> np.ndarray:
        s21 = self.s21(b"".join(line.tile.outputs for line in self.lines))
        return levels_db(s21) if self._flaws.power else s21

    def s21(self, all_outputs: bytes) -> Complexes:
        """One reading, with these outputs on the tiles."""
        surface, flaws, frequencies = self._nominal.surface, self._flaws, self.frequencies_hz
        latched = io.BytesIO(all_outputs)
        outputs = [latched.read(wiring.packed_bytes) for wiring in self._wirings]
        states = decode(surface, self._wirings, outputs).clip(0, surface.states - 1)
        if flaws.speed:
            self._receiver.walk(flaws.speed)
        if self.readings == flaws.jump_at:
            self._receiver.jump()
        field = self._reflected(states)
        if (
            flaws.blocked_at is not None
            and 0 <= self.readings - flaws.blocked_at < _BLOCKED_READINGS
        ):
            field *= _BLOCKED_GAIN
        direct_phase = np.exp(1j * _DIRECT_PATH_RAD_PER_HZ * frequencies)
        field += self._random_rms * 10 ** (flaws.static_db / 20) * direct_phase
        drift = np.radians(flaws.drift_deg) * np.sin(
            2 * np.pi * self.readings / _DRIFT_PERIOD_READINGS
        )
        noise = self._rng.normal(size=2 * len(frequencies)).view(np.complex128) / 2**0.5
        noise_db = _OUTLIER_DB if self._fault_rng.random() < flaws.wild else flaws.noise_db
        self.readings += 1
        field = field * np.exp(1j * drift) + self._random_rms * 10 ** (noise_db / 20) * noise
        return np.asarray(_LINK_GAIN * field * np.exp(-2j * np.pi * frequencies * _CABLE_DELAY_S))

    def _reflected(self, states: Ints) -> Complexes:
        """The surface's field G at each frequency, with any lag behind the previous states."""
        if self._terms is None:
            self._last = np.zeros(len(self.frequencies_hz), complex)
            if self._flaws.coupling is not None or self._nominal.neighbours:
                self._couple()
        if self._terms is None or self._terms_for != self._receiver.place:
            self._terms_for = self._receiver.place
            apertures = map(self._nominal.at, self.frequencies_hz)
            self._paths = [self._path(aperture) for aperture in apertures]
            pairs = zip(self.frequencies_hz, self._paths, strict=True)
            self._terms = np.array([self.truth(f) * z[:, None] for f, z in pairs])
            self._random_rms = np.sqrt((np.abs(self._terms) ** 2).mean(axis=2).sum(axis=1))
        every = np.arange(len(states))
        before, self._last = self._last, self._terms[:, every, states].sum(axis=1)
        for column, coupling in enumerate(self._couplings):
            truth, incident = self._truths[column][every, states], self._incident[column]
            outgoing = coupling.outgoing(truth, incident, self._nominal.surface.is_present)
            self._last[column] = outgoing / incident @ self._paths[column]
        return np.asarray(self._last + self._flaws.lag * (before - self._last))

    def _path(self, aperture: Aperture) -> Complexes:
        """Each element's cascaded channel."""
        legs = self._source_leg(aperture) * self._leg(aperture, self._receiver.place, side=1)
        return np.asarray(self._receiver.terms(aperture, self._source) * self._taper * legs)

    def _source_leg(self, aperture: Aperture) -> Complexes:
        return self._leg(aperture, self._source, aperture.surface.source_side)

    def _leg(self, aperture: Aperture, antenna: End, side: int) -> Complexes:
        """What the bow and the room do to the wave of an antenna whose z has the sign `side`."""
        cosine = side * max(0, 1 - np.hypot(*antenna.uv) ** 2) ** 0.5
        factors = np.exp(1j * aperture.wavenumber * cosine * self._heights_m)
        if table := self._flaws.table:
            factors *= echo_factors(aperture, antenna, table, self._flaws.table_m)
        return np.asarray(factors)

    def _couple(self) -> None:
        """Set up the coupling: of the strength in the flaws, or else the calibration's own."""
        strength, seed = self._flaws.coupling, self._flaws.seed
        apertures = [self._nominal.at(frequency) for frequency in self.frequencies_hz]
        self._couplings = (
            [one.neighbours for one in apertures if one.neighbours]
            if strength is None
            else [Crosstalk(one, strength, seed, len(apertures)) for one in apertures]
        )
        self._truths = [self.truth(one.frequency_hz) for one in apertures]
        self._incident = [one.incident(self._source) * self._source_leg(one) for one in apertures]


class AsMeter(Instrument):
    """The bench as any query would read it: one number, in dB."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self.name = bench, f"{bench.name} as a meter"
        self.frequencies_hz = bench.frequencies_hz

    def __call__(self) -> float:
        value = self._bench()[0]
        return float(levels_db(value) if np.iscomplexobj(value) else value)


def _phase_errors(rng: np.random.Generator, elements: int, states: int) -> Floats:
    """With an rms of 1. Each state has its own, but those of a DAC's many change smoothly."""
    if states <= MOST_SEPARATE_STATES:
        return rng.normal(size=(elements, states))
    shapes = np.cos(np.outer(np.arange(_ERROR_SHAPES), np.linspace(0, np.pi, states)))
    shapes /= np.sqrt(np.sum(shapes**2) / states)
    return np.asarray(rng.normal(size=(elements, _ERROR_SHAPES)) @ shapes)


def _moved(end: End, by_m: Floats) -> End:
    """An antenna's true place. A direction shifts as if it were aimed from `_AIMED_FROM_M` away."""
    if isinstance(end, Point):
        x, y, z = (np.array(end) + by_m).tolist()
        return Point(x, y, max(z, end.z_m / 2) if end.z_m > 0 else min(z, end.z_m / 2))
    return direction_of(*(np.array(end.uv) + by_m[:2] / _AIMED_FROM_M))


def _as_mounted(surface: Surface, flaws: Flaws) -> list[Tile]:
    """The tiles as they are really mounted, with the mistakes in `flaws`."""
    tiles = list(surface.all_tiles)
    other = flaws.tile if flaws.swapped_with is None else flaws.swapped_with
    if max(flaws.tile, other) >= len(tiles):
        raise InputError(f"the simulated bench: this surface has tiles 0 to {len(tiles) - 1}.")
    tiles[flaws.tile], tiles[other] = tiles[other], tiles[flaws.tile]
    keys = flaws.model_dump(include={"rotation", "mirror", "order", "inverted"}, exclude_none=True)
    tiles[flaws.tile] = validated(
        Tile, as_plain(tiles[flaws.tile]) | keys, lambda _: "the simulated bench: "
    )
    if [tile.firmware_shape for tile in tiles] != [
        tile.firmware_shape for tile in surface.all_tiles
    ]:
        raise InputError("the simulated bench: the tile would not fit there. Keep its shape.")
    return tiles
