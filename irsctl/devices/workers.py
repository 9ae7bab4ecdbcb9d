"""One thread for each tile of a wall.

`concurrent.futures` takes its locks in Python code, where Ctrl-C can leave one held for good.
These queues have no such moment. And as a tile's jobs all run in one thread, a job that an
interrupt left behind cannot overlap the next.
"""

import threading
import weakref
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError

_Inbox = SimpleQueue[tuple[Callable[[], Any], SimpleQueue[Any]] | None]


class Workers:
    def __init__(self, count: int) -> None:
        self._count = count
        self._inboxes: list[_Inbox] = []
        weakref.finalize(self, _dismiss, self._inboxes)

    def run(self, job: Callable[[int], Any], deadline: Deadline) -> list[Any]:
        """For each tile, what `job` returned or raised."""
        while len(self._inboxes) < self._count:
            inbox: _Inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="irsctl-tile", daemon=True).start()
            self._inboxes.append(inbox)
        outboxes: list[SimpleQueue[Any]] = [SimpleQueue() for _ in self._inboxes]
        for index, inbox in enumerate(self._inboxes):
            inbox.put((partial(copy_context().run, job, index), outboxes[index]))
        return [_taken(outbox, deadline) for outbox in outboxes]

    def finish(self, timeout_s: float) -> None:
        """Wait for the jobs under way."""
        if self._inboxes:
            self.run(lambda _: None, Deadline(timeout_s))

    def close(self) -> None:
        _dismiss(self._inboxes)


def _taken(outbox: SimpleQueue[Any], deadline: Deadline) -> Any:
    """In short waits, so that a cancelled deadline ends it."""
    while True:
        try:
            return outbox.get(timeout=min(0.1, deadline.remaining_s))
        except Empty:
            if not deadline.remaining_s:
                message = "a tile's port hangs, so its states are unknown. Replug it."
                raise DeviceError(message) from None


def _dismiss(inboxes: list[_Inbox]) -> None:
    while inboxes:
        inboxes.pop().put(None)


def _serve(inbox: _Inbox) -> None:
    while posted := inbox.get():
        try:
            posted[1].put(posted[0]())
        except BaseException as error:
            posted[1].put(error)
        del posted  # or it would keep an unclosed wall, and its ports, alive
