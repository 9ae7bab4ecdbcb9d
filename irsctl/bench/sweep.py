"""Stepping through a codebook on a steady clock, with a measurement at each step."""

import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from irsctl.devices.tiles import Tiles
from irsctl.errors import warn
from irsctl.formats.row_log import RowLog, states_columns
from irsctl.model.book import Book
from irsctl.model.geometry import Direction
from irsctl.model.states import to_hex
from irsctl.model.units import Seconds
from irsctl.model.validation import Checked
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar


class Timing(Checked):
    dwell_s: Seconds = 0  # from one step to the next
    settle_s: Seconds = 0  # from a step's confirmation to its measurement


@dataclass(frozen=True)
class Step:
    """One step of a sweep. `time_s` is when the tiles confirmed it, from the sweep's start."""

    index: int
    time_s: float
    to: Direction | None
    label: str
    gain_db: float | None
    reading: Any


class Metronome:
    """Step i is due at i dwells from the start, so that small delays never add up.

    After a stall, catching up would cut the following steps short. The schedule moves instead.
    """

    def __init__(self, dwell_s: float) -> None:
        self._dwell_s = dwell_s
        self.started = self._due = time.monotonic()
        self._quickest_s = float("inf")
        self.late_steps = 0

    def confirmed(self, took_s: float) -> None:
        self._quickest_s = min(self._quickest_s, took_s)
        late_s = time.monotonic() - self._due - self._quickest_s
        if self._dwell_s and late_s > self._dwell_s / 2:
            self._due += late_s
            self.late_steps += 1
        self._due += self._dwell_s

    def wait(self) -> None:
        if (left_s := self._due - time.monotonic()) > 0:
            time.sleep(left_s)


def run_sweep(
    tiles: Tiles,
    book: Book,
    show: Callable[[int, bool], None],
    measure: Callable[[], Any] | None,
    timing: Timing,
    log: PathLike | None,
    progress: bool | None,
    on_step: Callable[[Step], object] | None,
) -> list[Step]:
    """`show` latches one entry, and hears if more follow. Other threads wait during each step."""
    steps: list[Step] = []
    with (
        nullcontext() if log is None else RowLog(log) as rows,
        progress_bar("Sweep", len(book.entries), progress) as advance,
    ):
        clock = Metronome(timing.dwell_s)
        for index, entry in enumerate(book.entries):
            with tiles.turn:
                before, handshakes = time.monotonic(), tiles.wall.handshakes
                show(index, index + 1 < len(book.entries))
                confirmed = time.monotonic()
                clock.confirmed(confirmed - before)
                if steps and tiles.wall.handshakes != handshakes:
                    warn(f"a tile restarted, and may have lost the states of step {index - 1}.")
                advance(entry.label or (f"to {entry.to}" if entry.to else ""))
                reading = tiles.measure(measure, timing.settle_s) if measure else None
                if isinstance(reading, str):  # as an instrument's query returns it
                    with suppress(ValueError):
                        reading = float(reading)
                time_s = confirmed - clock.started
                steps.append(Step(index, time_s, entry.to, entry.label, entry.gain_db, reading))
                if rows:
                    marks = tiles.simulated, tiles.wall.verified
                    digits = to_hex(book.states[index], book.aperture.surface)
                    rows.add(_row(steps[-1]) | states_columns(digits, *marks))
                if on_step:
                    on_step(steps[-1])
                clock.wait()
    if clock.late_steps:
        warn(
            f"{clock.late_steps} of {len(book.entries)} steps came late for a dwell of "
            f"{timing.dwell_s:g} s, and put off the rest. Use each step's time_s, or a longer "
            "dwell."
        )
    return steps


def _row(step: Step) -> dict[str, object]:
    theta, phi = step.to or (None, None)
    return {
        "index": step.index,
        "time_s": round(step.time_s, 6),
        "theta_deg": theta,
        "phi_deg": phi,
        "label": step.label,
        "gain_db": step.gain_db and round(step.gain_db, 4),
        "reading": step.reading,
    }
