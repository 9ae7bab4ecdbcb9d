"""The exact core: the vertex of a convex polygon that lies farthest from the origin.

The polygon is given as a start point and its edges in any order, each with a key in [0, 1] that
rises with the edge's direction. Walking the edges in the order of their keys visits every vertex.
"""

import math

import numpy as np

from irsctl.arrays import Complexes, Floats, Ints

_BIN_FROM = 8000  # edges; with fewer, one sort is quicker
_KEY_BITS = 62


def farthest_vertex(
    start: Complexes, edges: Complexes, keys: Floats, radians_per_key: float
) -> Complexes:
    """For a batch: `start` is (batch,), and `edges` and `keys` are (batch, edges).

    `radians_per_key` bounds how fast the edges' direction turns as the key rises. The walk's
    last vertex stands for its start, which it equals or mirrors.
    """
    ranks = (keys * (2.0**_KEY_BITS - 1024)).astype(np.int64)
    if edges.shape[1] >= _BIN_FROM:
        rows = zip(start, edges, ranks, strict=True)
        return np.array([_by_binning(*row, radians_per_key) for row in rows])
    vertices = edges.take(_sorting_order(ranks))
    vertices[:, 0] += start
    vertices = vertices.cumsum(axis=1)
    best: Complexes = vertices[np.arange(len(start)), np.abs(vertices).argmax(axis=1)]
    return best


def _sorting_order(ranks: Ints) -> Ints:
    """The flat indices that sort each row, three times quicker than `argsort`. Spoils `ranks`.

    The index replaces each rank's lowest bits. That can swap only edges that are parallel to
    within about 1e-11 radians, which changes the farthest distance by the square of that.
    """
    low_bits = (1 << ranks.size.bit_length()) - 1
    ranks &= ~low_bits
    ranks |= np.arange(ranks.size).reshape(ranks.shape)
    ranks.sort()
    ranks &= low_bits
    return ranks


def _by_binning(start: complex, edges: Complexes, ranks: Ints, radians_per_key: float) -> complex:
    """Visit the vertices between bins of ranks, and sort only the bins that can hold a better one.

    The number of bins grows as the root of the number of edges. That keeps the bins' sums in
    the cache, and still resolves the nearly circular polygons that lattices give.
    """
    bin_bits = max(5, (6 * math.isqrt(len(edges))).bit_length())
    bin_of = ranks >> (_KEY_BITS - bin_bits)
    chords = np.zeros(1 << bin_bits, np.complex128)
    np.add.at(chords, bin_of, edges)
    ends = chords.cumsum() + start
    best = complex(ends[np.abs(ends).argmax()])
    scale = 1 / max(abs(best), 1e-300)
    is_open = _can_beat_one(ends * scale, chords * scale, 1.001 * radians_per_key / len(chords))
    chosen = np.flatnonzero(is_open.take(bin_of))
    if not chosen.size:
        return best
    chosen = chosen.take(_sorting_order(ranks.take(chosen)))
    chords[is_open] = 0  # their edges are walked one by one instead
    vertices = edges.take(chosen).cumsum() + (chords.cumsum() + start).take(bin_of.take(chosen))
    return max(best, complex(vertices[np.abs(vertices).argmax()]), key=abs)


def _can_beat_one(ends: Complexes, chords: Complexes, width: float) -> np.ndarray:
    """Whether the farthest vertex, if beyond distance 1, can lie inside each bin.

    Edges whose directions span `width` radians stray at most |chord| tan(width / 2) / 2 from
    their chord. The farthest vertex points along a normal of the polygon, hence within `width`
    of the chord's normal. So its distance is at most (the chord's distance + stray) / cos(width).
    Both sides are multiplied by |chord| here, which closes the empty bins.
    """
    length = np.abs(chords)
    reach = np.abs((ends * chords.conj()).imag) + length**2 * (math.tan(width / 2) / 2)
    result: np.ndarray = reach > length * math.cos(width)
    return result
