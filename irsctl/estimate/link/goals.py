"""States for a fitted link that has several values, or that should be quiet: local searches."""

import numpy as np

from irsctl.estimate.measurement.channel import Link
from irsctl.solve.search import Effort, rebalance, search
from irsctl.support.arrays import Complexes, Ints

# Judgements of how long to search, checked by `tests/bench/test_optimize_goals.py`.
_FAIR_EFFORT, _QUIET_CANDIDATES = Effort(100, 30, pairs=True), 60


def fairest_states(link: Link) -> Ints:
    """The states that raise the weakest value. For one value they are exact."""
    if (count := len(link.direct)) == 1:
        return link.best_states()
    channel, mix = _with_direct_path(link), np.eye(count)
    weakest = np.abs(link.channel).sum(axis=(0, 1)).argmin()
    start = Link(link.direct[[weakest]], link.channel[..., [weakest]]).best_states()
    return search(lambda _: channel, mix, rebalance(channel, mix, start, mix), _FAIR_EFFORT)


def quietest_states(link: Link, start: Ints, steps: int) -> Ints:
    """The states that lower the strongest value.

    Lines are first turned against the field one by one, until it roughly cancels. A search then
    makes up to twice `steps` further changes.
    """
    channel, lines = _with_direct_path(link), np.arange(len(start))
    fields = channel[lines, start].sum(axis=0)
    opposing = (channel @ fields.conj()).real.argmin(axis=1)
    walk = fields + np.cumsum(channel[lines, opposing] - channel[lines, start], axis=0)
    turned = np.abs(np.vstack([fields, walk])).max(axis=1).argmin()
    start, no_beam = (
        np.where(lines < turned, opposing, start),
        np.ones((*channel.shape[:2], 1), complex),
    )
    effort = Effort(steps, _QUIET_CANDIDATES, pairs=True)
    return search(lambda _: no_beam, np.eye(1), start, effort, lambda _: channel)


def _with_direct_path(link: Link) -> Complexes:
    """The channel, scaled to about 1, with the direct path in every state of the first line."""
    channel = link.channel.copy()
    channel[0] += link.direct
    return np.asarray(channel / (np.abs(link.channel).max() + 1e-150))
