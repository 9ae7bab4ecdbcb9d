"""What a described tile's replies to one step have been like so far.

A reply such as `OK` has no sequence number, so only its timing and its wording can tell it from a
second copy of the previous reply, or from a banner that contains the same word.
"""

from collections import deque

from irsctl.model.reply_context import ReplyInContext, words_of

QUIET_S = 0.03  # twice the 16 ms for which an FTDI adapter may hold back the rest of a reply
_FIRST_RETRY_TIMEOUT_S = 1.0  # before any reply has been timed, as for TCP in RFC 6298
# The guard times are judgements, checked by `tests/devices/test_board_habits.py`.
_FIRST_GUARD_S = 0.25  # for a second copy of the first reply; it halves with each single reply
_LONG_GUARD_S, _LONG_GUARDS = 1.0, 2  # to find a duplicate's true gap, and how often that is tried
_JITTER_S = 0.001  # one USB frame
_REMEMBERED_DELAYS = 16


class ReplyTiming:
    """How long to wait before repeating a command, and the guard time after its reply."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._min_retry_timeout_s = min(0.1, timeout_s / 50)
        self.retry_timeout_s = min(_FIRST_RETRY_TIMEOUT_S, timeout_s / 2)
        self._is_timed = False
        self._delays_s: deque[float] = deque(maxlen=_REMEMBERED_DELAYS)
        self._guard_s = min(_FIRST_GUARD_S, timeout_s / 5)
        self._duplicate_gap_s: float | None = None
        self._replies_since_duplicate, self._long_guards_left = 0, _LONG_GUARDS
        self.ends_its_line: bool | None = None  # None until a reply has shown it

    @property
    def longest_delay_s(self) -> float:
        return max(self._delays_s, default=0.0)

    def note_timeout(self) -> None:
        """Exponential back-off, so that repeats cannot pile up in a slow tile."""
        self.retry_timeout_s = min(2 * self.retry_timeout_s, self._timeout_s)

    def note_delay(self, delay_s: float, wire_s: float) -> None:
        """Only for a command that went out once (Karn's rule): a repeat's reply is ambiguous."""
        earlier_s = self.retry_timeout_s / 2 if self._is_timed else 0
        self.retry_timeout_s = max(2 * (delay_s - wire_s), self._min_retry_timeout_s, earlier_s)
        self._is_timed = True
        self._delays_s.append(delay_s)
        self._guard_s /= 2

    def note_reply(self) -> None:
        self._replies_since_duplicate += 1

    def note_duplicate(self, gap_s: float) -> float:
        """The tile has said its reply again, `gap_s` after the first copy.

        If the previous reply seemed single, that first copy may really have been its late
        duplicate. Then this reply's own duplicate is still to come, after a longer gap. Returns
        how much longer to listen for it.
        """
        self._duplicate_gap_s = max(gap_s, self._duplicate_gap_s or 0)
        follows_a_single_reply = self._replies_since_duplicate > 1
        self._replies_since_duplicate = 0
        if not (follows_a_single_reply and self._long_guards_left):
            return 0.0
        self._long_guards_left -= 1
        return min(_LONG_GUARD_S, self._timeout_s / 2)

    def guard_s(self, delay_s: float) -> float:
        """How long to listen for another reply, after one that took `delay_s`.

        A tile that has ever doubled its reply always gets a guard time. A reply that is earlier or
        later than the recent ones may be the previous command's, and then the true reply is still
        to come, within the tile's usual delay.
        """
        guard_s, delays_s = self._guard_s, self._delays_s
        if self._duplicate_gap_s is not None:
            guard_s = max(guard_s, QUIET_S + 2 * self._duplicate_gap_s)
        if delays_s and not min(delays_s) - _JITTER_S < delay_s < max(delays_s) + _JITTER_S:
            guard_s = max(guard_s, 1.5 * self.longest_delay_s + _JITTER_S)
        return min(guard_s, self._timeout_s / 2) if guard_s > _JITTER_S / 10 else 0


class ReplyWording:
    """The other words on the line of a reply, which a sketch prints the same way each time."""

    def __init__(self) -> None:
        self.usual: ReplyInContext | None = None
        self.rival: ReplyInContext | None = None  # a line that could as well be the reply
        self._trailing_lines: set[tuple[bytes, ...]] = set()

    def note_trailing_lines(self, lines: list[bytes]) -> None:
        """Lines such as `Ready` that follow a reply, and so may arrive ahead of the next one."""
        self._trailing_lines |= set(map(words_of, lines))

    def is_trailing_line(self, line: bytes) -> bool:
        return words_of(line) in self._trailing_lines

    def accepts(self, reply: ReplyInContext) -> bool:
        return not self.usual or reply.wording == self.usual.wording

    def learn(self, replies: list[ReplyInContext]) -> ReplyInContext:
        """From all the lines that matched in one exchange. Returns the usual reply.

        A line that has the expected text alone is taken as the reply, and the others as chatter.
        Between two lines that both have other words, there is no telling.
        """
        if not self.usual:
            self.usual = min(replies, key=lambda reply: len(reply.wording))
        if self.usual.wording:
            self.rival = self.rival or next((one for one in replies if not self.accepts(one)), None)
        return self.usual
