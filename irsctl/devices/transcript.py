"""What a described tile has said since the last command, and what that amounts to."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from irsctl.model.reply_context import ReplyInContext
from irsctl.model.template import Match, Template


class ReplyCandidate(NamedTuple):
    """A match of the expected reply that is no echo of our own command."""

    match: Match
    context: ReplyInContext
    objection: str | None  # why it is not the reply after all


class Transcript:
    def __init__(self, most_bytes: int) -> None:
        self.heard = b""
        self.failures: list[Template] = []  # of all the tiles on the link
        self._most_bytes = most_bytes
        self._commands: list[bytes] = []  # that a console may still be printing back
        self._echo_so_far = b""  # what had come of such an echo before the last command

    def add(self, data: bytes) -> None:
        self.heard = (self.heard + data)[-self._most_bytes :]

    def restart(self, command: bytes, unanswered: bytes) -> None:
        """Drop all that came before `command`. The `unanswered` one may be echoed even so."""
        self._commands = [sent.rstrip() for sent in (unanswered, command) if sent.strip()]
        self._echo_so_far = self.heard[-len(unanswered) :] if unanswered else b""
        self.heard = b""

    def consume(self, end: int) -> None:
        self.heard, self._echo_so_far = self.heard[end:], b""

    def candidates(self, expect: Template) -> Iterator[ReplyCandidate]:
        for match in expect.scan(self.heard):
            if not self._is_inside_an_echo(match):
                context = ReplyInContext.at(self.heard, match.start, match.end, self._commands)
                yield ReplyCandidate(match, context, context.objection(expect))

    def whole_lines(self, start: int = 0, end: int | None = None) -> list[bytes]:
        """The finished lines in that part of what was heard, but for echoes of our commands."""
        lines = re.split(rb"[\r\n]", self.heard[start:end])[:-1]
        return [line.strip() for line in lines if line.strip() not in (b"", *self._commands)]

    def has_failure(self, reply: Match | None = None) -> bool:
        """Whether the tile has reported a failure. Text inside the `reply` itself is none."""
        return any(
            not (reply and reply.start <= match.start and match.end <= reply.end)
            for failure in self.failures
            for match in failure.scan(self.heard)
        )

    def may_become_something_else(self, reply: Match, packed: bytes | None) -> bool:
        """Whether `reply` could be the start of an echo or a failure that is still arriving."""
        texts = self._commands + [
            failure.write(packed or b"")
            for failure in self.failures
            if packed or not failure.depends_on_states
        ]
        heard = self._echo_so_far + self.heard
        tail = heard[reply.start + len(self._echo_so_far) :]
        for text in texts:
            at = text.find(tail)
            while 0 <= at < len(text) - len(tail):
                if heard.endswith(text[: at + len(tail)]):
                    return True
                at = text.find(tail, at + 1)
        return False

    @property
    def ends_in_mid_line(self) -> bool:
        """Whether a line of text has begun, and is neither finished nor a console's prompt."""
        last = self.heard.rstrip(b" \t")[-1:]
        return bool(last) and last not in b"\r\n>$#" and b" " <= last <= b"~"

    def _is_inside_an_echo(self, match: Match) -> bool:
        heard, shift = self._echo_so_far + self.heard, len(self._echo_so_far)
        start, end = match.start + shift, match.end + shift
        return any(
            len(command) > end - start
            and command in heard[max(0, end - len(command)) : start + len(command)]
            for command in self._commands
        )


def shown(data: bytes) -> str:
    """Bytes for a message, in quotes, with the middle of a long text left out."""
    if len(data) <= 120:
        return repr(data)[1:]
    return f"{repr(data[:60])[1:]} ... {repr(data[-40:])[1:]} ({len(data)} bytes)"
