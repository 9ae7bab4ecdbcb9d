"""The one loop that takes readings.

A reading counts only once a later exchange has shown that the tiles held their states throughout.
After a slow reading, the tiles are asked at once. After a quick reading, the next step's own
exchange is the proof, because a restart shows in that exchange. A lab's own tile can restart
without any sign, so it is asked after every reading.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

from irsctl.devices.tiles import Continuity, Tiles
from irsctl.errors import DeviceError, InputError, warn
from irsctl.support.progress import pause

_Step = TypeVar("_Step")
# These limits are judgements. tests/bench/test_loop.py checks that no spoiled reading is kept.
_SLOW_READING_S = 0.02  # after a longer reading, asking the tiles at once adds little time
_MIN_READING_S = 0.002  # states that stood for less than this cannot have been measured by others
_MAX_ATTEMPTS = 5  # at one reading


@dataclass(frozen=True)
class _UncheckedReading(Generic[_Step]):
    step: _Step
    value: Any
    since: Continuity  # as the tiles confirmed the step
    at: float = field(default_factory=time.perf_counter)


class Loop(Generic[_Step]):
    """Latches steps, takes their readings, and checks each reading before it is kept.

    `show(step)` latches a step. `convert(reading, time)` checks what `measure` returned, and makes
    a value of it. `keep(step, value, held)` gets each value, in order.

    A reading is spoiled if the tiles lost their states during it. It is then taken again, while
    `calls_left` allows. A reading that cannot be checked, after a fault or Ctrl-C, is kept with
    `held` None. Without `measure`, someone else takes the reading at some time before the next
    step, so a spoiled step is only reported, with `held` False. Call `take` while holding the
    tiles' lock.
    """

    def __init__(
        self,
        tiles: Tiles,
        show: Callable[[_Step], None],
        measure: Callable[[], Any] | None,
        keep: Callable[[_Step, Any, bool | None], None],
        settle_s: float,
        convert: Callable[[Any, float], Any],
    ) -> None:
        self._tiles, self._show, self._measure, self._keep = tiles, show, measure, keep
        self._settle_s, self._convert = settle_s, convert
        self._unchecked: _UncheckedReading[_Step] | None = None
        # Only a read-back proves anything on tiles that hide restarts, or once a line proves noisy.
        self._checks_every_reading = tiles.hide_restarts
        self.calls_left: float = math.inf

    @property
    def queued(self) -> int:
        """The steps that were taken, but wait to be latched during a capture."""
        return 0

    def take(self, step: _Step, at_once: bool = False) -> None:
        """Latch `step` and read. With `at_once`, the reading is checked and kept on return."""
        if self._unchecked and self._tiles.hide_restarts and (at_once or self._was_used):
            self.check()
        self._show(step)
        if earlier := self._unchecked:
            now = self._tiles.wall.continuity
            if now.breaks == earlier.since.breaks and now.doubts != earlier.since.doubts:
                self._checks_every_reading = True
            if not self._conclude(held=now == earlier.since):
                self._show(step)
        if self._read(step, at_once):
            self.check()

    def check(self) -> None:
        """Ask the tiles whether they held their states, if the last reading is still unchecked."""
        if self._unchecked:
            self._conclude(self._still_held())

    @property
    def _was_used(self) -> bool:
        """Whether the unchecked step has stood long enough for someone else's reading."""
        return bool(self._unchecked and time.perf_counter() - self._unchecked.at > _MIN_READING_S)

    def _read(self, step: _Step, at_once: bool) -> bool:
        """Take a reading, and return whether to check it right away."""
        since, started = self._tiles.wall.continuity, time.perf_counter()
        if not self._measure:
            self._unchecked = _UncheckedReading(step, None, since)
            return False
        if self.calls_left >= 1:
            self.calls_left -= 1
            if self._settle_s:
                pause(self._settle_s)
            value = self._convert(reading := self._measure(), time.perf_counter())
            self._tiles.note_reading(reading, self._tiles.confirmed)
            self._unchecked = _UncheckedReading(step, value, since)
        return (
            at_once or self._checks_every_reading or time.perf_counter() - started > _SLOW_READING_S
        )

    def _still_held(self) -> bool:
        assert self._unchecked
        return self._have_held_since(self._unchecked.since)

    def _have_held_since(self, since: Continuity) -> bool:
        """Ask the tiles whether they hold their states, and have not restarted meanwhile."""
        return self._tiles.hold_confirmed() and self._tiles.wall.continuity.breaks == since.breaks

    def _conclude(self, held: bool) -> bool:
        """Keep the unchecked reading if the states `held`, or else take it again.

        Returns False if the tiles may since have been given other states than the caller's last.
        """
        if held or not self._measure:
            self._hand_over(held)
            return True
        for attempts_left in reversed(range(_MAX_ATTEMPTS)):
            assert self._unchecked
            step, self._unchecked = self._unchecked.step, None
            spoiled = "the tiles may have lost their states during a reading"
            if not attempts_left:
                raise DeviceError(
                    f"{spoiled}, {_MAX_ATTEMPTS} times running. Check their power, and that "
                    "nothing else commands them."
                )
            if self.calls_left < 1:
                warn(f"{spoiled}. It is left out, as the budget is spent.")
                break
            warn(f"{spoiled}, so it is taken again.")
            self._show(step)
            self._read(step, at_once=True)
            if self._still_held():
                self._hand_over(held=True)
                break
        return False

    def _hand_over(self, held: bool | None) -> None:
        reading, self._unchecked = self._unchecked, None
        if reading:
            self._keep(reading.step, reading.value, held)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if self._unchecked and not kind:
                self._tiles.lock.run(self.check)
        finally:
            with suppress(InputError):  # a full disk must not hide the fault that ended the loop
                self._hand_over(held=None)
