"""The exact core: the vertex of a convex polygon that lies farthest from the origin.

The method is an angular sweep. The polygon is given as a start point and its edges in any order.
Each edge has a rank, an integer below RANKS that rises with the edge's direction. With the edges
sorted by rank,

    vertex[m] = start + edge[0] + ... + edge[m],

and the result is the vertex with the largest magnitude. Sorting takes O(n log n) time. For many
edges, a bucket sort with a bound on each bucket leaves most of them unsorted.
"""

import math

import numpy as np

from irsctl.support.arrays import Complexes, Ints

# With fewer edges than this, one sort is quicker than binning. It is a judgement, and affects only
# speed: test_binning_equals_the_plain_sort checks that both ways agree.
_BIN_FROM = 8000
_RANK_BITS = 62  # ranks are signed 64-bit integers
# Doubles just below 2**62 lie 512 apart, so a margin of 1024 keeps every rounded rank below that.
RANKS = 2.0**_RANK_BITS - 1024
# Terms handled together: enough to hide NumPy's overhead, and few enough to stay in the cache.
# Beyond this OpenBLAS also threads a dot product, which on a busy machine is many times slower.
BLOCK = 10_000


def blocks(count: int, size: int = BLOCK) -> list[slice]:
    """Slices of at most `size` items that cover `range(count)`."""
    if 0 < count <= size:
        return [slice(0, count)]
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def farthest_vertex(
    start: Complexes | None, edges: Complexes, ranks: Ints, span: float
) -> Complexes:
    """The farthest vertex of each polygon in a batch.

    `start` is (batch,), and `edges` and `ranks` are (batch, edges). The direction turns by at most
    `span` / RANKS radians from one rank to the next. Without a `start`, the edges are half of a
    polygon that is symmetric about the origin.
    """
    if edges.shape[1] >= _BIN_FROM:
        starts = [None] * len(edges) if start is None else start.tolist()
        rows = zip(starts, edges, ranks, strict=True)
        return np.array([_by_binning(*row, span) for row in rows])
    vertices = edges.take(_sorting_order(ranks)).cumsum(axis=1)
    vertices += vertices[:, -1:] * -0.5 if start is None else start[:, None]
    best: Complexes = vertices[np.arange(len(edges)), np.abs(vertices).argmax(axis=1)]
    return best


def _sorting_order(ranks: Ints) -> Ints:
    """The flat indices that sort each row, three times quicker than `argsort`.

    The index replaces each rank's lowest bits. That can swap only edges that are parallel to
    within about 1e-11 radians, which changes the farthest distance by the square of that.
    """
    low_bits = (1 << ranks.size.bit_length()) - 1
    ranks = ranks & ~low_bits
    ranks |= np.arange(ranks.size).reshape(ranks.shape)
    ranks.sort()
    ranks &= low_bits
    return ranks


def _by_binning(start: complex | None, edges: Complexes, ranks: Ints, span: float) -> complex:
    """Visit the vertices between bins of ranks, and sort only the bins that can hold a better one.

    The number of bins grows as the root of the number of edges. That keeps the bins' sums in
    the cache, and still resolves the nearly circular polygons that lattices give.
    """
    bin_bits = max(5, (6 * math.isqrt(len(edges))).bit_length())
    to_bin, parts = _RANK_BITS - bin_bits, blocks(len(edges), 4 * BLOCK)
    chords = np.zeros(1 << bin_bits, np.complex128)
    for part in parts:
        np.add.at(chords, ranks[part] >> to_bin, edges[part])
    if start is None:
        start = complex(chords.sum() / -2)
    ends = chords.cumsum() + start
    best = complex(ends[np.abs(ends).argmax()])
    scale = 1 / max(abs(best), 1e-300)
    is_open = _may_hold_farther_vertex(ends * scale, chords * scale, 1.001 * span / len(chords))
    chosen = np.flatnonzero(np.concatenate([is_open.take(ranks[p] >> to_bin) for p in parts]))
    if not chosen.size:
        return best
    chosen = chosen.take(_sorting_order(ranks.take(chosen)))
    chords[is_open] = 0  # their edges are walked one by one instead
    vertices = edges.take(chosen).cumsum()
    vertices += (chords.cumsum() + start).take(ranks.take(chosen) >> to_bin)
    return max(best, complex(vertices[np.abs(vertices).argmax()]), key=abs)


def _may_hold_farther_vertex(ends: Complexes, chords: Complexes, width: float) -> np.ndarray:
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
