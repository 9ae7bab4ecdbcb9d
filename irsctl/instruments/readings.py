"""How a receiver's readings are to be taken: their unit, and how many to drop after an update."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from irsctl.errors import InputError, warn
from irsctl.instruments.instrument import (
    Instrument,
    check_callable,
    checked_reading,
    expect_unit,
    takes_captures,
)
from irsctl.model.units import Seconds
from irsctl.model.validation import Checked

MAX_DISCARD = 1000
_DBM_OF_ONE = {"W": 30, "mW": 0}
_LEAST_POWER = 1e-20  # in either unit. It stands in for 0, which has no level in dB.
# Judgements. No real link stays between 0 and 0.5 dB as its states change. And for random states,
# the strongest tenth of the readings begins about 5 dB above the median.
PLAINLY_LINEAR, PERHAPS_LINEAR, _WIDEST_TAIL_DB = 0.5, 1.5, 12
_GIVE_UNIT = 'If they are, give unit="W" or "mW" (--unit); otherwise convert them to dB.'


class ReadingOptions(Checked):
    settle_s: Seconds = 0  # from an update's confirmation to its reading
    unit: Literal["dB", "W", "mW"] = "dB"
    discard: Annotated[int, Field(ge=0, le=MAX_DISCARD)] = 0  # readings, after each update

    def reader(self, measure: Callable[[], Any]) -> Callable[[], Any]:
        """`measure` without its stale readings, and in dB or dBm. An instrument keeps its name."""
        check_callable(measure)
        if takes_captures(measure):
            if self.unit != "dB" or self.discard:
                raise InputError(
                    "unit and discard do not apply to captures, whose samples are IQ or dB and "
                    "whose delay is measured. Drop both."
                )
            return measure

        def read() -> Any:
            for _ in range(self.discard):
                measure()
            reading = measure()
            return reading if self.unit == "dB" else _in_dbm(reading, self.unit)

        if not isinstance(measure, Instrument):
            return read
        expect_unit(measure, self.unit)
        return _Converted(measure, read)


class _Converted(Instrument):
    def __init__(self, instrument: Instrument, read: Callable[[], Any]) -> None:
        self.name, self.frequencies_hz, self._read = (
            instrument.name,
            instrument.frequencies_hz,
            read,
        )

    def __call__(self) -> Any:
        return self._read()


def _in_dbm(reading: object, unit: str) -> Any:
    """A zeroed meter reads slightly below 0 at times. Its noise is then the best guess."""
    values = checked_reading(_number(reading) if isinstance(reading, str) else reading)
    if np.iscomplexobj(values) or values.min(initial=0) <= -1:
        raise InputError(f"unit: the reading {reading!r:.40} is no power in {unit}. Drop the unit.")
    levels = 10 * np.log10(np.maximum(np.abs(values), _LEAST_POWER)) + _DBM_OF_ONE[unit]
    return levels.item() if isinstance(reading, str) or not np.ndim(reading) else levels  # type: ignore[arg-type]


def _number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def check_looks_like_db(values: np.ndarray, of_random_states: bool) -> bool:
    """Refuse readings that are plainly linear, and warn of those that may be. True if it warned.

    In dB, readings would not crowd just above zero.
    """
    if np.iscomplexobj(values) or (values == values.flat[0]).all():
        return False
    is_positive, (median, high) = values.min() >= 0, np.percentile(values, [50, 90])
    has_long_tail = is_positive and median < values.max() / 3
    is_too_wide = has_long_tail and of_random_states and high - median > _WIDEST_TAIL_DB
    if is_too_wide or (is_positive and values.max() < PLAINLY_LINEAR):
        raise InputError(
            f"measure: its readings run from {values.min():.3g} to {values.max():.3g}, which is no "
            f"power in dB. They look like watts or milliwatts. {_GIVE_UNIT}"
        )
    if may_be := np.abs(values).max() < PERHAPS_LINEAR or has_long_tail:
        warn(
            "measure: these look like milliwatts or magnitudes, but are taken as power in dB. "
            + _GIVE_UNIT
        )
    return bool(may_be)
