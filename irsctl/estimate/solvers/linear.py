"""Linear fits of a cascaded channel to readings that do not drift: ridge regression."""

from typing import NamedTuple

import numpy as np

from irsctl.estimate.measurement.channel import Link, channel_of, design_matrix, real_times
from irsctl.support.arrays import Complexes, Floats

# The ratios of the signal's variance to the noise's that are tried: -20 to 60 dB, in 2.5 dB steps.
SIGNAL_TO_NOISE = np.geomspace(1e-2, 1e6, 33)
# With fewer than 1.5 readings for each unknown, the design is nearly singular. The ridge then
# assumes noise 17 dB below the signal. A judgement, checked by `benchmarks/finding.py optimising`.
_WELL_POSED, _ASSUMED_NOISE = 1.5, 0.02
_DEEPEST = 0.3  # of the median amplitude; the level of a deeper fade is far from linear


def fit_linear(configurations: np.ndarray, fields: Complexes, states: int) -> Link:
    """Least squares for complex readings. Too few readings still give a useful guess."""
    matrix = design_matrix(configurations, states)
    matrix -= (centre := matrix.mean(axis=0))
    gram = matrix.T @ matrix
    ridge = _ASSUMED_NOISE * min(matrix.shape) if len(matrix) < _WELL_POSED * len(gram) else 0
    gram[np.diag_indices_from(gram)] += ridge + 1e-9
    right_side = real_times(matrix.T, fields[:, None])
    coefficients = np.linalg.solve(gram, right_side.view(float)).view(complex)
    return Link(fields.mean() - centre @ coefficients, channel_of(coefficients, states))


def fit_levels(configurations: np.ndarray, amplitudes: Floats, states: int) -> Link:
    """Ridge regression of the levels in dB, for a direct path far above the surface's reflection.

    The level is then linear in the channel's part that is in phase with the direct path. The part
    in quadrature hardly shows, and a fit that lets it grow only follows the noise. So it is left 0.
    """
    matrix, typical = design_matrix(configurations, states), float(np.median(amplitudes))
    levels = np.log(np.maximum(amplitudes / typical, _DEEPEST))
    centre = matrix.mean(axis=0)
    slopes = fit_by_evidence(matrix - centre, levels - levels.mean()).solution
    direct = typical * np.exp(levels.mean() - centre @ slopes)
    return Link(np.array([direct], complex), channel_of(direct * slopes[:, None] + 0j, states))


class RidgeFit(NamedTuple):
    solution: Floats
    prior_variance: float  # of each unknown
    noise_variance: float


def fit_by_evidence(matrix: Floats, target: Floats) -> RidgeFit:
    """Ridge regression, with the ridge that maximises the marginal likelihood (empirical Bayes)."""
    is_wide = len(matrix) < matrix.shape[1]  # the smaller of the two Gram matrices is decomposed
    strengths, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
    strengths = np.maximum(strengths, 1e-13 * strengths[-1])
    parts = vectors.T @ target if is_wide else vectors.T @ (matrix.T @ target) / np.sqrt(strengths)
    unexplained = max(target @ target - parts @ parts, 0) + 1e-300
    ratios = SIGNAL_TO_NOISE[:, None] / np.mean(strengths)
    noises = ((parts**2 / (1 + ratios * strengths)).sum(axis=1) + unexplained) / len(target)
    best = (len(target) * np.log(noises) + np.log1p(ratios * strengths).sum(axis=1)).argmin()
    weights = parts / (strengths + 1 / ratios[best])
    solution = matrix.T @ (vectors @ weights) if is_wide else vectors @ (weights * strengths**0.5)
    return RidgeFit(solution, float(ratios[best, 0] * noises[best]), float(noises[best]))
