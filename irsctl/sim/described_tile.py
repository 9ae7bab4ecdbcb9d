"""A tile, or several behind one link, that speaks the protocol in a surface file."""

from collections.abc import Sequence

from irsctl.model.custom import Script, Turn
from irsctl.model.template import Match, Template


class DescribedTile:
    """It latches at the last command of `set`, if all of them agree on the states."""

    def __init__(self, scripts: Sequence[Script]) -> None:
        self._scripts = scripts
        commands = [t.send for t in (*scripts[0].set, scripts[0].read) if t and t.send]
        self._room = 2 * max(command.length for command in commands) + 1024
        self._by_lines = all(command.text.endswith("\n") for command in commands)
        self._is_text = self._by_lines and not any(
            placeholder.size for command in commands for placeholder in command.placeholders
        )
        self.latches = 0
        self.boot()

    @property
    def outputs(self) -> bytes:
        """The packed outputs of all its tiles, one after another."""
        return b"".join(self._held)

    def boot(self) -> bytes:
        self._held = [bytes(script.tile.packed_bytes) for script in self._scripts]
        self._buffer = b""
        self._begun: list[Match] = []  # the commands of `set` so far
        self._tile = self._step = 0  # of those
        return b""

    def receive(self, data: bytes) -> bytes:
        self._buffer += data
        reply = b""
        while heard := self._next_command():
            found, tile, step = heard
            self._buffer = self._buffer[found.end :]
            if step is not None:
                reply += self._set(found, tile, step)
            elif read := self._scripts[tile].read:
                reply += self._said(read.expect, self._held[tile])
        if self._is_text and b"\n" in self._buffer and not self._spans_lines:
            self._buffer = self._buffer.rpartition(b"\n")[2]
            reply += self._failure()
        self._buffer = self._buffer[-self._room :]
        return reply

    @property
    def _spans_lines(self) -> bool:
        turns = (*self._scripts[0].set, self._scripts[0].read)
        return any("\n" in turn.send.text[:-1] for turn in turns if turn and turn.send)

    def _next_command(self) -> tuple[Match, int, int | None] | None:
        """The first in the buffer, with its tile, and its step of `set` or None for `read`."""
        expected: list[tuple[Turn | None, int, int | None]] = []
        if self._step:
            expected.append((self._scripts[self._tile].set[self._step], self._tile, self._step))
        for tile, script in enumerate(self._scripts):
            expected += [(script.set[0], tile, 0), (script.read, tile, None)]
        heard = [
            (found, tile, step)
            for turn, tile, step in expected
            if turn and turn.send and (found := next(turn.send.scan(self._buffer), None))
        ]
        return min(heard, key=lambda one: one[0].start, default=None)

    def _set(self, found: Match, tile: int, step: int) -> bytes:
        turns = self._scripts[tile].set
        self._begun = [*self._begun, found] if step else [found]
        packed = next(filter(None, (one.packed for one in self._begun)), None)
        following = next((i for i in range(step + 1, len(turns)) if turns[i].send), len(turns))
        self._tile, self._step = tile, following % len(turns)
        is_sound = packed and all(one.agrees_with(packed) for one in self._begun)
        if not is_sound and (packed or not self._step):
            self._step = 0
            return self._failure()
        if packed and not self._step:
            self._held[tile] = packed
            self.latches += 1
        held = packed or self._held[tile]
        return b"".join(self._said(turn.expect, held) for turn in turns[step:following])

    def _failure(self) -> bytes:
        failures = self._scripts[0].failures
        return self._said(failures[0], self._held[0]) if failures else b""

    def _said(self, reply: Template | None, packed: bytes) -> bytes:
        if not reply:
            return b""
        said = reply.write(packed)
        is_line = self._by_lines or reply.is_open_ended or reply.starts_line or reply.ends_line
        has_own_end = reply.last_byte == b"\n"
        return said + b"\n" if is_line and not has_own_end else said
