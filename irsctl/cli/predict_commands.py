"""irsctl pattern, lobes and prephase. They touch no device."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import irsctl
from irsctl.cli import output
from irsctl.cli.options import Goals, Json, Model, Source, Targets, angles, given, text, with_groups
from irsctl.cli.steer_command import print_beam
from irsctl.cli.tile_commands import Index, chosen_states
from irsctl.errors import InputError
from irsctl.formats.prephase_file import check_suffix
from irsctl.model.geometry import Direction
from irsctl.model.request import BeamRequest
from irsctl.model.validation import validated
from irsctl.plots.canvas import check_picture

Pictures = Annotated[
    list[str] | None, text("FILE", "Write .png, .svg, .pdf or .csv.", "-o", "--output", "--plot")
]


@with_groups
def pattern(
    targets: Targets,
    source: Source,
    goals: Goals,
    model: Model,
    states: Annotated[
        str | None, Argument(help="Hex or a file; else those for the targets.", show_default=False)
    ] = None,
    index: Index = None,
    outputs: Pictures = None,
    show: Annotated[
        str, Option(metavar="WHAT", help="overview, states, cut, hemisphere or partition.")
    ] = "overview",
    phi: Annotated[float | None, text("DEG", "The cut's plane; else the beam's.")] = None,
    step: Annotated[float | None, text("DEG", "In a CSV file; else 1, or 0.25 in a cut.")] = None,
    element_cosine: Annotated[
        float, Option(metavar="Q", help="Each element's field goes as cos(theta)^Q.")
    ] = 0,
    as_json: Json = False,
) -> None:
    """Predict the pattern of a beam or of given states, and its figures of merit.

    \b
    Example:
      irsctl pattern --to -30,0 --incident -45,180 -o pattern.png
    """
    _check_pictures(outputs)
    model.protect(outputs, states)
    rig, request = model.offline(), given(targets, source, goals)
    beam = None
    if states is None:
        beam = rig.solve(validated(BeamRequest, request))
        found = beam.pattern(element_cosine)
    elif given(goals) or targets.weights:
        raise InputError("the states are given, so there is nothing to solve. Drop the goals.")
    else:
        grid = chosen_states(states, index, model.aperture)
        found = irsctl.Controller(rig).pattern(grid, element_cosine=element_cosine, **request)
    metrics = found.metrics(phi)
    for path in outputs or ():
        found.save(path, show, phi, step)
    lobes = {"grating_lobes": found.grating_lobes, "predicted_lobes": found.predicted_lobes}
    if as_json:
        listed = {name: [lobe._asdict() for lobe in some] for name, some in lobes.items()}
        output.print_json((beam.to_json() if beam else {}) | asdict(metrics) | listed)
        return
    in_cut = f"in the cut at phi = {metrics.cut_phi_deg:.4g}"
    output.print_model(model.aperture)
    if beam:
        print_beam(beam, sidelobes=False)
    output.print_field("Peak", f"{metrics.peak_gain_db:.2f} dB at {metrics.peak}")
    output.print_field("Error", _amount(metrics.error_deg, "degrees from the target"))
    output.print_field("Beamwidth", _amount(metrics.beamwidth_deg, f"degrees {in_cut}"))
    output.print_field("Sidelobes", _amount(metrics.sidelobe_db, "dB over the hemisphere"))
    output.print_field("", _amount(metrics.cut_sidelobe_db, f"dB {in_cut}"))
    for heading, some in zip(("Lobe", "In theory"), lobes.values(), strict=True):
        for lobe in some[:8]:
            level_db = round(lobe.level_db, 1) + 0
            output.print_field(heading, f"{level_db} dB at {Direction(*lobe[:2])}, {lobe.kind}")
    output.print_files(outputs)


@with_groups
def lobes(
    source: Source,
    model: Model,
    outputs: Pictures = None,
    tilted: Annotated[
        bool, Option("--tilted", help="Map each tilt: the source turns with the scan's plane.")
    ] = False,
    step: Annotated[float, Option(metavar="DEG", help="The map's resolution.")] = 3,
    simulate: Annotated[bool, Option(help="Also solve each direction.")] = True,
    as_json: Json = False,
) -> None:
    """Map the targets that have no grating lobe, and find the best mounting tilt.

    \b
    Example:
      irsctl lobes --incident -30,180 --tilted -o lobes.png
    """
    _check_pictures(outputs)
    model.protect(outputs)
    found = irsctl.Controller(model.offline()).lobes(
        tilted=tilted, step_deg=step, simulate=simulate, **given(source)
    )
    for path in outputs or ():
        found.save(path)
    shares = {"free_in_theory": float(found.free.mean())}
    if found.sidelobe_db is not None:
        shares["free_in_simulation"] = float(1 - (found.sidelobe_db >= -3).mean())
    scans = {"as_mounted": found.as_mounted, "best_tilt": found.best_tilt}
    if as_json:
        output.print_json(shares | {name: scan and scan._asdict() for name, scan in scans.items()})
        return
    output.print_model(model.aperture)
    output.print_field("Source", found.source)
    parts = [f"{share:.0%} {name[5:].replace('_', ' ')}" for name, share in shares.items()]
    output.print_field("Lobe-free", f"of the map's directions, {' and '.join(parts)}")
    for heading, scan in zip(("As mounted", "Best tilt"), scans.values(), strict=True):
        if not scan:
            output.print_field(heading, "no lobe-free range in the source's plane")
            continue
        span = f"theta {scan.first_theta_deg:g} to {scan.last_theta_deg:g} in the source's plane"
        sense = "anticlockwise" if scan.tilt_deg < 0 else "clockwise"
        turn = f"{abs(scan.tilt_deg):g} degrees {sense}: " if heading == "Best tilt" else ""
        output.print_field(heading, f"{turn}free for {span}")
    output.print_files(outputs)


@with_groups
def prephase(
    source: Source,
    model: Model,
    theta: Annotated[
        str, Option(metavar="A:B:STEP", help="The scan's design angles: a range or a list.")
    ] = "-30:30:10",
    phi: Annotated[float, Option(metavar="DEG", help="The scan's plane.")] = 0,
    values: Annotated[int, Option(metavar="P", help="How many kinds of element to build.")] = 2,
    seed: Annotated[int, Option(metavar="N", help="The search's seed.")] = 0,
    outputs: Annotated[
        list[str] | None,
        text("FILE", "A .toml surface file, or a .csv list for fabrication.", "-o", "--output"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Design the fixed phase offsets that keep a scan's sidelobes low.

    \b
    Example:
      irsctl prephase --theta -30:30:10 -o prephased.toml -o layout.csv
    """
    from irsctl.beams.prephase_design import blank_aperture

    for path in outputs or ():
        check_suffix(path)
    model.protect(outputs)
    design = irsctl.Controller(model.offline()).design_prephase(
        angles("theta", theta), phi_deg=phi, values=values, seed=seed, **given(source)
    )
    for path in outputs or ():
        design.save(path)
    if as_json:
        levels = {name: getattr(design, name) for name in ("cut_db", "between_db", "hemisphere_db")}
        output.print_json(levels | {"layout_deg": design.layout_deg.tolist()})
        return
    output.print_model(blank_aperture(model.aperture))
    output.print_field("Sidelobes", _amount(design.cut_db, "dB in the cut, at the design angles"))
    output.print_field("", _amount(design.between_db, "dB in the cut, between them"))
    output.print_field("", _amount(design.hemisphere_db, "dB over the hemisphere"))
    output.print_files(outputs)


def _check_pictures(paths: list[str] | None) -> None:
    for path in paths or ():
        if Path(path).suffix.lower() != ".csv":
            check_picture(path)


def _amount(value: float | None, unit: str) -> str:
    return "none" if value is None else f"{round(value, 2) + 0:.2f} {unit}"
