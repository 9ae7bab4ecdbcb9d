"""A lab's own protocol, as the surface file's [custom] table describes it."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import pydantic
from pydantic import BeforeValidator, StrictBool

from irsctl.model.placeholders import TileFacts
from irsctl.model.template import Template
from irsctl.model.validation import Checked

_Text = Annotated[str, pydantic.Field(max_length=4096)]
_Wait = Annotated[float, pydantic.Field(ge=0, le=60, strict=True)]
_OneOrMore = BeforeValidator(lambda given: [given] if isinstance(given, str | Mapping) else given)


class ProtocolStep(Checked):
    send: _Text | None = None
    expect: _Text | None = None  # somewhere in a line
    expect_line: _Text | None = None  # as a whole line
    wait_s: _Wait = 0  # after the step

    later_keys = ("expect_line",)


class Custom(Checked):
    open_wait_s: _Wait = 0
    set: Annotated[
        tuple[ProtocolStep, ...], _OneOrMore, pydantic.Field(min_length=1, max_length=64)
    ]
    read: ProtocolStep | None = None
    fail: Annotated[tuple[_Text, ...], _OneOrMore, pydantic.Field(max_length=64)] = ()
    repeat: StrictBool = False  # whether it is safe to start a command again


@dataclass(frozen=True)
class Turn:
    """A step, for one tile."""

    key: str  # its place in the [custom] table, such as "set[0]"
    send: Template | None
    expect: Template | None
    wait_s: float

    @property
    def length(self) -> int:
        return sum(template.length for template in (self.send, self.expect) if template)


class Script:
    """The protocol for one tile. Raises ValueError."""

    def __init__(self, custom: Custom, tile: TileFacts) -> None:
        self.custom, self.tile = custom, tile
        self.set = [self._turn(f"set[{index}]", step) for index, step in enumerate(custom.set)]
        self.read = self._turn("read", custom.read) if custom.read else None
        self.failures = [self._template("fail", text, True) for text in custom.fail]
        if not any(turn.send and turn.send.carries_states for turn in self.set):
            raise ValueError(
                "custom.set: no step sends the states. Put ${digits}, ${hex}, ${bytes}, ${codes} "
                "or ${number} in a `send`"
            )
        if not self.set[0].send:
            raise ValueError("custom.set[0]: it sends nothing. To sit out a boot, give open_wait_s")
        if read := self.read:
            if not (read.send and read.expect and read.expect.depends_on_states):
                raise ValueError(
                    "custom.read: give a `send`, and an `expect` with the states or their ${crc32}"
                )
            if read.send.depends_on_states:
                raise ValueError("custom.read: its `send` has the states. Move that step to `set`")

    @property
    def names_the_tile(self) -> bool:
        """Whether several tiles can share a link."""

        def names(turn: Turn) -> bool:
            return bool(turn.send and any(one.name == "tile" for one in turn.send.placeholders))

        return any(map(names, self.set)) and (not self.read or names(self.read))

    @property
    def last_reply(self) -> Turn | None:
        """The last step of `set` that expects a reply, unless a further command follows it."""
        for turn in reversed(self.set):
            if turn.expect or turn.send:
                return turn if turn.expect else None
        return None

    @cached_property
    def acknowledging_steps(self) -> frozenset[str]:
        """The keys of the last reply's step, and of steps whose reply could be mistaken for it.

        A step is left out where the next step expects a further reply to the same command.
        """
        last = self.last_reply
        return frozenset(
            turn.key
            for turn, following in zip(self.set, [*self.set[1:], None], strict=True)
            if last and last.expect and turn.expect and turn.expect.text == last.expect.text
            if not following or following.send
        )

    @property
    def ambiguity(self) -> str | None:
        """Why the last reply of `set` cannot prove a success, if the description shows that."""
        if not ((turn := self.last_reply) and (expect := turn.expect)):
            return None
        expected = self._sample_of(expect)
        start = f"custom.{turn.key}: the reply {expect.text!r}"
        if expect.is_text and not expected:
            return f"{start} is only a line end, which an echo or a failure has too"
        if self.looks_like_an_echo(expect):
            return f"{start} is the command itself, which a console echoes without latching it"
        if expected in map(self._sample_of, self.failures):
            return f"{start} is also listed under `fail`"
        return None

    def looks_like_an_echo(self, reply: Template) -> bool:
        """Whether it is a command of `set`, as a console would print that back."""
        commands = (self._sample_of(turn.send) for turn in self.set if turn.send)
        return self._sample_of(reply) in commands

    def _sample_of(self, template: Template) -> bytes:
        return template.write(random.Random(0).randbytes(self.tile.packed_bytes)).strip()

    def _turn(self, key: str, step: ProtocolStep) -> Turn:
        if step.expect is not None and step.expect_line is not None:
            raise ValueError(f"custom.{key}: give `expect` or `expect_line`, not both")
        send = None if step.send is None else self._template(f"{key}.send", step.send, False)
        expect = None if step.expect is None else self._template(f"{key}.expect", step.expect, True)
        if step.expect_line is not None:
            expect = self._template(f"{key}.expect_line", step.expect_line, True, whole_line=True)
        if not (send or expect):
            raise ValueError(f"custom.{key}: give `send`, `expect` or both")
        return Turn(key, send, expect, step.wait_s)

    def _template(self, key: str, text: str, is_reply: bool, whole_line: bool = False) -> Template:
        try:
            return Template(text, self.tile, is_reply, whole_line)
        except ValueError as error:
            raise ValueError(f"custom.{key}: {error}") from None
