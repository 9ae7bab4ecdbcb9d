"""Commands and replies on the link of a described protocol, which several tiles may share.

Such replies have no sequence numbers, but they keep their order. So whatever has arrived before a
command is dropped, and replies that have not come are counted by their kind. A reply of a kind
that was not outstanding proves that all older ones are gone. Otherwise only waiting does.

A reply is judged only after the end of its line, and after a guard time in which a second copy or a
failure may follow. Where several replies arrive, the last one decides.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from irsctl.devices.addresses import usb_serial_of
from irsctl.devices.awaited_reply import AwaitedReply
from irsctl.devices.driver import TileSetup, log
from irsctl.devices.identity import check_same, tile_name
from irsctl.devices.link import POLL_S, Deadline, Link, LinkLostError, Opener
from irsctl.devices.reply_habits import QUIET_S, ReplyTiming, ReplyWording
from irsctl.devices.transcript import ReplyCandidate, Transcript, shown
from irsctl.errors import DeviceError
from irsctl.model.custom import Script, Turn

_T = TypeVar("_T")
_LEAST_KEPT = 1 << 16  # bytes, of what was heard
_GREETING_S = 0.1  # for what a server says as a client connects, which is no reply


class ReplyTimeoutError(DeviceError):
    """The reply did not come in time."""


class WrongReplyError(DeviceError):
    """The tile answered with other states, or with a failure."""


class _FailureReplyError(WrongReplyError):
    """The tile answered with a failure, so it is ready for another command."""


class Answer(NamedTuple):
    reply: ReplyCandidate | None  # None for a step that expects nothing
    was_sent_once: bool


class Dialogue:
    def __init__(self, setup: TileSetup, script: Script, open_link: Opener) -> None:
        self._setup, self._script, self._open_link = setup, script, open_link
        self.openings = self.retransmissions = 0
        self.breaks = 0  # rises whenever the tiles may have lost their states
        self.usb_serial: str | None = None
        self.latched: dict[int, bytes] = {}  # by tile number, for all that is known
        self.late_failure: str | None = None  # one that came after its call had returned
        self.ambiguity: str | None = None  # why the tile's replies have turned out to prove nothing
        longest = max(turn.length for turn in (*script.set, script.read) if turn)
        self.transcript = Transcript(_LEAST_KEPT + 2 * longest)
        self._link: Link | None = None
        self._is_ready = False  # open, and past the wait that follows
        self._sent = self._last_heard = b""  # in this call, for messages
        self._has_answered = False
        self._unanswered = b""  # the last command, if it has no reply but perhaps a failure
        self._outstanding: Counter[str] = Counter()
        self._outstanding_until = 0.0
        self._gave_up = False  # on a reply, which may come even so
        self._last_proof: tuple[AwaitedReply, float] | None = None  # with the time of its arrival
        self._timings = defaultdict[str, ReplyTiming](lambda: ReplyTiming(setup.timeout_s))
        self._wordings = defaultdict[str, ReplyWording](ReplyWording)
        self._relies_on_replies = bool(script.last_reply and not (script.read and setup.verify))

    def run(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        """Do `action` on an open link. If the link is lost, start again only where that is safe."""
        self._last_heard = b""
        while True:
            self._sent = b""
            try:
                self._open(deadline)
                self._look_for_late_failure()
                return action()
            except LinkLostError as error:
                log.debug("%s", error)
                self.close()
                if self._sent and not self._script.custom.repeat:
                    raise DeviceError(f"{error} Sent {shown(self._sent)}{self._got()}.") from error
                time.sleep(min(0.1, self._setup.timeout_s / 50, deadline.remaining_s))
                if not (self.openings and deadline.remaining_s):  # a wrong name fails at once
                    raise
            except _FailureReplyError:
                raise
            except BaseException:
                if self._sent or not self._is_ready:
                    self.close()  # it may hold half a command, and opening resets many boards
                raise

    def close(self) -> None:
        link, self._link, self._is_ready = self._link, None, False
        self._last_proof = None
        self.latched.clear()
        if link:
            if self._unanswered:
                time.sleep(QUIET_S)
            link.close()

    def settle(self, turn: Turn, deadline: Deadline) -> None:
        """Wait for the outstanding replies of this kind, until they count as lost."""
        if not (expect := turn.expect) or not self._outstanding[expect.text]:
            return
        deadline.allow(
            "late replies", left_s := max(0.0, self._outstanding_until - time.perf_counter())
        )
        waiting, awaited = deadline.part(left_s), AwaitedReply(self.transcript, turn, expect)
        while self._outstanding[expect.text] and waiting.remaining_s:
            if copies := awaited.copies():
                self.transcript.consume(copies[0].match.end)
                self._outstanding[expect.text] -= 1
            else:
                self._listen()
        if self._outstanding[expect.text] and deadline.remaining_s:
            self._gave_up = True
            self._outstanding.clear()

    def ask(self, turn: Turn, packed: bytes | None, deadline: Deadline, again: bool) -> Answer:
        """Carry out one step. Its reply must agree with any `packed` states.

        With `again`, the command is retransmitted until a reply comes or the deadline passes.
        """
        expect, once, reply = turn.expect, True, None
        is_new = not (expect and self._outstanding[expect.text])
        while True:
            if turn.send:
                self._send(turn.send.write(packed or b""), bool(expect), deadline)
            try:
                if expect:
                    wording = self._wordings[turn.key] if self._is_sole_proof(turn) else None
                    awaited = AwaitedReply(self.transcript, turn, expect, packed, wording)
                    reply = self._reply(awaited, deadline, is_new)
                break
            except ReplyTimeoutError:
                if not (again and deadline.remaining_s):
                    raise
                self.retransmissions += 1
                once = False
        self._pause(turn.wait_s, deadline)
        if (turn.wait_s or not expect) and self.transcript.has_failure():
            raise self._wrong_reply_error(None, deadline)
        if not deadline.remaining_s and (turn.wait_s or not expect):
            raise ReplyTimeoutError(
                f"{self._setup.address}: the time ran out after {shown(self._sent)}."
            )
        return Answer(reply, once)

    def _is_sole_proof(self, turn: Turn) -> bool:
        """Whether an update's success rests on this step's reply, or on one that looks the same."""
        is_trusted = self._relies_on_replies and not self.ambiguity
        return is_trusted and turn.key in self._script.acknowledging_steps

    def _open(self, deadline: Deadline) -> None:
        if self._is_ready:
            return
        address, wait_s = self._setup.address, self._script.custom.open_wait_s
        self._link, usb_serial = self._open_link(deadline.remaining_s), usb_serial_of(address)
        if self.openings:
            check_same(address, tile_name("", usb_serial), tile_name("", self.usb_serial))
        self.usb_serial, self._unanswered, self.late_failure = usb_serial, b"", None
        self.openings += 1
        self.breaks += 1
        if self._relies_on_replies:
            wait_s = max(wait_s, min(_GREETING_S, self._setup.timeout_s / 10))
        deadline.allow("opening", wait_s)
        self._pause(wait_s, deadline)
        if not deadline.remaining_s:
            raise ReplyTimeoutError(f"{address}: the time ran out as the link opened. Allow more.")
        self._is_ready = True

    def _look_for_late_failure(self) -> None:
        """Look for a failure that the tile reported after the last call had succeeded."""
        self._catch_up()
        if self.latched and self.transcript.has_failure():
            self.late_failure = (
                f"{self._setup.address}: the tile answered {shown(self.transcript.heard)} to an "
                "earlier command, so it may have held other states. Let `expect` wait for its last "
                "reply."
            )
            self.transcript.consume(len(self.transcript.heard))
            self.latched.clear()
            self.breaks += 1

    def _send(self, data: bytes, has_reply: bool, deadline: Deadline) -> None:
        assert self._link
        if not deadline.remaining_s:
            raise ReplyTimeoutError(
                f"{self._setup.address}: the time ran out before {shown(data)} could be sent"
                f"{self._got()}. Check the link, or allow a longer timeout."
            )
        self._catch_up()
        if self._relies_on_replies:  # or the end of `Sensor OK` would pass as a line of its own
            self._listen_while(lambda: self.transcript.ends_in_mid_line, QUIET_S, deadline)
        if self._sent and self.transcript.has_failure():
            raise self._wrong_reply_error(None, deadline)
        self._note_late_duplicate()
        log.debug("%s > %r", self._setup.address, data)
        self.transcript.restart(data, self._unanswered)
        self._sent, self._unanswered = data, b"" if has_reply else data
        self._link.write(data, deadline.remaining_s)
        if not has_reply:  # the system has only queued it
            self._pause(self._setup.wire_s(len(data)), deadline)

    def _note_late_duplicate(self) -> None:
        """Learn from a duplicate of the last reply that came after its call had returned."""
        if self._last_proof:
            (awaited, arrived), self._last_proof = self._last_proof, None
            if len(awaited.copies()) > self._outstanding[awaited.expect.text]:
                self._timings[awaited.turn.key].note_duplicate(time.perf_counter() - arrived)

    def _reply(self, awaited: AwaitedReply, deadline: Deadline, is_new: bool) -> ReplyCandidate:
        """Wait for the reply and judge it. `is_new` says that no earlier one is outstanding."""
        kind, timing = awaited.expect.text, self._timings[awaited.turn.key]
        was_outstanding, self._unanswered = bool(self._outstanding[kind]), b""
        self._outstanding[kind] += 1
        try:
            delay_s = self._wait_for_whole_reply(awaited, deadline)
            reply = awaited.accepted()
        except BaseException:
            self._outstanding_until = time.perf_counter() + self._setup.timeout_s
            raise
        finally:
            self.ambiguity = self.ambiguity or awaited.learn_wording()
        self._has_answered = True
        if not was_outstanding:
            timing.note_delay(delay_s, self._setup.wire_s(awaited.turn.length))
        if not reply:
            if self.transcript.has_failure():  # a damaged command can be two, with two replies
                soonest = time.perf_counter() + self._setup.timeout_s / 5
                self._outstanding_until = max(self._outstanding_until, soonest)
            else:
                self._outstanding -= Counter([kind])
            raise self._wrong_reply_error(awaited, deadline)
        self._outstanding = (
            Counter({kind: self._outstanding[kind]}) if is_new else self._outstanding
        ) - Counter([kind])
        timing.ends_its_line = bool(timing.ends_its_line) or reply.context.line_has_ended
        last_copy = awaited.copies()[-1:] if awaited.is_sole_proof else []
        self.transcript.consume(max(one.match.end for one in (reply, *last_copy)))
        return reply

    def _wait_for_whole_reply(self, awaited: AwaitedReply, deadline: Deadline) -> float:
        """Returns how long the reply or failure took to arrive. Raises ReplyTimeoutError."""
        timing, started = self._timings[awaited.turn.key], time.perf_counter()
        # Repeats of earlier steps may still be queued in the tile, ahead of this command.
        queued = self._outstanding.total() - self._outstanding[awaited.expect.text]
        queued_s = queued * max(other.retry_timeout_s for other in self._timings.values())
        retry_timeout_s = (
            self._setup.wire_s(awaited.turn.length) + timing.retry_timeout_s + queued_s
        )
        waiting = deadline.part(retry_timeout_s) if self._script.custom.repeat else deadline
        while True:
            while not awaited.has_arrived:
                if not waiting.remaining_s:  # but a tile that is still talking is not interrupted
                    self._listen_while(lambda: not awaited.has_arrived, QUIET_S, deadline)
                    if awaited.has_arrived:
                        break
                    timing.note_timeout()
                    raise self._timeout_error(awaited, deadline)
                while not self._listen() and waiting.remaining_s:
                    pass
            delay_s = time.perf_counter() - started
            self._wait_out_guard_time(awaited, delay_s, deadline)
            if awaited.has_arrived:  # unless it has turned out to be an echo, or another word
                return delay_s

    def _wait_out_guard_time(
        self, awaited: AwaitedReply, delay_s: float, deadline: Deadline
    ) -> None:
        """Listen on while a further copy, a failure or the rest of a line is likely to come."""
        timing, arrived = self._timings[awaited.turn.key], time.perf_counter()
        guard_s = timing.guard_s(delay_s) if awaited.is_sole_proof else 0.0
        if self._gave_up:  # if that was the old reply after all, ours follows
            self._gave_up, guard_s = False, max(guard_s, self._setup.timeout_s / 5)
        deadline.allow(f"the guard time from {arrived}", guard_s)
        guard, explained = deadline.part(guard_s), self._outstanding[awaited.expect.text]
        timing.note_reply()
        scanned = None
        while True:
            is_new, scanned = self.transcript.heard != scanned, self.transcript.heard
            if awaited.is_sole_proof and is_new and (count := len(awaited.copies())) > explained:
                explained = count
                longer_s = timing.note_duplicate(time.perf_counter() - arrived)
                if longer_s > guard.remaining_s:
                    deadline.allow(f"the longer guard time from {arrived}", longer_s)
                    guard = deadline.part(longer_s)
            if not guard.remaining_s:
                break
            self._pause(min(guard.remaining_s, POLL_S), deadline)
        self._finish_line(awaited, deadline)
        if awaited.has_arrived and not awaited.accepted():
            # The right reply may follow a stale one, and may itself contain the text of a failure.
            next_reply_s = 0 if self.transcript.has_failure() else timing.longest_delay_s
            self._pause(self._quiet_s(awaited) + next_reply_s, deadline)
            self._finish_line(awaited, deadline)
        if awaited.is_sole_proof:
            self._last_proof = awaited, arrived

    def _finish_line(self, awaited: AwaitedReply, deadline: Deadline) -> None:
        """Listen on while further bytes could turn the reply into something else."""
        ends_its_line = self._timings[awaited.turn.key].ends_its_line
        # Only a pause can show that the first reply is whole, or a word that has no line end.
        is_bare_word = (
            awaited.is_sole_proof and awaited.expect.is_text and awaited.expect.length > 1
        )
        if ends_its_line is None or (is_bare_word and not ends_its_line):
            self._listen_while(lambda: awaited.is_open, self._quiet_s(awaited), deadline)
        lacks_its_end = bool(ends_its_line and awaited.expect.is_text)
        # Sketches print text in pieces, with work between them. A binary echo has no such pauses.
        self._listen_while(
            lambda: (lacks_its_end and awaited.is_open) or awaited.may_become_something_else,
            self._setup.timeout_s / 5 if awaited.expect.is_text else self._quiet_s(awaited),
            deadline,
        )

    def _quiet_s(self, awaited: AwaitedReply) -> float:
        return QUIET_S + self._setup.wire_s(awaited.expect.length)

    def _listen(self, wait: bool = True) -> bool:
        assert self._link
        if data := self._link.read(wait):
            log.debug("%s < %r", self._setup.address, data)
            self.transcript.add(data)
            self._last_heard = self.transcript.heard
        return bool(data)

    def _catch_up(self) -> None:
        brief = Deadline(QUIET_S)  # a tile may never stop talking
        while self._listen(wait=False) and brief.remaining_s:
            pass

    def _listen_while(self, is_due: Callable[[], bool], quiet_s: float, deadline: Deadline) -> None:
        """For as long as more bytes are due, unless the tile falls silent for `quiet_s`."""
        longest = deadline.part(quiet_s + self._setup.timeout_s / 5)
        with suppress(LinkLostError):  # some hang up after a reply; the next step sees it
            while is_due():
                quiet = longest.part(quiet_s)
                while quiet.remaining_s and not self._listen():
                    pass
                if not quiet.remaining_s:
                    return

    def _pause(self, seconds: float, deadline: Deadline) -> None:
        """In short sleeps, so that a cancelled deadline ends it."""
        if seconds:
            pause = deadline.part(seconds)
            while left_s := pause.remaining_s:
                time.sleep(min(left_s, 0.02))
                with suppress(LinkLostError):  # some hang up after a reply; the next step sees it
                    self._listen(wait=False)

    def _timeout_error(self, awaited: AwaitedReply, deadline: Deadline) -> ReplyTimeoutError:
        if near_miss := awaited.near_miss():
            advice = (
                f"{near_miss} If that line is a refusal, add it to `fail`. If it follows a latch, "
                "make it the step's `expect_line`. If the tile has restarted, check its power and "
                "open_wait_s."
            )
        elif self._has_answered:
            advice = (
                "The tile has answered before, so it may have lost this command, restarted, or "
                "need a longer timeout."
            )
        else:
            power = "" if self._last_heard else "its power, "
            advice = f"Check {power}the baud rate, open_wait_s, the timeout and the [custom] table."
        got = self._got() or ", but the tile is silent"
        return ReplyTimeoutError(
            f"{self._setup.address}: no confirmation within {deadline.seconds:.3g} s. Sent "
            f"{shown(self._sent)}, expected {awaited.expect.text!r}{got}. {advice}"
        )

    def _wrong_reply_error(
        self, awaited: AwaitedReply | None, deadline: Deadline
    ) -> WrongReplyError:
        if self.transcript.has_failure():  # let the tile finish, so that none of it counts later
            self._listen_while(lambda: True, QUIET_S, deadline)
        failed = self.transcript.has_failure() or not (awaited and awaited.expect.depends_on_states)
        self.transcript.consume(len(self.transcript.heard))
        cause = "the tile reports a failure" if failed else "the tile has other states"
        expected = ""
        if awaited:
            expect, packed = awaited.expect, awaited.packed
            expected = f", expected {shown(expect.write(packed)) if packed else repr(expect.text)}"
        return (_FailureReplyError if failed else WrongReplyError)(
            f"{self._setup.address}: {cause}. Sent {shown(self._sent)}{expected}{self._got()}. "
            "Check the cable, and the surface file against the firmware."
        )

    def _got(self) -> str:
        return f", and got {shown(self._last_heard)}" if self._last_heard else ""
