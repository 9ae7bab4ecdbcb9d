"""The edges in an envelope, found by a two-sample t-test between windows on either side.

All constants here are judgements, checked by `benchmarks/captures.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from irsctl.instruments.capture.envelope import Envelope
from irsctl.support.arrays import Floats

MAX_WEIGHT = 6.0  # even the clearest edge may be interference
_WINDOW_DWELLS = 0.7  # so that the windows beside one edge stay clear of the next
_LEAST_T, _SHARP_T = 3.0, 9.0
_LOG_ODDS_AT_ZERO = -4.0  # of an edge against noise, which then rise by t squared over 2
_LARGE_STEP_PERCENTILE = 98
_LEAST_STEP = 0.08  # of a large step. Smaller ones may be hum or fading.
# Two mean amplitudes differ if they are further apart than all three of these.
_SIGMAS, _SHARE_OF_STEP, _SHARE_OF_LEVEL = 5.0, 0.03, 0.02
_BIN_SHARE_OF_LEVEL = 0.06  # the same share, between one bin and the mean of its slice
_MEDIAN_STEP_SIGMAS = 0.954  # the median distance between two samples of normal noise


class Scales(NamedTuple):
    """What an amplitude of a capture is compared with."""

    noise: float = 0.0  # rms, in one bin
    large_step: float = 0.0  # between two slices

    def differ(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two stretches of bins have different means."""
        noise = max(self.noise, _noise_of(np.concatenate([first, second])))
        least = max(
            _SIGMAS * noise * np.sqrt(1 / len(first) + 1 / len(second)),
            _SHARE_OF_STEP * self.large_step,
            _SHARE_OF_LEVEL * abs(first.mean()),
        )
        return bool(abs(first.mean() - second.mean()) > least)

    def is_steady(self, bins: np.ndarray) -> bool:
        """Whether these bins are all there and keep one level: in each bin, and in each half."""
        if len(bins) < 2 or np.isnan(bins).any():
            return False
        level, middle = bins.mean(), len(bins) // 2
        furthest = max(
            _SIGMAS * max(self.noise, _noise_of(bins)),
            _LEAST_STEP * self.large_step,
            _BIN_SHARE_OF_LEVEL * abs(level),
        )
        is_smooth = np.abs(bins - level).max() <= furthest
        return bool(is_smooth) and not self.differ(bins[:middle], bins[middle:])


class Edges(NamedTuple):
    times_s: Floats
    weights: Floats  # the log odds that each is a real change of level, up to MAX_WEIGHT
    is_sharp: np.ndarray  # whether it is so strong that noise cannot have moved it by much
    scales: Scales


def find_edges(envelope: Envelope, dwell_s: float) -> Edges:
    """`dwell_s` is the shortest time between two changes of level."""
    values, dwell_bins = envelope.values, dwell_s / envelope.bin_s
    width = max(3, round(_WINDOW_DWELLS * dwell_bins))
    gap = 1 + round(envelope.settling_s / envelope.bin_s)  # left out between the two windows
    reach = width + gap
    if len(values) <= reach + width:
        return Edges(np.empty(0), np.empty(0), np.empty(0, bool), Scales())
    windows = sliding_window_view(values, width)
    means, variances = windows.mean(axis=1), windows.var(axis=1, ddof=1)
    steps = np.nan_to_num(np.abs(means[reach:] - means[:-reach]))
    scales = Scales(_noise_of(values), float(np.percentile(steps, _LARGE_STEP_PERCENTILE)))
    # The noise may grow with the level, so each pair of windows also shows its own.
    noise = np.fmax(np.sqrt((variances[reach:] + variances[:-reach]) / 2), scales.noise)
    errors = np.maximum(noise * np.sqrt(2 / width), _LEAST_STEP * scales.large_step / _LEAST_T)
    t_values = np.divide(steps, errors, out=np.zeros_like(steps), where=errors > 0)
    peaks = _peaks(t_values, max(1, round(dwell_bins / 2)))
    weights = np.minimum(t_values[peaks] ** 2 / 2 + _LOG_ODDS_AT_ZERO, MAX_WEIGHT)
    times_s = (peaks + width + gap / 2) * envelope.bin_s
    return Edges(times_s, weights, t_values[peaks] > _SHARP_T, scales)


def _noise_of(bins: np.ndarray) -> float:
    """From the median distance between neighbours, which the few edges do not affect."""
    distances = np.abs(np.diff(bins))
    known = np.sort(distances[~np.isnan(distances)])  # for a few bins, ten times np.median's speed
    return float(known[len(known) // 2] / _MEDIAN_STEP_SIGMAS) if known.size else 0.0


def _peaks(t_values: Floats, radius: int) -> np.ndarray:
    """The places of the values that are significant, and the first largest within `radius`."""
    around = sliding_window_view(np.pad(t_values, radius), 2 * radius + 1)
    return np.flatnonzero((around.argmax(axis=1) == radius) & (t_values > _LEAST_T))
