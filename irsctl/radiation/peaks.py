"""The local maxima of |G| over the hemisphere or along a cut: found on a grid, then refined.

A quick peak comes from Gaussian interpolation, which is a parabola through the logarithms of three
samples. For the heights a, b and c, it lies at

    ln(c / a) / (2 ln(b^2 / (a c)))

steps from the middle sample. A precise peak comes from a pattern search with a shrinking stencil.
"""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError
from irsctl.model.geometry import Lattice
from irsctl.radiation.field import FarField
from irsctl.support.arrays import Bools, Floats

MAX_WAVELENGTHS = 512  # across the surface; the grid then takes 150 MB
_SAMPLES_PER_LOBE = 4
# The share of a peak's height that its nearest sample is taken to have. That sample is up to 1/8 of
# a lobe's width away along each axis. The narrowest lobe, which two opposite edges of the surface
# make, falls to cos(pi / 8) there, and cos(pi / 8) ** 2 is 0.854.
_MIN_SAMPLED_SHARE = 0.85
# These three are judgements. tests/radiation/ checks the peaks against closed forms.
_DISTINCT_LOBE_WIDTHS = 0.4  # peaks that lie closer are one lobe
_NEGLIGIBLE_LOBE_RATIO = 30  # `highest_lobes` ignores a field this many times below the beam's
_MAX_CANDIDATES = 256
_STENCIL = np.array([0, -0.5, 0.5, -1, 1])  # the centre first, so that a flat ridge stays put


class Peak(NamedTuple):
    u: float
    v: float
    height: float  # |G|


@dataclass(frozen=True)
class Peaks:
    beams: list[Peak]  # the one that each target lies on; without targets, the highest
    others: list[Peak]  # highest first

    @property
    def reference(self) -> float:
        return max(max(beam.height for beam in self.beams), 1e-15)

    @property
    def sidelobe_db(self) -> float | None:
        return self.level_db(self.others[0]) if self.others else None

    def level_db(self, peak: Peak) -> float:
        return 20 * math.log10(max(peak.height, 1e-15) / self.reference)


def searchable(field: FarField) -> bool:
    """Whether the surface is small enough, in wavelengths, for `find_peaks`."""
    return bool(field.lobe_widths.min() * MAX_WAVELENGTHS >= 1)


def find_peaks(
    field: FarField,
    targets: list[tuple[float, float]],
    cut_phi_deg: float | None = None,
    *,
    within_db: float | None = None,
    precise: bool = True,
) -> Peaks:
    """The beams, and the highest other peak; or instead all others `within_db` of the beams.

    Precise peaks are good to 1e-5 of a lobe's width, and the rest, far quicker, to about 1e-2.
    """
    grid = _Grid(field, targets, cut_phi_deg)
    starts = [grid.climb(target) for target in targets] or grid.maxima(0)[:1]
    beams = grid.refine(starts, precise)
    strongest = max(beam.height for beam in beams)
    wanted = 0.0 if within_db is None else strongest * 10 ** (-within_db / 20)
    maxima = [cell for cell in grid.maxima(wanted * _MIN_SAMPLED_SHARE) if cell not in starts]
    others: list[Peak] = []
    while maxima and not others:
        floor = grid.heights[maxima[0]] * _MIN_SAMPLED_SHARE if within_db is None else 0
        count = sum(grid.heights[cell] >= floor for cell in maxima)
        for peak in sorted(grid.refine(maxima[:count], precise), key=lambda peak: -peak.height):
            if peak.height >= wanted and all(grid.distinct(peak, one) for one in beams + others):
                others.append(peak)
        maxima = maxima[count:]
    return Peaks(beams, others)


def highest_lobes(field: FarField, targets: list[tuple[float, float]], count: int) -> Floats:
    """The (u, v) of up to `count` lobes other than the targets', roughly and quickly."""
    grid = _Grid(field, targets, None)
    beams = [grid.climb(target) for target in targets]
    maxima = grid.maxima(max(grid.heights[cell] for cell in beams) / _NEGLIGIBLE_LOBE_RATIO)
    cells = [cell for cell in maxima if cell not in beams][:count]
    return np.array([grid.place(*cell) for cell in cells], complex).view(np.float64).reshape(-1, 2)


class _Grid:
    """|G| over the visible disc, or along one diameter of it, in a border of -1."""

    def __init__(self, field: FarField, targets: list[tuple[float, float]], phi_deg: float | None):
        if not searchable(field):
            raise InputError(
                f"the surface is over {MAX_WAVELENGTHS} wavelengths across, the limit for finding "
                "its lobes. Check the pitch and the frequency."
            )
        self._field = field
        lattice = field.lattice
        self._widths = [min(width, 0.5) for width in field.lobe_widths.tolist()]
        # Along a side with one element nothing varies, and its maxima would be whole ridges.
        self._varies = lattice.columns > 1 or lattice.triangular, lattice.rows > 1
        # Cell (r, c) lies at origin + c across + r down, each a complex u + jv.
        if phi_deg is not None:
            along = cmath.rect(1, math.radians(phi_deg))
            sines = _axis(
                1 / (abs(along.real) / self._widths[0] + abs(along.imag) / self._widths[1])
            )
            self._across, self._down = along * float(sines[1] - sines[0]), 0j
            self._origin = -along - self._across
            self.heights = np.full((3, len(sines) + 2), -1.0)
            self.heights[1, 1:-1] = np.abs(field.at(along.real * sines, along.imag * sines))
            return
        aim = targets[0] if targets else (0.0, 0.0)
        fixed = tuple(None if varies else at for varies, at in zip(self._varies, aim, strict=True))
        u, v, hidden, factors = _disc(lattice, field.wavenumber, tuple(self._widths), fixed)
        self._across, self._down = (
            2 / max(1, len(u) - 1) * (len(u) > 1),
            2j / max(1, len(v) - 1) * (len(v) > 1),
        )
        self._origin = complex(u[0], v[0]) - self._across - self._down
        self.heights = np.full((len(v) + 2, len(u) + 2), -1.0)
        for top in range(0, len(v), 256):
            rows = slice(top, top + 256)
            block = field.on_factors((*factors[:2], factors[2][rows]), u, v[rows])
            self.heights[1:-1, 1:-1][rows] = np.where(hidden[rows], -1, np.abs(block))

    def maxima(self, floor: float) -> list[tuple[int, int]]:
        """The highest cells above `floor` that no neighbour tops. Those on the horizon count."""
        flat, width = self.heights.ravel(), self.heights.shape[1]
        cells = np.flatnonzero(flat >= floor)
        for step in (1, width, width - 1, width + 1):
            cells = cells[flat[cells] >= np.maximum(flat[cells - step], flat[cells + step])]
        highest = cells[np.argsort(-flat[cells], kind="stable")[:_MAX_CANDIDATES]]
        return [divmod(cell, width) for cell in highest.tolist()]

    def climb(self, target: tuple[float, float]) -> tuple[int, int]:
        """The top of the lobe that holds the cell nearest to `target`."""
        offset = complex(*target) * (1 - 1e-9) - self._origin
        row, column = (
            round((offset / step).real) if step else 1 for step in (self._down, self._across)
        )
        while True:
            around = self.heights[row - 1 : row + 2, column - 1 : column + 2]
            down, across = divmod(int(around.argmax()), 3)
            if around[down, across] <= around[1, 1]:
                return row, column
            row, column = row + down - 1, column + across - 1

    def refine(self, cells: list[tuple[int, int]], precise: bool) -> list[Peak]:
        peaks = [None if precise else self._interpolated(*cell) for cell in cells]
        rest = [cell for cell, peak in zip(cells, peaks, strict=True) if not peak]
        searched = iter(self._searched(rest, rounds=12 if precise else 3) if rest else ())
        return [peak or next(searched) for peak in peaks]

    def place(self, row: int, column: int) -> complex:
        """A maximum's direction; on the horizon, if the lobe rises to it."""
        if peak := self._interpolated(row, column):
            return complex(peak.u, peak.v)
        at = self._origin + column * self._across + row * self._down
        return at / abs(at) if abs(at) > 0.8 and all(self._varies) else at

    def distinct(self, a: Peak, b: Peak) -> bool:
        """Whether two peaks lie far enough apart to be different lobes."""
        return any(
            self._varies[i] and abs(a[i] - b[i]) > _DISTINCT_LOBE_WIDTHS * self._widths[i]
            for i in (0, 1)
        )

    def _interpolated(self, row: int, column: int) -> Peak | None:
        """The top of a parabola through the logarithms; None at the horizon or an edge."""
        above, (left, centre, right), below = self.heights[
            row - 1 : row + 2, column - 1 : column + 2
        ].tolist()
        at, height = self._origin + column * self._across + row * self._down, centre
        for before, after, step in ((left, right, self._across), (above[1], below[1], self._down)):
            if not step:
                continue
            if (
                min(before, after) <= 0
                or not (curvature := math.log(centre**2 / before / after)) > 1e-6
            ):
                return None
            shift = math.log(after / before) / (2 * curvature)
            at, height = at + shift * step, height * math.exp(curvature * shift**2 / 2)
        return Peak(at.real, at.imag, height)

    def _searched(self, cells: list[tuple[int, int]], rounds: int) -> list[Peak]:
        """Refine by a pattern search. Each round divides the error by 2.5."""
        points = self._origin + np.array(cells) @ np.array([self._down, self._across])
        across, down = (
            _STENCIL * step if step else _STENCIL[:1] for step in (self._across, self._down)
        )
        moves, each = np.add.outer(across, down).ravel(), np.arange(len(cells))
        for scale in [1.0, *(0.4**n for n in range(rounds))]:
            trials = points[:, None] + scale * moves
            trials /= np.maximum(1, np.abs(trials))
            heights = np.abs(self._field.at(trials.real, trials.imag))
            best = heights.argmax(axis=1)
            points = trials[each, best]
        tops = zip(points.tolist(), heights[each, best].tolist(), strict=True)
        return [Peak(point.real, point.imag, height) for point, height in tops]


@lru_cache(maxsize=2)
def _disc(
    lattice: Lattice, wavenumber: float, widths: tuple[float, ...], fixed: tuple[float | None, ...]
) -> tuple[Floats, Floats, Bools, tuple[np.ndarray, ...]]:
    """The grid's axes, its cells beyond the horizon, and its factors."""
    u, v = (_axis(w) if at is None else np.array([at]) for w, at in zip(widths, fixed, strict=True))
    factors = tuple(one.astype(np.complex64) for one in lattice.grid_factors(wavenumber, u, v))
    return u, v, u**2 > 1 + 1e-12 - v[:, None] ** 2, factors


def half_power_width_deg(field: FarField, peak: Peak, phi_deg: float) -> float | None:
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
