"""Codebooks: lists of states, solved for directions or read from a file."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from irsctl.beams.beam import Beam
from irsctl.errors import InputError, warn
from irsctl.formats import state_lists as patterns
from irsctl.model.aperture import Aperture, decibels
from irsctl.model.geometry import Direction, direction
from irsctl.model.request import BeamRequest, CheckedDirection, Goals
from irsctl.model.validation import Checked, given_keys, parsed, validated
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike, decode, read_bytes, refuse_newer, write_text
from irsctl.support.progress import progress_bar

FORMAT = 1
WALKS = ("elements", "rows", "columns", "tiles")
_BATCH_TERMS = 1 << 17


class Entry(NamedTuple):
    to: Direction | None = None
    gain_db: float | None = None
    label: str = ""


class _SavedEntry(Checked):
    to: CheckedDirection | None = None
    gain_db: float | None = None
    label: str = ""
    states: str


class _File(Checked):
    irsctl: Literal["codebook"]
    format: Literal[1]
    rows: int
    columns: int
    bits: int
    made_from: dict[str, Any]
    entries: Annotated[list[_SavedEntry], Field(min_length=1)]


class Codebook:
    """Get one from a controller's `codebook`, `load_codebook` or `walk`."""

    def __init__(
        self,
        aperture: Aperture,
        states: np.ndarray,
        entries: Sequence[Entry],
        made_from: Mapping[str, Any],
    ) -> None:
        self._aperture = aperture
        self._states = states  # (count, n), one byte each
        self._entries = entries
        self._made_from = dict(made_from)

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, index: int | slice) -> Ints:
        """The (rows, columns) states of one entry, or an array of those of a slice."""
        chosen = self._states[index]
        return np.reshape(chosen, (*chosen.shape[:-1], *self._aperture.surface.shape)).astype(
            np.int64
        )

    @property
    def states(self) -> Ints:
        """(count, rows, columns)."""
        return self._states.reshape(-1, *self._aperture.surface.shape).astype(np.int64)

    @property
    def directions(self) -> list[Direction | None]:
        return [entry.to for entry in self._entries]

    @property
    def gains_db(self) -> list[float | None]:
        """As predicted when the codebook was made."""
        return [entry.gain_db for entry in self._entries]

    @property
    def labels(self) -> list[str]:
        return [entry.label for entry in self._entries]

    def save(self, path: PathLike) -> None:
        """The suffix chooses the form. Only .json keeps what the codebook was made from."""
        from irsctl.formats import codebook_export

        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            write_text(path, self._as_json())
        else:
            codebook_export.export(
                path, suffix, self._aperture.surface, self._states, self.directions
            )

    def _as_json(self) -> str:
        surface = self._aperture.surface
        head = {"irsctl": "codebook", "format": FORMAT, "rows": surface.rows}
        head |= {"columns": surface.columns, "bits": surface.bits, "made_from": self._made_from}
        entries = (
            {name: value for name, value in entry._asdict().items() if value not in (None, "")}
            | {"states": patterns.to_hex(states, surface)}
            for entry, states in zip(self._entries, self._states, strict=True)
        )
        lines = ",\n".join("  " + json.dumps(entry) for entry in entries)
        return (
            json.dumps(head, indent=1).removesuffix("\n}") + f',\n "entries": [\n{lines}\n ]\n}}\n'
        )

    def _fitted_to(self, aperture: Aperture) -> "Codebook":
        """This codebook for use on `aperture`, which may not be the one that it was made with."""
        if aperture is self._aperture:
            return self
        for index in range(len(self)):
            aperture.checked_states(self[index], f"codebook, entry {index}")
        _warn_of_differences("codebook", self._made_from, aperture)
        return Codebook(aperture, self._states, self._entries, self._made_from)

    def __repr__(self) -> str:
        return f"<Codebook of {len(self)} patterns>"


def solve_codebook(aperture: Aperture, given: Iterable[object], options: Goals) -> Codebook:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError("directions: give a list, such as [-30, 0, 30] or [(30, 0), (30, 90)].")
    directions: list[Direction] = []
    for one in islice(given, patterns.MAX_PATTERNS + 1):
        directions.append(parsed(f"directions[{len(directions)}]", direction, one))
    patterns.check_count(len(directions), aperture.surface, "directions")
    if not directions:
        raise InputError("directions: the list is empty. Give at least one.")
    states = np.empty((len(directions), aperture.surface.size), np.uint8)
    gains_db: list[float] = []
    if options.needs_search:
        with progress_bar("Codebook", len(directions), None) as advance:
            for index, to in enumerate(directions):
                beam = Beam(aperture, validated(BeamRequest, given_keys(options) | {"to": to}))
                states[index] = beam._states
                gains_db.append(beam.gain_db)
                for message in beam._shortfalls:
                    warn(f"to {to}: {message}")
                advance("")
    else:
        step = max(1, _BATCH_TERMS // aperture.surface.size)
        for start in range(0, len(directions), step):
            z = aperture.terms(options.transmitter, directions[start : start + step])
            states[start : start + step] = best = aperture.best_states(z)
            gains_db += map(decibels, aperture.field(best, z).tolist())
    entries = [Entry(to=to, gain_db=gain) for to, gain in zip(directions, gains_db, strict=True)]
    request = given_keys(options)
    return Codebook(aperture, states, entries, _provenance(aperture) | {"request": request})


def load_codebook(path: PathLike, aperture: Aperture) -> Codebook:
    """From irsctl's own file, or any file of patterns."""
    data = read_bytes(path, patterns.MAX_BYTES)
    content = None
    if not data.startswith(b"\x93") and (text := decode(data, path)).lstrip().startswith("{"):
        content = patterns.load_json(text, path)
    if not content or "irsctl" not in content:
        found = patterns.parse_patterns(data, path, aperture)
        return Codebook(aperture, found.states, [Entry(label=one) for one in found.labels], {})
    return codebook_from(content, str(path), aperture)


def codebook_from(content: Mapping[str, Any], path: str, aperture: Aperture) -> Codebook:
    """From what a codebook's file holds."""
    refuse_newer(path, content.get("format"), FORMAT)
    file, surface = validated(_File, content, lambda _: f"{path}: "), aperture.surface
    if (file.rows, file.columns, file.bits) != (*surface.shape, surface.bits):
        raise InputError(
            f"{path}: it is for {file.rows}x{file.columns} elements of {file.bits} bit(s), but "
            f"{aperture.name} has {surface.rows}x{surface.columns} of {surface.bits}. "
            "Give the --surface that it was made for."
        )
    patterns.check_count(len(file.entries), surface, path)
    states = np.empty((len(file.entries), surface.size), np.uint8)
    for index, entry in enumerate(file.entries):
        states[index] = patterns.from_hex(entry.states, aperture, f"{path}, entry {index}")
    _warn_of_differences(path, file.made_from, aperture)
    entries = [Entry(entry.to, entry.gain_db, entry.label) for entry in file.entries]
    return Codebook(aperture, states, entries, file.made_from)


def walking_codebook(aperture: Aperture, by: str) -> Codebook:
    """One part at a time in the highest state, with the rest in state 0."""
    surface = aperture.surface
    if by not in WALKS:
        raise InputError(f"walk: give one of {', '.join(WALKS)}, not {by!r}.")
    row, column = np.indices(surface.shape).reshape(2, -1)
    part_of = {"rows": row, "columns": column}.get(by, surface.group_of).copy()
    if by == "tiles":
        for number, tile in enumerate(surface.all_tiles):
            assert tile.shape
            (top, left), (height, width) = tile.origin, tile.shape
            part_of.reshape(surface.shape)[top : top + height, left : left + width] = number
    parts = np.unique(part_of).tolist()
    patterns.check_count(len(parts), surface, "walk")
    states = np.zeros((len(parts), surface.size), np.uint8)
    for pattern, part in zip(states, parts, strict=True):
        pattern[np.isin(surface.group_of, surface.group_of[part_of == part])] = surface.states - 1
    names = [divmod(part, surface.columns) for part in parts] if by == "elements" else parts
    return Codebook(aperture, states, [Entry(label=f"{by[:-1]} {name}") for name in names], {})


def _provenance(aperture: Aperture) -> dict[str, Any]:
    # Rounded, so that the last digit of another machine's arithmetic does not change the digest.
    rounded = np.rint(aperture.reflections.view(np.float64) * 1e6 + 0.123).astype("<i8")
    return {
        "surface": Path(aperture.name).name,
        "calibration": Path(aperture.table.name).name,
        "frequency_hz": aperture.frequency_hz,
        "pitch_m": list(aperture.surface.pitch_m),
        "lattice": aperture.surface.lattice,
        "reflections_sha256": hashlib.sha256(rounded.tobytes()).hexdigest(),
    }


def _warn_of_differences(name: str, made_from: Mapping[str, Any], aperture: Aperture) -> None:
    if not made_from:
        return
    now = _provenance(aperture)
    differences = [
        f"{key} was {made_from.get(key)} and is now {now[key]}"
        for key in ("frequency_hz", "pitch_m", "lattice")
        if made_from.get(key) != now[key]
    ]
    if made_from.get("reflections_sha256") != now["reflections_sha256"]:
        differences.append(
            f"the reflections differ (then from {made_from.get('calibration')}, "
            f"now from {now['calibration']})"
        )
    if differences:
        warn(
            f"{name} was made for another surface or calibration: {'; '.join(differences)}. "
            "Its beams may not point where it says. Make it again with irsctl codebook."
        )
