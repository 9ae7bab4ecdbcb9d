"""The one meaning of "dead": an element whose reflection hardly changes between its states."""

import numpy as np

from irsctl.support.arrays import Bools, Complexes, Floats

# Of the modulation depth that is expected: 8 dB down. A judgement, between the 0.6 of a sound
# element whose states are only 75 degrees apart and the noise on a dead one in a trusted run.
DEAD_BELOW = 0.4
_TYPICAL_PERCENTILE = 70  # so that it is a sound element's depth even if half of them are dead


def modulation_depth(reflections: Complexes) -> Floats:
    """The rms distance of the states, on the last axis, from their mean."""
    return np.asarray(np.std(reflections, axis=-1))


def is_dead(depths: Floats, expected: Floats | float | None = None) -> Bools:
    """Against the depth that is `expected` of each element; by default, that of a typical one."""
    usual = np.percentile(depths, _TYPICAL_PERCENTILE) if expected is None else expected
    return np.asarray(depths <= DEAD_BELOW * usual)


def dead_elements(reflections: Complexes, is_present: Bools) -> Bools:
    """(rows, columns), from (frequencies, rows, columns, states). An absent element is not dead."""
    depths = modulation_depth(reflections).mean(axis=0)
    present = is_present.reshape(depths.shape)
    return is_dead(depths, np.percentile(depths[present], _TYPICAL_PERCENTILE)) & present
