"""Captures that cannot be used at all: silent ones, and those that a receiver has clipped."""

import numpy as np

from irsctl.errors import DeviceError
from irsctl.instruments.readings import PERHAPS_LINEAR
from irsctl.model.markers import MAX_DECIBELS, MAX_READING

_MOST_EXAMINED = 200_000  # samples, spread evenly over the capture
# Clipping piles samples up on the largest value. Without it, a quantised tone has at most 2.4
# times as many samples there as on the next value, and noise has fewer.
_PILE_RATIO = 4
_LEAST_CLIPPED, _LEAST_CLIPPED_SHARE = 8, 5e-4  # fewer change no reading; a judgement
_NOISY_SHARE = 0.25  # of samples that differ from the one before. Edges alone give under 0.07.
_VARIED = 4  # different values. A generated tone without noise has fewer at its peak.


def check_samples(samples: np.ndarray, source: str) -> None:
    """Raise DeviceError if the capture is silent or clipped. `source` names it in the message."""
    spread = samples[:: (len(samples) // _MOST_EXAMINED) | 1]
    is_iq, known = np.iscomplexobj(spread), spread[np.isfinite(spread)]
    if not known.size or (is_iq and not known.any()):
        what = "only zeros or invalid samples" if len(samples) else "no samples"
        raise DeviceError(
            f"{source}: the stream is silent; a capture gave {what}. Check that the receiver is "
            "running and streaming."
        )
    if is_iq and np.abs(known).max() > MAX_READING:
        raise DeviceError(f"{source}: its samples are too large to be IQ. Check their data type.")
    if not is_iq and known.max() > MAX_DECIBELS:
        raise DeviceError(
            f"{source}: it gave the real sample {known.max():g}, which is no level in dB. Return "
            "complex IQ or dB. If that value marks an overload, lower the receiver's gain."
        )
    if clipped := _clipped_iq(known) if is_iq else _clipped_levels(known):
        raise DeviceError(
            f"{source}: the receiver is clipping; {clipped / len(known):.2%} of a capture's "
            "samples are stuck at its largest value. Lower its gain, or the transmit power."
        )


def look_linear(samples: np.ndarray) -> bool:
    """Whether they are real, and crowd just above zero, as levels in dB would not."""
    return not np.iscomplexobj(samples) and bool(
        0 <= samples.min() < samples.max() < PERHAPS_LINEAR
    )


def _clipped_levels(levels: np.ndarray) -> int:
    at_top = _pile_on_top(levels)
    below = levels[~at_top]
    # Without noise, every level is a pile, and so is the largest.
    is_noisy = len(below) > 1 and np.mean(np.diff(below) != 0) > _NOISY_SHARE
    return int(at_top.sum()) if is_noisy else 0


def _clipped_iq(samples: np.ndarray) -> int:
    """A clipped part of a sample rests on its rail, while the other part varies or is clipped."""
    is_clipped = np.zeros(len(samples), bool)
    for part, other in ((samples.real, samples.imag), (samples.imag, samples.real)):
        for sign in (1, -1):
            on_rail = _pile_on_top(sign * part) & (sign * part >= 0.99 * np.abs(part).max())
            others = np.unique(np.abs(other[on_rail]).astype(np.float32))
            rail = np.float32(np.abs(part[on_rail]).max(initial=0))
            if rail and (len(np.unique((others / rail).round(4))) > _VARIED or rail in others):
                is_clipped |= on_rail
    magnitudes = np.abs(samples)  # a limiter clips these instead
    return int(is_clipped.sum()) or _clipped_levels((magnitudes / magnitudes.max()).round(5))


def _pile_on_top(values: np.ndarray) -> np.ndarray:
    """Which values are the largest, if there are too many of them for a signal. Else none."""
    at_top = values == values.max()
    count, rest = at_top.sum(), values[~at_top]
    next_count = np.sum(rest == rest.max()) if rest.size else 0
    least = max(_LEAST_CLIPPED, _LEAST_CLIPPED_SHARE * len(values), _PILE_RATIO * next_count)
    return np.asarray(at_top & (count >= least))
