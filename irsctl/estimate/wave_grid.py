"""The waves that a search weighs: a grid of directions, at a few curvatures."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError
from irsctl.estimate.waves import Waves
from irsctl.model.geometry import Direction
from irsctl.support.arrays import Complexes, Floats

MAX_WAVES = 600_000
_PER_BEAMWIDTH = 3
_GRAZING = 0.98  # the sine of an angle at which the elements send next to nothing
_DISTINCT = 0.3  # beamwidths
_BENDS = {0.0: 0.62, 1.8: 0.25, 3.6: 0.09, 5.4: 0.04}  # radians at the edge, with their priors
_NEAREST = 1.2  # the least distance, in the surface's longer sides


class Cone(NamedTuple):
    centre: Direction
    radius_deg: float

    def holds(self, uv: Floats, margin: float = 0) -> np.ndarray:
        """`margin` is in radians."""
        first, second = (
            np.concatenate([one, np.sqrt(np.maximum(1 - (one**2).sum(-1, keepdims=True), 0))], -1)
            for one in (np.asarray(uv), np.array(self.centre.uv))
        )
        within = first @ second >= math.cos(min(math.radians(self.radius_deg) + margin, math.pi))
        return np.asarray(within & ((first[..., :2] ** 2).sum(-1) <= 1 + margin))


def grid_size(waves: Waves) -> int:
    return math.prod(len(axis) for axis in _axes(waves, None)) * len(_BENDS)


class WaveGrid:
    def __init__(self, waves: Waves, within: Cone | None = None) -> None:
        u, v = _axes(waves, within)
        bends = [b for b in _BENDS if b * waves.scales[2] * _NEAREST * waves.size_m.max() <= 1]
        if len(u) * len(v) * len(bends) > MAX_WAVES:
            raise InputError(
                f"this surface has {len(u) * len(v) // _PER_BEAMWIDTH**2} beams to search, and the "
                f"limit is {MAX_WAVES // len(bends) // _PER_BEAMWIDTH**2}. Narrow it with `within`."
            )
        self.waves, curvatures = waves, np.array(bends) * waves.scales[2]
        self.region = within or Cone(Direction(0, 0), 90)
        factors = waves.lattice.grid_factors(waves.wavenumber, u, v)
        self._along, self._shift, self._down = (one.astype(np.complex64) for one in factors)
        lenses = np.exp(-0.5j * waves.wavenumber * np.outer(curvatures, waves.squares_m2))
        self._lenses = lenses.astype(np.complex64)
        c, y, x = np.meshgrid(curvatures, v, u, indexing="ij")
        every = np.stack([x, y, c], axis=-1).reshape(-1, 3)
        self._kept = np.arange(len(every))
        self.rms = self._random_rms()
        kept = self.rms > 0.6 * self.rms.max()  # a group of elements sends little elsewhere
        if waves.source:
            inside = self.holds(every)
            inside[np.abs(every[:, :2] - self.region.centre.uv).sum(axis=1).argmin()] = True
            kept = inside & (self.rms >= 0.6 * self.rms[inside].max())
        self._kept, self.rms = np.flatnonzero(kept), self.rms[kept]
        self.points: Floats = every[kept]  # (size, 3)
        self.steps: Floats = waves.scales * [len(u) > 1, len(v) > 1, 1.8 * (len(bends) > 1)]
        self.steps[:2] /= _PER_BEAMWIDTH
        layer = self._kept // (len(u) * len(v))
        self.log_prior: Floats = np.log(np.array([_BENDS[bend] for bend in bends])[layer])
        if waves.source:  # few receivers are at grazing angles, where the elements send little
            self.log_prior += np.log(np.maximum(1 - (self.points[:, :2] ** 2).sum(axis=1), 0.02))

    def holds(self, waves: Floats) -> np.ndarray:
        """Whether they lead to the region, or all but."""
        return self.region.holds(waves[..., :2], self.waves.scales[:2].min() / _PER_BEAMWIDTH)

    def directions(self, waves: Sequence[Floats]) -> list[Floats]:
        """These and their repeats, in order, as far as they are distinct and in the region."""
        found: list[Floats] = []
        repeats = np.vstack([self.waves.repeats_of(wave) for wave in waves])
        every = np.vstack([*waves, repeats[np.hypot(*repeats[:, :2].T) < _GRAZING]])
        for wave in every[self.holds(every)]:
            if all(self.waves.beamwidths_between(other, wave) > _DISTINCT for other in found):
                found.append(wave)
        return found

    def fields(self, weights: Complexes) -> np.ndarray:
        """G of each wave, (size,), against what random states give it."""
        lattice = self.waves.lattice
        lensed = (weights.astype(np.complex64) * self._lenses).reshape(-1, lattice.columns)
        rows = (lensed @ self._along).reshape(len(self._lenses), lattice.rows, -1) * self._shift
        return np.asarray((self._down @ rows).ravel()[self._kept] / self.rms)

    def _random_rms(self) -> np.ndarray:
        """1, unless elements share a line. Then it is taken from a seeded sample."""
        self.rms, aperture = np.ones(len(self._kept), np.float32), self.waves.aperture
        if not aperture.grouped:
            return self.rms
        shape = 48, len(aperture.lines)
        tried = np.random.default_rng(0).integers(aperture.surface.states, size=shape)
        means = self.waves.terms.mean(axis=1)
        power = sum(np.abs(self.fields(self.waves.weights(one) - means)) ** 2 for one in tried)
        return np.asarray(np.sqrt(power / len(tried)) + 1e-9, np.float32)


def _axes(waves: Waves, within: Cone | None) -> list[Floats]:
    """Along u and v. A sum of two directions reaches twice as far, but repeats."""
    lattice, axes = waves.lattice, []
    for axis, count in enumerate((lattice.columns, lattice.rows)):
        step = waves.scales[axis] / _PER_BEAMWIDTH
        period = waves.scales[axis] * count * (2 if lattice.triangular and not axis else 1)
        centre, reach = 0.0, 1 if waves.source else min(2, period / 2)
        if within:
            centre, reach = within.centre.uv[axis], min(2, math.radians(within.radius_deg))
        half = math.ceil(reach / step - 0.01) if count > 1 else 0
        points = centre + step * np.arange(-half, half + 1)
        axes.append(points[np.abs(points) <= 1 + 1e-9] if waves.source else points)
    return axes
