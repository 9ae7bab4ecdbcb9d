"""irsctl lobes and prephase. They touch no device."""

from typing import Annotated

from typer import Option

import irsctl
from irsctl.cli import output
from irsctl.cli.options import (
    Json,
    Pictures,
    SourceOptions,
    SurfaceOptions,
    angles,
    check_pictures,
    given,
    text,
    with_groups,
)
from irsctl.formats.exports.prephase_file import check_suffix


@with_groups
def lobes(
    source: SourceOptions,
    model: SurfaceOptions,
    outputs: Pictures = None,
    tilted: Annotated[
        bool,
        Option(
            "--tilted",
            help="Map the mounting tilts. The source then turns with the plane of the scan.",
        ),
    ] = False,
    step: Annotated[float, Option(metavar="DEG", help="The map's resolution.")] = 3,
    simulate: Annotated[
        bool, Option(help="Also solve each direction, and simulate its sidelobes.")
    ] = True,
    as_json: Json = False,
) -> None:
    """Map the targets that have no grating lobe, and find the best mounting tilt.

    \b
    Example:
      irsctl lobes --incident -30,180 --tilted -o lobes.png
    """
    check_pictures(outputs)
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
    output.print_field("Source", f"{found.source}{output.side_of(model.aperture.surface)}")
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
    if not simulate:
        print(
            "That is the closed form alone. Near the ends of a range, a lobe can reach into view."
        )
    output.print_files(outputs)


@with_groups
def prephase(
    source: SourceOptions,
    model: SurfaceOptions,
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
    output.print_field(
        "Sidelobes", output.amount(design.cut_db, "dB in the cut, at the design angles")
    )
    output.print_field("", output.amount(design.between_db, "dB in the cut, between them"))
    output.print_field("", output.amount(design.hemisphere_db, "dB over the hemisphere"))
    output.print_files(outputs)
