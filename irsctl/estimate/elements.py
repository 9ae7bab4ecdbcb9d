"""From a link's terms to each element's own reflections, shrunk as far as the noise requires."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from irsctl.estimate.antennas import SetUp, Stage
from irsctl.estimate.inspection import suspected_dead, swing
from irsctl.estimate.link_fit import contrasts
from irsctl.support.arrays import Complexes, Floats

_ROUNDS = 12
_USUAL_ERROR = 0.3  # of an element that was not measured, against its swing
_EVIDENCE = 4  # however many states a line has, most of its noise lies in a few directions
_DEAD, _ODD = 0.1**2, 1.0  # those kinds' variances, against a usual element's swing squared


class Elements(NamedTuple):
    """At one frequency."""

    values: Complexes  # (elements, states)
    uncertainty: float  # the rms error of a reflection
    unseen: float  # and that of the part common to all states
    agreement: float  # how alike the elements of the worst tile are, from 0 to 1


def element_reflections(
    stage: Stage, terms: Complexes, variance: float, set_up: SetUp, keep_smooth: bool
) -> Elements:
    """Switching hides the overall scale and the part common to all states. The cell gives them."""
    aperture, smooth = stage.aperture, stage.smooth(set_up.errors)
    kept = (set_up.steps * np.exp(-np.log(set_up.steps).mean()))[stage.tile_of]
    own, left, scatter = _shrunk(*_over(stage.stated * smooth * kept, terms, variance))
    agreement = _agreement(stage, own)
    if aperture.grouped and (sound := ~suspected_dead(swing(own))).any():
        # A beam adds a group's elements in phase. Here they were not, and their errors added
        # otherwise: the two sums are alike only as far as the coherence squared.
        usual = own[sound].mean(axis=0)
        own[sound] = usual + (own[sound] - usual) * stage.coherence[sound, None] ** 2
    if keep_smooth:
        kept = kept * smooth
    elif set_up.errors.any():  # removing it took a little of the elements' own scatter along
        left += scatter * np.count_nonzero(set_up.errors) / 4 / len(own)
    cell, differences = aperture.average_cell(), own * kept[:, None]
    alive = ~suspected_dead(swing(differences))
    size = cell.std() / (swing(differences[alive]).mean() if alive.any() else 1)
    turn = np.exp(-1j * np.angle(np.vdot(cell - cell.mean(), own.sum(axis=0))))
    lines = differences * size * turn + cell.mean() * kept[:, None]
    # If each state errs on its own, the differences' scatter tells that of the common part.
    unseen = (differences.var(axis=0).mean() + left) / (len(cell) - 1)
    values = lines[aperture.line_of] * aperture.prephases[:, None]
    return Elements(values, size * left**0.5, size * unseen**0.5, agreement)


def unmeasured(stage: Stage) -> Elements:
    """The unit cell, where the readings say nothing."""
    error = _USUAL_ERROR * float(stage.aperture.average_cell().std())
    return Elements(stage.aperture.reflections, error, error, 1)


def _over(link: Complexes, terms: Complexes, variance: float) -> tuple[Complexes, Floats]:
    """The terms over what the set-up alone gives each line, and their noise, for a swing of 1."""
    weights, own = np.abs(link) ** 2, terms / link[:, None]
    shared = np.mean(np.abs(weights @ own / weights.sum()) ** 2)
    each = np.average(np.abs(own).mean(axis=1) ** 2, weights=weights)  # for lines that share little
    square = max(shared, 0.1 * each, 1e-60)
    return own / square**0.5, variance / weights / square


def _agreement(stage: Stage, own: Complexes) -> float:
    """The length of a tile's mean against its lines' mean length; for groups, their rms length.

    Only there do unequal sizes count: a group is not dead as a whole, but its halves can cancel.
    """
    means, lengths = np.linalg.norm(stage.by_tile(own), axis=1), np.linalg.norm(own, axis=1)
    sums = stage.by_tile(lengths)
    if stage.aperture.grouped:
        lit = 1.0 * (lengths > 0.1 * lengths.max())
        sums = np.sqrt(stage.by_tile(lengths**2) * stage.by_tile(lit))
    is_seen = sums > 0.2 * sums.max()  # a tile that is all dead agrees with nothing
    return float((means[is_seen] / sums[is_seen]).min(initial=1))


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
