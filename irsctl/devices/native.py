"""The driver for the native protocol (docs/internals/protocol.md)."""

import logging
import os
import struct
from contextlib import suppress

from firmware_protocol import (
    MAX_PAYLOAD,
    REPLY,
    VERSION,
    Command,
    Decoder,
    Frame,
    Identity,
    Refusal,
    crc32,
    encode,
)
from irsctl.devices.driver import TileInfo, TileSetup, log
from irsctl.devices.link import Deadline, Opener
from irsctl.devices.link_driver import LinkDriver, RebootedError, UnansweredError
from irsctl.errors import DeviceError, warn

_SHORT_REPLY_BYTES = 19  # bytes on the wire of a reply that holds one CRC
_IDENTITY_REPLY_BYTES = 57
_GREETING_S = 1.3  # enough for an Uno's boot loader
_SILENCE_S = 2.5


class _FrameRefusedError(DeviceError):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class NativeDriver(LinkDriver):
    def __init__(self, setup: TileSetup, open_link: Opener) -> None:
        super().__init__(setup, open_link)
        self._decoder = Decoder()
        self._session = self._sequence = 0
        self._max_payload = MAX_PAYLOAD
        self._staged: bytes | None = None
        self._has_codebook = False

    def set(self, packed: bytes, deadline: Deadline) -> None:
        def at_once() -> None:
            if len(packed) > self._max_payload:
                self._latch(packed, None, deadline)
            else:
                self._staged = None
                self._confirm(self._request(Command.SET, packed, deadline), packed, deadline)

        self._run(deadline, at_once)

    def stage(self, packed: bytes, deadline: Deadline) -> None:
        self._run(deadline, lambda: self._stage(packed, deadline))

    def has_staged(self, packed: bytes) -> bool:
        return self._greeted and self._staged == packed

    def latch(self, packed: bytes, upcoming: bytes | None, deadline: Deadline) -> None:
        self._run(deadline, lambda: self._latch(packed, upcoming, deadline))

    def read(self, deadline: Deadline) -> bytes:
        return self._run(deadline, lambda: self._read(deadline))

    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        return self._run(deadline, lambda: self._latched_crc(deadline)) == crc32(packed)

    def store(self, slot: int, packed: bytes, deadline: Deadline) -> None:
        def stage_and_store() -> None:
            self._stage(packed, deadline)
            self._staged = None
            self._request(Command.STORE, struct.pack("<H", slot) + crc32(packed), deadline)

        self._run(deadline, stage_and_store)
        self._has_codebook = True

    def recall(self, slot: int, packed: bytes, deadline: Deadline) -> None:
        request = struct.pack("<H", slot) + crc32(packed)
        try:
            self._run(
                deadline,
                lambda: self._confirm(
                    self._request(Command.RECALL, request, deadline), packed, deadline
                ),
            )
        except _FrameRefusedError as refusal:
            if refusal.code not in (Refusal.NO_SLOT, Refusal.MISMATCH):
                raise
            if self._has_codebook:
                self._has_codebook = False
                warn(
                    f"{self.setup.address}: the tile has lost its codebook, as it does in a "
                    "reboot. The states are sent in full until it is stored again."
                )
            self.set(packed, deadline)

    def _greet(self, deadline: Deadline) -> TileInfo:
        self._session = int.from_bytes(os.urandom(4)) or 1
        self._staged = None
        try:
            tile = Identity.from_payload(self._identify(deadline))
        except ValueError as error:
            raise DeviceError(f"{self.setup.address}: {error}. Check its firmware.") from error
        self._max_payload = min(tile.max_payload, MAX_PAYLOAD)
        shape = tile.rows, tile.columns, tile.bits
        return TileInfo(
            self.setup.address, "native", tile.serial, *shape, tile.simulated, tile.slots
        )

    def _identify(self, deadline: Deadline) -> bytes:
        """A Mega 2560's boot loader stays for as long as bytes come, and for 5 s after them.

        So a tile that does not answer is opened afresh, which resets it, and left in peace.
        """
        wire_s = self.setup.wire_s(2 * _IDENTITY_REPLY_BYTES)
        if deadline.remaining_s > _GREETING_S + _SILENCE_S + 2 * wire_s + 0.1:
            with suppress(UnansweredError):
                brief = deadline.part(_GREETING_S + wire_s)
                return self._request(Command.IDENTIFY, b"", brief, _IDENTITY_REPLY_BYTES)
            self._link = self._open_link(deadline.remaining_s)
            silence = deadline.part(_SILENCE_S)
            while silence.remaining_s:
                self._link.read()
        return self._request(Command.IDENTIFY, b"", deadline, _IDENTITY_REPLY_BYTES)

    def _stage(self, packed: bytes, deadline: Deadline) -> None:
        if self._staged != packed:
            self._staged = None
            room = self._max_payload - 4
            for offset in range(0, len(packed), room):
                piece = struct.pack("<I", offset) + packed[offset : offset + room]
                self._request(Command.STAGE, piece, deadline)
            self._staged = packed

    def _latch(self, packed: bytes, upcoming: bytes | None, deadline: Deadline) -> None:
        self._stage(packed, deadline)
        if upcoming and len(upcoming) > self._max_payload - 4:
            upcoming = None
        reply = self._request(Command.LATCH, crc32(packed) + (upcoming or b""), deadline)
        self._staged = upcoming
        self._confirm(reply, packed, deadline)

    def _confirm(self, reply: bytes, packed: bytes, deadline: Deadline) -> None:
        # After a repeat, the reply may answer an early copy, from before a reboot. Only the reply
        # to the very last frame tells what the tile holds now.
        if self._retransmitted:
            reply = self._latched_crc(deadline)
        if reply != crc32(packed):
            raise DeviceError(
                f"{self.setup.address}: the tile holds other states than those sent. "
                "Check its firmware, and that its trigger input is quiet."
            )

    def _latched_crc(self, deadline: Deadline) -> bytes:
        while True:
            reply = self._request(Command.READ, struct.pack("<IH", 0, 0), deadline)
            if not self._retransmitted:
                return reply

    def _read(self, deadline: Deadline) -> bytes:
        size, room = self.setup.packed_bytes, self._max_payload - 4
        while True:  # again if a trigger changed the outputs between the pieces, or as in _confirm
            packed = b""
            for offset in range(0, size, room):
                length = min(room, size - offset)
                request = struct.pack("<IH", offset, length)
                reply = self._request(Command.READ, request, deadline, _SHORT_REPLY_BYTES + length)
                packed += reply[4:]
            if len(packed) == size and reply[:4] == crc32(packed) and not self._retransmitted:
                return packed

    def _request(
        self,
        command: Command,
        payload: bytes,
        deadline: Deadline,
        reply_bytes: int = _SHORT_REPLY_BYTES,
    ) -> bytes:
        self._sequence = (self._sequence + 1) & 0xFFFF
        request = Frame(command, self._session, self._sequence, payload)
        self._log(">", request)

        def recognise(data: bytes) -> Frame | None:
            replies = [frame for frame in self._decoder.feed(data) if self._answers(frame, request)]
            return replies[-1] if replies else None

        reply = self._exchange(encode(request), reply_bytes, recognise, deadline)
        address = self.setup.address
        if reply.version != VERSION:
            raise DeviceError(
                f"{address}: the tile speaks protocol version {reply.version}, and this irsctl "
                f"version {VERSION}. Update the older of the two."
            )
        if reply.command != Command.ERROR:
            return reply.payload
        code = int.from_bytes(reply.payload[:1])
        if code == Refusal.NO_SESSION:
            raise RebootedError(f"{address}: the tile keeps rebooting. Check its power supply.")
        name = next((refusal.name for refusal in Refusal if refusal == code), str(code))
        raise _FrameRefusedError(
            f"{address}: the tile refused {command.name} with error {name}. "
            "Try again; if it persists, check its power and firmware.",
            code,
        )

    def _answers(self, frame: Frame, request: Frame) -> bool:
        self._log("<", frame)
        same_exchange = (frame.session, frame.sequence) == (request.session, request.sequence)
        return same_exchange and frame.command in (request.command | REPLY, Command.ERROR)

    def _log(self, arrow: str, frame: Frame) -> None:
        if log.isEnabledFor(logging.DEBUG):
            known = {code | reply: code.name for code in Command for reply in (0, REPLY)}
            name = known.get(frame.command, hex(frame.command))
            address = self.setup.address
            log.debug("%s %s #%d %s %s", address, arrow, frame.sequence, name, frame.payload.hex())
