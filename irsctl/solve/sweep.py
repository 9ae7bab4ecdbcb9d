"""The exact core: the vertex of a convex polygon that lies farthest from the origin.

The polygon is given as a start point and its edges in any order, each with a key in [0, 1] that
rises with the edge's direction. Walking the edges in the order of their keys visits every vertex.
All functions take a batch: `start` is (batch,), `edges` and `keys` are (batch, events).
"""

import math

import numpy as np

from irsctl.arrays import Complexes, Floats

# Below this many events in a call, or in one polygon, binning saves less than it costs to set up.
_BIN_FROM_TOTAL = 4000
_BIN_FROM_EVENTS = 128


def farthest_vertex(
    start: Complexes, edges: Complexes, keys: Floats, radians_per_key: float
) -> Complexes:
    """`radians_per_key` bounds how fast the edges' direction turns as the key rises."""
    if edges.size < _BIN_FROM_TOTAL or edges.shape[1] < _BIN_FROM_EVENTS:
        return by_sorting(start, edges, keys)
    return by_binning(start, edges, keys, radians_per_key)


def by_sorting(start: Complexes, edges: Complexes, keys: Floats) -> Complexes:
    """Visit every vertex. The last one stands for the start, which it equals or mirrors."""
    rows = np.arange(len(start))
    vertices = edges[rows[:, None], keys.argsort(axis=1)].cumsum(axis=1)
    vertices += start[:, None]
    best: Complexes = vertices[rows, np.abs(vertices).argmax(axis=1)]
    return best


def by_binning(
    start: Complexes, edges: Complexes, keys: Floats, radians_per_key: float
) -> Complexes:
    """Visit the vertices between bins of keys, and sort only the bins that can hold a better one.

    The number of bins grows as the root of the number of events. That keeps the bins' sums in
    the cache, and still resolves the nearly circular polygons that lattices give.
    """
    batch, events = edges.shape
    bins = max(32, min(events // 16, 8 * math.isqrt(events)))
    rows = np.arange(batch)
    bin_of = (keys * (bins - 1e-6)).astype(np.intp)
    if batch > 1:
        bin_of += rows[:, None] * bins
    bin_of, edges, keys = bin_of.ravel(), edges.ravel(), keys.ravel()

    chords = np.zeros((batch, bins), np.complex128)
    np.add.at(chords.ravel(), bin_of, edges)
    ends = chords.cumsum(axis=1) + start[:, None]
    best: Complexes = ends[rows, np.abs(ends).argmax(axis=1)]

    # In units of each row's best so far, so that rows of any scale can share one running sum.
    scale = np.abs(best)
    scale[scale < 1e-300] = 1
    ends /= scale[:, None]
    chords /= scale[:, None]
    is_open = _can_beat_one(ends, chords, 1.001 * radians_per_key / bins).ravel()
    chosen = np.flatnonzero(is_open[bin_of])
    if not chosen.size:
        return best

    chosen = chosen[np.lexsort((keys[chosen], bin_of[chosen]))]
    bin_of = bin_of[chosen]
    row_of = bin_of // bins
    walked = (edges[chosen] / scale[row_of]).cumsum()
    last_in_bin = np.searchsorted(bin_of, bin_of, side="right") - 1
    vertices = ends.ravel()[bin_of] - (walked[last_in_bin] - walked)
    distance = np.abs(vertices)
    record = np.abs(best) / scale
    np.maximum.at(record, row_of, distance)
    wins = distance == record[row_of]
    best[row_of[wins]] = vertices[wins] * scale[row_of[wins]]
    return best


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
