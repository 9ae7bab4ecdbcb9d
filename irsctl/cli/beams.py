"""irsctl steer."""

from typing import Annotated

from irsctl.beam import Beam
from irsctl.cli import output
from irsctl.cli.options import Device, Json, Model, Source, Targets, given, text, with_groups
from irsctl.errors import warn


@with_groups
def steer(
    targets: Targets,
    source: Source,
    model: Model,
    device: Device,
    plot: Annotated[str | None, text("FILE", "Draw it as .png, .svg or .pdf.")] = None,
    as_json: Json = False,
) -> None:
    """Latch the best states for one or more beams, and wait for the tiles to confirm them.

    \b
    Example:
      irsctl steer --to 30,0 --source -20,0 --surface open-source-ris --device /dev/ttyUSB0
    """
    with device.controller(model.aperture) as irs:
        beam = irs.solve(**given(targets, source))
        if plot:  # first, so that a bad file name leaves the tiles alone
            beam.pattern().save(plot)
        irs.apply(beam.states)
    if as_json:
        output.print_json(beam._to_json() | irs._tiles.to_json())
    else:
        output.print_grid(beam.states, model.aperture.surface.states)
        output.print_model(model.aperture)
        print_beam(beam)
        output.print_confirmation(irs)
    for message in beam.warnings:
        warn(message)


def print_beam(beam: Beam) -> None:
    targets = beam._request.targets
    output.print_field("Source", beam._request.transmitter)
    if len(targets) == 1:
        margin_db = round(beam.gain_db - beam.threshold_gain_db, 2) + 0
        output.print_field("Target", targets[0])
        output.print_field("Gain", f"{beam.gain_db:.2f} dB, {margin_db:.2f} dB over thresholding")
        return
    for target, gain_db in zip(targets, beam.gains_db, strict=True):
        output.print_field("Gain", f"{gain_db:.2f} dB to {target}")
    output.print_field("Their sum", f"proved within {beam.gap_db:.3f} dB of the best possible")
