"""Commands and replies on the link of a described protocol, which several tiles may share.

Such replies have no sequence numbers, but they keep their order. So whatever has arrived before a
command is dropped, and replies that have not come are counted by their kind. A reply of a kind
that was not owed proves that all older ones are gone. Otherwise only waiting does.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from irsctl.devices.addresses import usb_serial_of
from irsctl.devices.driver import TileSetup, log
from irsctl.devices.identity import check_same, tile_name
from irsctl.devices.link import Deadline, Link, LinkLostError, Opener
from irsctl.errors import DeviceError
from irsctl.model.custom import Script, Turn
from irsctl.model.template import Found, Template

_T = TypeVar("_T")
_REST_S = 0.03  # for the rest of a bad reply, or of a command before the link is closed
_LEAST_KEPT = 1 << 16  # bytes, of what was heard


class MissedError(DeviceError):
    """The reply did not come in time."""


class WrongError(DeviceError):
    """The tile answered with other states, or with a failure."""


class _RefusedError(WrongError):
    """It answered with a failure, so it is ready for another command."""


class Dialogue:
    def __init__(self, setup: TileSetup, script: Script, open_link: Opener) -> None:
        self._setup, self._script, self._open_link = setup, script, open_link
        self.openings = self.repeats = 0
        self.breaks = 0  # rises whenever the tiles may have lost their states
        self.usb_serial: str | None = None
        self.latched: dict[int, bytes] = {}  # by tile number, for all that is known
        self._link: Link | None = None
        self._is_ready = False  # open, and past the wait that follows
        self._heard = self._last_heard = self._sent = b""
        longest = max(turn.length for turn in (*script.set, script.read) if turn)
        self._most_kept = _LEAST_KEPT + 2 * longest
        self._owed: Counter[str] = Counter()
        self._owed_until = 0.0
        self._gave_up = False  # on a reply, which may come even so
        self._unanswered = b""  # the last command, if it has no reply but perhaps a failure
        self._dropped = b""  # what was heard last before the command under way
        self._echoes: list[bytes] = []  # commands that a console may still be printing back
        self._whole: set[str] = set()  # kinds of reply that were seen to end where they should
        self.failures: list[Template] = []  # of all the tiles
        self.late_failure: str | None = None  # one that came after its call had returned
        self._patience_s: dict[str, float] = {}
        self._least_patience_s = min(0.1, setup.timeout_s / 50)

    def run(self, deadline: Deadline, action: Callable[[], _T]) -> _T:
        """On an open link. If that is lost, `action` starts again only where this is safe."""
        self._last_heard = b""
        while True:
            self._sent = b""
            try:
                self._open(deadline)
                self._drop_old()
                return action()
            except LinkLostError as error:
                log.debug("%s", error)
                self.close()
                if self._sent and not self._script.custom.repeat:
                    raise DeviceError(f"{error} Sent {_shown(self._sent)}{self._got()}.") from error
                time.sleep(min(self._least_patience_s, deadline.remaining_s))
                if not (self.openings and deadline.remaining_s):  # a wrong name fails at once
                    raise
            except _RefusedError:
                raise
            except BaseException:
                if self._sent or not self._is_ready:
                    self.close()  # it may hold half a command, and opening resets many boards
                raise

    def close(self) -> None:
        link, self._link, self._is_ready = self._link, None, False
        self.latched.clear()
        if link:
            if self._unanswered:
                time.sleep(_REST_S)
            link.close()

    def settle(self, turn: Turn, deadline: Deadline) -> None:
        """Wait for the replies of this kind that are owed, until they count as lost."""
        if not (expect := turn.expect) or not self._owed[expect.text]:
            return
        deadline.allow("late replies", left_s := max(0.0, self._owed_until - time.perf_counter()))
        waiting = deadline.part(left_s)
        while self._owed[expect.text] and waiting.remaining_s:
            if found := next(expect.scan(self._heard), None):
                self._heard = self._heard[found.end :]
                self._owed[expect.text] -= 1
            else:
                self._listen()
        if self._owed[expect.text] and deadline.remaining_s:
            self._gave_up = True
            self._owed.clear()

    def ask(
        self, turn: Turn, packed: bytes | None, deadline: Deadline, again: bool
    ) -> tuple[Found | None, bool]:
        """One step. Its reply must agree with any `packed` states. With `again`, it is repeated.

        Returns the reply, and whether the command went out only once.
        """
        expect, once = turn.expect, True
        is_new = not (expect and self._owed[expect.text])
        while True:
            if turn.send:
                self._send(turn.send.write(packed or b""), bool(expect), deadline)
            try:
                found = self._reply(turn, expect, packed, deadline, is_new) if expect else None
                break
            except MissedError:
                if not (again and deadline.remaining_s):
                    raise
                self.repeats += 1
                once = False
        self._pause(turn.wait_s, deadline)
        if (turn.wait_s or not expect) and self._failure(None):
            raise self._wrong(None)
        if not deadline.remaining_s and (turn.wait_s or not expect):
            raise MissedError(
                f"{self._setup.address}: the time ran out after {_shown(self._sent)}."
            )
        return found, once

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
        deadline.allow("opening", wait_s)
        self._pause(wait_s, deadline)
        if not deadline.remaining_s:
            raise MissedError(f"{address}: the time ran out as the link opened. Allow more.")
        self._is_ready = True

    def _drop_old(self) -> None:
        """A failure that came after a call's success is the only news of that."""
        self._catch_up()
        if self.latched and self._failure(None):
            self.late_failure = (
                f"{self._setup.address}: the tile answered {_shown(self._heard)} to an earlier "
                "command, so it may have held other states. Let `expect` wait for its last reply."
            )
            self._heard = b""
            self.latched.clear()
            self.breaks += 1

    def _send(self, data: bytes, has_reply: bool, deadline: Deadline) -> None:
        assert self._link
        if not deadline.remaining_s:
            raise MissedError(
                f"{self._setup.address}: the time ran out before {_shown(data)} could be sent"
                f"{self._got()}. Check the link, or allow a longer timeout."
            )
        self._catch_up()
        if self._sent and self._failure(None):
            raise self._wrong(None)
        log.debug("%s > %r", self._setup.address, data)
        self._echoes = [command.rstrip() for command in (self._unanswered, data) if command.strip()]
        self._dropped = self._heard[-len(self._unanswered) :] if self._unanswered else b""
        self._heard, self._sent, self._unanswered = b"", data, b"" if has_reply else data
        self._link.write(data, deadline.remaining_s)
        if not has_reply:  # the system has only queued it
            self._pause(self._setup.wire_s(len(data)), deadline)

    def _reply(
        self, turn: Turn, expect: Template, packed: bytes | None, deadline: Deadline, is_new: bool
    ) -> Found:
        kind, started = expect.text, time.perf_counter()
        wire_s = self._setup.wire_s(turn.length)
        patience_s = self._patience_s.get(kind, self._least_patience_s)
        waiting = deadline.part(wire_s + patience_s) if self._script.custom.repeat else deadline
        was_owed, self._unanswered = bool(self._owed[kind]), b""
        self._owed[kind] += 1
        try:
            while not (next(self._replies(expect), None) or self._failure(None)):
                if not waiting.remaining_s:
                    self._patience_s[kind] = min(2 * patience_s, self._setup.timeout_s / 2)
                    raise self._missed(expect, deadline)
                while not self._listen() and waiting.remaining_s:
                    pass
        except BaseException:
            self._owed_until = time.perf_counter() + self._setup.timeout_s
            raise
        if not was_owed:
            slack_s = 2 * (time.perf_counter() - started - wire_s)
            self._patience_s[kind] = max(slack_s, self._least_patience_s)
        if self._gave_up:  # if that was the old reply after all, ours follows
            self._gave_up = False
            self._pause(self._setup.timeout_s / 5, deadline)
        found = self._judged(expect, packed)
        if not found or (
            found.values and found.end == len(self._heard) and kind not in self._whole
        ):
            self._pause(_REST_S + self._setup.wire_s(expect.length), deadline)  # more may follow
            found = self._judged(expect, packed)
        if not found:
            if self._failure(None):  # a damaged command can be two, and get a second reply
                self._owed_until = max(
                    self._owed_until, time.perf_counter() + self._setup.timeout_s / 5
                )
            else:
                self._owed -= Counter([kind])
            raise self._wrong(expect, packed)
        self._owed = (Counter({kind: self._owed[kind]}) if is_new else self._owed) - Counter([kind])
        self._whole.add(kind)
        self._heard = self._heard[found.end :]
        return found

    def _replies(self, expect: Template) -> Iterator[Found]:
        """Not those that are only a part of our own command, printed back."""
        everything, shift = self._dropped + self._heard, len(self._dropped)
        for found in expect.scan(self._heard):
            start, end = found.start + shift, found.end + shift
            if not any(
                len(echo) > end - start
                and echo in everything[max(0, end - len(echo)) : start + len(echo)]
                for echo in self._echoes
            ):
                yield found

    def _judged(self, expect: Template, packed: bytes | None) -> Found | None:
        """The right reply, unless a failure or a later reply speaks against it."""
        good = None
        for found in self._replies(expect):
            if good and found.start < good.end:
                continue
            if packed is None or found.agrees_with(packed):
                good = found if found.values or not good else good
            else:
                good = None
        return None if not good or self._failure(good) else good

    def _failure(self, beside: Found | None) -> bool:
        return any(
            not (beside and beside.start <= found.start and found.end <= beside.end)
            for failure in self.failures
            for found in failure.scan(self._heard)
        )

    def _listen(self, wait: bool = True) -> bool:
        assert self._link
        if data := self._link.read(wait):
            log.debug("%s < %r", self._setup.address, data)
            self._heard = self._last_heard = (self._heard + data)[-self._most_kept :]
        return bool(data)

    def _catch_up(self) -> None:
        brief = Deadline(_REST_S)  # a tile may never stop talking
        while self._listen(wait=False) and brief.remaining_s:
            pass

    def _pause(self, seconds: float, deadline: Deadline) -> None:
        """In short sleeps, so that a cancelled deadline ends it."""
        if seconds:
            pause = deadline.part(seconds)
            while left_s := pause.remaining_s:
                time.sleep(min(left_s, 0.02))
                with suppress(LinkLostError):  # some hang up after a reply; the next step sees it
                    self._listen(wait=False)

    def _missed(self, expect: Template, deadline: Deadline) -> MissedError:
        got = self._got() or ", but the tile is silent"
        hint = "its power, " if not self._last_heard else ""
        return MissedError(
            f"{self._setup.address}: no confirmation within {deadline.seconds:.3g} s. Sent "
            f"{_shown(self._sent)}, expected {expect.text!r}{got}. Check {hint}the baud rate, "
            "open_wait_s and the [custom] table."
        )

    def _wrong(self, expect: Template | None, packed: bytes | None = None) -> WrongError:
        failed, self._heard = self._failure(None), b""
        cause = "the tile reports a failure" if failed else "the tile has other states"
        wanted = expect and (_shown(expect.write(packed)) if packed else repr(expect.text))
        expected = f", expected {wanted}" if wanted else ""
        return (_RefusedError if failed else WrongError)(
            f"{self._setup.address}: {cause}. Sent {_shown(self._sent)}{expected}{self._got()}. "
            "Check the cable, and the surface file against the firmware."
        )

    def _got(self) -> str:
        return f", and got {_shown(self._last_heard)}" if self._last_heard else ""


def _shown(data: bytes) -> str:
    if len(data) <= 120:
        return repr(data)[1:]
    return f"{repr(data[:60])[1:]} ... {repr(data[-40:])[1:]} ({len(data)} bytes)"
