"""Stand-ins for labs' own controllers, from their published protocols. Nothing here uses irsctl.

Each has `receive(bytes)`, which returns its reply, and keeps what it latched in `cells`.
"""

import json
import os
import re
import select
import socket
import threading
import time
import zlib
from contextlib import ExitStack, contextmanager


def bits_of(data):
    return [int(bit) for byte in data for bit in f"{byte:08b}"]


class StandIn:
    chatter = b""  # what it says unasked

    def __init__(self):
        self.cells, self.waiting, self.hangs_up = None, b"", False

    def receive(self, data):
        self.waiting += data
        reply = b""
        while (answer := self.step()) is not None:
            reply += answer
        return reply

    def take(self, count):
        if len(self.waiting) >= count:
            taken, self.waiting = self.waiting[:count], self.waiting[count:]
            return taken

    def until(self, end):
        if end in self.waiting:
            taken, _, self.waiting = self.waiting.partition(end)
            return taken


class Sketch(StandIn):
    """The manual's: P and digits, answered by OK; and ?, answered by S and digits."""

    def __init__(self, count=256):
        self.count, self.latches = count, 0
        self.boot()

    def boot(self):
        super().__init__()
        self.cells = [0] * self.count
        return b""

    def step(self):
        if (line := self.until(b"\n")) is None:
            return None
        if line == b"?":
            return b"S" + bytes(48 + cell for cell in self.cells) + b"\r\n"
        if line[:1] != b"P" or len(line) <= self.count:
            return b"ERR length\r\n"
        self.cells = [byte & 1 for byte in line[1 : self.count + 1]]  # as careless as real ones
        self.latches += 1
        return b"OK\r\n"

    @property
    def outputs(self):
        return int("".join(map(str, self.cells)), 2).to_bytes(self.count // 8)


class OpenRis(StandIn):
    """`cells` has, for each tile, its picture: rows of pairs of bits."""

    def receive(self, data):
        if len(data) != 1025:
            return b""
        if len(bits := [int(bit) for bit in data[2:].split()]) < 512:
            self.hangs_up = True
            return b"b"
        picture = [[None] * 16 for _ in range(16)]
        for line in range(16):
            for pair in range(16):
                picture[15 - pair][line] = bits[32 * line + 2 * pair :][:2]
        self.cells = (self.cells or {}) | {int(data[:2]): picture}
        return b"a"


class Teensy(StandIn):
    upload = mask = None

    def step(self):
        if self.upload:
            if (data := self.take(self.upload[0])) is None:
                return None
            (_, crc), self.upload = self.upload, None
            self.mask = data if zlib.crc32(data) == crc else None
            return b"OK VERIFIED\r\n" if self.mask else b"ERR CRC_MISMATCH\r\n"
        if (line := self.until(b"\n")) is None:
            return None
        match line.decode().split():
            case ["CODEBOOK_BEGIN", _, count, "1280", crc]:
                self.upload = int(count) * 1280, int(crc, 16)
                return b"READY\r\n"
            case ["APPLY", "0"] if self.mask:
                self.cells = bits_of(self.mask)
                return b"OK APPLY_QUEUED\r\nOK APPLIED 0\r\n"
            case ["STATUS"] if self.mask:
                return b"OK store=ram masks=1 name=x crc=%X\r\n" % zlib.crc32(self.mask)
        return b"ERR UNKNOWN_COMMAND\r\n"


def picture_of(data):
    """The Uno's and Leonardo's 8x12 picture. The lab's client puts its cell i on pins[i]."""
    pins = [1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 16, 17, 12, 15, 14, 13, 19, 18, 23, 20, 21, 22]
    bits = bits_of(data)
    return [bits[first + pin] for first in (0, 24, 48, 72) for pin in pins]


class Uno(StandIn):
    def step(self):
        if data := self.take(12):
            self.cells = picture_of(data)
            return b"\x06"


class Leonardo(StandIn):
    def step(self):
        if len(self.waiting) < 2 or self.waiting[0] != 1:
            return None
        if self.waiting[1] > 128:
            return self.take(2) and b"\x15"
        if data := self.take(2 + 12 * self.waiting[1]):
            self.cells = picture_of(data[-12:])
            return b"\x06"


class Pi(StandIn):
    """`cells` are its registers. Its telemetry tells only what it meant to shift into them."""

    meant, manual_since = "0" * 24, None

    @property
    def chatter(self):
        ris = {"cell_bits": self.meant, "gpio_cell_bits": "1" * 24, "gpio": {"error": None}}
        return json.dumps({"type": "telemetry", "ris": ris}).encode() + b"\n"

    def step(self):
        if (line := self.until(b"\n")) is None:
            return None
        packet = json.loads(line)
        assert packet["type"] == "command"
        if packet["cmd"] == "GET_STATUS":
            return self.chatter
        if packet["cmd"] == "SET_MODE" and packet["mode"] == "MANUAL":
            self.manual_since = self.manual_since or time.perf_counter()
            return b""
        if packet["cmd"] != "APPLY_PATTERN" or len(packet["cell_bits"]) != 24:
            return b'{"type":"error","message":"bad"}\n'
        before, self.meant = self.chatter, packet["cell_bits"]
        self.cells = [int(bit) for bit in self.meant]
        if not self.manual_since or time.perf_counter() - self.manual_since < 0.02:
            self.cells = [1 - bit for bit in self.cells[5:]] + [1] * 5  # AUTO was shifting too
            self.manual_since = time.perf_counter()
        ack = b'{"type":"ack","cell_bits":"%s"}\n' % self.meant.encode()
        return before + ack + self.chatter


class Fpga(StandIn):
    """It takes a pattern and echoes it once, and again only after a message that ends in `;`."""

    is_armed = True

    def step(self):
        if not (message := re.match(rb"\+ (\d+)([@;])", self.waiting)):
            return None
        self.take(message.end())
        was_armed, self.is_armed = self.is_armed, message[2] == b";"
        if self.is_armed or not was_armed:
            return b""
        number = int(message[1])
        self.cells = [number >> 2 * element & 3 for element in range(16)]
        return number.to_bytes(4, "little")


@contextmanager
def plugged(board, tcp=False):
    """Yields its address. `board.heard` gets each write, and `board.say` talks at any time."""
    board.heard, board.connections, stop, ends = [], 0, threading.Event(), []
    board.say = lambda data: os.write(ends[0], data)

    def serve():
        while not stop.is_set():
            if not select.select(ends or [listener], [], [], 0.02)[0]:
                if ends and board.chatter:
                    board.say(board.chatter)
            elif not ends:
                ends.append(listener.accept()[0].detach())
                board.connections += 1
            else:
                exchange()

    def exchange():
        try:
            if data := os.read(ends[0], 65536):
                board.heard.append(data)
                board.say(board.receive(data))
        except ConnectionError:
            data = b""
        if board.hangs_up or not data:
            board.hangs_up = False
            os.close(ends.pop())

    with ExitStack() as stack:
        if tcp:
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            address = f"socket://127.0.0.1:{listener.getsockname()[1]}"
        else:
            import tty

            near, far = os.openpty()
            stack.callback(os.close, far)
            tty.setraw(far)
            ends.append(near)
            address = os.ttyname(far)
        (thread := threading.Thread(target=serve, daemon=True)).start()
        try:
            yield address
        finally:
            stop.set()
            thread.join(10)
            for end in ends:
                os.close(end)
