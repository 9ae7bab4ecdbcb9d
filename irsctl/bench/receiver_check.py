"""Trying the receiver: a few states are latched again, to see when and how their readings return."""

import numpy as np

from irsctl.bench.probing import LinkProber
from irsctl.errors import warn
from irsctl.estimate.link.receiver_faults import (
    DelayTest,
    Pair,
    has_free_phase,
    lingering_readings,
    pairs_at,
)
from irsctl.estimate.measurement.channel import Link
from irsctl.estimate.observations import linear_values

FREE_PHASE = (
    "the readings' phase changes while the states do not, as if the source and the receiver had no "
    "common oscillator. Only their magnitudes are used."
)


def describe_delay(delay: int, discard: int) -> str:
    """`delay` counts the readings that were kept, after `discard` more were dropped each time."""
    needed = discard + delay * (1 + discard)
    return (
        f"each reading shows the states of {delay} update(s) before, so the receiver reports late. "
        f"That is allowed for. To state it beforehand, give discard={needed} (--discard)."
    )


def check_receiver(link: LinkProber, most: int) -> bool:
    """Repeat up to `most` states. True if a fault was found, and the link's readings were mended."""
    pairs = list[Pair]()
    while True:
        values = linear_values(np.array(link.readings)[:, 0])
        test = DelayTest(np.abs(values), pairs)
        is_free: bool | None = False
        if link.is_complex:
            likeliest = int(test.log_odds.argmax())
            is_free = has_free_phase(values[pairs_at(pairs, likeliest, len(values))])
        is_open = test.delay is None or is_free is None
        if not (is_open and len(pairs) < most and link.free):
            break
        link.probe(link.configurations[earlier := test.next_to_repeat()], at_once=True)
        if len(link.readings) > len(values):
            pairs.append((earlier, len(values)))
    if test.delay:
        logged = " The log's rows up to here are shifted by as much." if link.is_logged else ""
        warn(describe_delay(test.delay, link.options.discard) + logged)
        link.allow_for_delay(test.delay)
    if is_free:
        warn(FREE_PHASE)
        link.use_magnitudes()
    link.has_checked_receiver = not is_open
    return bool(test.delay or is_free)


def check_smoothing(link: LinkProber, fit: Link, first: int = 0) -> int:
    """For how many readings the states linger, by the readings from `first` on. It warns of any."""
    if link.delay:  # the readings that were dropped have broken the sequence
        return 0
    predicted = np.abs(fit.predict(np.array(link.configurations[first:]))[:, 0])
    measured = np.abs(linear_values(np.array(link.readings[first:])[:, 0]))
    if count := lingering_readings(predicted + 1e-300, measured):
        needed = link.options.discard + count * (1 + link.options.discard)
        warn(
            f"each reading holds a part of the {count} before it, as in a running mean. Turn the "
            f"receiver's averaging off, or give discard={needed} (--discard)."
        )
    return count
