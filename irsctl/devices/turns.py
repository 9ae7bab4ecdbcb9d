"""A lock that serves threads in the order they came, and gives up at a deadline."""

import threading
from collections import deque

from irsctl.errors import DeviceError


class Turns:
    """Re-entrant. With an ordinary lock, a thread in a tight loop could starve the others."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._changed = threading.Condition()
        self._queue: deque[int] = deque()
        self._depth = 0

    def __enter__(self) -> None:
        me = threading.get_ident()
        with self._changed:
            if not self._queue or self._queue[0] != me:
                self._queue.append(me)
                try:
                    if not self._changed.wait_for(lambda: self._queue[0] == me, self._timeout_s):
                        raise DeviceError(
                            f"other threads kept the tiles busy for {self._timeout_s:.3g} s, so "
                            "nothing was sent. Try again, or open with a longer timeout_s."
                        )
                except BaseException:
                    self._queue.remove(me)
                    self._changed.notify_all()
                    raise
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._depth -= 1
            if not self._depth:
                self._queue.popleft()
                self._changed.notify_all()
