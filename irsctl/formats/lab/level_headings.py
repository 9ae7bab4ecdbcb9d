"""What a heading says in a table of levels against angles."""

import math
import re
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
    ASIDE = "aside"  # understood, and of no account for the levels: a time, a phase, a repeat
    UNKNOWN = "unknown"


ANGLES = (Role.ANGLE, Role.AZIMUTH, Role.ELEVATION, Role.THETA, Role.PHI)
LENGTH = "length"  # the unit of a position that is no angle


class Heading(NamedTuple):
    role: Role
    unit: str | None = None  # rad, LENGTH, a key of HERTZ, or what `level_unit` gives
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
        return math.degrees(value) if self.unit == "rad" else value * HERTZ.get(self.unit or "", 1)


_PATTERN = "pattern|config(?:uration)?|codeword|code|beam|states?|hex"
# The first that matches counts: `Phase(Theta)` is no angle, and `Abs(Theta)[dBi]` is a level.
_ROLES = {
    Role.ASIDE: words(
        r"ax\W*ratio|axial|^-$|^(?!.*db).*(phase|time|date|temp|repe[at]|trial|sample|comment)",
        "arg|cang|ang_(deg|rad)(?=\\()|std|notes?",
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
    Role.ANGLE: words("angle|winkel|position|degree|°", "deg|rad|ang|pos"),
}
_COMPONENT = words("theta|phi|cross|left|right|[lr]hcp|horiz|verti", "xpol|x-pol")
_LENGTH = re.compile(r"[(\[_/] ?(mm|cm|m|inch)\W*$")
_SETTING = re.compile(rf"(?<![a-z])([a-z]\w{{0,30}}) ?= ?'?({DECIMAL}) ?(deg|rad|[kmgt]?hz)?'?")
_NUMBERED = re.compile(rf"(?<![a-z\d])(?:p|{_PATTERN})[ _#]?(\d{{1,9}})(?![\d.])")


def understand(text: str) -> Heading:
    """The meaning of a heading in lower case."""
    stated = []
    for found in _SETTING.finditer(text):
        setting = understand(f"{found[1]} {found[3] or ''}")
        if setting.role in (*ANGLES, Role.FREQUENCY, Role.PATTERN):
            stated.append((setting.role, setting.in_plain_unit(float(found[2]))))
    text = _SETTING.sub(" ", text).strip()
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
    unit = re.search(r"[kmgt]?hz|(?<![a-z])rad(?=ians?|(?![a-z]))", text)
    return Heading(role, unit[0] if unit else None, tuple(stated), text)
