"""The wire to a simulated tile: its speed, and seeded faults."""

import random
import time
from bisect import bisect_right
from collections import Counter, deque
from typing import Annotated, Literal, Protocol, get_args

from pydantic import BeforeValidator, Field

from firmware_protocol import Identity
from irsctl.errors import InputError
from irsctl.model.surface import Surface
from irsctl.model.validation import Checked
from irsctl.sim.described_tile import DescribedTile
from irsctl.sim.native_tile import NativeTile
from irsctl.sim.open_source_ris_tile import OpenSourceRisTile

_MAX_COLUMNS = 65535  # the protocol gives a tile's shape in 16 bits
Fault = Literal[
    "lost-byte",
    "flipped-bit",
    "repeated-byte",
    "repeated-frame",
    "late-reply",
    "lost-reply",
    "noise",
    "reboot",
    "unplug",
]
_CHANGES_KEPT = 2000  # more than one capture has
_CommaSeparated = BeforeValidator(lambda v: v.split(",") if isinstance(v, str) else v)


class Conditions(Checked):
    """The query of a sim:// address, and the options of `irsctl simulate`."""

    baud: Annotated[int, Field(ge=300)] | None = None  # None: no time on the wire
    faults: Annotated[float, Field(ge=0, le=1)] = 0  # the share of exchanges that are damaged
    kinds: Annotated[tuple[Fault, ...], _CommaSeparated, Field(min_length=1)] = get_args(Fault)
    seed: int = 0
    delay_s: Annotated[float, Field(ge=0, le=60)] = 0.15  # of a late reply, a boot or a replug


class SimulatedTile(Protocol):
    """One that needs time of its own also has `boot_s`, and `busy_s` for its last command."""

    latches: int

    @property
    def outputs(self) -> bytes:
        """What is latched."""

    def boot(self) -> bytes:
        """Lose all state. Returns what the tile says once it is up."""

    def receive(self, data: bytes) -> bytes: ...


class Line:
    """Each `send` is one exchange. The tile acts at once; its reply takes both ways' time."""

    def __init__(self, tile: SimulatedTile, conditions: Conditions) -> None:
        self.tile = tile
        self.conditions = conditions
        self.injected: Counter[str] = Counter()
        self.exchanges = self.bytes_carried = 0
        self.unplugs = 0  # a link that was opened before this last rose is dead
        self._random = random.Random(conditions.seed)
        self._replies: deque[tuple[float, bytes]] = deque()
        # When the tile's outputs changed, and to what, for a simulated recording.
        self.history = deque([(0.0, tile.outputs)], maxlen=_CHANGES_KEPT)
        self._request_ends = self._reply_ends = self._listens_at = self._plugged_at = 0.0

    @property
    def plugged_in(self) -> bool:
        return time.perf_counter() >= self._plugged_at

    @property
    def next_reply_s(self) -> float | None:
        """How long until `take` has something."""
        return max(0.0, self._replies[0][0] - time.perf_counter()) if self._replies else None

    def send(self, request: bytes) -> None:
        now = time.perf_counter()
        self.exchanges += 1
        self._request_ends = max(now, self._request_ends) + self._carry(request)
        fault = None
        if self._random.random() < self.conditions.faults:
            fault = self._random.choice(self.conditions.kinds)
            self.injected[fault] += 1
        on_the_way_out = fault and self._random.random() < 0.5
        if on_the_way_out and fault not in ("late-reply", "lost-reply"):
            request, fault = self._damage(request, fault), None
        reply, busy_s = b"", 0.0
        if now >= self._listens_at:
            reply, busy_s = self.tile.receive(request), getattr(self.tile, "busy_s", 0.0)
            self._listens_at = now + busy_s
            self._note_outputs()
        delay_s = self.conditions.delay_s if fault == "late-reply" else 0
        self._queue(self._damage(reply, fault), self._request_ends + busy_s + delay_s)

    def take(self) -> bytes:
        """What has reached the host."""
        arrived = b""
        while self._replies and self._replies[0][0] <= time.perf_counter():
            arrived += self._replies.popleft()[1]
        return arrived

    def outputs_at(self, moment: float) -> bytes:
        """At a recent time of `time.perf_counter`."""
        after = bisect_right(self.history, moment, key=lambda change: change[0])
        return self.history[max(0, after - 1)][1]

    def reboot(self) -> None:
        self._listens_at = time.perf_counter() + getattr(
            self.tile, "boot_s", self.conditions.delay_s
        )
        self._queue(self._noise() + self.tile.boot(), self._listens_at)
        self._note_outputs()

    def unplug(self, seconds: float) -> None:
        self.tile.boot()
        self._note_outputs()
        self.unplugs += 1
        self._replies.clear()
        self._listens_at = self._plugged_at = time.perf_counter() + seconds

    def _note_outputs(self) -> None:
        if (outputs := self.tile.outputs) != self.history[-1][1]:
            self.history.append((time.perf_counter(), outputs))

    def _damage(self, data: bytes, fault: Fault | None) -> bytes:
        at = self._random.randrange(len(data)) if fault and data else 0
        match fault:
            case "lost-byte":
                return data[:at] + data[at + 1 :]
            case "flipped-bit" if data:
                flipped = data[at] ^ 1 << self._random.randrange(8)
                return data[:at] + bytes([flipped]) + data[at + 1 :]
            case "repeated-byte":
                return data[: at + 1] + data[at:]
            case "repeated-frame":
                return data * 2
            case "noise":
                return self._noise() + data
            case "reboot":
                self.reboot()
            case "unplug":
                self.unplug(self.conditions.delay_s)
        return b"" if fault in ("lost-reply", "reboot", "unplug") else data

    def _noise(self) -> bytes:
        return self._random.randbytes(self._random.randint(1, 24))

    def _queue(self, reply: bytes, earliest: float) -> None:
        if reply:
            self._reply_ends = max(earliest, self._reply_ends) + self._carry(reply)
            self._replies.append((self._reply_ends, reply))

    def _carry(self, data: bytes) -> float:
        self.bytes_carried += len(data)
        return len(data) * 10 / self.conditions.baud if self.conditions.baud else 0


def line_for(surface: Surface, index: int, conditions: Conditions, shared: bool = False) -> Line:
    """A line with a new tile like the surface's tile `index`; or with all, if they share it."""
    boot_s = conditions.delay_s if "delay_s" in conditions.model_fields_set else None
    tile: SimulatedTile = OpenSourceRisTile(boot_s=boot_s)
    if surface.protocol == "custom":
        tile = DescribedTile(surface.scripts if shared else [surface.scripts[index]])
    elif surface.protocol == "native":
        rows, columns, bits = surface.native_layout(surface.all_tiles[index])
        if columns > _MAX_COLUMNS:
            raise InputError(
                f"tile {index}: a simulated tile takes a listed order of at most {_MAX_COLUMNS} "
                f"outputs, and this has {columns}. Use a named order, or several tiles."
            )
        tile = NativeTile(Identity(rows, columns, bits, 256, 4096, True, f"SIM-{index}"))
    return Line(tile, conditions.model_copy(update={"seed": conditions.seed + index}))
