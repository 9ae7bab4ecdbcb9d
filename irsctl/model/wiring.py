"""From a surface's states to one tile's packed outputs, and back."""

from collections.abc import Sequence

import numpy as np

from irsctl.model.mounting import DUMMY, Tile
from irsctl.model.outputs import pack_outputs, packed_bytes, unpack_outputs
from irsctl.model.surface import Surface
from irsctl.support.arrays import Ints

NO_STATE = -2  # of an element whose outputs disagree, or hold a code that no state has


class Wiring:
    def __init__(self, surface: Surface, tile: Tile) -> None:
        self._bits = bits = surface.output_bits
        self._elements, inverted = tile.outputs(surface.shape)
        self.packed_bytes = packed_bytes(len(self._elements), bits)
        self._live = self._elements != DUMMY
        self._flips = inverted * ((1 << bits) - 1)
        self._codes = np.array(surface.codes or range(1 << bits))
        self._state_of = np.full(1 << bits, NO_STATE)
        self._state_of[self._codes] = np.arange(len(self._codes))
        in_order = np.array_equal(self._elements, np.arange(surface.size))
        self._straight = in_order and not inverted.any() and not surface.codes

    def encode(self, states: Ints) -> bytes:
        if not self._straight:
            states = (self._codes[states[self._elements]] ^ self._flips) * self._live
        return pack_outputs(states, self._bits)

    def decode_into(self, states: Ints, packed: bytes) -> None:
        codes = unpack_outputs(packed, len(self._elements), self._bits) ^ self._flips
        elements, held = self._elements[self._live], self._state_of[codes[self._live]]
        states[elements] = held
        states[elements[states[elements] != held]] = NO_STATE


def wirings_of(surface: Surface) -> list[Wiring]:
    return [Wiring(surface, tile) for tile in surface.all_tiles]


def decode(surface: Surface, wirings: Sequence[Wiring], per_tile: Sequence[bytes]) -> Ints:
    """The surface's states. An element without an output of its own follows its group.

    An absent element is in state 0.
    """
    driven = np.full(surface.size, -1, np.int64)
    for wiring, packed in zip(wirings, per_tile, strict=True):
        wiring.decode_into(driven, packed)
    driven[~surface.is_present] = 0
    of_group, has_output = np.zeros_like(driven), driven != -1
    of_group[surface.group_of[has_output]] = driven[has_output]
    return np.where(has_output, driven, of_group[surface.group_of])
