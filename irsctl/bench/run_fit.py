"""From finished runs to a calibration file, with its verdict."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from irsctl.bench.calibrated import Calibrated, how_to_load
from irsctl.bench.receiver_check import FREE_PHASE, describe_delay
from irsctl.bench.run_plan import (
    Fitting,
    Readings,
    aperture_of,
    check_coupling,
    corrections,
    past_coupling_limits,
    plan_of,
)
from irsctl.bench.run_report import notes_of, result_of
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.calibration.illumination import GeometryAt
from irsctl.estimate.calibration.mending import plausible_mendings
from irsctl.estimate.calibration.mountings import really_held
from irsctl.estimate.calibration.pipeline import fit_calibration, fit_channel, geometries
from irsctl.estimate.calibration.places import FittedRun, columns_of_all, join
from irsctl.estimate.calibration.verdict import judge, usable_runs
from irsctl.estimate.observations import Observations, linear_values
from irsctl.estimate.sittings import find_sittings
from irsctl.formats.native.calibration_file import DECIMALS, most_frequencies, write_calibration
from irsctl.formats.native.run_file import Header, Run
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar

_Channel = tuple[ChannelFit, GeometryAt]  # a run after stage 1


def fit_runs(
    each: Sequence[Readings], output: PathLike, how: Fitting, progress: bool | None = None
) -> Calibrated:
    """The runs are of one surface, and their `chosen` frequencies are the same."""
    with progress_bar("Fitting", 2 * len(each) + 1, progress, staged=True) as done:
        channels = []
        for readings in each:
            channels.append(_channel(readings, how, lambda note: done(note, 0)))
            done("fitted the link")
        each, channels = _following(each, channels)
        runs = _fitted(each, channels, how, done)
        used, left_out = usable_runs(runs)
        joined, frequencies = join(used), runs[0].calibration.channel.observations.frequencies_hz
        nearest = int(np.abs(frequencies - each[0].header.surface.frequency_hz).argmin())
        verdict = judge(used, joined, nearest)
        done("")
    result = result_of(each, runs, left_out, joined, verdict)
    kept = [one for one, run in zip(each, runs, strict=True) if run.name not in left_out]
    table = ReflectionTable(
        str(output),
        joined.reflections.round(DECIMALS),
        frequencies,
        notes_of(kept, result, joined.common_mode_error, how.trust_positions),
        joined.coupling,
        trusted=verdict.trusted,
        uncertainty=round(float(np.hypot(joined.uncertainty, joined.common_mode_error)), DECIMALS),
    )
    is_usable = np.any([run.calibration.channel.is_usable for run in used], axis=0)
    if len(lost := frequencies[~is_usable]):
        listed = " and ".join([*map(show_frequency, lost[:4]), *["more"] * (len(lost) > 4)])
        table.notes["unmeasured"] = f"the unit cell stands in at {listed}"
    write_calibration(output, table)
    for name, why in left_out.items():
        warn(f"{name} is left out: {why}.")
    if len(lost):
        is_rough = verdict.limited_by == "model" and used[0].calibration.channel.curve_size
        why = "the curves are too uncertain" if is_rough else "the readings are too noisy"
        warn(f"{output}: {why}, so {table.notes['unmeasured']}.")
    if table.warnings:
        warn("\n".join([*table.warnings, *result.wiring]))
    return replace(result, next_step=how_to_load(output, result.trusted))


def _following(
    each: Sequence[Readings], channels: list[_Channel]
) -> tuple[list[Readings], list[_Channel]]:
    """The runs whose readings follow their patterns."""
    check = "Check that the antennas face the surface, the trace, the settling time and the noise"
    kept = [
        (one, channel) for one, channel in zip(each, channels, strict=True) if channel[0].follows
    ]
    for (run, _, _), (channel, _) in zip(each, channels, strict=True):
        finding = "the readings do not follow the patterns"
        finding += f" (held-out error {channel.held_out_db():.1f} dB)"
        if not kept:
            raise DeviceError(
                f"{run.path}: {finding}, so no calibration is written. {check}; "
                "then measure a new run."
            )
        if not channel.follows:
            warn(f"{run.path} is left out: {finding}. {check}.")
    return [one for one, _ in kept], [channel for _, channel in kept]


def _fitted(
    each: Sequence[Readings], channels: list[_Channel], how: Fitting, done: Callable[[str], None]
) -> list[FittedRun]:
    """Each run is calibrated by itself, once all have shown which columns err."""
    shared_columns, runs = columns_of_all(channels), []
    for (run, header, _), (channel, _) in zip(each, channels, strict=True):
        observations, why_not = channel.observations, "it is turned off"
        if how.coupling is not False:
            why_not = past_coupling_limits(_as_fitted(header, observations), run.is_power) or ""
        geometry_at = geometries(
            observations, aperture_of(header), how.trust_positions, shared_columns
        )
        calibration = fit_calibration(channel, geometry_at, why_not)
        runs.append(FittedRun(str(run.path), calibration, geometry_at))
        done("fitted the elements")
    return runs


def _channel(readings: Readings, how: Fitting, report: Callable[[str], None]) -> _Channel:
    run, header, chosen = readings
    observations = _observations(run, header, _thinned(header, chosen))
    geometry_at = geometries(observations, aperture_of(header), how.trust_positions)
    check_coupling(_as_fitted(header, observations), run.is_power, how)
    fit = partial(
        fit_channel,
        geometry_at=geometry_at,
        resumed=bool(run.resumed_at),
        stride=header.state_stride,
        report=report,
    )
    if (channel := fit(observations)).follows:
        return channel, geometry_at
    for mended, delay in plausible_mendings(observations):
        if (other := fit(mended)).follows:
            if delay:
                warn(f"{run.path}: {describe_delay(delay, 0)}")
            if mended.is_complex != observations.is_complex:
                warn(f"{run.path}: {FREE_PHASE} A new run with --repeats 3 would be less noisy.")
            return other, geometry_at
    return channel, geometry_at


def _as_fitted(header: Header, observations: Observations) -> Header:
    return header.model_copy(update={"frequencies_hz": tuple(observations.frequencies_hz)})


def _thinned(header: Header, chosen: Ints) -> Ints:
    """A run from the first release may have more frequencies than a file can hold."""
    most = most_frequencies(header.surface, np.array(header.frequencies_hz)[chosen])
    if len(chosen) <= most:
        return chosen
    if not most:
        raise InputError("even one frequency of this surface is too large for a file. Split it.")
    warn(
        f"a file can hold only {most} of these {len(chosen)} frequencies, so they are thinned. "
        "To choose, fit the run again with --span and --points."
    )
    return evenly(chosen, most)


def evenly(chosen: Ints, count: int) -> Ints:
    places = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    return np.unique(chosen[np.rint(places * (len(chosen) - 1)).astype(int)])


def _observations(run: Run, header: Header, chosen: Ints) -> Observations:
    """At the `chosen` frequencies, and with the states that the corrected mountings really held."""
    plan, mountings = plan_of(run), corrections(run.header, header.surface) or []
    for rows in np.array_split(plan.states, 64):  # in place, since the plan may be very large
        rows[:] = really_held(rows, mountings, header.surface.states)
    return Observations.of(
        plan.states,
        linear_values(np.array([values[chosen] for values in run.values])),
        times_s=(times_s := np.array(run.times_s)),
        sitting=find_sittings(times_s, run.resumed_at),
        is_reference=plan.is_reference,
        is_held_out=plan.is_held_out,
        frequencies_hz=np.array(header.frequencies_hz)[chosen],
        antennas=((header.paths.transmitter, header.paths.targets[0]),),
    )
