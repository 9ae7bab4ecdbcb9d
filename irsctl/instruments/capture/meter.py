"""The instrument whose readings are cut from captures, and what it has learnt of its recorder."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsctl.errors import DeviceError, InputError
from irsctl.instruments.capture.edges import Scales
from irsctl.instruments.capture.envelope import (
    BINS_PER_DWELL,
    Envelope,
    Tone,
    envelope_of,
    reading_of,
)
from irsctl.instruments.capture.recorders import Recorder
from irsctl.instruments.capture.sample_checks import check_samples
from irsctl.instruments.capture.slicing import MAX_DELAY_S, Slices
from irsctl.instruments.instrument import Instrument
from irsctl.plots.capture_plot import CapturePicture

# These are judgements, checked by `benchmarks/captures.py`.
_DELAYS_KEPT = 8
_DELAY_FACTOR, _SPARE_S = 1.1, 0.01  # by which a wait exceeds the longest delay that was seen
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
    """Called by itself, it reads the states that stand, from one short capture.

    The procedures instead step the states during long captures: see `bench/capture_loop.py`.
    """

    _records = True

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
        self._scales, self._was_late = Scales(), False
        self._last_bins: np.ndarray | None = None  # at the end of the last capture

    @property
    def waits(self) -> Waits | None:
        """With a margin. None until a capture has been aligned."""
        if not self._waits:
            return None
        return Waits(*(_DELAY_FACTOR * np.max(self._waits, axis=0) + _SPARE_S).tolist())

    def __call__(self) -> complex | float:
        return self.read(states_changed=True)

    def read(self, states_changed: bool) -> complex | float:
        """One reading, after the known delay.

        A stale capture would show the level of the one before. So if the states have changed and
        the level has not, the reading is taken again after the longest delay that is allowed. If
        that gives another level twice in a row, the delay has grown, and counts as unknown again.
        """
        if not self.recorder.is_buffered:
            return reading_of(self._bins_after(Waits(0, 0)))
        before, waits, scales = self._last_bins, self.waits, self._scales
        was_late, self._was_late = self._was_late, False
        first = self._last_dwell(waits) if waits else None
        if first is not None and scales.is_steady(first):
            is_new = before is not None and scales.differ(before, first)
            if is_new or not states_changed:
                return reading_of(first)
        bins = self._bins_after(UNKNOWN_WAITS)
        self._was_late = first is None or scales.differ(first, bins)
        if was_late and self._was_late:
            self.forget_delay()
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

    def envelope(self, capture: Recording, dwell_s: float) -> Envelope:
        """Check the samples and reduce them. The samples themselves are then let go."""
        samples, capture.samples, recorder = capture.samples, None, self.recorder
        assert samples is not None
        if not recorder.is_coherent:  # an analyser checks its own trace
            check_samples(samples, recorder.name)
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
            self.forget_delay()
            return
        unsent_s = stop_s - slices.envelope.duration_s - offsets_s[-1]
        waits_s = np.clip([offsets_s[0], max(-offsets_s[0], unsent_s)], 0, MAX_DELAY_S)
        self._waits.append(Waits(*waits_s))
        self._scales = slices.edges.scales

    def forget_delay(self) -> None:
        self._waits.clear()

    def _bins_after(self, waits: Waits) -> np.ndarray:
        for _ in range(_MAX_ATTEMPTS):
            if (bins := self._last_dwell(waits)) is not None:
                return bins
        raise DeviceError(
            f"{self.name}: {_MAX_ATTEMPTS} captures in a row lacked too many samples for a "
            "reading. Check its rate, and lower the rate if the computer cannot keep up."
        )

    def _last_dwell(self, waits: Waits) -> np.ndarray | None:
        """Record until the delay has passed, and return the last dwell. None if it is missing."""
        seconds = max(waits) + 2 * self.dwell_s
        with self.recording(seconds) as capture:
            time.sleep(seconds)
        self.envelope(capture, self.dwell_s)
        return self._last_bins
