"""The numbers that instruments give in place of a reading, whether met in a sweep or in a log.

SCPI reserves 9.9E37 for an overload and 9.91E37 for no reading. Other instruments, and drivers,
fill the field with nines: 999.9, -999 or 9.99999E+10.
"""

import re

MAX_DECIBELS = 300  # no power is further from 0 dB
MAX_READING = 1e30  # no quantity at all is larger, but SCPI's markers are
MIN_NINES = 3  # in a marker


def count_nines(value: float) -> int:
    """The number of its significant digits if all of them are nines; otherwise 0."""
    for digits in (6, 15):  # as many as single and double precision keep
        if found := re.match(r"9\.(9*)0*e", f"{abs(value):.{digits - 1}e}"):
            return 1 + len(found[1])
    return 0
