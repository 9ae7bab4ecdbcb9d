"""What a driver needs of a link, and the deadline that bounds every wait."""

import time
from typing import Protocol

from irsctl.errors import DeviceError

POLL_S = 0.005  # the longest that one read blocks


class LinkLostError(DeviceError):
    """The link cannot be opened, or has gone. Opening it again may work."""


class Link(Protocol):
    """Both transfers raise LinkLostError once the far end has gone."""

    def write(self, data: bytes, timeout_s: float) -> None:
        """Send all of `data`."""

    def read(self) -> bytes:
        """What has arrived, as soon as anything has; nothing after about POLL_S."""

    def close(self) -> None:
        """Never raises."""


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._at = time.monotonic() + seconds

    @property
    def remaining_s(self) -> float:
        return max(0.0, self._at - time.monotonic())

    def extend(self, seconds: float) -> None:
        self.seconds += seconds
        self._at += seconds

    def cancel(self) -> None:
        """End the waits of every thread that shares this deadline."""
        self._at = 0.0
