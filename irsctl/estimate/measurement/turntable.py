"""The surface's part of the measurement equation on a turntable, where each position is a place.

`MeasurementEquation` can hold several places, but works through them one by one. A turntable has
hundreds of places and few patterns. So this term forms R once for each pattern, and applies it to
all positions at once. Its value for each reading is

    (a_rx^T R(states) a_tx + rim * (the sum of a_rx a_tx around the array)) / elements.

R is as in `surface_response.py`. Each antenna's illumination a is its steering vector, times the
square root of the cosine of its angle from the normal, and times the change in its path to the
surface's centre. The rim is a ring of plain reflectors, one pitch outside the array.
A free `curvature` is added to both waves. It stands for a bowed board, or for wrong distances.
The structural reflection within R stays at 0. On real sweeps the readings did not determine it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from irsctl.estimate.measurement.equation import Evaluated, Parameters
from irsctl.model.aperture import Aperture
from irsctl.model.coupling import Neighbours
from irsctl.model.propagation import Steering
from irsctl.support.arrays import Complexes, Floats, Ints

_LEAST_COSINE = 0.01  # keeps the model finite where a fit tries an antenna behind the surface
_PATTERNS_AT_ONCE = 32  # in one matrix product
_SUMS = 7  # the value, and its derivatives by the zero (2), the pivot (3) and the curvature
_DIFFERENCE_STEP = 1e-5  # in degrees, metres or 1/m, for the derivatives of the antennas' positions


@dataclass(frozen=True, eq=False)
class Turntable:
    """Where the two antennas are, in the surface's axes, at each position.

    A rising azimuth moves an antenna towards `phi_deg`, and a rising elevation towards 90 degrees
    further on. The elevation's axis turns with the surface (elevation over azimuth).
    """

    antennas_m: Floats  # (2, 3): the source and the receiver, at angles of 0
    angles_deg: Floats  # (positions, 2): azimuth and elevation
    phi_deg: float
    both_ends: bool  # otherwise the source keeps its place on the surface

    def antennas(self, zero_deg: Floats, pivot_m: Floats) -> Floats:
        """(2, positions, 3), if the angles read `zero_deg` too high and turn about `pivot_m`."""
        from scipy.spatial.transform import Rotation

        azimuth, elevation = np.radians(self.angles_deg - zero_deg).T
        cosine, sine = np.cos(np.radians(self.phi_deg)), np.sin(np.radians(self.phi_deg))
        turn = Rotation.from_rotvec(np.outer(elevation, [-cosine, -sine, 0]))
        turn = turn * Rotation.from_rotvec(np.outer(azimuth, [-sine, cosine, 0]))
        moved = np.array([turn.apply(antenna - pivot_m) + pivot_m for antenna in self.antennas_m])
        if not self.both_ends:
            moved[0] = self.antennas_m[0]
        return moved

    def cosines(self, zero_deg: Floats) -> Floats:
        """Of the angle between the normal and the more oblique antenna, for each position."""
        antennas = self.antennas(zero_deg, np.zeros(3))
        return np.asarray((antennas[..., 2] / np.linalg.norm(antennas, axis=2)).min(axis=0))

    def waves(self, zero_deg: Floats, pivot_m: Floats, wavenumber: float) -> Complexes:
        """(2, positions, 4): each antenna's wave (u, v, c), and the logarithm of its amplitude."""
        antennas = self.antennas(zero_deg, pivot_m)
        ranges = np.linalg.norm(antennas, axis=2)
        u, v, cosine = np.moveaxis(antennas, 2, 0) / ranges
        stated = np.linalg.norm(self.antennas_m, axis=1)[:, None]
        magnitudes = np.maximum(cosine, _LEAST_COSINE) ** 0.5 * stated / ranges
        logarithm = np.log(magnitudes) - 1j * wavenumber * (ranges - stated)
        return np.stack([u, v, 1 / ranges, logarithm], axis=-1)


@dataclass(frozen=True, eq=False)
class TurnedSurface:
    """Its parameters are `cell`, `rim`, `zero_deg`, `pivot_m`, `curvature` and `coupling`.

    `cell` has each state's reflection, and `coupling` has S for each of the `offsets`.
    """

    aperture: Aperture
    turntable: Turntable
    patterns: Ints  # (patterns, elements): states
    pattern_of: Ints  # for each reading
    position_of: Ints  # for each reading
    offsets: Floats
    _last_illumination: dict[tuple[float, ...], tuple[Complexes, ...]] = field(
        default_factory=dict, init=False
    )

    @property
    def radius_m(self) -> float:
        """Half of the board's diagonal."""
        surface = self.aperture.surface
        return float(np.hypot(*np.multiply(surface.shape[::-1], surface.pitch_m))) / 2

    def select(self, rows: np.ndarray) -> "TurnedSurface":
        """For some of the readings. Positions without any of them are dropped."""
        kept, position_of = np.unique(self.position_of[rows], return_inverse=True)
        turntable = replace(self.turntable, angles_deg=self.turntable.angles_deg[kept])
        return replace(
            self, turntable=turntable, pattern_of=self.pattern_of[rows], position_of=position_of
        )

    def evaluate(self, parameters: Parameters, is_coupled: bool) -> Evaluated:
        """The value for each reading, and its Jacobians."""
        size = self.aperture.surface.size
        geometry = *parameters["zero_deg"], *parameters["pivot_m"], *parameters["curvature"]
        if geometry not in self._last_illumination:
            self._last_illumination.clear()
            self._last_illumination[geometry] = self._illumination(np.array(geometry))
        lit, by_geometry, channels = self._last_illumination[geometry]
        if is_coupled:
            sums, jacobians = self._coupled(lit[..., :size], by_geometry[..., :size], parameters)
        else:
            sums, jacobians = self._uncoupled(channels[..., :size], parameters["cell"])
        by_rim = channels[..., size:].sum(axis=2)[self.position_of]
        sums += parameters["rim"] * by_rim
        jacobians |= {"zero_deg": sums[:, 1:3], "pivot_m": sums[:, 3:6], "curvature": sums[:, 6:]}
        jacobians["rim"] = by_rim[:, :1]
        return sums[:, 0] / size, {name: matrix / size for name, matrix in jacobians.items()}

    def _uncoupled(self, channels: Complexes, cell: Complexes) -> Evaluated:
        """(readings, _SUMS): the value and its derivatives by the geometry; the other Jacobians."""
        each_state = np.empty((len(self.pattern_of), _SUMS, len(cell)), complex)
        for block in np.unique(self.pattern_of // _PATTERNS_AT_ONCE):
            rows = np.flatnonzero(self.pattern_of // _PATTERNS_AT_ONCE == block)
            positions, position_of = np.unique(self.position_of[rows], return_inverse=True)
            patterns, pattern_of = np.unique(self.pattern_of[rows], return_inverse=True)
            sums = np.tensordot(channels[positions], self._by_state(patterns), (2, 1))
            each_state[rows] = sums[position_of, :, pattern_of]
        return each_state @ cell, {"cell": each_state[:, 0]}

    def _coupled(self, lit: Complexes, by_geometry: Complexes, parameters: Parameters) -> Evaluated:
        """The same with coupling, in the notation of `surface_response.py`."""
        from scipy import linalg

        lattice = self.aperture.surface.geometry
        neighbours = Neighbours(lattice, self.offsets, parameters["coupling"], structural=0)
        sums = np.empty((len(self.pattern_of), _SUMS), complex)
        names = "cell", "coupling"
        jacobians = {n: np.empty((len(sums), len(parameters[n])), complex) for n in names}
        for pattern in np.unique(self.pattern_of):
            rows = np.flatnonzero(self.pattern_of == pattern)
            at, by_state = self.position_of[rows], self._by_state(pattern[None])[0]
            ends, reflections = lit[:, at], by_state @ parameters["cell"]
            t = neighbours.isolated(reflections).astype(np.complex64)
            between = np.eye(len(t)) - t[:, None] * neighbours.mutual_coupling
            arriving = ends @ linalg.inv(between.astype(np.complex64), check_finite=False)
            sent = t * arriving
            t_by_reflection = (1 - reflections * neighbours.self_coupling) ** -2
            by_reflection = arriving[0] * arriving[1] * t_by_reflection.astype(np.complex64)
            sums[rows, 0] = (sent[0] * ends[1]).sum(axis=1)
            sums[rows, 1:] = (by_geometry[:, at] @ sent[::-1, ..., None]).sum(axis=0)[..., 0]
            jacobians["cell"][rows] = by_reflection @ by_state
            jacobians["coupling"][rows] = neighbours.derivatives(sent[1], sent[0])
        return sums, jacobians

    def _by_state(self, patterns: Ints) -> Complexes:
        """(patterns, elements, states): it takes the cell to each element's reflection."""
        surface, states = self.aperture.surface, self.patterns[patterns]
        factors = self.aperture.prephases.astype(np.complex64)
        for row, column, state in surface.stuck:
            states[:, row * surface.columns + column] = state
        for row, column in (*surface.dead, *surface.absent):
            factors[row * surface.columns + column] = 0
        return np.asarray((states[..., None] == np.arange(surface.states)) * factors[:, None])

    def _illumination(self, now: Floats) -> tuple[Complexes, ...]:
        """For a zero, a pivot and a curvature: a, its derivatives, and the cascaded channels.

        The shapes are (2, positions, points), (2, positions, 6, points) and (positions, 7, points),
        where each channel comes before its derivatives. All are in single precision, which halves
        the time of a fit.
        """

        def waves_at(geometry: Floats) -> Complexes:
            waves = self.turntable.waves(geometry[:2], geometry[2:5], self.aperture.wavenumber)
            waves[..., 2] += geometry[5]
            return waves

        waves, steps = waves_at(now), _DIFFERENCE_STEP * np.eye(len(now))
        changes = np.stack([waves_at(now + step) - waves_at(now - step) for step in steps], axis=2)
        vectors, by_wave = self._steering.with_derivatives(waves[..., :3].real.astype(np.float32))
        by_all = np.concatenate([by_wave, vectors[..., None]], axis=-1)
        amplitudes = np.exp(waves[..., 3:])
        changes *= amplitudes[..., None] / (2 * _DIFFERENCE_STEP)
        derivatives = changes.astype(np.complex64) @ by_all.swapaxes(2, 3)
        lit = amplitudes.astype(np.complex64) * vectors
        by_geometry = derivatives[0] * lit[1, :, None] + derivatives[1] * lit[0, :, None]
        return lit, derivatives, np.concatenate([(lit[0] * lit[1])[:, None], by_geometry], axis=1)

    @cached_property
    def _steering(self) -> Steering:
        """For the elements, and then for the points of the rim."""
        lattice = self.aperture.surface.geometry
        larger = replace(lattice, rows=lattice.rows + 2, columns=lattice.columns + 2)
        is_rim = np.pad(np.zeros(self.aperture.surface.shape, bool), 1, constant_values=True)
        points = np.vstack([lattice.centres_m, larger.centres_m[is_rim.ravel()]])
        return Steering(points.astype(np.float32), self.aperture.wavenumber)
