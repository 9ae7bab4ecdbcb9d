"""The instrument whose readings are cut from captures, and what it has learnt of its recorder."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsctl.errors import DeviceError, InputError, warn
from irsctl.instruments.capture.edges import MAX_WEIGHT, Scales, find_edges
from irsctl.instruments.capture.envelope import (
    BINS_PER_DWELL,
    Envelope,
    Tone,
    envelope_of,
    reading_of,
)
from irsctl.instruments.capture.recorders import Recorder
from irsctl.instruments.capture.sample_checks import check_samples, look_linear
from irsctl.instruments.capture.slicing import MAX_DELAY_S, Slices
from irsctl.instruments.instrument import Instrument
from irsctl.plots.capture_plot import CapturePicture

# These are judgements, checked by `benchmarks/captures.py`.
_DELAYS_KEPT = 8
_DELAY_FACTOR, _SPARE_S = 1.1, 0.01  # by which a wait exceeds the longest delay that was seen
_STALE_STEP = 0.1  # of a large step. Two readings of the same states differ by less.
_MOST_LONG_HOLDS = 128
_MAX_ATTEMPTS = 3  # at a single reading


class Waits(NamedTuple):
    """What a recorder's delay asks of a capture, in seconds."""

    before_s: float  # after `start`, until it really records
    after_s: float  # from a change of level, until the change is in the samples that it delivers


UNKNOWN_WAITS = Waits(MAX_DELAY_S, MAX_DELAY_S)


@dataclass
class Recording:
    """A capture under way. The other fields are set when it ends."""

    started: float  # on the clock of `time.perf_counter`
    stop_s: float = 0.0  # from the start
    samples: np.ndarray | None = None


class CaptureMeter(Instrument):
    """Called by itself, it reads the states that stand, after the longest delay that is allowed.

    The procedures instead step the states during long captures: see `bench/capture_loop.py`.
    """

    _takes_captures = True

    def __init__(
        self, recorder: Recorder, dwell_s: float, tone: Tone | None, frequency_hz: float
    ) -> None:
        self.recorder, self._tone, self.reads_power = recorder, tone, not recorder.is_coherent
        self.dwell_s = max(dwell_s, BINS_PER_DWELL / recorder.rate_hz)
        self.name, self.frequencies_hz = recorder.name, np.array([frequency_hz])
        if tone:
            self.name += f", {tone.bandwidth_hz:g} Hz wide at {tone.offset_hz:+g} Hz"
        self.picture: CapturePicture | None = None  # of the capture that is most worth a look
        self._waits = deque[Waits](maxlen=_DELAYS_KEPT)
        self._scales, self._has_warned = Scales(), False
        # Single readings that wait out the longest delay: now, and after the next stale capture.
        self._long_holds = self._next_long_holds = 0
        self._last_bins: np.ndarray | None = None  # at the end of the last capture

    @property
    def waits(self) -> Waits | None:
        """With a margin. None until a capture has been aligned."""
        if not self._waits:
            return None
        return Waits(*(_DELAY_FACTOR * np.max(self._waits, axis=0) + _SPARE_S).tolist())

    def __call__(self) -> complex | float:
        return reading_of(self._bins_after_any_delay())

    def read_update(self, latch: Callable[[], bool], settle_s: float) -> complex | float:
        """Latch during a short capture, and read. `latch` returns whether the states changed.

        The capture counts only if it shows the update itself: it must begin at the level at which
        the last capture ended, and step once to another. Otherwise its samples may be stale, and
        the reading is taken after the longest delay that is allowed. If that gives a very
        different level, they were stale: the wait grows, and ever more readings take the long way.
        """
        before, waits, scales = self._last_bins, self.waits, self._scales
        if self._long_holds or not (waits and self.recorder.is_buffered) or before is None:
            self._long_holds = max(0, self._long_holds - 1)
            latch()
            time.sleep(settle_s)
            return self()
        lead_s, tail_s = waits.before_s + self.dwell_s, settle_s + waits.after_s + 2 * self.dwell_s
        with self.recording(lead_s + tail_s) as capture:
            time.sleep(lead_s)
            has_changed = latch()
            time.sleep(tail_s)
        envelope = self.envelope(capture, self.dwell_s, may_be_empty=True)
        first, last = envelope.between(0, self.dwell_s), self._last_bins
        if (
            last is not None
            and scales.is_steady(first)
            and scales.is_steady(last)
            and not scales.differ(before, first)
            and scales.differ(first, last) == has_changed
            and np.sum(find_edges(envelope, self.dwell_s).weights >= MAX_WEIGHT) <= 1
        ):
            self._next_long_holds //= 2
            return reading_of(last)
        bins = self._bins_after_any_delay()
        if last is None or abs(last.mean() - bins.mean()) > _STALE_STEP * scales.large_step:
            self._waits.append(waits._replace(after_s=min(2 * waits.after_s, MAX_DELAY_S)))
            self._long_holds, self._next_long_holds = (
                self._next_long_holds,
                min(4 * self._next_long_holds + 4, _MOST_LONG_HOLDS),
            )
        return reading_of(bins)

    def close(self) -> None:
        self.recorder.close()

    @contextmanager
    def recording(self, seconds: float) -> Iterator[Recording]:
        """Record for the length of the block, which is to last at most so many seconds."""
        self.recorder.start(seconds)
        try:
            yield (capture := Recording(time.perf_counter()))
        except BaseException:
            self.recorder.abandon()
            raise
        capture.stop_s = time.perf_counter() - capture.started
        capture.samples = self.recorder.stop()

    def envelope(self, capture: Recording, dwell_s: float, may_be_empty: bool = False) -> Envelope:
        """Check the samples and reduce them. The samples themselves are then let go."""
        samples, capture.samples, recorder = capture.samples, None, self.recorder
        assert samples is not None
        if may_be_empty and not len(samples):  # it was shorter than one of the recorder's blocks
            samples = np.full(1, np.nan, complex)
        elif not recorder.is_coherent:  # an analyser checks its own trace
            check_samples(samples, recorder.name)
        if not self._has_warned and look_linear(samples):
            self._has_warned = True
            warn(
                f"{recorder.name}: its real samples look like magnitudes or watts, but are taken "
                "as dB. Return complex IQ, or convert them to dB."
            )
        if self._tone and not np.iscomplexobj(samples):
            raise InputError(
                f"{recorder.name}: its samples are real levels, which have no tone to pick. "
                "Drop offset_hz and bandwidth_hz, or return complex IQ."
            )
        envelope = envelope_of(samples, recorder.rate_hz, dwell_s, self._tone, recorder.is_coherent)
        last = envelope.between(envelope.duration_s - dwell_s, envelope.duration_s + dwell_s)
        self._last_bins = last[~np.isnan(last)] if np.isfinite(last).sum() > len(last) / 2 else None
        return envelope

    def learn_delay(self, slices: Slices, stop_s: float) -> None:
        """From a capture that was stopped `stop_s` after its start."""
        offsets_s = slices.offsets_s[~np.isnan(slices.offsets_s)]
        if not offsets_s.size:
            self._waits.clear()
            return
        unsent_s = stop_s - slices.envelope.duration_s - offsets_s[-1]
        waits_s = np.clip([offsets_s[0], max(-offsets_s[0], unsent_s)], 0, MAX_DELAY_S)
        self._waits.append(Waits(*waits_s))
        self._scales = slices.edges.scales

    def _bins_after_any_delay(self) -> np.ndarray:
        """Record until the longest delay has passed, and return the last dwell."""
        seconds = MAX_DELAY_S * self.recorder.is_buffered + 2 * self.dwell_s
        for _ in range(_MAX_ATTEMPTS):
            with self.recording(seconds) as capture:
                time.sleep(seconds)
            self.envelope(capture, self.dwell_s)
            if self._last_bins is not None:
                return self._last_bins
        raise DeviceError(
            f"{self.name}: {_MAX_ATTEMPTS} captures in a row lacked too many samples for a "
            "reading. Check its rate, and lower the rate if the computer cannot keep up."
        )
