"""The driver for the native protocol (docs/internals/protocol.md)."""

import logging
import os
import struct
from collections.abc import Sequence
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
from irsctl.devices.driver import TileInfo, TileSetup, TimedSequence, log
from irsctl.devices.link import Deadline, Opener
from irsctl.devices.link_driver import LinkDriver, RebootedError, UnansweredError
from irsctl.errors import DeviceError, InputError, warn

_SHORT_REPLY_BYTES = 19  # bytes on the wire of a reply that holds one CRC
_IDENTITY_REPLY_BYTES = 57
_GREETING_S = 1.3  # enough for an Uno's boot loader
_SILENCE_S = 2.5
_PLAYING_REPLY_BYTES = 27
_MAX_PERIOD_US = 2**32 - 1  # the most that PLAY can carry, and longer than any tile accepts
_STOP_A_SEQUENCE = {Command.SET, Command.LATCH, Command.RECALL, Command.STORE, Command.PLAY}


class _FrameRefusedError(DeviceError):
    def __init__(self, message: str, code: int, details: bytes) -> None:
        super().__init__(message)
        self.code, self.details = code, details


class NativeDriver(LinkDriver):
    def __init__(self, setup: TileSetup, open_link: Opener) -> None:
        super().__init__(setup, open_link)
        self._decoder = Decoder()
        self._session = self._sequence = 0
        self._max_payload = MAX_PAYLOAD
        self._staged: bytes | None = None
        self._has_codebook = False
        self._timed: TimedSequence | None = None  # the last that `play` started, until replaced
        self._playing = b""  # what the tile last said of its sequence, when it refused a READ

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

    def read(self, deadline: Deadline) -> bytes | None:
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

    def play(
        self, patterns: Sequence[bytes], period_us: int, deadline: Deadline
    ) -> TimedSequence | None:
        tile = self.connect(deadline)
        if len(patterns) > tile.codebook_slots:
            raise InputError(
                f"{tile.address}: the tile can store {tile.codebook_slots} patterns, not "
                f"{len(patterns)}. Play a smaller codebook, or raise IRS_SLOTS in its firmware."
            )
        request = struct.pack("<IH", min(period_us, _MAX_PERIOD_US), len(patterns))
        request += crc32(b"".join(patterns))

        def start() -> TimedSequence:
            self._request(Command.PLAY, request, deadline)
            self._timed = started = TimedSequence(request)
            if self._retransmitted:  # as in _confirm
                self._check_sequence(deadline)
            return started

        try:
            started = self._run(deadline, start)
        except _FrameRefusedError as refusal:
            if refusal.code in (Refusal.NO_SLOT, Refusal.MISMATCH):
                return None
            if cause := _why_not_played(refusal, period_us):
                raise InputError(f"{tile.address}: {cause}") from None
            raise
        self._has_codebook = True
        return started

    def check_sequence(self, deadline: Deadline) -> None:
        self._run(deadline, lambda: self._check_sequence(deadline))

    def _check_sequence(self, deadline: Deadline) -> None:
        if not (timed := self._timed) or timed.ended or timed.fault:
            return
        self._latched_crc(deadline)
        if not self._playing.startswith(timed.request):
            timed.fault = (
                f"{self.setup.address}: the tile stopped playing the sequence early. A reboot, a "
                "pulse on the trigger input or another program can do that. Check the tile's "
                "power supply, and that its trigger input is quiet."
            )
        elif any(self._playing.removeprefix(timed.request)[:1]):
            timed.fault = (
                f"{self.setup.address}: the tile missed steps of the sequence, so the timing was "
                "not kept. Use a longer period."
            )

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
        latched_crc = self._latched_crc(deadline) if self._retransmitted else reply
        if latched_crc != crc32(packed):
            raise DeviceError(
                f"{self.setup.address}: the tile holds other states than those sent. "
                "Check its firmware, and that its trigger input is quiet."
            )

    def _latched_crc(self, deadline: Deadline) -> bytes | None:
        while True:
            reply = self._read_piece(0, 0, deadline)
            if not self._retransmitted:
                return reply

    def _read(self, deadline: Deadline) -> bytes | None:
        size, room = self.setup.packed_bytes, self._max_payload - 4
        while True:  # again if a trigger changed the outputs between the pieces, or as in _confirm
            packed = crc = b""
            for offset in range(0, size, room):
                reply = self._read_piece(offset, min(room, size - offset), deadline)
                if reply is None:
                    return None
                crc, packed = reply[:4], packed + reply[4:]
            if len(packed) == size and crc == crc32(packed) and not self._retransmitted:
                return packed

    def _read_piece(self, offset: int, length: int, deadline: Deadline) -> bytes | None:
        """The latched pattern's CRC and a piece of that pattern, or None while a sequence plays."""
        request = struct.pack("<IH", offset, length)
        reply_bytes = max(_SHORT_REPLY_BYTES + length, _PLAYING_REPLY_BYTES)
        try:
            reply = self._request(Command.READ, request, deadline, reply_bytes)
        except _FrameRefusedError as refusal:
            if refusal.code != Refusal.PLAYING:
                raise
            self.plays, self._playing = True, refusal.details
            return None
        self.plays, self._playing = False, b""
        return reply

    def _request(
        self,
        command: Command,
        payload: bytes,
        deadline: Deadline,
        reply_bytes: int = _SHORT_REPLY_BYTES,
    ) -> bytes:
        if not (timed := self._timed) or command not in _STOP_A_SEQUENCE:
            return self._ask(command, payload, deadline, reply_bytes)
        self._check_sequence(deadline)  # afterwards, the tile could not tell how the sequence went
        reply = self._ask(command, payload, deadline, reply_bytes)
        timed.ended = True
        if command != Command.STORE:
            timed.replaced, self._timed = True, None
        return reply

    def _ask(self, command: Command, payload: bytes, deadline: Deadline, reply_bytes: int) -> bytes:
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
            reply.payload[1:],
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


def _why_not_played(refusal: _FrameRefusedError, period_us: int) -> str | None:
    """The cause and the fix, if the user can avoid this refusal of PLAY."""
    if refusal.code == Refusal.UNKNOWN_COMMAND:
        return (
            "the tile's firmware cannot play timed sequences, because it is older or has no "
            "timer. Flash the current firmware, or use sweep, which the host times."
        )
    if refusal.code != Refusal.PERIOD or len(refusal.details) < 8:
        return None
    shortest_us, longest_us = struct.unpack_from("<II", refusal.details)
    asked = f"a period of {period_us / 1e6:.10g} s"
    if period_us < shortest_us:
        return (
            f"{asked} is too short for the tile to load its chain of elements. Give a period of "
            f"at least {shortest_us / 1e6:.10g} s."
        )
    return (
        f"{asked} is too long for the tile's timer. Give a period of at most "
        f"{longest_us / 1e6:.10g} s, or use sweep, which the host times."
    )
