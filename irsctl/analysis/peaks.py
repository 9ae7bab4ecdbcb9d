"""The local maxima of a field over the hemisphere or along a cut: found on a grid, then refined."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsctl.analysis.field import Field
from irsctl.arrays import Floats
from irsctl.errors import InputError

MAX_WAVELENGTHS = 512  # across the surface; the grid then takes 70 MB
_SAMPLES_PER_LOBE = 4
_GRID_LOSS = 0.85  # a peak's nearest sample has at least this share of its height
_MAX_CANDIDATES = 256
_STENCIL = np.array([0, -0.5, 0.5, -1, 1])  # the centre first, so that a flat ridge stays put


class Peak(NamedTuple):
    u: float
    v: float
    height: float  # |G|


@dataclass(frozen=True)
class Peaks:
    beams: list[Peak]  # the one that each target lies on; without targets, the highest
    others: list[Peak]  # highest first: the highest, and all that are within the asked range

    @property
    def reference(self) -> float:
        return max(max(beam.height for beam in self.beams), 1e-15)

    @property
    def sidelobe_db(self) -> float | None:
        return self.level_db(self.others[0]) if self.others else None

    def level_db(self, peak: Peak) -> float:
        return 20 * math.log10(max(peak.height, 1e-15) / self.reference)


def searchable(field: Field) -> bool:
    return bool(field.lobe_widths.min() * MAX_WAVELENGTHS >= 1)


def find_peaks(
    field: Field,
    targets: list[tuple[float, float]],
    cut_phi_deg: float | None = None,
    within_db: float = 0,
    rounds: int = 12,
) -> Peaks:
    """Each of the `rounds` of refinement divides the error in direction by 2.5."""
    if not searchable(field):
        raise InputError(
            f"the surface is over {MAX_WAVELENGTHS} wavelengths across, the limit for finding its "
            "lobes. Check the pitch and the frequency."
        )
    grid = _Grid(field, targets, cut_phi_deg)
    maxima = grid.maxima()
    starts = [grid.climb(target) for target in targets] or maxima[:1]
    beams = grid.refine(starts, rounds)
    others: list[Peak] = []
    wanted = max(beam.height for beam in beams) * 10 ** (-within_db / 20)
    maxima = [cell for cell in maxima if cell not in starts]
    while maxima:
        floor = min(wanted, others[0].height if others else grid.heights[maxima[0]]) * _GRID_LOSS
        count = sum(grid.heights[cell] >= floor for cell in maxima)
        if not count:
            break
        for peak in sorted(grid.refine(maxima[:count], rounds), key=lambda p: -p.height):
            if all(grid.distinct(peak, known) for known in beams + others):
                others.append(peak)
        others.sort(key=lambda peak: -peak.height)
        maxima = maxima[count:]
    return Peaks(beams, others[:1] + [peak for peak in others[1:] if peak.height >= wanted])


class _Grid:
    """|G| over the visible disc, or along one diameter of it."""

    def __init__(self, field: Field, targets: list[tuple[float, float]], phi_deg: float | None):
        self._field = field
        lattice, widths = field.lattice, np.minimum(field.lobe_widths, 0.5)
        # Along a side with one element nothing varies, and its maxima would be whole ridges.
        self._varies = np.array([lattice.columns > 1 or lattice.triangular, lattice.rows > 1])
        if phi_deg is not None:
            along = np.array([math.cos(math.radians(phi_deg)), math.sin(math.radians(phi_deg))])
            sines = _axis(1 / (np.abs(along) / widths).sum())
            self._u, self._v = along[:, None, None] * sines
            self._moves = _STENCIL[:, None] * along * (sines[1] - sines[0])
            self.heights = np.abs(field.at(self._u, self._v))
            return
        fixed = targets[0] if targets else (0.0, 0.0)
        u, v = (
            _axis(width) if varies else np.array([value])
            for width, varies, value in zip(widths, self._varies, fixed, strict=True)
        )
        self._u, self._v = np.broadcast_arrays(u, v[:, None])
        stencil = np.stack(np.meshgrid(_STENCIL, _STENCIL), axis=-1).reshape(-1, 2)
        self._moves = stencil * [np.ptp(u[:2]), np.ptp(v[:2])]
        self.heights = np.empty(self._u.shape, np.float32)
        for top in range(0, len(v), 256):
            rows = v[top : top + 256]
            visible = u**2 + rows[:, None] ** 2 <= 1 + 1e-12
            self.heights[top : top + 256] = np.where(visible, np.abs(field.on_grid(u, rows)), -1)

    def maxima(self) -> list[tuple[int, int]]:
        """The highest cells that no neighbour tops. Those on the horizon count too."""
        padded = np.pad(self.heights, 1, constant_values=-1)
        rows = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
        around = np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])
        cells = np.argwhere((self.heights == around) & (self.heights >= 0))
        order = np.argsort(-self.heights[tuple(cells.T)], kind="stable")[:_MAX_CANDIDATES]
        return [(row, column) for row, column in cells[order].tolist()]

    def climb(self, target: tuple[float, float]) -> tuple[int, int]:
        """The top of the lobe that holds the cell nearest to `target`."""
        distance = (self._u - target[0]) ** 2 + (self._v - target[1]) ** 2 + 9 * (self.heights < 0)
        row, column = divmod(int(distance.argmin()), self.heights.shape[1])
        while True:
            top, left = max(row - 1, 0), max(column - 1, 0)
            around = self.heights[top : row + 2, left : column + 2]
            if around.max() <= self.heights[row, column]:
                return row, column
            down, across = divmod(int(around.argmax()), around.shape[1])
            row, column = top + down, left + across

    def refine(self, cells: list[tuple[int, int]], rounds: int) -> list[Peak]:
        index = tuple(np.array(cells).T)
        points = np.stack([self._u[index], self._v[index]], axis=1)
        each = np.arange(len(points))
        for scale in [1.0, *(0.4**n for n in range(rounds))]:
            trials = points[:, None] + scale * self._moves
            trials /= np.maximum(1, np.linalg.norm(trials, axis=2, keepdims=True))
            heights = np.abs(self._field.at(trials[..., 0], trials[..., 1]))
            best = heights.argmax(axis=1)
            points = trials[each, best]
        return [Peak(*row) for row in np.column_stack([points, heights[each, best]]).tolist()]

    def distinct(self, a: Peak, b: Peak) -> bool:
        apart = np.abs(np.subtract(a[:2], b[:2])) / np.minimum(self._field.lobe_widths, 0.5)
        return bool((apart * self._varies).max() > 0.4)


def half_power_width_deg(field: Field, peak: Peak, phi_deg: float) -> float | None:
    """Along the great circle through the peak that runs like the cut at `phi_deg`.

    None if the lobe reaches the horizon first.
    """
    centre = np.array([peak.u, peak.v, math.sqrt(max(0.0, 1 - peak.u**2 - peak.v**2))])
    across = np.array([-math.sin(math.radians(phi_deg)), math.cos(math.radians(phi_deg)), 0])
    along = np.cross(across, centre)
    if (norm := np.linalg.norm(along)) < 1e-9:
        return None
    width = 0.0
    for tangent in (along / norm, -along / norm):
        to_horizon = math.atan2(centre[2], -tangent[2])
        angles = np.linspace(0, to_horizon, int(8 * math.pi / min(field.lobe_widths.min(), 0.1)))
        for _ in range(5):
            u, v, _ = np.outer(centre, np.cos(angles)) + np.outer(tangent, np.sin(angles))
            if not (below := np.abs(field.at(u, v)) < peak.height / math.sqrt(2)).any():
                return None
            first = int(below.argmax())
            angles = np.linspace(angles[first - 1], angles[first], 17)
        width += angles[8]
    return math.degrees(width)


def _axis(lobe_width: float) -> Floats:
    return np.linspace(-1, 1, 2 * math.ceil(_SAMPLES_PER_LOBE / lobe_width) + 1)
