"""irsctl codebook and sweep."""

import sys
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TextIO

import numpy as np
from typer import Argument, Option

import irsctl
from irsctl.beams.codebook import WALKS, Codebook, book_of
from irsctl.beams.sources import (
    source_in,
    source_keys,
    source_of,
    warn_of_assumed_source,
    warn_of_other_source,
)
from irsctl.bench.step import reading_level_db
from irsctl.cli import output
from irsctl.cli.meter import (
    PICTURE_BYTES,
    MeterOptions,
    Settle,
    capture_picture,
    drawing_capture,
    run_program,
)
from irsctl.cli.options import (
    DeviceOptions,
    GoalOptions,
    Json,
    SourceOptions,
    SurfaceOptions,
    angles,
    given,
    is_file,
    text,
    with_groups,
)
from irsctl.errors import InputError
from irsctl.formats.exports.codebook_export import check_suffix
from irsctl.formats.native.provenance_file import provenance_path
from irsctl.formats.native.row_log import reading_columns
from irsctl.instruments.instrument import takes_captures
from irsctl.model.states import check_count
from irsctl.plots.canvas import check_picture
from irsctl.plots.sweep_plots import Axis
from irsctl.rig import Rig
from irsctl.support.files import check_room
from irsctl.support.level_text import show_level


@dataclass
class Steps:
    title = "The steps (give one kind)"
    file: Annotated[
        str | None, Argument(help="A codebook, or a file of patterns.", show_default=False)
    ] = None
    theta: Annotated[
        str | None,
        text("A:B:STEP", "Steer to these thetas, in degrees. Give a range, or a list with commas."),
    ] = None
    phi: Annotated[
        str | None, text("A:B:STEP", "The phis to combine with each theta. Default: 0.")
    ] = None
    azimuth: Annotated[
        str | None,
        text(
            "A:B:STEP", "Steer to these azimuths, in degrees. Give a range, or a list with commas."
        ),
    ] = None
    elevation: Annotated[
        str | None, text("A:B:STEP", "The elevations to combine with each azimuth. Default: 0.")
    ] = None
    to: Annotated[
        list[str] | None,
        text("T,P", "Steer to this theta and phi. Repeat the option for each step."),
    ] = None
    to_azel: Annotated[
        list[str] | None,
        text("AZ,EL", "Steer to this azimuth and elevation. Repeat the option for each step."),
    ] = None
    to_point: Annotated[
        list[str] | None,
        text("X,Y,Z", "Steer to this position, in metres. Repeat the option for each step."),
    ] = None
    walk: Annotated[
        str | None, text("|".join(WALKS), "Switch on one part at a time, to check the wiring.")
    ] = None
    random: Annotated[int | None, text("N", "Use N patterns of random states.")] = None
    seed: Annotated[int | None, text("N", "The seed of the random patterns. Default: 0.")] = None

    @property
    def is_aimed(self) -> bool:
        """Whether the steps are solved here, for the source."""
        return self.file is None and self.walk is None and self.random is None

    @property
    def grid(self) -> list[Axis]:
        """The inner and the outer angles, if the steps are a grid of directions."""
        if not (self.theta or self.azimuth or self.elevation):
            return []
        names = ("theta", "phi") if self.theta else ("azimuth", "elevation")
        return [
            Axis(f"{name.title()} (°)", np.array(angles(name, getattr(self, name) or "0")))
            for name in names
        ]

    def codebook(self, rig: Rig, source: dict[str, Any], goals: dict[str, Any]) -> Codebook:
        grids = {"phi": "theta", "elevation": "azimuth"}
        kinds = {grids.get(key, key) for key in given(self) if key != "seed"}
        if len(kinds) != 1 or (self.phi and not self.theta):
            raise InputError(
                "give one of: a file, --theta (with any --phi), --azimuth and --elevation, --to, "
                "--to-azel, --to-point, --walk or --random."
            )
        if self.seed is not None and self.random is None:
            raise InputError("--seed only applies to --random. Give both, or drop it.")
        irs, (kind,) = irsctl.Controller(rig), kinds
        if not self.is_aimed:
            if goals:
                option = next(iter(goals)).removesuffix("_db").replace("_", "-")
                raise InputError(f"--{option} only applies to directions and points. Drop it.")
            if kind == "random":
                return irs.codebook(random=self.random, seed=self.seed)
            return irs.walk(self.walk) if self.walk else irs.load_codebook(self.file or "")
        listed = getattr(self, kind)
        if kind in grids.values():
            inner, outer = (axis.values.tolist() for axis in self.grid)
            names = "theta and phi" if kind == "theta" else "azimuth and elevation"
            check_count(len(inner) * len(outer), rig.aperture.surface, names)
            listed = [(first, second) for second in outer for first in inner]
        key = {"theta": "directions", "to": "directions", "azimuth": "to_azel"}.get(kind, kind)
        return irs.codebook(**{key: listed}, **source, **goals)


@dataclass
class Turntable:
    title = "The turntable"
    positions: Annotated[
        str | None, text("A:B:STEP", "The turntable's angles. Every step is taken at each angle.")
    ] = None
    move: Annotated[
        str | None,
        text(
            "COMMAND", "Your program that turns the table. It gets the angle as its last argument."
        ),
    ] = None
    move_timeout: Annotated[
        float, Option(metavar="S", min=0.001, max=86400, help="Seconds to wait for each move.")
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
    store: Annotated[bool, Option("--store", help="Store the codebook on native tiles.")] = False,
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
        book = steps.codebook(rig, given(source), given(goals))
        warn_of_other_source(book_of(book), stated := source_in(given(source)))
        if steps.is_aimed:
            warn_of_assumed_source(rig.aperture, stated)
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
    dwell: Annotated[
        float | None, text("S", "Seconds from one step to the next. Default: 0, or 1 in a walk.")
    ] = None,
    settle: Settle = 0,
    log: Annotated[
        str | None,
        text("FILE", "A new CSV file for the readings. Its provenance goes to FILE.json."),
    ] = None,
    plot: Annotated[
        str | None,
        text("FILE", "Draw the readings, their prediction and any capture: .png, .svg or .pdf."),
    ] = None,
    store: Annotated[
        bool,
        Option(
            "--store",
            help="Store the patterns on native tiles first, and then send only each index.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Step through directions or a codebook, with a measurement at each step.

    \b
    Example:
      irsctl sweep --theta -60:60:5 --dwell 0.1 --log sweep.csv
    """
    outer_axis = turntable.keywords()
    if plot is not None:
        _check_plot(plot, meter, [log, steps.file])
    with device.rig(model.aperture) as rig:
        book = steps.codebook(rig, given(source), given(goals))
        lit_from = source_in(given(source)) or source_of(book_of(book))
        ends = given(source) or (source_keys(lit_from) if lit_from else {})
        with (
            meter.reader(rig, device, ends) as measure,
            drawing_capture(plot if takes_captures(measure) else None, measure),
        ):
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
                on_step=echo if measure and not log and not takes_captures(measure) else None,
                **outer_axis,
                **meter.keywords,
                **ends,
            )
    for step in (
        done if takes_captures(measure) and not log else ()
    ):  # a capture waits for no printing
        echo(step)
    if plot:
        from irsctl.bench.sweep_picture import draw_sweep  # it loads SciPy

        is_synthetic, capture = rig.tiles.simulated, capture_picture(measure)
        draw_sweep(plot, book_of(book), done, lit_from, steps.grid, is_synthetic, capture)
    if as_json:
        rows = [asdict(step) for step in done]
        rows = [reading_columns(row.pop("reading")) | row for row in rows]
        output.print_json({"steps": rows} | rig.tiles.to_json())
        return
    if any(book.directions):
        output.print_field("Source", output.source_words(lit_from, model.aperture.surface))
    output.print_field("Steps", f"{len(done)} in {done[-1].time_s:.3f} s")
    _print_strongest(done)
    beside = [path for path in (log and provenance_path(log), plot) if path and is_file(str(path))]
    output.print_files([str(path) for path in (log, *beside) if path])
    output.print_confirmation(rig)


def _check_plot(path: str, meter: MeterOptions, others: list[str | None]) -> None:
    """Before any reading is taken, since a long sweep's picture cannot be drawn afterwards."""
    check_picture(path)
    if not (meter.instrument or meter.measure):
        raise InputError("--plot draws readings. Give --instrument or --measure to take them.")
    if Path(path).is_dir() or Path(path).resolve() in [Path(x).resolve() for x in others if x]:
        raise InputError(
            f"{path}: that is a folder, the log or the codebook. Give the picture its own name."
        )
    check_room(path, PICTURE_BYTES)


def _print_strongest(steps: list["irsctl.Step"]) -> None:
    """With a log, the readings are not printed one by one. This line then shows that they came."""
    levels = np.array([reading_level_db(step.reading) for step in steps])
    if np.isfinite(levels).any():
        step = steps[int(np.nanargmax(levels))]
        at = "" if step.position is None else f" at position {step.position:g}"
        aim = output.place(end) if (end := step.to_point or step.to) else step.label
        where = f"step {step.index}{at}{f', {aim}' if aim else ''}"
        output.print_field("Strongest", f"{show_level(np.nanmax(levels))} in {where}")


def _print_step(stream: TextIO, in_azel: bool, step: "irsctl.Step") -> None:
    """Print one step, in the kind of angles that the user gave."""
    at = "" if step.position is None else f"at {step.position:<8g}"
    aim = f"{output.azel(step.to):<32} " if in_azel and step.to else step.to_point or step.to
    print(f"{at}{step.index:>6}  {aim or step.label!s:<24}{step.reading}", file=stream, flush=True)
