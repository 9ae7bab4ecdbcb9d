"""The search for one wave: which states to try next, and what the readings so far say.

The angle posterior chooses the states and proposes waves. Each proposal is then fitted in full, and
the best fit is compared with its rivals by their chi-squares.

The search follows the strongest wave, which over a table may be an echo. A few dozen readings
cannot fit the other waves, but they bound them: by the misfit that repeated readings do not put
down to noise (a lack-of-fit test).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.estimate.link.angle_posterior import RANDOM_READINGS, AnglePosterior
from irsctl.estimate.link.wave_fit import WaveFit, refined
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.estimate.measurement.likelihood import Likelihood, real_parts
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.outliers import outlier_limit
from irsctl.support.arrays import Floats, Ints

_UNKNOWNS = 6  # u, v and c, the amplitude, and the direct path's two parts
_AS_WELL = 3**2  # a rival fits as well if it is worse by less than three standard deviations
# Tuned on `benchmarks/finding.py`, with other seeds than it reports.
_GUESSES = 4
_LEAST_VARIANCE = 0.003  # against the expected errors: no model is better than this
_ENOUGH_TO_JUDGE, _SUSPECT_SHARE = (
    16,
    0.4,
)  # readings; one's share of the misfit that gets it tested
# A wave's rms for random states, against what it leaves unexplained. Chance gives up to about 0.7.
_LEAST_SIGNAL, _CLEAR_SIGNAL = 0.7, 1.0
_MOST_OF_POSTERIOR = 0.9
_PRECISE, _ELSEWHERE = 0.1, 0.7  # beamwidths
_BORNE_OUT = 0.7  # of what a beam should add, in its reading
_SERVED = 0.7  # two waves whose states serve each other this well are one beam
# Of the wave's power. If a table's echoes on the two legs together outshine the line of sight, the
# other waves hold at least 0.5 of that. The limit leaves a margin for the error of the estimate.
_MOST_RIPPLE = 0.3
# An echo within the beam pulls the direction by about so many beamwidths times its amplitude. The
# elements' own errors, of about 16 degrees rms, do not. Tuned on `benchmarks/rooms.py finding`.
_PULL, _OWN_RIPPLE = 0.2, 0.08
TOO_STRONG = 2.5  # times what a beam should give: the reading is an outlier, or of another link


@dataclass(frozen=True, eq=False)
class Location:
    fit: WaveFit
    alike: list[Floats]  # image and grating lobes that fit as well, and want the same states
    explains: bool  # whether the wave is the link, and no chance likeness
    sure: bool  # whether every wave that wants other states is ruled out, a stronger one too
    ripple: float  # the power that neither the wave nor noise explains, against the wave's

    @property
    def may_be_an_echo(self) -> bool:
        return self.ripple > _MOST_RIPPLE

    @property
    def pull(self) -> float:
        """The rms error that weaker echoes may leave in the direction, in beamwidths."""
        return _PULL * math.sqrt(max(0, self.ripple - _OWN_RIPPLE))

    def bears_out(self, amplitude: float) -> bool:
        """Whether a reading has most of what the wave's beam should add to the direct path."""
        direct, beam = self.fit.direct_and_beam(self.fit.states)
        return bool(direct + _BORNE_OUT * beam < amplitude < TOO_STRONG * (direct + beam))


class ReceiverSearch:
    """Values are complex, or amplitudes. Each reading counts `memory` times as much as the next."""

    def __init__(self, grid: WaveGrid, rng: np.random.Generator, memory: float = 1) -> None:
        self.grid, self._rng, self._memory = grid, rng, memory
        self.restart([], np.zeros(0))

    def restart(self, configurations: Sequence[Ints], values: np.ndarray) -> None:
        """Forget all readings but these."""
        self.configurations: list[Ints] = []
        self.values: list[complex] = []
        self.posterior: AnglePosterior | None = None
        self._random_readings = RANDOM_READINGS
        for line_states, value in zip(configurations, values.tolist(), strict=True):
            self.add(line_states, value)

    def next_states(self) -> Ints:
        if self.posterior:
            return self.posterior.most_informative_states(self._rng)
        aperture = self.grid.model.aperture
        return self._rng.integers(aperture.surface.states, size=len(aperture.lines))

    def add(self, line_states: Ints, value: complex) -> None:
        self.configurations.append(line_states)
        self.values.append(value)
        if self.posterior:
            self.posterior.add(line_states, value)
        elif len(self.values) >= RANDOM_READINGS and len(set(self.values)) > 1:  # above a floor
            self._random_readings = len(self.values)
            self.posterior = self._posterior_of(self._observations)

    def location(self) -> Location:
        """From two readings or more. The worst reading is left out if it proves an outlier."""
        observations = self._observations
        posterior = self.posterior or self._posterior_of(observations)
        fits, count = self._fits(posterior, observations), len(self.values)
        squares = self._squared_residuals(fits[0], posterior)
        if count >= _ENOUGH_TO_JUDGE and squares.max() > _SUSPECT_SHARE * squares.sum():
            rest = observations.select(is_kept := np.arange(count) != squares.argmax())
            without = self._fits(calmer := self._posterior_of(rest), rest)
            squares, freedom = self._squared_residuals(without[0], calmer), count - 1 - _UNKNOWNS
            limit = outlier_limit(observations.values, freedom)
            if squares[~is_kept].sum() > limit * squares[is_kept].sum() / freedom:
                return self._judged(without, calmer, rest)
        return self._judged(fits, posterior, observations)

    @property
    def _observations(self) -> Observations:
        weights = self._memory ** (np.arange(len(self.values))[::-1] / 2)
        return Observations.of(
            np.array(self.configurations), np.array(self.values), weights=weights
        )

    def _posterior_of(self, some: Observations) -> AnglePosterior:
        return AnglePosterior(
            self.grid, some.states, some.values, self._memory, self._random_readings
        )

    def _squared_residuals(self, fit: WaveFit, posterior: AnglePosterior) -> Floats:
        every = self._observations
        likelihood = Likelihood(
            every.values, every.weights / posterior.expected_errors(every.values)
        )
        residuals = likelihood.residuals(fit.link.predict(every.states)[:, 0])
        return np.asarray((residuals.reshape(-1, len(self.values)) ** 2).sum(axis=0))

    def _fits(self, posterior: AnglePosterior, some: Observations) -> list[WaveFit]:
        """From several guesses, and from the best one's image lobe. The best comes first."""
        model, whitening = self.grid.model, some.weights / posterior.expected_errors(some.values)
        fits = [refined(guess, some, whitening) for guess in posterior.guesses(_GUESSES)]
        best = min(fits, key=lambda fit: fit.misfit)
        if model.source and model.has_image_lobe and self.grid.holds(model.image_of(best.waves[0])):
            fits.append(refined(best.image(), some, whitening))
        return sorted(fits, key=lambda fit: fit.misfit)

    def _judged(
        self, fits: list[WaveFit], posterior: AnglePosterior, some: Observations
    ) -> Location:
        model, count = self.grid.model, np.sum(some.weights**2) * real_parts(some.values)
        variance = max(fits[0].misfit / max(count - _UNKNOWNS, count / 3), _LEAST_VARIANCE)
        good = [fit for fit in fits if fit.misfit <= fits[0].misfit + _AS_WELL * variance]
        if model.source:  # of the waves that one beam serves, the one nearest broadside is named
            good = [fit for fit in good if self._is_possible(fit)] or good[:1]
            same = [fit for fit in good if _serves(good[0], fit)] or good[:1]
            good.insert(0, min(same, key=lambda fit: math.hypot(*fit.waves[0, :2])))
        best = good[0]
        others = (
            f for f in good if model.beamwidths_between(f.waves[0], best.waves[0]) > _ELSEWHERE
        )
        rivals = [fit for fit in others if not _serves(best, fit)]
        served = [fit.waves[0] for fit in good if fit not in rivals]
        signal = best.random_rms / (math.sqrt(2 * variance) * posterior.least_error)
        is_alone = not rivals and posterior.share_served(best.states) > _MOST_OF_POSTERIOR
        return Location(
            best,
            alike=self.grid.directions(served)[1:] if model.source else [],
            explains=signal >= _LEAST_SIGNAL,
            sure=is_alone and signal >= _CLEAR_SIGNAL and _pointing_error(best) < _PRECISE,
            ripple=max(0, 1 - _noise_of_repeats(some, posterior) / variance) / (signal**2 or 1),
        )

    def _is_possible(self, fit: WaveFit) -> bool:
        """A wave from a receiver curves away from it, never towards it."""
        return bool(self.grid.holds(fit.waves[0])) and fit.curvature_sign >= 0


def _noise_of_repeats(some: Observations, posterior: AnglePosterior) -> float:
    """The variance of a real number, against its expected error; 0 if no states were repeated."""
    group = np.unique(some.states, axis=0, return_inverse=True)[1].ravel()
    members = group == np.arange(group.max() + 1)[:, None]
    means = (members @ some.values / members.sum(axis=1))[group]
    squares = np.sum(np.abs((some.values - means) / posterior.expected_errors(means)) ** 2)
    return float(squares / max(1, real_parts(some.values) * (len(group) - len(members))))


def _pointing_error(fit: WaveFit) -> float:
    """In beamwidths. A single row, or whole columns, can only steer along one axis."""
    lattice = fit.model.lattice
    has_both = min(lattice.rows, lattice.columns) > 1 and not fit.model.aperture.grouped
    return float(math.hypot(*fit.errors[:2]) if has_both else fit.errors[:2].min())


def _serves(fit: WaveFit, other: WaveFit) -> bool:
    """Whether the best states for the first give the other nearly its best too."""
    return other.direct_and_beam(fit.states)[1] >= _SERVED * other.direct_and_beam(other.states)[1]
