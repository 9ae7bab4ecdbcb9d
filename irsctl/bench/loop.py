"""The one loop that takes readings.

A reading counts only once a later exchange has shown that the tiles held their states throughout.
After a slow reading the tiles are asked at once. After a quick one, the next step's own exchange
is the proof: a tile that restarted cannot answer it without that being noticed. A lab's own tile
can, so it is asked after every reading.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

from irsctl.devices.tiles import Continuity, Tiles
from irsctl.errors import DeviceError, InputError, warn

_Step = TypeVar("_Step")
_QUICK_S = 0.02  # beside a longer reading, asking the tiles costs little
_INSTANT_S = 0.002  # too short for anyone else's reading
_TRIES = 5


@dataclass(frozen=True)
class _Pending(Generic[_Step]):
    step: _Step
    value: Any
    since: Continuity  # as the tiles confirmed the step
    at: float = field(default_factory=time.perf_counter)


class Loop(Generic[_Step]):
    """`show(step)` latches a step. `keep(step, value, held)` gets each reading, in order.

    A spoiled reading is taken again, while `calls_left` allows. One that cannot be checked, after a
    fault or Ctrl-C, has `held` None. Without `measure`, the reading is someone else's and lasts
    until the next step, so a spoiled step only has `held` False. Call `take` within a turn.
    """

    def __init__(
        self,
        tiles: Tiles,
        show: Callable[[_Step], None],
        measure: Callable[[], Any] | None,
        keep: Callable[[_Step, Any, bool | None], None],
        settle_s: float,
    ) -> None:
        self._tiles, self._show, self._measure, self._keep = tiles, show, measure, keep
        self._settle_s = settle_s
        self._pending: _Pending[_Step] | None = None
        self._wary = tiles.hide_restarts  # or on a noisy line: only a read-back proves anything
        self.calls_left: float = math.inf

    def take(self, step: _Step, at_once: bool = False) -> None:
        """With `at_once`, the reading is checked and kept before this returns."""
        if self._pending and self._tiles.hide_restarts and (at_once or self._was_used):
            self.check()
        self._show(step)
        if earlier := self._pending:
            now = self._tiles.wall.continuity
            if now.breaks == earlier.since.breaks and now.doubts != earlier.since.doubts:
                self._wary = True
            if not self._conclude(held=now == earlier.since):
                self._show(step)
        if self._read(step, at_once):
            self.check()

    def check(self) -> None:
        """Ask the tiles about the last reading, if that is still open."""
        if self._pending:
            self._conclude(self._still_held())

    @property
    def _was_used(self) -> bool:
        """Whether the open step has stood long enough for someone else's reading."""
        return bool(self._pending and time.perf_counter() - self._pending.at > _INSTANT_S)

    def _read(self, step: _Step, at_once: bool) -> bool:
        """Returns whether to check the reading right away."""
        since, started = self._tiles.wall.continuity, time.perf_counter()
        if not self._measure:
            self._pending = _Pending(step, None, since)
            return False
        if self.calls_left >= 1:
            self.calls_left -= 1
            if self._settle_s:
                time.sleep(self._settle_s)
            self._pending = _Pending(step, self._measure(), since)
        return at_once or self._wary or time.perf_counter() - started > _QUICK_S

    def _still_held(self) -> bool:
        assert self._pending
        held = self._tiles.hold_confirmed()
        return held and self._tiles.wall.continuity.breaks == self._pending.since.breaks

    def _conclude(self, held: bool) -> bool:
        """Keep the open reading, or take it again. Returns whether the tiles were left alone."""
        if held or not self._measure:
            self._release(held)
            return True
        for tries_left in reversed(range(_TRIES)):
            assert self._pending
            step, self._pending = self._pending.step, None
            spoiled = "the tiles may have lost their states during a reading"
            if not tries_left:
                raise DeviceError(
                    f"{spoiled}, {_TRIES} times running. Check their power, and that nothing else "
                    "commands them."
                )
            if self.calls_left < 1:
                warn(f"{spoiled}. It is left out, as the budget is spent.")
                break
            warn(f"{spoiled}, so it is taken again.")
            self._show(step)
            self._read(step, at_once=True)
            if self._still_held():
                self._release(held=True)
                break
        return False

    def _release(self, held: bool | None) -> None:
        reading, self._pending = self._pending, None
        if reading:
            self._keep(reading.step, reading.value, held)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if self._pending and not kind:
                self._tiles.lock.run(self.check)
        finally:
            with suppress(InputError):  # a full disk must not hide the fault that ended the loop
                self._release(held=None)
