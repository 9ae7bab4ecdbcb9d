"""irsctl find and irsctl track."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Annotated, Any

from typer import Option

import irsctl
from irsctl.assembly import is_simulated
from irsctl.beams.sources import source_in
from irsctl.bench.track import location_json
from irsctl.cli import output
from irsctl.cli.meter import MeterOptions, ReceiverOptions
from irsctl.cli.options import (
    DeviceOptions,
    Json,
    SourceOptions,
    SurfaceOptions,
    given,
    text,
    with_groups,
)
from irsctl.errors import InputError
from irsctl.rig import Rig

_PRINT_EVERY_S = 0.5


@dataclass
class SearchOptions:
    title = "The search"
    budget: Annotated[
        int, Option(metavar="N", help="The most readings that a search may take.")
    ] = 32
    within: Annotated[str | None, text("T,P,RADIUS", "Search only this cone, in degrees.")] = None
    within_azel: Annotated[
        str | None, text("AZ,EL,RADIUS", "Search only this cone, given by azimuth and elevation.")
    ] = None
    seed: Annotated[int, Option(metavar="N", help="The seed of the random patterns.")] = 0
    settle_s: Annotated[
        float,
        Option(
            "--settle",
            metavar="S",
            help="Seconds to wait between latching the states and taking a reading.",
        ),
    ] = 0
    log: Annotated[str | None, text("FILE", "A new CSV file for the readings.")] = None


@with_groups
def find(
    search: SearchOptions,
    source: SourceOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    receiver: ReceiverOptions,
    as_json: Json = False,
) -> None:
    """Find a receiver in sight with a few dozen readings, and latch its beam.

    --to and --to-point only place the receiver of --instrument sim://.

    \b
    Example:
      irsctl find --surface open-source-ris --source -20,0 --instrument sim:// --to 35,20
    """
    with _bench(model, device, meter, source, receiver) as (rig, read):
        found = irsctl.Controller(rig).find(read, **vars(search), **meter.keywords, **given(source))
    if as_json:
        output.print_json(location_json(found) | rig.tiles.to_json())
        return
    output.print_grid(found.states, model.aperture.surface)
    output.print_field(
        "Source", output.source_words(source_in(given(source)), model.aperture.surface)
    )
    if found.to:
        verdict = "sure" if found.sure else "UNSURE"
        output.print_field("Receiver", f"{found.to} +- {found.error_deg:.1f} degrees: {verdict}")
        output.print_field("", output.azel(found.to))
    else:
        output.print_field("Receiver", "not found")
    if found.twin:
        output.print_field(
            "Or its twin", f"{output.place(found.twin)}, which fits as well and gets this beam too"
        )
    if found.distance_m:
        output.print_field("Distance", f"about {found.distance_m:.2g} m")
    mean = f"a mean power of {found.random_db:.1f} dB for random patterns"
    output.print_field("Readings", f"{found.readings}, with {mean}")
    output.print_field("Measured", f"{found.measured_db:.1f} dB")
    output.print_confirmation(rig)


@with_groups
def track(
    search: SearchOptions,
    source: SourceOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    receiver: ReceiverOptions,
    readings: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Stop after N readings. Default: run until Ctrl-C."),
    ] = None,
    dwell: Annotated[float, Option(metavar="S", help="Seconds from one reading to the next.")] = 0,
    as_json: Annotated[bool, Option("--json", help="Print a JSON line for each reading.")] = False,
) -> None:
    """Find a receiver, and keep the beam on it while it moves.

    --to and --to-point only place the receiver of --instrument sim://.

    \b
    Example:
      irsctl track --surface open-source-ris --instrument sim://?speed=0.05 --readings 200
    """
    with _bench(model, device, meter, source, receiver) as (rig, read):
        steps = irsctl.Controller(rig).track(
            read, **vars(search), **meter.keywords, **given(source), dwell_s=dwell
        )
        shown: tuple[float, str] = -_PRINT_EVERY_S, ""
        for count, step in enumerate(islice(steps, readings), 1):
            if as_json:
                known = {
                    "simulated": rig.tiles.simulated,
                    "confirmation": rig.tiles.wall.confirmation,
                }
                print(json.dumps(location_json(step) | known), flush=True)
            elif (
                step.time_s >= shown[0] + _PRINT_EVERY_S
                or step.status != shown[1]
                or count == readings
            ):
                if count == 1:
                    output.print_confirmation(rig)
                shown = step.time_s, step.status
                print(_line(step), flush=True)


def _line(step: "irsctl.Tracked") -> str:
    last = "last at " if step.status == "searching" else ""
    place = last + output.place(step.to) if step.to else ""
    twin = f" or its twin {step.twin}" if step.twin else ""
    reading = f"{step.index:6} {step.time_s:8.2f} s {step.measured_db:7.1f} dB"
    return f"{reading}  {step.status:9} {place}{twin}"


@contextmanager
def _bench(
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    source: SourceOptions,
    receiver: ReceiverOptions,
) -> Iterator[tuple[Rig, Callable[[], Any]]]:
    if given(receiver) and not is_simulated(meter.instrument or ""):
        raise InputError(
            "--to and --to-point only place a simulated receiver. To say where to look, give "
            "--within."
        )
    with (
        device.rig(model.aperture) as rig,
        meter.required(rig, device, given(source, receiver)) as read,
    ):
        yield rig, read
