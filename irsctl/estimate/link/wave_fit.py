"""A few waves and a direct path, fitted to readings by Levenberg-Marquardt from a first guess."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from irsctl.estimate.link.wave_model import WaveModel
from irsctl.estimate.measurement import terms
from irsctl.estimate.measurement.channel import Link
from irsctl.estimate.measurement.equation import Factor, MeasurementEquation, Prior
from irsctl.estimate.measurement.likelihood import Likelihood, real_parts
from irsctl.estimate.observations import Observations
from irsctl.estimate.solvers.least_squares import fit_dense
from irsctl.support.arrays import Complexes, Floats, Ints

_FREE = 1000  # the prior sigma of an amplitude, against the least error of a reading
_TOLERANCE = 3e-3  # of the chi-square, which leaves each parameter well within its standard error
_LEAST_VARIANCE = 1e-3  # against the expected errors, so that no fit claims to be exact
# A wave counts as curved if it turns the surface's edge by 0.6 rad, and by three standard errors.
# A judgement: to ignore less than that costs about 0.3 dB.
_CURVED_RAD, _CURVED_SIGMAS = 0.6, 3


@dataclass(frozen=True, eq=False)
class WaveFit:
    model: WaveModel
    waves: Floats  # (count, 3), the strongest first
    amplitudes: Complexes
    direct: complex
    misfit: float = np.inf  # the sum of the squared residuals, each against its expected error
    errors: Floats = field(default_factory=lambda: np.full(3, np.inf))
    """The standard errors of the first wave's u, v and c, in the model's `scales`."""

    @cached_property
    def link(self) -> Link:
        channel = self.model.channel(self.amplitudes @ self.model.steering.vector(self.waves))
        common = channel.mean(axis=1, keepdims=True)
        return Link(np.array([self.direct + common.sum()]), (channel - common)[..., None])

    @cached_property
    def states(self) -> Ints:
        """The best ones, for the control lines."""
        return self.link.best_states()

    @property
    def random_rms(self) -> float:
        """What the waves add to a reading of random states."""
        return float(np.sqrt(self.link.channel.var(axis=1).sum()))

    @property
    def curvature_sign(self) -> int:
        """Of the first wave; 0 if its curvature is slight or uncertain."""
        radians = self.waves[0, 2] / self.model.scales[2]
        is_curved = abs(radians) > max(_CURVED_RAD, _CURVED_SIGMAS * self.errors[2])
        return int(np.sign(radians) * is_curved)

    def image(self) -> "WaveFit":
        """The first wave's image lobe, which gives nearly the conjugate of every field."""
        wave = self.model.image_of(self.waves[0])[None]
        own, unit = self.link, WaveFit(self.model, wave, np.ones(1, complex), 0).link
        amplitude = np.vdot(unit.channel, own.channel.conj())
        amplitude /= np.vdot(unit.channel, unit.channel) + 1e-300
        direct = own.direct.conj()[0] - amplitude * unit.direct[0]
        return WaveFit(self.model, wave, np.array([amplitude]), direct)

    def direct_and_beam(self, line_states: Ints) -> tuple[float, float]:
        """The direct path's amplitude, and what these states add to it."""
        direct = abs(self.link.direct[0])
        return direct, abs(self.link.predict(line_states[None]).item()) - direct


def refined(guess: WaveFit, observations: Observations, whitening: Floats) -> WaveFit:
    """`whitening` is as for `Likelihood`. A wave that is poorly seen stays near its guess."""
    model, sigma = guess.model, _FREE / float(np.abs(whitening).max())
    directions, curvatures = guess.waves[:, :2], guess.waves[:, 2]
    priors = Prior(directions, model.scales[:2]), Prior(curvatures, model.scales[2])
    all_terms = [
        terms.direct_path(observations.sitting, Prior(np.array([guess.direct], complex), sigma)),
        terms.known(Factor.REFLECTION, model.lit),
        terms.waves(model.steering, Prior(guess.amplitudes, sigma), *priors),
    ]
    equation = MeasurementEquation(observations, model.aperture, all_terms)
    start = {name: prior.mean for name, prior in equation.priors.items()}
    likelihood = Likelihood(observations.values, whitening)
    fit = fit_dense(equation.evaluate, likelihood, start, equation.priors, _TOLERANCE)
    unknowns = len(fit.unknowns) - (not observations.is_complex)  # amplitudes hide one phase
    freedom = max(1, real_parts(observations.values) * len(observations.values) - unknowns)
    found, errors = fit.parameters, fit.standard_errors(max(fit.misfit / freedom, _LEAST_VARIANCE))
    return WaveFit(
        model,
        np.column_stack([found["wave_directions"], found["wave_curvatures"]]),
        found["wave_amplitudes"],
        complex(found["direct_path"][0]),
        fit.misfit,
        np.r_[errors["wave_directions"][:2], errors["wave_curvatures"][0]] / model.scales,
    )
