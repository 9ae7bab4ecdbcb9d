"""Finding a step in a reflection against frequency, which no passive cell makes."""

import numpy as np

from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency

_LEAST_JUMP = 0.25  # of the table's largest magnitude: about 15 degrees of phase
# However sharp a resonance is, its largest step is at most 3 times the larger of the two beside it:
# far from its centre, a reflection changes as 1 / detuning.
_OVER_NEIGHBOURS = 5
_REACH = 3  # steps compared on either side; with fewer, noise alone would pass now and then


def describe_jump(table: ReflectionTable) -> str | None:
    """Names the largest step between two frequencies that the steps around it do not lead up to."""
    if (grid := table.frequencies_hz) is None or len(grid) < 4:
        return None
    steps, gaps = np.abs(np.diff(table.values, axis=0)), np.diff(grid)
    # The first and the last step may lead into a resonance at the band's edge.
    at, *place = np.nonzero(steps[1:-1] > _LEAST_JUMP * np.abs(table.values).max())
    at = at + 1
    sizes = steps[at, *place]
    for offset in (*range(-_REACH, 0), *range(1, _REACH + 1)):
        beside = (at + offset).clip(0, len(gaps) - 1)
        expected = steps[beside, *place] * np.maximum(1, gaps[at] / gaps[beside])
        sizes = np.where(sizes > _OVER_NEIGHBOURS * expected, sizes, 0)
    if not sizes.any():
        return None
    step, row, column, state = (int(index[sizes.argmax()]) for index in (at, *place))
    element = f" of element {row, column}" if table.per_element else ""
    more = f" There are {count} such jumps." if (count := np.count_nonzero(sizes)) > 1 else ""
    return (
        f"state {state}{element} jumps by {sizes.max():.2f} between the neighbouring frequencies "
        f"{show_frequency(grid[step])} and {show_frequency(grid[step + 1])}, and is smooth on "
        f"either side.{more} Look for a wrong sign, or for two sweeps that were joined there."
    )
