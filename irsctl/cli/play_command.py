"""irsctl play."""

import math
import sys
import time
from contextlib import suppress
from typing import Annotated

from irsctl.beams.codebook import book_of
from irsctl.beams.sources import source_in, warn_of_assumed_source, warn_of_other_source
from irsctl.cli import output
from irsctl.cli.codebook_commands import Steps
from irsctl.cli.options import (
    DeviceOptions,
    GoalOptions,
    Json,
    SourceOptions,
    SurfaceOptions,
    given,
    text,
    with_groups,
)
from irsctl.errors import InputError
from irsctl.playback import Playback, StopOnExit

_CHECK_INTERVAL_S = 0.5


@with_groups
def play(
    steps: Steps,
    source: SourceOptions,
    goals: GoalOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    period: Annotated[float, text("S", "Seconds from one step to the next.")],
    duration: Annotated[
        float | None, text("S", "Stop after so many seconds. Default: play until Ctrl-C.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Loop a codebook on a native tile's own timer, with a sync pulse at each step.

    \b
    Example:
      irsctl play --theta -30:30:10 --period 0.001 --duration 2
    """
    for option, seconds in (("--period", period), ("--duration", duration)):
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"{option}: give a number of seconds above 0, not {seconds:g}.")
    with device.rig(model.aperture) as rig:
        book = book_of(steps.codebook(rig, given(source), given(goals)))
        warn_of_other_source(book, stated := source_in(given(source)))
        if steps.is_aimed:
            warn_of_assumed_source(rig.aperture, stated)
        with StopOnExit(playback := Playback(rig, book, period)):
            started, period_s = time.perf_counter(), playback.period_us / 1e6
            with suppress(KeyboardInterrupt):  # the usual way to end it
                print(
                    f"Playing {len(book.states)} pattern(s), with a step every {period_s:.10g} s. "
                    "Ctrl-C stops the sequence.",
                    file=sys.stderr,
                    flush=True,
                )
                _watch(playback, started + (duration or math.inf))
            played_s = time.perf_counter() - started
    if as_json:
        result = {"patterns": len(book.states), "period_s": period_s, "duration_s": played_s}
        output.print_json(result | rig.tiles.to_json())
        return
    output.print_model(model.aperture)
    output.print_field("Played", f"for {played_s:.3f} s, and no step was missed")
    output.print_field("Latched", "entry 0")
    output.print_confirmation(rig)


def _watch(playback: Playback, until: float) -> None:
    """Wait, and ask the tile now and then whether it still plays."""
    while (left_s := until - time.perf_counter()) > _CHECK_INTERVAL_S:
        time.sleep(_CHECK_INTERVAL_S)
        playback.check()
    time.sleep(max(0.0, left_s))
