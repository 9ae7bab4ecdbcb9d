"""A tile that speaks the native protocol (docs/internals/protocol.md)."""

import struct
import time
from collections.abc import Callable
from typing import NamedTuple

from firmware_protocol import (
    REPLY,
    VERSION,
    Command,
    Decoder,
    Frame,
    Identity,
    Refusal,
    crc32,
    encode,
    packed_size,
)

# The limits of a sequence's period, for a controller that shifts its chain at 2 Mbit/s.
_STEP_US, _PER_REGISTER_US, _LONGEST_PERIOD_US = 100, 4, 60_000_000


class _Sequence(NamedTuple):
    request: bytes  # the payload of the PLAY that started it
    patterns: list[bytes]
    period_ns: int
    started_ns: int


class NativeTile:
    def __init__(
        self, identity: Identity, clock_ns: Callable[[], int] = time.perf_counter_ns
    ) -> None:
        self.identity, self._clock_ns = identity, clock_ns
        self._size = packed_size(identity.rows * identity.columns, identity.bits)
        self._shortest_period_us = _STEP_US + _PER_REGISTER_US * self._size
        self.latches = 0  # by a request; the later steps of a sequence do not count
        self.boot()

    @property
    def outputs(self) -> bytes:
        """What is latched now. While a sequence plays, that follows the clock."""
        if not (playing := self._playing):
            return self._latched
        steps = (self._clock_ns() - playing.started_ns) // playing.period_ns
        return playing.patterns[steps % len(playing.patterns)]

    @outputs.setter
    def outputs(self, packed: bytes) -> None:
        """Setting the outputs stops a sequence."""
        self._latched = packed
        self._playing: _Sequence | None = None

    def boot(self) -> bytes:
        self.outputs = bytes(self._size)
        self._decoder = Decoder(self.identity.max_payload)
        self._staged = b""
        self._slots: list[bytes] = []
        self._last: Frame | None = None
        self._last_refusal: Refusal | None = None
        return b""

    def receive(self, data: bytes) -> bytes:
        requests = [frame for frame in self._decoder.feed(data) if not frame.command & REPLY]
        return b"".join(encode(self._answer(request)) for request in requests)

    def _answer(self, request: Frame) -> Frame:
        if refusal := self._admit(request):
            return Frame(Command.ERROR, request.session, request.sequence, self._refused(refusal))
        return request._replace(command=request.command | REPLY, payload=self._result(request))

    def _admit(self, request: Frame) -> Refusal | None:
        """Carry out a request once, and only in order."""
        if request.version != VERSION:
            return Refusal.VERSION
        if not self._last or request.session != self._last.session:
            if request.command != Command.IDENTIFY or not request.session:
                return Refusal.NO_SESSION
            self._staged = b""
        elif request == self._last:
            if request.command != Command.READ:  # which changes nothing, and is answered afresh
                return self._last_refusal
        elif not 0 < (request.sequence - self._last.sequence) & 0xFFFF < 0x8000:
            return Refusal.STALE
        self._last, self._last_refusal = request, self._execute(request.command, request.payload)
        return self._last_refusal

    def _execute(self, command: int, payload: bytes) -> Refusal | None:
        match command:
            case Command.IDENTIFY:
                return Refusal.LENGTH if payload else None
            case Command.STAGE:
                return self._stage(payload)
            case Command.LATCH:
                if not 4 <= len(payload) <= 4 + self._size:
                    return Refusal.LENGTH
                if not self._is(self._staged, payload[:4]):
                    return Refusal.MISMATCH
                self._latch(self._staged)
                self._staged = payload[4:]
            case Command.SET:
                if len(payload) != self._size:
                    return Refusal.LENGTH
                self._latch(payload)
                self._staged = b""
            case Command.READ:
                if len(payload) != 6:
                    return Refusal.LENGTH
                offset, length = struct.unpack("<IH", payload)
                if offset + length > self._size or length + 4 > self.identity.max_payload:
                    return Refusal.LENGTH
                if self._playing:
                    return Refusal.PLAYING
            case Command.PLAY:
                return self._play(payload)
            case Command.STORE | Command.RECALL:
                if len(payload) != 6:
                    return Refusal.LENGTH
                act = self._store if command == Command.STORE else self._recall
                return act(int.from_bytes(payload[:2], "little"), payload[2:])
            case _:
                return Refusal.UNKNOWN_COMMAND
        return None

    def _result(self, request: Frame) -> bytes:
        match request.command:
            case Command.IDENTIFY:
                return self.identity.to_payload()
            case Command.STAGE | Command.STORE | Command.PLAY:
                return b""
            case Command.READ:
                offset, length = struct.unpack("<IH", request.payload)
                return crc32(self.outputs) + self.outputs[offset : offset + length]
        return crc32(self.outputs)

    def _refused(self, refusal: Refusal) -> bytes:
        if refusal == Refusal.PERIOD:
            return struct.pack("<BII", refusal, self._shortest_period_us, _LONGEST_PERIOD_US)
        if refusal == Refusal.PLAYING and self._playing:
            return bytes([refusal]) + self._playing.request + b"\0"  # it never misses a step
        return bytes([refusal])

    def _stage(self, payload: bytes) -> Refusal | None:
        offset, piece = int.from_bytes(payload[:4], "little"), payload[4:]
        if not piece or offset + len(piece) > self._size:
            return Refusal.LENGTH
        if offset not in (0, len(self._staged)):
            return Refusal.MISMATCH
        self._staged = self._staged[:offset] + piece
        return None

    def _store(self, slot: int, crc: bytes) -> Refusal | None:
        if slot >= self.identity.slots or slot > len(self._slots):
            return Refusal.NO_SLOT
        if not self._is(self._staged, crc):
            return Refusal.MISMATCH
        self.outputs = self.outputs  # a sequence stops on its current pattern
        self._slots[slot:], self._staged = [self._staged], b""
        return None

    def _recall(self, slot: int, crc: bytes) -> Refusal | None:
        if slot >= len(self._slots):
            return Refusal.NO_SLOT
        if not self._is(self._slots[slot], crc):
            return Refusal.MISMATCH
        self._latch(self._slots[slot])
        return None

    def _play(self, payload: bytes) -> Refusal | None:
        if len(payload) != 10:
            return Refusal.LENGTH
        period_us, count, crc = struct.unpack("<IH4s", payload)
        if not self._shortest_period_us <= period_us <= _LONGEST_PERIOD_US:
            return Refusal.PERIOD
        if not count or count != len(self._slots):
            return Refusal.NO_SLOT
        if crc != crc32(b"".join(self._slots)):
            return Refusal.MISMATCH
        self._latch(self._slots[0])
        self._playing = _Sequence(payload, self._slots.copy(), 1000 * period_us, self._clock_ns())
        return None

    def _is(self, packed: bytes, crc: bytes) -> bool:
        return len(packed) == self._size and crc32(packed) == crc

    def _latch(self, packed: bytes) -> None:
        self.outputs = packed
        self.latches += 1
