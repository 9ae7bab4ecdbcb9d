"""A tile that speaks the native protocol (docs/internals/protocol.md)."""

import struct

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


class NativeTile:
    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self._size = packed_size(identity.rows * identity.columns, identity.bits)
        self.latches = 0
        self.boot()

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
            return Frame(Command.ERROR, request.session, request.sequence, bytes([refusal]))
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
            case Command.STAGE | Command.STORE:
                return b""
            case Command.READ:
                offset, length = struct.unpack("<IH", request.payload)
                return crc32(self.outputs) + self.outputs[offset : offset + length]
        return crc32(self.outputs)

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
        self._slots[slot:], self._staged = [self._staged], b""
        return None

    def _recall(self, slot: int, crc: bytes) -> Refusal | None:
        if slot >= len(self._slots):
            return Refusal.NO_SLOT
        if not self._is(self._slots[slot], crc):
            return Refusal.MISMATCH
        self._latch(self._slots[slot])
        return None

    def _is(self, packed: bytes, crc: bytes) -> bool:
        return len(packed) == self._size and crc32(packed) == crc

    def _latch(self, packed: bytes) -> None:
        self.outputs = packed
        self.latches += 1
