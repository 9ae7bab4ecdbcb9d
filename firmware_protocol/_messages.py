"""The codes that frames carry, and the tile's description of itself."""

import struct
from enum import IntEnum
from typing import NamedTuple

REPLY = 0x80  # set in the command byte of everything that a tile sends

_IDENTITY = struct.Struct("<HHBHHB")
_SIMULATED = 0x01


class Command(IntEnum):
    IDENTIFY = 0x01
    STAGE = 0x02
    LATCH = 0x03
    SET = 0x04
    READ = 0x05
    STORE = 0x06
    RECALL = 0x07
    PLAY = 0x08
    ERROR = 0xFF  # only as a reply; its payload starts with one Refusal


class Refusal(IntEnum):
    VERSION = 1
    NO_SESSION = 2
    STALE = 3
    UNKNOWN_COMMAND = 4
    LENGTH = 5
    MISMATCH = 6
    NO_SLOT = 7
    PERIOD = 8
    PLAYING = 9


class Identity(NamedTuple):
    rows: int
    columns: int
    bits: int
    max_payload: int
    slots: int
    simulated: bool
    serial: str

    def to_payload(self) -> bytes:
        flags = _SIMULATED if self.simulated else 0
        fixed = _IDENTITY.pack(
            self.rows, self.columns, self.bits, self.max_payload, self.slots, flags
        )
        return fixed + self.serial.encode("ascii")

    @classmethod
    def from_payload(cls, payload: bytes) -> "Identity":
        if len(payload) < _IDENTITY.size:
            raise ValueError(f"an identity has at least {_IDENTITY.size} bytes, not {len(payload)}")
        rows, columns, bits, max_payload, slots, flags = _IDENTITY.unpack_from(payload)
        if max_payload < 16:
            raise ValueError(f"the largest payload must be at least 16 bytes, not {max_payload}")
        serial = "".join(chr(c) if 32 <= c < 127 else "?" for c in payload[_IDENTITY.size :])
        return cls(rows, columns, bits, max_payload, slots, bool(flags & _SIMULATED), serial)
