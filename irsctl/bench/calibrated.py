"""From a finished run to a calibration file, with its verdict."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from irsctl.bench.run_plan import (
    Fitting,
    aperture_of,
    check_coupling,
    corrections,
    past_coupling_limits,
    plan_of,
)
from irsctl.errors import DeviceError, InputError, warn
from irsctl.estimate.calibration.inspection import gain_over_ideal
from irsctl.estimate.calibration.mountings import really_held
from irsctl.estimate.observations import Observations, linear_values
from irsctl.estimate.sittings import find_sittings
from irsctl.formats.native.calibration_file import DECIMALS, most_frequencies, write_calibration
from irsctl.formats.native.run_file import Header, Run
from irsctl.model.aperture import Aperture
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike

_ALIKE = 0.2  # of the readings' variance. A judgement of when some readings are plainly alike.


@dataclass(frozen=True)
class Calibrated:
    readings: int
    held_out_error_db: float  # against the readings' variation
    uncertainty: float  # the rms error of a reflection, without the part that switching hides
    drift_deg: float  # the range of the link's fitted phase; noise alone gives a few degrees
    suspected_dead: list[list[int]]
    synthetic: bool
    trusted: bool
    verdict: str
    limited_by: str  # noise, drift, settling time, static path, geometry, wiring or model
    expected_gain_db: float  # over no calibration, at the median direction
    set_up: list[str]  # the ramp, curvature and taper that the antennas explain
    wiring: list[str]  # each wrongly mounted tile, with its line for the surface file
    wild_readings: list[int]  # those left out, counted from 0
    warnings: tuple[str, ...] = ()
    confirmation: str | None = None  # of each latch, as the controller's; None if not recorded
    coupled: bool = False  # whether the file holds coupling
    coupling: str = ""  # what it gains, or why there is none


def fit_run(run: Run, output: PathLike, header: Header, chosen: Ints, how: Fitting) -> Calibrated:
    """`header` is the run's with any corrections, and `chosen` indexes its frequencies."""
    from irsctl.estimate.calibration.pipeline import fit_calibration, fit_channel, geometries
    from irsctl.estimate.calibration.verdict import judge

    observations, cell = _observations(run, header, _thinned(header, chosen)), aperture_of(header)
    frequencies = observations.frequencies_hz
    geometry_at = geometries(observations, cell, how.trust_positions)
    fitted = header.model_copy(update={"frequencies_hz": tuple(frequencies)})
    check_coupling(fitted, run.is_power, how)
    channel = fit_channel(observations, geometry_at, resumed=bool(run.resumed_at))
    if not channel.follows:
        raise DeviceError(
            f"{run.path}: the readings do not follow the patterns (held-out error "
            f"{channel.held_out_db():.1f} dB), so no calibration is written. "
            f"{_advice(observations)}; then give a new --run."
        )
    why_not = (
        "it is turned off" if how.coupling is False else past_coupling_limits(fitted, run.is_power)
    )
    calibration = fit_calibration(channel, geometry_at, why_not)
    channel, found, coupling = calibration.channel, calibration.surface, calibration.coupling
    values = found.reflections.round(DECIMALS)
    table = ReflectionTable(str(output), values, frequencies, {}, coupling)
    nearest = np.abs(frequencies - header.surface.frequency_hz).argmin()
    gain_db = gain_over_ideal(Aperture("", cell.surface, table, frequencies[nearest]))["median"]
    relative_error = max(channel.relative_errors[nearest], np.median(channel.relative_errors))
    verdict = judge(calibration, relative_error, gain_db)
    result = Calibrated(
        readings=len(observations.values),
        held_out_error_db=calibration.held_out_db,
        uncertainty=found.uncertainty,
        drift_deg=channel.drift_deg,
        suspected_dead=np.argwhere(found.dead).tolist(),
        synthetic=header.synthetic,
        trusted=verdict.trusted,
        verdict=verdict.text,
        limited_by=verdict.limited_by,
        expected_gain_db=0.0 if found.fault else gain_db,
        set_up=list(found.set_up),
        wiring=list(found.wiring),
        confirmation=header.confirmation,
        wild_readings=np.flatnonzero(channel.observations.is_outlier).tolist(),
        coupled=bool(coupling),
        coupling=calibration.about_coupling,
    )
    uncertainty = round(float(np.hypot(found.uncertainty, found.common_mode_error)), DECIMALS)
    table = replace(table, trusted=verdict.trusted, uncertainty=uncertainty)
    table.notes.update(_notes(run, header, result, found.common_mode_error, how.trust_positions))
    if len(lost := frequencies[~channel.is_usable]):
        listed = " and ".join(map(show_frequency, lost[:4])) + (
            " and more" if len(lost) > 4 else ""
        )
        table.notes["unmeasured"] = f"the unit cell stands in at {listed}"
    write_calibration(output, table)
    if len(lost):
        warn(f"{output}: the readings are too noisy, so {table.notes['unmeasured']}.")
    if table.warnings:
        warn("\n".join([*table.warnings, *result.wiring]))
    return result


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


def _advice(observations: Observations) -> str:
    """If readings lag their states, those that follow the repeated reference are all alike."""
    after_references = observations.values[1:][observations.is_reference[:-1]]
    if after_references.var(axis=0).sum() < _ALIKE * observations.values.var(axis=0).sum():
        return "Each reading shows the states before its own. Give a longer settling time"
    return "Check that the antennas face the surface, the trace, the settling time and the noise"


def _notes(
    run: Run, header: Header, result: Calibrated, common_mode_error: float, kept: bool
) -> dict[str, str]:
    started, paths = datetime.fromtimestamp(run.times_s[0], UTC), header.paths
    kind = "readings of power" if run.is_power else "readings"
    notes = {
        "synthetic": "the tiles were simulated and no hardware was measured"
        if result.synthetic
        else "",
        "verdict": result.verdict,
        "wiring": ". ".join(result.wiring).replace('"', "'"),
        "measured": f"{started:%Y-%m-%d %H:%M} UTC over the air in {result.readings} {kind}",
        "instrument": header.instrument,
        "tiles": " ".join(header.tiles),
        "confirmation": header.confirmation or "not recorded",
        "geometry": f"source at {paths.transmitter} and receiver at {paths.targets[0]}",
        "kept" if kept else "removed": " and ".join(result.set_up),
        "assumed": f"the scale and the part common to all states are from {header.cell_name}",
        "uncertainty": f"{result.uncertainty:.3g} rms in each reflection",
        "unseen": f"{common_mode_error:.3g} rms estimated for the part common to all states",
        "held-out error": f"{result.held_out_error_db:.1f} dB",
        "mutual coupling": result.coupling,
        "drift": "" if run.is_power else f"{result.drift_deg:.1f} degrees over the run",
        "wild readings": " ".join(map(str, result.wild_readings[:200])),
        "suspected dead": " ".join(f"({r} {c})" for r, c in result.suspected_dead) or "none",
    }
    return {key: note for key, note in notes.items() if note}
