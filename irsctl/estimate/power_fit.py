"""Fitting a link to readings of power alone: phase retrieval.

The fit's overall phase and a conjugation are lost. Neither changes the best states.
"""

import numpy as np

from irsctl.estimate.link_fit import LinkFit, contrasts, design, real_times, terms_of
from irsctl.support.arrays import Complexes, Floats

_ROUNDS = 300


def fit_power(
    tried: np.ndarray,
    power_db: Floats,
    states: int,
    previous: LinkFit | None = None,
    noise: float = 0.1,
) -> LinkFit:
    """Expectation-maximisation over the unseen phases, from several starts; the best fit wins.

    `noise` is the share of a random pattern's reflected power to allow for; less with more data.
    """
    amplitude = 10 ** ((power_db - power_db.max()) / 20)
    unit = 10 ** (power_db.max() / 20)
    matrix = np.c_[np.ones(len(tried)), design(tried, states)]
    count, size = matrix.shape
    gram = matrix.T @ matrix
    ridge = noise * size * min(1, 4 * size / count) ** 2
    gram[np.diag_indices(size)] += np.r_[1e-9, np.full(size - 1, ridge)]
    solver = np.linalg.solve(gram, matrix.T)

    starts = _starts(matrix, amplitude, solver)
    if previous:
        known = (contrasts(states).T @ previous.terms).ravel() / states
        starts = np.c_[starts, np.r_[previous.static, known] / unit]
    target = amplitude[:, None]
    cost = np.full(starts.shape[1], np.inf)
    for _ in range(_ROUNDS):
        fields = real_times(matrix, starts)
        heights = np.abs(fields) + 1e-30
        misfit = ((heights - target) ** 2).sum(axis=0)
        last, cost = cost, misfit + ridge * (np.abs(starts[1:]) ** 2).sum(axis=0)
        if (np.abs(last - cost) < 1e-5 * cost).all():
            break
        # A weak reading says little about its phase. The factor is I1(x) / I0(x), nearly.
        x = heights * target / (misfit / count + 1e-30)
        starts = real_times(solver, fields / heights * target * x / (0.5 + np.sqrt(x * x + 2.25)))
    best = starts[:, [cost.argmin()]] * unit
    return LinkFit(best[0], terms_of(best[1:], states))


def _starts(matrix: Floats, amplitude: Floats, solver: Floats) -> Complexes:
    """The linear start suits a strong static path, and the spectral ones a weak path."""
    linear = solver @ amplitude
    weights = 1 - 1 / np.maximum(amplitude**2 / np.mean(amplitude**2), 0.25)
    vectors = np.linalg.eigh((matrix.T * weights) @ matrix)[1].T[::-1]
    vectors = vectors[np.arange(3) % len(vectors)]  # one control line has only two
    powers = np.mean((vectors @ matrix.T) ** 2, axis=1)  # 0 where few patterns do not span them
    vectors *= np.sqrt(np.mean(amplitude**2) / 2 / np.maximum(powers, 1e-12))[:, None]
    first, second, third = vectors
    return np.array(
        [linear + 0.2j * first, linear + 1j * first, first + 1j * second, first + 1j * third]
    ).T
