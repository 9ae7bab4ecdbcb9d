"""What a heading says in a table of levels against angles."""

import math
import re
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from irsctl.formats.lab.level_units import level_unit
from irsctl.formats.lab.log_readings import LOSS, SET_UP, words
from irsctl.formats.text.numbers import DECIMAL
from irsctl.model.units import HERTZ


class Role(StrEnum):
    ANGLE = "angle"  # one that is not named more exactly
    AZIMUTH = "azimuth"
    ELEVATION = "elevation"
    THETA = "theta"
    PHI = "phi"
    FREQUENCY = "frequency"
    PATTERN = "pattern"  # its number, or its hex
    LEVEL = "level"
    ASIDE = "aside"  # understood, and of no account for the levels: a time or a repeat's number
    REMARK = "remark"  # a phase or a comment, which matters only if it marks another set-up
    UNKNOWN = "unknown"


ANGLES = (Role.ANGLE, Role.AZIMUTH, Role.ELEVATION, Role.THETA, Role.PHI)
LENGTH = "length"  # the unit of a position that is no angle
_TO_DEGREES: dict[str | None, Callable[[float], float]] = {
    "rad": math.degrees,
    "mrad": lambda value: math.degrees(value / 1e3),
    "sin": lambda value: math.degrees(math.asin(value)) if abs(value) <= 1 else math.nan,
}


class Heading(NamedTuple):
    role: Role
    unit: str | None = None  # a key of _TO_DEGREES or of HERTZ, LENGTH, or what `level_unit` gives
    stated: tuple[tuple[Role, float], ...] = ()  # for its whole column, as by Phi='90deg' or p3_dbm
    quantity: str = ""  # the heading without those

    @property
    def is_component(self) -> bool:
        """Whether it names one polarisation, such as a solver lists beside the total."""
        return bool(_COMPONENT.search(self.quantity))

    @property
    def is_of_set_up(self) -> bool:
        """Whether it names a level that is not received, such as the transmitter's power."""
        return bool(SET_UP.search(self.quantity)) and not self.is_component

    def in_plain_unit(self, value: float) -> float:
        """An angle in degrees, or a frequency in hertz if its unit is stated."""
        if self.unit in _TO_DEGREES:
            return _TO_DEGREES[self.unit](value)
        return value * HERTZ.get(self.unit or "", 1)


_PATTERN = "pattern|config(?:uration)?|codeword|code|beam|states?|hex"
# The first that matches counts: `Phase(Theta)` is no angle, and `Abs(Theta)[dBi]` is a level.
_ROLES = {
    Role.ASIDE: words(
        r"ax\W*ratio|axial|^-$|^(?!.*db).*(timestamp|datetime|temperat|repe[at]|(?<![a-z])time)",
        r"std|^(?!.*db).*(?<![a-z])(date|temp|trial|time)",
    ),
    Role.REMARK: words(
        r"^(?!.*(db|gain|power|level)).*(phase|sample|comment)|^phase|phase\W*(deg|rad|°)",
        r"arg|cang|ang_(deg|rad)(?=\()|notes?",
    ),
    Role.LEVEL: words(
        "db|level|pegel|power|gain|rcs|rssi|s21|magn|ampl|reading|directiv|linear|loss",
        "abs|mag|amp|[munpµ]?w|[muµ]?v|watts?|volts?|m2",
    ),
    Role.FREQUENCY: words("freq|hz", "^f"),
    Role.PATTERN: re.compile(rf"^({_PATTERN})[\W_]*(id|no|nr|num|number|index|idx|hex)?\W*$"),
    Role.AZIMUTH: words("azim|azym", "az|azi"),
    Role.ELEVATION: words("elev", "el"),
    Role.THETA: words("theta|θ", "th"),
    Role.PHI: words("φ", "phi"),
    Role.ANGLE: words("angle|winkel|position|degree|°", "deg|m?rad|ang|pos"),
}
_COMPONENT = words("theta|phi|cross|left|right|[lr]hcp|horiz|verti", "xpol|x-pol")
_LENGTH = re.compile(r"[(\[_/] ?(mm|cm|m|inch)\W*$")
_SETTING = re.compile(rf"(?<![a-z])([a-z]\w{{0,30}}) ?[=:] ?'?({DECIMAL}) ?(deg|rad|[kmgt]?hz)?'?")
_CARRIER = re.compile(rf"(?<![\w.])({DECIMAL}) ?([mgt]hz)")  # as in "S21 at 28 GHz"
_OF_THE_INSTRUMENT = re.compile("span|bw|bandw|start|stop|step|rate|^if|offset")
_NUMBERED = re.compile(rf"(?<![a-z\d])(?:p|{_PATTERN})[ _#]?(\d{{1,9}})(?![\d.])")


def settings_in(text: str) -> tuple[list[tuple[Role, float]], str]:
    """The angles, frequency and pattern that lower-case text states, and the rest of the text."""
    stated = []
    for name, value, unit in _SETTING.findall(text):
        setting = understand(f"{name} {unit}")
        is_axis = setting.role in (*ANGLES, Role.FREQUENCY, Role.PATTERN)
        if is_axis and not _OF_THE_INSTRUMENT.search(name):
            stated.append((setting.role, setting.in_plain_unit(float(value))))
    return stated, _SETTING.sub(" ", text).strip()


def understand(text: str) -> Heading:
    """The meaning of a heading in lower case."""
    stated, text = settings_in(text)
    if carrier := _CARRIER.search(text):
        stated.append((Role.FREQUENCY, float(carrier[1]) * HERTZ[carrier[2]]))
        text = _CARRIER.sub(" ", text).strip() or "level"
    role = next((role for role, known in _ROLES.items() if known.search(text)), Role.UNKNOWN)
    if role in (Role.LEVEL, Role.UNKNOWN) and (numbered := _NUMBERED.search(text)):
        stated.append((Role.PATTERN, float(numbered[1])))
        role, text = Role.LEVEL, text.replace(numbered[0], " ")
    if role is Role.UNKNOWN and LOSS.search(text):
        role = Role.LEVEL
    if role in (*ANGLES, Role.UNKNOWN) and _LENGTH.search(text):
        return Heading(Role.UNKNOWN, LENGTH, quantity=text)
    if role in (Role.LEVEL, Role.UNKNOWN):
        return Heading(role, level_unit(text), tuple(stated), text)
    unit = re.search(r"[kmgt]?hz|(?<![a-z])(m?rad(?=ians?|(?![a-z]))|sin(?![a-z]))", text)
    return Heading(role, unit[0] if unit else None, tuple(stated), text)
