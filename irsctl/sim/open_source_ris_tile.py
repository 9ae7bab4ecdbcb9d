"""A tile that behaves like the Open Source RIS firmware 1.1, quirks included."""

import re

_BUFFER = 128
_BOOT_S = 0.55
_NEW_KEY_S = 3.0  # the sum of the firmware's waits for its Bluetooth module
_ALLOWED = re.compile(rb"[0-9A-Z=-]")
_BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: %3s\n"
    b"Row count: 16\nColumn count: 16\n\n#READY!\n"
)


class OpenSourceRisTile:
    """A real tile's serial number is digits; "SIM" is how the driver knows this one is not."""

    def __init__(self, serial: str = "SIM", boot_s: float | None = None) -> None:
        self.boot_s = _BOOT_S if boot_s is None else boot_s
        self.busy_s = 0.0  # how long the last command keeps it from answering or listening
        self._serial = serial.encode()
        self.latches = 0
        self.boot()

    def boot(self) -> bytes:
        self.outputs = bytes(32)
        self._command, self._clogged = b"", False
        return _BANNER % self._serial

    def receive(self, data: bytes) -> bytes:
        """Bytes given in one call come while the firmware is busy with their first command."""
        self.busy_s = 0.0
        for piece in re.finditer(rb"(?s)[0-9A-Z=-]+|.", data.upper()):
            character = piece[0]
            if character in b"!?" and not self._command:
                self._command = character
            elif self._command and _ALLOWED.match(character):
                self._command += character
                if len(self._command) > _BUFFER:
                    self._command = b""
            elif character == b"\n" and self._command and not self._clogged:
                command, self._command = self._command, b""
                # A spare newline stays in its buffer, at the head of the next command.
                self._clogged = data[piece.end() :] == b"\n"
                return self._execute(command)
            else:
                self._command, self._clogged = b"", False
        return b""

    def _execute(self, command: bytes) -> bytes:
        if re.fullmatch(rb"!0X[0-9A-F]{64}", command):
            self.outputs = bytes.fromhex(command[3:].decode())
            self.latches += 1
            return b"#OK\n"
        if command == b"!RESET":
            self.busy_s = self.boot_s
            return self.boot()
        if re.fullmatch(rb"!BT-KEY=\d{6}", command):
            self.busy_s = _NEW_KEY_S
            return b"#OK\n"
        return {
            b"?PATTERN": b"#0X%s\n" % self.outputs.hex().upper().encode(),
            b"?SERIALNO": b"#SerNo: %3s\n" % self._serial,
            b"?VEXT": b"#09.00 V\n",
        }.get(command, b"")
