"""States to dense bits and back. The first element takes the first byte's highest bits."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def packed_size(count: int, bits: int) -> int:
    if not 1 <= bits <= 8:
        raise ValueError(f"an element has 1 to 8 bits, not {bits}")
    return (count * bits + 7) // 8


def pack(states: ArrayLike, bits: int) -> bytes:
    """Integer states, in reading order. The last byte is padded with zeros."""
    values = np.asarray(states).ravel()
    if not packed_size(values.size, bits) or np.bitwise_or.reduce(values) >> bits:
        raise ValueError(f"give at least one state, each from 0 to {2**bits - 1}")
    column = values.astype(np.uint8)
    if bits > 1:
        column = np.unpackbits(column[:, None], axis=1)[:, 8 - bits :]
    return np.packbits(column).tobytes()


def unpack(data: bytes, count: int, bits: int) -> NDArray[np.int64]:
    if len(data) != (size := packed_size(count, bits)):
        raise ValueError(f"{count} states of {bits} bits take {size} bytes, not {len(data)}")
    digits = np.unpackbits(np.frombuffer(data, np.uint8), count=count * bits).reshape(count, bits)
    states: NDArray[np.int64] = digits @ (1 << np.arange(bits - 1, -1, -1, dtype=np.int64))
    return states
