"""Any SCPI instrument that gives one number for one query."""

import re

import numpy as np

from irsctl.errors import DeviceError, warn
from irsctl.instruments.instrument import Instrument, checked_reading
from irsctl.instruments.visa import NEXT_ERROR, NoAnswerError, Visa
from irsctl.model.markers import MAX_DECIBELS

_NUMBER = re.compile(r"(?i)([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(?:dbm?)?")
# SCPI's errors "Init ignored" and "Trigger deadlock": the cause, and the command that removes it.
_REMEDIES = {
    -213: ("It does not start a measurement while it runs freely", "INIT:CONT OFF"),
    -214: ("It would wait for a trigger", "TRIG:SOUR IMM"),
}
# Powers in watts stay in this range, with the noise of a zeroed sensor just below 0. Readings in dB
# hardly come as close to 0 as a milliwatt is, nor do several different ones all fall in the range.
_MILLIWATT_W, _MOST_W = 1e-3, 1.5
_READINGS_LIKE_WATTS = 3


class QueryMeter(Instrument):
    """It changes no setting, but for what the query itself does."""

    def __init__(self, address: str, query: str, frequency_hz: float, timeout_s: float) -> None:
        self._visa = visa = Visa(address, timeout_s)
        self._query, self.name = query, f"{visa.identity} {query}"
        self.frequencies_hz = np.array([frequency_hz])
        self._like_watts: set[float] | None = set()  # the readings so far; None once that is judged
        try:
            visa.write("*CLS")
            self._no_error = visa.ask_if_known(NEXT_ERROR)  # None: it has no such queue
        except BaseException:
            self.close()
            raise

    def __call__(self) -> float:
        if not self._visa.is_open:
            raise DeviceError(f"{self._visa.address}: the connection is closed. Open it again.")
        try:
            return self._number_in(self._answer())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._visa.close()

    def _answer(self) -> str:
        """The query after it also shows that no line is left over for the next reading."""
        visa = self._visa
        try:
            answer = visa.ask(self._query)
        except NoAnswerError:
            if self._no_error and (late := self._queued_error()):
                raise self._refused(late) from None
            raise
        if not self._no_error:
            return "\n".join([answer, *visa.catch_up(visa.timeout_s)])
        if (queued := visa.ask(NEXT_ERROR)) != self._no_error:
            raise self._refused(queued) if visa.error_in(queued) else visa.out_of_step(queued)
        return answer

    def _queued_error(self) -> str | None:
        """A mistyped query gets no answer at all."""
        try:
            return self._visa.error_in(self._visa.ask(NEXT_ERROR, min(1, self._visa.timeout_s)))
        except DeviceError:
            return None

    def _refused(self, error: str) -> DeviceError:
        fix = "Check the query against its manual, and its set-up."
        cause, command = _REMEDIES.get(int(error.partition(",")[0]), ("", ""))
        if command and command not in self._query.upper():
            joint = ";" if self._query.startswith((":", "*")) else ";:"
            fix = f'{cause}. Give the query "{command}{joint}{self._query}".'
        return DeviceError(
            f"{self._visa.address}: it reports {error[:200]} for {self._query!r}. {fix}"
        )

    def _number_in(self, answer: str) -> float:
        asked = [part.strip().upper() for part in self._query.split(";") if "?" in part]
        parts = answer.split(";")
        if len(parts) == len(asked):
            parts = [part for part, query in zip(parts, asked, strict=True) if query != "*OPC?"]
        if len(parts) != 1 or not (number := _NUMBER.fullmatch(parts[0].strip())):
            raise DeviceError(
                f"{self._visa.address}: it answered {answer[:60]!r} to {self._query!r}. Give a "
                "query for one number, in dB or dBm."
            )
        value = float(checked_reading(float(number[1]))[0])
        if self._is_taken_as_db:
            self._warn_of_watts(value)
        return value

    def _warn_of_watts(self, value: float) -> None:
        """Warn of readings that look like watts: once, and only until one is plainly in dB."""
        if self._like_watts is None or abs(value) > MAX_DECIBELS:  # an overload shows no unit
            return
        self._like_watts.add(value)
        if not -_MILLIWATT_W < value < _MOST_W:
            self._like_watts = None
        elif 0 < abs(value) < _MILLIWATT_W or len(self._like_watts) == _READINGS_LIKE_WATTS:
            self._like_watts = None
            warn(
                f"{self._visa.address}: {value:g} looks like watts or milliwatts, but is taken as "
                "dB. Set the instrument's unit to dBm, or give --unit."
            )
