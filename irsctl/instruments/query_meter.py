"""Any SCPI instrument that gives one number for one query."""

import re

import numpy as np

from irsctl.errors import DeviceError, warn
from irsctl.instruments.instrument import Instrument, checked_reading
from irsctl.instruments.visa import NEXT_ERROR, NoAnswerError, Visa

_NUMBER = re.compile(r"(?i)([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(?:dbm?)?")


class QueryMeter(Instrument):
    """It changes no setting, but for what the query itself does."""

    def __init__(self, address: str, query: str, frequency_hz: float, timeout_s: float) -> None:
        self._visa = visa = Visa(address, timeout_s)
        self._query, self.name = query, f"{visa.identity} {query}"
        self.frequencies_hz, self._is_first = np.array([frequency_hz]), True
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
        return DeviceError(
            f"{self._visa.address}: it reports {error[:200]} for {self._query!r}. Check the query "
            "against its manual, and its set-up."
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
        if self._is_first and 0 < value < 1e-3:
            warn(f"{self._visa.address}: {value:g} looks like watts, but is taken as dB. Set dBm.")
        self._is_first = False
        return value
