"""irsctl calibration measure."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Any

from typer import Option

import irsctl
from irsctl.assembly import is_simulated, load_aperture
from irsctl.beams.sources import stated_source
from irsctl.cli import output
from irsctl.cli.calibration_commands import Output
from irsctl.cli.meter import CapturePlot, MeterOptions, ReceiverOptions, Settle, drawing_capture
from irsctl.cli.options import (
    DeviceOptions,
    Json,
    SourceOptions,
    SurfaceOptions,
    given,
    protect,
    text,
    with_groups,
)
from irsctl.errors import DeviceError, InputError, warn
from irsctl.formats.native.run_file import Run
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End
from irsctl.model.request import Paths
from irsctl.model.surface import Surface
from irsctl.model.validation import validated
from irsctl.support.locks import sole_writer

TrustPositions = Annotated[
    bool,
    Option(
        "--trust-positions",
        help="Take the stated positions as exact, and remove no phase ramp, curvature or taper.",
    ),
]


@with_groups
def measure(
    to_file: Output,
    receiver: ReceiverOptions,
    source: SourceOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    run: Annotated[
        str | None, text("FILE", "The file that keeps the readings. Default: OUTPUT.run.jsonl.")
    ] = None,
    repeats: Annotated[
        int, Option(metavar="N", help="How many times to measure every pattern.")
    ] = 1,
    seed: Annotated[int, Option(metavar="N", help="The seed of the random patterns.")] = 0,
    every_state: Annotated[
        bool,
        Option(
            "--every-state",
            help="Measure each of over 64 states, instead of fitting a smooth curve through some.",
        ),
    ] = False,
    settle: Settle = 0,
    trust_positions: TrustPositions = False,
    plot: CapturePlot = None,
    as_json: Json = False,
) -> None:
    """Calibrate every element over the air, with a network analyser or a power meter.

    Repeat the command to resume a run that was stopped. If the run is finished, the command only
    fits its readings again, so you can correct --surface afterwards. To correct a position, also
    leave out --instrument. Here, --calibration names the unit cell to start from. Coupling is kept
    if it clearly helps, and --coupling refuses a run in which coupling cannot be fitted.

    \b
    Example:
      irsctl calibration measure --instrument sim:// --to-point 1,0.5,2 -o cal.csv
    """
    from irsctl.bench.calibrate import check_paths, run_path
    from irsctl.bench.run_plan import is_finished

    protect([to_file, *([plot] if plot else [])], [model.surface, model.calibration])
    path, ends = run_path(to_file, run), given(receiver, source)
    how: dict[str, Any] = {"trust_positions": trust_positions, "coupling": model.coupling}
    earlier = None if meter.instrument or meter.measure else Run.load(path)
    if run and not (earlier or meter.instrument or meter.measure):
        raise InputError(f"{run}: there is no such run. To start it, give an --instrument.")
    if earlier:
        if every_state and earlier.header.state_stride > 1:
            raise InputError(
                f"{path}: this run measured only some of the states. To measure every state, give "
                "an --instrument, and give the calibration or --run a new name."
            )
        if plot:
            warn(f"{plot} is not drawn, since no capture is taken.")
        from irsctl.bench.refit import Refit, refit
        from irsctl.formats.native.surface_file import load_surface

        stored = earlier.header
        paths = validated(Paths, _merged(stored.paths, receiver, source))
        surface = None if model.surface == "demo" else load_surface(model.surface).surface
        choices = how | {"span": meter.span, "points": meter.points}
        # A run that --run names is only read, so that positions can be tried on it.
        corrections = "" if run else _corrections(stored.paths, paths)
        if corrections:
            warn(f"{path}: {corrections}.")
        result = refit(
            earlier,
            to_file,
            paths,
            surface,
            unit_cell(model.calibration),
            validated(Refit, choices),
        )
        described = earlier.header.surface
        if corrections and result.trusted:
            with sole_writer(path, "Wait for it to end."):
                earlier.correct_positions(paths)
            warn(f"{path} now records the corrected positions, so that later fits use them too.")
    else:
        check_paths(paths := validated(Paths, ends))
        model.coupling = None  # here the option is about the result
        cell, described = model.aperture, model.aperture.surface
        if not (given(source) or is_simulated(meter.instrument or "")):
            warn(
                "no source was given, so it is assumed to be far away and "
                f"{described.default_source_direction}. If it is elsewhere, fit the run again "
                "afterwards: give --source-point, and leave out --instrument and --measure."
            )
        with (
            device.rig(cell) as rig,
            meter.required(rig, device, ends) as read,
            drawing_capture(plot, read),
        ):
            plan: dict[str, Any] = {"repeats": repeats, "seed": seed, "settle_s": settle}
            plan["every_state"] = every_state
            try:
                result = irsctl.Controller(rig).calibrate(
                    read, to_file, run=path, **how, **plan, **meter.keywords, **ends
                )
            except (KeyboardInterrupt, DeviceError):
                if (kept := Run.load(path)) and not is_finished(kept):
                    warn(f"{len(kept.states)} readings are in {path}. The same command resumes.")
                raise
    if as_json:
        output.print_json(asdict(result) | {"run": str(path)})
    else:
        output.print_field("Source", output.source_words(stated_source(paths), described))
        output.print_field("Receiver", output.place(paths.targets[0]))
        print_calibrated(result, str(path), to_file, trust_positions)


def _corrections(recorded: Paths, now: Paths) -> str:
    """Which antennas are now stated to have been elsewhere. Empty if none is."""
    ends = zip(("source", "receiver"), _ends(recorded), _ends(now), strict=False)
    return "; ".join(
        f"the {name} is taken to have been at {new}, and not at {old} as the run records"
        for name, old, new in ends
        if old != new
    )


def _ends(paths: Paths) -> list[End]:
    return [paths.transmitter, *paths.targets]


def unit_cell(calibration: str | None) -> Callable[[Surface, float], Aperture | None]:
    return lambda surface, hertz: (
        load_aperture(surface, calibration, hertz) if calibration else None
    )


def print_calibrated(
    result: "irsctl.Calibrated", run: str, written: str, trust_positions: bool
) -> None:
    output.print_field("Readings", f"{result.readings}, kept in {run}")
    output.print_known(result.confirmation)
    if outliers := result.wild_readings:
        numbers = f"with these numbers from 0: {outliers[:100]}"
        output.print_field("Outliers", f"{len(outliers)} reading(s) left out, {numbers}")
    error = f"{result.held_out_error_db:.1f} dB"
    output.print_field("Held out", f"{error} of error, on readings that the fit did not use")
    output.print_field("Uncertainty", f"{result.uncertainty:.3f} rms in each reflection")
    if result.drift_deg:
        output.print_field("Drift", f"{result.drift_deg:.1f} degrees over the run")
    output.print_dead(result.suspected_dead)
    for part in result.set_up:
        output.print_field("Kept" if trust_positions else "Removed", part)
    for echoes in result.room:
        output.print_field("Room", echoes)
    if result.bow:
        output.print_field("Board", f"the places agree on {result.bow}. The file corrects it.")
    for tile in result.wiring:
        output.print_field("Wiring", tile)
    output.print_field("Coupling", result.coupling)
    for check in result.checks:
        output.print_field("Check", check)
    output.print_field("Verdict", result.verdict)
    output.print_files([written])
    print_next_step(result, written)
    if result.synthetic:
        print("Synthetic: no hardware was measured.")


def print_next_step(result: "irsctl.Calibrated", written: str) -> None:
    if result.trusted:
        name = f'"{written}"' if " " in written else written
        output.print_field("To use it", f"irsctl setup --calibration {name}")


def _merged(stored: Paths, receiver: ReceiverOptions, source: SourceOptions) -> dict[str, object]:
    """The run's own positions, but for the end or ends that the user corrects."""
    ends: dict[str, object] = {}
    for group in (receiver, source):
        ends |= given(group) or {key: getattr(stored, key) for key in vars(group)}
    return ends
