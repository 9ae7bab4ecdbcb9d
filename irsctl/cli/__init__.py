"""The `irsctl` command: thin fronts over the controller."""

import errno
import io
import logging
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from irsctl.cli import (
    calibration_commands,
    codebook_commands,
    find_commands,
    fit_command,
    measure_command,
    optimize_command,
    pattern_command,
    play_command,
    predict_commands,
    serve_command,
    setup_command,
    simulate_command,
    steer_command,
    surface_command,
    tile_commands,
)
from irsctl.cli.help import SectionedCommand
from irsctl.cli.setup_options import with_setup
from irsctl.errors import DeviceError, IrsError, IrsWarning, noted

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _add(group: typer.Typer, command: Callable[..., None], name: str | None = None) -> None:
    """The list of commands shows each one's whole first sentence."""
    summary = (command.__doc__ or "").partition("\n")[0]
    whole = command if command is setup_command.setup else with_setup(command)
    group.command(name, cls=SectionedCommand, short_help=summary)(whole)


for _command in (
    setup_command.setup,
    steer_command.steer,
    tile_commands.apply,
    tile_commands.status,
    tile_commands.devices,
    surface_command.surface,
    codebook_commands.sweep,
    codebook_commands.codebook,
    play_command.play,
    pattern_command.pattern,
    predict_commands.lobes,
    predict_commands.prephase,
    find_commands.find,
    find_commands.track,
    optimize_command.optimize,
    simulate_command.simulate,
    serve_command.serve,
):
    _add(app, _command)

_calibration = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
_add(_calibration, calibration_commands.import_, "import")
for _command in (calibration_commands.show, measure_command.measure, fit_command.fit):
    _add(_calibration, _command)
app.add_typer(
    _calibration,
    name="calibration",
    help="Import, inspect, measure or fit a calibration.\n\n"
    "\b\nExample:\n  irsctl calibration show cal.csv",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"irsctl {version('irsctl')}")
        raise typer.Exit


@app.callback()
def _root(
    debug: Annotated[
        bool,
        typer.Option(
            "--debug",
            help="Show the bytes exchanged with the tiles, and tracebacks. Any command takes it.",
        ),
    ] = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Steer, drive and calibrate intelligent reflecting surfaces.

    Exit status: 0 done, 2 bad input, 3 device or instrument fault.

    \b
    Example:
      irsctl steer --to 30,0 --source-point 0,0,0.5
    """


def run(arguments: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        # Redirected output on Windows is cp1252, and a file's name may hold any character.
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")
    if debug := "--debug" in arguments:
        logging.basicConfig(format="%(relativeCreated)9.1f ms  %(message)s")
        logging.getLogger("irsctl").setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings(), noted():
            warnings.simplefilter("default", IrsWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            app([argument for argument in arguments if argument != "--debug"], prog_name="irsctl")
    except SystemExit as done:
        return int(done.code or 0)
    except Exception as error:
        if _is_closed_pipe(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        if debug:
            logging.getLogger("irsctl").exception("Traceback for --debug:")
        if not isinstance(error, IrsError):
            _report(
                "error", f"a bug in irsctl: {error!r}. Please report it, with --debug's output."
            )
            return 1
        _report("error", error)
        return 3 if isinstance(error, DeviceError) else 2
    return 0


def _is_closed_pipe(error: Exception) -> bool:
    """Whether the reader has gone, as after `| head`. Windows calls that an invalid argument."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (is_invalid and sys.platform == "win32")


def _report(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)
