"""The roles of a table's columns, from all its headings together, and each column's trace."""

import re
from collections.abc import Callable, Sequence

from irsctl.formats.reflections.headings import VALUE_ROLES, Heading
from irsctl.formats.reflections.vendor_headers import RUN_NUMBER, original_of

WHOLE = ({"complex"}, {"re", "im"}, {"magnitude", "phase"})  # the best first
_DIRECTION = re.compile(
    r"scan|theta|phi|rot|tilt|az|elev|steer|beam|obli|(?<!co)(?<!x)pol|inc|aoi|feed|[tr]x"
)


def is_whole(roles: set[str | None]) -> bool:
    """Whether columns with these roles give a complex reflection."""
    return any(needed <= roles for needed in WHOLE)


def is_only_an_angle(heading: str) -> bool:
    """Whether a phase's heading says only `angle` or `deg`, so that it may be a direction."""
    return not re.search(r"(?i)pha|arg|(?<![a-z])ph(?![a-z])", heading)


def read_together(headings: Sequence[Heading], repeats: Callable[[int], bool]) -> list[Heading]:
    """The headings, of which those that only sound like a reflection or a place lose their role.

    `repeats(column)` says whether a column's values recur, as those of a setting do.
    """
    originals = {original_of(heading.text) for heading in headings if heading.state == 1}
    headings = [
        h._replace(state=0) if h.trace and h.state is None and h.text in originals else h
        for h in headings
    ]
    numbers = {heading.bracketed for heading in headings} - {None}
    if len(numbers) > 1 and not any(RUN_NUMBER.search(h.text) for h in headings):
        headings = [
            h._replace(state=h.bracketed, bracketed=None) if h.state is None and not h.rest else h
            for h in headings
        ]
    return [
        Heading(heading.text, None)
        if heading.role and _is_aside(index, headings, repeats)
        else heading
        for index, heading in enumerate(headings)
    ]


def _is_aside(index: int, headings: Sequence[Heading], repeats: Callable[[int], bool]) -> bool:
    """Whether the other headings show that this column is no part of the reflection."""
    own, roles = headings[index], [heading.role for heading in headings]
    if own.role in ("row", "column"):  # alone, R and C are a resistor and a capacitor
        return not {"row", "column"} <= {*roles} and len(re.sub(r"\W", "", own.text)) == 1
    if own.role not in VALUE_ROLES:
        return False
    others = [h for i, h in enumerate(headings) if h.role in VALUE_ROLES and i != index]

    def replaced_by(some: list[Heading]) -> bool:
        return own.role in (found := {heading.role for heading in some}) or is_whole(found)

    if _is_relative(own) and replaced_by([h for h in others if not _is_relative(h)]):
        return True
    wide = [h for h in others if h.state is not None or h.labels]
    is_stateless = own.state is None and not own.labels
    if is_stateless and len({(h.state, h.labels) for h in wide}) > 1 and replaced_by(wide):
        return True
    if own.trace:
        return False
    traced = [i for i, heading in enumerate(headings) if heading.trace]
    is_before = bool(traced) and "frequency" in roles[index : traced[0]]  # where solvers put sweeps
    is_angle = own.role == "phase" and is_only_an_angle(own.text)
    alike = [h for h in others if (h.role, h.state, h.labels) == (own.role, own.state, own.labels)]
    is_named = any(h.trace or re.search("(?i)pha", h.text) for h in alike if not _is_relative(h))
    if is_named and (is_before or is_angle):
        return True
    is_odd = is_angle and own.rest and all(heading.rest != own.rest for heading in others)
    if is_odd and _DIRECTION.search(own.rest):
        return True
    return own.role == "phase" and bool(is_odd or is_before) and repeats(index)


def _is_relative(heading: Heading) -> bool:
    return bool(re.search(r"(?i)differen|relative|shift|Δ|\bon ?- ?off|\boff ?- ?on", heading.text))


def trace_names(headings: Sequence[Heading]) -> dict[int, str]:
    """The trace of each column of values.

    Words that were not understood name a trace only where two columns would otherwise be alike.
    """
    values = {i: h for i, h in enumerate(headings) if h.role in VALUE_ROLES}
    for suffix in {h.trace.partition("_")[2] for h in values.values() if h.trace.startswith("TRC")}:
        values |= _as_one_trace(
            {i: h for i, h in values.items() if h.trace.endswith(suffix)}, suffix
        )
    rests: dict[object, set[str]] = {}
    for h in values.values():
        rests.setdefault((h.role, h.state, h.labels, h.trace), set()).add(h.rest)
    clash = any(len(words) > 1 for words in rests.values())
    named = {heading.trace for heading in values.values()} - {""}
    only = named.pop() if len(named) == 1 else ""  # for a bare "Phase" beside "S11 (dB)"
    return {
        index: (f"{h.trace} {h.rest}" if clash else h.trace or only).strip().replace(" ", "_")
        for index, h in values.items()
    }


def _as_one_trace(alike: dict[int, Heading], parameter: str) -> dict[int, Heading]:
    """An analyser shows one parameter's magnitude and its phase as two traces, Trc1 and Trc2."""
    roles = [heading.role for heading in alike.values()]
    traces = {heading.trace for heading in alike.values()}
    if len(traces) == len(roles) == 2 and is_whole(set(roles)):
        return {index: heading._replace(trace=parameter) for index, heading in alike.items()}
    return {}
