"""Finding a receiver with few readings: each next states follow from the readings so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from irsctl.bench.probing import AnyRig, Budget, LinkProber, check_changing, mean_power_db, probing
from irsctl.bench.provenance import Log
from irsctl.bench.receiver_check import check_receiver
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.link.angle_posterior import RANDOM_READINGS
from irsctl.estimate.link.receiver_search import Location, ReceiverSearch
from irsctl.estimate.link.wave_grid import Cone, WaveGrid
from irsctl.estimate.link.wave_model import WaveModel
from irsctl.model import unit_checks
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, azel, direction, direction_of
from irsctl.model.request import Illumination, Paths, aim_of
from irsctl.model.units import numbers
from irsctl.support.arrays import Floats, Ints
from irsctl.support.display import as_table

_CONFIRMATIONS = 2
_REPEATS, _LEAST_FOR_REPEATS = 3, 20  # readings that show the noise, if the budget is this large
# Judgements, checked by `benchmarks/receivers.py`. The readings after which a search should have
# found its wave, by whether they are complex; and the readings that a check of the receiver needs.
_FIRST_CHECK = {False: 17, True: 14}
_LEAST_FOR_A_CHECK, _MOST_REPEATED, _BETWEEN_CHECKS = 8, 21, 3
_SHARE_REPEATED = 0.2  # of the budget; once so much was repeated, no further check begins
_CONVERGING = 0.65  # the posterior's share in one beam, which late readings seldom reach
_CLEARLY_MORE = 10 ** (1 / 20)  # 1 dB


def _cone(given: object, in_azel: bool = False) -> Cone:
    if len(values := numbers(given)) != 3 or not 0 < values[2] <= 180:
        angles = "azimuth, elevation" if in_azel else "theta, phi"
        raise ValueError(f"give {angles} and a radius, in degrees, as in 30,0,20")
    return Cone((azel if in_azel else direction)(values[:2]), values[2])


class Search(Budget, Illumination):
    budget: Annotated[int, Field(ge=8, le=1000)]
    within: Annotated[Cone, PlainValidator(lambda given: _cone(given))] | None = None
    within_azel: Annotated[Cone, PlainValidator(lambda given: _cone(given, True))] | None = None

    def grid(self, aperture: Aperture) -> WaveGrid:
        if self.within and self.within_azel:
            raise InputError("within: give either it or within_azel.")
        for message in unit_checks.position_warnings([self.transmitter]):
            warn(message)
        return WaveGrid(WaveModel(aperture, self.transmitter), self.within or self.within_azel)

    def aim(self, to: Direction, distance_m: float | None) -> Paths:
        if distance_m and (z := 1 - math.hypot(*to.uv) ** 2) > 1e-4:
            return aim_of(self, to_point=np.r_[to.uv, z**0.5] * distance_m)
        return aim_of(self, to=to)


@dataclass(frozen=True, eq=False)
class Found:
    """What `find` learned. Levels are in the readings' own dB."""

    to: Direction | None  # None if the readings fit no direction
    error_deg: float | None  # the direction's standard error, if the source is where it was said
    distance_m: float | None  # if the receiver is near enough to tell
    twin: Direction | None  # another direction that fits as well; the states serve both
    sure: bool  # whether other directions are ruled out, and a measurement bore this one out
    states: Ints
    measured_db: float
    random_db: float  # the mean power of the first, random states
    readings: int
    warnings: tuple[str, ...] = ()

    _repr_pretty_ = as_table


def find(
    rig: AnyRig,
    grid: WaveGrid,
    measure: Callable[[], Any],
    options: Search,
    log: Log,
    progress: bool | None,
) -> Found:
    aperture, search = (
        grid.model.aperture,
        ReceiverSearch(grid, np.random.default_rng(options.seed)),
    )
    with probing(
        LinkProber(rig, measure, options), "Find", options.readings, log, progress
    ) as link:
        if options.readings >= _LEAST_FOR_REPEATS:
            look(link, search, spare=_CONFIRMATIONS + _REPEATS)
            _tell_noise_from_echoes(link, search)
        look(link, search, spare=_CONFIRMATIONS)
        check_changing(link)
        best, location = _confirm(link, search)
        to, error_deg, distance_m, twin = _place(location)
        link.aim = options.aim(to, distance_m) if to else None
        link.show(link.configurations[best])
    sure = location.explains and location.sure and not location.may_be_an_echo
    if not to:
        warn(
            "the readings fit no direction, so the strongest states that were met are latched. "
            "If the link is noisy, raise the budget; if it has no line of sight, or the surface "
            "file is in doubt, use optimize."
        )
    elif location.sure and not sure:
        warn(
            f"the direction {to} is unsure: one wave leaves much of the readings unexplained, so "
            "it may be that of an echo, as from a table. The beam is the strongest that was "
            "found. To use all paths of the link, use optimize."
        )
    elif not sure:
        warn(
            f"the direction {to} is unsure: the readings leave room for another. Raise the budget, "
            "or use optimize."
        )
    if to:
        warn_of_grating_lobes([location.fit.waves[0], *location.alike])
    states, levels = aperture.spread(link.configurations[best]), link.levels_db()[:, 0]
    return Found(
        to=to,
        error_deg=error_deg,
        distance_m=distance_m,
        twin=twin,
        sure=sure,
        states=states.reshape(aperture.surface.shape),
        measured_db=float(levels[best]),
        random_db=mean_power_db(levels[:RANDOM_READINGS]),
        readings=link.calls,
    )


def look(link: LinkProber, search: ReceiverSearch, spare: int) -> None:
    """Take the readings that tell most, until `spare` are left."""
    while link.free_values > spare:
        if (value := link.value(states := search.next_states())) is not None:
            search.add(states, value)
            if link.kept >= _FIRST_CHECK[link.is_complex]:
                _check_progress(link, search)
    if len(search.values) < 2:
        raise DeviceError("the tiles lost their states during nearly every reading. Check them.")


def _check_progress(link: LinkProber, search: ReceiverSearch) -> None:
    """A search that should have found its wave by now may be misled by the receiver."""
    if link.has_checked_receiver or link.delay or link.free < _LEAST_FOR_A_CHECK:
        return
    was_just_checked = link.repeats and link.kept - link.repeats[-1][1] <= _BETWEEN_CHECKS
    if was_just_checked or len(link.repeats) >= _SHARE_REPEATED * (link.kept + link.free):
        return
    if search.posterior and search.posterior.share_of_best_beam() < _CONVERGING:
        check_receiver(link, _MOST_REPEATED)
        search.restart(link.configurations, link.first_values())


def _tell_noise_from_echoes(link: LinkProber, search: ReceiverSearch) -> None:
    """Repeat the first states, if nothing else speaks against the direction."""
    if (location := search.location()).sure and location.may_be_an_echo:
        for states in search.configurations[:_REPEATS]:
            if link.free_values > _CONFIRMATIONS and (value := link.value(states)) is not None:
                search.add(states, value)


def _confirm(link: LinkProber, search: ReceiverSearch) -> tuple[int, Location]:
    """Measure the best guess, and then the next best, or else the strongest states met before.

    Returns the better reading's number, and the location. That explains nothing unless a reading
    bears it out. One reading alone, which may have faded, does not overturn a sure location.
    """
    location, amplitudes = search.location(), np.abs(link.first_values())
    sizes = dict(enumerate(amplitudes))
    first, strongest = link.kept, max(sizes, key=sizes.__getitem__)
    states = location.fit.states
    while link.free_values and (value := link.value(states)) is not None:
        sizes[link.kept - 1] = abs(value)
        if location.bears_out(abs(value)) or not location.sure:
            search.add(states, value)
            location = search.location()
        is_beaten = sizes[strongest] > _CLEARLY_MORE * abs(value) and not location.sure
        states = (
            location.fit.states
            if location.explains and not is_beaten
            else link.configurations[strongest]
        )
    new = range(first, link.kept)
    borne_out = [index for index in new if location.explains and location.bears_out(sizes[index])]
    best = max(borne_out or new or [strongest], key=sizes.__getitem__)
    return best, replace(location, explains=bool(borne_out))


def _place(
    location: Location,
) -> tuple[Direction | None, float | None, float | None, Direction | None]:
    """The direction, its error, the distance and the twin."""
    fit = location.fit
    if not location.explains:
        return None, None, None, None
    wave, scales = fit.waves[0], fit.model.scales[:2]
    known = np.array([fit.model.lattice.columns, fit.model.lattice.rows]) > 1
    spread = math.sqrt(fit.errors[:2] ** 2 @ (scales**2 * known))
    spread = math.hypot(spread, location.pull * (scales * known).max())
    error_deg = math.degrees(spread / math.sqrt(max(1 - wave[:2] @ wave[:2], 2 * spread)))
    twin = direction_to(location.alike[0]) if location.alike else None
    return (
        direction_to(wave),
        error_deg,
        float(1 / wave[2]) if fit.curvature_sign > 0 else None,
        twin,
    )


def warn_of_grating_lobes(waves: list[Floats]) -> bool:
    """If they are more than a result's `to` and `twin` can name."""
    if is_more := len(waves) > 2:
        listed = ", ".join(str(direction_to(wave)) for wave in waves[:12])
        warn(
            f"with grating lobes, {len(waves)} directions fit alike: {listed}. The beam serves "
            "them all. To tell which has the receiver, give `within`."
        )
    return is_more


def direction_to(wave: Floats) -> Direction:
    return direction_of(float(wave[0]), float(wave[1]))
