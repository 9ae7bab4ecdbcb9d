"""irsctl optimize."""

from typing import Annotated

from typer import Option

import irsctl
from irsctl.cli import output
from irsctl.cli.meter import CapturePlot, MeterOptions, Settle, drawing_capture
from irsctl.cli.options import DeviceOptions, Json, SurfaceOptions, text, with_groups
from irsctl.errors import InputError
from irsctl.model.units import show_frequency
from irsctl.support.level_text import show_level


@with_groups
def optimize(
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    budget: Annotated[
        int | None, text("N", "The most readings to take. Default: 4 for each one-bit element.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The seed of the random patterns.")] = 0,
    settle: Settle = 0,
    log: Annotated[str | None, text("FILE", "A new CSV file for the readings.")] = None,
    from_log: Annotated[
        str | None, text("FILE", "Fit the readings in this log, and take no new ones.")
    ] = None,
    column: Annotated[
        str | None,
        text("NAME|N", "The log's column of readings. Write -NAME if the column holds a loss."),
    ] = None,
    patterns: Annotated[
        str | None, text("FILE", "The codebook, if the readings name their patterns by number.")
    ] = None,
    minimize: Annotated[bool, Option("--minimize", help="Minimise the received power.")] = False,
    band: Annotated[
        str | None,
        text("LO,HI", "Optimise the worst of the instrument's frequencies within this band."),
    ] = None,
    plot: CapturePlot = None,
    as_json: Json = False,
) -> None:
    """Find and latch the best states for a real link, from complex or power readings.

    Where --measure prints several values on a line, the weakest is raised.

    \b
    Example:
      irsctl optimize --surface open-source-ris --instrument sim:// --budget 600
    """
    if patterns and not from_log:
        raise InputError("--patterns only applies to --from-log.")
    with device.rig(model.aperture) as rig:
        irs = irsctl.Controller(rig)
        if from_log:
            if (
                meter.instrument
                or meter.measure
                or budget
                or log
                or band
                or plot
                or meter.keywords != MeterOptions().keywords
            ):
                raise InputError("--from-log takes no new readings. Drop the options for them.")
            best = irs.fit_log(from_log, column, minimize=minimize, patterns=patterns)
            irs.apply(best.states)
        else:
            with meter.required(rig, device, {}) as read, drawing_capture(plot, read):
                best = irs.optimize(
                    read,
                    budget,
                    seed=seed,
                    settle_s=settle,
                    log=log,
                    minimize=minimize,
                    band=band,
                    **meter.keywords,
                )
    if as_json:
        output.print_json(vars(best) | {"states": best.states.tolist()} | rig.tiles.to_json())
        return
    output.print_grid(best.states, model.aperture.surface)
    mean = f"a mean power of {best.random_db:.1f} dB" + ("" if from_log else " for random patterns")
    output.print_field("Readings", f"{best.readings}, with {mean}")
    if best.read_as:
        output.print_field("Read from", best.read_as)
    if best.frequencies_hz:
        low, high = (show_frequency(best.frequencies_hz[end]) for end in (0, -1))
        count = len(best.frequencies_hz)
        output.print_field("Frequency", f"{count} points, {low} to {high}" if count > 1 else low)
    waves = f"{best.waves} wave(s), and each element's departure from them"
    output.print_field("Model", waves if best.waves else "each element's own terms")
    output.print_field("Predicted", show_level(best.predicted_db))
    if best.measured_db is not None:
        output.print_field("Measured", show_level(best.measured_db))
    if best.held_out_error_db is not None:
        output.print_field(
            "Held out", f"{best.held_out_error_db:.1f} dB of error on unseen patterns"
        )
    output.print_confirmation(rig)
