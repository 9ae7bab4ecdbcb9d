"""Stepping through a codebook on a steady clock, with a measurement at each step."""

import copy
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from irsctl.beams.codebook import Codebook, any_codebook, used_with
from irsctl.beams.sources import source_in, source_of, sources_of, warn_of_assumed_source
from irsctl.bench.capture_loop import CaptureLoop, reading_loop
from irsctl.bench.probing import AnyRig
from irsctl.bench.provenance import Log, geometry_of, settings_of
from irsctl.bench.step import Step, first_columns, later_columns
from irsctl.devices.tiles import Tiles
from irsctl.errors import InputError, noted, warn
from irsctl.formats.native.row_log import RowLog, states_columns
from irsctl.instruments.instrument import Instrument, at_one_frequency
from irsctl.instruments.overloads import OverloadCheck
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.book import Book
from irsctl.model.request import Illumination
from irsctl.model.states import to_hex
from irsctl.model.units import Seconds, plain
from irsctl.support.files import PathLike
from irsctl.support.progress import pause, progress_bar

_LONG_DWELL_S = 0.05  # a judgement: a longer dwell has room to ask the tiles after each reading
MAX_STEPS = 1_000_000


class Timing(ReadingOptions):
    dwell_s: Seconds = 0  # from one step to the next


@dataclass(frozen=True)
class OuterAxis:
    """Positions, such as a turntable's, at each of which the whole codebook is stepped through."""

    positions: Sequence[Any] = (None,)
    move: Callable[[Any], object] | None = None

    @classmethod
    def checked(cls, positions: object, move: Callable[[Any], object] | None) -> "OuterAxis":
        if positions is None and move is None:
            return cls()
        if not callable(move) or isinstance(positions, str) or not isinstance(positions, Iterable):
            raise InputError(
                "positions: give a list of them, and in `move` a function that takes one and "
                "returns once it is there."
            )
        listed = [_copied(plain(one)) for one in islice(positions, MAX_STEPS + 1)]
        if not listed:
            raise InputError("positions: the list is empty. Give at least one.")
        return cls(listed, move)


def run_sweep(
    rig: AnyRig,
    steps: object,
    request: Mapping[str, Any],
    measure: Callable[[], Any] | None,
    timing: Timing,
    axis: OuterAxis,
    on_step: Callable[[Step], object] | None,
    log: PathLike | None,
    progress: bool | None,
) -> list[Step]:
    """Sweep `steps`: a codebook, its file, or entries that are first solved under `request`."""
    in_db = isinstance(measure, Instrument) or timing.unit != "dB"
    read = None
    if measure is not None:
        read = at_one_frequency(timing.reader(measure), rig.aperture.frequency_hz)
    with noted() as notes:
        if isinstance(steps, Codebook | str | os.PathLike):
            book = used_with(rig.book_of(steps), request)
        else:
            book = any_codebook(rig.current(), steps, request)
        if None in sources_of(book):
            warn_of_assumed_source(book.aperture, source_in(request))
        rig.tiles.connect()
        sweep = Sweep(rig.tiles, book, partial(rig.show_entry, book), timing, axis, on_step, notes)
        with _log(log, book, request, measure, timing, axis).open(rig.tiles) as rows:
            rig.last_sweep = sweep.steps
            try:
                return sweep.run(read, rows, progress, in_db)
            except BaseException as error:
                if sweep.steps:
                    error.add_note(
                        f"The sweep stopped after {len(sweep.steps)} step(s). They are in the "
                        f"controller's last_sweep{f', and in {log}' if rows else ''}."
                    )
                raise


def _log(
    path: PathLike | None,
    book: Book,
    request: Mapping[str, Any],
    measure: object,
    timing: Timing,
    axis: OuterAxis,
) -> Log:
    if path is None:  # spares a long sweep the listing of its targets
        return Log(None, "sweep", book.aperture, measure, {})
    made_from = dict(book.made_from)
    solved_for = made_from.pop("request", None)
    goals = solved_for.items() if isinstance(solved_for, dict) else ()
    settings = settings_of(timing) | {
        "seed": made_from.pop("seed", None),
        "positions": axis.positions if axis.move else None,
        "patterns": len(book.states),
        "codebook": {"file": book.file} | made_from,
        "goals": {key: value for key, value in goals if key not in Illumination.model_fields},
    }
    geometry = geometry_of(source_in(request) or source_of(book))
    if any(targets := [entry.to_point or entry.to for entry in book.entries]):
        geometry["targets"] = targets
    return Log(path, "sweep", book.aperture, measure, settings, geometry)


class Metronome:
    """The schedule of steps: step i is due i dwells after the start, so delays never add up.

    After a stall, catching up would cut the following steps short. The schedule moves instead.
    """

    def __init__(self, dwell_s: float) -> None:
        self._dwell_s = dwell_s
        self.started = self._due = time.perf_counter()
        self._quickest_s = float("inf")
        self.late_steps = 0

    def resume(self) -> None:
        """Start the schedule anew, after a pause that does not count as a delay."""
        self._due = time.perf_counter()

    def confirmed(self, sent: float, confirmed: float) -> None:
        """Record when a step was sent and confirmed. Over half a dwell late counts as a stall."""
        self._quickest_s = min(self._quickest_s, confirmed - sent)
        late_s = confirmed - self._due - self._quickest_s
        if self._dwell_s and late_s > self._dwell_s / 2:
            self._due += late_s
            self.late_steps += 1
        self._due += self._dwell_s

    def wait(self) -> None:
        if (left_s := self._due - time.perf_counter()) > 0:
            pause(left_s)


class Sweep:
    """One pass through a codebook, at each position of the outer axis.

    `show(entry, more)` latches an entry, where `more` says whether another follows. `notes` is a
    list that grows with each warning. Inside this class, a step's index counts through all
    positions.
    """

    def __init__(
        self,
        tiles: Tiles,
        book: Book,
        show: Callable[[int, bool], None],
        timing: Timing,
        axis: OuterAxis,
        on_step: Callable[[Step], object] | None,
        notes: list[str],
    ) -> None:
        self._tiles, self._book, self._show_entry = tiles, book, show
        self._timing, self._on_step, self._notes = timing, on_step, notes
        self._axis, self._entries = axis, len(book.entries)
        if self._entries * len(axis.positions) > MAX_STEPS:
            raise InputError(f"positions: a sweep has at most {MAX_STEPS} steps in all. Split it.")
        self.steps: list[Step] = []  # grows as their readings are kept
        self._times: dict[int, tuple[float, float]] = {}  # when each was sent, and confirmed

    def run(
        self,
        measure: Callable[[], Any] | None,
        rows: RowLog | None,
        progress: bool | None,
        in_db: bool,
    ) -> list[Step]:
        """`in_db` says that a real reading is known to be power in dB, as an instrument's is."""
        self._overloads = OverloadCheck(in_db)
        count = self._entries * len(self._axis.positions)
        self._measured, self._rows = bool(measure), rows
        dwell_s, settle_s = self._timing.dwell_s, self._timing.settle_s
        self._loop = loop = reading_loop(
            self._tiles, self._book.aperture, self._show, measure, self._keep, settle_s, _own_copy
        )
        self._is_stepwise = dwell_s > _LONG_DWELL_S or bool(self._on_step)
        if isinstance(loop, CaptureLoop) and not self._is_stepwise:  # it keeps the time itself
            loop.dwell_s, dwell_s = max(loop.dwell_s, dwell_s), 0
        with progress_bar("Sweep", count, progress) as self._advance, loop:
            self._clock = Metronome(dwell_s)
            for index in range(count):
                if self._axis.move and not index % self._entries:
                    self._axis.move(_copied(self._axis.positions[index // self._entries]))
                    self._clock.resume()
                self._tiles.lock.run(partial(self._step, index))
        if late := self._clock.late_steps:
            warn(
                f"{late} of {count} steps came late for a dwell of {self._timing.dwell_s:g} s, and "
                "put off the rest. Use each step's time_s, or a longer dwell."
            )
        last = self.steps[-1]
        self.steps[-1] = replace(last, warnings=(*last.warnings, *self._notes))
        return list(self.steps)

    def _step(self, index: int) -> None:
        """Take one step and wait out its dwell. The caller holds the tiles' lock throughout."""
        # A position's last reading is checked before the move, so that it can be taken again there.
        loop, is_last = self._loop, not (index + 1) % self._entries
        loop.take(index, at_once=is_last or self._is_stepwise)
        if loop.queued:
            return
        self._clock.confirmed(*self._times[index])
        if self._on_step:
            self._on_step(self.steps[index] if self._measured else self._as_step(index, None, True))
        self._clock.wait()
        if is_last:
            loop.check()

    def _show(self, index: int) -> None:
        sent, breaks, is_new = (
            time.perf_counter(),
            self._tiles.wall.continuity.breaks,
            index not in self._times,
        )
        entry = index % self._entries
        self._show_entry(entry, entry + 1 < self._entries)
        self._times[index] = sent, time.perf_counter()
        if not is_new:
            return
        to, _, label, _ = self._book.entries[entry]
        self._advance(label or (f"to {to}" if to else ""))
        follows_a_reading = entry and index == len(self.steps) and not self._loop.queued
        if follows_a_reading and self._tiles.wall.continuity.breaks != breaks:
            warn(f"the tiles may have lost the states of step {entry - 1}, after its reading.")

    def _keep(self, index: int, reading: Any, held: bool | None) -> None:
        marker = self._overloads.marker_in(reading)
        is_sound = bool(held) and marker is None
        step = self._as_step(index, reading, is_sound)
        if self._rows:
            digits = to_hex(self._book.states[step.index], self._book.aperture.surface)
            marks = states_columns(digits, self._tiles, is_sound)
            self._rows.add(first_columns(step) | marks | later_columns(step))
        if held is False:
            warn(
                f"the tiles may have lost the states of step {step.index}. It is marked unverified."
            )
        if marker is not None:
            warn(
                f"step {step.index} read {marker:g}, which looks like an instrument's marker of an "
                "overload or of no reading. It is marked unverified. Check the instrument's range "
                "and trigger."
            )
        self.steps.append(replace(step, warnings=tuple(self._notes)))
        self._notes.clear()

    def _as_step(self, index: int, reading: Any, checked: bool) -> Step:
        place, number = divmod(index, self._entries)
        entry = self._book.entries[number]
        return Step(
            index=number,
            time_s=self._times[index][1] - self._clock.started,
            to=entry.to,
            label=entry.label,
            gain_db=entry.gain_db,
            reading=reading,
            verified=checked and self._tiles.verifies_readings,
            confirmation=self._tiles.wall.confirmation,
            position=self._axis.positions[place],
            to_point=entry.to_point,
        )


def _own_copy(reading: Any, _at: float) -> Any:
    """Copy a reading, since a user's function may fill the same array at each call."""
    if isinstance(reading, str):  # as an instrument's query returns it
        with suppress(ValueError):
            return float(reading)
    return _copied(reading)


def _copied(value: Any) -> Any:
    """A deep copy, as far as the value allows one."""
    try:
        return copy.deepcopy(value)
    except Exception:  # it holds something like an open file, or answers to any attribute
        if isinstance(value, memoryview):
            return np.array(value)
        if type(value) in (list, tuple):
            return type(value)(map(_copied, value))
        if type(value) is dict:
            return {key: _copied(item) for key, item in value.items()}
        return value
