"""The driver for the Open Source RIS (github.com/mheinri/OpenSourceRIS, firmware 1.1).

Its ASCII protocol has neither checksums nor sequence numbers, so a late reply could pass for a
fresh one. But replies keep their order. The driver therefore repeats one command until a reply of
that command's kind arrives, and never uses a kind again while replies of it may be under way: a
reply of another kind in between proves that the older ones are gone.
"""

import re
from contextlib import suppress
from dataclasses import replace

from irsctl.devices.addresses import is_bluetooth
from irsctl.devices.driver import TileInfo, TileSetup, log
from irsctl.devices.link import Deadline, LinkLostError, Opener
from irsctl.devices.link_driver import LinkDriver, RebootedError
from irsctl.errors import DeviceError

_OK = re.compile(rb"#(OK)$")
_PATTERN = re.compile(rb"#0X([0-9A-F]{64})$")
_SERIAL = re.compile(rb"#SerNo: *([0-9A-Za-z]{1,3})$")
_VOLTAGE = re.compile(rb"#(\d\d?\.\d\d) V$")
_READY = re.compile(rb"#(READY)!$")

# A carriage return discards half a command; a newline alone would carry it out.
_DISCARD = b"\r\n"
_SIMULATED_SERIAL = "SIM"
_MAX_WRONG_READ_BACKS = 8  # in one call, before it fails; a judgement
_PATTERN_REPLY_BYTES = 68  # "#0X", 64 hex digits and a line end


class OpenSourceRisDriver(LinkDriver):
    BOOT_S = 0.55

    def __init__(self, setup: TileSetup, open_link: Opener) -> None:
        super().__init__(setup, open_link)
        self.confirmation = "read-back" if setup.verify else "acknowledged"
        self._by_radio = is_bluetooth(setup.address)
        # By radio half a command is rare. The next command discards it, and is then repeated.
        self._discard = b"" if self._by_radio else _DISCARD
        self._partial_line = b""
        self._under_way: re.Pattern[bytes] | None = None  # the kind of reply that may still come

    def set(self, packed: bytes, deadline: Deadline) -> None:
        command = b"!0x" + packed.hex().upper().encode()

        def until_it_holds() -> None:
            wrong = 0
            while True:
                self._ask(command, _OK, deadline)
                if not self.setup.verify or self._read_back(deadline) == packed:
                    return
                wrong += 1
                if wrong == _MAX_WRONG_READ_BACKS:
                    raise DeviceError(
                        f"{self.setup.address}: the tile keeps reading back other states than "
                        "those sent. Check the cable, and that nothing drives it by Bluetooth."
                    )

        self._run(deadline, until_it_holds)

    def read(self, deadline: Deadline) -> bytes:
        def until_two_agree() -> bytes:
            last = self._read_back(deadline)
            while (again := self._read_back(deadline)) != last:
                last = again
            return last

        return self._run(deadline, until_two_agree)

    def holds(self, packed: bytes, deadline: Deadline) -> bool:
        seen = self._run(deadline, lambda: self._read_back(deadline))
        return seen == packed or self.read(deadline) == packed  # one reply may have been damaged

    def describe(self, deadline: Deadline) -> TileInfo:
        volts = self._run(deadline, lambda: float(self._ask(b"?Vext", _VOLTAGE, deadline)))
        return replace(self.connect(deadline), supply_v=volts)

    def reset(self, deadline: Deadline) -> None:
        if self._by_radio:
            self._run(deadline, lambda: self._reset_by_radio(deadline))
            self.close()
        else:
            self._run(deadline, lambda: self._ask(b"!Reset", _READY, deadline))
        self._greeted = False  # a repeated command may have started another boot
        if any(self.read(deadline)):
            raise DeviceError(f"{self.setup.address}: elements are on after a reset. Try again.")

    def _reset_by_radio(self, deadline: Deadline) -> None:
        """It answers #OK and drops the link, perhaps before that reply is out."""
        with suppress(LinkLostError):
            self._ask(b"!Reset", _OK, deadline)
            booting = deadline.part(2 * self.BOOT_S)
            while self._link and booting.remaining_s:
                self._link.read()

    def _greet(self, deadline: Deadline) -> TileInfo:
        # Damage can change a digit, so a serial number counts once it has come twice running, and
        # one that contradicts the known number, three times.
        assert self._link
        self._link.write(self._discard, deadline.remaining_s)
        known = self.info.serial if self.info else None
        heard: list[str] = []
        while True:
            heard.append(serial := self._ask(b"?SerialNo", _SERIAL, deadline).decode())
            needed = 2 if not known else 1 if serial == known else 3
            if heard[-needed:] == [serial] * needed:
                simulated = serial == _SIMULATED_SERIAL
                return TileInfo(self.setup.address, "open-source-ris", serial, 16, 16, 1, simulated)

    def _read_back(self, deadline: Deadline) -> bytes:
        """From a reply to the very last bytes sent, so that nothing can have changed it since."""
        while True:
            digits = self._ask(b"?Pattern", _PATTERN, deadline)
            if not self._retransmitted:
                return bytes.fromhex(digits.decode())

    def _ask(self, command: bytes, kind: re.Pattern[bytes], deadline: Deadline) -> bytes:
        if kind is self._under_way and kind is not _SERIAL:
            self._ask(b"?SerialNo", _SERIAL, deadline)
        log.debug("%s > %s", self.setup.address, command.decode())

        def recognise(data: bytes) -> bytes | None:
            *lines, rest = (self._partial_line + data).split(b"\n")
            self._partial_line = rest[-128:]
            reply = None
            for line in lines:
                log.debug("%s < %r", self.setup.address, line)
                if found := kind.search(line.rstrip(b"\r")):
                    reply = found[1]
                elif self._greeted and _READY.search(line):
                    raise RebootedError(
                        f"{self.setup.address}: the tile keeps rebooting. Check its power supply."
                    )
                else:
                    self.doubts += 1
            return reply

        reply_bytes = _PATTERN_REPLY_BYTES if kind is _PATTERN else 12
        work_s = self.BOOT_S if kind is _READY else 0
        reply = self._exchange(
            command + b"\n", reply_bytes, recognise, deadline, self._discard, work_s
        )
        if self._retransmitted:  # it may have been booting, with its banner lost on the way
            self.doubts += 1
        self._under_way = kind if self._retransmitted else None
        return reply
