"""Starting `find`, `track`, `optimize`, `fit_log` and an aligned `steer` from a user's arguments.

Each procedure checks its options and chooses the instrument's points before any port opens.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from irsctl.beams.own_channels import AnyBeam
from irsctl.beams.solved import SolvedBeam
from irsctl.beams.sources import stated_source, warn_of_assumed_source
from irsctl.bench.align import align
from irsctl.bench.exploration import Goal
from irsctl.bench.find import Found, Search, find
from irsctl.bench.log_fit import fit_log
from irsctl.bench.optimize import Optimum, optimize
from irsctl.bench.probing import MAX_BUDGET, AnyRig
from irsctl.bench.provenance import Log, geometry_of, settings_of
from irsctl.bench.track import Tracked, Tracking, track
from irsctl.errors import noted
from irsctl.instruments.instrument import at_one_frequency, chosen_points
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.aperture import Aperture
from irsctl.model.keywords import Integer
from irsctl.model.validation import validated
from irsctl.support.files import PathLike

_Result = TypeVar("_Result", Found, Optimum)
# The default budget of `optimize`. Both numbers are judgements.
# test_power_alone_ends_near_the_optimum checks four readings for each of 256 unknowns.
_READINGS_PER_UNKNOWN = 4
_MIN_DEFAULT_BUDGET = 64


def run_find(
    rig: AnyRig,
    measure: Callable[[], Any],
    keys: Mapping[str, Any],
    log: PathLike | None,
    progress: bool | None,
) -> Found:
    """Find a receiver. `keys` are those of `Search`, not yet checked."""
    options = validated(Search, keys)
    read = at_one_frequency(options.reader(measure), rig.aperture.frequency_hz)
    grid = options.grid(rig.current())
    warn_of_assumed_source(rig.aperture, stated_source(options))
    logged = _search_log(log, "find", grid.model.aperture, measure, options)
    return _run_exclusively(rig, partial(find, rig, grid, read, options, logged, progress))


def run_track(
    rig: AnyRig, measure: Callable[[], Any], keys: Mapping[str, Any], log: PathLike | None
) -> Iterator[Tracked]:
    """Follow a receiver. `keys` are those of `Tracking`, and are checked before the first item."""
    options = validated(Tracking, keys)
    read = at_one_frequency(options.reader(measure), rig.aperture.frequency_hz)
    grid = options.grid(rig.current())
    warn_of_assumed_source(rig.aperture, stated_source(options))
    rig.tiles.connect()
    logged = _search_log(log, "track", grid.model.aperture, measure, options)
    return track(rig, grid, read, options, logged)


def run_optimize(
    rig: AnyRig,
    measure: Callable[[], Any],
    keys: Mapping[str, Any],
    log: PathLike | None,
    progress: bool | None,
) -> Optimum:
    """Optimise a link. `keys` are those of `Goal`, where a budget of None means the default."""
    if keys["budget"] is None:
        discard = validated(ReadingOptions, {"discard": keys["discard"]}).discard
        budget = min(_default_budget(rig.aperture) * (1 + discard), MAX_BUDGET)
        keys = {**keys, "budget": budget, "stops_when_done": True}
    goal = validated(Goal, keys)
    read, frequencies_hz = chosen_points(goal.reader(measure), rig.aperture.frequency_hz, goal.band)
    logged = Log(log, "optimize", rig.aperture, measure, settings_of(goal))
    best = _run_exclusively(rig, partial(optimize, rig, read, goal, logged, progress))
    return replace(best, frequencies_hz=frequencies_hz)


def run_align(
    rig: AnyRig,
    plain: AnyBeam,
    measure: Callable[[], Any],
    keys: Mapping[str, Any],
) -> AnyBeam:
    """Align a beam that `check_alignable` has passed. `keys` are those of `ReadingOptions`."""
    options = validated(ReadingOptions, keys)
    read = at_one_frequency(options.reader(measure), plain.aperture.frequency_hz)
    if isinstance(plain, SolvedBeam):
        warn_of_assumed_source(plain.aperture, stated_source(plain.request))
    rig.tiles.connect()
    return rig.tiles.lock.run(partial(align, rig, plain, read, options))


def run_fit_log(
    aperture: Aperture,
    path: PathLike,
    column: str | Integer | None,
    minimize: bool,
    patterns: PathLike | None,
) -> Optimum:
    """Fit an existing log. No tile is touched."""
    return _with_warnings(partial(fit_log, aperture, path, column, minimize, patterns))


def _search_log(
    path: PathLike | None, procedure: str, aperture: Aperture, measure: object, options: Search
) -> Log:
    geometry = geometry_of(stated_source(options))
    return Log(path, procedure, aperture, measure, settings_of(options), geometry)


def _default_budget(aperture: Aperture) -> int:
    """Readings reveal only the differences between a line's states, so one state is no unknown."""
    unknowns = len(aperture.lines) * (aperture.surface.states - 1)
    return max(_MIN_DEFAULT_BUDGET, _READINGS_PER_UNKNOWN * unknowns)


def _run_exclusively(rig: AnyRig, work: Callable[[], _Result]) -> _Result:
    """Connect, and hold the tiles' lock throughout, so that no other thread changes the states."""
    rig.tiles.connect()
    return _with_warnings(partial(rig.tiles.lock.run, work))


def _with_warnings(work: Callable[[], _Result]) -> _Result:
    with noted() as notes:
        return replace(work(), warnings=tuple(notes))
