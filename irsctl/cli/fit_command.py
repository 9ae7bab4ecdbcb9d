"""irsctl calibration fit. It touches no device."""

from dataclasses import asdict, dataclass
from typing import Annotated

from typer import Argument, Option

import irsctl
from irsctl.assembly import load_aperture
from irsctl.beams.sources import source_in
from irsctl.cli import output
from irsctl.cli.calibration_commands import Output
from irsctl.cli.measure_command import TrustPositions, print_calibrated, print_next_step, unit_cell
from irsctl.cli.meter import ReceiverOptions
from irsctl.cli.options import Json, SourceOptions, given, protect, text, with_groups
from irsctl.errors import InputError


@dataclass
class RunOptions:
    title = "For runs"
    span: Annotated[str | None, text("LO,HI", "Fit only these frequencies.")] = None
    points: Annotated[int | None, text("N", "Fit only N of the frequencies, evenly spaced.")] = None
    trust_positions: TrustPositions = False


@dataclass
class TurntableOptions:
    title = "For a turntable's table"
    both_ends: Annotated[
        bool, Option("--both-ends", help="The surface turned between two fixed antennas.")
    ] = False
    zero_deg: Annotated[
        float | None,
        text(
            "DEG",
            "The turntable's angle when the antennas are at their stated positions.",
            "--zero",
        ),
    ] = None
    phi_deg: Annotated[
        float | None,
        text(
            "DEG",
            "0 if a rising angle turns the surface clockwise, seen from above; 180 if not.",
            "--phi",
        ),
    ] = None
    patterns: Annotated[
        str | None, text("FILE", "The codebook, if the table names its patterns by number.")
    ] = None
    columns: Annotated[
        str | None,
        text("NAME,NAME", "The names of the table's columns, such as azimuth,pattern,dbm."),
    ] = None
    plot: Annotated[
        str | None,
        text("FILE", "The picture of measured and predicted levels. Default: OUTPUT.fit.png."),
    ] = None


@with_groups
def fit(
    runs: Annotated[
        list[str], Argument(help="Runs of calibration measure, or one table from a turntable.")
    ],
    to_file: Output,
    of_runs: RunOptions,
    turntable: TurntableOptions,
    source: SourceOptions,
    receiver: ReceiverOptions,
    surface: Annotated[
        str | None,
        text(
            "PRESET|FILE",
            "The surface that was measured. For runs, it corrects the recorded wiring.",
        ),
    ] = None,
    calibration: Annotated[str | None, text("FILE", "The unit cell to start from.")] = None,
    frequency: Annotated[
        str | None, text("HZ", "The frequency, if the turntable's table does not state it.")
    ] = None,
    coupling: Annotated[
        bool | None,
        Option(
            help="Fit mutual coupling. Default: keep it if it clearly improves the prediction.",
            show_default=False,
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit a calibration to finished runs, or to a turntable's table.

    Runs from several places are joined, and each place checks the others. Move both antennas
    between the runs. A table of levels for known patterns at many angles gives the unit cell.

    \b
    Example:
      irsctl calibration fit a.run.jsonl b.run.jsonl c.run.jsonl -o cal.csv
      irsctl calibration fit turn.csv --surface mine.toml --source 20,180 -o cell.csv
    """
    from irsctl.bench import refit
    from irsctl.bench.turntable_fit import fit_table
    from irsctl.formats.native.surface_file import load_surface

    protect([to_file], [surface, calibration])
    keys = given(of_runs, turntable, source, receiver) | {"coupling": coupling}
    if refit.is_table(runs):
        if not surface:
            raise InputError(_without_surface(runs[0]))
        aperture = load_aperture(surface, calibration, frequency)
        result = fit_table(runs[0], to_file, aperture, refit.for_table(keys))
    else:
        how = refit.for_runs(keys | {"frequency": frequency})
        corrected = load_surface(surface).surface if surface else None
        result = refit.fit_files(runs, to_file, corrected, unit_cell(calibration), how)
    if as_json:
        output.print_json(asdict(result) | {"runs": runs})
    elif result.cell:
        output.print_field("Source", output.source_words(source_in(keys), aperture.surface))
        _print_cell(result, runs[0], to_file)
    else:
        print_calibrated(result, " and ".join(runs), to_file, of_runs.trust_positions)


def _without_surface(path: str) -> str:
    from irsctl.bench.turntable_readings import SET_UP_OPTIONS

    return (
        f"{path}: this is no measurement run, so it is taken for a turntable's table, which needs "
        "its surface. If it has no headings, name its columns, as in --columns "
        "azimuth,elevation,pattern,freq_hz,dbm. If it numbers its patterns, give their codebook "
        f"with --patterns. {SET_UP_OPTIONS}"
    )


def _print_cell(result: "irsctl.Calibrated", table: str, written: str) -> None:
    output.print_field("Readings", f"{result.readings} used, from {table}")
    for heading, lines in (
        ("Cell", result.cell),
        ("Coupling", [result.coupling]),
        ("Set-up", result.set_up),
        ("Held out", result.checks),
        ("Uncertainty", [f"{result.uncertainty:.3f} rms in each reflection"]),
        ("Not known", result.unknowable),
        ("Verdict", [result.verdict]),
    ):
        for number, line in enumerate(lines):
            output.print_field("" if number else heading, line)
    output.print_files([written, *filter(None, [result.picture])])
    print_next_step(result, written)
    if result.synthetic:
        print("Synthetic: no hardware was measured.")
