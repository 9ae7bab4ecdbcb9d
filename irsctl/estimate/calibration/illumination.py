"""The smooth part of the cascaded channel, which belongs to the antennas and not to the elements.

An antenna that is off in direction puts a phase ramp across the surface, one that is off in range a
curvature, and its horn tapers the magnitude. Each tile may also stand out by a step, which is real.
The alignment fit finds these terms of the equation from the channel itself:

    line's factor = level * tile step * taper * source's wave * receiver's wave

A line's channel has a value for each state. Its factor is the one complex number by which that
channel is a multiple of the unit cell's differences between the states, by least squares.

A term that runs would share belongs to the surface, and stays in the calibration. The others belong
to the set-up, and are divided out.

Readings depend only on the sum of the two antennas' offsets, so one geometry cannot say which of
them moved. That sum is called the joint offset, (du, dv, dc): see `model/propagation.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from irsctl.estimate.calibration.dead_elements import is_dead
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.equation import Factor, Parameters, Prior, product_of
from irsctl.estimate.measurement.likelihood import Likelihood
from irsctl.estimate.solvers.least_squares import fit_dense
from irsctl.estimate.solvers.unknowns import Unknowns
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, wave_of
from irsctl.model.propagation import Steering
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

# Judgements of what a careful user is off by, as an rms.
_TAPE_M, _TILT_RAD = 0.04, 0.01  # an antenna's place across its path, and the surface's tilt
_RANGE_M, _CURVATURE_PER_M = 0.07, 0.01  # its range, and the curvature at any range
_AIM_RAD, _FAR_FIELD_PER_M = 0.025, 1 / 4  # for one given by its direction, which may be at 4 m
# The fit's priors are this much wider, since they only share out the joint offset.
_WIDENED = 10
BLUNDER = 30  # a prior chi-square. A larger offset is a mistake, whose size says nothing more.
_MODEL_ERROR_FLOOR = 0.02  # rms, against the channel: no model of the illumination is better
_RAMP = "source_direction_offset", "receiver_direction_offset"
_CURVATURE = "source_curvature_offset", "receiver_curvature_offset"
# The parts of the alignment, in the order in which they are dropped: the names of each one's
# parameters, and the chi-square that it must explain in order to stay. In the worst case all of the
# lines' scatter lies along a part. Chance then exceeds the limits once in 150 for the taper's 5
# parameters, once in 2000 for the curvature's 1, and once in 12 for the ramp's 2, since some ramp
# is nearly always there.
_PARTS: dict[tuple[str, ...], float] = {("taper",): 16, _CURVATURE: 12, _RAMP: 5}
_STEPS_BY_CHANCE = 0.005  # the same for steps between tiles, whose limit depends on their number

GeometryAt = Callable[[int], "NominalGeometry"]  # for the column of a frequency


class NominalGeometry:
    """The control lines between the antennas as the user stated them, at one frequency.

    With `trust_positions`, the antennas are taken to be exactly as stated. Any ramp, curvature or
    taper then belongs to the surface, as the curvature of a bowed board does, and is kept.
    """

    def __init__(
        self, aperture: Aperture, source: End, receiver: End, trust_positions: bool = False
    ) -> None:
        self.trust_positions = trust_positions
        surface, by_line = aperture.surface, aperture.sum_by_line
        self.aperture, self.tiles = aperture, len(surface.all_tiles)
        self.tile_of: Ints = surface.tile_of[aperture.lines]
        lit = (aperture.terms(source, [receiver])[0] * aperture.prephases)[:, None]
        self.stated: Complexes = by_line(lit)[:, 0]
        """Each line's illumination, a_rx a_tx."""
        self.coherence = np.abs(self.stated) / by_line(np.abs(lit))[:, 0]
        """How far each line's elements add in phase, from 0 to 1."""
        self.positions_m = (
            by_line(surface.geometry.centres_m) / np.bincount(aperture.line_of)[:, None]
        )
        self.antennas = np.array([wave_of(source), wave_of(receiver)])
        near = self.antennas[:, 2]
        across = np.where(near > 0, np.hypot(_TAPE_M * near, _TILT_RAD), _AIM_RAD)
        along = np.where(near > 0, _RANGE_M * near**2 + _CURVATURE_PER_M, _FAR_FIELD_PER_M)
        self.tolerances = np.c_[across, across, along]
        """The rms offset in (u, v, c) that is expected of each antenna."""
        steering = Steering(self.positions_m, aperture.wavenumber)
        each = zip((Factor.SOURCE, Factor.RECEIVER), self.antennas, self.tolerances, strict=True)
        self.terms = [
            *(terms.antenna_offset(end, steering, at, _WIDENED * by) for end, at, by in each),
            terms.taper(Factor.SOURCE, self.positions_m, sigma=1, has_phase=False),
            terms.tile_steps(self.tile_of, self.tiles),
        ]
        """The terms of the alignment. Each multiplies `stated`, and is 1 at its prior's mean."""
        self.priors = {name: prior for term in self.terms for name, prior in term.priors.items()}

    def correction(self, parameters: Parameters) -> Complexes:
        """The factor that all the terms together put on each line."""
        return product_of(self.terms, parameters)[0]

    def divided_out(self, parameters: Parameters) -> Complexes:
        """The part of that factor which belongs to the set-up."""
        return self.correction(parameters) / self.built_in(parameters)

    def built_in(self, parameters: Parameters) -> Complexes:
        """The part which belongs to the surface. Shared terms get a geometric mean of 1."""
        shared = product_of([term for term in self.terms if term.is_shared], parameters)[0]
        kept = self.correction(parameters) if self.trust_positions else shared
        return np.asarray(kept / np.exp(np.log(shared).mean()))

    def illumination(self, parameters: Parameters) -> Complexes:
        return self.stated * self.correction(parameters)

    def offsets_for(self, joint_offset: Floats) -> Parameters:
        """The likeliest offsets of the two antennas that add up to this one, and nothing else."""
        each = self.tolerances**2 / (self.tolerances**2).sum(axis=0) * joint_offset
        offsets = zip((*_RAMP, *_CURVATURE), (*each[:, :2], *each[:, 2:]), strict=True)
        return {name: prior.mean for name, prior in self.priors.items()} | dict(offsets)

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


@dataclass(frozen=True, eq=False)
class Alignment:
    parameters: Parameters
    predicted: Complexes  # for each line
    misfit: float  # the sum of the squared residuals

    @property
    def joint_offset(self) -> Floats:
        found = self.parameters
        return np.concatenate([found[source] + found[rx] for source, rx in (_RAMP, _CURVATURE)])

    @property
    def tile_steps(self) -> Complexes:
        """Each tile's factor."""
        return np.asarray(np.exp(self.parameters["tile_steps"] @ [1, 1j]))

    @property
    def scatter(self) -> float:
        """The residuals' variance, against the lines' mean square."""
        return float(self.misfit / (np.sum(np.abs(self.predicted) ** 2) + 1e-60))


def fit_alignment(
    geometry: NominalGeometry,
    channel: Complexes,
    start: Parameters,
    is_sound: Bools | bool = True,
    left_out: tuple[str, ...] = (),
) -> Alignment:
    """`channel` has one value for each line. Parameters `left_out` stay at their priors' means."""
    start = start | {name: geometry.priors[name].mean for name in (*left_out, "tile_steps")}
    first = geometry.illumination(start)
    gains = geometry.sum_by_tile(channel * first.conj())
    gains /= geometry.sum_by_tile(np.abs(first) ** 2) + 1e-60
    level = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum())) + 1e-60
    scatter = np.sqrt(np.mean(np.abs(channel - gains[geometry.tile_of] * first) ** 2))
    scatter = max(scatter, _MODEL_ERROR_FLOOR * np.sqrt(np.mean(np.abs(channel) ** 2)), 1e-60)
    if "tile_steps" not in left_out:  # each tile starts at its own phase
        start["tile_steps"] = np.outer(np.angle(gains / level), [0, 1])
    level_term = terms.illumination_level(len(channel), level)
    start["illumination_level"] = np.array([level])

    # A search has chosen the offsets' lobe, so their priors are about the start.
    searched = {n: Prior(start[n], geometry.priors[n].sigma) for n in (*_RAMP, *_CURVATURE)}
    every = geometry.priors | searched | level_term.priors
    priors = {name: prior for name, prior in every.items() if name not in left_out}
    stated = terms.known(Factor.SOURCE, geometry.stated)
    model = partial(product_of, [stated, level_term, *geometry.terms])
    likelihood = Likelihood(channel, is_sound * np.ones(len(channel)) / scatter)
    fit = fit_dense(model, likelihood, start, priors, tolerance=1e-6)
    return Alignment(fit.parameters, model(fit.parameters)[0], fit.misfit * scatter**2)


def significant_alignment(
    geometry: NominalGeometry, channel: Complexes, full: Alignment, responds: Bools | bool = True
) -> Alignment:
    """Backward elimination: each part goes if the lines' own scatter could have produced it."""
    from scipy.special import chdtri

    is_sound = ~is_dead(np.abs(channel), np.abs(full.predicted)) & responds
    best, left_out = fit_alignment(geometry, channel, full.parameters, is_sound), tuple[str, ...]()
    # In complex numbers. The two antennas' six offsets count as three, and the level adds one.
    unknowns = (len(Unknowns(best.parameters, geometry.priors)) - 3) / 2 + 1
    variance = best.misfit / max(1, is_sound.sum() - unknowns)
    variance += 1e-6 * np.mean(np.abs(channel) ** 2)
    parts = _PARTS
    if geometry.tiles > 1:
        parts = {("tile_steps",): chdtri(geometry.tiles - 1, _STEPS_BY_CHANCE), **_PARTS}
    for names, needed in parts.items():
        simpler = fit_alignment(geometry, channel, best.parameters, is_sound, (*left_out, *names))
        # Larger steps between the tiles can mimic a ramp, so their prior chi-square counts too.
        steps = [np.sum(np.angle(one.tile_steps) ** 2) for one in (simpler, best)]
        by_larger_steps = max(0, steps[0] - steps[1]) / terms.TILE_STEP_RAD**2
        if (simpler.misfit - best.misfit) / variance + by_larger_steps < needed:
            best, left_out = simpler, (*left_out, *names)
    return best


def describe_alignment(geometry: NominalGeometry, alignment: Alignment) -> list[str]:
    """Each part in words, as if the receiver alone were off."""
    (du, dv, dc), (u, v, c), parts = alignment.joint_offset, geometry.antennas[1], []
    if du or dv:
        if c:
            shift = _over_depth(u + du, v + dv) - _over_depth(u, v)
            x, y = 100 * shift * math.sqrt(max(0, 1 - u * u - v * v)) / c
            moves = f"{x:+.1f} cm in x and {y:+.1f} cm in y"
        else:
            x, y = np.degrees(np.arcsin(np.clip([u + du, v + dv], -1, 1)) - np.arcsin([u, v]))
            moves = f"{x:+.1f} degrees towards x and {y:+.1f} towards y"
        parts.append(f"a ramp as if the receiver were moved by {moves}")
    if dc:
        away = f"{100 / (c + dc):.0f} cm away" if c + dc > 1e-3 else "beyond any range"
        parts.append(f"a curvature as if the receiver were {away}")
    if alignment.parameters["taper"].any():
        taper = next(term for term in geometry.terms if "taper" in term.priors)
        taper_db = 20 * np.log10(taper.evaluate(alignment.parameters)[0])
        parts.append(f"a taper of {np.ptp(taper_db):.1f} dB across the surface")
    return parts


def _over_depth(u: float, v: float) -> Floats:
    """x / z and y / z of a direction."""
    return np.asarray(np.array([u, v]) / math.sqrt(max(1e-4, 1 - u * u - v * v)))
