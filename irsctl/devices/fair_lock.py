"""A fair (first in, first out) lock that gives up at a deadline, and survives Ctrl-C.

Ctrl-C can strike between any two steps of Python code, such as at the first line of an `__exit__`.
So this lock is no context manager: it is held for the length of one call. Each caller queues a
ticket, which is valid just as long as a `with` statement holds the ticket's own `threading.Lock`.
The interpreter itself releases that. An interrupt may thus leave a ticket in the queue, but never a
valid one.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

from irsctl.errors import DeviceError

_T = TypeVar("_T")
_POLL_S = 0.02  # in case the thread in front was interrupted before it could wake this one


class _Ticket:
    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.valid = threading.Lock()
        self.wake_up: SimpleQueue[None] = SimpleQueue()


class FairLock:
    """A re-entrant lock. With an ordinary lock, a thread in a tight loop could starve others."""

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self._queue: list[_Ticket] = []

    def run(self, action: Callable[[], _T]) -> _T:
        """Call `action` while holding the lock. Raises DeviceError after waiting `timeout_s`."""
        if (first := self._first()) and first.thread == threading.get_ident():
            return action()
        ticket = _Ticket()
        try:
            with ticket.valid:
                self._queue.append(ticket)
                self._wait(ticket)
                return action()
        finally:
            self._drop(ticket)
            if following := self._first():
                following.wake_up.put(None)

    def _wait(self, ticket: _Ticket) -> None:
        until = time.perf_counter() + self.timeout_s
        while self._first() is not ticket:
            if time.perf_counter() > until:
                raise DeviceError(
                    f"other threads kept the tiles busy for {self.timeout_s:.3g} s, so nothing "
                    "was sent. Try again, or open with a longer timeout_s."
                )
            with suppress(Empty):
                ticket.wake_up.get(timeout=_POLL_S)

    def _first(self) -> _Ticket | None:
        for ticket in self._queue.copy():
            if ticket.valid.locked():
                return ticket
            self._drop(ticket)
        return None

    def _drop(self, ticket: _Ticket) -> None:
        try:  # noqa: SIM105 - this is on every call's path, and `suppress` is slow
            self._queue.remove(ticket)
        except ValueError:
            pass
