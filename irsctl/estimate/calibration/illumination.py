"""The part of the cascaded channel that belongs to the antennas and the room, not to the elements.

An antenna that is off in direction puts a phase ramp across the surface, one that is off in range a
curvature, and its horn tapers the magnitude. A table or a wall adds echoes (`echoes.py`). Each tile
may stand out by a step, and the board may be bowed (`bow.py`). The alignment fit (`alignment.py`)
finds these terms of the equation from the channel itself:

    line's factor = level * tile step * bow * taper * (1 + echoes)
                    * source's wave * receiver's wave

A line's channel has a value for each state. Its factor is the one complex number by which that
channel is a multiple of the unit cell's differences between the states, by least squares.

A term that runs would share belongs to the surface, and stays in the calibration. The others belong
to the set-up, and are divided out.

Readings depend only on the sum of the two antennas' offsets, so one geometry cannot say which of
them moved. That sum is called the joint offset, (du, dv, dc): see `model/propagation.py`.
"""

from collections.abc import Callable

import numpy as np

from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.equation import Factor, Parameters, Term, product_of
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, wave_of
from irsctl.model.propagation import Steering
from irsctl.support.arrays import Complexes, Floats, Ints

# Judgements of what a careful user is off by, as an rms.
_TAPE_M, _TILT_RAD = 0.04, 0.01  # an antenna's place across its path, and the surface's tilt
_RANGE_M, _CURVATURE_PER_M = 0.07, 0.01  # its range, and the curvature at any range
_AIM_RAD, _FAR_FIELD_PER_M = 0.025, 1 / 4  # for one given by its direction, which may be at 4 m
_WIDENED = 10  # the fit's priors are this much wider, so that it can follow a mistake too
BLUNDER = 30  # a prior chi-square. A larger offset is a mistake, whose size says nothing more.
# The rms by which an echo's curvature differs from the line of sight's, against the two antennas'
# curvatures. An echo whose path is twice as long on one leg differs by a quarter.
_ECHO_CURVATURE = 0.15
NO_ECHOES = dict(
    zip(terms.ECHO_PARAMETERS, (np.zeros(0, complex), np.zeros((0, 2)), np.zeros(0)), strict=True)
)

GeometryAt = Callable[[int], "NominalGeometry"]  # for the column of a frequency


class NominalGeometry:
    """The control lines between the antennas as the user stated them, at one frequency.

    With `trust_positions`, the antennas are taken to be exactly as stated. Any ramp, curvature or
    taper then belongs to the surface, as the curvature of a bowed board does, and is kept.
    `shared_columns` has a factor for each line that other places have shown to be no echo.
    """

    def __init__(
        self,
        aperture: Aperture,
        source: End,
        receiver: End,
        trust_positions: bool = False,
        shared_columns: Complexes | None = None,
    ) -> None:
        self.trust_positions, self.shared_columns = trust_positions, shared_columns
        surface, by_line = aperture.surface, aperture.sum_by_line
        self.aperture, self.tiles = aperture, len(surface.all_tiles)
        self.tile_of: Ints = surface.tile_of[aperture.lines]
        lit = (aperture.terms(source, [receiver])[0] * aperture.prephases)[:, None]
        self.stated: Complexes = by_line(lit)[:, 0]
        """Each line's illumination, a_rx a_tx."""
        self.coherence = np.abs(self.stated) / by_line(np.abs(lit))[:, 0]
        """How far each line's elements add in phase, from 0 to 1."""
        self.positions_m = by_line(surface.geometry.centres_m) / aperture.line_sizes[:, None]
        self.antennas = np.array([wave_of(source), wave_of(receiver)])
        near = self.antennas[:, 2]
        across = np.where(near > 0, np.hypot(_TAPE_M * near, _TILT_RAD), _AIM_RAD)
        along = np.where(near > 0, _RANGE_M * near**2 + _CURVATURE_PER_M, _FAR_FIELD_PER_M)
        self.tolerances = np.c_[across, across, along]
        """The rms offset in (u, v, c) that is expected of each antenna."""
        self.steering = steering = Steering(self.positions_m, aperture.wavenumber)
        self.echo_steering = Steering(self.positions_m, aperture.wavenumber, False, paraxial=True)
        curvature_sigma = _ECHO_CURVATURE * near.sum() + np.hypot(*along)
        self.echo_sigmas = np.r_[aperture.lobe_widths.clip(max=1), curvature_sigma]
        cosines = np.sqrt(np.maximum(1 - np.sum(self.antennas[:, :2] ** 2, axis=1), 0.01))
        self.phase_per_m = float(aperture.wavenumber * cosines.sum())
        """By which an element's height turns its phase, since it shortens both legs.

        On a transmissive surface a height lengthens one leg, and does almost nothing. There the
        bow's term stands for a curvature of the elements' own phases, in this same unit.
        """
        self.terms = [
            terms.antenna_offsets(steering, self.antennas, _WIDENED * self.tolerances),
            terms.taper(Factor.SOURCE, self.positions_m, sigma=1, has_phase=False),
            terms.bow(self.positions_m, self.phase_per_m),
            terms.tile_steps(self.tile_of, self.tiles),
        ]
        """The terms of the alignment but for the echoes. Each is 1 at its prior's mean."""
        self.priors = {name: prior for term in self.terms for name, prior in term.priors.items()}

    def echo_term(self, parameters: Parameters, antenna: Factor = Factor.SOURCE) -> Term:
        return terms.echoes(antenna, self.echo_steering, parameters, self.echo_sigmas)

    def correction(self, parameters: Parameters) -> Complexes:
        """The factor that all the terms together, the echoes too, put on each line's `stated`."""
        return product_of([*self.terms, self.echo_term(parameters)], parameters)[0]

    def illumination(self, parameters: Parameters) -> Complexes:
        return self.stated * self.correction(parameters)

    def built_in(self, parameters: Parameters) -> Complexes:
        """The part of the correction which belongs to the surface, with a geometric mean of 1."""
        kept = [term for term in self.terms if term.is_shared or self.trust_positions]
        factors = product_of(kept, parameters)[0]
        return np.asarray(factors / np.exp(np.log(factors).mean()))

    def offsets_for(self, joint_offset: Floats) -> Parameters:
        """The parameters of antennas that are off by this much, with nothing else amiss."""
        means = {name: prior.mean for name, prior in self.priors.items()} | NO_ECHOES
        return means | {"ramp": joint_offset[:2], "curvature": joint_offset[2:]}

    def prior_chi_squares(self, joint_offset: Floats, scatter: float = 0) -> tuple[float, float]:
        """Of the ramp and of the curvature, against what a tape measure allows.

        The lines' own `scatter`, a relative variance, can pass for either on a small surface.
        """
        shapes = np.c_[self.positions_m, (self.positions_m**2).sum(axis=1) / 2]
        information = (shapes * self.aperture.wavenumber).var(axis=0) * len(shapes) + 1e-30
        du, dv, dc = joint_offset**2 / ((self.tolerances**2).sum(axis=0) + scatter / information)
        return min(du + dv, BLUNDER), min(dc, BLUNDER)

    def sum_by_tile(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.tiles, *values.shape[1:]), values.dtype)
        np.add.at(sums, self.tile_of, values)
        return sums
