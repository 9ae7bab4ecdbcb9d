"""What a codebook holds: a list of states, and what they were made from."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, Point
from irsctl.model.request import Aim, Illumination
from irsctl.model.states import any_states, checked_states
from irsctl.model.validation import validated
from irsctl.support.arrays import Ints


class Entry(NamedTuple):
    to: Direction | None = None
    gain_db: float | None = None
    label: str = ""
    aim: Aim | None = None  # its source and targets, if `to` and `made_from` do not say them

    @property
    def to_point(self) -> Point | None:
        return self.aim.to_point[0] if self.aim and self.aim.to_point and not self.aim.to else None


class Book(NamedTuple):
    aperture: Aperture
    states: np.ndarray  # (count, n), one byte each
    entries: Sequence[Entry]
    made_from: Mapping[str, Any]
    file: str | None = None  # that it was read from

    def states_at(self, index: object) -> Ints:
        if not isinstance(index, int | np.integer) or not 0 <= index < len(self.states):
            raise InputError(f"index: give 0 to {len(self.states) - 1}, not {index!r}.")
        return np.asarray(self.states[index])

    def aim_at(self, index: int) -> Aim | None:
        """What an entry was solved for, if that is known."""
        entry, options = self.entries[index], self.made_from.get("request")
        if entry.aim or not (entry.to and isinstance(options, dict)):
            return entry.aim
        source = {key: options.get(key) for key in Illumination.model_fields}
        with suppress(InputError):  # the file was edited
            return validated(Aim, source | {"to": entry.to})
        return None

    def fitted_to(self, aperture: Aperture) -> "Book":
        """This codebook for use on `aperture`, which may not be the one that it was made with."""
        if aperture is self.aperture:
            return self
        for index, states in enumerate(self.states):
            grid = states.reshape(self.aperture.surface.shape)
            checked_states(grid, aperture, f"codebook, entry {index}")
        warn_of_differences("codebook", self.made_from, aperture)
        return self._replace(aperture=aperture)


def book_from(given: Sequence[Any], aperture: Aperture) -> Book:
    """A book of states that a user gave as arrays or as hex."""
    states = (any_states(one, aperture, f"patterns[{i}]") for i, one in enumerate(given))
    return Book(
        aperture, np.array([s.astype(np.uint8) for s in states]), [Entry()] * len(given), {}
    )


def provenance(aperture: Aperture) -> dict[str, Any]:
    # Rounded, so that the last digit of another machine's arithmetic does not change the digest.
    values = aperture.reflections.ravel()
    if neighbours := aperture.neighbours:
        values = np.r_[values, neighbours.terms, neighbours.structural]
    rounded = np.rint(values.view(np.float64) * 1e6 + 0.123).astype("<i8")
    return {
        "surface": Path(aperture.name).name,
        "calibration": Path(aperture.table.name).name,
        "frequency_hz": aperture.frequency_hz,
        "pitch_m": list(aperture.surface.pitch_m),
        "lattice": aperture.surface.lattice,
        "reflections_sha256": hashlib.sha256(rounded.tobytes()).hexdigest(),
    }


def warn_of_differences(name: str, made_from: Mapping[str, Any], aperture: Aperture) -> None:
    if made_from.keys() <= {"walk", "random", "seed"}:  # no calibration went into those states
        return
    now = provenance(aperture)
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
