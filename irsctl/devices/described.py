"""The driver for a protocol that the surface file describes. It sends nothing else."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from irsctl.devices.dialogue import Dialogue, MissedError, WrongError
from irsctl.devices.driver import Driver, TileInfo, TileSetup
from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError, warn
from irsctl.model.custom import Script

_T = TypeVar("_T")
_TRIES = 8  # that the tile answers wrongly


class DescribedDriver(Driver):
    def __init__(
        self, setup: TileSetup, script: Script, dialogue: Dialogue, info: TileInfo
    ) -> None:
        super().__init__(setup)
        self._script, self._number, self._info = script, script.tile.number, info
        self.channel = self._dialogue = dialogue
        dialogue.failures += script.failures
        self.may_repeat = script.custom.repeat
        self._read_back = script.read if setup.verify else None
        self.answers_later = script.read is not None
        replies = [turn.expect for turn in script.set if turn.expect]
        last_command = max(index for index, turn in enumerate(script.set) if turn.send)
        if not any(turn.expect for turn in script.set[last_command:]):
            replies = []  # they say nothing of what was sent after them
        if self._read_back or (replies and replies[-1].depends_on_states):
            self.confirmation = "read-back"
        else:
            self.confirmation = "acknowledged" if replies else "sent"
        turns = [turn for turn in (*script.set, script.read) if turn]
        self.wire_allowance_s = sum(2 * setup.wire_s(turn.length) + turn.wait_s for turn in turns)

    def set(self, packed: bytes, deadline: Deadline) -> None:
        def until_it_holds() -> None:
            if late := self._dialogue.late_failure:
                self._dialogue.late_failure = None
                warn(late)
            self._dialogue.latched.pop(self._number, None)
            wrong = 0
            while True:
                try:
                    if self._set_once(packed, deadline):
                        break
                except (MissedError, WrongError) as error:
                    wrong += isinstance(error, WrongError)
                    if wrong == _TRIES or not (self.may_repeat and deadline.remaining_s):
                        raise
                self._dialogue.repeats += 1
            self._dialogue.latched[self._number] = packed

        self._run(deadline, until_it_holds)

    def read(self, deadline: Deadline) -> bytes | None:
        def until_two_agree() -> bytes | None:
            read, last = self._script.read, self._dialogue.latched.get(self._number)
            if not (read and read.expect and read.expect.carries_states):
                return last if read and last and self._has(last, deadline) else None
            self._dialogue.settle(read, deadline)
            for _ in range(_TRIES):
                found, _ = self._dialogue.ask(read, None, deadline, self.may_repeat)
                if (seen := found.packed if found else None) and seen == last:
                    return seen
                last = seen
            return None

        return self._run(deadline, until_two_agree)

    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        return self._run(deadline, lambda: self._has(packed, deadline))

    def close(self) -> None:
        self._dialogue.close()

    def _set_once(self, packed: bytes, deadline: Deadline) -> bool:
        """Returns whether the states that came back answer the very last command."""
        dialogue, repeat = self._dialogue, self.may_repeat
        is_fresh = True
        if not self._read_back:
            for turn in self._script.set:
                dialogue.settle(turn, deadline)
        for index, turn in enumerate(self._script.set):
            found, once = dialogue.ask(turn, packed, deadline, again=repeat and not index)
            is_fresh &= once or not (found and found.values)
        if self._read_back:
            dialogue.settle(self._read_back, deadline)
            _, is_fresh = dialogue.ask(self._read_back, packed, deadline, repeat)
        return is_fresh

    def _has(self, packed: bytes, deadline: Deadline) -> bool:
        if not (read := self._script.read):
            if self._dialogue.late_failure:
                raise DeviceError(self._dialogue.late_failure)
            return self._dialogue.latched.get(self._number) == packed
        self._dialogue.settle(read, deadline)
        try:
            self._dialogue.ask(read, packed, deadline, self.may_repeat)
        except WrongError:
            return False
        return True

    def _connected(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        dialogue, started = self._dialogue, time.perf_counter()
        try:
            return dialogue.run(deadline, action)
        finally:
            self.round_trip_s = min(time.perf_counter() - started, self.wire_allowance_s)
            self.handshakes, self.repeats = dialogue.breaks, dialogue.repeats
            if dialogue.openings:
                self.info = replace(self._info, usb_serial=dialogue.usb_serial)
