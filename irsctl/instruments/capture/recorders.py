"""What a capture needs of a source of samples, and the source that is a user's own object."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from irsctl.devices.link import Deadline
from irsctl.devices.workers import Workers
from irsctl.errors import DeviceError, InputError
from irsctl.model.units import number, plain

MIN_RATE_HZ, MAX_RATE_HZ = 100, 25e6
MAX_SAMPLES = 1 << 25  # in one capture: 268 MB as complex64, and 1.3 s at the highest rate
_SPARE_SHARE = 0.15  # of those samples, for a radio's buffers and a host that is late


class RecorderLike(Protocol):
    """A user's recorder."""

    @property
    def rate_hz(self) -> float: ...
    def start(self) -> object: ...
    def stop(self) -> Any: ...


class Recorder(ABC):
    """Records from `start` to `stop`. Its samples may be delayed, and some may be lost."""

    name: str
    rate_hz: float
    is_coherent = False  # whether its complex samples are S21, with a phase that can be trusted
    is_buffered = True  # whether it can deliver samples from before `start`

    @property
    def longest_s(self) -> float:
        """The longest capture that may be asked for."""
        return (1 - _SPARE_SHARE) * MAX_SAMPLES / self.rate_hz

    @abstractmethod
    def start(self, seconds: float) -> None:
        """Begin a capture that will last at most so many seconds."""

    @abstractmethod
    def stop(self) -> np.ndarray:
        """The samples: complex, or real in dB. A sample that is known to be lost is NaN."""

    def abandon(self) -> None:
        """End a capture whose samples are not wanted. It must not hide the reason for that."""
        with suppress(Exception):
            self.stop()

    def close(self) -> None:  # noqa: B027 - not every recorder holds something
        """Free what was opened for it."""


def checked_rate(given: object) -> float:
    """Samples a second. Raises ValueError."""
    if not MIN_RATE_HZ <= (rate_hz := number(plain(given))) <= MAX_RATE_HZ:
        raise ValueError(
            f"{rate_hz:g} samples a second is outside {MIN_RATE_HZ} to {MAX_RATE_HZ:g}. Give the "
            "rate in hertz. If it is higher, decimate in the radio, since a tone needs little "
            "bandwidth"
        )
    return rate_hz


class UsersRecorder(Recorder):
    """The user's `start` and `stop` run in a thread of their own, which gives them a deadline."""

    def __init__(self, code: Any, timeout_s: float) -> None:
        lacking = [name for name in ("start", "stop") if not callable(getattr(code, name, None))]
        if lacking or isinstance(code, type) or not hasattr(code, "rate_hz"):
            raise InputError(
                f"instrument: {code!r:.60} is no address and no recorder. A recorder is an object "
                "with rate_hz, start(), and a stop() that returns the samples."
            )
        self._code, self._timeout_s, self._thread = code, timeout_s, Workers(1)
        self.name = f"the recorder {type(code).__name__}"
        self.rate_hz = self._stated_rate()

    def start(self, seconds: float) -> None:
        if (rate_hz := self._stated_rate()) != self.rate_hz:
            raise InputError(
                f"{self.name}: its rate_hz changed from {self.rate_hz:g} to {rate_hz:g}. "
                "Pass it to irs.instrument again."
            )
        self._call("start", self._code.start)

    def stop(self) -> np.ndarray:
        given = self._call("stop", self._code.stop)
        with suppress(ValueError, TypeError):
            samples = np.asarray(given)
            if samples.dtype.kind in "iufc" and samples.ndim and samples.size in samples.shape:
                return samples.reshape(-1)
        shape = f"an array of shape {given.shape}" if hasattr(given, "shape") else f"{given!r:.60}"
        raise DeviceError(
            f"{self.name}: its stop() returned {shape}. Make it return one channel's samples as a "
            "flat array: complex IQ, or real levels in dB."
        )

    def close(self) -> None:
        self._thread.close()

    def _stated_rate(self) -> float:
        try:
            return checked_rate(self._code.rate_hz)
        except ValueError as error:
            raise InputError(f"{self.name}: rate_hz: {error}.") from None

    def _call(self, name: str, method: Callable[[], Any]) -> Any:
        try:
            (outcome,) = self._thread.run(lambda _: method(), Deadline(self._timeout_s))
        except DeviceError:
            self._thread.close()  # so that no later call queues behind the one that hangs
            raise DeviceError(
                f"{self.name}: its {name}() did not return within {self._timeout_s:g} s. Check "
                "the radio, or raise timeout_s."
            ) from None
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome
