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

from irsctl.errors import DeviceError

_Inbox = SimpleQueue[tuple[Callable[[], Any], SimpleQueue[Any]] | None]


class Workers:
    def __init__(self, count: int) -> None:
        self._count = count
        self._inboxes: list[_Inbox] = []
        weakref.finalize(self, _dismiss, self._inboxes)

    def run(self, job: Callable[[int], Any], timeout_s: float) -> list[Any]:
        """For each tile, what `job` returned or raised."""
        while len(self._inboxes) < self._count:
            inbox: _Inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="irsctl-tile", daemon=True).start()
            self._inboxes.append(inbox)
        outboxes: list[SimpleQueue[Any]] = [SimpleQueue() for _ in self._inboxes]
        for index, inbox in enumerate(self._inboxes):
            inbox.put((partial(copy_context().run, job, index), outboxes[index]))
        try:
            return [outbox.get(timeout=timeout_s) for outbox in outboxes]
        except Empty:
            raise DeviceError(
                "a tile's port hangs, so its states are unknown. Replug it."
            ) from None

    def finish(self, timeout_s: float) -> None:
        """Wait for the jobs under way."""
        if self._inboxes:
            self.run(lambda _: None, timeout_s)

    def close(self) -> None:
        _dismiss(self._inboxes)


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
