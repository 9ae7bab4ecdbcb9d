"""States as hex, and how many lists of them are taken at a time."""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmware_protocol import pack, packed_size, unpack
from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.model.surface import Surface
from irsctl.model.wiring import NO_STATE, decode
from irsctl.support.arrays import Ints

MAX_ENTRIES = 100_000
MAX_STATES = 100_000_000  # entries times elements

HEX = re.compile(r"([!#]?0x)?([0-9a-f]+)", re.IGNORECASE)


def to_hex(states: Ints, surface: Surface) -> str:
    return "0x" + pack(states, surface.bits).hex().upper()


def from_hex(text: str, aperture: Aperture, place: str) -> Ints:
    surface = aperture.surface
    if len(words := text.split()) == len(surface.all_tiles) > 1:
        return _from_words(words, aperture, place)
    match = HEX.fullmatch(text.strip())
    if not match:
        raise InputError(f"{place}: {text!r:.40} is not hex. Use the digits 0-9 and A-F.")
    digits, bits = match[2], surface.size * surface.bits
    full = 2 * packed_size(surface.size, surface.bits)
    if len(digits) not in (full, (bits + 3) // 4):
        raise InputError(
            f"{place}: there are {len(digits)} hex digits, but the {surface.rows}x"
            f"{surface.columns} {surface.bits}-bit elements of {aperture.name} take {full}. "
            "Check the surface, and keep leading zeros."
        )
    if not match[1] and len(digits) == surface.columns > 1 and set(digits) <= {"0", "1"}:
        raise InputError(
            f"{place}: {digits:.40} may be hex or a row of bits. Start hex with 0x, or put commas "
            "between the bits."
        )
    data = bytes.fromhex(digits.ljust(full, "0"))
    if data[-1] & ((1 << -bits % 8) - 1):
        raise InputError(
            f"{place}: the last {-bits % 8} bits are padding and must be 0. "
            "The first element is the first digit's highest bit."
        )
    return checked_states(unpack(data, surface.size, surface.bits), aperture, place)


def _from_words(words: list[str], aperture: Aperture, place: str) -> Ints:
    """One word for each tile, as its board would get it: with its mounting and wiring applied."""
    surface, packed = aperture.surface, []
    for index, (word, wiring) in enumerate(zip(words, aperture.wirings, strict=True)):
        match = HEX.fullmatch(word)
        if not match or len(match[2]) != 2 * wiring.packed_bytes:
            raise InputError(
                f"{place}: {word!r:.40} is not the {2 * wiring.packed_bytes} hex digits of tile "
                f"{index}. Give a word for each tile in the surface file's order, or one for all."
            )
        packed.append(bytes.fromhex(match[2]))
    states = decode(surface, aperture.wirings, packed)
    if (odd := states == NO_STATE).any():
        raise InputError(
            f"{place}: the outputs of element {divmod(int(odd.argmax()), surface.columns)} are no "
            "state of this surface. Check its codes and its tiles' wiring."
        )
    return checked_states(states, aperture, place)


def checked_states(given: ArrayLike, aperture: Aperture, place: str) -> Ints:
    """A user's (rows, columns) or (n,) states as a flat array of integers.

    An absent element gets state 0, whatever was given for it.
    """
    surface = aperture.surface
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"{place}: the rows have different lengths.") from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"{place}: give an array of whole numbers, not {given!r:.60}.")
    if values.shape not in (surface.shape, (surface.size,)):
        raise InputError(
            f"{place}: the shape is {values.shape}, but {aperture.name} has {surface.rows} rows "
            f"and {surface.columns} columns. Check the surface, and that rows come first."
        )
    values = np.where(surface.is_present, values.ravel(), 0) if surface.absent else values.ravel()
    valid = (values >= 0) & (values <= surface.states - 1)
    if values.dtype.kind == "f":
        valid &= values == np.floor(values)
    if not valid.all():
        bad = int(valid.argmin())
        raise InputError(
            f"{place}: element {divmod(bad, surface.columns)} has state {values[bad]}. "
            f"The states of {aperture.name} are the whole numbers 0 to {surface.states - 1}."
        )
    if aperture.grouped and (differs := values != values[surface.group_of]).any():
        bad = int(differs.argmax())
        raise InputError(
            f"{place}: elements {divmod(int(surface.group_of[bad]), surface.columns)} and "
            f"{divmod(bad, surface.columns)} share a control line. Give them the same state."
        )
    return values.astype(np.int64)


def any_states(given: Any, aperture: Aperture, place: str) -> Ints:
    """Flat, checked states, from a user's hex or array."""
    if isinstance(given, str):
        return from_hex(given, aperture, place)
    return checked_states(given, aperture, place)


def check_count(count: int, surface: Surface, place: str) -> None:
    if count > (limit := min(MAX_ENTRIES, MAX_STATES // surface.size)):
        raise InputError(
            f"{place}: the limit for this surface is {limit} patterns. Use fewer at a time."
        )
