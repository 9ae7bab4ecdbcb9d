"""Codebooks: lists of states, solved for directions or read from a file."""

from collections.abc import Iterable
from itertools import islice
from typing import SupportsIndex

import numpy as np

from irsctl.beams.solved import SolvedBeam
from irsctl.errors import InputError, warn
from irsctl.formats.codebook_file import save_codebook
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.book import Book, Entry, provenance
from irsctl.model.geometry import Direction, direction
from irsctl.model.request import BeamRequest, Goals
from irsctl.model.states import MAX_ENTRIES, check_count
from irsctl.model.validation import given_keys, parsed, validated
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar
from irsctl.support.signatures import public

WALKS = ("elements", "rows", "columns", "tiles")
_BATCH_TERMS = 1 << 17


@public
class Codebook:
    """Get one from a controller's `codebook`, `load_codebook` or `walk`."""

    def __init__(self, book: Book, warnings: Iterable[str] = ()) -> None:
        self._book = book
        self.warnings = list(warnings)
        """What was said on solving or loading it."""

    def __len__(self) -> int:
        return len(self._book.states)

    def __getitem__(self, index: SupportsIndex | slice) -> Ints:
        """The (rows, columns) states of one entry, or an array of those of a slice."""
        chosen, shape = self._book.states[index], self._book.aperture.surface.shape
        return np.reshape(chosen, (*chosen.shape[:-1], *shape)).astype(np.int64)

    @property
    def states(self) -> Ints:
        """(count, rows, columns)."""
        return self[:]

    @property
    def directions(self) -> list[Direction | None]:
        return [entry.to for entry in self._book.entries]

    @property
    def gains_db(self) -> list[float | None]:
        """As predicted when the codebook was made."""
        return [entry.gain_db for entry in self._book.entries]

    @property
    def labels(self) -> list[str]:
        return [entry.label for entry in self._book.entries]

    def save(self, path: PathLike) -> None:
        """The suffix chooses the form. Only .json keeps what the codebook was made from."""
        save_codebook(path, self._book)

    def __repr__(self) -> str:
        return f"<Codebook of {len(self)} patterns>"


def book_of(codebook: Codebook) -> Book:
    return codebook._book  # noqa: SLF001 - the way from the public face to what it holds


def solve_codebook(aperture: Aperture, given: Iterable[object], options: Goals) -> Book:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError("directions: give a list, such as [-30, 0, 30] or [(30, 0), (30, 90)].")
    directions: list[Direction] = []
    for one in islice(given, MAX_ENTRIES + 1):
        directions.append(parsed(f"directions[{len(directions)}]", direction, one))
    check_count(len(directions), aperture.surface, "directions")
    if not directions:
        raise InputError("directions: the list is empty. Give at least one.")
    states = np.empty((len(directions), aperture.surface.size), np.uint8)
    gains_db: list[float] = []
    if options.needs_search or aperture.neighbours:
        with progress_bar("Codebook", len(directions), None) as advance:
            for index, to in enumerate(directions):
                beam = SolvedBeam(
                    aperture, validated(BeamRequest, given_keys(options) | {"to": to})
                )
                states[index] = beam.states
                gains_db.append(beam.gains_db[0])
                for message in beam.shortfalls:
                    warn(f"to {to}: {message}")
                advance("")
    else:
        step = max(1, _BATCH_TERMS // aperture.surface.size)
        for start in range(0, len(directions), step):
            z = aperture.terms(options.transmitter, directions[start : start + step])
            states[start : start + step] = best = aperture.best_states(z)
            gains_db += map(decibels, aperture.field(best, z, options.transmitter).tolist())
    entries = [Entry(to=to, gain_db=gain) for to, gain in zip(directions, gains_db, strict=True)]
    request = given_keys(options)
    return Book(aperture, states, entries, provenance(aperture) | {"request": request})


def walking_codebook(aperture: Aperture, by: str) -> Book:
    """One part at a time in the highest state, with the rest in state 0."""
    surface = aperture.surface
    if by not in WALKS:
        raise InputError(f"walk: give one of {', '.join(WALKS)}, not {by!r}.")
    row, column = np.indices(surface.shape).reshape(2, -1)
    part_of = {"rows": row, "columns": column, "tiles": surface.tile_of}.get(by, surface.group_of)
    parts = np.unique(part_of).tolist()
    check_count(len(parts), surface, "walk")
    states = np.zeros((len(parts), surface.size), np.uint8)
    for lit, part in zip(states, parts, strict=True):
        lit[np.isin(surface.group_of, surface.group_of[part_of == part])] = surface.states - 1
    names = [divmod(part, surface.columns) for part in parts] if by == "elements" else parts
    return Book(aperture, states, [Entry(label=f"{by[:-1]} {name}") for name in names], {})
