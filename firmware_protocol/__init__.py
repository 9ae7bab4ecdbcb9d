"""The native wire protocol between a host and a tile, without I/O.

docs/internals/protocol.md specifies it byte by byte.
`vectors.json` beside this file has test vectors.
"""

from firmware_protocol._framing import MAX_PAYLOAD, VERSION, Decoder, Frame, crc32, encode
from firmware_protocol._messages import REPLY, Command, Identity, Refusal
from firmware_protocol._packing import pack, packed_size, unpack

__all__ = [
    "MAX_PAYLOAD",
    "REPLY",
    "VERSION",
    "Command",
    "Decoder",
    "Frame",
    "Identity",
    "Refusal",
    "crc32",
    "encode",
    "pack",
    "packed_size",
    "unpack",
]
