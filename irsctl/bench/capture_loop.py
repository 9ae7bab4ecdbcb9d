"""The reading loop for an instrument that records: many steps during one capture.

Steps are queued, and then latched in quick succession while the recorder runs. Markers come before
and after them: states of very different levels, held for uneven times. They pin the alignment at
both ends, even if the steps themselves all read alike. A slice counts only if its alignment is
beyond doubt and the tiles held its states. Any other step stays in the queue for the next capture.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np

from irsctl.bench.loop import Loop
from irsctl.bench.stepping import MARKERS, Stepper, Update
from irsctl.devices.tiles import Tiles
from irsctl.errors import DeviceError, warn
from irsctl.instruments.capture.edges import MAX_WEIGHT
from irsctl.instruments.capture.envelope import reading_of
from irsctl.instruments.capture.meter import UNKNOWN_WAITS, CaptureMeter
from irsctl.instruments.capture.slicing import MAX_DELAY_S, Slices, cut, in_suspect_runs
from irsctl.model.aperture import Aperture, levels_db
from irsctl.plots.capture_plot import CapturePicture
from irsctl.support.arrays import Ints

_Step = TypeVar("_Step")
# All are judgements, checked by `benchmarks/captures.py`.
_MOST_STEPS = 1000  # in one capture, over which a clock error of 50 ppm stays within a bin
_FEWEST_STEPS = 12  # after a capture that could not be aligned, so that a fault shows quickly
# Captures in a row without one sound slice: before any reading was kept, and afterwards.
_MAX_FAILURES = 8, 24
# A capture that spoils most of its slices makes the next ones shorter, which helps against dropped
# samples. If it shows no drop, the dwell grows too, which helps against noise and jitter.
_SHORTER, _LONGER = 4, 2
_MOST_DOUBLINGS, _AFTER_FAILURE, _AFTER_POOR, _AFTER_GOOD = 3, 1, 0.5, -0.0625
_WORTH_A_WARNING = 0.2  # the share of slices that were taken again
_STRAYS_OF_FILLED_GAPS = 3  # in one capture. A sound radio's has one now and then.
_RATE_TOLERANCE = 0.2


@dataclass(eq=False)
class _Queued(Generic[_Step]):
    step: _Step
    reading: complex | float | None = None
    at: float = 0.0  # when its slice began
    suspect: np.ndarray | None = None  # the bins of a slice that is yet to be confirmed


def reading_loop(
    tiles: Tiles,
    aperture: Aperture,
    show: Callable[[_Step], None],
    measure: Callable[[], Any] | None,
    keep: Callable[[_Step, Any, bool | None], None],
    settle_s: float,
    convert: Callable[[Any, float], Any],
) -> Loop[_Step]:
    """The loop that suits `measure`. The other arguments are those of `Loop`."""
    if isinstance(measure, CaptureMeter):
        return CaptureLoop(tiles, aperture, show, measure, keep, settle_s, convert)
    return Loop(tiles, show, measure, keep, settle_s, convert)


class CaptureLoop(Loop[_Step]):
    """Readings are kept in order, but a capture at a time. Taking one again costs no budget.

    A step that is wanted `at_once` takes a short capture of its own, once the delay is known.
    """

    def __init__(
        self,
        tiles: Tiles,
        aperture: Aperture,
        show: Callable[[_Step], None],
        meter: CaptureMeter,
        keep: Callable[[_Step, Any, bool | None], None],
        settle_s: float,
        convert: Callable[[Any, float], Any],
    ) -> None:
        super().__init__(tiles, show, meter, keep, settle_s, convert)
        self._aperture, self._meter, self.dwell_s = aperture, meter, meter.dwell_s
        self._queue = deque[_Queued[_Step]]()
        # Other dwells each time, so that an earlier capture's samples could never be aligned.
        self._rng = np.random.default_rng(int(time.perf_counter() * 1e6))
        self._extremes: list[tuple[float, Ints]] = []  # the weakest and the strongest states met
        self._most_steps, self._doublings, self._failures = _MOST_STEPS, 0.0, 0
        self._has_worked = self._fills_gaps = False
        self._waiting = self._taken = self._spoiled = 0

    @property
    def queued(self) -> int:
        return len(self._queue)

    def take(self, step: _Step, at_once: bool = False) -> None:
        if self.calls_left < 1:
            return
        self.calls_left -= 1
        if at_once and self._meter.waits and not self._queue and self._take_alone(step):
            return
        self._queue.append(_Queued(step))
        self._waiting += 1
        while self._waiting >= _MOST_STEPS or len(self._queue) >= 3 * _MOST_STEPS:
            self._capture()
        if at_once:
            self.check()

    def check(self) -> None:
        """Take all the queued readings. The last step's states then stand."""
        if self._queue:
            last = self._queue[-1].step
            while self._queue:
                self._capture()
            self._show(last)

    def __exit__(self, kind: type[BaseException] | None, *more: object) -> None:
        if self._queue and not kind:
            self._tiles.lock.run(self.check)
        super().__exit__(kind, *more)
        if not kind and self._spoiled > max(4 * _FEWEST_STEPS, _WORTH_A_WARNING * self._taken):
            warn(
                f"{self._meter.name}: {self._spoiled} of {self._taken} slices were in doubt, and "
                "were taken again. The readings are sound. To see why, draw a capture (--plot)."
            )
            self._taken = self._spoiled = 0

    def _take_alone(self, step: _Step) -> bool:
        """Read one step from a short capture. False if the tiles did not hold its states."""
        tiles, since = self._tiles, self._tiles.wall.continuity

        def latch() -> bool:
            nonlocal since
            before = tiles.confirmed
            self._show(step)
            since = tiles.wall.continuity
            return before is None or not np.array_equal(before, tiles.confirmed)  # type: ignore[arg-type]

        reading, at = self._meter.read_update(latch, self._settle_s), time.perf_counter()
        if not self._have_held_since(since):
            warn("the tiles may have lost their states during a reading, so it is taken again.")
            return False
        tiles.note_reading(reading, tiles.confirmed)
        self._keep(step, self._convert(reading, at), True)
        return True

    def _capture(self) -> None:
        """One capture of the first steps that lack a reading."""
        meter, most = self._meter, self._most_steps
        wanted = list(islice((one for one in self._queue if one.reading is None), most))
        # Few recorders start late, so the first capture does not wait for that.
        waits = meter.waits or UNKNOWN_WAITS._replace(before_s=MAX_DELAY_S * bool(self._failures))
        stepper = Stepper(self._tiles, self.dwell_s, self._settle_s, self._doublings, self._rng)
        shows = [partial(self._show, one.step) for one in wanted]
        capture, updates = stepper.record(meter, waits, self._markers(), shows)
        schedule = stepper.schedule(capture)
        slices = cut(meter.envelope(capture, schedule.dwell_s), schedule)
        meter.learn_delay(slices, capture.stop_s)

        sound = self._take_slices(wanted, updates, slices, [x.states for x in stepper.updates])
        self._remember_extremes(slices, stepper.updates)
        if not (sound and meter.picture and meter.picture.steps > len(updates)):
            meter.picture = _picture(slices, updates, meter.name, self._tiles.simulated)
        while self._queue and self._queue[0].reading is not None:
            done = self._queue.popleft()
            self._keep(done.step, self._convert(done.reading, done.at), True)
        self._adapt(sound, updates, slices, capture.stop_s)

    def _take_slices(
        self,
        wanted: list[_Queued[_Step]],
        updates: list[Update],
        slices: Slices,
        states: list[Ints],
    ) -> int:
        """Give the steps their readings, and count the sound slices.

        A slice that reads like its neighbours for no good reason counts only once it has repeated.
        """
        self._fills_gaps |= slices.stray_edges >= _STRAYS_OF_FILLED_GAPS
        is_suspect = in_suspect_runs(slices, [one.tobytes() for one in states], self._fills_gaps)
        sound = 0
        for one, update in zip(wanted, updates, strict=False):
            if not update.held or (bins := slices.bins(update.number)) is None:
                continue
            earlier, one.suspect, sound = one.suspect, bins, sound + 1
            has_repeated = earlier is not None and not slices.edges.scales.differ(earlier, bins)
            if has_repeated or not is_suspect[update.number]:
                one.reading, one.at, one.suspect = reading_of(bins), update.confirmed, None
                self._waiting -= 1
                self._tiles.note_reading(one.reading, update.states)
            elif earlier is not None:
                sound -= 1  # or a level that keeps changing would be taken again for ever
        return sound

    def _markers(self) -> list[Ints]:
        """The weakest and the strongest states in turn; or random ones, until those are known."""
        if self._extremes:
            return [self._extremes[index % 2][1] for index in range(2 * MARKERS)]
        aperture = self._aperture
        drawn = self._rng.integers(aperture.surface.states, size=(2 * MARKERS, len(aperture.lines)))
        return list(aperture.spread(drawn))

    def _remember_extremes(self, slices: Slices, updates: list[Update]) -> None:
        """Only this capture counts, since the link may change, as on a turntable."""
        known = [
            (float(np.abs(bins).mean()), update.states)
            for update in updates[:-1]
            if update.held and (bins := slices.bins(update.number)) is not None
        ]
        known.sort(key=lambda pair: pair[0])
        self._extremes = [known[0], known[-1]] if len(known) >= MARKERS else []

    def _adapt(self, sound: int, updates: list[Update], slices: Slices, stop_s: float) -> None:
        """Choose the next capture's length and dwell, or give up."""
        lost = sum(not update.held for update in updates)
        self._taken, self._spoiled = (
            self._taken + len(updates),
            self._spoiled + len(updates) - sound,
        )
        if lost:
            warn(
                f"the tiles may have lost their states during {lost} reading(s) of a capture, so "
                "those are taken again."
            )
        if 2 * sound >= len(updates) - lost:
            self._most_steps = min(_MOST_STEPS, self._most_steps * _LONGER)
            self._doublings = max(0, self._doublings + _AFTER_GOOD)
        elif len(updates) > _FEWEST_STEPS * _SHORTER or slices.has_drops:
            self._most_steps = max(_FEWEST_STEPS, len(updates) // _SHORTER * bool(slices.aligned))
        else:  # past the longest dwell comes the shortest, in case unseen drops were the cause
            self._doublings += _AFTER_POOR if sound else _AFTER_FAILURE
            self._doublings %= _MOST_DOUBLINGS + 1
        self._failures = 0 if sound else self._failures + 1
        self._has_worked |= bool(sound)
        if self._failures < _MAX_FAILURES[self._has_worked]:
            return
        if lost == len(updates):
            raise DeviceError(
                f"the tiles may have lost their states during a reading, {self._failures} times "
                "running. Check their power, and that nothing else commands them."
            )
        raise DeviceError(
            f"{self._meter.name}: {self._failures} captures in a row gave no sound reading. "
            + _why_not(slices, stop_s, self._meter.recorder.rate_hz)
        )


def _why_not(slices: Slices, stop_s: float, rate_hz: float) -> str:
    """What the last capture shows of the cause."""
    share = slices.envelope.duration_s / stop_s
    if slices.has_drops:
        return (
            "The recording keeps jumping ahead, as if samples were dropped. Check that the rate is "
            "stated exactly, and lower it if the computer cannot keep up."
        )
    if slices.aligned >= MARKERS:
        return (
            "They were aligned, but the level of the wanted states was unsteady or missing. Check "
            "for interference, and give the elements time to settle (settle_s, --settle)."
        )
    if abs(share - 1) > _RATE_TOLERANCE:
        return (
            f"The last one had {share * rate_hz:.3g} samples for each second, and not {rate_hz:g}. "
            "Check the rate, and that the computer keeps up with it."
        )
    if np.sum(slices.edges.weights >= MAX_WEIGHT) < MARKERS / 2:
        return (
            "The level hardly changes with the states. Check that the receiver sees the surface, "
            "that the transmitter is on, and the tone's offset. Real samples must be in dB."
        )
    return (
        "The level changes, but not when the states do. Check the rate, that the signal is a "
        f"steady tone at a fixed gain, and that the samples are under {MAX_DELAY_S:g} s late."
    )


def _picture(slices: Slices, steps: list[Update], source: str, synthetic: bool) -> CapturePicture:
    envelope = slices.envelope
    kinds = np.full(len(slices.times_s), "marker", object)
    for update in steps:
        is_sound = update.held and slices.bins(update.number) is not None
        kinds[update.number] = "kept" if is_sound else "spoiled"
    bins = map(slices.bins, range(len(kinds)))
    means = np.array([math.nan if some is None else np.abs(some).mean() for some in bins])
    return CapturePicture(
        f"{'A synthetic capture' if synthetic else 'A capture'} from {source}.",
        envelope.bin_s,
        levels_db(envelope.values),
        slices.times_s,
        levels_db(means),
        kinds,
    )
