"""The C firmware's host port, with the methods of a simulated tile, to put on a faulty line."""

import os
import select
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from helpers import ROOT, first_line, needs, running

needs_cc = needs(os.name == "posix" and shutil.which("cc") and shutil.which("make"), "cc and make")
needs_avr = needs(
    shutil.which("avr-gcc")
    and Path("/usr/share/arduino/hardware/arduino/avr").exists()
    and Path("/usr/include/simavr").exists(),
    "gcc-avr, avr-libc, arduino-core-avr and libsimavr-dev",
)


def make(folder, *targets, **sizes):
    """Warnings are errors in every target."""
    flags = " ".join(f"-DIRS_{key.upper()}={value}" for key, value in sizes.items())
    command = ["make", "-s", "-C", ROOT / "firmware_protocol", f"OUT={folder}", f"TILE={flags}"]
    return subprocess.check_output([*command, *targets], text=True)


class CTile:
    def __init__(self, process):
        self._process, self.address = process, first_line(process)
        self._pty = os.open(self.address, os.O_RDWR | os.O_NOCTTY)
        self.outputs, self.latches = bytes.fromhex(first_line(process).split()[1]), 0

    def receive(self, data):
        return b"".join(
            self._exchange(self._pty, data[i : i + 256]) for i in range(0, len(data), 256)
        )

    def boot(self):
        self._exchange(self._process.stdin.fileno(), b"r")
        self.latches -= 1
        return b""

    def signal(self, letters):
        """t is a trigger, p lets one period of a sequence pass, and m is a missed step.

        As in the simulated tile, `latches` counts only those that a request causes.
        """
        latches = self.latches
        for letter in letters:
            self._exchange(self._process.stdin.fileno(), letter.encode())
        self.latches = latches

    def _exchange(self, descriptor, data):
        left, sent, reply = os.write(descriptor, data), 0, b""
        while left:
            match first_line(self._process).split():
                case ["outputs", digits]:
                    self.outputs, self.latches = bytes.fromhex(digits), self.latches + 1
                case ["done", taken, more]:
                    left, sent = left - int(taken), sent + int(more)
                case _:
                    raise AssertionError("the firmware crashed")
        while len(reply) < sent:
            assert select.select([self._pty], [], [], 10)[0]
            reply += os.read(self._pty, sent - len(reply))
        return reply


@contextmanager
def c_tile(folder, identity, **options):
    """Built for this identity, unless `folder` has that build. A sanitizer's finding fails it."""
    sizes = identity._asdict() | {"serial": f'\\"{identity.serial}\\"'}
    del sizes["simulated"]
    folder = folder / "-".join(map(str, [*identity, *options]))
    if not folder.exists():
        make(folder, "host", **sizes, **options)
    with running(folder / "pty_port", stdin=subprocess.PIPE) as process:
        tile = CTile(process)
        yield tile
        os.close(tile._pty)
        process.stdin.close()
        assert process.wait(10) == 0
