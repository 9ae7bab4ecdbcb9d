"""Keeping the beam on a receiver that moves, and finding it again when the link is lost."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from irsctl.bench.find import Found, Search, direction_to, warn_of_grating_lobes
from irsctl.bench.probing import AnyRig, LinkProber
from irsctl.bench.provenance import Log
from irsctl.bench.receiver_check import check_receiver
from irsctl.bench.sweep import Metronome
from irsctl.errors import noted, warn
from irsctl.estimate.link.tracking import TrackingState
from irsctl.estimate.link.wave_grid import WaveGrid
from irsctl.formats.native.row_log import RowLog
from irsctl.model.geometry import Direction
from irsctl.model.units import Seconds
from irsctl.support.arrays import Ints
from irsctl.support.display import as_table


class Tracking(Search):
    dwell_s: Seconds = 0


@dataclass(frozen=True, eq=False)
class Tracked:
    """One reading of `track`."""

    index: int  # among all readings, with those of the first search
    time_s: float
    status: Literal["tracking", "unsure", "searching"]  # unsure: it was not as expected
    to: Direction | None  # where the receiver is; while searching, where it last was
    twin: Direction | None  # another direction that would give the same readings
    measured_db: float
    states: Ints  # those of this reading, which still stand
    warnings: tuple[str, ...] = ()

    _repr_pretty_ = as_table


def location_json(result: Found | Tracked) -> dict[str, Any]:
    """With the directions also as azimuth and elevation."""
    ends = {"to_azel": result.to, "twin_azel": result.twin}
    in_azel = {key: end and end.azel for key, end in ends.items()}
    return vars(result) | {"states": result.states.tolist()} | in_azel


def track(
    rig: AnyRig, grid: WaveGrid, measure: Callable[[], Any], options: Tracking, log: Log
) -> Iterator[Tracked]:
    """Between two items, other threads and clients may use the tiles."""
    tracker = TrackingState(grid, options.readings, np.random.default_rng(options.seed))
    link = LinkProber(rig, measure, options)
    with log.open(rig.tiles) as rows:
        step = partial(rig.tiles.lock.run, partial(_step, link, tracker, options, rows))
        with noted() as notes:
            while tracker.status == "searching" and link.kept < options.readings:
                step()
                if tracker.status == "searching" and link.kept == options.readings:
                    rig.tiles.lock.run(partial(_check, link, tracker))
            if tracker.status == "searching":
                warn(
                    f"no receiver was found in {options.budget} readings, and the search goes on. "
                    "Check that the readings follow the states. Out of sight, use optimize."
                )
        clock, shape = Metronome(options.dwell_s), rig.aperture.surface.shape
        has_warned = False
        while True:
            del link.configurations[1:], link.readings[1:]  # it may run for days
            with noted() as more:
                clock.wait()
                started = time.perf_counter()
                step()
                clock.confirmed(started, time.perf_counter())
                has_warned = has_warned or warn_of_grating_lobes(tracker.waves)
            to, twin = _directions(tracker)
            yield Tracked(
                index=link.rows - 1,
                time_s=link.time_s,
                status=tracker.status,
                to=to,
                twin=twin,
                measured_db=float(link.levels_db()[-1, 0]),
                states=grid.model.aperture.spread(link.configurations[-1]).reshape(shape),
                warnings=(*notes, *more),
            )
            notes = []


def _check(link: LinkProber, tracker: TrackingState) -> None:
    """A first search that fails may be misled by the receiver."""
    with link.loop:
        if not link.has_checked_receiver and check_receiver(link, link.kept):
            tracker.search_afresh()


def _step(link: LinkProber, tracker: TrackingState, options: Tracking, rows: RowLog | None) -> None:
    states, (to, _) = tracker.next_states(), _directions(tracker)
    link.aim = options.aim(to, tracker.distance_m) if to and tracker.status != "searching" else None
    with link.loop:
        value = link.value(states)
    assert value is not None  # there is no budget to end
    tracker.add(states, abs(value))
    if rows:
        to, _ = _directions(tracker)
        theta, phi = (round(angle, 3) for angle in to) if to else (None, None)
        azimuth, elevation = (round(angle, 3) for angle in to.azel) if to else (None, None)
        row = link.row({"theta_deg": theta, "phi_deg": phi, "status": tracker.status})
        rows.add(row | {"azimuth_deg": azimuth, "elevation_deg": elevation})


def _directions(tracker: TrackingState) -> tuple[Direction | None, Direction | None]:
    to, twin, *_ = [*map(direction_to, tracker.waves[:2]), None, None]
    return to, twin
