"""Whether a receiver's readings come late, are smoothed, or have a phase that means nothing.

The first and the last are judged from states that were latched twice, and so need no model of the
link. If readings come d late, the two readings that agree are those d after the two latchings.
"""

from collections.abc import Sequence

import numpy as np

from irsctl.support.arrays import Complexes, Floats

MOST_DELAY = 3  # readings
_CORRELATIONS = np.array(
    [0.6, 0.8, 0.92, 0.97]
)  # of two readings of the same states; all as likely
# Judgements, checked by `benchmarks/receivers.py`. These four are natural logarithms of odds.
_FOLLOWS_PRIOR, _PROMPT_PRIOR, _SURELY_PROMPT, _SURELY_LATE = 3.0, 1.5, 4.0, 6.0
_MAXIMAL_LENGTH_SEQUENCE = 1, 1, -1, 1, -1, -1, 1
_REUSED = 0.8  # what a state is worth for each time that it was used; a few should take turns
_LEAST_PAIRS, _PAIRS_FOR_A_CLAIM = 3, 4  # of complex readings
_STEADY_RAD, _WANDERING_RAD = 0.6, 0.8  # the rms turn of the phase between two such readings
_ACROSS_OVER_ALONG = 8  # the power of their difference in phase, against that in magnitude
_LINGERS, _SIGNIFICANT = (
    0.2,
    7.0,
)  # a reading's weight against the present one's; in standard errors

Pair = tuple[int, int]  # the numbers of two readings that were taken in the same states


class DelayTest:
    """A sequential likelihood-ratio test of each delay.

    The amplitudes are turned into normal scores by their ranks. Each delay assigns the readings to
    the states in its own way. At the true one, the scores of the same states are correlated (a
    random-effects model). So states that gave an extreme reading are the best ones to repeat.
    """

    def __init__(self, amplitudes: Floats, pairs: Sequence[Pair]) -> None:
        from scipy.special import logsumexp, ndtri

        count, rho = len(amplitudes), _CORRELATIONS[:, None]
        below, up_to = (np.searchsorted(np.sort(amplitudes), amplitudes, s) for s in ("left", "right"))
        scores, states = ndtri((below + up_to) / 2 / count), np.arange(count)
        for first, second in pairs:
            states[second] = first
        self._uses, self._means = np.bincount(states, minlength=count), []
        self.log_odds = np.zeros(MOST_DELAY + 1)
        """For each delay, against readings that never agree."""
        for delay in range(MOST_DELAY + 1):
            own, read = states[: count - delay], scores[delay:]
            n, sums, squares = (np.bincount(own, read**power, count) for power in range(3))
            together = 1 + (n - 1) * rho
            chi_squares = (squares - rho * sums**2 / together) / (1 - rho)
            deviances = chi_squares - squares + (n - 1) * np.log(1 - rho) + np.log(together)
            self.log_odds[delay] = logsumexp(-deviances.sum(axis=1) / 2) - np.log(len(rho))
            self._means.append(sums / np.maximum(n, 1))

    @property
    def delay(self) -> int | None:
        """None while it is open."""
        best = int(self.log_odds.argmax())
        # That the readings follow the states at some delay is taken to be likely beforehand.
        margin = self.log_odds[best] - max(-_FOLLOWS_PRIOR, np.delete(self.log_odds, best).max())
        return best if margin > (_SURELY_LATE if best else _SURELY_PROMPT) else None

    def next_to_repeat(self) -> int:
        """The number of a reading whose states probably give an extreme one.

        Strong and weak ones take turns in an order that no shift reproduces.
        """
        odds = np.exp(self.log_odds - self.log_odds.max() + _PROMPT_PRIOR * np.eye(MOST_DELAY + 1)[0])
        sign = _MAXIMAL_LENGTH_SEQUENCE[int(np.sum(self._uses == 0)) % 7]
        worth = odds @ np.maximum(sign * np.array(self._means), 0) ** 2 * _REUSED**self._uses
        return int(worth.argmax())


def pairs_at(pairs: Sequence[Pair], delay: int, readings: int) -> np.ndarray:
    """(pairs, 2): the readings that belong together at this delay, as far as they have come."""
    shifted = np.array(pairs, int).reshape(-1, 2) + delay
    return np.asarray(shifted[shifted[:, 1] < readings])


def has_free_phase(repeats: Complexes) -> bool | None:
    """Whether pairs of readings, (pairs, 2), agree in magnitude alone. None while that is open."""
    if len(repeats) < _LEAST_PAIRS:
        return None
    first, second = repeats.T
    turns, weights = np.angle(first * second.conj()), np.abs(first * second) + 1e-300
    turn_rad = np.sqrt(np.average(turns**2, weights=weights))
    if np.abs(turns[weights > weights.max() / 10]).max() < _STEADY_RAD:
        return False
    along = np.sum((np.abs(first) - np.abs(second)) ** 2)
    across = np.sum(np.abs(first - second) ** 2) - along
    is_free = turn_rad > _WANDERING_RAD and across > _ACROSS_OVER_ALONG * along
    return True if is_free and len(repeats) >= _PAIRS_FOR_A_CLAIM else None


def lingering_readings(predicted: Floats, measured: Floats) -> int:
    """For how many readings each states linger, as in a running mean; 0 if they do not.

    The measured amplitudes are regressed on the predicted ones and on those before them, and so are
    the levels, since a receiver may average either.
    """
    found = 0
    for scale in (np.square, lambda values: np.log(values + np.median(values) / 10 + 1e-300)):
        sent, read = (
            scale(predicted / predicted.max()),
            scale(measured / predicted.max())[MOST_DELAY:],
        )
        lagged = [sent[MOST_DELAY - lag : len(sent) - lag] for lag in range(MOST_DELAY + 1)]
        design = np.column_stack([*lagged, np.ones(len(read))])
        if len(read) < 3 * design.shape[1]:
            continue
        weights, inverse = np.linalg.lstsq(design, read)[0], np.linalg.pinv(design.T @ design)
        variance = np.sum((read - design @ weights) ** 2) / (len(read) - len(weights))
        scores = (weights / np.sqrt(variance * np.diag(inverse) + 1e-300))[1:-1]
        is_large = weights[1:-1] > _LINGERS * abs(weights[0])
        if is_large[0] and np.sqrt(np.sum((scores * is_large) ** 2)) > _SIGNIFICANT:
            found = max(found, int(np.cumprod(is_large & (scores > 2)).sum()))
    return found
