"""The one place where the traces of any files become a list of readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.tabulation import Readings
from irsctl.formats.reflections.bias_points import assign_bias_points
from irsctl.formats.reflections.common_grid import on_common_grid
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.pairing import complex_traces
from irsctl.formats.reflections.state_assignment import StateAssignment, assign_states, selected
from irsctl.formats.reflections.traces import Trace


def assemble(
    traces: Sequence[Trace], how: ReadOptions, in_order: bool
) -> tuple[Readings, StateAssignment]:
    """The readings, and how their states were assigned.

    `in_order` says that the files were listed as one for each state.
    """
    found = complex_traces([_without_0_hz(trace) for trace in selected(traces, how)], how)
    assignment = (
        assign_bias_points(found, how) if how.interpolate else assign_states(found, how, in_order)
    )
    if assignment.states:
        assignment = replace(
            assignment, traces=on_common_grid(assignment.traces, assignment.states)
        )
    return _joined(assignment), assignment


def _without_0_hz(trace: Trace) -> Trace:
    hertz = trace.frequencies_hz
    return trace if hertz is None or hertz.all() or not hertz.any() else trace.at(hertz > 0)


def _joined(assignment: StateAssignment) -> Readings:
    traces = assignment.traces
    counts = [len(trace.values) for trace in traces]
    axes = {}
    for key in ("frequencies_hz", "rows", "columns"):
        have = [getattr(trace, key) is not None for trace in traces]
        if any(have) and not all(have):
            raise InputError(
                f"{traces[have.index(True)].file} gives {key.removesuffix('_hz')}, but "
                f"{traces[have.index(False)].file} does not. Give files of one kind."
            )
        axes[key] = np.concatenate([getattr(trace, key) for trace in traces]) if all(have) else None
    lines = [np.zeros(len(t.values), int) if t.lines is None else t.lines for t in traces]
    files = len({trace.file for trace in traces})
    return Readings(
        traces[0].file + (f" and {files - 1} more" if files > 1 else ""),
        np.concatenate([trace.values for trace in traces]),
        np.concatenate(lines),
        states=None if assignment.states is None else np.repeat(assignment.states, counts),
        files=tuple(zip(np.cumsum([0, *counts]).tolist(), (t.file for t in traces), strict=False)),
        **axes,
    )
