"""States for a fitted link of several values, or for a quiet one. Both are searches."""

import numpy as np

from irsctl.estimate.link_fit import LinkFit
from irsctl.solve.search import Effort, rebalance, search
from irsctl.support.arrays import Complexes, Ints


def fairest_states(fit: LinkFit) -> Ints:
    """Those that raise the weakest value. For one value they are exact."""
    if (count := len(fit.static)) == 1:
        return fit.best_states()
    terms, mix = _with_static(fit), np.eye(count)
    weakest = np.abs(fit.terms).sum(axis=(0, 1)).argmin()
    start = LinkFit(fit.static[[weakest]], fit.terms[..., [weakest]]).best_states()
    return search(
        lambda _: terms, mix, rebalance(terms, mix, start, mix), Effort(100, 30, pairs=True)
    )


def quietest_states(fit: LinkFit, start: Ints, steps: int) -> Ints:
    """Those that lower the strongest value, up to twice `steps` changes past a rough cancelling."""
    terms, every = _with_static(fit), np.arange(len(start))
    fields = terms[every, start].sum(axis=0)
    opposing = (terms @ fields.conj()).real.argmin(axis=1)
    walk = fields + np.cumsum(terms[every, opposing] - terms[every, start], axis=0)
    start = np.where(
        every < np.abs(np.vstack([fields, walk])).max(axis=1).argmin(), opposing, start
    )
    no_beam = np.ones((*terms.shape[:2], 1), complex)
    return search(
        lambda _: no_beam, np.eye(1), start, Effort(steps, 60, pairs=True), lambda _: terms
    )


def _with_static(fit: LinkFit) -> Complexes:
    """The terms, scaled to about 1, with the static path in every state of the first line."""
    terms = fit.terms.copy()
    terms[0] += fit.static
    return np.asarray(terms / (np.abs(fit.terms).max() + 1e-150))
