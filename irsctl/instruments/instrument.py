"""What takes a reading: an instrument, or a user's function."""

import atexit
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, model_validator

from irsctl.errors import DeviceError, InputError, warn
from irsctl.instruments.capture.recorders import MAX_RATE_HZ, checked_rate
from irsctl.instruments.dialects import DIALECTS
from irsctl.model import units
from irsctl.model.markers import MAX_DECIBELS, MAX_READING
from irsctl.model.request import Band
from irsctl.model.validation import Checked
from irsctl.support.arrays import Floats

_BAND_POINTS = 11  # the most points that `optimize` reads across a band; a judgement
_DOUBT = "Its settings may not be as they were found."


def _dialect(given: str) -> str:
    if given.lower() not in DIALECTS:
        raise ValueError(f"give one of {', '.join(DIALECTS)}, not {given!r:.40}")
    return given.lower()


def _query(given: str) -> str:
    """It is sent as it is. A line break would start another message, with an answer of its own."""
    given = given.strip()
    if not (given.isascii() and given.isprintable() and "?" in given and len(given) <= 1000):
        raise ValueError(
            "give one line of up to 1000 ASCII characters that asks for a number, such as "
            '"INIT:CONT OFF;:READ?". Join commands with semicolons'
        )
    return given


class InstrumentSettings(Checked):
    """How an instrument is to take its readings.

    Without a span, an analyser keeps its own sweep, and so its own error correction.
    """

    span: Band | None = None
    points: Annotated[int, Field(ge=2, le=20001)] = 21
    parameter: Annotated[str, Field(pattern=r"^[Ss][1-9][1-9]$")] = "S21"
    timeout_s: Annotated[float, Field(gt=0, le=3600)] = 30
    dialect: Annotated[str, AfterValidator(_dialect)] | None = None
    query: Annotated[str, AfterValidator(_query)] | None = None
    # For captures. With a dwell, an analyser sweeps against time.
    dwell_s: Annotated[float, Field(ge=0.001, le=1)] | None = None
    rate_hz: Annotated[float, PlainValidator(checked_rate)] | None = None
    offset_hz: Annotated[float, Field(ge=-MAX_RATE_HZ, le=MAX_RATE_HZ)] | None = None
    bandwidth_hz: Annotated[float, Field(gt=0, le=MAX_RATE_HZ)] | None = None

    @model_validator(mode="after")
    def _points_need_a_span(self) -> Self:
        if "points" in self.model_fields_set and not self.span:
            raise ValueError("points: give a span too, or set the sweep on the instrument")
        if self.query and (self.span or self.dialect or self.parameter.upper() != "S21"):
            raise ValueError(
                "query: it reads one number, as the instrument is set. Drop span, points, "
                "parameter and dialect"
            )
        if self.dwell_s and (self.span or self.query):
            raise ValueError(
                "dwell_s: a capture records one frequency against time. Drop span and query, or "
                "drop dwell_s (--capture-dwell)"
            )
        return self


def checked_reading(given: object) -> np.ndarray:
    """What a user's function returned, as a flat array of finite real or complex numbers."""
    with suppress(ValueError):
        values = np.asarray(given)
        if values.dtype.kind in "iufc" and np.isfinite(values).all():
            if (np.abs(values.astype(complex)) > MAX_READING).any():
                raise DeviceError(
                    f"measure: it returned {np.abs(values).max():.3g}, which is how an instrument "
                    "says that it has no valid reading. Check for an overload, and its trigger."
                )
            return values.ravel().astype(complex if values.dtype.kind == "c" else float)
    raise DeviceError(f"measure: it returned {given!r:.60}. Make it return finite numbers.")


def check_decibels(values: np.ndarray) -> None:
    """Refuse a real reading that is too large to be a power in dB."""
    extreme = values[np.abs(values).argmax()]
    if not np.iscomplexobj(values) and abs(extreme) > MAX_DECIBELS:
        raise InputError(
            f"measure: {extreme:g} is no power in dB. Convert it; or, if the instrument gives that "
            "in place of a reading, check for an overload."
        )


class Instrument(ABC):
    """Call it for a new sweep: one complex value for each of `frequencies_hz`.

    One that was opened with a query returns that query's number.
    """

    name: str
    frequencies_hz: Floats
    _takes_captures = False  # if so, it must reach the reading loop unwrapped
    _is_taken_as_db = True  # unless a procedure was told that its readings are linear
    _opened_with: Mapping[str, Any] = {}  # its address and settings, for a log's provenance

    @abstractmethod
    def __call__(self) -> Any: ...

    def close(self) -> None:  # noqa: B027 - not every instrument holds something
        """Put back what was changed on it, and free the connection."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def takes_captures(measure: object) -> bool:
    """Whether it is an instrument whose readings are cut from captures."""
    return isinstance(measure, Instrument) and measure._takes_captures  # noqa: SLF001 - not public


def expect_unit(instrument: Instrument, unit: str) -> None:
    """A meter warns of readings that look like watts, unless it is told that they are."""
    instrument._is_taken_as_db = unit == "dB"  # noqa: SLF001 - no part of its public face


def note_opening(instrument: Instrument, keys: Mapping[str, Any]) -> Instrument:
    """Remember the address and the settings that it was opened with."""
    instrument._opened_with = {k: v for k, v in keys.items() if v is not None}  # noqa: SLF001
    return instrument


def opened_with(instrument: Instrument) -> dict[str, Any]:
    return dict(instrument._opened_with)  # noqa: SLF001 - no part of its public face


class Borrowed(Instrument):
    """An instrument whose settings irsctl changes.

    They are put back on closing, after a fault or Ctrl-C, when its address is opened again, and
    when Python exits.
    """

    _open: ClassVar[dict[str, "Borrowed"]] = {}

    def __init__(self, address: str) -> None:
        self._address, self._is_new = address, True
        if earlier := self._open.get(address):
            earlier.close()

    def close(self) -> None:
        if doubt := self._hand_back(after_fault=False):
            warn(doubt)

    @abstractmethod
    def _restore(self, after_fault: bool) -> None:
        """Put the settings back. After a fault the instrument may be gone, so wait briefly."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """After any failure a late reply could pass for the next one, so the connection ends."""
        if self._is_new:
            self._is_new, self._open[self._address] = False, self
            atexit.register(self.close)  # after pyvisa's own, so that it runs before
        if self._open.get(self._address) is not self:
            raise DeviceError(f"{self._address}: the connection is closed. Open it again.")
        try:
            yield
        except DeviceError as error:
            doubt = self._hand_back(after_fault=True)
            raise DeviceError(f"{error}\n{doubt}" if doubt else str(error)) from error
        except BaseException:
            self.close()
            raise

    def _hand_back(self, after_fault: bool) -> str | None:
        if self._open.get(self._address) is not self:
            return None
        del self._open[self._address]
        atexit.unregister(self.close)
        try:
            self._restore(after_fault)
        except DeviceError as error:
            return _DOUBT if after_fault else f"{_DOUBT} {error}"
        except KeyboardInterrupt:
            warn(f"{self._address}: the wait for it was cut short. {_DOUBT}")
            raise
        finally:
            self._disconnect()
        return None


class _MeanAtEachFrequency(Instrument):
    def __init__(self, analyser: Instrument) -> None:
        self._analyser, self.name = analyser, analyser.name
        self.frequencies_hz, self._groups, self._counts = np.unique(
            analyser.frequencies_hz, return_inverse=True, return_counts=True
        )

    def __call__(self) -> np.ndarray:
        values = np.ravel(self._analyser())
        sums = np.zeros(len(self._counts), values.dtype)
        np.add.at(sums, self._groups, values)
        return np.asarray(sums / self._counts)


def without_repeats(measure: Callable[[], Any]) -> Callable[[], Any]:
    """An instrument's points that share a frequency, as in a CW sweep, become their mean."""
    if isinstance(measure, Instrument) and (np.diff(measure.frequencies_hz) == 0).any():
        return _MeanAtEachFrequency(measure)
    return measure


def describe_sweep(frequencies_hz: Floats) -> str:
    if not len(frequencies_hz):
        return "no points"
    first, last = (units.show_frequency(frequencies_hz[end]) for end in (0, -1))
    return f"{first} to {last} in {len(frequencies_hz)} points"


def check_callable(measure: object) -> None:
    if not callable(measure) and hasattr(measure, "rate_hz"):
        raise InputError("measure: this looks like a recorder. Give irs.instrument(recorder).")
    if not callable(measure):
        raise InputError("measure: give the function itself, without calling it.")


def at_one_frequency(measure: Callable[[], Any], frequency_hz: float) -> Callable[[], Any]:
    """An instrument's point nearest to the frequency; any other function as it is."""
    return chosen_points(measure, frequency_hz, None)[0]


def chosen_points(
    measure: Callable[[], Any], frequency_hz: float, band: tuple[float, float] | None
) -> tuple[Callable[[], Any], tuple[float, ...]]:
    """Like `at_one_frequency`, or with a `band`, for several points across it.

    Also returns those points' frequencies, if `measure` is an instrument.
    """
    check_callable(measure)
    measure = without_repeats(measure)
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
    if takes_captures(measure):
        return measure, frequencies_hz
    if band:
        return lambda: np.ravel(measure())[points], frequencies_hz
    return lambda: np.ravel(measure())[points].item(), frequencies_hz
