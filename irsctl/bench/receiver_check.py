"""Trying the receiver: a few states are latched again, to see how their readings come back."""

import numpy as np

from irsctl.bench.probing import LinkProber
from irsctl.errors import warn
from irsctl.estimate.link.receiver_faults import (
    PROMPT,
    Response,
    ResponseTest,
    has_free_phase,
    pairs_at,
)

_LEAST_FOR_A_RESTART = 14  # states that a search needs, if the readings so far are of no use
_UNLIKELY = -2.5  # the log odds of a delay. A judgement, checked by `benchmarks/receivers.py`.
_MOSTLY_AT_FLOOR = 0.3  # of the readings. At a meter's floor they agree at any delay.
FREE_PHASE = (
    "the readings' phase changes while the states do not, as if the source and the receiver had no "
    "common oscillator. Only their magnitudes are used."
)


def describe_delay(delay: int, discard: int) -> str:
    return (
        f"each reading shows the states of {delay} update(s) before, so the receiver reports late. "
        f"That is allowed for. To state it beforehand, give {_discard_option(delay, discard)}."
    )


def check_receiver(link: LinkProber, most: int) -> bool:
    """Repeat up to `most` states. True if a fault was found, and the readings were mended.

    A small budget is spent only while a delay is likely. The check may then be taken up again.
    """
    pairs, before, levels = link.repeats, len(link.repeats), link.levels_db()[:, 0]
    if np.mean(levels == levels.min()) > _MOSTLY_AT_FLOOR:
        return False
    while True:
        values = link.first_values()
        test = ResponseTest(np.abs(values), pairs)
        repeats = values[pairs_at(pairs, test.likeliest.first, len(values))]
        is_free = has_free_phase(repeats) if link.is_complex else False
        is_short = link.free < 2 * _LEAST_FOR_A_RESTART and len(pairs) > before
        can_stop = test.is_decided or (is_short and test.lateness < _UNLIKELY)
        if (can_stop and is_free is not None) or len(pairs) - before >= most or not link.free:
            break
        link.probe(link.configurations[earlier := test.next_to_repeat()], at_once=True)
        if len(link.readings) > len(values):
            pairs.append((earlier, len(values)))
    if is_free:
        warn(FREE_PHASE)
        link.use_magnitudes()
    if (response := test.response) != PROMPT:
        _allow_for(response, link)
    link.has_checked_receiver = test.is_decided and is_free is not None
    return bool(is_free) or response != PROMPT


def _allow_for(response: Response, link: LinkProber) -> None:
    discard = link.options.discard
    if response.first:
        logged = " The log's rows up to here are shifted by as much." if link.is_logged else ""
        warn(describe_delay(response.first, discard) + logged)
        link.allow_for_delay(response.first)
        return
    warn(
        f"each reading holds a part of up to {response.last} before it, as in a running mean. Turn "
        f"the receiver's averaging off, or give {_discard_option(response.last, discard)}."
    )
    if link.free >= _LEAST_FOR_A_RESTART * (1 + response.last):
        link.restart_with_holding(response.last)


def _discard_option(delay: int, discard: int) -> str:
    """`delay` counts the readings that were kept, after `discard` more were dropped each time."""
    return f"discard={discard + delay * (1 + discard)} (--discard)"
