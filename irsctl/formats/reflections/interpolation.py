"""From a few bias points to every state of a DAC: monotone cubics of magnitude and unwrapped phase.

A monotone cubic (PCHIP) never overshoots its points. So it invents no reflection that is stronger
than its neighbours, which the solver would then prefer.
"""

from dataclasses import replace

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.tabulation import check_size
from irsctl.formats.reflections.bias_points import BiasPoints
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Floats

# Judgements, checked by `benchmarks/varactors.py interpolation`. A step's length is the distance
# between its two reflections, against the largest magnitude. In a deep dip the phase turns far on a
# short step, and a wrong phase there does little harm.
_MOST_TURN_DEG, _LONG_STEP = 120, 0.5
# A turn of over 180 degrees looks like a smaller turn backwards. Noise gives no step this long.
_LONG_BACKWARD_STEP = 0.25


def interpolated(table: ReflectionTable, points: BiasPoints, biases: Floats) -> ReflectionTable:
    """`table` has a state for each of the `points`, and the result one for each of the `biases`."""
    from scipy.interpolate import PchipInterpolator

    check_size(table.name, table.values[..., 0].size * len(biases))
    phases = np.unwrap(np.angle(table.values))
    _check_steps(table, points, np.degrees(np.diff(phases)))
    order = points.numbers.argsort()
    magnitude, phase = (
        PchipInterpolator(points.numbers[order], part[..., order], axis=-1)(biases)
        for part in (np.abs(table.values), phases)
    )
    return replace(table, values=magnitude * np.exp(1j * phase))


def _check_steps(table: ReflectionTable, points: BiasPoints, turns_deg: Floats) -> None:
    largest = np.abs(table.values).max(axis=-1, keepdims=True)
    lengths = np.abs(np.diff(table.values)) / (largest + 1e-300)
    beside = np.pad(turns_deg, [(0, 0)] * 3 + [(1, 1)], mode="reflect")
    is_backward = (turns_deg * beside[..., :-2] < 0) & (turns_deg * beside[..., 2:] < 0)
    is_backward &= lengths > _LONG_BACKWARD_STEP
    is_far = (np.abs(turns_deg) > _MOST_TURN_DEG) & (lengths > _LONG_STEP)
    if not (is_coarse := is_far | is_backward).any():
        return
    worst = np.unravel_index((lengths * is_coarse).argmax(), lengths.shape)
    frequency, row, column, step = map(int, worst)
    place = f" of element ({row}, {column})" if table.per_element else ""
    fix = "Measure more bias points between these two"
    if (grid := table.frequencies_hz) is not None:
        place += f" at {show_frequency(grid[frequency])}"
        if not is_coarse.any(axis=(1, 2, 3)).all():
            fix += ", or leave such frequencies out of the file"
    why = f"which is too far to interpolate (the limit is {_MOST_TURN_DEG})"
    if is_backward[worst]:
        why = "against the direction of the steps beside it, so it may have gone the long way round"
    raise InputError(
        f"{table.name}: from {points.text(step)} to {points.text(step + 1)}, the phase{place} "
        f"turns by {abs(turns_deg[worst]):.0f} degrees, {why}. {fix}."
    )
