"""Other ways in which a tile may be mounted and wired, and what each does to a link's terms."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.mounting import DUMMY, ORDERS, Tile
from irsctl.support.arrays import Bools, Complexes, Ints

KEYS = ("origin", "rotation", "mirror", "order", "inverted")


class Remounted(NamedTuple):
    """The outputs that were thought to drive the lines `stated` drive `real` instead."""

    tile: Tile
    stated: Ints
    real: Ints
    flipped: Bools  # with their bits inverted, against what was thought

    def terms_of(self, terms: Complexes) -> Complexes:
        """Those of the lines `real`, from (lines, states, ...) as they were fitted."""
        moved: Complexes = terms[self.stated]
        moved[self.flipped] = moved[self.flipped, ::-1]
        return moved


def remounted(aperture: Aperture, stated: Tile, real: Tile) -> Remounted | None:
    """None if the readings cannot be carried over: it would split a group, or need other states."""
    surface = aperture.surface
    (then, was_flipped), (now, is_flipped) = (
        stated.outputs(surface.shape),
        real.outputs(surface.shape),
    )
    if len(then) != len(now) or not np.array_equal(live := then != DUMMY, now != DUMMY):
        return None
    old, new, flips = (
        aperture.line_of[then[live]],
        aperture.line_of[now[live]],
        (was_flipped ^ is_flipped)[live],
    )
    lines, first, which = np.unique(old, return_index=True, return_inverse=True)
    is_whole = np.array_equal(new, new[first][which]) and np.array_equal(flips, flips[first][which])
    if not is_whole or len(np.unique(new)) != len(lines):
        return None
    if flips.any() and not surface.inversion_reverses_states:
        return None
    return Remounted(real, lines, new[first], flips[first])


def rearranged(terms: Complexes, tiles: Sequence[Remounted]) -> Complexes:
    result = terms.copy()
    for tile in tiles:
        result[tile.real] = tile.terms_of(terms)
    return result


def restated(tried: np.ndarray, tiles: Sequence[Remounted], states: int) -> np.ndarray:
    """What the lines really held while `tried`, (..., lines), was latched."""
    result = tried.copy()
    for tile in tiles:
        stated = tried[..., tile.stated]
        result[..., tile.real] = np.where(tile.flipped, states - 1 - stated, stated)
    return result


def variants(aperture: Aperture, stated: Tile, invertible: bool) -> Iterator[Remounted]:
    """Each distinct way in its own place, in its simplest words. The stated one comes first."""
    orders = ORDERS if isinstance(stated.order, str) else [stated.order]
    inversions = (
        [False, True] if invertible and isinstance(stated.inverted, bool) else [stated.inverted]
    )
    every = product((0, 180, 90, 270), (False, True), orders, inversions)
    tiles = [stated.model_copy(update=dict(zip(KEYS[1:], keys, strict=True))) for keys in every]
    seen, own_lines = set(), None
    for tile in sorted(tiles, key=lambda tile: len(changes(stated, tile))):
        if tile.firmware_shape != stated.firmware_shape:
            continue
        if not (found := remounted(aperture, stated, tile)):
            continue
        own_lines = found.stated if own_lines is None else own_lines
        key = found.real.tobytes(), found.flipped.tobytes()
        if key not in seen and np.array_equal(np.sort(found.real), own_lines):
            seen.add(key)
            yield found


def in_place_of(aperture: Aperture, stated: Tile, other: Tile) -> Remounted | None:
    """As if its cable went to the other tile."""
    if (stated.shape, stated.firmware_shape) != (other.shape, other.firmware_shape):
        return None
    return remounted(aperture, stated, other.model_copy(update={"device": stated.device}))


def changes(stated: Tile, real: Tile) -> dict[str, object]:
    return {key: new for key in KEYS if (new := getattr(real, key)) != getattr(stated, key)}


def in_words(tiles: Sequence[Tile], number: int, real: Tile) -> str:
    stated, changed, words = tiles[number], changes(tiles[number], real), []
    if "origin" in changed:
        other = next(index for index, tile in enumerate(tiles) if tile.origin == real.origin)
        stated, words = tiles[other], [f"swapped with tile {other}"]
        changed = changes(stated, real)
    if "rotation" in changed:
        words.append(f"turned by {(real.rotation - stated.rotation) % 360} degrees")
    if "mirror" in changed:
        words.append("mirrored")
    if "order" in changed:
        is_plain = ("serpentine" in real.order) == ("serpentine" in stated.order)
        words.append("transposed" if is_plain else f"wired in {real.order}")
    if "inverted" in changed:
        words.append("inverted")
    return f"tile {number} is {' and '.join(words)}"
