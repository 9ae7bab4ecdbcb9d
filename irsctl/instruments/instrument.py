"""What takes a reading: an instrument, or a user's function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from irsctl.errors import DeviceError, InputError, warn
from irsctl.model import units
from irsctl.model.request import Band
from irsctl.model.validation import Checked
from irsctl.support.arrays import Complexes, Floats

_BAND_POINTS = 11


class Trace(Checked):
    """Without a span, an analyser keeps its own sweep, and so its own error correction."""

    span: Band | None = None
    points: Annotated[int, Field(ge=2, le=20001)] = 21
    parameter: Annotated[str, Field(pattern=r"^[Ss][1-9][1-9]$")] = "S21"
    timeout_s: Annotated[float, Field(gt=0, le=3600)] = 30

    @model_validator(mode="after")
    def _points_need_a_span(self) -> Self:
        if "points" in self.model_fields_set and not self.span:
            raise ValueError("points: give a span too, or set the sweep on the instrument")
        return self


def checked_reading(given: object) -> np.ndarray:
    """What a user's function returned, as a flat array of finite real or complex numbers."""
    with suppress(ValueError):
        values = np.asarray(given)
        if values.dtype.kind in "iufc" and np.isfinite(values).all():
            if (np.abs(values.astype(complex)) > 1e30).any():
                raise DeviceError(
                    f"measure: it returned {np.abs(values).max():.3g}, which is how an instrument "
                    "says that it has no valid reading. Check for an overload, and its trigger."
                )
            return values.ravel().astype(complex if values.dtype.kind == "c" else float)
    raise DeviceError(f"measure: it returned {given!r:.60}. Make it return finite numbers.")


def check_decibels(values: np.ndarray) -> None:
    """Real readings are power in dB."""
    if not np.iscomplexobj(values) and abs(extreme := values[np.abs(values).argmax()]) > 300:
        raise InputError(f"measure: {extreme:g} is no power in dB. Convert it.")


def warn_of_milliwatts(values: np.ndarray) -> bool:
    """For some readings of random states. In dB, they would not crowd just above zero."""
    if np.iscomplexobj(values) or (values == values.flat[0]).all():
        return False
    has_long_tail = values.min() >= 0 and np.median(values) < values.max() / 3
    if looks_so := np.abs(values).max() < 1.5 or has_long_tail:
        warn("measure: these look like milliwatts or magnitudes, but are taken as power in dB.")
    return bool(looks_so)


class Instrument(ABC):
    """Call it for a new sweep: one complex value for each of `frequencies_hz`."""

    name: str
    frequencies_hz: Floats

    @abstractmethod
    def __call__(self) -> Complexes: ...

    def close(self) -> None:  # noqa: B027 - not every instrument holds something
        """Free the connection."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def check_callable(measure: object) -> None:
    if not callable(measure):
        raise InputError("measure: give the function itself, without calling it.")


def at_one_frequency(measure: Callable[[], Any], frequency_hz: float) -> Callable[[], Any]:
    """An instrument's point nearest to the frequency; any other function as it is."""
    return chosen_points(measure, frequency_hz, None)[0]


def chosen_points(
    measure: Callable[[], Any], frequency_hz: float, band: tuple[float, float] | None
) -> tuple[Callable[[], Any], tuple[float, ...]]:
    """The same, or some points across a band. Also their frequencies, if an instrument says."""
    check_callable(measure)
    if not isinstance(measure, Instrument):
        if band:
            raise InputError(
                "band: it chooses among an instrument's points. Drop it, and let measure return "
                "a value for each frequency."
            )
        return measure, ()
    swept = measure.frequencies_hz
    for wanted in band or [frequency_hz]:
        if abs((nearest := swept[np.abs(swept - wanted).argmin()]) - wanted) > 0.005 * wanted:
            raise InputError(
                f"the instrument's nearest point to {units.show_frequency(wanted)} is "
                f"{units.show_frequency(nearest)}. Change its span or points."
            )
    across = np.linspace(*band, _BAND_POINTS) if band else np.array([frequency_hz])
    points = np.unique(np.abs(swept - across[:, None]).argmin(axis=1))
    frequencies_hz = tuple(swept[points].tolist())
    if band:
        return lambda: measure()[points], frequencies_hz
    return lambda: measure()[points].item(), frequencies_hz
