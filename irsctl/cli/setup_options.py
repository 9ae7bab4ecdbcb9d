"""Every command takes the set-up file's values for the options that it is not given."""

import inspect
import os
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Context, Option

from irsctl.assembly import naming_the_demo
from irsctl.cli.meter import KEYWORD_OF
from irsctl.cli.options import text
from irsctl.errors import InputError, warn
from irsctl.setup_file import DEFAULT_NAME, SOURCE_KEYS, Setup, is_surface_file, load_setup

SetupFile = Annotated[
    str | None,
    text("FILE", f"The set-up file. Default: {DEFAULT_NAME} in this folder, if there is one."),
]
_NoSetup = Annotated[bool, Option("--no-setup", help=f"Ignore {DEFAULT_NAME}.")]

# For each part of a set-up, from a command's parameter to the file's key.
_SURFACE = {"surface": "surface"}
_MODEL = _SURFACE | {"frequency": "frequency_hz"}
_CALIBRATION = {"calibration": "calibration", "coupling": "coupling"}
_TILES = {"device": "device", "baud": "baud", "timeout": "timeout_s", "verify": "verify"}
_SOURCE = {key: key for key in SOURCE_KEYS}
_READINGS = {"settle": "settle_s", "settle_s": "settle_s", "unit": "unit", "discard": "discard"}
KEY_OF = _MODEL | _CALIBRATION | _TILES | _SOURCE | _READINGS
INSTRUMENT_KEY_OF = {"instrument": "address", "measure_timeout": "timeout_s"} | KEYWORD_OF


def with_setup(command: Callable[..., None]) -> Callable[..., None]:
    """Adds --setup and --no-setup to a command whose options are all keywords."""

    @wraps(command)
    def call(context: Context, setup: str | None, no_setup: bool, **values: Any) -> None:
        typed = typed_options(context)
        filled = _from_setup(command.__name__, _chosen(setup, no_setup), values, typed)
        values |= filled
        is_assumed = "device" in values and "surface" not in typed | filled.keys()
        with naming_the_demo(values["device"] if is_assumed else None, "--surface"):
            command(**values)

    added = {"context": Context, "setup": SetupFile, "no_setup": _NoSetup}
    defaults = {"setup": None, "no_setup": False}
    kind, empty = inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.empty
    parameters = [one.replace(kind=kind) for one in inspect.signature(command).parameters.values()]
    parameters += [
        inspect.Parameter(name, kind, default=defaults.get(name, empty), annotation=annotation)
        for name, annotation in added.items()
    ]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {one.name: one.annotation for one in parameters}
    return call


def typed_options(context: Context) -> set[str]:
    """The parameters that the user gave, even if with their default values."""
    sources = ((name, context.get_parameter_source(name)) for name in context.params)
    return {name for name, source in sources if source and source.name == "COMMANDLINE"}


def _chosen(path: str | None, no_setup: bool) -> Setup:
    if path is not None and no_setup:
        raise InputError("give either --setup or --no-setup.")
    if path is not None:
        return load_setup(path)
    if no_setup or not os.path.isfile(DEFAULT_NAME) or is_surface_file(DEFAULT_NAME):  # noqa: PTH113
        return Setup()
    print(f"Using the set-up in {DEFAULT_NAME}.", file=sys.stderr)
    return load_setup(DEFAULT_NAME)


def _from_setup(
    command: str, setup: Setup, values: dict[str, Any], typed: set[str]
) -> dict[str, Any]:
    """The options that this use of the command takes from the set-up."""
    key_of, takes_readings = _parts_for(command, setup, values)
    found = {name: setup.keys[key] for name, key in key_of.items() if key in setup.keys}
    if takes_readings:
        found |= {name: setup.keys[key] for name, key in _READINGS.items() if key in setup.keys}
        own = {} if "measure" in typed else setup.instrument
        found |= {name: own[key] for name, key in INSTRUMENT_KEY_OF.items() if key in own}
    if isinstance(found.get("device"), str):
        found["device"] = [found["device"]]
    if found.get("coupling"):  # as an option, it would demand a calibration with coupling
        del found["coupling"]
    replaced = typed | ({*SOURCE_KEYS} if typed & {*SOURCE_KEYS} else set())
    return {name: value for name, value in found.items() if name in values.keys() - replaced}


def _parts_for(command: str, setup: Setup, values: dict[str, Any]) -> tuple[dict[str, str], bool]:
    """The keys that apply, apart from those for readings; and whether readings are taken."""
    everything = _MODEL | _CALIBRATION | _TILES | _SOURCE
    match command:
        case "surface":
            is_new = values["name"] or values["to_file"]
            return ({} if is_new else {"named": "surface"}), False
        case "import_":
            return _SURFACE, False
        case "simulate":
            return _MODEL | _SOURCE, False
        case "measure":
            own = _MODEL | _TILES | _SOURCE | _unit_cell(setup, values["to_file"])
            is_typed = values["instrument"] or values["measure"]
            return own, is_typed or not (setup.instrument and _is_measured(values))
        case "fit":
            from irsctl.bench.refit import is_table

            own = _MODEL | _SOURCE if is_table(values["runs"]) else _SURFACE
            return own | _unit_cell(setup, values["to_file"]), False
        case "steer":
            own = _MODEL | _CALIBRATION | _TILES if values["channels"] else everything
            return own, values["align"]
        case "sweep":
            return everything, not values["walk"] or bool(values["log"] or values.get("plot"))
    return everything, not values.get("from_log")


def _is_measured(values: dict[str, Any]) -> bool:
    """A finished run is only fitted again, perhaps under corrections. A warning then says so."""
    from irsctl.bench.calibrate import run_path
    from irsctl.bench.run_plan import is_finished
    from irsctl.formats.native.run_file import Run

    if not ((run := Run.load(run_path(values["to_file"], values["run"]))) and is_finished(run)):
        return False
    warn(
        f"{run.path} is finished, so it is only fitted again. To take new readings, give another "
        "name after -o."
    )
    return True


def _unit_cell(setup: Setup, output: str) -> dict[str, str]:
    """A new calibration starts from a unit cell, but never from an earlier one of each element."""
    from irsctl.formats.calibrations import read_calibration

    path = setup.keys.get("calibration")
    if not path or os.path.realpath(path) == os.path.realpath(output):
        return {}
    return {} if read_calibration(path, None).per_element else {"calibration": "calibration"}
