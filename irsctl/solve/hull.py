"""The convex hull of every element's states, by Andrew's monotone chain.

The points are sorted by their real parts. A point stays on the lower hull only if the walk turns
left there, that is, if Im(conj(edge before) * edge after) > 0. The upper hull is the lower hull of
the negated points. All elements are handled at once.
"""

from dataclasses import dataclass

import numpy as np

from irsctl.support.arrays import Complexes, Floats


@dataclass(frozen=True)
class Hulls:
    """Each hull as a closed anticlockwise walk, padded with edges of zero length."""

    first: Complexes  # (n,) the vertex where the walk starts
    edges: Complexes  # (m, n)
    directions: Floats  # (m, n) of the edges, in turns: from 0 (straight down) to 1


def convex_hulls(points: Complexes) -> Hulls:
    """The hulls of the rows of `points`, (n, k)."""
    ordered = np.sort(points, axis=1).T  # by real part, then imaginary
    lower = _lower_edges(ordered)
    upper = _lower_edges(-ordered[::-1])  # turned by 180 degrees
    edges = np.concatenate([lower, -upper])
    directions = np.concatenate([_directions(lower), _directions(upper) + 0.5])
    padding = edges == 0
    keep = np.argsort(padding, axis=0, kind="stable")[: max(1, (~padding).sum(axis=0).max())]
    return Hulls(
        first=ordered[0].copy(),
        edges=np.take_along_axis(edges, keep, axis=0),
        directions=np.take_along_axis(directions, keep, axis=0),
    )


def _directions(rightward: Complexes) -> Floats:
    """The directions, in turns, of edges that point to the right: 0 is down, and 0.5 is up."""
    directions: Floats = np.arctan2(rightward.imag, np.abs(rightward.real)) / (2 * np.pi) + 0.25
    return directions


def _lower_edges(ordered: Complexes) -> Complexes:
    """The edges along the underside of each column of points sorted from left to right."""
    k, n = ordered.shape
    every = np.arange(n)
    stack = np.empty((k + 1, n), np.complex128)
    height = np.zeros(n, np.intp)
    for point in ordered:
        unsettled = every
        while (unsettled := unsettled[height[unsettled] >= 2]).size:
            top = stack[height[unsettled] - 1, unsettled]
            below = stack[height[unsettled] - 2, unsettled]
            turns_left = ((top - below).conj() * (point[unsettled] - top)).imag > 0
            unsettled = unsettled[~turns_left]
            height[unsettled] -= 1
        stack[height, every] = point
        height += 1
    tallest = max(2, height.max())
    used = np.arange(tallest)[:, None] < height
    return np.diff(np.where(used, stack[:tallest], ordered[-1]), axis=0)
