"""What tells a file's traces apart: a state, or the value of a parameter such as C=0.1pF."""

import math
import re
from dataclasses import dataclass, field

from irsctl.formats.text.numbers import DECIMAL, STATE_NAMES

STATE, RUN, SHEET = "state", "run", "sheet"
TITLE = "title"  # a state that a file names for the whole of itself

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "c": -2, "k": 3, "M": 6}
_PREFIXES |= {"G": 9, "T": 12}
_SI_UNIT = rf"([{''.join(_PREFIXES)}]?)(?:Hz|[FHVAm]|[oO]hm|Ω)"
_INCHES_M = {"mil": 25.4e-6, "in": 25.4e-3}
_ASSIGNMENT = re.compile(
    rf"(?<![\w$.])([A-Za-z_$][\w$.]{{0,60}}) ?= ?"
    rf"""('[^']*'|"[^"]*"|{DECIMAL}(?:\w+| {_SI_UNIT}\b)?|\w+)"""
)
_BARE = re.compile(r"(?<![\d.])(-?\d+(?:\.\d+)?) ?([fpn]F|m?V|[muµ]m|[pn]H)(?![a-zA-Z])")
_KIND_OF_UNIT = {"F": "capacitance", "V": "voltage", "m": "length", "H": "inductance"}
_STATE_TITLE = re.compile(
    r"(?i)(?:state|code)[\s_:=]*(\d{1,8}|on|off)"
    r"|(?:(?:pin|diodes?|switch)[\s_:]*){0,2}(on|off)(?:[\s_]*state)?"
)


@dataclass(frozen=True)
class Value:
    """A parameter's value. 0.1pF equals 100fF, though their texts differ."""

    key: float | str  # in SI units, where it is a number
    text: str = field(compare=False)

    def is_meant_by(self, text: str) -> bool:
        """Whether the user's text names this value, with or without its unit."""
        bare = re.match(DECIMAL, self.text)
        return value_of(text) in (self, value_of(bare[0]) if bare else self)


Labels = dict[str, Value]


def value_of(text: str) -> Value:
    text = text.strip().strip("'\"").replace("\N{MINUS SIGN}", "-")
    if text.lower() in ("off", "on"):
        return Value(STATE_NAMES[text.lower()], text)
    found = re.fullmatch(rf"({DECIMAL}) ?([^\W\d]*)", text.replace(",", "."))
    if not found or not math.isfinite(float(found[1])):
        return Value(text.lower(), text)
    prefixed = re.fullmatch(_SI_UNIT, found[2])
    scale = 10.0 ** _PREFIXES.get(prefixed[1], 0) if prefixed else _INCHES_M.get(found[2], 1)
    return Value(float(f"{float(found[1]) * scale:.12g}"), found[1] + found[2])


def state_value(state: int) -> Value:
    return Value(state, str(state))


def split_labels(text: str) -> tuple[Labels, str]:
    """The parameters in a heading, and the rest of it."""
    labels = {found[1]: value_of(found[2]) for found in _ASSIGNMENT.finditer(text)}
    text = _ASSIGNMENT.sub(" ", text)
    labels |= {_KIND_OF_UNIT[found[2][-1]]: value_of(found[0]) for found in _BARE.finditer(text)}
    return labels, _BARE.sub(" ", text)


def title_labels(line: str) -> Labels:
    """The labels on a line of their own, as `#Parameters = {C=0.1; h=2}` or `State 1`."""
    line = line[:10_000].strip(' \t#!%/,;"')
    if state := _STATE_TITLE.fullmatch(line):
        return {STATE: value_of(state[1] or state[2])}
    if listed := re.fullmatch(r"(?i)parameters ?= ?\{(.*)}", line):
        pairs = (item.partition("=") for item in listed[1].split(";"))
        return {name.strip(): value_of(value) for name, equals, value in pairs if equals}
    labels, rest = split_labels(line)
    return {} if re.search(r"\w", rest) else labels


def shown(labels: Labels) -> str:
    return " ".join(f"{name}={value.text}" for name, value in labels.items())
