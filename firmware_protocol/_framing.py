"""Frames to bytes and back: a header and a CRC-32, COBS-stuffed between zero bytes."""

import struct
import zlib
from typing import NamedTuple

VERSION = 1
MAX_PAYLOAD = 1024

_HEADER = struct.Struct("<BBIH")
_OVERHEAD = _HEADER.size + 4
_LONGEST_RUN = 254  # of non-zero bytes under one COBS code


class Frame(NamedTuple):
    command: int
    session: int
    sequence: int
    payload: bytes = b""
    version: int = VERSION


def crc32(data: bytes) -> bytes:
    """The CRC of a frame or a pattern, as it is sent."""
    return zlib.crc32(data).to_bytes(4, "little")


def encode(frame: Frame) -> bytes:
    """The bytes on the wire. The leading zero ends whatever noise came before."""
    if len(frame.payload) > MAX_PAYLOAD:
        raise ValueError(f"a payload of {len(frame.payload)} bytes exceeds {MAX_PAYLOAD}")
    body = _HEADER.pack(frame.version, frame.command, frame.session, frame.sequence) + frame.payload
    wire = bytearray(1)
    for run in (body + crc32(body)).split(b"\0"):
        while len(run) >= _LONGEST_RUN:
            wire += b"\xff" + run[:_LONGEST_RUN]
            run = run[_LONGEST_RUN:]
        wire.append(len(run) + 1)
        wire += run
    wire.append(0)
    return bytes(wire)


class Decoder:
    """Turns a byte stream into frames, in bounded memory. Damaged frames vanish silently."""

    def __init__(self, max_payload: int = MAX_PAYLOAD) -> None:
        self._max_body = max_payload + _OVERHEAD
        self._pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        *stuffed, rest = (self._pending + data).split(b"\0")
        self._pending = rest[: 2 * self._max_body]  # cut short, it is still too long to pass
        return [frame for one in stuffed if one and (frame := self._parse(one))]

    def _parse(self, stuffed: bytes) -> Frame | None:
        body = bytearray()
        at = 0
        while at < len(stuffed) and len(body) <= self._max_body:
            code = stuffed[at]
            body += stuffed[at + 1 : at + code]
            at += code
            if code <= _LONGEST_RUN and at < len(stuffed):
                body.append(0)
        if at != len(stuffed) or not _OVERHEAD <= len(body) <= self._max_body:
            return None
        if crc32(bytes(body[:-4])) != body[-4:]:
            return None
        version, command, session, sequence = _HEADER.unpack_from(body)
        return Frame(command, session, sequence, bytes(body[_HEADER.size : -4]), version)
