"""irsctl steer."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from typer import Option

from irsctl.beams.own_channels import AnyBeam, ChannelBeam
from irsctl.beams.solved import SolvedBeam
from irsctl.beams.sources import stated_source, warn_of_assumed_source
from irsctl.bench.align import check_alignable
from irsctl.bench.link_procedures import run_align
from irsctl.cli import output
from irsctl.cli.meter import MeterOptions, Settle
from irsctl.cli.options import (
    DeviceOptions,
    GoalOptions,
    Json,
    RadioOptions,
    SourceOptions,
    SurfaceOptions,
    TargetOptions,
    given,
    text,
    with_groups,
)
from irsctl.errors import InputError, warn
from irsctl.formats.text.numbers import complex_number
from irsctl.model.units import show_frequency
from irsctl.radiation.pattern import Pattern
from irsctl.rig import request_of
from irsctl.support.level_text import NULL_DB, show_level


@dataclass
class ChannelOptions:
    title = "Your own channels, in place of a source and targets"
    channels: Annotated[
        str | None, text("FILE", "Each element's channel, or its two legs, in a .npz or .mat file.")
    ] = None
    direct: Annotated[
        str | None,
        text("FILE|RE+IMj", "Each receiver's direct path. Default: the one in that file, if any."),
    ] = None

    def keys(self) -> dict[str, Any]:
        keys = given(self)
        typed = [complex_number(one.strip()) for one in (self.direct or "").split(",")]
        if np.isfinite(typed).all():  # or else it names a file
            keys["direct"] = typed
        return keys


@with_groups
def steer(
    targets: TargetOptions,
    source: SourceOptions,
    own: ChannelOptions,
    goals: GoalOptions,
    radios: RadioOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    align: Annotated[
        bool, Option("--align", help="Set the beam's phase from up to 8 readings.")
    ] = False,
    settle: Settle = 0,
    plot: Annotated[
        str | None, text("FILE", "Draw the beam's pattern as .png, .svg or .pdf.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Latch the best states for one or more beams, and wait for the tiles to confirm them.

    \b
    Example:
      irsctl steer --to 30,0 --source -20,0 --surface open-source-ris --device /dev/ttyUSB0
    """
    request = request_of(given(targets, source, goals) | own.keys(), model.aperture)
    if own.channels and (plot or given(radios)):
        raise InputError(
            "--channels: they hold no geometry, so there is no pattern to plot and no link budget. "
            "Drop --plot and --tx-dbm."
        )
    if align:
        check_alignable(request)
    elif meter != MeterOptions() or settle:
        raise InputError("steer takes readings only to set the beam's phase. Give --align too.")
    with device.rig(model.aperture) as rig:
        beam = rig.solve(request)
        power = radios.figures(beam.path_gain_db)
        if plot:  # first, so that a bad file name leaves the tiles alone
            Pattern(beam.scene()).save(plot)
        if align:
            with meter.required(rig, device, given(targets, source)) as read:
                beam = run_align(rig, beam, read, meter.keywords | {"settle_s": settle})
            power = radios.figures(beam.path_gain_db)
            if plot:
                Pattern(beam.scene()).save(plot)
        else:
            if isinstance(beam, SolvedBeam):
                warn_of_assumed_source(rig.aperture, stated_source(beam.request))
            rig.tiles.show(beam.states)
    if as_json:
        output.print_json(beam.to_json() | power | rig.tiles.to_json())
    else:
        output.print_grid(beam.states, model.aperture.surface)
        output.print_model(model.aperture)
        if isinstance(beam, ChannelBeam):
            print_channel_beam(beam)
        else:
            print_beam(beam)
        output.print_budget(beam.rcs_dbsm, beam.path_gain_db, **power)
        if beam.measured_db is not None:
            output.print_field(
                "Measured", f"{show_level(beam.measured_db)}, with the beam's phase aligned"
            )
        output.print_files([plot] if plot else None)
        output.print_confirmation(rig)
    for message in beam.remarks:
        warn(message)


def print_beam(beam: SolvedBeam, sidelobes: bool = True) -> None:
    request, field = beam.request, output.print_field
    field("Source", output.source_words(stated_source(request), beam.aperture.surface))
    if request.sector:
        print_sector(beam)
    else:
        if len(request.targets) == 1:
            field("Target", output.place(request.targets[0]))
        _print_gains(beam, [output.place(target) for target in request.targets])
    if request.band:
        band = " to ".join(map(show_frequency, request.band))
        field("Worst gain", f"{show_level(beam.worst_gain_db, 2)} from {band}")
    if sidelobes and request.low_sidelobes and beam.sidelobe_db is not None:
        field("Sidelobes", f"{show_level(beam.sidelobe_db)} over the hemisphere")
    for null, depth in zip(request.nulls, beam.nulls, strict=True):
        expected = f"expect {show_level(depth.expected_db)} on a bench"
        field("Null", f"{show_level(depth.level_db)} at {null.end} in the model; {expected}")
    if beam.nulls:
        assumed = request.uncertainty is None and beam.aperture.table.uncertainty is None
        error = f"with an rms error of {beam.uncertainty:.2g} in each reflection"
        field("", f"{error} (assumed; set --uncertainty)" if assumed else error)
    if request.sector:
        print("These states come from a search, and may not be the best.")
    elif request.needs_search:
        plain = "the plain beam" if beam.aperture.neighbours else "the exact solution"
        cost = f"{round(beam.loss_db, 2) + 0:.2f} dB against {plain}"
        field("Cost", f"{cost}. These states come from a search, and may not be the best.")
    elif beam.aperture.neighbours:
        field("Coupling", "included. These states come from a search, and may not be the best.")


def print_channel_beam(beam: ChannelBeam) -> None:
    request, field = beam.request, output.print_field
    kind = "two legs" if request.has_legs else "cascaded"
    field("Channels", f"{kind}, {'with' if request.has_direct_path else 'without'} a direct path")
    _print_gains(beam, [f"receiver {number}" for number in range(request.beam_count)])
    if beam.aperture.neighbours:
        field("Coupling", "included")
    if beam.gap_db is None:
        print("These states come from a search, and may not be the best.")


def _print_gains(beam: AnyBeam, receivers: list[str]) -> None:
    """One beam's gain over thresholding; or each beam's gain, and the bound on their sum."""
    field = output.print_field
    if len(receivers) == 1:
        margin_db = round(beam.gains_db[0] - beam.threshold_gain_db, 2) + 0
        over = "" if beam.request.needs_search else f", {margin_db:.2f} dB over thresholding"
        field("Gain", f"{show_level(beam.gains_db[0], 2)}{over}")
        return
    for receiver, gain_db in zip(receivers, beam.gains_db, strict=True):
        field("Gain", f"{show_level(gain_db, 2)} to {receiver}")
    if beam.gap_db is not None:
        field("Their sum", f"proved within {beam.gap_db:.3f} dB of the best possible")


def print_sector(beam: SolvedBeam) -> None:
    field = output.print_field
    field("Sector", beam.request.sector)
    ripple = f", with {beam.ripple_db:.1f} dB of ripple" if beam.worst_gain_db >= NULL_DB else ""
    field("Gain", f"{show_level(beam.worst_gain_db, 2)} at worst{ripple}")
    field("", f"{show_level(beam.gains_db[0], 2)} at its centre, to which any link budget refers")
