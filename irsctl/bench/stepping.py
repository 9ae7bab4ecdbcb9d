"""Latching states in quick succession during one capture, and noting when each took effect.

A tile latches at some time between the sending of an update and its confirmation. Every update
needs at least as long as the quickest one did, and that time is the same for all. So an update's
latch is uncertain only by the time that it took beyond the quickest. The states of one step can
thus be read while the next update is still on the wire.

A lab's own tile may change its outputs at any time during an update, one part after another. For
such a tile the whole update is uncertain.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from irsctl.devices.tiles import Continuity, Tiles
from irsctl.errors import InputError
from irsctl.instruments.capture.meter import CaptureMeter, Recording, Waits
from irsctl.instruments.capture.slicing import Schedule
from irsctl.support.arrays import Ints

# All are judgements, checked by `benchmarks/captures.py`.
MARKERS = 10  # at each end of a capture
_MARKER_DWELLS = 1.0, 2.5  # the range of a marker's length
_LONG_STEP_SHARE, _LONG_STEP_DWELLS = 0.13, (1.35, 1.65)  # these show where samples were dropped
_USUAL_CAPTURE_S = 7.0  # Ctrl-C loses the readings of the capture under way
_LEAST_CAPTURE_DWELLS = 100  # if that takes longer, so that the markers remain a small part
_SLOWER_THAN_PLANNED = 1.3


@dataclass
class Update:
    number: int  # within its capture
    sent: float
    confirmed: float
    states: Ints
    since: Continuity  # as the tiles confirmed it
    held: bool = True  # until the next update


class Stepper:
    """The updates of one capture. Its dwell is the user's, doubled so many whole times."""

    def __init__(
        self,
        tiles: Tiles,
        dwell_s: float,
        settle_s: float,
        doublings: float,
        rng: np.random.Generator,
    ) -> None:
        self._tiles, self._asked_s, self._settle_s, self._rng = tiles, dwell_s, settle_s, rng
        self._stretch: int = 2 ** int(doublings)
        self._is_gradual = tiles.hide_restarts  # those are the tiles that labs describe themselves
        self._quickest_s = float("inf")
        self.updates: list[Update] = []

    def record(
        self,
        meter: CaptureMeter,
        waits: Waits,
        markers: Sequence[Ints],
        steps: Sequence[Callable[[], None]],
    ) -> tuple[Recording, list[Update]]:
        """Record the markers, and between them as many steps as fit. Returns those steps' updates.

        The last of those steps is latched once more at the end, so that no marker stays.
        """
        shows = [partial(self._tiles.show, states) for states in markers]
        for show in shows[-2:]:  # they wake the link, and show how long an update takes
            self._update(show)
        step_s = self._hold_s + self._settle_s + 2 * self._quickest_s * self._is_gradual
        ending_s = (MARKERS * _MARKER_DWELLS[1] + 4) * step_s + waits.after_s
        needed_s = waits.before_s + MARKERS * _MARKER_DWELLS[1] * step_s + ending_s
        if needed_s > meter.recorder.longest_s and self._stretch > 1:
            self._stretch //= 2
            return self.record(meter, waits, markers, steps)
        if needed_s > meter.recorder.longest_s and waits.before_s and not meter.waits:
            return self.record(meter, waits._replace(before_s=0), markers, steps)  # it was a guess
        if needed_s > meter.recorder.longest_s:
            raise InputError(
                f"{meter.name}: with steps of {step_s:.3g} s, a capture needs {needed_s:.2f} s, "
                f"but at this rate it can last only {meter.recorder.longest_s:.2f} s. Lower the "
                "rate, or shorten the dwell."
            )
        seconds = min(
            needed_s + _SLOWER_THAN_PLANNED * len(steps) * step_s,
            max(_USUAL_CAPTURE_S, needed_s + _LEAST_CAPTURE_DWELLS * step_s),
            meter.recorder.longest_s,
        )
        taken: list[Update] = []
        with meter.recording(seconds) as capture:
            time.sleep(waits.before_s)
            for show in shows[:MARKERS]:
                self._hold(self._update(show), self._rng.uniform(*_MARKER_DWELLS))
            for step in steps:
                is_long = self._rng.random() < _LONG_STEP_SHARE
                taken.append(self._update(step))
                self._hold(taken[-1], self._rng.uniform(*_LONG_STEP_DWELLS) if is_long else 1)
                if time.perf_counter() - capture.started > seconds - ending_s:
                    break
            for show in shows[MARKERS:]:
                self._hold(self._update(show), self._rng.uniform(*_MARKER_DWELLS))
            self._hold(self._update(partial(self._tiles.show, taken[-1].states)), 2)
            time.sleep(waits.after_s)
        return capture, taken

    def schedule(self, capture: Recording) -> Schedule:
        earliest_s = np.array([update.sent for update in self.updates]) - capture.started
        latest_s = np.array([self._latest(update) for update in self.updates]) - capture.started
        return Schedule(earliest_s, latest_s, self._dwell_s, self._settle_s, capture.stop_s)

    @property
    def _dwell_s(self) -> float:
        """The least time for which each step's states can be read."""
        if self._is_gradual:
            return self._stretch * max(self._asked_s, self._quickest_s / 2)
        return self._stretch * max(self._asked_s, self._quickest_s)

    @property
    def _hold_s(self) -> float:
        """A gradual update leaves the alignment as uncertain as it is long, so it adds to this."""
        return self._dwell_s + self._quickest_s * self._is_gradual

    def _latest(self, update: Update) -> float:
        return update.confirmed - (0 if self._is_gradual else self._quickest_s)

    def _update(self, show: Callable[[], None]) -> Update:
        tiles, sent = self._tiles, time.perf_counter()
        show()
        confirmed, continuity = time.perf_counter(), tiles.wall.continuity
        self._quickest_s = min(self._quickest_s, confirmed - sent)
        if self.updates and self.updates[-1].since != continuity:
            self.updates[-1].held = False
        assert tiles.confirmed is not None
        self.updates.append(Update(len(self.updates), sent, confirmed, tiles.confirmed, continuity))
        return self.updates[-1]

    def _hold(self, update: Update, dwells: float) -> None:
        until = self._latest(update) + self._settle_s + dwells * self._hold_s
        if (left_s := until - time.perf_counter()) > 0:
            time.sleep(left_s)
        if self._tiles.hide_restarts:
            update.held = self._tiles.hold_confirmed()
