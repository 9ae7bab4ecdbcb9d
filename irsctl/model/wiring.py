"""From a surface's states to one tile's packed bits, and back."""

from collections.abc import Sequence

import numpy as np

from firmware_protocol import pack, unpack
from irsctl.model.mounting import DUMMY, Tile
from irsctl.model.surface import Surface
from irsctl.support.arrays import Ints


class Wiring:
    def __init__(self, surface: Surface, tile: Tile) -> None:
        self._bits = surface.bits
        self._elements, inverted = tile.outputs(surface.shape)
        self._live = self._elements != DUMMY
        self._flips = inverted * ((1 << surface.bits) - 1)
        self._straight = not inverted.any() and np.array_equal(
            self._elements, np.arange(surface.size)
        )

    def encode(self, states: Ints) -> bytes:
        if not self._straight:
            states = (states[self._elements] ^ self._flips) * self._live
        return pack(states, self._bits)

    def decode_into(self, states: Ints, packed: bytes) -> None:
        outputs = unpack(packed, len(self._elements), self._bits) ^ self._flips
        states[self._elements[self._live]] = outputs[self._live]


def decode(surface: Surface, wirings: Sequence[Wiring], per_tile: Sequence[bytes]) -> Ints:
    """The surface's states. An element without an output of its own follows its group."""
    driven = np.full(surface.size, -1, np.int64)
    for wiring, packed in zip(wirings, per_tile, strict=True):
        wiring.decode_into(driven, packed)
    of_group, has_output = np.zeros_like(driven), driven >= 0
    of_group[surface.group_of[has_output]] = driven[has_output]
    return np.where(has_output, driven, of_group[surface.group_of])
