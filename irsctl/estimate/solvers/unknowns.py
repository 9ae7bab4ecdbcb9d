"""Named parameters as the one real vector that an optimiser needs.

Every solver here finds the maximum a posteriori (MAP) parameters: it minimises

    chi-square = |residuals|^2 + |(parameters - prior means) / prior sigmas|^2.

The vector counts from the start, in units of each prior's sigma. A complex parameter takes two
entries for each of its own: the real part, and then the imaginary part.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from irsctl.estimate.measurement.equation import Parameters, Priors
from irsctl.support.arrays import Complexes, Floats


class Unknowns:
    """The parameters that have `priors`, in that order. Any others in `start` stay as they are."""

    def __init__(self, start: Parameters, priors: Priors) -> None:
        self._start, self.names = start, list(priors)
        self._kinds = [complex if np.iscomplexobj(mean) else float for mean, _ in priors.values()]
        parts = np.repeat(
            [1 + (k is complex) for k in self._kinds], [start[n].size for n in priors]
        )
        self._entry_of = np.repeat(np.arange(len(parts)), parts)
        """For each unknown, the entry of the joined parameters that it moves."""
        self.sigmas = self.spread(p.sigma * np.ones(p.mean.shape) for p in priors.values())
        self._directions = np.where(np.diff(self._entry_of, prepend=-1), 1, 1j)
        """For each unknown, 1 for a real part and 1j for an imaginary one."""
        self._edges = np.searchsorted(
            self._entry_of, np.cumsum([0, *(start[n].size for n in priors)])
        )
        offsets = (
            self.spread(start[n] - p.mean for n, p in priors.items()) / self._directions
        ).real
        self.prior_residuals: Floats = offsets / np.where(self.sigmas, self.sigmas, np.inf)
        """How far the start lies from the priors' means."""

    def __len__(self) -> int:
        return len(self.sigmas)

    def spread(self, per_parameter: Iterable[np.ndarray]) -> np.ndarray:
        """From a value for each entry of each parameter, to one for each unknown."""
        return np.asarray(np.concatenate([one.ravel() for one in per_parameter])[self._entry_of])

    def by_step(self, by_parameter: Iterable[Complexes]) -> Complexes:
        """Derivatives by the unknowns, from those by each parameter. Both are on the last axis."""
        joined = np.concatenate(list(by_parameter), axis=-1).take(self._entry_of, axis=-1)
        return np.asarray(joined * (self.sigmas * self._directions))

    def changes(self, step: Floats) -> Parameters:
        """What a step adds to each parameter, flattened."""
        reals, each = (
            step * self.sigmas,
            zip(self.names, self._kinds, pairwise(self._edges), strict=True),
        )
        return {name: reals[first:last].view(kind) for name, kind, (first, last) in each}

    def moved(self, step: Floats) -> Parameters:
        start, changes = self._start, self.changes(step).items()
        return start | {name: start[name] + by.reshape(start[name].shape) for name, by in changes}
