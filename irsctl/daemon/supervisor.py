"""The state supervisor: it carries out commands, and restores the tiles' last confirmed states.

One thread runs the commands and another checks the tiles. Each changes things only while it holds
the tiles' lock, and neither does while the tiles are lent to a job. Other threads read only
`state`, which is never modified but replaced whole.
"""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, TypeVar

import numpy as np

from irsctl.daemon import commands
from irsctl.daemon.solutions import BeamSolution, BeamSummary, CodebookSolution, summarise
from irsctl.devices.link import Deadline
from irsctl.devices.wall import Wall
from irsctl.errors import DeviceError, InputError, IrsError, noted
from irsctl.formats.codebooks import save_codebook
from irsctl.formats.native.state_file import StateFile
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.model.request import BeamRequest, Paths
from irsctl.model.states import from_hex, to_hex
from irsctl.model.validation import given_keys
from irsctl.rig import Rig
from irsctl.support.arrays import Ints

log = logging.getLogger("irsctl.daemon")
Answer = dict[str, Any]
_T = TypeVar("_T")


# Numbers that differ after a restart too, so that a client never keeps an old calibration. The
# clock is read only once: on Windows it stands still for 15.6 ms.
_unique = count(time.time_ns() // 1000).__next__


@dataclass(frozen=True, eq=False)
class State:
    aperture: Aperture
    version: int = 0  # rises with every change
    calibration_version: int = field(default_factory=_unique)
    states: Ints | None = None  # the last confirmed
    beam: BeamSummary | None = None
    index: int | None = None
    entries: int = 0

    @property
    def request(self) -> BeamRequest | None:
        return self.beam.request if self.beam else None


class StateSupervisor:
    def __init__(self, aperture: Aperture, wall: Wall, file: StateFile) -> None:
        self._rig, self.wall, self._file = Rig(aperture, wall), wall, file
        self.job: Answer | None = None  # the job that has the tiles
        self._tiles = self._rig.tiles
        self._tiles.lock.timeout_s *= 3  # a check may need one deadline to read and one to restore
        self.notices: list[str] = []  # for every answer, since nobody may be reading the log
        with noted() as self._about_book:
            self.book = file.codebook(aperture)
        self._changes = _unique()  # rises whenever the states are sent, whatever comes of it
        self._probe_deadline = Deadline(0)
        self._held = False  # whether the tiles are known to hold the last confirmed states
        self.state = self._before_job = State(aperture)
        if self.book:
            self._change(entries=len(self.book.states))
        if saved := file.saved:
            states = from_hex(saved.states, aperture, str(file.path))
            self._change(
                states=states, index=saved.index, beam=summarise(aperture, saved.request, states)
            )

    @property
    def ok(self) -> bool:
        faults = (driver.fault for driver in self.wall.drivers)
        return self._held and not any(faults) and not self._file.error

    def health(self) -> Answer:
        tiles = [
            {"address": driver.setup.address, **(vars(driver.info) if driver.info else {})}
            | {"ok": not driver.fault, "error": driver.fault}
            for driver in self.wall.drivers
        ]
        found = {"ok": self.ok, "tiles": tiles, "error": self._file.error}
        return self._tiles.to_json() | found | {"warnings": self._doubts()}

    def steer(self, solution: BeamSolution) -> Answer:
        return _merged(solution.answer, self._show(solution.states, solution.summary))

    def apply(self, request: commands.Apply) -> Answer:
        states = self._rig.states_of(request.states)
        if request.aim:
            self.state.aperture.check_source(request.aim.transmitter)
        aim = summarise(self.state.aperture, _plain(request.aim), states)
        flat = commands.flat_states_warnings([request.states], self.state.aperture.surface)
        return _merged(self._grid(states) | {"warnings": flat}, self._show(states, aim))

    def toggle(self, request: commands.Toggle) -> Answer:
        """For checking the wiring. The beam's aim stays, so the prediction shows the change."""
        now, surface = self.state, self.state.aperture.surface
        if request.row >= surface.rows or request.column >= surface.columns:
            raise InputError(
                f"row: the surface has rows 0 to {surface.rows - 1} and columns 0 to "
                f"{surface.columns - 1}. Give an element within them."
            )
        if (request.row, request.column) in surface.absent:
            raise InputError(
                f"row: element {(request.row, request.column)} is absent. Give one that exists."
            )
        states = np.zeros(surface.size, np.int64) if now.states is None else now.states.copy()
        element = request.row * surface.columns + request.column
        states[surface.group_of == surface.group_of[element]] = (
            states[element] + 1
        ) % surface.states
        aim = summarise(now.aperture, _plain(now.request), states)
        return self._grid(states) | self._show(states, aim)

    def read(self, _: commands.Nothing) -> Answer:
        def ask(deadline: Deadline) -> Answer:
            described, states = self.wall.describe(deadline), self.wall.read(deadline)
            found = self._grid(states) | {"playing": self.wall.plays}
            return found | self._tiles.to_json(described) | self._continuity()

        return self._tiles.call(ask)

    def codebook(self, solution: CodebookSolution) -> Answer:
        book = Book(self.state.aperture, solution.states, solution.entries, solution.made_from)
        self._tiles.lock.run(partial(self._load, book))
        gains_db = [entry.gain_db for entry in book.entries]
        return {"entries": len(book.states), "gains_db": gains_db, "warnings": solution.warnings}

    def step(self, request: commands.StepCodebook) -> Answer:
        if not (book := self.book):
            raise commands.RefusedError(409, "no codebook is loaded. Load one first.")
        index = request.index
        if index is None:
            index = 0 if self.state.index is None else (self.state.index + 1) % len(book.states)
        states, to = book.states_at(index), book.entries[index].to
        aim = summarise(self.state.aperture, _plain(book.aim_at(index)), states)
        return self._grid(states) | {"index": index, "to": to} | self._show(states, aim, index)

    def recalibrate(self, load: Callable[[], Aperture]) -> Answer:
        with noted(quiet=True) as notes:
            try:
                aperture = load()
            except InputError as error:
                raise InputError(f"calibration: the old one stays in use. {error}") from error
            self.book = self.book and self.book.fitted_to(aperture)
        beam = summarise(aperture, _plain(self.state.request), self.state.states)
        self._rig.aperture = aperture
        changes = {"aperture": aperture, "calibration_version": _unique(), "beam": beam}
        self._tiles.lock.run(partial(self._change, **changes))
        return {"calibration": aperture.table.title, "warnings": notes + self._rig.doubts()}

    def exclusively(self, action: Callable[[], _T]) -> _T:
        """Do `action` while no job has the tiles, and none can get them."""

        def unless_lent() -> _T:
            self.refuse_if_lent()
            return action()

        return self._tiles.lock.run(unless_lent)

    def refuse_if_lent(self) -> None:
        if job := self.job:
            raise commands.RefusedError(
                409,
                f"job {job['id']} ({job['kind']}) has the tiles, so nothing was done. Wait for it "
                "to end, or cancel it.",
                {key: job[key] for key in ("id", "kind")},
            )

    def lend_tiles(self, job: Answer) -> None:
        def lend() -> None:
            self.job, self._before_job = job, self.state

        self.refuse_if_lent()
        self.exclusively(lend)

    def note_jobs_update(self, confirmed: Ints | None, aim: Paths | None) -> None:
        """From the job's thread. `confirmed` is None if the update failed."""
        self._changes += 1
        self._held = confirmed is not None
        if confirmed is not None:
            beam = summarise(self.state.aperture, _plain(aim), confirmed)
            self._change(states=confirmed, beam=beam, index=None)

    def note_jobs_check(self, held: bool) -> None:
        self._held = held

    def take_back_tiles(self, keeps_states: bool) -> None:
        """Save the job's last states, or else restore those from before the job."""

        def take_back() -> None:
            now, before, self.job = self.state, self._before_job, None
            if now.states is None or (now is before and self._held):
                return
            if keeps_states or before.states is None:
                with suppress(commands.RefusedError):  # the file's error shows in the health
                    self._file.commit(self._reserve(now.states, now.request, None))
                if self._held:  # they may have been lost since the job last looked
                    self._check()
                return
            self._change(states=before.states, beam=before.beam, index=before.index)
            if self._held:  # a tile that has failed is left to the next check
                with suppress(DeviceError):
                    self._send(before.states)

        self._tiles.lock.run(take_back)

    def check(self) -> None:
        """Connect if need be, and restore the last confirmed states if the tiles lost them."""
        self._tiles.lock.run(self._check)

    def standing(self) -> object:
        """Ask the tiles, and return a mark that changes if their states do."""
        self.exclusively(self._check)
        if not self._held:
            raise DeviceError("a tile does not hold the last states. GET health names the fault.")
        return self.state.version, self._continuity()

    def interrupt(self) -> None:
        """From any thread: stop waiting for an absent tile."""
        self._probe_deadline.cancel()

    def close(self) -> None:
        self._tiles.close()
        self._file.close()

    def _check(self) -> None:
        if self.job:
            return
        wanted = self.state.states

        def holds(deadline: Deadline) -> bool:
            self._probe_deadline = deadline
            if wanted is not None:
                return self.wall.holds(wanted, deadline)
            if (held := self.wall.read(deadline)) is not None:
                self._change(states=np.minimum(held, self.state.aperture.surface.states - 1))
            return True

        try:
            if not self._tiles.call(holds) and wanted is not None:
                self._held = False
                self._send(wanted)
                log.info("restored the last states")
            self._held = True
        except IrsError:
            self._held = False
        self._file.sync()

    def _show(
        self, states: Ints, beam: BeamSummary | None = None, index: int | None = None
    ) -> Answer:
        def under_lock() -> Answer:
            line = self._reserve(states, beam.request if beam else None, index)
            self._send(states)
            self._change(states=states, beam=beam, index=index)
            self._file.commit(line)
            state, warnings = self.state, self._doubts()
            if self._file.error:  # the tiles have confirmed, so the command stands
                warnings.append(f"these states will not survive a restart: {self._file.error}")
            versions = {"version": state.version, "calibration_version": state.calibration_version}
            return self._tiles.to_json() | versions | self._continuity() | {"warnings": warnings}

        return self._tiles.lock.run(under_lock)

    def _send(self, states: Ints) -> None:
        self._changes += 1
        try:
            self._tiles.show(states)
        except IrsError as error:  # a tile of another shape is no fault of the request's
            self._held = False
            raise DeviceError(str(error)) from error
        self._held = True

    def _load(self, book: Book) -> None:
        state = self.state
        line = None if state.states is None else self._reserve(state.states, state.request, None)
        try:
            save_codebook(self._file.codebook_path, book)
        except InputError as error:
            raise commands.RefusedError(507, f"the codebook is not loaded: {error}") from error
        self.book, self._about_book = book, []
        self._change(entries=len(book.states), index=None)
        if line:
            self._file.commit(line)

    def _reserve(self, states: Ints, request: BeamRequest | None, index: int | None) -> bytes:
        digits = to_hex(states, self.state.aperture.surface)
        try:
            return self._file.reserve(digits, _plain(request), index)
        except InputError as error:
            raise commands.RefusedError(507, f"nothing was changed: {error}") from error

    def _doubts(self) -> list[str]:
        table = self._rig.aperture.table
        return [*table.warnings, *self._rig.doubts(), *self._about_book, *self.notices]

    def _continuity(self) -> Answer:
        """For a client to tell whether its states stood between two of its commands."""
        breaks, doubts = self.wall.continuity
        return {"continuity": {"breaks": breaks + self._changes, "doubts": doubts}}

    def _change(self, **changes: Any) -> None:
        self.state = replace(self.state, version=self.state.version + 1, **changes)

    def _grid(self, states: Ints | None) -> Answer:
        shape = self.state.aperture.surface.shape
        return {"states": None if states is None else states.reshape(shape).tolist()}


def describe(state: State, health: Answer) -> Answer:
    """What GET /v1/state, the stream and MQTT's retained state say."""
    shape = state.aperture.surface.shape
    answer: Answer = {
        "states": None if state.states is None else state.states.reshape(shape).tolist()
    }
    if state.beam:
        answer |= state.beam.predictions
    codebook = {"entries": state.entries, "index": state.index}
    versions = {"version": state.version, "calibration_version": state.calibration_version}
    answer |= {"request": _plain(state.request), "codebook": codebook} | versions
    return _merged(answer, health)


def _merged(first: Answer, second: Answer) -> Answer:
    warnings = dict.fromkeys([*first.get("warnings", ()), *second["warnings"]])
    return first | second | {"warnings": list(warnings)}


def _plain(request: Paths | None) -> Answer | None:
    return given_keys(request) if request else None
