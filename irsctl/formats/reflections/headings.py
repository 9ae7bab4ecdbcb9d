"""What a column's heading says that the column holds."""

import re
from functools import lru_cache
from typing import NamedTuple

from irsctl.formats.reflections.labels import Value, split_labels
from irsctl.formats.reflections.vendor_headers import TRACE_NAME, respelled
from irsctl.formats.text.numbers import STATE_NAMES
from irsctl.model.units import HERTZ

VALUE_ROLES = ("complex", "re", "im", "magnitude", "phase")


def _table(**meanings: str) -> dict[str, str]:
    """Maps each of the words to its meaning."""
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


_VALUE_WORDS = _table(
    re="re real",
    im="im imag imaginary",
    magnitude="mag magn magnitude magnitudes amp ampl amplitude amplitudes abs logmag linmag",
    phase="phase phases ph pha ang angle arg cang",
)
_UNIT_WORDS = _table(
    db="db logmag",
    linear="lin linear linmag",
    percent="percent",
    deg="deg degree degrees",
    rad="rad radian radians",
)
_ROLE_OF_UNIT = _table(magnitude="db linear", phase="deg rad")
_KEY_WORDS = _table(
    frequency="f freq freqs frequency frequencies frequenz",
    row="row rows r",
    column="column columns col c",
    state="state code",
    voltage="voltage bias volts",
    element="element elem cell index idx id",
)
_FILLER = {"gamma", "reflection", "refl", "coefficient", "coeff", "state", "s", "w", "in", "of"}
_FILLER |= {"part", "wrapped", "unwrapped"}
_KEY_FILLER = {"index", "idx", "id", "number", "no", "nr", "num", "v", "in", "bias", "voltage"}
# A column with one of these words describes the reflection's error or the set-up instead.
_ERRORS = {"std", "sigma", "uncertainty", "err", "error", "diff", "delta"}
_IMPEDANCES = {"impedance", "imp", "z", "zin", "admittance", "ohm", "ohms"}
_NOT_A_REFLECTION = _ERRORS | _IMPEDANCES | {"incidence", "incident"}
_OTHER_LEVELS = {"snr", "noise", "ripple", "isolation", "tx", "cable", "mm"}
_FREQUENCY_WORDS = {"freq", "freqs", "frequency", "frequencies", "frequenz"}
_STATE_WORDS = "state|code|schalter|switch"

# These change a value's sign or scale in ways that a heading does not pin down.
UNCLEAR = re.compile(
    r"(?i)loss|atten|squar|power|²|\^\s*2|π|(?<![a-z])(pi|lag)(?![a-z])|delay|db10"
)

# Beside phases alone, a column of such a name may be their magnitude.
LIKE_MAGNITUDE = re.compile(
    r"(?i)gain|loss|betrag|refl|transm|level|rho|gamma|s_?\d,?\d|(?<![a-z])[amr](?=_|\d|$)"
)


class Heading(NamedTuple):
    text: str
    role: str | None  # a value role, a key of the table, or None for a column that is not read
    unit: str | None = None
    state: int | None = None  # in the wide form, where each state has its own columns
    trace: str = ""  # such as S21
    rest: str = ""  # the words that were not understood
    labels: tuple[tuple[str, Value], ...] = ()  # the parameters that it names
    bracketed: int | None = None  # a number in brackets: a state, a solver's run, or the unit 1


@lru_cache(maxsize=4096)  # the search for a table asks about the same cells many times
def understand(text: str, is_complex: bool = False) -> Heading:
    """The meaning of a heading. `is_complex` says that the column's cells are complex numbers."""
    if not is_complex and not text.strip("+-.,eE0123456789 "):  # a row of numbers is passed quickly
        return Heading(text, None)
    labels, bare = split_labels(respelled(text))
    for name, value in list(labels.items()):
        if value.text.lower() in ("on", "off") or (
            re.search(rf"(?i)({_STATE_WORDS})$", name) and re.fullmatch(r"(?i)\d+|a|b", value.text)
        ):
            bare += f" state {labels.pop(name).text}"
    spaced = re.sub(r"dB|\bD B\b|[kMGT]?Hz", lambda m: f" {m[0].lower().replace(' ', '')} ", bare)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\b[AB])(?=[A-Z][a-z])", " ", spaced).lower()
    spaced = spaced.replace("°", " deg ").replace("%", " percent ").replace("∠", " phase ")
    spaced = re.sub(r"\|(.*)\|", r" abs \1 ", spaced).replace("γ", " gamma ").strip()  # noqa: RUF001
    trace = ""
    if found := TRACE_NAME.search(bare.lower().strip()):
        trace = trace_name(found[0])
        spaced = re.sub(r"\s*".join(map(re.escape, found[0])), " ", spaced, count=1)
    bracketed = None if re.search(_STATE_WORDS, spaced) else re.search(r"\((\d{1,6})\)", spaced)
    words = _words(spaced.replace(bracketed[0], " ") if bracketed else spaced)
    if not (heading := _as_value(text, bare, words, trace, is_complex)):
        return _as_key(text, _words(spaced))
    number = int(bracketed[1]) if bracketed else None
    return heading._replace(labels=tuple(labels.items()), bracketed=number)


def may_be_magnitude(heading: Heading) -> bool:
    """Whether a column that has no role is named as a reflection's magnitude might be."""
    words = _words(heading.text.lower())
    if heading.role or (_NOT_A_REFLECTION | _OTHER_LEVELS).intersection(words):
        return False
    return heading.unit == "db" or bool(LIKE_MAGNITUDE.search(heading.text))


def without_quantities(name: str) -> str:
    """The name without words such as dB or phase, so that off_db and off_phase become alike."""
    words = _words(re.sub(r"dB|(?<=[a-z])(?=[A-Z])", lambda m: f" {m[0]} ", name).lower())
    return " ".join(word for word in words if word not in _VALUE_WORDS | _UNIT_WORDS)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?", text)


def trace_name(text: str) -> str:
    """One spelling for S21, s2,1, S[2,1] and S(2,1)."""
    return re.sub(r"^([SZY])_?\(?(\d),?(\d)\)?$", r"\1\2\3", re.sub(r"[][ ]", "", text.upper()))


def _as_value(
    text: str, bare: str, words: list[str], trace: str, is_complex: bool
) -> Heading | None:
    """The heading as a part of a reflection, or None if its words do not name exactly one."""
    roles = {_VALUE_WORDS[word] for word in words if word in _VALUE_WORDS}
    units = {_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS}
    states = [STATE_NAMES[word] for word in words if word in STATE_NAMES]
    states += [int(word) for word in words if re.fullmatch(r"\d{1,3}|[01]{4,8}", word)]
    known = (
        _VALUE_WORDS.keys() | _UNIT_WORDS.keys() | _FILLER | ({"g", "r"} if is_complex else set())
    )
    rest = [word for word in words if word not in known]
    unknown = [word for word in rest if word not in STATE_NAMES and not word.isdecimal()]
    if is_complex:
        is_other = roles or units - {"linear"} or {"z", "y", "zin", "yin"}.intersection(words)
        roles = set() if is_other else {"complex"}
    elif not roles and (trace or not unknown):
        roles = {_ROLE_OF_UNIT[unit] for unit in units if unit in _ROLE_OF_UNIT}
    if len(roles) != 1 or len(units) > 1 or _NOT_A_REFLECTION.intersection(words):
        return None
    role, unit = roles.pop(), next(iter(units), None)
    if unit and _ROLE_OF_UNIT.get(unit, "magnitude") != role and unit != "linear":
        return None
    named = re.findall(rf"(?:{_STATE_WORDS})\W*(\d{{1,3}}|[01]{{4,8}})\b", bare.lower())
    if len(named) == 1:
        return Heading(text, role, unit, int(named[0]), trace, " ".join(unknown))
    # Beside other words, a number may be anything: a frequency, a voltage, a run.
    if len(states) == 1 and not (unknown and any(word[0].isdigit() for word in rest)):
        return Heading(text, role, unit, states[0], trace, " ".join(unknown))
    return Heading(text, role, unit, None, trace, " ".join(rest))


def _as_key(text: str, words: list[str]) -> Heading:
    """The heading as a frequency, an element's place or a state; or without a role."""
    units = [word for word in words if word in HERTZ]
    words = [word for word in words if word not in HERTZ] or ["f"] * len(units)
    if _FREQUENCY_WORDS & {*words} or (units and words[0] in ("f", "stimulus")):
        return Heading(text, "frequency", units[0] if units else None)
    if words and words[0] in _KEY_WORDS and _KEY_FILLER.issuperset(words[1:]):
        return Heading(text, _KEY_WORDS[words[0]], units[0] if units else None)
    return Heading(text, None, units[0] if units else "db" if "db" in words else None)
