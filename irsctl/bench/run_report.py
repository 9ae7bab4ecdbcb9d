"""A calibration's findings, as the result for the user and as the notes of its file."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import numpy as np

from irsctl.bench.calibrated import Calibrated
from irsctl.bench.run_plan import Readings
from irsctl.devices.driver import weakest
from irsctl.estimate.calibration.bow import describe_bow
from irsctl.estimate.calibration.places import FittedRun, JoinedSurface
from irsctl.estimate.calibration.set_up_words import describe_room
from irsctl.estimate.calibration.verdict import Verdict
from irsctl.formats.native.run_file import Header, Run
from irsctl.model.dead_elements import dead_elements


def result_of(
    each: Sequence[Readings],
    runs: Sequence[FittedRun],
    left_out: dict[str, str],
    joined: JoinedSurface,
    verdict: Verdict,
) -> Calibrated:

    def named(run: FittedRun, text: str) -> str:
        return f"{run.name}: {text}" if len(runs) > 1 else text

    used = [run for run in runs if run.name not in left_out]
    fits, channels = [run.calibration for run in used], [run.calibration.channel for run in runs]
    rooms = [(run, describe_room(run.geometry, run.calibration.surface.alignment)) for run in used]
    checks = {
        n: f"a calibration from the other places alone gains {db:.2f} dB on this run"
        for n, db in verdict.gains_db.items()
    }
    checks |= {name: f"left out: {why}" for name, why in left_out.items()}
    is_outlier = np.concatenate([channel.observations.is_outlier for channel in channels])
    confirmations = [one.header.confirmation for one in each]
    return Calibrated(
        readings=len(is_outlier),
        held_out_error_db=max(fit.held_out_db for fit in fits),
        uncertainty=joined.uncertainty,
        drift_deg=max(fit.channel.drift_deg for fit in fits),
        suspected_dead=np.argwhere(
            dead_elements(joined.reflections, each[0].header.surface.is_present)
        ).tolist(),
        synthetic=each[0].header.synthetic,
        trusted=verdict.trusted,
        verdict=verdict.text,
        limited_by=verdict.limited_by,
        expected_gain_db=verdict.gain_db,
        set_up=[named(run, part) for run in used for part in run.calibration.surface.set_up],
        wiring=[line for fit in fits for line in fit.surface.wiring],
        confirmation=weakest(*filter(None, confirmations)) if all(confirmations) else None,
        wild_readings=np.flatnonzero(is_outlier).tolist(),
        coupled=bool(joined.coupling),
        coupling=next(f.about_coupling for f in fits if bool(f.coupling) == bool(joined.coupling)),
        room=[named(run, words) for run, words in rooms if words],
        bow=describe_bow(used[0].geometry, joined.bow) if joined.bow.any() else "",
        checks=[f"{run.name}: {checks[run.name]}" for run in runs if run.name in checks],
    )


def notes_of(
    each: Sequence[Readings], result: Calibrated, common_mode_error: float, kept: bool
) -> dict[str, str]:
    """What the file's `#` lines say, of the runs that were used."""

    def of_each(describe: Callable[[Run, Header], str]) -> str:
        return " and ".join(dict.fromkeys(describe(run, header) for run, header, _ in each))

    def measured(run: Run, _: Header) -> str:
        started = datetime.fromtimestamp(run.times_s[0], UTC)
        kind = "readings of power" if run.is_power else "readings"
        return f"{started:%Y-%m-%d %H:%M} UTC over the air in {len(run.values)} {kind}"

    def geometry(_: Run, header: Header) -> str:
        return f"source at {header.paths.transmitter} and receiver at {header.paths.targets[0]}"

    first, is_power = each[0].header, all(one.run.is_power for one in each)
    is_sampled = all(one.header.state_stride > 1 for one in each)
    cell = "a resonator of little loss" if is_sampled and not first.cell else first.cell_name
    notes = {
        "synthetic": "the tiles were simulated and no hardware was measured"
        if result.synthetic
        else "",
        "verdict": result.verdict,
        "checks": ". ".join(result.checks),
        "wiring": ". ".join(result.wiring).replace('"', "'"),
        "measured": of_each(measured),
        "curves": f"fitted to one state in {first.state_stride} and checked on the others"
        * is_sampled,
        "instrument": of_each(lambda _, header: header.instrument),
        "tiles": " ".join(first.tiles),
        "confirmation": result.confirmation or "not recorded",
        "geometry": of_each(geometry),
        "kept" if kept else "removed": " and ".join(result.set_up),
        "room": " ".join(result.room),
        "board": result.bow,
        "assumed": f"the scale and the part common to all states are from {cell}",
        "uncertainty": f"{result.uncertainty:.3g} rms in each reflection",
        "unseen": f"{common_mode_error:.3g} rms is the estimated part that all states share",
        "held-out error": f"{result.held_out_error_db:.1f} dB",
        "mutual coupling": result.coupling,
        "drift": "" if is_power else f"{result.drift_deg:.1f} degrees over the run",
        "wild readings": " ".join(map(str, result.wild_readings[:200])),
        "absent": "the places without an element hold 0" if first.surface.absent else "",
        "suspected dead": " ".join(f"({r} {c})" for r, c in result.suspected_dead) or "none",
    }
    return {key: note for key, note in notes.items() if note}
