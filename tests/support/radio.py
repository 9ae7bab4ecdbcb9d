"""A synthetic software radio that shares no code with the product, and a clock to run it on.

The radio knows which outputs each of its samples saw. It has flaws that the product is not told
of: a delay, a wrong clock, latches that jitter, dropped samples, a DC spike and a tone off centre.
"""

import time
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np


class VirtualClock:
    """Time that passes only when it is read or slept through, on a host that stalls at times."""

    def __init__(self, seed=0, stalls_per_s=0.0):
        self.now, self._rng, self._stalls_per_s = 1000.0, np.random.default_rng(seed), stalls_per_s
        self._next_stall = self._after(stalls_per_s)
        self.event, self.events_per_s, self._next_event = None, 0.0, np.inf

    def every_now_and_then(self, event, per_s):
        self.event, self.events_per_s, self._next_event = event, per_s, self._after(per_s)

    def _after(self, per_s):
        return self.now + self._rng.exponential(1 / per_s) if per_s else np.inf

    def read(self):
        self._advance(3e-6)
        return self.now

    def sleep(self, seconds):
        self._advance(seconds + 5e-5 + self._rng.exponential(5e-5))

    def _advance(self, seconds):
        until = self.now + seconds
        if until > self._next_stall:
            until += self._rng.choice([0.002, 0.02, 0.2]) * self._rng.uniform(0.5, 1.5)
            self._next_stall = until + self._after(self._stalls_per_s) - self.now
        if until > self._next_event:
            self.now, self._next_event = max(self.now, self._next_event), np.inf
            self.event()
            self._next_event = self._after(self.events_per_s)
        self.now = max(self.now, until)


@contextmanager
def virtual_time(**flaws):
    clock = VirtualClock(**flaws)
    with mock.patch.multiple(time, perf_counter=clock.read, sleep=clock.sleep):
        yield clock


def random_link(elements, seed=0, direct=1.0):
    """The field for a one-bit tile's packed outputs. Random states give a power of 1, rms."""
    rng = np.random.default_rng(seed)
    channel = np.exp(2j * np.pi * rng.random(elements)) / elements**0.5

    def field(outputs):
        bits = np.unpackbits(np.frombuffer(outputs, np.uint8))[:elements]
        return direct + channel @ (1.0 - 2.0 * bits)

    return field


@dataclass
class Radio:
    """`history` holds each change of the outputs, as a pair of its time and the outputs."""

    history: object
    field: object
    rate_hz: float = 20e3
    delay_s: float = 0.05  # of its samples. Below 0, it starts recording that late.
    has_backlog: bool = False  # then its samples start `delay_s` early, but end on time
    clock_ppm: float = 50
    latch_s: float = 0.004  # after the tile has been sent its states
    jitter_s: float = 0.0003  # of the latch, which the host cannot see
    noise: float = 0.1  # rms, in each sample
    tone_hz: float = 1234.5
    dc_spike: complex = 0
    drops_per_s: float = 0
    drop: str = (
        "any"  # or "dwells": exactly one to three steps; or filled with "zeros" or the "last"
    )
    rail: float = np.inf
    in_db: bool = False
    seed: int = 0

    def __post_init__(self):
        self._rng, self.captures, self.drops = np.random.default_rng(self.seed), 0, 0
        self.is_recording = False

    def start(self):
        assert not self.is_recording
        self._started, self.is_recording = time.perf_counter(), True

    def stop(self):
        rng, self.is_recording, self.captures = self._rng, False, self.captures + 1
        first = self._started - self.delay_s
        last = time.perf_counter() - (0 if self.has_backlog else max(0, self.delay_s))
        times = np.arange(first, last, 1 / (self.rate_hz * (1 + 1e-6 * self.clock_ppm)))
        history = [*self.history]
        oldest = max(0, int(np.searchsorted([at for at, _ in history], first - 0.1)) - 1)
        sent, self.outputs = zip(*history[oldest:], strict=True)
        latched = np.array(sent) + self.latch_s + self.jitter_s * rng.random(len(sent))
        seen = np.maximum(np.searchsorted(np.maximum.accumulate(latched), times) - 1, 0)
        is_kept = np.ones(len(times), bool)
        for at in rng.uniform(first, last, rng.poisson(self.drops_per_s * max(0, last - first))):
            length_s = 10 ** rng.uniform(-4, -1)
            step, count = int(np.searchsorted(latched, at)), rng.integers(1, 4)
            if self.drop == "dwells" and step + count < len(latched):
                length_s = latched[step + count] - latched[step]
            is_kept &= (times < at) | (times >= at + length_s)
            self.drops += 1
        if self.drop == "last":
            seen, is_kept = seen[np.maximum.accumulate(np.arange(len(seen)) * is_kept)], slice(None)
        samples = np.array([self.field(one) for one in self.outputs])[seen]
        samples = samples * np.exp(2j * np.pi * (self.tone_hz * (times - first) + rng.random()))
        samples += (
            self.dc_spike + self.noise * rng.normal(size=2 * len(times)).view(complex) / 2**0.5
        )
        samples = np.clip(samples.view(float), -self.rail, self.rail).view(complex)
        if self.drop == "zeros":
            samples, is_kept = samples * is_kept, slice(None)
        self.seen, samples = seen[is_kept], samples[is_kept]
        return 20 * np.log10(np.abs(samples)) if self.in_db else samples.astype(np.complex64)

    def outputs_between(self, start_s, end_s):
        """The outputs that the last capture's samples saw between these times of the recording."""
        seen = self.seen[int(start_s * self.rate_hz) : int(end_s * self.rate_hz)]
        return {self.outputs[index] for index in np.unique(seen)}

    def level_db(self, states):
        """What a reading of the whole stream should be."""
        field = self.field(np.packbits(np.ravel(states)).tobytes())
        return 10 * np.log10(abs(field) ** 2 + self.noise**2)


def link_of(bench):
    """The field of a `RealBench` with one bit an element. Random states give a power of 1."""

    def field(outputs):
        states = np.unpackbits(np.frombuffer(outputs, np.uint8))
        return (bench.static + bench._reflected(states)) / bench.rms

    return field


@contextmanager
def audited(radio):
    """Yields a list with an entry for each verified slice: whether it saw only its own states."""
    from irsctl.bench.capture_loop import CaptureLoop

    verdicts, original = [], CaptureLoop._remember_extremes

    def audit(loop, slices, updates):
        for update in updates[:-1]:
            if update.held and slices.bins(update.number) is not None:
                seen = radio.outputs_between(*slices.times_s[update.number])
                verdicts.append(seen == {np.packbits(update.states).tobytes()})
        original(loop, slices, updates)

    with mock.patch.object(CaptureLoop, "_remember_extremes", audit):
        yield verdicts
