"""A surface, its calibration and its tiles: what the controller and every front work on."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

from irsctl.beams.codebook import Codebook, book_of
from irsctl.beams.own_channels import AnyBeam, solve_request
from irsctl.bench.step import Step
from irsctl.devices.identity import lookalikes, misplaced
from irsctl.devices.link import Deadline
from irsctl.devices.tiles import AnyWall, Tiles
from irsctl.errors import InputError, noted, warn
from irsctl.formats.codebooks import load_codebook
from irsctl.model import unit_checks
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.model.channels import AnyRequest, beam_request
from irsctl.model.keywords import Integer
from irsctl.model.request import Aim, Paths
from irsctl.model.states import any_states
from irsctl.model.validation import validated
from irsctl.radiation.field import Scene
from irsctl.sim.line import Line
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike

_Beam = TypeVar("_Beam", bound=AnyBeam)


class Rig:
    """It connects at its first use, so input that is checked before then opens no port."""

    def __init__(self, aperture: Aperture, wall: AnyWall, lines: Sequence[Line] = ()) -> None:
        self.aperture = aperture
        self.tiles = Tiles(wall, self.warn_of_doubts)
        self.lines = lines  # to the tiles that are simulated in this process
        self.stored: Book | None = None  # in the tiles' memory
        self.defaults: Mapping[str, Any] = {}  # from a set-up file, for the controller's calls
        self.uses_coupling = True  # of a calibration that is loaded later
        self.last_sweep: list[Step] = []

    def current(self) -> Aperture:
        """For whatever depends on the calibration, which a daemon can reload."""
        return self.aperture

    def load_calibration(self, path: PathLike) -> list[str]:
        """Replace the calibration, after every check and warning. Returns the file's warnings."""
        from irsctl.formats.calibrations import read_calibration

        if not isinstance(path, str | os.PathLike):
            raise InputError(f"load_calibration: give a file's path, not {path!r:.60}.")
        old = self.aperture
        with noted() as notes:
            table = read_calibration(path, old.surface)
            table = table if self.uses_coupling else replace(table, coupling=None)
            new = Aperture(old.name, old.surface, table, old.frequency_hz)
            for message in (*table.warnings, *unit_checks.frequency_warnings(new)):
                warn(message)

        def swap() -> None:
            for doubt in self.doubts(new):
                warn(doubt)
            self.stored, self.aperture = self.stored and self.stored.fitted_to(new), new

        self.tiles.lock.run(swap)  # so that another thread's search ends with the table it began on
        return notes

    def doubts(self, aperture: Aperture | None = None) -> list[str]:
        """What speaks against using its calibration on the tiles that have answered."""
        names, table = self.tiles.names, (aperture or self.aperture).table
        recorded, is_real = table.notes.get("tiles", "").split(), not self.tiles.simulated
        found = [lookalikes(names) if is_real else None]
        if swap := misplaced(recorded, names, self.tiles.simulated):
            found.append(f"{table.name}: {swap}")
        elif is_real and len(names) == len(recorded) and not found[0] and lookalikes(recorded):
            found.append(
                f"{table.name}: it does not record which board was which, so swapped cables would "
                "go unnoticed. Check them, or calibrate again."
            )
        return [doubt for doubt in found if doubt]

    def warn_of_doubts(self) -> None:
        for doubt in self.doubts():
            warn(doubt)

    def solve(self, request: AnyRequest) -> AnyBeam:
        return warned(solve_request(self.current(), request))

    def steer(self, request: AnyRequest) -> AnyBeam:
        self.tiles.show((beam := self.solve(request)).states)
        return beam

    def show_aimed(self, states: Ints, aim: Paths | None) -> None:
        """Latch `states`. A daemon is also told what they aim at, for its page."""
        self.tiles.show(states)

    def states_of(self, given: Any) -> Ints:
        """Flat states, from a user's hex or array."""
        return any_states(given, self.aperture, "states")

    def book_of(self, given: Codebook | PathLike) -> Book:
        """The entries of a user's codebook or of its file, checked against this surface."""
        if isinstance(given, Codebook):
            return book_of(given).fitted_to(self.current())
        if isinstance(given, str | os.PathLike):
            return load_codebook(given, self.current())._replace(file=os.fspath(given))
        raise InputError(f"codebook: give a codebook or its file, not {given!r:.60}.")

    def scene(self, states: Any, element_cosine: float, paths: Mapping[str, Any]) -> Scene:
        """What a pattern is predicted from: a user's states, and the keys of an `Aim`."""
        aim, checked = validated(Aim, paths), self.states_of(states)
        source, targets = aim.transmitter, aim.targets
        scene = Scene(self.current(), checked, source, targets, element_cosine, (), aim.sector)
        for message in unit_checks.position_warnings([source], targets):
            warn(message)
        return scene.at(aim.frequency_hz)

    def store(self, book: Book) -> None:
        def send(_: Deadline) -> None:
            self.stored = None
            self.tiles.wall.store(book.states)
            self.stored = book

        self.tiles.call(send)

    def recall(self, index: Integer) -> None:
        def under_lock() -> None:  # so that it waits for a store under way
            if not self.stored:
                raise InputError("recall: no codebook is stored. Call store(codebook) first.")
            self.show_entry(self.stored, index)

        self.tiles.lock.run(under_lock)

    def show_entry(self, book: Book, index: Integer, more: bool = False) -> None:
        """By its index if the tiles have stored it. With `more`, the next one is staged early."""
        if self.stored and book.states is self.stored.states:
            self.tiles.show(book.states_at(index), slot=int(index))
        else:
            self.tiles.show(book.states_at(index), book.states[index + 1] if more else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.tiles.close()


def request_of(keys: Mapping[str, Any], aperture: Aperture) -> AnyRequest:
    """A local user's keys for a beam, which may name files of channels."""
    if "channels" in keys:
        from irsctl.formats.lab.channel_files import with_files_read

        keys = with_files_read(keys, aperture)
    return beam_request(keys)


def warned(beam: _Beam) -> _Beam:
    for message in beam.doubts:
        warn(message)
    return beam
