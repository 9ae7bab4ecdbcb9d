"""Whether a receiver's readings come late, are smoothed, or have a phase that means nothing.

All three are judged from states that were latched again, and so need no model of the link.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsctl.support.arrays import Complexes, Floats

MOST_DELAY = 3  # readings
Pair = tuple[int, int]  # the numbers of two readings that were taken in the same states


class Response(NamedTuple):
    """A reading is the mean over the states from `first` to `last` updates before it."""

    first: int
    last: int


PROMPT = Response(0, 0)
_LATE = [Response(delay, delay) for delay in range(1, MOST_DELAY + 1)]
_RESPONSES = [PROMPT, *_LATE, *(Response(0, last) for last in range(1, MOST_DELAY + 1))]
_CORRELATIONS = 0.35, 0.6, 0.8, 0.92, 0.97  # of two readings of the same states; all are as likely
_LATEST = 80  # readings that are used, which bounds the time
# Judgements, checked by `benchmarks/receivers.py`. These four are natural logarithms of odds: that
# the readings follow the states at all, and promptly, beforehand; and the margins for a decision.
_FOLLOWS_PRIOR, _PROMPT_PRIOR, _SURELY, _SURELY_FAULTY = 3.0, 1.5, 4.0, 5.5
_SMOOTHING_DOUBT = 3.0  # likewise. A search tries like states in a row, which looks like smoothing.
_STRONG_OR_WEAK = 1, 1, -1, 1, -1, -1, 1  # a maximal-length sequence, which no shift reproduces
_REUSED = 0.8  # what a state is worth for each time that it was used; a few should take turns
_LEAST_PAIRS, _PAIRS_FOR_A_CLAIM = 3, 5  # of complex readings
_STEADY_RAD, _WANDERING_RAD = 0.6, 0.8  # the turn of the phase between two such readings
_ACROSS_OVER_ALONG = 12  # the power of their difference in phase, against that in magnitude


class ResponseTest:
    """A sequential likelihood-ratio test between a prompt, a late and a smoothing receiver.

    The amplitudes are turned into normal scores by their ranks. Each distinct state has an unknown
    score of its own (a random effect), and each response mixes those into the readings in its own
    way. That gives the readings a covariance, and so a Gaussian likelihood.
    """

    def __init__(self, amplitudes: Floats, pairs: Sequence[Pair]) -> None:
        from scipy.linalg import cho_factor, cho_solve
        from scipy.special import logsumexp, ndtri

        states = np.arange(len(amplitudes))
        for first, second in pairs:
            states[second] = first
        self._repeats, self._uses = len(pairs), np.bincount(states, minlength=len(states))
        read, ordered = amplitudes[-_LATEST:], np.sort(amplitudes[-_LATEST:])
        ranks = np.searchsorted(ordered, read, "left") + np.searchsorted(ordered, read, "right")
        scores, log_odds, self._expected = ndtri(ranks / 2 / len(read)), [], []
        for response in _RESPONSES:
            mixing = _mixing(states, response)[-_LATEST:]
            shared, each = mixing @ mixing.T, []
            for rho in _CORRELATIONS:
                factor = cho_factor(rho * shared + (1 - rho) * np.eye(len(read)))
                whitened = cho_solve(factor, scores)
                each.append(scores @ (scores - whitened) / 2 - np.log(np.diag(factor[0])).sum())
            log_odds.append(
                logsumexp(each) - np.log(len(each)) - _SMOOTHING_DOUBT * _smooths(response)
            )
            self._expected.append((whitened @ mixing)[: len(states)])
        self._log_odds = np.array(log_odds)
        """Of each response, against readings that never agree."""

    @property
    def likeliest(self) -> Response:
        return _RESPONSES[int(self._log_odds.argmax())]

    @property
    def is_faulty(self) -> bool:
        """Whether the receiver is surely not prompt, even if its response is still in doubt."""
        return bool(
            self._log_odds[1:].max() - max(self._log_odds[0], -_FOLLOWS_PRIOR) > _SURELY_FAULTY
        )

    @property
    def is_decided(self) -> bool:
        """Whether to stop. A fault must stand out from readings that never agree, too.

        Running means of different lengths need not be told apart.
        """
        best = self.likeliest
        is_alike = np.array(
            [one == best or (_smooths(one) and _smooths(best)) for one in _RESPONSES]
        )
        margin = self._log_odds.max() - max(self._log_odds[~is_alike].max(), -_FOLLOWS_PRIOR)
        is_evident = self._log_odds.max() > _SURELY_FAULTY
        return bool(margin > _SURELY and (best == PROMPT or (self.is_faulty and is_evident)))

    @property
    def response(self) -> Response:
        """Prompt, unless it surely is not. Of running means that fit alike, the longest is safe."""
        if not self.is_faulty:
            return PROMPT
        close = (
            r
            for r, odds in zip(_RESPONSES, self._log_odds, strict=True)
            if odds > self._log_odds.max() - 1
        )
        return max(filter(_smooths, close)) if _smooths(self.likeliest) else self.likeliest

    @property
    def lateness(self) -> float:
        """The log odds that a reading shows none of its own states."""
        is_late = np.array([one in _LATE for one in _RESPONSES])
        return float(self._log_odds[is_late].max() - self._log_odds[~is_late].max())

    def next_to_repeat(self) -> int:
        """The number of a reading whose states probably give an extreme one, which tells most."""
        odds = np.exp(self._log_odds - self._log_odds.max())
        odds[0] *= np.exp(_PROMPT_PRIOR)
        sign = _STRONG_OR_WEAK[self._repeats % len(_STRONG_OR_WEAK)]
        worth = odds @ np.maximum(sign * np.array(self._expected), 0) ** 2 * _REUSED**self._uses
        return int(worth.argmax())


def _smooths(response: Response) -> bool:
    return response.last > response.first


def _mixing(states: np.ndarray, response: Response) -> Floats:
    """(readings, states), scaled to a variance of 1. States before the first come last."""
    count, lags = len(states), range(response.first, response.last + 1)
    sequence, mixing = (
        np.r_[states, count + np.arange(MOST_DELAY)],
        np.zeros((count, count + MOST_DELAY)),
    )
    for lag in lags:
        mixing[np.arange(count), sequence[np.arange(count) - lag]] += len(lags) ** -0.5
    return mixing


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
    if np.abs(turns[weights > weights.max() / 10]).max() < _STEADY_RAD:
        return False
    along = np.sum((np.abs(first) - np.abs(second)) ** 2)
    across = np.sum(np.abs(first - second) ** 2) - along
    wanders = np.sqrt(np.average(turns**2, weights=weights)) > _WANDERING_RAD
    is_free = wanders and across > _ACROSS_OVER_ALONG * along
    return True if is_free and len(repeats) >= _PAIRS_FOR_A_CLAIM else None
