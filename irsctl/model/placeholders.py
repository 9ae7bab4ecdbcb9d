"""The ${...} placeholders of a described protocol. Each is a list of numbers in some notation."""

import re
import shlex
import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from irsctl.model.outputs import pack_outputs, packed_bytes, unpack_outputs

MAX_NUMBER_BITS = 4096
CARRY_STATES = ("digits", "codes", "bytes", "hex", "number")
_SWITCHES = ("hex", "upper", "little", "reversed")
_DEFAULTS: dict[str, dict[str, Any]] = {
    "digits": {"hex": True, "width": 1},
    "codes": {"sep": b","},
    "bytes": {"size": 1},
    "hex": {"hex": True, "width": 2},
    "number": {},
    "crc32": {"hex": True, "width": 8},
    "length": {},
    "count": {},
    "tile": {},
}


class TileFacts(NamedTuple):
    outputs: int
    bits: int  # of each output
    number: int

    @property
    def packed_bytes(self) -> int:
        return packed_bytes(self.outputs, self.bits)


@dataclass(frozen=True)
class Placeholder:
    """One ${...} in a command or reply, with its options."""

    name: str
    tile: TileFacts
    hex: bool = False
    upper: bool = False
    width: int = 0  # digits, padded with zeros; 0 for as many as it takes
    size: int = 0  # binary, in so many bytes, instead of digits
    little: bool = False
    reversed: bool = False  # the last output comes first
    sep: bytes = b""

    @classmethod
    def parse(cls, text: str, tile: TileFacts) -> "Placeholder":
        """Parse the text between the braces. Raises ValueError."""
        name, *options = shlex.split(text) or [""]
        if name not in _DEFAULTS:
            raise ValueError(f"there is no such placeholder. Use {', '.join(_DEFAULTS)} or any")
        placeholder = cls(name, tile, **_DEFAULTS[name])
        given = {key: value for option in options for key, value in _option(option).items()}
        if given.get("size"):
            given.setdefault("sep", b"")
        placeholder = replace(placeholder, **given)
        placeholder.check()
        unfit = {"hex", "upper", "width"} if placeholder.size else {"little"}
        if idle := sorted(unfit & given.keys()):
            kind = "binary" if placeholder.size else "text"
            raise ValueError(f"'{idle[0]}' does nothing to a placeholder that is {kind}. Drop it")
        return placeholder

    @property
    def depends_on_states(self) -> bool:
        return self.name in (*CARRY_STATES, "crc32")

    @property
    def is_open_ended(self) -> bool:
        return not (self.size or self.width)

    @property
    def digit_class(self) -> bytes:
        return b"0-9a-fA-F" if self.hex else b"0-9"

    @property
    def pattern(self) -> bytes:
        """A regular expression for any of its values."""
        count, top = self._extent
        if self.size:
            item = b".{%d}" % self.size
        elif self.width == 1 and top < 10:
            item = b"[0-%d]" % top
        else:
            item = b"[%s]{%d,%d}" % (self.digit_class, self.width or 1, self.longest_item)
        return b"%s(?:%s%s){%d}" % (item, re.escape(self.sep), item, count - 1)

    @property
    def longest_item(self) -> int:
        return self.size or self.width or max(8, len(self._digits(self._extent[1])))

    def numbers(self, packed: bytes) -> list[int]:
        """The numbers that it stands for, given the packed outputs."""
        tile = self.tile
        if not self.depends_on_states:
            return [self._extent[1]]
        if self.reversed:
            packed = self._backwards(packed)
        if self.name in ("digits", "codes"):
            return list(unpack_outputs(packed, tile.outputs, tile.bits).tolist())
        if self.name == "number":
            return [int.from_bytes(packed) >> self._padding]
        return [zlib.crc32(packed)] if self.name == "crc32" else list(packed)

    def packed(self, numbers: list[int]) -> bytes | None:
        """The packed outputs that these numbers show, or None if no outputs give them."""
        if max(numbers) > self._extent[1]:
            return None
        if self.name in ("digits", "codes"):
            packed = pack_outputs(np.array(numbers), self.tile.bits)
        elif self.name == "number":
            packed = (numbers[0] << self._padding).to_bytes(self.tile.packed_bytes)
        else:
            packed = bytes(numbers)
        return self._backwards(packed) if self.reversed else packed

    def write(self, packed: bytes) -> bytes:
        numbers = self.numbers(packed)
        if self.size:
            order: Any = "little" if self.little else "big"
            return self.sep.join([number.to_bytes(self.size, order) for number in numbers])
        form = b"%0" + b"%d" % self.width + (b"d" if not self.hex else b"X" if self.upper else b"x")
        return self.sep.join([form % number for number in numbers])

    def read(self, text: bytes) -> list[int]:
        """The numbers in a text that matches `pattern`."""
        if self.is_open_ended:
            items = text.split(self.sep) if self._extent[0] > 1 else [text]
        else:
            length = self.size or self.width
            items = [text[i : i + length] for i in range(0, len(text), length + len(self.sep))]
        if self.size:
            return [int.from_bytes(item, "little" if self.little else "big") for item in items]
        base = 16 if self.hex else 10
        return [int(item, base) for item in items]

    @property
    def _extent(self) -> tuple[int, int]:
        """How many numbers it has, and the largest that one can be."""
        tile = self.tile
        if self.name in ("digits", "codes"):
            return tile.outputs, (1 << tile.bits) - 1
        if self.name in ("bytes", "hex"):
            return tile.packed_bytes, 255
        if self.name == "number":
            return 1, (1 << tile.outputs * tile.bits) - 1
        single = {"length": tile.packed_bytes, "count": tile.outputs, "tile": tile.number}
        return 1, single.get(self.name, 0xFFFFFFFF)

    @property
    def _padding(self) -> int:
        return -self.tile.outputs * self.tile.bits % 8

    def _backwards(self, packed: bytes) -> bytes:
        tile = self.tile
        return pack_outputs(unpack_outputs(packed, tile.outputs, tile.bits)[::-1], tile.bits)

    def _digits(self, number: int) -> str:
        return f"{number:x}" if self.hex else str(number)

    def check(self) -> None:
        count, top = self._extent
        if top.bit_length() > MAX_NUMBER_BITS:
            raise ValueError(f"a number has at most {MAX_NUMBER_BITS} bits. Use ${{hex}}")
        if self.width > MAX_NUMBER_BITS:  # Python refuses to read much longer decimal numbers
            raise ValueError(f"a number has at most {MAX_NUMBER_BITS} digits. Lower its width=")
        if self.size and top >> 8 * self.size:
            raise ValueError(f"its numbers have {top.bit_length()} bits. Raise its bytes=")
        if not self.size and 0 < self.width < len(self._digits(top)):
            fix = "Use ${codes}" if self.name == "digits" else "Raise its width="
            raise ValueError(f"its numbers take up to {len(self._digits(top))} digits. {fix}")
        is_digit = re.search(b"[%s]" % self.digit_class, self.sep)
        if self.is_open_ended and count > 1 and (is_digit or not self.sep):
            raise ValueError("its numbers would run together. Give a width=, or another sep=")


def _option(text: str) -> dict[str, Any]:
    key, equals, value = text.partition("=")
    if key in _SWITCHES and not equals:
        return {key: True}
    if key == "sep" and equals:
        return {key: value.encode("latin-1")}
    if key in ("width", "bytes") and re.fullmatch(r"[0-9]{1,4}", value):
        return {"width" if key == "width" else "size": int(value)}
    raise ValueError(
        f"'{text}' is no option. Use sep=' ', width=N, bytes=N, {', '.join(_SWITCHES)}"
    )
