"""The simulated bench as a software radio, and as the trace of an analyser against time."""

import time
from bisect import bisect_right

import numpy as np

from irsctl.instruments.capture.recorders import Recorder
from irsctl.sim.rf_bench import Bench
from irsctl.support.arrays import Complexes

RATE_HZ = 100e3
# These describe a plausible radio, and are judgements.
_DELAY_S = 0.02
_TUNING_ERROR_HZ = 310.0
_SAMPLE_NOISE = 0.03  # rms, against the mean amplitude


def s21_against_time(bench: Bench, times: np.ndarray, known: dict[float, complex]) -> Complexes:
    """What the bench read at these past times of `time.perf_counter`.

    `known` keeps the reading of each change of the outputs, so that the next capture goes on at
    the level at which this one ends.
    """
    every = sorted({at for line in bench.lines for at, _ in line.history if at <= times[-1]})
    changes = every[max(0, bisect_right(every, times[0]) - 1) :]
    for at in known.keys() - {*changes}:
        del known[at]
    for at in changes:
        if at not in known:
            known[at] = bench.s21(b"".join(line.outputs_at(at) for line in bench.lines))[0]
    return np.array([known[at] for at in changes])[np.searchsorted(changes[1:], times, "right")]


class SimulatedRadio(Recorder):
    """Its samples come late, and its oscillator is not the transmitter's."""

    def __init__(self, bench: Bench, rate_hz: float, offset_hz: float) -> None:
        self.name, self.rate_hz = f"{bench.name} as a radio", rate_hz
        self._bench, self._rng = bench, np.random.default_rng(0)
        self._known: dict[float, complex] = {}
        self._tone_hz, self._started = offset_hz + _TUNING_ERROR_HZ, 0.0

    def start(self, seconds: float) -> None:
        self._started = time.perf_counter()

    def stop(self) -> np.ndarray:
        count = max(1, int((time.perf_counter() - self._started) * self.rate_hz))
        times = self._started - _DELAY_S + np.arange(count) / self.rate_hz
        s21 = s21_against_time(self._bench, times, self._known)
        noise = self._rng.normal(size=2 * count).view(complex) / 2**0.5
        tone = s21 * np.exp(2j * np.pi * self._tone_hz * times)
        return np.asarray(tone + _SAMPLE_NOISE * np.abs(s21).mean() * noise, np.complex64)
