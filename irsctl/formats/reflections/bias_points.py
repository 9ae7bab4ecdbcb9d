"""For --interpolate: the bias of each trace, and the bias that each new state stands for."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Self

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.tabulation import LEAST_BIAS_POINTS
from irsctl.formats.reflections.labels import STATE, Value, value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.state_assignment import StateAssignment, assign_states
from irsctl.formats.reflections.traces import Trace
from irsctl.support.arrays import Floats

_CODE = re.compile(r"(?i)^state$|code|lsb|count|(?<![uv])(?<![uv]_)dac(?![\W_]*(v(?!al)|out))")
_VOLTAGE = re.compile(r"(?i)volt|bias|^\$?[uv]_?(b|c|r|t|dc|dac|in|out|var|tune|ctr?l)?$")
_MOST_VOLTS = 60  # a judgement: a larger bias without a unit is probably a code
_SAME_BIAS = 1e-3  # of the range of the voltages, or a quarter of an 8-bit DAC's step
# 2.5V, 2p5V or 250mV. A dash before it may be a minus, and 2_5V may be 5 V, so neither matches.
_VOLTS_IN_NAME = re.compile(r"(?<![\d.,-])(?<!\d[_p])(\d+(?:[.p]\d+)?) ?(m?)[Vv](?![a-zA-Z\d])")


def assign_bias_points(traces: list[Trace], how: ReadOptions) -> StateAssignment:
    """Each trace's "state" is its bias point. They rise, unless --states lists them otherwise."""
    if not how.states:
        traces = _with_volts_from_names(traces)
    name = how.states or _bias_label(traces)
    assignment = assign_states(traces, how.model_copy(update={"states": name}), in_order=False)
    if not all(assignment.by in trace.labels for trace in assignment.traces):
        raise _no_bias(traces[0].file)
    _check_written_phases(assignment)
    return assignment


def _check_written_phases(assignment: StateAssignment) -> None:
    """Phases that span over 360 degrees are already unwrapped, and so show their true steps.

    Phases against frequency are left out: each trace may have been unwrapped from its own start.
    """
    pairs = sorted(zip(assignment.states or (), assignment.traces, strict=True), key=itemgetter(0))
    traces = [trace for _, trace in pairs]
    phases = [one.written_phases for one in traces if one.written_phases is not None]
    is_swept = any(one.frequencies_hz is not None and np.ptp(one.frequencies_hz) for one in traces)
    if is_swept or len(phases) < max(2, len(traces)) or len(set(map(len, phases))) > 1:
        return
    degrees = np.degrees(phases)
    steps = (np.abs(np.diff(degrees, axis=0)) * (np.ptp(degrees, axis=0) > 361)).max(axis=1)
    if steps.max() > 180:
        first, second = (one.labels[assignment.by].text for one in traces[steps.argmax() :][:2])
        raise InputError(
            f"{traces[0].file}: from {assignment.by} {first} to {second}, its unwrapped phase "
            f"turns by {steps.max():.0f} degrees, which is too far to interpolate. Measure more "
            "bias points between these two."
        )


@dataclass(frozen=True)
class BiasPoints:
    file: str
    name: str  # of the column or the parameter
    values: list[Value]  # in the order of the table's states

    @classmethod
    def of(cls, assignment: StateAssignment) -> Self:
        file, name, counts = assignment.traces[0].file, assignment.by, Counter[Value]()
        by_state = {}
        for trace, state in zip(assignment.traces, assignment.states or (), strict=True):
            by_state[state] = trace.labels[name]
            counts[trace.labels[name]] += len(trace.values)
        points = cls(file, name, [by_state[state] for state in sorted(by_state)])
        if words := [value.text for value in points.values if isinstance(value.key, str)]:
            raise InputError(f"{file}: '{name}' is {words[0]!r:.40}, which is no bias. Correct it.")
        if len(by_state) < LEAST_BIAS_POINTS:
            raise InputError(
                f"{file}: it has {len(by_state)} value(s) of {name}, and --interpolate needs at "
                f"least {LEAST_BIAS_POINTS}. Measure more bias points."
            )
        if len(set(np.sign(np.diff(points.numbers)))) > 1:
            raise InputError("--states: with --interpolate, list the values as they rise or fall.")
        gaps = np.abs(np.diff(points.numbers))
        closest = int(gaps.argmin())
        if not points.are_codes and gaps[closest] < _SAME_BIAS * np.ptp(points.numbers):
            raise InputError(
                f"{file}: {points.text(closest)} and {points.text(closest + 1)} are nearly the "
                "same bias, as from a sweep up and down. Keep one of the two sweeps."
            )
        (_, most), *_, (rarest, least) = counts.most_common()
        if least < most and assignment.traces[0].rows is not None:
            raise InputError(
                f"{file}: {name}={rarest.text} has {least} reflection(s), where other points have "
                f"{most}. Give every element the same bias points and frequencies."
            )
        return points

    @property
    def numbers(self) -> Floats:
        return np.array([value.key for value in self.values], float)

    @property
    def are_codes(self) -> bool:
        return bool(_CODE.search(self.name)) and not _is_in_volts(self.values[0])

    def text(self, point: int) -> str:
        return f"{'code' if self.name == STATE else self.name} {self.values[point].text}"

    def of_states(self, count: int, how: ReadOptions) -> tuple[Floats, str]:
        """The bias of each of `count` states, and that rule in words."""
        listed = how.surface.codes if how.surface else None
        codes = np.array(listed or range(count), float)
        if self.are_codes:
            return self._of_codes(codes, bool(listed))
        first, last = self.numbers[[0, -1]]
        has_unit = _is_in_volts(self.values[0]) or self.name.endswith(("_V", "_mV"))
        if not _is_voltage(self.name, self.values[0]):
            warn(
                f"{self.file}: the states are spaced evenly in {self.name}, which is right only if "
                f"{self.name} is proportional to the DAC's code. A varactor's capacitance is not."
            )
        elif not has_unit and max(first, last) > _MOST_VOLTS:
            raise InputError(
                f"{self.file}: {self.name} goes from {first:g} to {last:g}, which may be volts, "
                "millivolts or a DAC's codes. Put [V] or [mV] in its heading, or head it `code`."
            )
        elif first < 0 and abs(last) < -first / 2 and "=" not in (how.states or ""):
            falling = ",".join(value.text for value in self.values[::-1])
            warn(
                f"{self.file}: the voltages are mostly negative, so the lowest code stands for the "
                f"strongest bias, {self.values[0].text}. If it gives {self.values[-1].text}, add "
                f"--states '{self.name}={falling}'."
            )
        shares = (codes - codes.min()) / np.ptp(codes)
        ends = f"state {codes.argmin()} is {self.text(0)} and state {codes.argmax()} is"
        between = "in proportion to the surface's codes" if listed else "in even steps"
        return first + shares * (last - first), f"{ends} {self.text(-1)} {between}"

    def _of_codes(self, codes: Floats, are_listed: bool) -> tuple[Floats, str]:
        low, high, last = int(self.numbers.min()), int(self.numbers.max()), len(codes) - 1
        if are_listed and low <= codes.min() <= codes.max() <= high:
            return codes, "each state is the code that the surface lists for it"
        if not are_listed and low == 0 and high >= last:
            if high <= last + 1:  # a sweep in steps of 16 may end at 256
                return codes, f"state 0 is code 0 and state {last} is code {last}"
            if high & (high + 1) == 0:  # the whole range of a DAC with more bits
                warn(
                    f"{self.file}: its codes go up to {high}, so state s stands for the code "
                    f"s * {high} / {last}. List those as `codes` in the surface file."
                )
                return codes * high / last, f"state 0 is code 0 and state {last} is code {high}"
        if high - low + 1 == len(self.values):
            raise _no_bias(self.file)
        fix = "list the states' `codes` in the surface file and give --surface"
        if not are_listed and low == 0 and high < last:
            fix = f"give --interpolate {high + 1} for a surface of {high + 1} states"
        raise InputError(
            f"{self.file}: its codes go from {low} to {high}, but the states need the codes "
            f"{codes.min():.0f} to {codes.max():.0f}. Measure at both of those, or {fix}."
        )


def is_bias(name: str, value: Value) -> bool:
    """Whether a parameter with such a value is a voltage or a DAC's code."""
    return _is_voltage(name, value) or bool(_CODE.search(name))


def _bias_label(traces: list[Trace]) -> str:
    """A DAC's codes if they are given, since they need no assumption; or else a voltage."""
    names = [name for name in traces[0].labels if all(name in trace.labels for trace in traces)]
    values = {name: {trace.labels[name] for trace in traces} for name in names}
    swept = [name for name in names if len(values[name]) > 1]
    voltages = [name for name in swept if _is_voltage(name, traces[0].labels[name])]
    codes = [name for name in swept if name not in voltages and _CODE.search(name)]
    for name in codes:
        keys = [value.key for value in values[name] if not isinstance(value.key, str)]
        if not voltages or (keys and np.ptp(keys) >= len(keys)):  # or they only count the rows
            return name
    if len(voltages) > 1:
        raise InputError(
            f"{traces[0].file}: {' and '.join(voltages[:4])} could each be the bias. Name the one "
            "that the DAC sets with --states."
        )
    if not voltages:
        raise _no_bias(traces[0].file)
    return voltages[0]


def _is_in_volts(value: Value) -> bool:
    return value.text.endswith("V")


def _is_voltage(name: str, value: Value) -> bool:
    is_named = bool(_VOLTAGE.search(name)) and not _CODE.search(name)
    return _is_in_volts(value) or is_named


def _with_volts_from_names(traces: list[Trace]) -> list[Trace]:
    """If there is a file for each voltage, whose name alone says which."""
    found = {trace.file: _VOLTS_IN_NAME.findall(Path(trace.file).stem) for trace in traces}
    has_own = any(_is_voltage(*label) for trace in traces for label in trace.labels.items())
    if has_own or any(len(own) != 1 for own in found.values()):
        return traces
    volts = {file: value_of(f"{n.replace('p', '.')}{m}V") for file, ((n, m),) in found.items()}
    return [replace(one, labels=one.labels | {"voltage": volts[one.file]}) for one in traces]


def _no_bias(file: str) -> InputError:
    return InputError(
        f"{file}: --interpolate needs the bias of each point, and neither a row's number nor a "
        "capacitance gives that. Add a column `voltage` or `code`, name the bias with --states, or "
        "name each file after its voltage, as in cell_2.5V.s1p."
    )
