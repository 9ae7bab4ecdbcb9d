"""One grid of frequencies for traces that were swept apart, as by a solver's adaptive sweep."""

from dataclasses import replace

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.reflections.pairing import grouped
from irsctl.formats.reflections.traces import Trace
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Floats

_SAME_FREQUENCY = 1e-7  # relative: the rounding of a frequency that is written with eight digits
_LARGEST_STEP_DEG = 90  # half of the step at which the phase's direction of turn is unknown


def on_common_grid(traces: list[Trace], states: list[int]) -> list[Trace]:
    """The traces at the coarsest one's frequencies, within the band that all of them cover.

    The finer traces are interpolated in magnitude and unwrapped phase, as a calibration is. Traces
    that are not each one whole sweep stay as they are, so a line missing from a table is an error.
    """
    grids = [trace.frequencies_hz for trace in traces if trace.frequencies_hz is not None]
    if len(grids) < len(traces) or all(np.array_equal(grid, grids[0]) for grid in grids):
        return traces
    grids = [np.unique(grid) for grid in grids]
    if len({grid.tobytes() for grid in grids}) == 1 or not _are_sweeps(traces, states, grids):
        return traces
    starts, ends = np.array([grid[[0, -1]] for grid in grids]).T
    low, high = starts.max() * (1 - _SAME_FREQUENCY), ends.min() * (1 + _SAME_FREQUENCY)
    if low > high:
        early, late = traces[ends.argmin()], traces[starts.argmax()]
        raise InputError(
            f"{early.file} ends at {show_frequency(ends.min())}, but {late.file} starts at "
            f"{show_frequency(starts.max())}. Export every state over one band."
        )
    within = [grid[(grid >= low) & (grid <= high)] for grid in grids]
    common = min((grid for grid in within if grid.size), key=len)
    coarsest = next(trace for trace, grid in zip(traces, within, strict=True) if grid is common)
    resampled = [_at(trace, common) for trace in traces]
    warn(
        f"the states have different frequencies. All are taken at the {len(common)} of "
        f"{coarsest.file} from {show_frequency(common[0])} to {show_frequency(common[-1])}, by "
        "interpolation where needed. Finer detail in the other states is dropped."
    )
    return resampled


def _are_sweeps(traces: list[Trace], states: list[int], grids: list[Floats]) -> bool:
    """Whether each trace is the only one of its state and element, and no table has two grids."""
    places = set()
    for trace, state, grid in zip(traces, states, grids, strict=True):
        elements = trace.points[:, 1:]
        if len(grid) < len(trace.values) or np.ptp(elements, axis=0).any():
            return False
        places.add((state, *elements[0]))
    tables = grouped(zip(traces, grids, strict=True), lambda pair: (pair[0].file, pair[0].block))
    is_even = all(len({grid.tobytes() for _, grid in own}) == 1 for own in tables.values())
    return is_even and len(places) == len(traces)


def _at(trace: Trace, wanted_hz: Floats) -> Trace:
    trace = trace.at(np.argsort(trace.points[:, 0]))
    own_hz, phases = trace.points[:, 0], np.unwrap(np.angle(trace.values))
    above = np.searchsorted(own_hz, wanted_hz * (1 - _SAME_FREQUENCY)).clip(max=len(own_hz) - 1)
    is_between = own_hz[above] > wanted_hz * (1 + _SAME_FREQUENCY)
    steps_deg = np.degrees(np.abs(phases[above] - phases[above - 1])) * is_between
    if steps_deg.max() > _LARGEST_STEP_DEG:
        raise InputError(
            f"{trace.file}: it lacks {show_frequency(wanted_hz[steps_deg.argmax()])}, which other "
            f"states have, and its phase moves {steps_deg.max():.0f} degrees there, too far to "
            "interpolate. Export every state at the same frequencies."
        )
    magnitudes = np.interp(wanted_hz, own_hz, np.abs(trace.values))
    values = magnitudes * np.exp(1j * np.interp(wanted_hz, own_hz, phases))
    return replace(trace.at(above), values=values, frequencies_hz=wanted_hz)
