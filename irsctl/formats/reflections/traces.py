"""The traces that every reader of reflections yields, and the checks that readers share."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.tabulation import IMPORT, MAX_INDEX, RADIO_HZ
from irsctl.formats.reflections.headings import trace_name
from irsctl.formats.reflections.labels import Labels
from irsctl.formats.reflections.options import ReadOptions
from irsctl.model.units import HERTZ
from irsctl.support.arrays import Floats, Ints

MAX_TRACES = 100_000  # in one file
HEAD = 20_000  # characters at a file's start, which show its kind
EVIDENTLY_HZ = 1e8  # a frequency without a unit is taken to be in Hz from here on


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers from a file, with what a message about them needs."""

    file: str
    text: str  # its heading, or its variable
    unit: str | None
    values: np.ndarray
    lines: Ints | None = None

    def refuse_where(self, bad: np.ndarray, why: str) -> None:
        if bad.any():
            at = bad.argmax()
            line = "" if self.lines is None else f", line {self.lines[at]}"
            raise InputError(f"{self.file}{line}: '{self.text}' is {self.values[at]:g}, {why}.")

    def indices(self, first: int = 0, most: float = MAX_INDEX) -> Ints:
        """The values as whole numbers from 0, where the file counts from `first`."""
        bad = (self.values != np.floor(self.values)) | (self.values < first) | (self.values > most)
        self.refuse_where(bad, f"not a whole number counted from {first}. Correct it")
        return self.values.astype(np.int64) - first

    def settled_unit(
        self, option: str, given: str | None, evident: str | None, choices: str
    ) -> str:
        """The file's own unit; else the user's; else, with a warning, the `evident` one."""
        if self.unit and given and self.unit != given:
            raise InputError(
                f"{self.file}: '{self.text}' is in {self.unit}, but {option} says {given}. "
                "Drop the option, or correct the heading."
            )
        if unit := self.unit or given:
            return unit
        fix = f"Add the unit to its name, or use {IMPORT} {option} {choices}."
        if not evident:
            raise InputError(f"{self.file}: '{self.text}' has no unit. {fix}")
        warn(f"{self.file}: '{self.text}' has no unit, and is read as {evident}. {fix}")
        return evident

    def hertz(self, how: ReadOptions) -> Floats:
        """The column in Hz. A time-domain solver's 0 Hz is allowed beside other frequencies."""
        counts = (self.values != 0) | (not self.values.any())
        evident = "hz" if self.values[counts].min() >= EVIDENTLY_HZ else None
        unit = self.settled_unit("--frequency-unit", how.frequency_unit, evident, "Hz, MHz or GHz")
        # The clipping only prevents an overflow. Rounding to 1 mHz makes 5.1 GHz equal 5100 MHz.
        hertz = (np.clip(self.values, -1e20, 1e20) * HERTZ[unit]).round(3)
        self.refuse_where(
            counts & ((hertz < RADIO_HZ[0]) | (hertz > RADIO_HZ[1])),
            f"which in {unit} is no radio frequency. Check the unit",
        )
        return np.asarray(hertz)


@dataclass(frozen=True, eq=False)
class Trace(Column):
    """One quantity under one set of labels. Where an axis is None, it holds along all of it."""

    quantity: str = "complex"  # or re, im, magnitude or phase
    name: str = ""  # such as S21
    frequencies_hz: Floats | None = None
    rows: Ints | None = None
    columns: Ints | None = None
    labels: Labels = field(default_factory=dict)
    block: Hashable = None  # in one file, traces of one block have the same points
    element: tuple[int, int] | None = None  # from the file's name
    written_phases: Floats | None = None  # in radians and not wrapped, if the file had phases

    def at(self, index: np.ndarray) -> "Trace":
        keys = ("values", "lines", "frequencies_hz", "rows", "columns", "written_phases")
        return replace(
            self, **{key: own[index] for key in keys if (own := getattr(self, key)) is not None}
        )

    @property
    def points(self) -> np.ndarray:
        """(values, 3): the frequency, row and column of each value, with -1 for an absent axis."""
        axes = self.frequencies_hz, self.rows, self.columns
        return np.stack([np.full(len(self.values), -1.0) if a is None else a for a in axes], axis=1)


def s_parameter(file: str, text: str, values: np.ndarray, hertz: Floats, **fields: Any) -> Trace:
    """A complex trace against frequency, which the file calls `text`."""
    return Trace(file, text, None, values, name=trace_name(text), frequencies_hz=hertz, **fields)


def from_pairs(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    """Complex values from pairs in one of Touchstone's forms: ri, ma or db."""
    if form == "ri":
        return np.asarray(first + 1j * second)
    return np.asarray(in_plain_unit(first, form) * np.exp(1j * np.radians(second)))


def in_plain_unit(values: np.ndarray, unit: str | None) -> np.ndarray:
    """Magnitudes as linear values, and phases in radians."""
    if unit == "db":
        return np.asarray(10 ** (np.minimum(values, 1000) / 20))  # the cap prevents an overflow
    return np.asarray(values * {"percent": 0.01, "deg": np.pi / 180}.get(unit or "", 1))


def choose_trace(name: str, traces: Sequence[str], parameter: str | None) -> str:
    """The trace that --parameter names, or the file's only one."""
    if not traces:
        raise InputError(f"{name}: no column holds a reflection. Name re and im, or mag and phase.")
    matches = list(traces)
    if parameter and matches != [""]:
        wanted = trace_name(parameter)
        matches = [trace for trace in traces if wanted == (trace or "unnamed").upper()] or [
            trace for trace in traces if wanted in re.split("[_:]", trace.upper())
        ]
    if len(matches) != 1:
        finding = f"has no trace {parameter}" if not matches else "holds several traces"
        raise InputError(
            f"{name}: it {finding}. Choose one with {IMPORT} --parameter: "
            f"{' or '.join(trace or 'unnamed' for trace in (matches or traces)[:40])}."
        )
    if re.match(r"(\w+[:_])?[ZY]T?[\d(]", matches[0]):
        raise InputError(f"{name}: {matches[0]} is no reflection. Export S-parameters instead.")
    return matches[0]


def check_count(name: str, count: int) -> None:
    if count > MAX_TRACES:
        raise InputError(f"{name}: it has over {MAX_TRACES} traces, the limit. Export it in parts.")


def cw_sweep(name: str) -> InputError:
    return InputError(
        f"{name}: this is a CW or time sweep, which holds no reflection data against frequency. "
        "Export a frequency sweep."
    )


def cut_short(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: BEGIN has no END, so the file is cut short. Export it again."
    )
