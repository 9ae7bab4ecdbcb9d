"""What the daemon does: each command, and keeping the tiles in their last confirmed states.

One thread calls all of this. Others read only `state` and `aperture`, which are replaced whole.
"""

import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from irsctl.beams.beam import Beam
from irsctl.beams.codebook import Codebook, Entry, codebook_from, load_codebook, solve_codebook
from irsctl.daemon import commands
from irsctl.devices.link import Deadline
from irsctl.devices.tiles import Tiles
from irsctl.devices.wall import Wall
from irsctl.errors import DeviceError, InputError, IrsError
from irsctl.formats.state_file import StateFile
from irsctl.formats.state_lists import any_states, from_hex, to_hex
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction
from irsctl.model.request import BeamRequest, Illumination
from irsctl.model.validation import given_keys, validated
from irsctl.radiation.pattern import Pattern
from irsctl.support.arrays import Ints

log = logging.getLogger("irsctl.daemon")
Answer = dict[str, Any]


def _unique() -> int:
    """Differs after a restart too, so that a client never keeps an old calibration."""
    return time.time_ns() // 1000


@dataclass(frozen=True, eq=False)
class State:
    aperture: Aperture
    version: int = 0  # rises with every change
    calibration_version: int = field(default_factory=_unique)
    states: Ints | None = None  # the last confirmed
    beam: Beam | None = None  # with its predictions made, so that reading them takes no time
    index: int | None = None
    entries: int = 0

    @property
    def request(self) -> BeamRequest | None:
        return self.beam._request if self.beam else None

    @property
    def pattern(self) -> Pattern | None:
        if self.states is None:
            return None
        if self.beam:
            return self.beam.pattern()
        return Pattern(self.aperture, self.states, Direction(0, 0), ())


class Keeper:
    def __init__(
        self, aperture: Aperture, wall: Wall, file: StateFile, reload: Callable[[], Aperture]
    ) -> None:
        self._wall, self._tiles, self._file, self._reload = wall, Tiles(wall), file, reload
        self._book: Codebook | None = None
        self._probe_deadline = Deadline(0)
        self._held = False  # whether the tiles are known to hold the last confirmed states
        self.state = State(aperture)
        if file.codebook_path.exists():
            self._book = load_codebook(file.codebook_path, aperture)
            self._change(entries=len(self._book))
        if saved := file.saved:
            states = from_hex(saved.states, aperture, str(file.path))
            self._change(
                states=states, index=saved.index, beam=_beam_for(aperture, saved.request, states)
            )

    @property
    def ok(self) -> bool:
        return self._held and not any(driver.fault for driver in self._wall.drivers)

    def health(self) -> Answer:
        tiles = [
            {"address": driver.setup.address, **(vars(driver.info) if driver.info else {})}
            | {"ok": not driver.fault, "error": driver.fault}
            for driver in self._wall.drivers
        ]
        return self._tiles.to_json() | {"ok": self.ok, "tiles": tiles}

    def steer(self, request: BeamRequest) -> Answer:
        beam = Beam(self.state.aperture, request)
        answer = beam._to_json()
        return answer | self._show(beam._states, beam)

    def apply(self, request: commands.Apply) -> Answer:
        states = any_states(request.states, self.state.aperture, "states")
        return self._grid(states) | self._show(states)

    def read(self, _: commands.Nothing) -> Answer:
        with self._tiles.call() as deadline:
            described, states = self._wall.describe(deadline), self._wall.read(deadline)
        return self._grid(states) | self._tiles.to_json(described)

    def codebook(self, request: commands.LoadCodebook) -> Answer:
        aperture = self.state.aperture
        with warnings.catch_warnings(record=True, action="always") as caught:
            if request.directions is not None:
                book = solve_codebook(aperture, request.directions, request.options())
            elif request.patterns is not None:
                given = enumerate(request.patterns)
                states = [
                    any_states(one, aperture, f"patterns[{i}]").astype(np.uint8) for i, one in given
                ]
                book = Codebook(aperture, np.array(states), [Entry()] * len(states), {})
            else:
                book = codebook_from(request.codebook or {}, "codebook", aperture)
        try:
            book.save(self._file.codebook_path)
        except InputError as error:
            raise commands.RefusedError(507, f"the codebook is not loaded: {error}") from error
        self._book = book
        self._change(entries=len(book), index=None)
        self._save()
        notes = [str(one.message) for one in caught or ()]
        return {"entries": len(book), "gains_db": book.gains_db, "warnings": notes}

    def step(self, request: commands.Step) -> Answer:
        if not (book := self._book):
            raise commands.RefusedError(409, "no codebook is loaded. Load one first.")
        index = request.index
        if index is None:
            index = 0 if self.state.index is None else (self.state.index + 1) % len(book)
        if index >= len(book):
            raise InputError(f"index: give 0 to {len(book) - 1}, not {index}.")
        to, states = book._entries[index].to, book[index].ravel()
        options = book._made_from.get("request")
        aim = None
        if to and isinstance(options, dict):  # its goals would make each step slow to describe
            source = {key: options.get(key) for key in Illumination.model_fields}
            aim = _beam_for(self.state.aperture, source | {"to": to}, states)
        return self._grid(states) | {"index": index, "to": to} | self._show(states, aim, index)

    def reload(self, _: commands.Nothing) -> Answer:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                aperture = self._reload()
            except InputError as error:
                raise InputError(f"calibration: the old one stays in use. {error}") from error
            self._book = self._book and self._book._fitted_to(aperture)
        beam = _beam_for(aperture, _plain(self.state.request), self.state.states)
        self._change(aperture=aperture, calibration_version=_unique(), beam=beam)
        notes = [str(one.message) for one in caught or ()]
        return {"calibration": aperture.table.title, "warnings": notes}

    def check(self) -> None:
        """Connect if need be, and restore the last confirmed states if the tiles lost them."""
        wanted = self.state.states
        try:
            with self._tiles.call() as self._probe_deadline:
                held = self._wall.read(self._probe_deadline)
            if wanted is None:
                self._change(states=np.minimum(held, self.state.aperture.surface.states - 1))
            elif not np.array_equal(held, wanted):
                self._held = False
                self._tiles.show(wanted)
                log.info("restored the last confirmed states")
            self._held = True
        except IrsError:
            self._held = False
        self._file.sync()

    def interrupt(self) -> None:
        """From any thread: stop waiting for an absent tile."""
        self._probe_deadline.cancel()

    def close(self) -> None:
        self._tiles.close()
        self._file.close()

    def _show(self, states: Ints, beam: Beam | None = None, index: int | None = None) -> Answer:
        try:
            self._tiles.show(states)
        except IrsError as error:  # a tile of another shape is no fault of the request's
            self._held = False
            raise DeviceError(str(error)) from error
        self._held = True
        self._change(states=states, beam=beam, index=index)
        self._save()
        state = self.state
        versions = {"version": state.version, "calibration_version": state.calibration_version}
        return self._tiles.to_json() | versions

    def _save(self) -> None:
        if (state := self.state).states is None:
            return
        try:
            self._file.save(
                to_hex(state.states, state.aperture.surface), _plain(state.request), state.index
            )
        except (InputError, OSError) as error:  # the tiles have confirmed, so the command stands
            log.error("the states will not survive a restart: %s", error)

    def _change(self, **changes: Any) -> None:
        self.state = replace(self.state, version=self.state.version + 1, **changes)

    def _grid(self, states: Ints) -> Answer:
        return {"states": states.reshape(self.state.aperture.surface.shape).tolist()}


def _beam_for(aperture: Aperture, request: Answer | None, states: Ints | None) -> Beam | None:
    """The beam of a stored request, unless the calibration no longer covers its frequencies."""
    if not request or states is None:
        return None
    try:
        beam = Beam(aperture, validated(BeamRequest, request), states)
        beam._predictions()
    except InputError:
        return None
    return beam


def describe(state: State, health: Answer) -> Answer:
    """What GET /v1/state, the stream and MQTT's retained state say."""
    shape = state.aperture.surface.shape
    answer: Answer = {
        "states": None if state.states is None else state.states.reshape(shape).tolist()
    }
    if state.beam:
        answer |= state.beam._predictions()
    codebook = {"entries": state.entries, "index": state.index}
    versions = {"version": state.version, "calibration_version": state.calibration_version}
    return answer | {"request": _plain(state.request), "codebook": codebook} | versions | health


def _plain(request: BeamRequest | None) -> Answer | None:
    return given_keys(request) if request else None
