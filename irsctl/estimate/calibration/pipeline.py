"""A calibration from a run's readings, in stages. Each is a fast way into the one equation.

1. The cascaded channel: every line's contribution, beside the direct path, the gain and their
   drift. Complex readings need no geometry for that (`complex_channel.py`). Readings of power take
   their start and their prior from the stated one (`power_channel.py`). If the run sampled only
   some of many states, each line is a smooth curve through them (`curves.py`).
2. The surface (`surface_fit.py`): the channel is factored into the tiles' mountings (`wiring.py`),
   the illumination with the room's echoes (`illumination.py`) and the elements' reflections
   (`shrinkage.py`).
3. Coupling (`coupling.py`): the antennas' offsets and the tiles' steps stay as stage 2 found them,
   and all other terms are fitted together. If coupling is kept, stages 1 and 2 run again on the
   readings that uncoupled elements would have given, to judge the set-up and the noise.

`places.py` then joins the calibrations of several runs, and `verdict.py` judges the result.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.calibration.complex_channel import fit_complex_channel
from irsctl.estimate.calibration.coupling import fit_coupling
from irsctl.estimate.calibration.curves import fit_curves
from irsctl.estimate.calibration.illumination import GeometryAt, NominalGeometry
from irsctl.estimate.calibration.power_channel import fit_power_channel
from irsctl.estimate.calibration.surface_fit import SurfaceFit, fit_surface
from irsctl.estimate.measurement.channel import Basis
from irsctl.estimate.observations import Observations
from irsctl.estimate.sittings import prepared
from irsctl.model.aperture import Aperture
from irsctl.model.coupling import Coupling
from irsctl.model.dead_elements import modulation_depth
from irsctl.support.arrays import Complexes

# Judgements, checked by `tests/bench/test_sittings.py`.
_MOST_LEFT_OUT = 0.3  # of the readings, in short sittings; the rest must outnumber the unknowns
_CLEARER = 0.85  # the ratio of two fits' errors which shows that the bench changed in a pause


class Calibration(NamedTuple):
    channel: ChannelFit
    surface: SurfaceFit
    held_out_db: float
    error_budget: dict[str, float]
    coupling: Coupling | None
    about_coupling: str  # what it gains, or why there is none


def geometries(
    observations: Observations,
    cell: Aperture,
    trust_positions: bool,
    shared_columns: Complexes | None = None,
) -> GeometryAt:
    """The unit `cell`'s aperture between the antennas, at each frequency, for a single run."""
    ((source, receiver),) = observations.antennas

    def geometry_at(column: int) -> NominalGeometry:
        aperture = cell.at(float(observations.frequencies_hz[column]))
        return NominalGeometry(aperture, source, receiver, trust_positions, shared_columns)

    return lru_cache(4)(geometry_at)


def fit_channel(
    observations: Observations,
    geometry_at: GeometryAt,
    resumed: bool,
    stride: int = 1,
    report: Callable[[str], None] = lambda _: None,
) -> ChannelFit:
    """Stage 1. The sittings get their own gains and direct paths if that makes the channel clearer.

    If the bench did not change, those unknowns only use up readings. A mere pause needs clearer
    evidence than a run that is known to have been `resumed`. With a `stride` above 1, the run
    sampled only every so many states, and `report` is told of each trial of a curve.
    """

    def fit(record: Observations) -> ChannelFit:
        if stride == 1:
            return _channel(record, geometry_at)
        states = geometry_at(0).aperture.surface.states
        return fit_curves(partial(_channel, record, geometry_at), states, stride, report)

    as_one = fit(prepared(replace(observations, sitting=observations.run)))
    if len(observations.sittings) == 1:
        return as_one
    if np.mean((divided := prepared(observations)).weights == 0) > _MOST_LEFT_OUT:
        return as_one
    apart = fit(divided)
    error_ratio = np.exp(np.mean(np.log(apart.relative_errors / as_one.relative_errors)))
    is_clearer = error_ratio < (1 if resumed else _CLEARER)
    return apart if apart.follows and (is_clearer or not as_one.follows) else as_one


def fit_calibration(
    channel: ChannelFit, geometry_at: GeometryAt, why_no_coupling: str | None
) -> Calibration:
    """Stages 2 and 3. Coupling is not tried if there is a reason against it."""
    surface = fit_surface(channel, geometry_at)
    uncoupled = channel, surface, channel.held_out_db(), channel.error_budget(), None
    if surface.fault and surface.fault.cause == "wiring":
        why_no_coupling = "the wiring has to be right first"
    if why_no_coupling:
        return Calibration(*uncoupled, f"not tried: {why_no_coupling}")
    if not (coupled := fit_coupling(channel, surface, geometry_at)):
        return Calibration(*uncoupled, "none kept: it does not clearly lower the held-out error")

    decoupled = _channel(
        replace(channel.observations, values=coupled.decoupled_values), geometry_at
    )
    channel = replace(decoupled, rounding=channel.rounding)
    surface, budget = fit_surface(channel, geometry_at), channel.error_budget()
    # The fitted readings flatter so rich a model, and only the held-out ones show its error. With
    # two readings for each unknown, a fit's own error equals the noise. So the held-out variance is
    # 2 noise + drift + model, and half of it is the variance of the reflections. That is for two
    # states and one repeat; with more repeats the estimate errs on the large side.
    error = 10 ** (coupled.held_out_db / 10)
    budget["model"] = max(budget["model"], error - 2 * budget["noise"] - budget["drift"])
    depths = modulation_depth(coupled.reflections).reshape(len(coupled.reflections), -1)
    depth = float(np.median(depths[:, geometry_at(0).aperture.present]))
    surface.uncertainty = max(surface.uncertainty, depth * (error / 2) ** 0.5)
    surface.reflections = coupled.reflections
    gain = f"from {coupled.replaced_db:.1f} to {coupled.held_out_db:.1f} dB"
    about = f"kept: it lowers the held-out error {gain}"
    return Calibration(channel, surface, coupled.held_out_db, budget, coupled.coupling, about)


def _channel(
    observations: Observations,
    geometry_at: GeometryAt,
    basis: Basis | None = None,
    earlier: ChannelFit | None = None,
) -> ChannelFit:
    """By default every state is free."""
    basis = geometry_at(0).aperture.surface.states if basis is None else basis
    if observations.is_complex:
        return fit_complex_channel(observations, basis)
    return fit_power_channel(observations, geometry_at, basis, earlier)
