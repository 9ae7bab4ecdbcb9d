"""Fits to amplitudes with no starting point: phase retrieval.

Amplitudes cannot show the fit's overall phase, nor whether it is conjugated. Neither changes the
link's best states.
"""

import numpy as np

from irsctl.estimate.measurement.channel import (
    Basis,
    Link,
    channel_of,
    coefficients_of,
    design_matrix,
    real_times,
)
from irsctl.estimate.observations import Observations
from irsctl.support.arrays import Complexes, Floats

_MOST_ROUNDS, _CONVERGED = 300, 1e-5
# The noise that is allowed for unless more is known, against the power that random states reflect.
# It fades beyond four readings for each unknown, where phase retrieval becomes well posed.
USUAL_NOISE, _WELL_POSED = 0.1, 4
_SURFACE_SHARES = np.sin(np.geomspace(0.02, 1.5, 24))  # of the rms amplitude: -34 dB to nearly all


def retrieve_phases(
    configurations: np.ndarray,
    amplitudes: Floats,
    basis: Basis,
    previous: Link | None = None,
    noise: float = USUAL_NOISE,
    weights: Floats | float = 1.0,
) -> Link:
    """Expectation-maximisation (EM) over the unseen phases. Of several starts, the best fit wins.

    Each round gives every reading the phase of its prediction, and fits those complex readings by
    ridge regression. That is the Gerchberg-Saxton iteration, but for a factor I1(x) / I0(x) of
    Bessel functions, which discounts weak readings because their phase is uncertain. Each reading's
    `weights` is the inverse of its rms noise, relative to the others'.
    """
    unit = amplitudes.max() + 1e-300
    target = (amplitudes * weights)[:, None] / unit
    matrix = (np.c_[np.ones(len(target)), design_matrix(configurations, basis)].T * weights).T
    count, size = matrix.shape
    gram = matrix.T @ matrix
    ridge = noise * size * min(1, _WELL_POSED * size / count) ** 2
    gram[np.diag_indices(size)] += np.r_[1e-9, np.full(size - 1, ridge)]
    solver = np.linalg.solve(gram, matrix.T)

    fits = _starts(matrix, target[:, 0], solver)
    if previous:
        earlier = coefficients_of(previous.channel[..., 0], basis)
        fits = np.c_[fits, np.r_[previous.direct, earlier] / unit]
    cost = np.full(fits.shape[1], np.inf)
    for _ in range(_MOST_ROUNDS):
        fields = real_times(matrix, fits)
        predicted = np.abs(fields) + 1e-30
        misfit = ((predicted - target) ** 2).sum(axis=0)
        last, cost = cost, misfit + ridge * (np.abs(fits[1:]) ** 2).sum(axis=0)
        if (np.abs(last - cost) < _CONVERGED * cost).all():
            break
        x = predicted * target / (misfit / count + 1e-30)
        bessel_ratio = x / (0.5 + np.sqrt(x * x + 2.25))  # Amos's lower bound
        fits = real_times(solver, fields / predicted * target * bessel_ratio)
    best = fits[:, [cost.argmin()]] * unit
    return Link(best[0], channel_of(best[1:], basis))


def _starts(matrix: Floats, amplitudes: Floats, solver: Floats) -> Complexes:
    """Columns of first guesses, of two kinds.

    Under a strong direct path the amplitudes are nearly linear in the channel's in-phase part.
    Under a weak one, the channel lies near the leading eigenvectors of the design's covariance
    weighted by 1 - 1 / power (spectral initialisation). Weak readings' weights are capped.
    """
    linear = solver @ amplitudes
    weights = 1 - 1 / np.maximum(amplitudes**2 / np.mean(amplitudes**2), 0.25)
    vectors = np.linalg.eigh((matrix.T * weights) @ matrix)[1].T[::-1]
    vectors = vectors[np.arange(3) % len(vectors)]  # one control line has only two
    powers = np.mean((vectors @ matrix.T) ** 2, axis=1)  # 0 where few patterns do not span them
    vectors *= np.sqrt(np.mean(amplitudes**2) / 2 / np.maximum(powers, 1e-12))[:, None]
    first, second, third = vectors
    guesses = linear + 0.2j * first, linear + 1j * first, first + 1j * second, first + 1j * third
    return np.column_stack(guesses)


def direct_path_and_gain(surface: Complexes, values: np.ndarray) -> tuple[complex, complex]:
    """A start for values = direct + gain * surface, or for the amplitude of that.

    The power is |direct|^2 + 2 gain Re(direct* surface) + gain^2 |surface|^2, so a linear fit gives
    the direct path's phase. A scan then divides the power between the two. It seeks predictions
    that correlate with the readings and scatter as widely: the least misfit would favour a gain of
    0 wherever `surface` is only a poor guess.
    """
    varying, ones = surface - surface.mean(), np.ones(len(surface))
    if np.iscomplexobj(values):
        direct, gain = np.linalg.lstsq(np.c_[ones, surface], values)[0]
        return direct, gain
    columns = np.c_[ones, varying.real, varying.imag, np.abs(varying) ** 2]
    _, along, across, _ = np.linalg.lstsq(columns, values**2)[0]
    rms = np.sqrt(np.mean(values**2))
    gains = rms * _SURFACE_SHARES / (varying.std() + 1e-30)
    directs = rms * np.sqrt(1 - _SURFACE_SHARES**2) * np.exp(1j * np.arctan2(across, along))
    trials = np.abs(directs + gains * varying[:, None])
    scatter, wanted = trials.std(axis=0) + 1e-30, values.std() + 1e-30
    correlation = (values - values.mean()) @ trials / (len(values) * scatter * wanted)
    best = (correlation - np.abs(np.log(scatter / wanted)) / 2).argmax()
    return directs[best] - gains[best] * surface.mean(), gains[best]


def direct_paths_and_gains(
    surface: Complexes, observations: Observations, sittings: int
) -> tuple[Complexes, Complexes]:
    """The same for each sitting. One with no fitted reading gets no direct path and a gain of 1."""
    found = np.tile([0j, 1], (sittings, 1))
    for sitting, rows in enumerate(observations.sittings):
        if (fitted := observations.is_fitted[rows]).any():
            values = observations.values[rows][fitted]
            found[sitting] = direct_path_and_gain(surface[rows][fitted], values)
    return found[:, 0].copy(), found[:, 1].copy()
