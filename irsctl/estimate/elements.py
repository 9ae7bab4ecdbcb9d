"""From a link's terms to each element's own reflections, shrunk as far as the noise requires."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from irsctl.estimate.antennas import Stage
from irsctl.estimate.link_fit import contrasts
from irsctl.support.arrays import Complexes, Floats

_ROUNDS = 12
_EVIDENCE = 4  # however many states a line has, most of its noise lies in a few directions
_DEAD, _ODD = 0.1**2, 1.0  # those kinds' variances, against a usual element's swing squared


class Elements(NamedTuple):
    differences: Complexes  # (lines, states), of zero mean and in units of a usual swing
    variance: float  # of one of them
    scatter: float  # the variance between sound elements
    agreement: float  # how alike the elements of the worst tile are, from 0 to 1


def own_differences(stage: Stage, terms: Complexes, variance: float, link: Complexes) -> Elements:
    """`link` is what the set-up alone gives each line, and `variance` that of a term's error."""
    weights = np.abs(link) ** 2
    own = terms / link[:, None]
    cell = weights @ own / weights.sum()
    size = np.sqrt(
        max(
            np.mean(np.abs(cell) ** 2),
            0.1 * weights @ np.abs(own).mean(axis=1) ** 2 / weights.sum(),
            1e-60,
        )
    )
    own, noise = own / size, variance / weights / size**2
    shrunk, left, scatter = _shrunk(own, noise)
    means = stage.by_tile(shrunk)
    sizes = stage.by_tile(np.linalg.norm(shrunk, axis=1))
    is_seen = sizes > 0.2 * sizes.max()  # a tile that is all dead agrees with nothing
    agreement = (np.linalg.norm(means, axis=1)[is_seen] / sizes[is_seen]).min(initial=1)
    return Elements(shrunk, left, scatter, float(agreement))


def _shrunk(own: Complexes, noise: Floats) -> tuple[Complexes, float, float]:
    """Each line's posterior mean, their variance, and the scatter between the usual lines.

    A line is usual, dead or odd, each a Gaussian. The usual ones' mean and covariance are learnt
    from the lines themselves, so it is found, for instance, that they err in phase alone.
    """
    basis = contrasts(own.shape[1])
    seen = np.ascontiguousarray(own @ basis / len(basis)).view(np.float64)
    count, size = seen.shape
    noise = noise[:, None] / size + 1e-12
    shares, chances = np.array([0.9, 0.05, 0.05]), np.ones((3, count))
    spread = np.full(size, 0.1 / size)
    for _ in range(_ROUNDS):
        mean, spread, axes = _usual(seen, noise, chances[0] / (spread.mean() + noise[:, 0]) ** 2)
        turned, centre = seen @ axes, mean @ axes
        kinds = [(centre, spread), (0 * centre, _DEAD / size), (centre, spread + _ODD / size)]
        logs = [
            ((turned - c) ** 2 / (v + noise) + np.log(v + noise + 0 * c)).sum(1) for c, v in kinds
        ]
        chances = softmax(
            np.log(shares)[:, None] - np.array(logs) / 2 * min(1, _EVIDENCE / size), axis=0
        )
        shares = (chances.sum(axis=1) + np.array([9, 0.5, 0.1])) / (count + 9.6)
    means = np.array([c + (turned - c) * v / (v + noise) for c, v in kinds])
    best = (chances[..., None] * means).sum(axis=0)
    doubts = np.array([v * noise / (v + noise) + 0 * c for c, v in kinds]) + (means - best) ** 2
    variance = (chances * doubts.sum(axis=2)).sum() / count
    coefficients = np.ascontiguousarray(best @ axes.T).view(np.complex128)
    return coefficients @ basis.T, float(variance), float(spread.sum())


def _usual(seen: Floats, noise: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, and the variances and axes of the covariance less the noise."""
    weights = (weights + 1e-30) / (weights + 1e-30).sum()
    mean = weights @ seen
    centred = seen - mean
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    # A covariance from few lines is rough, so it leans towards a round one (Ledoit and Wolf).
    squares = (centred**2).sum(axis=1)
    roughness = weights**2 @ squares**2 - (weights @ weights) * (variances @ variances)
    lean = min(1, 1.3 * roughness / (np.sum((variances - variances.mean()) ** 2) + 1e-60))
    variances = (1 - lean) * variances + lean * variances.mean()
    # One standard error more is put down to noise: too little spread is safer than too much.
    by_noise = weights @ noise[:, 0] * (1 + np.sqrt(2 * weights @ weights))
    return mean, np.maximum(variances - by_noise, 1e-9), axes
