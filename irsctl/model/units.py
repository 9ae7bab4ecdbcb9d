"""Numbers and frequencies as people type them."""

import math
import re
from numbers import Real
from typing import Annotated

from pydantic import Field

LIGHT_M_PER_S = 299_792_458.0
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}

Seconds = Annotated[float, Field(ge=0, le=86400)]


def number(given: object) -> float:
    """A finite number, from a number or its text. Raises ValueError."""
    if type(given) in (float, int) and -1e300 < given < 1e300:  # type: ignore[operator]
        return float(given)  # type: ignore[arg-type]
    if isinstance(given, bool) or not isinstance(given, float | int | str | Real):
        raise ValueError(f"{given!r:.60} is not a number")
    try:
        value = float(given.replace("\N{MINUS SIGN}", "-") if isinstance(given, str) else given)
    except (ValueError, OverflowError):
        raise ValueError(f"{given!r:.60} is not a number") from None
    if not math.isfinite(value):
        raise ValueError(f"{given} is not a finite number")
    return value


def numbers(given: object) -> list[float]:
    """Finite numbers, from one, from a sequence, or from text with commas."""
    given = plain(given)
    if isinstance(given, str):
        given = given.strip("()[] ").split(",")
    return [number(item) for item in (given if isinstance(given, list | tuple) else [given])]


def plain(given: object) -> object:
    """NumPy values and ranges as Python lists and numbers."""
    if isinstance(given, range):
        return list(given)
    return given.tolist() if hasattr(given, "tolist") else given


def frequency(given: object) -> float:
    """Hertz, from `5.5e9` or `"5.5GHz"`. Raises ValueError."""
    hint = "Give hertz, or add a unit, as in 5.5e9 or 5.5GHz"
    match = isinstance(given, str) and re.fullmatch(r"(.*?)([kmgt]?hz)\s*", given.lower())
    try:
        value = number(match[1]) * HERTZ[match[2]] if match else number(plain(given))
    except ValueError:
        raise ValueError(f"{given!r:.60} is not a frequency. {hint}") from None
    if not 1e6 <= value <= 1e13:
        raise ValueError(f"{value:g} Hz is outside 1 MHz to 10 THz. {hint}")
    return round(value, 3)  # 4.1 * 1e9 is not 4.1e9


def band(given: object) -> tuple[float, float]:
    """From `(5.2e9, 5.8e9)` or `"5.2GHz,5.8GHz"`. Raises ValueError."""
    ends = given.split(",") if isinstance(given, str) else plain(given)
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError("give the lowest and the highest frequency, as in 5.15GHz,5.875GHz")
    low, high = map(frequency, ends)
    if low >= high:
        raise ValueError("give the lower frequency first")
    return low, high


def show_frequency(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e9:.9g} GHz"
