"""Boards with the habits of real sketches, on a simulated clock. Nothing here uses irsctl.

A board is its own link: it has `write`, `read` and `close`. It works through its commands in
order, and each thing that it prints is split into pieces that arrive at their own times.
"""

import random
from collections import deque
from dataclasses import dataclass, field

OUTPUTS = 16
REFUSALS = {
    b"OK": [b"NOT OK", b"NOK", b"not ok", b"OK? no", b"ERROR: wanted OK", b"BROKEN", b"ERR 7"],
    b"ACK": [b"NACK", b"NO ACK", b"nACK", b"ACK timeout", b"ERR"],
    b"0": [b"-10", b"10", b"-0", b"1.0", b"ERR"],
    b"SET": [b"SET FAILED", b"UNSET", b"NOT SET", b"SETUP NEEDED", b"RESET"],
}


class Clock:
    """Stands in for the module `time`. Each look at it takes a microsecond."""

    now = 0.0

    def perf_counter(self):
        self.now += 1e-6
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@dataclass
class Habits:
    word: bytes = b"OK"  # what the description expects after a latch
    reply: bytes | None = b"OK"  # the line that the board prints then; it may have {states}
    refusals: list = field(default_factory=lambda: [b"ERR"])  # None is a silent one
    refusing: float = 0.0  # the share of commands
    resetting: float = 0.0
    banner: list = field(default_factory=lambda: [b"Booting"])
    line_end: bytes = b"\r\n"
    echoes: bool = False
    debug: bytes | None = None  # printed before the digits of each command, latched or not
    debug_is_last: bool = False
    chatter: bytes | None = None
    doubling: float = 0.0  # the share of replies
    double_gap_s: float = 0.0
    work_s: float = 0.0  # for each command
    byte_gap_s: float = 0.0  # the longest pause between two pieces of a line
    read_prefix: bytes | None = b"S"  # None: it does not know the question


class QuirkyBoard:
    def __init__(self, habits, clock, seed=0):
        self.habits, self.clock, self.random = habits, clock, random.Random(seed)
        self.digits, self.commands = b"0" * OUTPUTS, []
        self.last_latched = None  # a reset after that is no fault of the update
        self.is_healthy = False  # while it is, it neither refuses nor resets
        self._output, self._free_at = deque(), 0.0

    def write(self, data, timeout_s):
        self.commands.append(data)
        self._free_at = max(self._free_at, self.clock.now)
        command, habits = data.strip(), self.habits
        if self._happens(habits.resetting) and not self.is_healthy:
            self.digits, self._free_at = b"0" * OUTPUTS, self._free_at + 0.05
            return self._say(*habits.banner)
        self._free_at += habits.work_s
        if habits.echoes:
            self._say(command)
        if habits.chatter and self._happens(0.3):
            self._say(habits.chatter)
        if command != b"?":
            self._set(command[-OUTPUTS:])
        elif habits.read_prefix is not None:
            self._reply(habits.read_prefix + self.digits)

    def _set(self, digits):
        habits = self.habits
        debug = habits.debug + digits if habits.debug is not None else None
        self._say(None if habits.debug_is_last else debug)
        if self._happens(habits.refusing) and not self.is_healthy:
            self._say(self.random.choice(habits.refusals))
        else:
            self.digits = self.last_latched = digits
            self._reply(habits.reply and habits.reply.replace(b"{states}", digits))
        self._say(debug if habits.debug_is_last else None)

    def _reply(self, line):
        self._say(line)
        if line and (self._happens(self.habits.doubling) or self.is_healthy * self.habits.doubling):
            self._free_at += self.habits.double_gap_s
            self._say(line)

    def _say(self, *lines):
        for line in lines:
            text = b"" if line is None else line + self.habits.line_end
            while text:
                size = self.random.choice([1, 1, 2, 5, 99]) if self.habits.byte_gap_s else 99
                self._free_at += 1e-4 + self.random.uniform(0, self.habits.byte_gap_s)
                self._output.append((self._free_at, text[:size]))
                text = text[size:]

    def _happens(self, share):
        return self.random.random() < share

    def read(self, wait=True):
        if wait:  # a silent board lets more time pass, to keep the tests quick
            due_s = self._output[0][0] - self.clock.now if self._output else 0.05
            self.clock.sleep(min(max(due_s, 0), 0.005 if self._output else 0.05))
        data = b""
        while self._output and self._output[0][0] <= self.clock.now:
            data += self._output.popleft()[1]
        return data

    def close(self):
        """It does not reset, so what it has yet to print reaches the next connection."""


def random_board(seed, clock):
    """A board with a mix of habits, and a [custom] table that its owner might write for it."""
    draw = random.Random(seed)
    word = draw.choice(list(REFUSALS))
    sometimes = lambda *options: draw.choice(options) if draw.random() < 0.4 else None  # noqa: E731
    habits = Habits(
        word=word,
        reply=draw.choice([word, word, b"Pattern " + word]),
        refusals=[*REFUSALS[word], None],
        refusing=draw.choice([0.05, 0.3, 1]),
        resetting=sometimes(0.1) or 0,
        banner=draw.choice(
            [[b"Self-test " + word], [b"Sensors: " + word], [b"RIS v2.1 " + word]]
            + [[line, word] for line in (b"Booting", b"Booting, baud=9600", b"Starting...")]
        ),
        line_end=draw.choice([b"\r\n", b"\n"]),
        echoes=draw.random() < 0.4,
        debug=sometimes(b"", b"got ", b"rx S"),
        debug_is_last=draw.random() < 0.5,
        chatter=sometimes(b"T=23.5", b"fan " + word, b"fan NOT " + word),
        doubling=sometimes(0.3, 1) or 0,
        double_gap_s=draw.choice([0, 0.002, 0.02, 0.1]),
        work_s=draw.choice([0, 0.001, 0.02, 0.3]),
        byte_gap_s=draw.choice([0, 0.001, 0.016]),
        read_prefix=draw.choice([b"S", b"S", b""]),
    )
    send = draw.choice(["P${digits}\n", "SET ${digits}\n", "${digits}\n"])
    key = draw.choice(["expect", "expect_line"])
    expected = (habits.reply if key == "expect_line" else word).decode()
    custom = {"set": {"send": send, key: expected}, "repeat": draw.random() < 0.3}
    custom["fail"] = draw.choice([[], ["ERR"], ["ERR", REFUSALS[word][0].decode()]])
    if draw.random() < 0.5:
        custom["read"] = {"send": "?\n", key: habits.read_prefix.decode() + "${digits}"}
        if draw.random() < 0.5:
            custom["set"] = {"send": send}
            habits.reply = None
    elif draw.random() < 0.3 and habits.debug != b"":  # a bare debug line would be the reply itself
        prefix = draw.choice(["", "held "])
        custom["set"] = {"send": send, key: prefix + "${digits}"}
        habits.reply = prefix.encode() + b"{states}"
    return QuirkyBoard(habits, clock, seed), custom
