"""The unit that a heading states for a level, and the level in dB."""

import re

import numpy as np

from irsctl.support.arrays import Floats

# Each unit's dB for a factor of ten, and the dB of a value of 1. Powers become dBm, and volts dBV.
LINEAR_UNITS = {
    "w": (10, 30),
    "mw": (10, 0),
    "uw": (10, -30),
    "nw": (10, -60),
    "pw": (10, -90),
    "v": (20, 0),
    "mv": (20, -60),
    "uv": (20, -120),
    "m2": (10, 0),  # a radar cross-section
    "cm2": (10, -40),
    "v2": (10, 0),
    "percent": (10, -20),
    "linear_power": (10, 0),
    "linear_field": (20, 0),
}
_SPELLINGS = {
    "[µμ]|micro": "u",
    "milli": "m",
    "nano": "n",
    "watts?": "(w)",
    "volts?(?!a)": "(v)",
    r"(?<=[mv])(\^2|²)": "2",
    "%": " percent",
    r"(?<![a-z])([munp])[ _-]?\(?([wv])\)?(?![a-z\d])": r"(\1\2)",  # a prefix with its unit
}
_UNIT = re.compile(rf"(?<![a-z])({'|'.join(LINEAR_UNITS)})(?![a-z\d])")
# A lone V also names a polarisation. It is a unit in brackets, after _, / or "in", or by itself.
_MARKED = re.compile(r"(^|[(\[_/]|\bin )\s*[wv](?![a-z\d-])")
_DECIBELS = re.compile(r"(?<![a-z])db|db(?!a)")  # the second leaves out "feedback"


def level_unit(heading: str) -> str | None:
    """A key of LINEAR_UNITS, `db` for any kind of decibels, or None. `heading` is lower case."""
    if _DECIBELS.search(heading):
        return "db"
    for spelling, short in _SPELLINGS.items():
        heading = re.sub(spelling, short, heading)
    found = [unit for unit in _UNIT.findall(heading) if len(unit) > 1 or _MARKED.search(heading)]
    return str(found[-1]) if found else None


def in_decibels(values: Floats, unit: str) -> Floats:
    """Positive values in one of LINEAR_UNITS, as power in dB."""
    per_decade, of_one = LINEAR_UNITS[unit]
    return np.asarray(per_decade * np.log10(values) + of_one)
