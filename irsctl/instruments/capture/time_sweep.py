"""A network analyser that sweeps against time at one frequency, as a source of samples."""

import math

import numpy as np

from irsctl.errors import DeviceError
from irsctl.instruments.analysers import ScpiAnalyser
from irsctl.instruments.capture.envelope import BINS_PER_DWELL
from irsctl.instruments.capture.recorders import Recorder
from irsctl.instruments.dialects import DIALECTS
from irsctl.instruments.instrument import InstrumentSettings
from irsctl.instruments.visa import NEXT_ERROR
from irsctl.support.arrays import Complexes, Floats

_MAX_POINTS = 16_001  # every model of these dialects allows as many
_TRIAL_POINTS = 201
_SLOWEST_POINT_S = 0.01
_SPACING_TOLERANCE = 0.01  # between the points' spacing as asked for and as swept


class TimeSweep(Recorder):
    is_coherent, is_buffered = True, False

    def __init__(self, address: str, settings: InstrumentSettings, frequency_hz: float) -> None:
        self._analyser = _CwAnalyser(address, settings, frequency_hz)
        self.name = f"{self._analyser.name} against time"
        self.rate_hz = 1 / self._analyser.spacing_s

    @property
    def longest_s(self) -> float:
        return (_MAX_POINTS - 1) / self.rate_hz

    def start(self, seconds: float) -> None:
        self._analyser.trigger(min(_MAX_POINTS, math.ceil(seconds * self.rate_hz) + 1))

    def stop(self) -> np.ndarray:
        values = self._analyser.collect()
        self.rate_hz = 1 / self._analyser.swept_spacing_s
        return values

    def close(self) -> None:
        self._analyser.close()


class _CwAnalyser(ScpiAnalyser):
    """Its points are spaced to suit the dwell, unless its IF bandwidth allows only fewer."""

    def __init__(self, address: str, settings: InstrumentSettings, frequency_hz: float) -> None:
        self._frequency_hz = frequency_hz
        super().__init__(address, settings)
        with self._in_use():
            quickest_s = self._spacing_s()
            if quickest_s > _SLOWEST_POINT_S:
                raise DeviceError(
                    f"{address}: it takes {quickest_s:.3g} s for each point, which is too slow "
                    "for a capture. Raise its IF bandwidth to 10 kHz or more."
                )
        assert settings.dwell_s
        self.spacing_s = self.swept_spacing_s = max(quickest_s, settings.dwell_s / BINS_PER_DWELL)

    def trigger(self, points: int) -> None:
        """Start one sweep, and do not wait for its end."""
        visa, prefix = self._visa, self._dialect.prefix
        with self._in_use():
            self._sweep_s = (points - 1) * self.spacing_s
            visa.write(f"{prefix}SWE:POIN {points};:{prefix}SWE:TIME {self._sweep_s:.9f}")
            self._refuse(visa.ask(NEXT_ERROR), "for a sweep against time", "Check its IF bandwidth")
            visa.write(self._dialect.trigger)

    def collect(self) -> Complexes:
        with self._in_use():
            self._wait_for_sweep("*OPC?")
            values = self._checked_trace()
            self.swept_spacing_s = self._spacing_s()
            if abs(self.swept_spacing_s / self.spacing_s - 1) > _SPACING_TOLERANCE:
                self.spacing_s = self.swept_spacing_s
        return values

    def _set_sweep(self, sweep: InstrumentSettings) -> None:
        prefix = self._dialect.prefix
        if not self._dialect.has_time_sweep:
            able = ", ".join(name for name, one in DIALECTS.items() if one.has_time_sweep)
            raise DeviceError(
                f"{self._visa.address}: irsctl knows a sweep against time only in the dialects "
                f"{able}. Drop dwell_s (--capture-dwell), and take single readings."
            )
        # These vary from capture to capture, so they are put back, but not watched.
        for header in ("SWE:TIME:AUTO", "SWE:TIME", "SWE:POIN"):
            self._undoing.append(f"{prefix}{header} {self._visa.ask(f'{prefix}{header}?')}")
        self._change((f"{prefix}SWE:TYPE", "CW"), (f"{prefix}FREQ:CW", f"{self._frequency_hz:.0f}"))
        self._visa.write(f"{prefix}SWE:POIN {_TRIAL_POINTS};:{prefix}SWE:TIME:AUTO ON")

    def _check_frequencies(self, frequencies_hz: Floats) -> None:
        """The number of points varies, and the one frequency is among the watched settings."""

    def _spacing_s(self) -> float:
        times_s = self._visa.numbers(self._dialect.frequencies, self._dialect.is_binary)
        steps_s = np.diff(times_s)
        if not (len(steps_s) and steps_s.mean() > 0 and np.allclose(steps_s, steps_s.mean(), 0.01)):
            raise DeviceError(
                f"{self._visa.address}: its x axis is no evenly spaced time. Check the dialect."
            )
        return float(steps_s.mean())
