"""Codebooks: lists of states, solved for targets, collected, or read from a file."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Annotated, Any, SupportsIndex

import numpy as np
from pydantic import Field

from irsctl.beams.beam import Beam, solved_of
from irsctl.beams.solved import SolvedBeam
from irsctl.beams.sources import source_in, warn_of_other_source
from irsctl.errors import InputError, warn
from irsctl.formats.codebooks import save_codebook
from irsctl.model import unit_checks
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.book import Book, Entry, provenance, warn_of_differences
from irsctl.model.geometry import Direction, End, Point, azel, direction, point, seen_at
from irsctl.model.request import BeamRequest, Goals, Illumination, aim_of
from irsctl.model.states import MAX_ENTRIES, any_states, check_count
from irsctl.model.units import plain
from irsctl.model.validation import Checked, given_keys, parsed, validated
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar
from irsctl.support.signatures import public

WALKS = ("elements", "rows", "columns", "tiles")
_BATCH_TERMS = 1 << 17
_QUICK_BATCHES = 16  # so few are solved before anyone could read a progress bar
_LISTS: dict[str, tuple[Callable[[object], End], str]] = {
    "directions": (direction, "[-30, 0, 30] or [(30, 0), (30, 90)]"),
    "to_azel": (azel, "[-30, 0, 30] or [(30, 0), (30, 10)]"),
    "to_point": (point, "[(0, 0, 2), (0.5, 0, 2)]"),
}


class _Random(Checked):
    random: Annotated[int, Field(ge=1)]
    seed: Annotated[int, Field(ge=0)] = 0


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
    def points(self) -> list[Point | None]:
        """For entries that focus on a point. Their `directions` lead there from the centre."""
        return [entry.to_point for entry in self._book.entries]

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


def any_codebook(aperture: Aperture, given: object, keys: Mapping[str, Any]) -> Book:
    """From directions, from `to_azel` or `to_point` among the keys, or from beams and states.

    The keys `random` and `seed` give random states instead.
    """
    lists = {"directions": given} | {key: keys.get(key) for key in ("to_azel", "to_point")}
    drawn = {key: keys[key] for key in _Random.model_fields if keys.get(key) is not None}
    options = {k: v for k, v in keys.items() if k not in lists and k not in _Random.model_fields}
    named = [key for key, value in lists.items() if value is not None]
    if len(named) + ("random" in drawn) != 1:
        raise InputError(
            "directions: give one list: of directions, in to_azel or in to_point; or else the "
            "number of patterns in random."
        )
    if not named:
        return used_with(_random(aperture, validated(_Random, drawn)), options)
    if drawn:
        raise InputError("seed: it only applies to random patterns. Give random too, or drop it.")
    name, listed = named[0], [given] if isinstance(given, Beam) else lists[named[0]]
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        raise InputError(f"{name}: give a list, such as {_LISTS[name][1]}.")
    items = list(islice(listed, MAX_ENTRIES + 1))
    check_count(len(items), aperture.surface, name)
    if not items:
        raise InputError(f"{name}: the list is empty. Give at least one.")
    if name == "directions" and _is_solved(items[0], aperture):
        return used_with(_collected(items, aperture), options)
    if (
        isinstance(given, np.ndarray)
        and given.shape == aperture.surface.shape
        and given[0].size > 2
    ):
        raise InputError("directions: this looks like one array of states. Put it in a list.")
    ends = [parsed(f"{name}[{i}]", _LISTS[name][0], item) for i, item in enumerate(items)]
    return _solved(aperture, ends, validated(Goals, options))


def used_with(book: Book, keys: Mapping[str, Any]) -> Book:
    """For states that need no solving: refuse any goal among the keys, and check the source."""
    if others := [key for key in keys if key not in Illumination.model_fields]:
        raise InputError(f"{others[0]}: these states are already solved. Drop it.")
    if source := source_in(keys):
        book.aperture.check_source(source)
    warn_of_other_source(book, source)
    return book


def _random(aperture: Aperture, wanted: _Random) -> Book:
    """Each control line's state is uniform and independent. A longer set starts with a shorter."""
    surface, count = aperture.surface, wanted.random
    check_count(count, surface, "random")
    bits = np.random.PCG64(wanted.seed)  # unlike a Generator's, its stream never changes
    states = np.empty((count, surface.size), np.uint8)
    for row in states:
        drawn = bits.random_raw(len(aperture.lines)) % np.uint64(surface.states)
        row[:] = aperture.spread(drawn.astype(np.int64))
    entries = [Entry(label=f"random {index}") for index in range(count)]
    return Book(aperture, states, entries, {"random": count, "seed": wanted.seed})


def _is_solved(item: object, aperture: Aperture) -> bool:
    if isinstance(item, str):
        return item.strip().lstrip("!#").lower().startswith("0x")
    if not isinstance(rows := plain(item), list | tuple) or not rows:
        return isinstance(item, Beam)
    return isinstance(plain(rows[0]), list | tuple) or len(rows) == aperture.surface.size > 2


def _collected(items: Sequence[object], aperture: Aperture) -> Book:
    """A beam keeps its aim. Its gain is predicted anew, as it may be another controller's."""
    states, entries = np.empty((len(items), aperture.surface.size), np.uint8), []
    checked = {aperture}
    for index, item in enumerate(items):
        given = item.states if isinstance(item, Beam) else item
        states[index] = flat = any_states(given, aperture, f"states[{index}]")
        beam = solved_of(item) if isinstance(item, Beam) else None
        if not isinstance(beam, SolvedBeam):
            entries.append(Entry())
            continue
        aim, here = aim_of(beam.request), SolvedBeam(aperture, beam.request, flat)
        if beam.aperture not in checked:
            checked.add(beam.aperture)
            warn_of_differences(f"beam {index}", provenance(beam.aperture), here.aperture)
        entries.append(Entry(seen_at(aim.targets[0]), here.gains_db[0], str(aim.sector or ""), aim))
    return Book(
        aperture, states, entries, provenance(aperture) if any(e.aim for e in entries) else {}
    )


def _solved(aperture: Aperture, ends: Sequence[End], options: Goals) -> Book:
    source, gains_db = options.transmitter, []
    for message in unit_checks.position_warnings([source], ends):
        warn(message)
    states = np.empty((len(ends), aperture.surface.size), np.uint8)
    if options.needs_search or aperture.neighbours:
        with progress_bar("Codebook", len(ends), None) as advance:
            for index, end in enumerate(ends):
                target = {"to_point" if isinstance(end, Point) else "to": end}
                beam = SolvedBeam(aperture, validated(BeamRequest, given_keys(options) | target))
                states[index] = beam.states
                gains_db.append(beam.gains_db[0])
                for message in beam.shortfalls:
                    warn(f"to {end}: {message}")
                advance("")
    else:
        step = max(1, _BATCH_TERMS // aperture.surface.size)
        starts = range(0, len(ends), step)
        shown = None if len(starts) > _QUICK_BATCHES else False
        with progress_bar("Codebook", len(starts), shown) as advance:
            for start in starts:
                z = aperture.terms(source, ends[start : start + step])
                states[start : start + step] = best = aperture.best_states(z)
                gains_db += map(decibels, aperture.field(best, z, source).tolist())
                advance(f"{len(gains_db)} beams")
    entries = [
        Entry(seen_at(end), gain, str(end), aim_of(options, to_point=end))
        if isinstance(end, Point)
        else Entry(end, gain)
        for end, gain in zip(ends, gains_db, strict=True)
    ]
    return Book(aperture, states, entries, provenance(aperture) | {"request": given_keys(options)})


def walking_codebook(aperture: Aperture, by: str) -> Book:
    """One part at a time in the highest state, with the rest in state 0."""
    surface = aperture.surface
    if by not in WALKS:
        raise InputError(f"walk: give one of {', '.join(WALKS)}, not {by!r}.")
    row, column = np.indices(surface.shape).reshape(2, -1)
    part_of = {"rows": row, "columns": column, "tiles": surface.tile_of}.get(by, surface.group_of)
    parts = np.unique(part_of[aperture.present]).tolist()
    check_count(len(parts), surface, "walk")
    states = np.zeros((len(parts), surface.size), np.uint8)
    for lit, part in zip(states, parts, strict=True):
        lines = surface.group_of[(part_of == part) & surface.is_present]
        lit[np.isin(surface.group_of, lines)] = surface.states - 1
    names = [divmod(part, surface.columns) for part in parts] if by == "elements" else parts
    entries = [Entry(label=f"{by[:-1]} {name}") for name in names]
    return Book(aperture, states, entries, {"walk": by})
