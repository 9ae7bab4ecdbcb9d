"""The ways in which a tile may really be mounted and wired, and what each does to the channel."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.mounting import DUMMY, ORDERS, Tile
from irsctl.support.arrays import Bools, Complexes, Ints

_KEYS = ("origin", "rotation", "mirror", "order", "inverted")


class Mounting(NamedTuple):
    """A tile whose outputs were thought to drive the lines `stated`, but drive `real` instead."""

    tile: Tile  # as the surface file should describe it
    stated: Ints
    real: Ints
    flipped: Bools  # whether each line's bits are inverted, against what was thought

    def channel_of(self, channel: Complexes) -> Complexes:
        """The channel of the lines `real`, from (lines, states, ...) as it was fitted."""
        moved: Complexes = channel[self.stated]
        moved[self.flipped] = moved[self.flipped, ::-1]
        return moved

    def inverted(self) -> "Mounting":
        tile = self.tile.model_copy(update={"inverted": not self.tile.inverted})
        return self._replace(tile=tile, flipped=~self.flipped)


def mounted_as(aperture: Aperture, stated: Tile, real: Tile) -> Mounting | None:
    """None if the readings cannot be carried over: it would split a group, or need other states."""
    then, was_flipped = stated.outputs(aperture.surface.shape)
    now, is_flipped = real.outputs(aperture.surface.shape)
    live, live_now = ((one != DUMMY) & aperture.surface.is_present[one] for one in (then, now))
    if not np.array_equal(live, live_now):
        return None
    old, new = aperture.line_of[then[live]], aperture.line_of[now[live]]
    flips = (was_flipped ^ is_flipped)[live]
    lines, first, which = np.unique(old, return_index=True, return_inverse=True)
    is_whole = np.array_equal(new, new[first][which]) and np.array_equal(flips, flips[first][which])
    if not is_whole or len(np.unique(new)) != len(lines):
        return None
    if flips.any() and not aperture.surface.inversion_reverses_states:
        return None
    return Mounting(real, lines, new[first], flips[first])


def rearranged(channel: Complexes, mountings: Sequence[Mounting]) -> Complexes:
    """The fitted channel, with each line where it really is."""
    result = channel.copy()
    for mounting in mountings:
        result[mounting.real] = mounting.channel_of(channel)
    return result


def really_held(latched: np.ndarray, mountings: Sequence[Mounting], states: int) -> np.ndarray:
    """The states that the lines really held while these, (..., lines), were latched."""
    result = latched.copy()
    for mounting in mountings:
        stated = latched[..., mounting.stated]
        result[..., mounting.real] = np.where(mounting.flipped, states - 1 - stated, stated)
    return result


def other_mountings(aperture: Aperture, stated: Tile, invertible: bool) -> Iterator[Mounting]:
    """Each distinct mounting in the tile's own place, by the fewest changes. The stated first."""
    orders = ORDERS if isinstance(stated.order, str) else [stated.order]
    may_invert = invertible and isinstance(stated.inverted, bool)
    inversions = [False, True] if may_invert else [stated.inverted]
    every = product((0, 180, 90, 270), (False, True), orders, inversions)
    tiles = [stated.model_copy(update=dict(zip(_KEYS[1:], keys, strict=True))) for keys in every]
    seen, own_lines = set(), None
    for tile in sorted(tiles, key=lambda tile: len(changed_keys(stated, tile))):
        fits = tile.firmware_shape == stated.firmware_shape
        if fits and (found := mounted_as(aperture, stated, tile)):
            own_lines = found.stated if own_lines is None else own_lines
            key = found.real.tobytes(), found.flipped.tobytes()
            if key not in seen and np.array_equal(np.sort(found.real), own_lines):
                seen.add(key)
                yield found


def in_place_of(aperture: Aperture, stated: Tile, other: Tile) -> Mounting | None:
    """As if this tile's cable went to the `other` tile."""
    if (stated.shape, stated.firmware_shape) != (other.shape, other.firmware_shape):
        return None
    return mounted_as(aperture, stated, other.model_copy(update={"device": stated.device}))


def changed_keys(stated: Tile, real: Tile) -> dict[str, object]:
    return {key: new for key in _KEYS if (new := getattr(real, key)) != getattr(stated, key)}


def describe_mounting(tiles: Sequence[Tile], number: int, real: Tile) -> str:
    stated, changed, words = tiles[number], changed_keys(tiles[number], real), []
    if "origin" in changed:
        other = next(index for index, tile in enumerate(tiles) if tile.origin == real.origin)
        stated, words = tiles[other], [f"swapped with tile {other}"]
        changed = changed_keys(stated, real)
    if "rotation" in changed:
        words.append(f"turned by {(real.rotation - stated.rotation) % 360} degrees")
    if "mirror" in changed:
        words.append("mirrored")
    if "order" in changed:
        is_plain = ("serpentine" in real.order) == ("serpentine" in stated.order)
        words.append("transposed" if is_plain else f"wired in {real.order}")
    if "inverted" in changed:
        words.append("inverted")
    flipped = " (flipped top to bottom)" * (words == ["turned by 180 degrees", "mirrored"])
    return f"tile {number} is {' and '.join(words)}{flipped}"
