"""A run whose readings do not follow its states may come from a late or a free-running receiver.

Its repeated reference shows which: the reference's readings are steady only once each reading is
paired with the right states, and, without a common oscillator, only in their magnitudes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from irsctl.estimate.link.receiver_faults import MOST_DELAY
from irsctl.estimate.observations import Observations

_STEADY = 0.7  # a judgement: the references' median step, against that of all readings


def plausible_mendings(observations: Observations) -> Iterator[tuple[Observations, int]]:
    """Each record whose references are steady, with its delay. Complex ones come first.

    The first readings of a late sitting belong to no known states, and the fit finds them to be
    outliers.
    """
    kinds = [observations]
    if observations.is_complex:
        kinds.append(replace(observations, values=np.abs(observations.values)))
    for kind in kinds:
        least = 1 if kind is observations else 0  # the record as it is has failed already
        delays = range(least, MOST_DELAY + 1)
        unsteadiness = {delay: _unsteadiness(_delayed(kind, delay)) for delay in delays}
        for delay in sorted(delays, key=unsteadiness.__getitem__):
            if unsteadiness[delay] < _STEADY:
                yield _delayed(kind, delay), delay


def has_steady_references(observations: Observations) -> bool:
    return bool(np.ptp(np.abs(observations.values))) and _unsteadiness(observations) < _STEADY


def _delayed(observations: Observations, delay: int) -> Observations:
    of_the_states = "states", "is_reference", "is_held_out"
    moved = {name: np.roll(getattr(observations, name), delay, axis=0) for name in of_the_states}
    return replace(observations, **moved)


def _unsteadiness(observations: Observations) -> float:
    of_references, of_all = (
        np.median(np.linalg.norm(np.diff(values, axis=0), axis=1))
        for values in (observations.values[observations.is_reference], observations.values)
    )
    return float(of_references / (of_all + 1e-300))
