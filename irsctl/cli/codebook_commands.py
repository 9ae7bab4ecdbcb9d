"""irsctl codebook and sweep."""

import sys
from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any, TextIO

from typer import Argument, Option

import irsctl
from irsctl.beams.codebook import WALKS, Codebook
from irsctl.cli import output
from irsctl.cli.meter import MeterOptions, Settle, run_program
from irsctl.cli.options import (
    DeviceOptions,
    GoalOptions,
    Json,
    SourceOptions,
    SurfaceOptions,
    angles,
    given,
    text,
    with_groups,
)
from irsctl.errors import InputError
from irsctl.formats.exports.codebook_export import check_suffix
from irsctl.formats.native.row_log import reading_columns
from irsctl.model.states import check_count
from irsctl.rig import Rig
from irsctl.support.level_text import show_level


@dataclass
class Steps:
    file: Annotated[
        str | None, Argument(help="A codebook, or a file of patterns.", show_default=False)
    ] = None
    theta: Annotated[str | None, text("A:B:STEP", "Thetas in degrees: a range or a list.")] = None
    phi: Annotated[str | None, text("A:B:STEP", "The phis for each theta; else 0.")] = None
    azimuth: Annotated[str | None, text("A:B:STEP", "Or azimuths in degrees, likewise.")] = None
    elevation: Annotated[str | None, text("A:B:STEP", "The elevations for each; else 0.")] = None
    to: Annotated[list[str] | None, text("T,P", "Or one direction for each --to.")] = None
    to_azel: Annotated[list[str] | None, text("AZ,EL", "Or one for each --to-azel.")] = None
    to_point: Annotated[list[str] | None, text("X,Y,Z", "Or a position for each.")] = None
    walk: Annotated[
        str | None, text("|".join(WALKS), "Or one part at a time, to check wiring.")
    ] = None

    def codebook(self, rig: Rig, request: dict[str, Any]) -> Codebook:
        grids = {"phi": "theta", "elevation": "azimuth"}
        kinds = {grids.get(key, key) for key in given(self)}
        if len(kinds) != 1 or (self.phi and not self.theta):
            raise InputError(
                "give one of: a file, --theta (with any --phi), --azimuth and --elevation, --to, "
                "--to-azel, --to-point, or --walk."
            )
        irs, (kind,) = irsctl.Controller(rig), kinds
        if kind in ("file", "walk"):
            if request:
                option = next(iter(request)).replace("_", "-")
                raise InputError(f"--{option} only applies to directions and points. Drop it.")
            return irs.walk(self.walk) if self.walk else irs.load_codebook(self.file or "")
        listed = getattr(self, kind)
        if kind in grids.values():
            names = ("theta", "phi") if kind == "theta" else ("azimuth", "elevation")
            inner, outer = (angles(name, getattr(self, name) or "0") for name in names)
            check_count(len(inner) * len(outer), rig.aperture.surface, " and ".join(names))
            listed = [(first, second) for second in outer for first in inner]
        key = {"theta": "directions", "to": "directions", "azimuth": "to_azel"}.get(kind, kind)
        return irs.codebook(**{key: listed}, **request)


@dataclass
class Turntable:
    positions: Annotated[str | None, text("A:B:STEP", "Take all steps at each of these.")] = None
    move: Annotated[
        str | None, text("COMMAND", "A program that goes to the position in its last argument.")
    ] = None
    move_timeout: Annotated[
        float, Option(metavar="S", min=0.001, max=86400, help="For each move.")
    ] = 300.0

    def keywords(self) -> dict[str, Any]:
        if not (self.positions and (command := self.move)):
            if self.positions or self.move:
                raise InputError("--positions and --move go together. Give both.")
            return {}
        return {
            "positions": angles("positions", self.positions),
            "move": lambda at: run_program("move", command, self.move_timeout, f"{at:.12g}"),
        }


@with_groups
def codebook(
    steps: Steps,
    source: SourceOptions,
    goals: GoalOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    outputs: Annotated[
        list[str] | None,
        text("FILE", "Save as .json, or export as .hex, .csv, .npy or .h.", "-o", "--output"),
    ] = None,
    store: Annotated[bool, Option("--store", help="Store it on native tiles.")] = False,
    as_json: Json = False,
) -> None:
    """Solve a grid of directions in one batch, or convert a file of patterns.

    \b
    Example:
      irsctl codebook --theta -60:60:5 --phi 0,90 -o book.json -o book.h
    """
    if not outputs and not store:
        raise InputError("say where the codebook goes: -o book.json, or --store.")
    for path in outputs or ():
        check_suffix(path)
    model.protect(outputs, steps.file)
    with device.rig(model.aperture) as rig:
        book = steps.codebook(rig, given(source, goals))
        for path in outputs or ():
            book.save(path)
        if store:
            irsctl.Controller(rig).store(book)
    if as_json:
        result = {"patterns": len(book), "files": outputs or [], "gains_db": book.gains_db}
        output.print_json(result | (rig.tiles.to_json() if store else {}))
        return
    output.print_model(model.aperture)
    gains = [gain for gain in book.gains_db if gain is not None]
    span = ""
    if gains:
        lowest = show_level(min(gains), 2).removesuffix(" dB")
        span = f", with gains from {lowest} to {show_level(max(gains), 2)}"
    output.print_field("Patterns", f"{len(book)}{span}")
    output.print_files(outputs)
    if store:
        output.print_tiles("Stored on", rig.tiles.wall.known)


@with_groups
def sweep(
    steps: Steps,
    source: SourceOptions,
    goals: GoalOptions,
    model: SurfaceOptions,
    device: DeviceOptions,
    meter: MeterOptions,
    turntable: Turntable,
    dwell: Annotated[float | None, text("S", "From step to step; else 0, or 1 in a walk.")] = None,
    settle: Settle = 0,
    log: Annotated[str | None, text("FILE", "A new CSV file, written row by row.")] = None,
    store: Annotated[bool, Option("--store", help="Store it first, and step by index.")] = False,
    as_json: Json = False,
) -> None:
    """Step through directions or a codebook, with a measurement at each step.

    \b
    Example:
      irsctl sweep --theta -60:60:5 --dwell 0.1 --log sweep.csv
    """
    outer_axis = turntable.keywords()
    with device.rig(model.aperture) as rig:
        book = steps.codebook(rig, given(source, goals))
        with meter.reader(rig, device, given(source)) as measure:
            if store:
                irsctl.Controller(rig).store(book)
            dwell_s = float(bool(steps.walk)) if dwell is None else dwell
            in_azel = bool(steps.azimuth or steps.elevation or steps.to_azel)
            echo = partial(_print_step, sys.stderr if as_json else sys.stdout, in_azel)
            done = irsctl.Controller(rig).sweep(
                book,
                measure,
                dwell_s=dwell_s,
                settle_s=settle,
                log=log,
                on_step=echo if measure and not log else None,
                **outer_axis,
                **meter.keywords,
            )
    if as_json:
        rows = [asdict(step) for step in done]
        rows = [reading_columns(row.pop("reading")) | row for row in rows]
        output.print_json({"steps": rows} | rig.tiles.to_json())
        return
    output.print_field("Steps", f"{len(done)}, the last at {done[-1].time_s:.3f} s")
    if log:
        output.print_field("Wrote", log)
    output.print_confirmation(rig)


def _print_step(stream: TextIO, in_azel: bool, step: "irsctl.Step") -> None:
    """Print one step, in the kind of angles that the user gave."""
    at = "" if step.position is None else f"at {step.position:<8g}"
    aim = f"{output.azel(step.to):<32} " if in_azel and step.to else step.to_point or step.to
    print(f"{at}{step.index:>6}  {aim or step.label!s:<24}{step.reading}", file=stream, flush=True)
