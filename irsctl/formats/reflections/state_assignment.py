"""The assignment of states: by the file's own word, a swept parameter, or the files' order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.tabulation import IMPORT
from irsctl.formats.reflections.labels import RUN, SHEET, STATE, TITLE, Value, shown
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.pairing import grouped
from irsctl.formats.reflections.traces import Trace, cw_sweep

BY_FILES = "files"
# A sweep of one of these is of the set-up, and gives no states unless the user says so.
_SET_UP = re.compile(
    r"(?i)theta|phi|θ|φ|scan|incid|^ang(le)?$|azim|elev|^pol|temp|time|date|freq|^run|repe|trial"
    r"|sweep|mesh|pass|sample|point|^pnt|mode|port|dist|power|wavel|lambda|^meas|^trace|^elem"
    r"|^(x|y|n|no|nr|i|ix|iy|t|th|inc|aoi|angles|ch|channel|tile|unit|antenna|pixel|patch)$"
)
_SET_UP_UNIT = re.compile(r"(?i)\d(deg|rad|cel|degc|dbm|[kmgt]?hz|[mun]?s)$")
_TUNING = re.compile(r"(?i)volt|bias|cap|len|size|width|gap|diode|^(c|v|l)(_?[a-z]{1,3})?$")


@dataclass(frozen=True)
class StateAssignment:
    traces: list[Trace]
    states: list[int] | None  # of each trace; None if nothing says
    by: str  # a label's name, or BY_FILES

    def account(self) -> list[str]:
        """For each state, the file, the columns and the parameters that it came from."""
        varying = _varying(self.traces)
        lines = []
        by_state = grouped(zip(self.states or (), self.traces, strict=False), lambda pair: pair[0])
        for state in sorted(set(self.states or ())):
            first, files = by_state[state][0][1], {trace.file for _, trace in by_state[state]}
            more = f" and {len(files) - 1} more file(s)" if len(files) > 1 else ""
            own = {k: v for k, v in first.labels.items() if k in varying and k != RUN}
            at = shown(own | {k: v for k, v in first.labels.items() if k == self.by})
            lines.append(f"{first.file}{more}: {first.text}" + (f" at {at}" if at else ""))
        return lines

    def notes(self) -> dict[str, str]:
        """The same account, as a calibration's note."""
        lines = [f"{state} is {line:.180}" for state, line in enumerate(self.account())]
        return {"states": " | ".join(lines)}


def selected(traces: Sequence[Trace], how: ReadOptions) -> list[Trace]:
    """The traces that --where keeps."""
    for condition in how.where:
        given, _, text = (part.strip() for part in condition.partition("="))
        name = _label_named(traces, given, "--where")
        value = _value_named(traces, name, text, "--where")
        traces = [trace for trace in traces if trace.labels.get(name, value) == value]
    return list(traces)


def assign_states(traces: list[Trace], how: ReadOptions, in_order: bool) -> StateAssignment:
    """Assigns a state to each trace. `in_order` says that each file listed is one state."""
    if how.states and how.states != BY_FILES:
        result = _as_the_user_says(traces, how.states)
    elif not how.states and any(STATE in trace.labels for trace in traces):
        result = StateAssignment(traces, _stated(traces, how.one_based), STATE)
    elif not how.states and (name := _swept(traces)):
        result = StateAssignment(traces, _ranked(traces, name), name)
    elif in_order or how.states:
        files = {file: state for state, file in enumerate(dict.fromkeys(t.file for t in traces))}
        if not how.states:
            _check_order(list(files))
            _check_titles(traces, files)
        result = StateAssignment(traces, [files[trace.file] for trace in traces], BY_FILES)
    else:
        return StateAssignment(traces, None, BY_FILES)
    pairs = zip(result.traces, result.states or (), strict=True)
    for alike in grouped(pairs, lambda pair: (pair[0].file, pair[1])).values():
        if _overlap(own := [trace for trace, _ in alike]) and (names := _varying(own)):
            options = " ".join(
                f"--where {_option(name, own[0].labels.get(name))}" for name in names
            )
            raise InputError(
                f"{own[0].file}: state {alike[0][1]} has several values of {_listed(own, names)}. "
                f"Choose one, as in {IMPORT} {options}."
            )
    return result


def _as_the_user_says(traces: list[Trace], given: str) -> StateAssignment:
    name, _, listed = (part.strip() for part in given.partition("="))
    name = _label_named(traces, name, "--states")
    if without := [trace for trace in traces if name not in trace.labels]:
        raise InputError(
            f"{without[0].file}: {without[0].text} has no {name}. Give files of one kind."
        )
    values = [_value_named(traces, name, text, "--states") for text in listed.split(",") if listed]
    if len(set(values)) < len(values):
        raise InputError(f"--states: {listed} names a value twice. Give each state its own.")
    states = {value: state for state, value in enumerate(values or _rising(traces, name))}
    kept = [trace for trace in traces if trace.labels[name] in states]
    return StateAssignment(kept, [states[trace.labels[name]] for trace in kept], name)


def _stated(traces: list[Trace], one_based: bool) -> list[int]:
    """The states that the files themselves give."""
    have = [STATE in trace.labels for trace in traces]
    if not all(have):
        raise InputError(
            f"{traces[have.index(True)].file} gives states, but {traces[have.index(False)].file} "
            "does not. Give files of one kind, or --states files."
        )
    for trace in traces:
        if not re.fullmatch(r"\d+(\.0)?", str(trace.labels[STATE].key)):
            raise InputError(
                f"{trace.file}: the state {trace.labels[STATE].text} is no whole number. Put the "
                f"states in order with {IMPORT} --states state=A,B."
            )
    states = [int(trace.labels[STATE].key) for trace in traces]
    # 00, 01, 10 and 11 leave gaps as decimal numbers, and none as binary ones.
    if all(re.fullmatch("[01]+", str(state)) for state in set(states)):
        binary = [int(str(state), 2) for state in states]
        if max(binary) + 1 == len(set(binary)):
            return binary
    return [state - 1 for state in states] if one_based and min(states) == 1 else states


def _swept(traces: list[Trace]) -> str | None:
    """The parameter that tells apart a file's traces of the same frequencies and elements."""
    crowded = next((own for own in grouped(traces, lambda t: t.file).values() if _overlap(own)), [])
    if not (names := _varying(crowded)):
        return None
    file = crowded[0].file
    names = [name for name in names if name not in (RUN, SHEET)] or names
    fitting = [name for name in names if _could_be_states(crowded, name)]
    enough = [
        name
        for name in fitting
        if all(name in trace.labels for trace in traces) and _tells_apart(crowded, name)
    ]
    enough = [name for name in enough if re.match("(?i)volt|bias", name)] or enough
    if len({tuple(_ranks(crowded, name)) for name in enough}) == 1:
        return enough[0]
    if crowded[0].frequencies_hz is None and re.match("(?i)time", names[0]):
        raise cw_sweep(file)
    best, first = (enough or fitting or names)[0], crowded[0].labels
    # With two diodes, say, every combination is a state.
    is_tuning = len(fitting) == len(names) > 1 and not enough
    runs = " Or take each run as a state: --states run." if is_tuning and RUN in first else ""
    fixed = [] if enough else [name for name in names if name != best]
    others = "".join(f" --where {_option(name, first.get(name))}" for name in fixed)
    if any(isinstance(value.key, str) for value in _values(crowded, best)):
        best += "=" + ",".join(value.text for value in _values(crowded, best)[:16])
    raise InputError(
        f"{file}: it sweeps {_listed(crowded, names)}. Say which gives the states with --states, "
        f"and fix any other with --where, as in {IMPORT} --states {_option(best, None)}{others}."
        + runs
    )


def says_what_it_sweeps(name: str) -> bool:
    """Whether the name is known as one of the set-up or of a cell's tuning."""
    return bool(_SET_UP.search(name) or _TUNING.search(name))


def _tells_apart(traces: list[Trace], name: str) -> bool:
    return not any(map(_overlap, grouped(traces, lambda trace: trace.labels[name]).values()))


def _could_be_states(traces: list[Trace], name: str) -> bool:
    values = _values(traces, name)
    if _SET_UP.search(name) or any(isinstance(value.key, str) for value in values):
        return False
    if _SET_UP_UNIT.search(values[0].text) and "rot" not in name.lower():
        return False
    # Without a frequency, any column that nobody understood would pass for a sweep.
    has_unit = values[0].text[-1].isalpha()
    return len(traces[0].values) > 1 or has_unit or bool(_TUNING.search(name))


def _ranked(traces: list[Trace], name: str) -> list[int]:
    """Each trace's rank among the parameter's values, which may differ between elements."""
    states: dict[Trace, int] = {}
    for own in grouped(traces, lambda t: t.rows is None or t.file).values():
        states |= zip(own, _ranks(own, name), strict=True)
    for file, own in grouped(traces, lambda t: t.file).items():
        met = _values(own, name)
        if met != _rising(own, name) and met[0].text.lower() not in ("on", "off"):
            listed = ",".join(value.text for value in met[:16]) + ",..." * (len(met) > 16)
            raise InputError(
                f"{file}: the values of {name} do not rise from line to line, so the states' order "
                f"is unclear. Add a `state` column; or give {IMPORT} "
                f"--states {_option(name, None)} for rising values, "
                f"or --states {_option(f'{name}={listed}', None)}."
            )
    return [states[trace] for trace in traces]


def _check_order(names: list[str]) -> None:
    """Refuses files in a shell's order, which has state10 before state2, or even before state1."""
    found = (re.findall(r"\d{1,9}(?:[.p]\d{1,9})?", name) for name in names)  # 0p5 is 0.5
    numbers = [[float(number.replace("p", ".")) for number in own] for own in found]
    lower = [name.lower() for name in names]
    collations = names, lower, *([re.sub(r"[\W_]", gap, n) for n in lower] for gap in ("", " "))
    is_series = len({re.sub(r"[\d.]+", "", name) for name in lower}) < len(names)
    if numbers != sorted(numbers) and is_series and any(c == sorted(c) for c in collations):
        shown_names = ", ".join(Path(name).name for name in names[:4])
        raise InputError(
            f"the files are in alphabetical order ({shown_names}, ...), which is not the order of "
            "their numbers. List them in the order of their states; or, if those numbers are the "
            "states, give --pattern with {state}. If this order is right, give --states files."
        )


def _check_titles(traces: list[Trace], states: dict[str, int]) -> None:
    """Refuses or warns of files that are listed in another order than their titles suggest."""
    titles = {trace.file: trace.labels[TITLE] for trace in traces if TITLE in trace.labels}
    keys = [value.key for value in titles.values() if not isinstance(value.key, str)]
    if len(set(keys)) == len(states) and keys != sorted(keys):
        said = ", ".join(f"{file} is {value.text}" for file, value in list(titles.items())[:4])
        doubt = (
            f"the files are not in the order of the states that they name: {said}. Give --states "
            f"{TITLE} to go by those, or --states files to go by this order."
        )
        # Titles such as ON and OFF, or State 2 and State 1, leave open which is state 0.
        is_numbered = all(value.text.isdecimal() for value in titles.values())
        if is_numbered and sorted(keys) == list(range(len(keys))):
            raise InputError(doubt)
        warn(f"{doubt} They are read in this order.")
        return
    switches = [re.findall(r"(?<![a-z])(on|off)(?![a-z])", Path(f).name.lower()) for f in states]
    if switches == [["on"], ["off"]]:
        warn(
            f"{next(iter(states))} comes first, so on is state 0. If off is, list that first; "
            "--states files says that this is meant."
        )


def _overlap(traces: list[Trace]) -> bool:
    """Whether two of the traces share a frequency and an element."""
    if len(traces) < 2:
        return False
    points = np.concatenate([np.unique(trace.points, axis=0) for trace in traces])
    return len(np.unique(points, axis=0)) < len(points)


def _varying(traces: Sequence[Trace]) -> list[str]:
    """The labels, other than the frequency, that differ between the traces."""
    names = dict.fromkeys(name for trace in traces for name in trace.labels)
    return [
        name
        for name in names
        if len({trace.labels.get(name) for trace in traces}) > 1
        and name.lower() not in ("freq", "frequency")
    ]


def _values(traces: Sequence[Trace], name: str) -> list[Value]:
    return list(dict.fromkeys(trace.labels[name] for trace in traces if name in trace.labels))


def _rising(traces: Sequence[Trace], name: str) -> list[Value]:
    """The parameter's values in rising order, or in the file's order if some are words."""
    values = _values(traces, name)
    has_words = any(isinstance(value.key, str) for value in values)
    return values if has_words else sorted(values, key=lambda value: value.key)


def _ranks(traces: Sequence[Trace], name: str) -> list[int]:
    rank = {value: index for index, value in enumerate(_rising(traces, name))}
    return [rank[trace.labels[name]] for trace in traces]


def _label_named(traces: Sequence[Trace], given: str, option: str) -> str:
    names = list(dict.fromkeys(name for trace in traces for name in trace.labels))
    if not (matches := [name for name in names if name.lower() == given.lower()]):
        raise InputError(
            f"{option}: the files have no parameter '{given}'. "
            f"They have {', '.join(names[:40]) or 'none'}."
        )
    return given if given in matches else matches[0]


def _value_named(traces: Sequence[Trace], name: str, text: str, option: str) -> Value:
    if len(matches := [value for value in _values(traces, name) if value.is_meant_by(text)]) != 1:
        raise InputError(f"{option}: '{text}' is not one of {_listed(traces, [name])}. Name one.")
    return matches[0]


def _listed(traces: Sequence[Trace], names: Sequence[str]) -> str:
    def one(name: str) -> str:
        texts = [value.text for value in _values(traces, name)]
        return f"{name} ({', '.join(texts[:8])}{', ...' if len(texts) > 8 else ''})"

    return " and ".join(map(one, names[:8]))


def _option(name: str, value: Value | None) -> str:
    text = f"{name}={value.text}" if value else name
    return text if re.fullmatch(r"[\w=.,+-]+", text) else f"'{text}'"
