"""A command or reply of a described protocol: written for some outputs, or found in bytes."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from irsctl.model.placeholders import CARRY_STATES, Placeholder, TileFacts

_TOKEN = re.compile(r"""(?s)\$\$|\$\{((?:'[^']*'|"[^"]*"|[^}'"])*)}|\$|[^$]+""")
_NOT_TEXT = re.compile(rb"[^\t\r\n -~]")
_MAX_SPLITS = 100_000  # of a reply's digits among its numbers; a search may have to try each one


class Match(NamedTuple):
    """Where a template stands in some bytes, and the values of its placeholders there."""

    start: int
    end: int
    values: list[tuple[Placeholder, list[int]]]

    def agrees_with(self, packed: bytes) -> bool:
        return all(placeholder.numbers(packed) == numbers for placeholder, numbers in self.values)

    @property
    def packed(self) -> bytes | None:
        """The outputs that it shows, if it carries them."""
        for placeholder, numbers in self.values:
            if placeholder.name in CARRY_STATES:
                packed = placeholder.packed(numbers)
                return packed if packed and self.agrees_with(packed) else None
        return None


class Template:
    """Literal bytes and placeholders, for one tile.

    Raises ValueError for a text that is malformed, or does not suit the tile.
    """

    def __init__(
        self, text: str, tile: TileFacts, is_reply: bool, whole_line: bool = False
    ) -> None:
        self.text = text
        if whole_line:  # its line end may be any of CR, LF and both
            text = text.strip(" \t\r\n")
        self._parts = list(_parts(text, tile))  # None stands for ${any}
        if None in self._parts and not is_reply:
            raise ValueError("${any} only belongs in a reply")
        self.describes_its_line = whole_line or None in (*self._parts[:1], *self._parts[-1:])
        self.starts_line = whole_line and self._parts[:1] != [None]
        self.ends_line = whole_line and self._parts[-1:] != [None]
        self._parts = _without_outer_gaps(self._parts)
        if is_reply and _count_splits(self._parts) > _MAX_SPLITS:
            raise ValueError("its numbers run together. Give each a width=, or put text between")
        self.placeholders = [part for part in self._parts if isinstance(part, Placeholder)]
        self.depends_on_states = any(
            placeholder.depends_on_states for placeholder in self.placeholders
        )
        self.carries_states = any(
            placeholder.name in CARRY_STATES for placeholder in self.placeholders
        )
        first, last = self._parts[0], self._parts[-1]
        # Of the text that is spelled out; empty where a placeholder stands at that end.
        self.first_byte = first[:1] if isinstance(first, bytes) else b""
        self.last_byte = last[-1:] if isinstance(last, bytes) else b""
        literal = b"".join(part for part in self._parts if isinstance(part, bytes))
        self.has_own_text = bool(literal.strip())
        is_binary = any(placeholder.size for placeholder in self.placeholders) or _NOT_TEXT.search(
            literal
        )
        self.is_text = not is_binary
        self.is_open_ended = isinstance(last, Placeholder) and last.is_open_ended
        pattern = self._pattern()
        if is_reply:  # a part of a longer number, or of a longer list, is not that one
            if isinstance(first, Placeholder) and not first.size:
                pattern = b"(?<![0-9])(?<![0-9]%s)" % re.escape(first.sep.strip(b"\r\n")) + pattern
            if isinstance(last, Placeholder) and not last.size:
                pattern += b"(?![0-9]|%s[0-9])" % re.escape(last.sep)
                pattern += b"(?=[^%s])" % last.digit_class if self.is_open_ended else b""
        self._regex = re.compile(pattern, re.DOTALL)
        self.length = len(self.write(b"\xff" * tile.packed_bytes))

    def write(self, packed: bytes) -> bytes:
        return b"".join(
            part.write(packed) if isinstance(part, Placeholder) else part or b""
            for part in self._parts
        )

    def scan(self, data: bytes) -> Iterator[Match]:
        """Each match in `data`, with any states, but with this tile's number and lengths."""
        start = 0
        while match := self._regex.search(data, start):
            values = [
                (placeholder, placeholder.read(text))
                for placeholder, text in zip(self.placeholders, match.groups(), strict=True)
            ]
            if all(f.depends_on_states or f.numbers(b"") == numbers for f, numbers in values):
                varying = [pair for pair in values if pair[0].depends_on_states]
                yield Match(*match.span(), varying)
            start = match.start() + 1

    def _pattern(self) -> bytes:
        """A gap ends where the piece after it first fits, so that no search takes long."""
        pieces = [b""]
        for part in self._parts:
            if part is None:
                pieces.append(b"")
            else:
                pieces[-1] += (
                    b"(%s)" % part.pattern if isinstance(part, Placeholder) else re.escape(part)
                )
        return pieces[0] + b"".join(rb"(?>[^\n]*?%s)" % piece for piece in pieces[1:])


def _parts(text: str, tile: TileFacts) -> Iterator[bytes | Placeholder | None]:
    if wide := re.search(r"[^\x00-\xff]", text):
        raise ValueError(f"{wide[0]!r} is no byte. Write each byte as \\u0000 to \\u00FF")
    if text.endswith(("\\n", "\\r")):
        raise ValueError(
            f"it ends in a backslash and '{text[-1]}'. For a line's end, put it in double quotes"
        )
    for token in _TOKEN.finditer(text):
        if token[0] == "$":
            raise ValueError("a placeholder is written as ${name}, and a dollar as $$")
        if token[1] is None:
            yield b"$" if token[0] == "$$" else token[0].encode("latin-1")
        elif token[1] == "any":
            yield None
        else:
            try:
                yield Placeholder.parse(token[1], tile)
            except ValueError as error:
                raise ValueError(f"{token[0]}: {error}") from None


def _count_splits(parts: list[bytes | Placeholder | None]) -> int:
    """In how many ways numbers without a width can end, where a digit may follow them."""
    return math.prod(
        part.longest_item
        for part, following in pairwise(parts)
        if isinstance(part, Placeholder) and part.is_open_ended
        if not isinstance(following, bytes) or re.match(b"[%s]" % part.digit_class, following)
    )


def _without_outer_gaps(
    parts: list[bytes | Placeholder | None],
) -> list[bytes | Placeholder | None]:
    if not (solid := [index for index, part in enumerate(parts) if part is not None]):
        raise ValueError("it is empty. Give its text, or leave the key out")
    return parts[solid[0] : solid[-1] + 1]
