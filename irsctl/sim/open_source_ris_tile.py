"""A tile that behaves like the Open Source RIS firmware 1.1, quirks included."""

import re

_BUFFER = 128
_ALLOWED = re.compile(rb"[0-9A-Z=-]")
_BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: %3s\n"
    b"Row count: 16\nColumn count: 16\n\n#READY!\n"
)


class OpenSourceRisTile:
    """A real tile's serial number is digits; "SIM" is how the driver knows this one is not."""

    def __init__(self, serial: str = "SIM") -> None:
        self._serial = serial.encode()
        self.latches = 0
        self.boot()

    def boot(self) -> bytes:
        self.outputs = bytes(32)
        self._command = b""
        return _BANNER % self._serial

    def receive(self, data: bytes) -> bytes:
        """Bytes given in one call come faster than the firmware acts on a finished command."""
        finished = b""
        for character in re.findall(rb"(?s)[0-9A-Z=-]+|.", data.upper()):
            if character in b"!?":
                self._command = b"" if self._command or finished else character
                finished = b""
            elif character == b"\n":
                finished, self._command = self._command or finished, b""
            elif self._command and _ALLOWED.match(character):
                self._command += character
                if len(self._command) > _BUFFER:
                    self._command = b""
            else:
                self._command = b""
        return self._execute(finished)

    def _execute(self, command: bytes) -> bytes:
        if re.fullmatch(rb"!0X[0-9A-F]{64}", command):
            self.outputs = bytes.fromhex(command[3:].decode())
            self.latches += 1
            return b"#OK\n"
        if command == b"!RESET":
            return self.boot()
        return {
            b"?PATTERN": b"#0X%s\n" % self.outputs.hex().upper().encode(),
            b"?SERIALNO": b"#SerNo: %3s\n" % self._serial,
            b"?VEXT": b"#09.00 V\n",
        }.get(command, b"")
