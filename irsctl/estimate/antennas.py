"""The smooth part of a link, which belongs to the antennas and not to the elements.

An antenna is (u, v, w): the x and y parts of its direction, and one over its range. Moving it puts
a ramp and a curvature into the phase across the surface, and its horn tapers the magnitude. Each
tile may stand out by a step of its own, which is real. One geometry cannot say which antenna moved.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End, Point
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

# What a careful user may be off by: a place, the surface's tilt, a range, and a direction.
_TAPE_M, _TILT_RAD, _RANGE_M, _AIM_RAD = 0.04, 0.01, 0.07, 0.025
_FAR_FIELD_PER_M = 0.25  # an antenna that is given by its direction may be as near as 4 m
STEP_RAD = 0.37  # the usual step of a tile against their mean
UNLIKELY = 30  # a chi-square; an error that is any larger is a slip, whose size says nothing
# Each part stays only if it lowers the chi-square by this much. Some ramp is nearly always there.
_EVIDENCE = {"taper": 16, "curvature": 12, "ramp": 5}
_DEAD_BELOW = 0.3
_PARTS = {"ramp": [0, 1, 3, 4], "curvature": [2, 5], "taper": [6, 7, 8, 9, 10]}


def no_errors() -> Floats:
    """A set-up's errors are both antennas' (u, v, w), and then five of taper."""
    return np.zeros(11)


def joint_move(errors: Floats) -> Floats:
    """Both antennas' (u, v, w) together, which is about all that one geometry shows."""
    return np.asarray(errors[:6].reshape(2, 3).sum(axis=0))


class Stage:
    """The control lines between the antennas as the user stated them, at one frequency."""

    def __init__(self, aperture: Aperture, source: End, target: End) -> None:
        surface = aperture.surface
        self.aperture = aperture
        lit = aperture.terms(source, [target])[0] * aperture.prephases
        self.stated: Complexes = aperture.sum_by_line(lit[:, None])[:, 0]
        self.coherence = np.abs(self.stated) / aperture.sum_by_line(np.abs(lit)[:, None])[:, 0]
        """How far each line's elements add in phase, from 0 to 1."""
        sizes = np.bincount(aperture.line_of)[:, None]
        self.places_m = aperture.sum_by_line(surface.geometry.centres_m) / sizes
        self.tile_of: Ints = surface.tile_of[aperture.lines]
        self.tiles = len(surface.all_tiles)
        self.antennas = np.array([(*end.uv, _inverse_range(end)) for end in (source, target)])
        near = self.antennas[:, 2]
        across = np.where(near > 0, np.hypot(_TAPE_M * near, _TILT_RAD), _AIM_RAD)
        along = np.where(near > 0, _RANGE_M * near**2 + 0.01, _FAR_FIELD_PER_M)
        self.tolerances = np.c_[across, across, along]

    def smooth(self, errors: Floats) -> Complexes:
        """The factor at each line."""
        return np.asarray(np.exp(self.log_smooth(errors)))

    def log_smooth(self, errors: Floats) -> Complexes:
        return np.asarray(self.log_moved(errors[:6]) + self.taper_shapes @ errors[6:])

    def log_moved(self, moves: Floats) -> Complexes:
        return np.asarray(self._log_waves(self.antennas + moves.reshape(2, 3)) - self._log_stated)

    def surprise(self, errors: Floats, scatter: float = 0) -> tuple[float, float]:
        """Chi-squares of the ramp and the curvature, against what a tape measure allows.

        The lines' `scatter`, a relative variance, can pass for either on a small surface.
        """
        shapes = np.c_[self.places_m, (self.places_m**2).sum(axis=1) / 2] * self.aperture.wavenumber
        allowed = (self.tolerances**2).sum(axis=0) + scatter / (
            shapes.var(axis=0) * len(shapes) + 1e-30
        )
        squares = joint_move(errors) ** 2 / allowed
        return min(squares[0] + squares[1], UNLIKELY), min(squares[2], UNLIKELY)

    def by_tile(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.tiles, *values.shape[1:]), values.dtype)
        np.add.at(sums, self.tile_of, values)
        return sums

    @cached_property
    def taper_shapes(self) -> Floats:
        """A horn's main lobe is close to a Gaussian, whose logarithm is a quadratic."""
        x, y = (self.places_m / (np.abs(self.places_m).max(axis=0) + 1e-9)).T
        shapes = np.c_[x, y, x * x, y * y, x * y]
        return np.asarray(shapes - shapes.mean(axis=0))

    @cached_property
    def _log_stated(self) -> Complexes:
        return self._log_waves(self.antennas)

    def _log_waves(self, antennas: Floats) -> Complexes:
        """|p - r| - |p| = (w r^2 - 2 u.r) / (1 + s), with s = |p - r| / |p|; it holds at w = 0."""
        w = antennas[:, 2]
        rise = w * (self.places_m**2).sum(axis=1)[:, None] - 2 * self.places_m @ antennas[:, :2].T
        s = np.sqrt(np.maximum(1 + w * rise, 1e-6))
        return np.asarray((-1j * self.aperture.wavenumber * rise / (1 + s) - np.log(s)).sum(axis=1))


@dataclass(frozen=True, eq=False)
class SetUp:
    errors: Floats  # see `no_errors`
    steps: Complexes  # each tile's factor
    fitted: Complexes  # what it predicts for each line
    misfit: float  # the sum of the squared residuals

    @property
    def scatter(self) -> float:
        """The residuals' variance, against the lines' mean square."""
        return float(self.misfit / (np.sum(np.abs(self.fitted) ** 2) + 1e-60))


def fit_set_up(
    stage: Stage,
    found: Complexes,
    start: Floats,
    free: list[int] | None = None,
    sound: Bools | bool = True,
    stepped: bool = True,
) -> SetUp:
    """found = gain x step x stated x smooth, by least squares over the `free` errors."""
    chosen = np.arange(len(start)) if free is None else np.array(free, int)
    first = stage.stated * stage.smooth(start)
    gains = stage.by_tile(found * first.conj()) / (stage.by_tile(np.abs(first) ** 2) + 1e-60)
    gain = np.abs(gains).mean() * np.exp(1j * np.angle(gains.sum())) + 1e-60
    noise = np.sqrt(np.mean(np.abs(found - gains[stage.tile_of] * first) ** 2))
    noise = max(noise, 0.02 * np.sqrt(np.mean(np.abs(found) ** 2)), 1e-60)
    # The unknowns count in widths of their priors. Those of the antennas only break ties.
    widths = np.r_[10 * stage.tolerances.ravel(), np.ones(5)][chosen]
    on_tile = (
        np.eye(stage.tiles)[stage.tile_of] * STEP_RAD
        if stepped
        else np.zeros((len(found), stage.tiles))
    )
    linear = np.c_[np.full((len(found), 2), [10, 10j]), on_tile / 2, 1j * on_tile]

    def errors_of(unknowns: Floats) -> Floats:
        errors = start.copy()
        errors[chosen] += widths * unknowns[: len(chosen)]
        return errors

    def model(unknowns: Floats) -> Complexes:
        factors = gain * np.exp(linear @ unknowns[len(chosen) :])
        return np.asarray(stage.stated * stage.smooth(errors_of(unknowns)) * factors)

    def residuals(unknowns: Floats) -> Floats:
        misses = (model(unknowns) - found) * sound / noise
        return np.concatenate([misses.real, misses.imag, unknowns])

    def jacobian(unknowns: Floats) -> Floats:
        moves = errors_of(unknowns)[:6]
        here = stage.log_moved(moves)
        slopes = np.array(
            [(stage.log_moved(moves + step) - here) / 1e-7 for step in 1e-7 * np.eye(6)]
        )
        logs = np.c_[np.c_[slopes.T, stage.taper_shapes][:, chosen] * widths, linear]
        columns = logs * (model(unknowns) * sound / noise)[:, None]
        return np.vstack([columns.real, columns.imag, np.eye(len(unknowns))])

    guess = np.r_[np.zeros(len(chosen) + 2 + stage.tiles), np.angle(gains / gain) / STEP_RAD]
    # From zeros: the solver's first step may be no longer than any other start, however small.
    best = (
        guess
        + least_squares(
            lambda x: residuals(guess + x),
            0 * guess,
            lambda x: jacobian(guess + x),
            method="lm",
            ftol=1e-6,
            max_nfev=40,
        ).x
    )
    sizes, turns = np.split(best[len(chosen) + 2 :] * STEP_RAD, 2)
    fitted = model(best)
    misfit = float(np.sum(np.abs(fitted - found) ** 2 * sound))
    return SetUp(errors_of(best), np.exp(sizes / 2 + 1j * turns), fitted, misfit)


def only_significant(
    stage: Stage, found: Complexes, set_up: SetUp, responding: Bools | bool = True
) -> SetUp:
    """Without the dead lines, and without each part that the others' scatter could produce."""
    sound = (np.abs(found) > _DEAD_BELOW * np.abs(set_up.fitted)) & responding
    free, stepped = list(range(len(set_up.errors))), True
    set_up = fit_set_up(stage, found, set_up.errors, free, sound)
    scatter = set_up.misfit / max(1, sound.sum() - 5 - stage.tiles) + 1e-6 * np.mean(
        np.abs(found) ** 2
    )

    def is_as_good(simpler: SetUp, evidence: float) -> bool:
        steps = [np.sum(np.angle(one.steps) ** 2) / STEP_RAD**2 for one in (simpler, set_up)]
        return bool(
            (simpler.misfit - set_up.misfit) / scatter + max(0, steps[0] - steps[1]) < evidence
        )

    if count := stage.tiles - 1:
        level = fit_set_up(stage, found, set_up.errors, free, sound, stepped=False)
        if is_as_good(level, 1.5 * count + 3 * count**0.5 + 3):
            set_up, stepped = level, False
    for part, evidence in _EVIDENCE.items():
        rest, start = [index for index in free if index not in _PARTS[part]], set_up.errors.copy()
        start[_PARTS[part]] = 0
        if is_as_good(simpler := fit_set_up(stage, found, start, rest, sound, stepped), evidence):
            set_up, free = simpler, rest
    return set_up


def describe(stage: Stage, errors: Floats) -> list[str]:
    """Each part, as if the receiver alone were off."""
    du, dv, dw = joint_move(errors)
    u, v, w = stage.antennas[1]
    parts = []
    if du or dv:
        if w:
            slope = _slopes(u + du, v + dv) - _slopes(u, v)
            x, y = 100 * slope * math.sqrt(max(0, 1 - u * u - v * v)) / w
            moves = f"{x:+.1f} cm in x and {y:+.1f} cm in y"
        else:
            x, y = np.degrees(np.arcsin(np.clip([u + du, v + dv], -1, 1)) - np.arcsin([u, v]))
            moves = f"{x:+.1f} degrees towards x and {y:+.1f} towards y"
        parts.append(f"a ramp as if the receiver were moved by {moves}")
    if dw:
        away = f"{100 / (w + dw):.0f} cm away" if w + dw > 1e-3 else "beyond any range"
        parts.append(f"a curvature as if the receiver were {away}")
    if errors[6:].any():
        depth_db = 20 / math.log(10) * np.ptp(stage.taper_shapes @ errors[6:])
        parts.append(f"a taper of {depth_db:.1f} dB across the surface")
    return parts


def _slopes(u: float, v: float) -> Floats:
    """x / z and y / z of a direction."""
    return np.asarray(np.array([u, v]) / math.sqrt(max(1e-4, 1 - u * u - v * v)))


def _inverse_range(end: End) -> float:
    return 1 / math.hypot(*end) if isinstance(end, Point) else 0.0
