"""From a capture's samples to its envelope: the amplitude in a few bins for each dwell.

A radio's own oscillator gives each capture another phase, so only its power is kept. A network
analyser's samples are S21, and stay complex.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from irsctl.support.arrays import Floats

BINS_PER_DWELL = 16  # at least. A slow recorder's dwell is lengthened to have as many samples.
# The tone's filter is a sinc of so many lobes under a Kaiser window. It passes 0.3 bandwidths
# either side of the tone within 0.02 dB, and is 60 dB down from 0.75 bandwidths on.
_FILTER_LOBES, _KAISER_BETA = 10, 6.0
_FILTER_SETTLING = 3  # over the bandwidth: the time from a step until it is within 0.5 %
MIN_BANDWIDTH_DWELLS = 20  # bandwidth times dwell, so that this settling leaves most of a slice
_MOST_PADDED, _IN_RUNS = 0.2, 0.45  # shares of the samples, and of the odd ones; judgements
_BLOCK_SAMPLES = 1 << 18  # are filtered at a time, which bounds the memory


class Tone(NamedTuple):
    """The band that is measured, with its offset from the frequency that the radio is tuned to."""

    offset_hz: float
    bandwidth_hz: float


@dataclass(frozen=True, eq=False)
class Envelope:
    values: np.ndarray  # amplitudes, or complex S21; NaN where samples were lost
    bin_s: float
    settling_s: float = 0.0  # for which the filter smears a step, to either side

    @property
    def duration_s(self) -> float:
        return len(self.values) * self.bin_s

    def between(self, start_s: float, end_s: float) -> np.ndarray:
        """The bins that lie wholly within these times."""
        first, last = math.ceil(start_s / self.bin_s), math.floor(end_s / self.bin_s)
        return self.values[max(first, 0) : max(last, 0)]


def reading_of(bins: np.ndarray) -> complex | float:
    """The mean S21, or the mean power in dB."""
    if np.iscomplexobj(bins):
        return complex(bins.mean())
    return float(10 * np.log10(np.mean(bins**2)))


def envelope_of(
    samples: np.ndarray, rate_hz: float, dwell_s: float, tone: Tone | None, is_coherent: bool
) -> Envelope:
    """`samples` are complex, or real in dB."""
    settling_s = _FILTER_SETTLING / tone.bandwidth_hz if tone else 0.0
    decimation = max(1, int(rate_hz / tone.bandwidth_hz)) if tone else 1
    per_bin = max(1, int(dwell_s * rate_hz / decimation / BINS_PER_DWELL))
    taps = _polyphase_taps(tone, rate_hz, decimation) if tone else None
    bin_samples, overlap = per_bin * decimation, (_FILTER_LOBES - 1) * decimation if tone else 0
    block = bin_samples * max(1, _BLOCK_SAMPLES // bin_samples)
    parts = [np.empty(0, complex if is_coherent else float)]
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(samples) - overlap, block):
            piece = _without_padding(samples[start : start + block + overlap])
            piece = piece if taps is None else _filtered(piece, taps)
            piece = piece[: len(piece) // per_bin * per_bin].reshape(-1, per_bin)
            parts.append(piece.mean(axis=1) if is_coherent else np.sqrt(_power(piece).mean(axis=1)))
    values = np.concatenate(parts)
    values[~np.isfinite(values) | (values == 0)] = np.nan
    return Envelope(values, bin_samples / rate_hz, settling_s)


def _without_padding(samples: np.ndarray) -> np.ndarray:
    """Some drivers replace lost samples by a run of zeros, or of the last sample. Those become NaN.

    A coarsely quantised signal has zeros and repeats too, but singly or else everywhere.
    """
    is_repeat = np.r_[False, samples[1:] == samples[:-1]]
    for is_odd in ((samples == 0) & np.iscomplexobj(samples), is_repeat):
        count = np.count_nonzero(is_odd)
        if 0 < count < _MOST_PADDED * len(samples):
            in_runs = np.count_nonzero(is_odd[1:] & is_odd[:-1])
            samples = np.where(is_odd, np.nan, samples) if in_runs >= _IN_RUNS * count else samples
    return samples


def _power(samples: np.ndarray) -> Floats:
    if np.iscomplexobj(samples):
        return np.asarray(np.square(np.abs(samples), dtype=float))
    return np.asarray(10 ** (samples.astype(float) / 10))


def _polyphase_taps(tone: Tone, rate_hz: float, decimation: int) -> np.ndarray:
    """A band-pass filter of unit gain at the tone, as (decimation, lobes)."""
    count = _FILTER_LOBES * decimation
    times_s = (np.arange(count) - (count - 1) / 2) / rate_hz
    low_pass = np.sinc(tone.bandwidth_hz * times_s) * np.kaiser(count, _KAISER_BETA)
    taps = low_pass / low_pass.sum() * np.exp(-2j * np.pi * tone.offset_hz * times_s)
    return np.asarray(taps.reshape(_FILTER_LOBES, decimation).T, np.complex64)


def _filtered(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Filter and decimate at once. As a matrix product, it is far quicker than SciPy's upfirdn."""
    decimation, lobes = taps.shape
    rows = samples[: len(samples) // decimation * decimation].reshape(-1, decimation)
    products, count = rows @ taps, max(0, len(rows) - lobes + 1)
    return np.asarray(sum(products[lobe : lobe + count, lobe] for lobe in range(lobes)))
