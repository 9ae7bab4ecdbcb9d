"""The sketch in simavr, with the clock cycle of every latch and sync pulse."""

import os
import re
import select
import subprocess
import threading
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from c_tile import make
from helpers import eventually, first_line, running

import irsctl
from firmware_protocol import REPLY, Command, Decoder, Frame, encode

CYCLES_PER_US = 16
BYTE_US = 10e6 / 115200  # of one serial byte


class Pulse(NamedTuple):
    latch_cycle: int
    sync_cycle: int
    masked_cycles: int  # the longest that interrupts were off since the pulse before
    outputs: bytes


class TimedBoard:
    def __init__(self, process):
        self.process, self.address, self.pulses = process, first_line(process), []
        self.reader = threading.Thread(target=self._collect, daemon=True)
        self.reader.start()  # or the emulator would stall on a full pipe
        self.wait_for(1)  # the boot's

    def _collect(self):
        with open(self.process.stdout.fileno(), closefd=False) as lines:
            for line in lines:
                *cycles, _, digits = line.split()
                self.pulses.append(Pulse(*map(int, cycles), bytes.fromhex(digits)))

    def wait_for(self, count):
        eventually(lambda: len(self.pulses) >= count, timeout=100)

    def mark(self, irs):
        """Latch new states and wait for their pulse. Returns the index of the next pulse."""
        states = np.random.default_rng(1000 + len(self.pulses)).integers(2, size=irs.shape)
        irs.apply(states)
        eventually(lambda: self.pulses[-1].outputs == np.packbits(states).tobytes())
        return len(self.pulses)

    def talk_until(self, count, registers):
        """Keep the line busy until there are `count` pulses. Returns the bytes that it carried.

        No frame is repeated, so one lost byte fails the call. The frames are as long as the tile
        takes, and none of them stops a sequence.
        """
        requests = [
            (Command.IDENTIFY, b""),
            (Command.STAGE, bytes(4) + b"\x55" * min(registers, 44)),
            (Command.READ, bytes(6)),
            (Command.SET, b"\xaa" * (47 if registers == 48 else 48)),  # refused for its length
        ]
        pty, decoder, carried, number = (
            os.open(self.address, os.O_RDWR | os.O_NOCTTY),
            Decoder(),
            0,
            0,
        )
        session = int.from_bytes(os.urandom(4)) | 1
        try:
            while len(self.pulses) < count:
                command, payload = requests[number % len(requests)]
                carried += os.write(pty, encode(Frame(command, session, number % 65536, payload)))
                replies = []
                while not replies:
                    assert select.select([pty], [], [], 30)[0], "the tile lost a frame"
                    carried += len(data := os.read(pty, 256))
                    replies = decoder.feed(data)
                is_refused = command in (Command.READ, Command.SET)
                assert replies[0].command == (Command.ERROR if is_refused else command | REPLY)
                number += 1
        finally:
            os.close(pty)
        return carried


def shortest_period_us(irs, book):
    """As the tile states it when it refuses a period."""
    try:
        irs.play(book, period_s=1e-6)
    except irsctl.InputError as refusal:
        return round(1e6 * float(re.search(r"at least (\S+) s", str(refusal))[1]))
    raise AssertionError("the tile accepted a period of 1 µs")


@contextmanager
def timed_board(folder, registers, **sizes):
    make(folder, "sketch", "board", **sizes)
    command = folder / "avr_board", folder / "irs_tile.elf", registers, "timed"
    with running(*command, stdin=subprocess.PIPE) as process:
        board = TimedBoard(process)
        try:
            yield board
        finally:
            process.stdin.close()
            board.reader.join(10)
