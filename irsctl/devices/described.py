"""The driver for a protocol that the surface file describes. It sends nothing else."""

import itertools
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from irsctl.devices.dialogue import Dialogue, ReplyTimeoutError, WrongReplyError
from irsctl.devices.driver import Driver, TileInfo, TileSetup
from irsctl.devices.link import Deadline
from irsctl.errors import DeviceError, warn
from irsctl.model.custom import Script, Turn

_T = TypeVar("_T")
_MAX_WRONG_REPLIES = 8  # in one call, before it fails; a judgement
_MOST_LOOK_ALIKES = 2  # of an answer, for each attempt: an echo and a debug line


class DescribedDriver(Driver):
    def __init__(
        self, setup: TileSetup, script: Script, dialogue: Dialogue, info: TileInfo
    ) -> None:
        super().__init__(setup)
        self._script, self._number, self._info = script, script.tile.number, info
        self.channel = self._dialogue = dialogue
        dialogue.transcript.failures += script.failures
        self.may_repeat = script.custom.repeat
        self._read_back = script.read if setup.verify else None
        answer = script.read.expect if script.read else None
        self._answer_has_own_text = bool(
            answer and answer.has_own_text and not script.looks_like_an_echo(answer)
        )
        self.answers_later = script.read is not None
        last_reply = script.last_reply.expect if script.last_reply else None
        if self._read_back or (last_reply and last_reply.depends_on_states):
            self.confirmation = "read-back"
        else:
            self.confirmation = "acknowledged" if last_reply else "sent"
        if not self._read_back:
            self._claim_only_sent(script.ambiguity)
        turns = [turn for turn in (*script.set, script.read) if turn]
        self.wire_allowance_s = sum(2 * setup.wire_s(turn.length) + turn.wait_s for turn in turns)

    def set(self, packed: bytes, deadline: Deadline) -> None:
        def until_it_holds() -> None:
            if late := self._dialogue.late_failure:
                self._dialogue.late_failure = None
                warn(late)
            self._dialogue.latched.pop(self._number, None)
            wrong = 0
            for attempt in itertools.count(1):
                try:
                    if self._set_once(packed, attempt, deadline):
                        break
                except (ReplyTimeoutError, WrongReplyError) as error:
                    wrong += isinstance(error, WrongReplyError)
                    if wrong == _MAX_WRONG_REPLIES or not (
                        self.may_repeat and deadline.remaining_s
                    ):
                        raise
                self._dialogue.retransmissions += 1
            self._dialogue.latched[self._number] = packed

        try:
            self._run(deadline, until_it_holds)
        finally:
            self._claim_only_sent(self._dialogue.ambiguity)

    def read(self, deadline: Deadline) -> bytes | None:
        def until_two_agree() -> bytes | None:
            read, last = self._script.read, self._dialogue.latched.get(self._number)
            if not (read and read.expect and read.expect.carries_states):
                return last if read and last and self._has(last, deadline) else None
            self._dialogue.settle(read, deadline)
            for _ in range(_MAX_WRONG_REPLIES):
                reply, _ = self._dialogue.ask(read, None, deadline, self.may_repeat)
                if (seen := reply.match.packed if reply else None) and seen == last:
                    return seen
                last = seen
            return None

        return self._run(deadline, until_two_agree)

    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        return self._run(deadline, lambda: self._has(packed, deadline))

    def close(self) -> None:
        self._dialogue.close()

    def _claim_only_sent(self, reason: str | None) -> None:
        """Where there is a `reason` why the tile's replies prove nothing, say so, once."""
        if reason and self.confirmation != "sent":
            self.confirmation = "sent"
            warn(
                f"{self.setup.address}: {reason}. So irsctl cannot tell whether the tile latches, "
                'and reports its updates only as "sent". A `read` step would confirm them.'
            )

    def _set_once(self, packed: bytes, attempt: int, deadline: Deadline) -> bool:
        """Returns whether the states that came back answer the very last command."""
        dialogue, repeat = self._dialogue, self.may_repeat
        is_fresh = True
        if not self._read_back:
            for turn in self._script.set:
                dialogue.settle(turn, deadline)
        for index, turn in enumerate(self._script.set):
            reply, once = dialogue.ask(turn, packed, deadline, again=repeat and not index)
            is_fresh &= once or not (reply and reply.match.values)
        if self._read_back:
            return self._confirm(self._read_back, packed, attempt, deadline)
        return is_fresh

    def _confirm(self, read: Turn, packed: bytes, attempt: int, deadline: Deadline) -> bool:
        """Read the states back. Returns whether the answer was to a question asked only once.

        A debug line about `set` also has the states, and may come late. So may an echo, if the
        answer has no text of its own. But each comes once for each attempt, so an answer that
        could be such a line must be given once more than that, in the same words.
        """
        assert read.expect
        look_alikes = attempt * (1 if self._answer_has_own_text else _MOST_LOOK_ALIKES)
        wordings: Counter[tuple[bytes, ...]] = Counter()
        for asked in range(look_alikes + _MAX_WRONG_REPLIES):
            started = time.perf_counter()
            self._dialogue.settle(read, deadline)
            reply, once = self._dialogue.ask(read, packed, deadline, self.may_repeat)
            assert reply
            wording = reply.context.wording_before if read.expect.is_text else ()
            wordings[wording] += 1
            is_unmistakable = self._answer_has_own_text and reply.context.is_alone
            if (self._script.last_reply and is_unmistakable) or wordings[wording] > look_alikes:
                return once
            if asked < _MOST_LOOK_ALIKES:  # the user's timeout is meant for one question
                reason = f"question {asked + 2} to tile {self._number}"
                deadline.allow(reason, time.perf_counter() - started)
        raise WrongReplyError(
            f"{self.setup.address}: the lines that have the states keep changing, so the answer to "
            "custom.read cannot be told from debug output. Give that answer as `expect_line`."
        )

    def _has(self, packed: bytes, deadline: Deadline) -> bool:
        if not (read := self._script.read):
            if self._dialogue.late_failure:
                raise DeviceError(self._dialogue.late_failure)
            return self._dialogue.latched.get(self._number) == packed
        self._dialogue.settle(read, deadline)
        try:
            self._dialogue.ask(read, packed, deadline, self.may_repeat)
        except WrongReplyError:
            return False
        return True

    def _connected(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        dialogue, started = self._dialogue, time.perf_counter()
        try:
            return dialogue.run(deadline, action)
        finally:
            self.round_trip_s = min(time.perf_counter() - started, self.wire_allowance_s)
            self.handshakes, self.retransmissions = dialogue.breaks, dialogue.retransmissions
            if dialogue.openings:
                self.info = replace(self._info, usb_serial=dialogue.usb_serial)
