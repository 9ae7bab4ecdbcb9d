"""A lab's own protocol, as the surface file's [custom] table describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import pydantic
from pydantic import BeforeValidator, StrictBool

from irsctl.model.fields import TileFacts
from irsctl.model.template import Template
from irsctl.model.validation import Checked

_Text = Annotated[str, pydantic.Field(max_length=4096)]
_Wait = Annotated[float, pydantic.Field(ge=0, le=60, strict=True)]
_OneOrMore = BeforeValidator(lambda given: [given] if isinstance(given, str | Mapping) else given)


class Step(Checked):
    send: _Text | None = None
    expect: _Text | None = None
    wait_s: _Wait = 0  # after the step


class Custom(Checked):
    open_wait_s: _Wait = 0
    set: Annotated[tuple[Step, ...], _OneOrMore, pydantic.Field(min_length=1, max_length=64)]
    read: Step | None = None
    fail: Annotated[tuple[_Text, ...], _OneOrMore, pydantic.Field(max_length=64)] = ()
    repeat: StrictBool = False  # whether it is safe to start a command again


@dataclass(frozen=True)
class Turn:
    """A step, for one tile."""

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
            return bool(turn.send and any(field.name == "tile" for field in turn.send.fields))

        return any(map(names, self.set)) and (not self.read or names(self.read))

    def _turn(self, key: str, step: Step) -> Turn:
        if step.send is None and step.expect is None:
            raise ValueError(f"custom.{key}: give `send`, `expect` or both")
        return Turn(
            None if step.send is None else self._template(f"{key}.send", step.send, False),
            None if step.expect is None else self._template(f"{key}.expect", step.expect, True),
            step.wait_s,
        )

    def _template(self, key: str, text: str, is_reply: bool) -> Template:
        try:
            return Template(text, self.tile, is_reply)
        except ValueError as error:
            raise ValueError(f"custom.{key}: {error}") from None
