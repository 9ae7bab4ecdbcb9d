"""What a driver needs of a link, and the deadline that bounds every wait."""

import math
import time
from collections.abc import Callable
from typing import Protocol

from irsctl.errors import DeviceError

POLL_S = 0.005  # the longest that one read blocks


class LinkLostError(DeviceError):
    """The link cannot be opened, or has gone. Opening it again may work."""


class Link(Protocol):
    """Both transfers raise LinkLostError once the far end has gone."""

    def write(self, data: bytes, timeout_s: float) -> None:
        """Send all of `data`."""

    def read(self, wait: bool = True) -> bytes:
        """The bytes that have arrived. With `wait`, wait up to about POLL_S for the first."""

    def close(self) -> None:
        """Never raises."""


Opener = Callable[[float], Link]  # takes the seconds that opening may last


class Deadline:
    """The time at which a call gives up.

    A `firm` deadline allows no pauses. A deadline that is part of a `whole` ends with it at the
    latest.
    """

    def __init__(self, seconds: float, firm: bool = False, whole: "Deadline | None" = None) -> None:
        self.seconds = seconds
        self._firm, self._whole = firm, whole
        self._allowed: dict[str, object] = {}
        self._at = time.perf_counter() + seconds

    @property
    def remaining_s(self) -> float:
        own_s = max(0.0, self._at - time.perf_counter())
        return min(own_s, self._whole.remaining_s) if self._whole else own_s

    def part(self, seconds: float) -> "Deadline":
        """A shorter wait, which ends with this one at the latest."""
        return Deadline(seconds, whole=self)

    def extend(self, seconds: float) -> None:
        self.seconds += seconds
        self._at += seconds

    def allow(self, reason: str, seconds: float) -> None:
        """Add time for a pause: once for each reason, however many tiles or tries ask for it."""
        claim = object()
        if not self._firm and self._allowed.setdefault(reason, claim) is claim:
            self._at += seconds

    def cancel(self) -> None:
        """End the waits of every thread that shares this deadline."""
        self._at, self._firm = -math.inf, True
