"""From a finished run to a calibration file, with its verdict."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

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
from irsctl.estimate.inspection import gain_over_ideal
from irsctl.estimate.plan import Plan
from irsctl.estimate.remounting import restated
from irsctl.estimate.sittings import Sittings
from irsctl.formats.native.calibration_file import DECIMALS, most_frequencies, write_calibration
from irsctl.formats.native.run_file import Header, Run
from irsctl.model.aperture import Aperture
from irsctl.model.reflections import ReflectionTable
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike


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
    from irsctl.estimate.coupling_fit import CouplingFit, Outcome
    from irsctl.estimate.surface_fit import Scenario, fit_surface
    from irsctl.estimate.verdict import judge

    chosen, plan = _thinned(header, chosen), _as_really_played(run, header)
    frequencies, paths = np.array(header.frequencies_hz)[chosen], header.paths
    scenario = Scenario(aperture_of(header), paths.transmitter, paths.targets[0], frequencies)
    readings = np.array([values[chosen] for values in run.values])
    fitted = header.model_copy(update={"frequencies_hz": tuple(frequencies)})
    check_coupling(fitted, run.is_power, how)
    times_s = np.array(run.times_s)
    link = scenario.best_link(plan, readings, times_s, Sittings.of_run(times_s, run.resumed_at))
    if not link.follows:
        raise DeviceError(
            f"{run.path}: the readings do not follow the patterns (held-out error "
            f"{link.held_out_db:.1f} dB), so no calibration is written. {_advice(plan, readings)}; "
            "then give a new --run."
        )
    surface_of = partial(
        fit_surface,
        scenario,
        is_power=run.is_power,
        has_cell=bool(header.cell),
        trust_positions=how.trust_positions,
    )
    found = surface_of(link)
    why_not = "it is turned off" if how.coupling is False else None
    if found.fault and found.fault[0] == "wiring":
        why_not = "the wiring has to be right first"
    if why_not := why_not or past_coupling_limits(fitted, run.is_power):
        outcome = Outcome(link, found, None, f"not tried: {why_not}")
    else:
        attempt = CouplingFit(scenario, plan, readings, times_s, link, found, how.trust_positions)
        outcome = attempt.outcome(surface_of)
    link, found, coupling, about_coupling = outcome
    table = ReflectionTable(str(output), found.values.round(DECIMALS), frequencies, {}, coupling)
    nearest = np.abs(frequencies - header.surface.frequency_hz).argmin()
    gain_db = gain_over_ideal(Aperture("", scenario.cell.surface, table, frequencies[nearest]))[
        "median"
    ]
    verdict = judge(link, max(link.blurs[nearest], np.median(link.blurs)), gain_db, found.fault)
    result = Calibrated(
        readings=len(readings),
        held_out_error_db=link.held_out_db,
        uncertainty=found.uncertainty,
        drift_deg=link.drift_deg,
        suspected_dead=np.argwhere(found.dead).tolist(),
        synthetic=header.synthetic,
        trusted=verdict.trusted,
        verdict=verdict.text,
        limited_by=verdict.limited_by,
        expected_gain_db=0.0 if found.fault else gain_db,
        set_up=found.set_up,
        wiring=found.wiring,
        confirmation=header.confirmation,
        wild_readings=np.flatnonzero(link.wild).tolist(),
        coupled=bool(coupling),
        coupling=about_coupling,
    )
    uncertainty = round(float(np.hypot(found.uncertainty, found.unseen)), DECIMALS)
    table = replace(table, trusted=verdict.trusted, uncertainty=uncertainty)
    table.notes.update(_notes(run, header, result, found.unseen, how.trust_positions))
    if len(lost := frequencies[~link.usable]):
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


def _as_really_played(run: Run, header: Header) -> Plan:
    plan = plan_of(run)
    remounting = corrections(run.header, header.surface) or []
    for rows in np.array_split(plan.tried, 64):  # in place, since the plan may be very large
        rows[:] = restated(rows, remounting, header.surface.states)
    return plan


def _advice(plan: Plan, readings: np.ndarray) -> str:
    following = readings[1:][plan.is_reference[:-1]]
    if following.var(axis=0).sum() < 0.2 * readings.var(axis=0).sum():
        return "Each reading shows the states before its own. Give a longer settling time"
    return "Check that the antennas face the surface, the trace, the settling time and the noise"


def _notes(
    run: Run, header: Header, result: Calibrated, unseen: float, kept: bool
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
        "unseen": f"{unseen:.3g} rms estimated for the part common to all states",
        "held-out error": f"{result.held_out_error_db:.1f} dB",
        "mutual coupling": result.coupling,
        "drift": "" if run.is_power else f"{result.drift_deg:.1f} degrees over the run",
        "wild readings": " ".join(map(str, result.wild_readings[:200])),
        "suspected dead": " ".join(f"({r} {c})" for r, c in result.suspected_dead) or "none",
    }
    return {key: note for key, note in notes.items() if note}
