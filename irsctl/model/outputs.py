"""A tile's outputs as packed bits, as on the native wire but with up to 16 bits each."""

import numpy as np

from firmware_protocol import pack, packed_size, unpack
from irsctl.support.arrays import Ints

MAX_BITS = 16


def packed_bytes(count: int, bits: int) -> int:
    return packed_size(count * bits, 1)


def pack_outputs(codes: Ints, bits: int) -> bytes:
    if bits <= 8:
        return pack(codes, bits)
    return pack(codes[:, None] >> np.arange(bits)[::-1] & 1, 1)


def unpack_outputs(packed: bytes, count: int, bits: int) -> Ints:
    if bits <= 8:
        return unpack(packed, count, bits)
    return unpack(packed, count * bits, 1).reshape(count, bits) @ (1 << np.arange(bits)[::-1])
