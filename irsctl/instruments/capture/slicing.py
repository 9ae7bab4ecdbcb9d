"""Cutting a capture into one slice for each update, wherever the alignment is beyond doubt.

The host knows when it sent each update. What it does not know is the offset

    offset = the host's time - the time in the recording,

which the receiver's delay sets, and which jumps up wherever samples were dropped. So the offset is
tracked from edge to edge of the envelope, by the Viterbi algorithm. A path of offsets pays for each
edge that it does not put at an update, and for each jump. A forward and a backward pass give, for
every edge and offset, the cost of the cheapest path through them.

No single best path is trusted. A slice is only the part of the recording that belongs to its update
under every path within `_MARGIN` of the cheapest. Doubt thus shortens a slice, and a slice that is
too short is spoiled. The dwells are uneven, so a slip by whole steps misses edges too.

All constants here are judgements, checked by `benchmarks/captures.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from irsctl.instruments.capture.edges import MAX_WEIGHT, Edges, find_edges
from irsctl.instruments.capture.envelope import Envelope
from irsctl.support.arrays import Floats

MAX_DELAY_S = 0.5  # of a recording, either way
# Costs are log odds, like the edges' weights.
_DROP = 3.5  # of dropped samples, however many
_SLIP = 6.0  # of an offset that falls by one bin, as it does with a fast clock
_MARGIN = 2.7 * MAX_WEIGHT  # so that the true path counts even with four drops more than the best
_REPEAT = 2 * _MARGIN  # of repeated samples, which no sound receiver delivers
_TOLERANCE_DWELLS = 0.07  # between an edge and its update, beside one bin
_SHORTEST_DWELLS = 0.3  # of a slice
_NEIGHBOURS, _MOST_UNEXPLAINED = 12, 0.2  # edges to either side, and a share of their weight
_RARE = 0.05  # runs in a capture, by chance
_MOST_COST = 0.1  # of the best path, against the weight of all edges


class Schedule(NamedTuple):
    """When the states changed, in seconds from the start of the recording by the host's clock.

    Update k took effect between `earliest_s[k]` and `latest_s[k]`, apart from a constant that
    becomes part of the offset. Its states then stood until the next update's earliest time.
    """

    earliest_s: Floats
    latest_s: Floats
    dwell_s: float  # the least time between two updates
    settle_s: float  # to leave out after each update
    stop_s: float  # when the recording was stopped


@dataclass(frozen=True, eq=False)
class Slices:
    """A capture with its cuts. Each array has a row for every update but the last."""

    envelope: Envelope
    edges: Edges
    times_s: Floats  # (slices, 2): the start and end in the recording; NaN for a spoiled slice
    offsets_s: Floats  # NaN for a spoiled slice
    dwell_s: float
    stray_edges: int = 0  # sharp edges that no update explains

    @property
    def has_drops(self) -> bool:
        """Whether the offset jumps between two slices, as it does where samples were dropped."""
        jumps_s = np.diff(self.offsets_s[np.isfinite(self.offsets_s)])
        return bool((jumps_s > _SHORTEST_DWELLS * self.dwell_s).any())

    @property
    def aligned(self) -> int:
        return int(np.isfinite(self.offsets_s).sum())

    def bins(self, index: int) -> np.ndarray | None:
        """None if the slice is spoiled."""
        start_s, end_s = self.times_s[index]
        return None if math.isnan(start_s) else self.envelope.between(start_s, end_s)


def cut(envelope: Envelope, schedule: Schedule) -> Slices:
    edges, count = find_edges(envelope, schedule.dwell_s), len(schedule.earliest_s) - 1
    slices = Slices(
        envelope, edges, np.full((count, 2), np.nan), np.full(count, np.nan), schedule.dwell_s
    )
    if len(edges.times_s) < 2:
        return slices
    lowest_s, highest_s, *_ = track = _track_offset(envelope, edges, schedule)
    host_times_s = np.maximum.accumulate(edges.times_s + (lowest_s + highest_s) / 2)
    fits_well = _fits_well(edges, track, host_times_s, schedule)
    clear_edges_s = edges.times_s[edges.weights >= MAX_WEIGHT]
    is_stray = (edges.weights >= MAX_WEIGHT) & ~track.is_explained
    is_stray &= host_times_s > schedule.earliest_s[0]
    guard_s = envelope.settling_s + envelope.bin_s
    starts_s, ends_s = schedule.latest_s[:-1] + schedule.settle_s, schedule.earliest_s[1:]
    for index, (from_s, until_s) in enumerate(zip(starts_s, ends_s, strict=True)):
        after = int(np.searchsorted(host_times_s, (from_s + until_s) / 2))
        if not 0 < after < len(host_times_s):
            continue
        # The offset within the slice lies between the offsets at the edges on either side of it.
        first, last = after - 1, after
        while True:
            low_s, high_s = lowest_s[first : last + 1].min(), highest_s[first : last + 1].max()
            start_s, end_s = from_s - low_s + guard_s, until_s - high_s - guard_s
            if start_s < edges.times_s[first] and first:
                first -= 1
            elif end_s > edges.times_s[last] and last + 1 < len(host_times_s):
                last += 1
            else:
                break
        if (
            end_s - start_s >= _SHORTEST_DWELLS * schedule.dwell_s
            and edges.times_s[first] <= start_s < end_s <= edges.times_s[last]
            and fits_well[first : last + 1].all()
            and not is_stray[first : last + 1].any()  # it may mark a gap that was filled in
            and not np.ptp(np.searchsorted(clear_edges_s, [start_s - guard_s, end_s + guard_s]))
            and edges.scales.is_steady(envelope.between(start_s, end_s))
        ):
            slices.times_s[index], slices.offsets_s[index] = (start_s, end_s), (low_s + high_s) / 2
    return replace(slices, stray_edges=int(np.sum(is_stray & edges.is_sharp)))


def in_suspect_runs(slices: Slices, states: Sequence[bytes], fills_gaps: bool) -> np.ndarray:
    """Which slices read like a neighbour with other `states`, in a run too long for chance.

    A recorder that stalls, and fills the gap with one level, gives such a run. If the recorder
    has shown signs of that (`fills_gaps`), even a run of two is suspect.
    """
    bins, differ = list(map(slices.bins, range(len(slices.times_s)))), slices.edges.scales.differ
    pairs = zip(bins, bins[1:], states, states[1:], strict=False)
    is_alike = np.array(
        [a is not None and b is not None and x != y and not differ(a, b) for a, b, x, y in pairs]
    )
    runs = np.cumsum(np.r_[True, ~is_alike])
    lengths, chance = np.bincount(runs)[runs], (is_alike.sum() + 1) / (slices.aligned + 1)
    return np.asarray((lengths > 1) & (fills_gaps | (len(runs) * chance ** (lengths - 1) < _RARE)))


class _Track(NamedTuple):
    lowest_s: Floats  # of the plausible offsets, at each edge
    highest_s: Floats
    is_explained: np.ndarray  # whether the best path puts each edge at an update
    cost: float  # of that path


def _track_offset(envelope: Envelope, edges: Edges, schedule: Schedule) -> _Track:
    step_s = max(envelope.bin_s, schedule.dwell_s / 16)
    missing_s = schedule.stop_s - envelope.duration_s  # below 0 after a backlog
    first_s, last_s = min(0, missing_s) - MAX_DELAY_S, max(0, missing_s) + MAX_DELAY_S
    offsets_s = np.arange(first_s, last_s + step_s, step_s)

    # Which times of the host's clock lie at an update, on a grid that starts at `first_s`.
    tolerance_s = step_s + _TOLERANCE_DWELLS * schedule.dwell_s
    grid_s = first_s + step_s * np.arange(round(envelope.duration_s / step_s) + len(offsets_s) + 1)
    begun = np.searchsorted(schedule.earliest_s - tolerance_s, grid_s)
    is_quiet = begun == np.searchsorted(schedule.latest_s + tolerance_s, grid_s)
    places = np.round(edges.times_s / step_s).astype(int)

    def cost_of(edge: int) -> np.ndarray:
        misses = is_quiet[places[edge] : places[edge] + len(offsets_s)]
        return np.asarray(misses * np.float32(edges.weights[edge]))

    count = len(places)
    forward = np.empty((count, len(offsets_s)), np.float32)
    forward[0] = cost_of(0)
    for edge in range(1, count):
        forward[edge] = _after_jumps(forward[edge - 1]) + cost_of(edge)
    limit, backward = forward[-1].min() + _MARGIN, np.zeros(len(offsets_s), np.float32)
    lowest_s, highest_s, is_explained = np.empty(count), np.empty(count), np.empty(count, bool)
    for edge in reversed(range(count)):
        totals, own = forward[edge] + backward, cost_of(edge)
        lowest_s[edge], highest_s[edge] = offsets_s[np.flatnonzero(totals <= limit)[[0, -1]]]
        is_explained[edge] = not own[totals.argmin()]
        backward = _after_jumps((backward + own)[::-1])[::-1]
    # Updates that jitter leave few plausible offsets, since they use up the tolerance themselves.
    # The slices must then keep further from the edges, and not closer.
    spare_s = np.maximum(2 * tolerance_s - (highest_s - lowest_s), 0)
    return _Track(lowest_s - spare_s, highest_s + spare_s, is_explained, float(limit - _MARGIN))


def _after_jumps(costs: np.ndarray) -> np.ndarray:
    """The least cost of each offset at the next edge, from the costs at this one."""
    best = np.minimum(costs, np.minimum.accumulate(costs) + np.float32(_DROP))
    np.minimum(best[:-1], costs[1:] + np.float32(_SLIP), out=best[:-1])
    return np.asarray(np.minimum(best, costs.min() + np.float32(_REPEAT)))


def _fits_well(edges: Edges, track: _Track, host_times_s: Floats, schedule: Schedule) -> np.ndarray:
    """Whether the best path fits in the whole capture, and around each edge.

    If it does not, the updates jitter more than the host can see, or even that path is wrong.
    Edges from before the first update, which a backlog holds, do not count.
    """
    is_backlog = host_times_s < schedule.earliest_s[0] - schedule.dwell_s
    weights, window = edges.weights * ~is_backlog, np.ones(2 * _NEIGHBOURS + 1)
    total, unexplained = (
        np.convolve(part, window)[_NEIGHBOURS:-_NEIGHBOURS]
        for part in (weights, weights * ~track.is_explained)
    )
    fits_overall = track.cost - edges.weights[is_backlog].sum() <= _MOST_COST * weights.sum()
    return np.asarray(fits_overall & (unexplained <= _MOST_UNEXPLAINED * total))
