"""One fit of the measurement equation to some of a turntable's readings, in stages.

The readings are amplitudes, scaled so that the strongest is 1. A fit starts with a search for the
turntable's zero. Each later stage frees a few more parameters, and runs Levenberg-Marquardt.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.equation import (
    Evaluated,
    Factor,
    MeasurementEquation,
    Parameters,
    Prior,
    Priors,
    Term,
)
from irsctl.estimate.measurement.likelihood import Likelihood
from irsctl.estimate.measurement.turntable import TurnedSurface
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.least_squares import fit_dense
from irsctl.estimate.turntable.direct_paths import DirectPaths, with_floor
from irsctl.support.arrays import Bools, Complexes, Floats

# Judgements: how far a turntable's zero and its pivot are from where they were stated to be.
MOST_ZERO_DEG, _ZERO_SIGMA_DEG, _PIVOT_SIGMA_M = 10.0, 3.0, 0.2
# The pivot's search spans this far to each side, in x, y and z. Its steps are so many wavelengths;
# the phase changes least with the pivot's depth.
_PIVOT_REACH_M, _PIVOT_STEPS, _MOST_PIVOT_STEPS = (0.15, 0.15, 0.3), (0.3, 0.3, 0.6), 12
# The curvature's prior sigma and its search, as the phase that it adds at the board's corners.
_CURVATURE_SIGMA_RAD, _CURVATURE_TRIALS_RAD = np.pi, np.linspace(-2 * np.pi, 2 * np.pi, 9)
_GEOMETRY = "zero_deg", "pivot_m", "curvature"
_TOLERANCE = 0.004  # a stage ends when a step lowers the chi-square by less than this share
_FIRST_NOISE = 0.03  # rms, against the strongest reading; each stage estimates it anew
_LEAST_NOISE = 1e-3  # the same, far below what any real bench leaves
# Real errors grow with the level. So a lower stiffness would let the paths absorb the mirror lobe,
# which alone shows the part that all states have in common. A judgement, from two real sweeps.
_STIFFNESS_RANGE = 0.4, 1e3


@dataclass(frozen=True, eq=False)
class CellFit:
    surface: TurnedSurface  # of all readings
    amplitudes: Floats
    is_fitted: Bools  # for each reading
    parameters: Parameters
    free: tuple[str, ...] = ()  # the parameters that have been fitted
    noise: float = _FIRST_NOISE
    stiffness: float = 1.0  # as in `DirectPaths`

    @classmethod
    def start(
        cls, surface: TurnedSurface, amplitudes: Floats, is_fitted: Bools, known: Parameters
    ) -> Self:
        """With the `known` cell and any other parameters, and a gain that suits the readings."""
        means = {name: prior.mean for name, prior in _priors(surface).items()}
        fit = cls(surface, amplitudes, is_fitted, means | known)
        gain = np.linalg.norm(amplitudes[is_fitted]) / np.linalg.norm(fit.surface_fields())
        floor = np.percentile(amplitudes[is_fitted], 5)
        return fit.changed(gain=np.array([gain]), floor=np.array([floor]))

    def refined(self, *names: str) -> Self:
        """The best fit with these parameters free too.

        The geometry's parameters move only if they are named, since each move is slow to work out.
        """
        free = tuple(dict.fromkeys((*self.free, "floor", *names)))
        moving = [name for name in free if name in names or name not in _GEOMETRY]
        return replace(self, free=free).solved(moving).with_variances_estimated()

    def solved(self, names: list[str]) -> Self:
        paths, priors = self._paths, _priors(self.surface)
        found = fit_dense(
            lambda given: paths.projected(self._evaluate(given, names), given["floor"].item()),
            Likelihood(paths.targets, np.full(len(paths.targets), 1 / self.noise)),
            self.parameters,
            {name: priors[name] for name in names},
            _TOLERANCE,
        )
        return replace(self, parameters=found.parameters)

    def with_variances_estimated(self) -> Self:
        noise, spread = self._paths.variances(self._fields[self.is_fitted], self._floor)
        noise = max(noise, _LEAST_NOISE**2)
        stiffness = float(np.clip(noise / (spread + 1e-18), *_STIFFNESS_RANGE))
        updated = replace(self, noise=noise**0.5, stiffness=stiffness)
        vars(updated)["_fields"] = self._fields  # the parameters are the same, so the cache holds
        return updated

    def with_zero_found(self) -> Self:
        """At the best zero in azimuth, of a grid."""
        lobe_deg = np.degrees(self.surface.aperture.lobe_widths.min())
        count = int(np.clip(np.ceil(3 * MOST_ZERO_DEG / lobe_deg), 1, 12))
        azimuths = np.linspace(-MOST_ZERO_DEG, MOST_ZERO_DEG, 2 * count + 1)
        return self._best_correlated("zero_deg", np.c_[azimuths, 0 * azimuths])

    def with_curvature_found(self) -> Self:
        """At the best curvature of a grid."""
        curvatures = _curvature_for(self.surface, _CURVATURE_TRIALS_RAD)[:, None]
        return self._best_correlated("curvature", curvatures)

    def _best_correlated(self, name: str, trials: Floats) -> Self:
        """At the value of this parameter where the predictions correlate best with the readings."""
        fields = (self.changed(**{name: one}).surface_fields() for one in trials)
        predicted = np.array([self._variation(np.abs(one)) for one in fields])
        scores = predicted @ self._variation(self.amplitudes[self.is_fitted])
        scores /= np.linalg.norm(predicted, axis=1) + 1e-18
        return self.changed(**{name: trials[scores.argmax()]})

    def with_pivot_found(self) -> Self:
        """At the pivot that makes the positions' direct paths most alike (a matched filter).

        A pivot off the surface's centre turns the phase of the surface's field at each position.
        Seen from that field, one fixed direct path then seems to turn the other way.
        """
        turntable, wavenumber = self._fitted.turntable, self.surface.aperture.wavenumber
        zero_deg, wavelength_m = self.parameters["zero_deg"], 2 * np.pi / wavenumber

        def phases(pivot_m: Floats) -> Floats:
            return np.asarray(turntable.waves(zero_deg, pivot_m, wavenumber)[..., 3].imag.sum(0))

        steps = wavelength_m * np.eye(3)
        slopes = np.array([phases(step) - phases(-step) for step in steps]) / (2 * wavelength_m)
        counts = np.ceil(np.divide(_PIVOT_REACH_M, _PIVOT_STEPS) / wavelength_m).astype(int)
        counts = np.minimum(counts, _MOST_PIVOT_STEPS)
        axes = [np.arange(-n, n + 1) * step for n, step in zip(counts, _PIVOT_STEPS, strict=True)]
        grid = wavelength_m * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        grid = grid[np.linalg.norm(grid, axis=1).argsort()]  # so that a tie goes to the nearest
        paths = self._paths.solve(self._fields[self.is_fitted], self._floor)
        blocks = np.array_split(grid, 1 + len(grid) // 500)  # which bounds the memory
        common = np.concatenate([np.exp(1j * block @ slopes) @ paths for block in blocks])
        best = np.abs(common).round(9).argmax()
        return self.changed(pivot_m=grid[best], direct_path=common[[best]] / len(paths))

    @cached_property
    def predicted(self) -> Floats:
        """The amplitude for every reading. Each direct path comes from the fitted readings."""
        position_of, fields = self.surface.position_of, self._fields
        paths = np.zeros(position_of.max() + 1, complex)
        found = self._paths.solve(fields[self.is_fitted], self._floor)
        paths[np.unique(position_of[self.is_fitted])] = found
        return with_floor(fields + paths[position_of], self._floor)

    @property
    def relative_bow(self) -> float:
        """How far forward the curvature puts the corners, as a share of the board's diagonal."""
        return float(-self.parameters["curvature"][0] * self.surface.radius_m / 4)

    @property
    def is_coupled(self) -> bool:
        return "coupling" in self.free or bool(self.parameters["coupling"].any())

    @cached_property
    def _fields(self) -> Complexes:
        """For every reading, without the positions' own direct paths."""
        value = self.surface.evaluate(self.parameters, self.is_coupled)[0]
        return np.asarray(self.parameters["direct_path"] + self.parameters["gain"] * value)

    @cached_property
    def _fitted(self) -> TurnedSurface:
        return self.surface.select(self.is_fitted)

    @property
    def _floor(self) -> float:
        return float(self.parameters["floor"][0])

    @property
    def _paths(self) -> DirectPaths:
        amplitudes = self.amplitudes[self.is_fitted]
        return DirectPaths(amplitudes, self._fitted.position_of, self.stiffness)

    def surface_fields(self) -> Complexes:
        """For the fitted readings, without the gain and the direct paths."""
        return self._fitted.evaluate(self.parameters, self.is_coupled)[0]

    def _variation(self, values: Floats) -> Floats:
        """The fitted readings' `values`, less their mean at each position."""
        at = self._fitted.position_of
        return np.asarray(values - (np.bincount(at, values) / np.bincount(at))[at])

    def _evaluate(self, parameters: Parameters, names: list[str]) -> Evaluated:
        prediction = self._equation.predict(parameters)
        return prediction.fields, {n: prediction.jacobian(n).times() for n in names if n != "floor"}

    @cached_property
    def _equation(self) -> MeasurementEquation:
        priors, fitted = _priors(self.surface), self._fitted
        readings = Observations.of(fitted.pattern_of, self.amplitudes[self.is_fitted])
        outer = [
            terms.direct_path(readings.sitting, priors.pop("direct_path")),
            terms.gain(readings.sitting, priors.pop("gain")),
        ]
        turned = Term(Factor.CHANNEL, priors, partial(fitted.evaluate, is_coupled=self.is_coupled))
        return MeasurementEquation(readings, fitted.aperture, [*outer, turned])

    def changed(self, **changed: np.ndarray) -> Self:
        return replace(self, parameters=self.parameters | changed)


def _curvature_for(surface: TurnedSurface, corner_rad: Floats) -> Floats:
    """Each of the two waves gets a phase of k c r^2 / 2 at the distance r from the centre."""
    return np.asarray(corner_rad / (surface.aperture.wavenumber * surface.radius_m**2))


def _priors(surface: TurnedSurface) -> Priors:
    """Reflections are at most about 1, and so are the direct path and the floor."""
    aperture = surface.aperture
    distances_m = np.hypot(*(surface.offsets * aperture.surface.pitch_m).T)
    return {
        "gain": Prior(np.ones(1), terms.UNKNOWN),
        "floor": Prior(np.zeros(1), 1),
        "direct_path": Prior(np.zeros(1, complex), 1),
        "cell": Prior(aperture.average_cell(), 1),
        "rim": Prior(np.zeros(1, complex), 1),
        "zero_deg": Prior(np.zeros(2), _ZERO_SIGMA_DEG),
        "pivot_m": Prior(np.zeros(3), _PIVOT_SIGMA_M),
        "curvature": Prior(np.zeros(1), _curvature_for(surface, np.array(_CURVATURE_SIGMA_RAD))),
        **terms.coupling(distances_m, depth=1).priors,
    }
