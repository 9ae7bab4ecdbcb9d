"""irsctl pattern. It touches no device."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import irsctl
from irsctl.beams.solved import SolvedBeam
from irsctl.beams.sources import source_in
from irsctl.cli import output
from irsctl.cli.options import (
    GoalOptions,
    Json,
    Pictures,
    RadioOptions,
    SourceOptions,
    SurfaceOptions,
    TargetOptions,
    check_pictures,
    given,
    text,
    with_groups,
)
from irsctl.cli.steer_command import print_beam, print_sector
from irsctl.cli.tile_commands import Index, chosen_states
from irsctl.errors import InputError, warn
from irsctl.model.geometry import Direction
from irsctl.model.request import Aim, BeamRequest
from irsctl.model.validation import given_keys, validated
from irsctl.radiation.comparison import Comparison
from irsctl.radiation.grating import listed
from irsctl.radiation.pattern import Metrics, Pattern, metrics_json
from irsctl.rig import warned
from irsctl.support.level_text import show_level


@dataclass
class View:
    title = "What to show and compare"
    show: Annotated[
        str,
        Option(
            metavar="WHAT",
            help="What to draw: overview, states, cut, hemisphere, azel or partition.",
        ),
    ] = "overview"
    phi: Annotated[
        float | None,
        text(
            "DEG", "The phi of the cut's plane. Default: that of the beam or of the measured cut."
        ),
    ] = None
    step: Annotated[
        float | None,
        text("DEG", "The angular step in a CSV file. Default: 1 degree, or 0.25 in a cut."),
    ] = None
    element_cosine: Annotated[
        float, Option(metavar="Q", help="Each element's field goes as cos(theta)^Q.")
    ] = 0
    measured: Annotated[
        str | None,
        text("FILE", "Compare with a sweep's log, or with a table of angles and levels."),
    ] = None
    columns: Annotated[
        list[str] | None,
        text("NAMES", "The names of the measured file's columns, such as azimuth,pattern,dbm."),
    ] = None
    patterns: Annotated[
        str | None, text("FILE", "The codebook, if the readings name their patterns by number.")
    ] = None
    both_ends: Annotated[
        bool, Option("--both-ends", help="The surface turned between two fixed antennas.")
    ] = False


@with_groups
def pattern(
    targets: TargetOptions,
    source: SourceOptions,
    goals: GoalOptions,
    radios: RadioOptions,
    model: SurfaceOptions,
    view: View,
    states: Annotated[
        str | None,
        Argument(
            help="The states as hex or a file. Default: the best states for the targets.",
            show_default=False,
        ),
    ] = None,
    index: Index = None,
    outputs: Pictures = None,
    as_json: Json = False,
) -> None:
    """Predict the pattern of a beam or of given states, and its figures of merit.

    A codebook's entry brings its own source and target, unless you give others.

    \b
    Example:
      irsctl pattern --to -30,0 --incident -45,180 -o pattern.png
    """
    check_pictures(outputs)
    model.protect(outputs, states, view.measured, view.patterns)
    for option in ("both_ends", "columns", "patterns"):
        if getattr(view, option) and not view.measured:
            raise InputError(f"--{option.replace('_', '-')} only applies to --measured.")
    columns = view.columns[0] if view.columns else None
    if len(view.columns or ()) > 1:
        raise InputError("--columns: give it once, with commas between the names.")
    rig, beam, ends = model.offline(), None, {}
    if states is None:
        request = validated(BeamRequest, given(targets, source, goals))
        beam = warned(SolvedBeam(rig.current(), request))
        grid, found = beam.states, beam.pattern(view.element_cosine)
    elif given(goals) or targets.weights:
        raise InputError("the states are given, so there is nothing to solve. Drop the goals.")
    else:
        grid, aim = chosen_states(states, index, model.aperture)
        ends = _ends(aim, source, targets)
        found = irsctl.Controller(rig).pattern(grid, view.element_cosine, **ends)
    metrics, power = found.metrics(view.phi), radios.figures(found.path_gain_db)
    compared = None
    if view.measured:
        from irsctl.formats.lab.measured_cut import read_measured_cut

        cut = read_measured_cut(
            view.measured, model.aperture, grid.ravel(), view.phi, view.patterns, columns
        )
        compared = found.compare(
            cut.angles_deg, cut.levels_db, cut.phi_deg, both_ends=view.both_ends
        )
    for path in outputs or ():
        if compared and view.show in ("overview", "cut") and Path(path).suffix.lower() != ".csv":
            compared.save(path)
        else:
            found.save(path, view.show, view.phi, view.step)
    if as_json:
        figures = _figures(found, metrics, compared) | power
        output.print_json((beam.to_json() if beam else {}) | figures)
        return
    output.print_model(model.aperture)
    if beam:
        print_beam(beam, sidelobes=False)
    else:
        output.print_field("Source", output.source_words(source_in(ends), model.aperture.surface))
        if "sector" in ends:
            print_sector(SolvedBeam(model.aperture, validated(BeamRequest, ends), grid.ravel()))
    output.print_budget(found.rcs_dbsm, found.path_gain_db, **power)
    _print(found, metrics, compared)
    if compared:
        output.print_field("Levels from", cut.read_as)
    output.print_files(outputs)
    for message in beam.hints if beam else ():
        warn(message)


def _ends(aim: Aim | None, source: SourceOptions, targets: TargetOptions) -> dict[str, Any]:
    """Under another source, the entry's target no longer holds."""
    stated = validated(Aim, given(source)).transmitter
    if not aim or (given(source) and stated != aim.transmitter):
        return given(source, targets)
    kept = given_keys(aim)
    if given(targets):
        kept = {key: value for key, value in kept.items() if key not in vars(targets)}
    return kept | given(targets)


def _figures(found: Pattern, metrics: Metrics, compared: Comparison | None) -> dict[str, Any]:
    figures = metrics_json(metrics) | {
        "grating_lobes": listed(found.grating_lobes),
        "predicted_lobes": listed(found.predicted_lobes),
        "rcs_dbsm": found.rcs_dbsm,
        "path_gain_db": found.path_gain_db,
        "caveats": found.warnings,
    }
    if compared:
        lobes = [lobe._asdict() for lobe in compared.lobes]
        fit = {"offset_db": compared.offset_db, "rms_db": compared.rms_db}
        figures["measured"] = fit | {"lobes": lobes}
    return figures


def _print(found: Pattern, metrics: Metrics, compared: Comparison | None) -> None:
    field, amount = output.print_field, output.amount
    in_cut = f"in the cut at phi = {metrics.cut_phi_deg:.4g}"
    field("Peak", f"{show_level(metrics.peak_gain_db, 2)} at {output.place(metrics.peak)}")
    field("Error", amount(metrics.error_deg, "degrees from the target"))
    field("Beamwidth", amount(metrics.beamwidth_deg, f"degrees {in_cut}"))
    field("Sidelobes", amount(metrics.sidelobe_db, "dB over the hemisphere"))
    field("", amount(metrics.cut_sidelobe_db, f"dB {in_cut}"))
    for heading, some in (("Lobe", found.grating_lobes), ("In theory", found.predicted_lobes)):
        for lobe in some[:8]:
            where = output.place(Direction(*lobe[:2]))
            field(heading, f"{show_level(round(lobe.level_db, 1) + 0)} at {where}, {lobe.kind}")
    for caveat in found.warnings:
        field("Caveat", caveat)
    if compared:
        left = f"the strong lobes differ from the prediction by {compared.rms_db:.1f} dB rms"
        field("Measured", f"after an offset of {compared.offset_db:+.1f} dB, {left}")
        for at, _, miss, _ in compared.lobes[:8]:
            outcome = "not seen" if miss is None else f"missed by {round(miss, 1) + 0:+.1f} degrees"
            field("", f"the lobe at {at:.1f} degrees is {outcome}")
