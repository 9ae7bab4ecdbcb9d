"""Each kind of job as a call of the controller, with its result ready for JSON."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json, to_jsonable_python

from irsctl.beams.beam import solved_of
from irsctl.beams.codebook import Codebook
from irsctl.bench.track import location_json
from irsctl.controller import Controller
from irsctl.daemon import commands
from irsctl.daemon.jobs import folder
from irsctl.daemon.jobs.job import MAX_WARNINGS, Answer, Job
from irsctl.daemon.jobs.job_rig import JobRig
from irsctl.daemon.jobs.meter import Measure
from irsctl.errors import InputError, noted, warn
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book
from irsctl.model.request import Paths
from irsctl.model.units import number, plain
from irsctl.model.validation import parsed, validated
from irsctl.support.files import atomic_write

_LISTS = "steps", "directions", "patterns"


def stated_ends(keywords: Answer) -> Answer:
    """The keys that place the antennas."""
    return {key: value for key, value in keywords.items() if key in Paths.model_fields}


def run_procedure(
    job: Job, rig: JobRig, measure: Measure | None, keys: Answer, path: Path, loaded: Book | None
) -> Answer:
    """`keys` are its keywords, `path` the job's folder, and `loaded` the daemon's codebook."""
    irs, kind, wants_log = Controller(rig), job.request.kind, job.request.log
    log = path / folder.LOG if (kind != "track" if wants_log is None else wants_log) else None
    if kind == "sweep":
        return _sweep(irs, rig.aperture, measure, keys, log, loaded)
    assert measure
    result: Any
    if kind == "find":
        result = location_json(irs.find(measure, log=log, progress=False, **keys))
    elif kind == "optimize":
        result = vars(irs.optimize(measure, log=log, progress=False, **keys))
    elif kind == "steer":
        result = solved_of(irs.steer(measure=measure, **keys)).to_json()
    elif kind == "calibrate":
        rig.job_tiles.receiver = validated(Paths, stated_ends(keys))
        result = _calibrate(irs, rig.aperture, measure, keys, path)
    else:
        for step in irs.track(measure, log=log, **keys):  # until the job is stopped
            del job.notes[MAX_WARNINGS:]  # it may run for days
            last = {key: value for key, value in location_json(step).items() if key != "states"}
            job.report("Track", step.index + 1, None, last=_plain(last))
    return dict(_plain(result))


def _sweep(
    irs: Controller,
    aperture: Aperture,
    measure: Measure | None,
    keys: Answer,
    log: Path | None,
    loaded: Book | None,
) -> Answer:
    """Within the limits of the daemon's codebooks. Without a list, it sweeps the loaded one."""
    keys, lists = dict(keys), [key for key in _LISTS if key in keys]
    if len(lists) > 1:
        raise InputError(f"{lists[0]}: give only one of {', '.join(_LISTS)}.")
    steps: Any = keys.pop(lists[0]) if lists else None
    aimed = steps or keys.get("to_azel") or keys.get("to_point")
    count = (
        len(aimed) if isinstance(aimed, list) else parsed("random", number, keys.get("random", 0))
    )
    if count > commands.MAX_ENTRIES:
        raise InputError(f"steps: a job's limit is {commands.MAX_ENTRIES}. Sweep fewer at a time.")
    if steps is None and not keys.keys() & {"to_azel", "to_point", "random"}:
        if not loaded:
            raise InputError(
                "steps: give steps, to_azel, to_point or random; or load a codebook first."
            )
        steps = Codebook(loaded.fitted_to(aperture))
    for message in commands.flat_states_warnings(steps, aperture.surface):
        warn(message)
    done = irs.sweep(steps, measure, log=log, progress=False, **keys)
    return {"steps": _plain([asdict(step) | {"reading": _as_sent(step.reading)} for step in done])}


def _as_sent(reading: object) -> Any:
    """In the form in which a client gives a reading."""
    if isinstance(value := plain(reading), list):
        return list(map(_as_sent, value))
    return {"re": value.real, "im": value.imag} if isinstance(value, complex) else value


def _calibrate(
    irs: Controller, aperture: Aperture, measure: Measure, keys: Answer, path: Path
) -> Answer:
    from irsctl.estimate.calibration.inspection import inspect
    from irsctl.formats.calibrations import read_calibration

    done = irs.calibrate(measure, output := path / folder.CALIBRATION, progress=False, **keys)
    with noted(quiet=True):  # the verdict has the file's warnings
        table = replace(read_calibration(output, aperture.surface), coupling=None)
    grid = table.frequencies_hz
    hertz = (
        aperture.frequency_hz if grid is None else np.clip(aperture.frequency_hz, *grid[[0, -1]])
    )
    found = inspect(Aperture(aperture.name, aperture.surface, table, float(hertz)))
    maps = {"magnitude_db": found.magnitude_db.mean(axis=-1), "phase_deg": found.own_phase_deg}
    with atomic_write(path / folder.MAPS) as file:
        file.write(to_json(_plain(maps | {"suspected_dead": done.suspected_dead})))
    next_step = "The daemon keeps its calibration until you POST to this job's route `use`."
    return vars(replace(done, next_step=next_step))


def _plain(value: object) -> Any:
    return to_jsonable_python(value, inf_nan_mode="null", fallback=lambda array: array.tolist())
