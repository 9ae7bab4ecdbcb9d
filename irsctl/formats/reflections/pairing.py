"""From traces to complex reflections: each magnitude is paired with its phase, and re with im."""

import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.tabulation import IMPORT
from irsctl.formats.reflections.column_roles import WHOLE, is_only_an_angle, is_whole
from irsctl.formats.reflections.headings import without_quantities
from irsctl.formats.reflections.labels import RUN, SHEET, TITLE, shown
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.traces import Trace, in_plain_unit

_T = TypeVar("_T")
_Bundle = list[Trace]  # the traces of one block and one set of labels
_INCIDENTAL = re.compile(rf"(?i){RUN}|{SHEET}|{TITLE}|time|date")  # may differ between two halves
_ROUNDING = 0.03  # of the largest reflection: how far a column may be from one that it repeats
_EVIDENT_DEG = 30, 720  # a largest phase in this range is too large for radians
_MOST_LINEAR = 1.5  # a passive element reflects at most 1, and noise adds a little
_PARTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "complex": np.asarray,
    "re": np.real,
    "im": np.imag,
    "magnitude": np.abs,
}


def grouped(items: Iterable[_T], key: Callable[[_T], Hashable]) -> dict[Hashable, list[_T]]:
    groups: dict[Hashable, list[_T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def stem(file: str) -> str:
    """The file's name without its suffix, and without words such as dB or phase."""
    return without_quantities(os.path.splitext(file)[0])  # noqa: PTH122 - no Path for each file


def complex_traces(traces: Sequence[Trace], how: ReadOptions) -> list[Trace]:
    """Complex traces, in the files' order. Each one's `text` says what it was made from."""
    bundles = list(
        grouped(
            traces, lambda t: (t.file, t.block, t.element, frozenset(t.labels.items()))
        ).values()
    )
    place = {id(bundle[0]): index for index, bundle in enumerate(bundles)}
    whole = [bundle for bundle in bundles if is_whole({trace.quantity for trace in bundle})]
    halves = [bundle for bundle in bundles if not is_whole({trace.quantity for trace in bundle})]
    firsts = [half for half in halves if half[0].quantity in ("magnitude", "re")]
    seconds = [half for half in halves if half[0].quantity in ("phase", "im")]
    if not firsts and all(trace.quantity == "phase" for half in seconds for trace in half):
        for file in dict.fromkeys(half[0].file for half in seconds):
            warn(
                f"{file}: it has phases only. Every magnitude is taken as 1, "
                "so gains will read high."
            )
        whole += seconds
    else:
        whole += [first + _aligned(second, first) for first, second in _pairs(firsts, seconds)]
    whole.sort(key=lambda bundle: place[id(bundle[0])])
    _check_angles(traces)
    units = _Units(traces, how)
    doubts: dict[Hashable, str] = {}
    combined = [_combined(bundle, units, doubts) for bundle in whole]
    for doubt in doubts.values():
        warn(doubt)
    return combined


def _pairs(firsts: list[_Bundle], seconds: list[_Bundle]) -> Iterable[tuple[_Bundle, _Bundle]]:
    """Pairs the halves by their labels, then by their files' names, then in the order given."""
    common = set.intersection(*(set(half[0].labels) for half in firsts + seconds))
    telling = sorted(name for name in common if not _INCIDENTAL.fullmatch(name))

    def labels(half: _Bundle) -> Hashable:
        return half[0].element, *(half[0].labels[name] for name in telling)

    def origin(half: _Bundle) -> Hashable:
        return stem(half[0].file), half[0].labels.get(SHEET), half[0].labels.get(RUN)

    left, right = grouped(firsts, labels), grouped(seconds, labels)
    for key in left | right:
        ours, theirs = left.get(key, []), right.get(key, [])
        for tell in (origin, lambda h: stem(h[0].file), _subject, lambda h: h[0].labels.get(RUN)):
            names, others = Counter(map(tell, ours)), Counter(map(tell, theirs))
            if names == others:
                waiting = grouped(theirs, tell)
                theirs = [waiting[tell(half)].pop(0) for half in ours]
                break
            if names & others and len(names | others) > 1:
                alone = next(h for h in ours + theirs if names[tell(h)] != others[tell(h)])
                raise _no_partner(alone)
        if len(ours) != len(theirs):
            raise _no_partner(max(ours, theirs, key=len)[-1])
        yield from zip(ours, theirs, strict=True)


def _subject(half: _Bundle) -> Hashable:
    """A key that is the same for S11_5V.csv and Phase_5V.csv."""
    return tuple(re.sub(r"\bs [12][12]\b", "", stem(half[0].file)).split())


def _check_angles(traces: Sequence[Trace]) -> None:
    """An `angle` that never changes is a direction, or the phase of a cell that only absorbs."""
    phases = [trace for trace in traces if trace.quantity == "phase"]
    if len(phases) < 2 or any(t.name or not is_only_an_angle(t.text) for t in phases):
        return
    if np.ptp(np.concatenate([trace.values for trace in phases])):
        return
    first = phases[0]
    finding = f"{first.file}: '{first.text}' is the same everywhere"
    fix = "Export the reflection's phase too; or, if this is it, call it phase."
    # A real phase moves with frequency. Only an ideal cell's does not, and that is 0 or 180°.
    is_swept = first.frequencies_hz is not None and np.ptp(first.frequencies_hz) > 0
    if is_swept and not np.isclose(abs(first.values[0]), [0, 180, np.pi], atol=0.01).any():
        raise InputError(f"{finding}, so it seems to be a direction. {fix}")
    warn(f"{finding}. It is read as the phase, but may be a direction. {fix}")


def _no_partner(half: _Bundle) -> InputError:
    first = half[0]
    missing = {"magnitude": "phase", "phase": "magnitude", "re": "im", "im": "re"}[first.quantity]
    at = f" at {shown(first.labels):.200}" if first.labels else ""
    return InputError(
        f"{first.file}: '{first.text}'{at} is not a whole reflection, and no file holds its "
        f"{missing}. Export that too; or, if a column has it, name them with {IMPORT} --columns."
    )


def _aligned(second: _Bundle, first: _Bundle) -> _Bundle:
    """The second half in the order of the first half's points, if the two belong together."""
    ours, theirs = first[0], second[0]
    pair = f"{ours.file}: '{ours.text}' and '{theirs.text}' in {theirs.file}"
    if not is_whole({trace.quantity for trace in first + second}):
        raise _no_partner(first)
    names = {trace.name.rpartition("_")[2] for trace in (ours, theirs)} - {""}
    switches = {word for t in (ours, theirs) for word in stem(t.file).split()[-3:]}
    if len(names) > 1 or ({"on", "off"} <= switches and stem(ours.file) != stem(theirs.file)):
        raise InputError(f"{pair} are of different traces or states. Give both parts of each.")
    points, others = ours.points, theirs.points
    own_order, order = np.lexsort(points.T), np.lexsort(others.T)
    if points.shape != others.shape or not np.allclose(points[own_order], others[order], 1e-7, 0):
        raise InputError(
            f"{pair} are for different frequencies or elements. Export both from one sweep."
        )
    return [trace.at(order[np.argsort(own_order)]) for trace in second]


class _Units:
    """A unit that is not stated is judged once for each file, on all its values of that kind."""

    def __init__(self, traces: Sequence[Trace], how: ReadOptions) -> None:
        self._how, self._alike = how, grouped(traces, self._kind)
        self._settled: dict[Hashable, str] = {}

    def plain(self, trace: Trace) -> np.ndarray:
        """The trace's values, with phases in radians and magnitudes linear."""
        if trace.quantity not in ("magnitude", "phase"):
            return trace.values
        if (kind := self._kind(trace)) not in self._settled:
            every = np.concatenate([alike.values for alike in self._alike[kind]])
            settle = self._phase_unit if trace.quantity == "phase" else self._magnitude_unit
            self._settled[kind] = settle(trace, every)
        values = in_plain_unit(trace.values, self._settled[kind])
        if trace.quantity == "magnitude":
            trace.refuse_where(values < 0, "but a linear magnitude is not negative. Check the unit")
        return values

    @staticmethod
    def _kind(trace: Trace) -> Hashable:
        return trace.file, trace.quantity, trace.unit

    def _phase_unit(self, trace: Trace, values: np.ndarray) -> str:
        evident = "deg" if _EVIDENT_DEG[0] <= np.abs(values).max() <= _EVIDENT_DEG[1] else None
        unit = trace.settled_unit("--phase-unit", self._how.phase_unit, evident, "deg or rad")
        if unit == "rad" and evident:
            warn(f"{trace.file}: '{trace.text}' is read as radians, but looks like degrees.")
        return unit

    def _magnitude_unit(self, trace: Trace, values: np.ndarray) -> str:
        given = self._how.magnitude_unit
        if trace.unit == "percent":
            return "percent"
        if trace.unit or given or values.min() < 0 or values.max() > _MOST_LINEAR:
            return trace.settled_unit("--magnitude-unit", given, None, "db or linear")
        return "linear"


def _combined(bundle: list[Trace], units: _Units, doubts: dict[Hashable, str]) -> Trace:
    """One complex trace from the bundle's best parts.

    `doubts` gets one warning for each heading of a spare column that disagrees with those.
    """
    # Of several columns of one kind, the first that states its unit.
    best = {
        kind: max(alike, key=lambda trace: bool(trace.unit))
        for kind, alike in grouped(bundle, lambda trace: trace.quantity).items()
    }
    needed = next((parts for parts in WHOLE if parts <= best.keys()), {"phase"})
    used = [trace for trace in bundle if trace.quantity in needed and trace is best[trace.quantity]]
    parts = {trace.quantity: units.plain(trace) for trace in used}
    if "phase" in parts:
        values = parts.get("magnitude", 1) * np.exp(1j * parts["phase"])
    else:
        values = parts["complex"] if "complex" in parts else parts["re"] + 1j * parts["im"]
    first = bundle[0]
    text = " and ".join(
        f"'{trace.text}'" + ("" if trace.file == first.file else f" in {trace.file}")
        for trace in used
    )
    for spare in (trace for trace in bundle if trace not in used):
        differs = ~agrees(spare.values, spare.quantity, spare.unit, values)
        if spare is not best[spare.quantity]:  # nothing says which of two such columns counts
            spare.refuse_where(
                differs,
                f"which does not agree with {text}. If they are other states or traces, name those "
                f"in the headings; or say which count with {IMPORT} --columns, where - skips a "
                "column",
            )
        elif differs.any():  # such as a nominal phase beside re and im
            doubts.setdefault(
                spare.text,
                f"{spare.file}: '{spare.text}' does not agree with {text}, and is not read. If it "
                f"is the one that counts, say so with {IMPORT} --columns, where - skips a column.",
            )
    labels = {name: value for trace in bundle[::-1] for name, value in trace.labels.items()}
    whole = replace(first, text=text, quantity="complex", unit=None, values=values, labels=labels)
    return replace(whole, written_phases=parts.get("phase"))


def agrees(part: np.ndarray, quantity: str, unit: str | None, values: np.ndarray) -> np.ndarray:
    """Where `part` equals that quantity of the complex `values`.

    Without a `unit`, the one that fits best is taken.
    """

    def residuals(unit: str | None) -> np.ndarray:
        own = in_plain_unit(part, unit)
        if quantity == "phase":
            return np.asarray(np.abs(np.abs(values) * np.exp(1j * own) - values))
        return np.asarray(np.abs(own - _PARTS[quantity](values)))

    possible = {"phase": ["deg", "rad"], "magnitude": ["db", "linear"]}.get(quantity, [""])
    least = min(map(residuals, [unit] if unit else possible), key=np.max)
    return np.asarray(least <= _ROUNDING * np.abs(values).max())
