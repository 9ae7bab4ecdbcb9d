"""The waves that a search weighs: a grid of directions, at a few curvatures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError
from irsctl.estimate.link.wave_model import WaveModel
from irsctl.model.geometry import Direction
from irsctl.support.arrays import Complexes, Floats

MAX_WAVES = 600_000  # which bounds the memory and the time of each reading
_PER_BEAMWIDTH = 3  # a wave midway between two points loses 0.4 dB along each axis
# Tuned on `benchmarks/finding.py`, with other seeds than it reports.
_CURVATURE_STEP_RAD = 1.8  # at the surface's edge
_CURVATURE_PRIORS = np.array([0.62, 0.25, 0.09, 0.04])  # of 0, 1, 2 and 3 such steps
_NEAREST = 1.2  # the least distance of a receiver, in the surface's longer sides
_GRAZING = 0.98  # the sine of an angle at which the elements send next to nothing
_LEAST_PRIOR = 0.02  # of a grazing direction, against broadside
_DISTINCT = 0.3  # beamwidths
_GROUP_LOBE = 0.6  # of its peak: a group of elements sends too little outside this to be searched
_RANDOM_SAMPLES = 48  # which give a group's rms to within a tenth


class Cone(NamedTuple):
    centre: Direction
    radius_deg: float

    def holds(self, uv: Floats, margin_rad: float = 0) -> np.ndarray:
        first, second = (
            np.concatenate([one, np.sqrt(np.maximum(1 - (one**2).sum(-1, keepdims=True), 0))], -1)
            for one in (np.asarray(uv), np.array(self.centre.uv))
        )
        within = first @ second >= math.cos(
            min(math.radians(self.radius_deg) + margin_rad, math.pi)
        )
        return np.asarray(within & ((first[..., :2] ** 2).sum(-1) <= 1 + margin_rad))


def grid_size(model: WaveModel) -> int:
    return math.prod(len(axis) for axis in _axes(model, None)) * len(_CURVATURE_PRIORS)


class WaveGrid:
    def __init__(self, model: WaveModel, within: Cone | None = None) -> None:
        (u, v), lattice, k = _axes(model, within), model.lattice, model.wavenumber
        curvatures = np.arange(len(_CURVATURE_PRIORS)) * _CURVATURE_STEP_RAD * model.scales[2]
        curvatures = curvatures[curvatures * _NEAREST * lattice.size_m.max() <= 1]
        if len(u) * len(v) * len(curvatures) > MAX_WAVES:
            beams, most = (
                np.array([len(u) * len(v), MAX_WAVES // len(curvatures)]) // _PER_BEAMWIDTH**2
            )
            raise InputError(
                f"this surface has {beams} beams to search, and the limit is {most}. Narrow it "
                "with `within`."
            )
        self.model, self.region = model, within or Cone(Direction(0, 0), 90)
        # In the paraxial approximation a wave is a lens times a plane wave, which is separable.
        factors = lattice.grid_factors(k, u, v)
        self._along, self._shift, self._down = (one.astype(np.complex64) for one in factors)
        lenses = replace(model.steering, paraxial=True).vector(np.outer(curvatures, [0, 0, 1]))
        self._lenses = lenses.astype(np.complex64)
        c, y, x = np.meshgrid(curvatures, v, u, indexing="ij")
        every = np.stack([x, y, c], axis=-1).reshape(-1, 3)
        self._kept = np.arange(len(every))
        self.rms = self._random_rms()
        inside = self.holds(every) if model.source else np.ones(len(every), bool)
        inside[np.abs(every[:, :2] - self.region.centre.uv).sum(axis=1).argmin()] = True
        kept = inside & (self.rms >= _GROUP_LOBE * self.rms[inside].max())
        self._kept, self.rms = np.flatnonzero(kept), self.rms[kept]
        self.points: Floats = every[kept]  # (size, 3)
        steps = np.array([1 / _PER_BEAMWIDTH, 1 / _PER_BEAMWIDTH, _CURVATURE_STEP_RAD])
        self.steps: Floats = model.scales * steps * [len(axis) > 1 for axis in (u, v, curvatures)]
        self.log_prior: Floats = np.log(_CURVATURE_PRIORS[self._kept // (len(u) * len(v))])
        if model.source:  # few receivers are at grazing angles, where the elements send little
            cosines_squared = 1 - (self.points[:, :2] ** 2).sum(axis=1)
            self.log_prior += np.log(np.maximum(cosines_squared, _LEAST_PRIOR))

    def holds(self, waves: Floats) -> np.ndarray:
        """Whether they lead into the region, or miss it by less than the grid's step."""
        return self.region.holds(waves[..., :2], self.model.scales[:2].min() / _PER_BEAMWIDTH)

    def directions(self, waves: Sequence[Floats]) -> list[Floats]:
        """These and then their grating lobes, as far as they are distinct and in the region."""
        found: list[Floats] = []
        lobes = np.vstack([self.model.grating_lobes(wave) for wave in waves])
        every = np.vstack([*waves, lobes[np.hypot(*lobes[:, :2].T) < _GRAZING]])
        for wave in every[self.holds(every)]:
            if all(self.model.beamwidths_between(other, wave) > _DISTINCT for other in found):
                found.append(wave)
        return found

    def array_factors(self, excitation: Complexes) -> np.ndarray:
        """G of each wave of the grid, against the rms that random states give it."""
        lattice = self.model.lattice
        lensed = (excitation.astype(np.complex64) * self._lenses).reshape(-1, lattice.columns)
        rows = (lensed @ self._along).reshape(len(self._lenses), lattice.rows, -1) * self._shift
        return np.asarray((self._down @ rows).ravel()[self._kept] / self.rms)

    def _random_rms(self) -> np.ndarray:
        """1, unless elements share a line. Then it is taken from a seeded sample."""
        self.rms, aperture = np.ones(len(self._kept), np.float32), self.model.aperture
        if not aperture.grouped:
            return self.rms
        shape = _RANDOM_SAMPLES, len(aperture.lines)
        drawn = np.random.default_rng(0).integers(aperture.surface.states, size=shape)
        varying = self.model.excitation(drawn) - self.model.lit.mean(axis=1)
        power = sum(np.abs(self.array_factors(one)) ** 2 for one in varying)
        return np.asarray(np.sqrt(power / _RANDOM_SAMPLES) + 1e-9, np.float32)


def _axes(model: WaveModel, within: Cone | None) -> list[Floats]:
    """Along u and v. A sum of two directions reaches twice as far, but repeats."""
    lattice, axes = model.lattice, []
    for axis, count in enumerate((lattice.columns, lattice.rows)):
        step = model.scales[axis] / _PER_BEAMWIDTH
        period = model.scales[axis] * count * (2 if lattice.triangular and not axis else 1)
        centre, reach = 0.0, 1 if model.source else min(2, period / 2)
        if within:
            centre, reach = within.centre.uv[axis], min(2, math.radians(within.radius_deg))
        half = math.ceil(reach / step - 0.01) if count > 1 else 0
        points = centre + step * np.arange(-half, half + 1)
        axes.append(points[np.abs(points) <= 1 + 1e-9] if model.source else points)
    return axes
