"""irsctl setup."""

from typing import Any

import numpy as np
from typer import Context

import irsctl
from irsctl.assembly import daemon_url, load_aperture, naming_the_demo
from irsctl.beams.sources import source_in
from irsctl.cli import output
from irsctl.cli.meter import MeterOptions, Settle
from irsctl.cli.options import (
    DeviceOptions,
    Json,
    SourceOptions,
    SurfaceOptions,
    is_file,
    with_groups,
)
from irsctl.cli.setup_options import INSTRUMENT_KEY_OF, KEY_OF, SetupFile, typed_options
from irsctl.errors import InputError
from irsctl.instruments.instrument import checked_reading
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.aperture import levels_db
from irsctl.model.units import numbers, show_frequency
from irsctl.model.validation import parsed, validated
from irsctl.setup_file import DEFAULT_NAME, READING_KEYS, SOURCE_KEYS, changed_setup, load_setup
from irsctl.support.files import write_text
from irsctl.support.level_text import show_level

_NOT_ASKED = "none, so only the port was opened. To test the board, run irsctl sweep --walk rows."


@with_groups
def setup(
    context: Context,
    model: SurfaceOptions,
    device: DeviceOptions,
    source: SourceOptions,
    meter: MeterOptions,
    settle: Settle = 0,
    setup: SetupFile = None,
    as_json: Json = False,
) -> None:
    """Describe your bench once, in irsctl.toml; or check that bench.

    With options, it writes them into the file, and keeps the file's other lines. An empty value,
    as in --calibration "", removes that key. Without options, it opens the surface, the tiles and
    the instrument, and takes one reading. The states stay as they are.
    Every other command reads the file.

    \b
    Example:
      irsctl setup --surface open-source-ris --device /dev/ttyUSB0
      irsctl setup
    """
    path, typed = setup or DEFAULT_NAME, typed_options(context) - {"setup", "as_json"}
    if code := sorted(typed & {"driver", "measure"}):
        raise InputError(
            f"--{code[0]}: a set-up file never names code or a program, so that reading one is "
            "safe. Give this option to each command."
        )
    if typed:
        _write(path, {name: value for name, value in context.params.items() if name in typed})
        if as_json:
            output.print_json({"file": path})
        else:
            output.print_files([path])
            print(f"To check the bench, run irsctl setup{f' --setup {path}' if setup else ''}")
    elif is_file(path):
        _check(path, as_json)
    else:
        raise InputError(
            f"{path}: there is no such file. To write it, give options such as --surface and "
            "--device."
        )


def _write(path: str, options: dict[str, Any]) -> None:
    keys = {KEY_OF[name]: value for name, value in options.items() if name in KEY_OF}
    meter = {
        INSTRUMENT_KEY_OF[name]: value for name, value in options.items() if name not in KEY_OF
    }
    keys |= {key: list(parsed(key, numbers, keys[key])) for key in SOURCE_KEYS if keys.get(key)}
    if devices := keys.get("device"):
        keys["device"] = devices[0] if len(devices) == 1 else list(devices)
    changed, text = changed_setup(path, keys, meter)
    found = changed.keys
    if "surface" in found:  # a mistyped name shows now, and not at the next command
        aperture = load_aperture(
            found["surface"], found.get("calibration"), found.get("frequency_hz")
        )
        if source := source_in(found):
            aperture.check_source(source)
    elif "calibration" in found:
        from irsctl.formats.calibrations import read_calibration

        read_calibration(found["calibration"], None)
    write_text(path, text)


def _check(path: str, as_json: bool) -> None:
    """Each part is printed as it passes, so that an error follows the last sound part."""
    described, report = load_setup(path), dict[str, Any]()

    def passed(part: str, words: object) -> None:
        report[part.lower()] = str(words)
        if not as_json:
            output.print_field(part, words)

    device = described.keys.get("device")
    is_stated = "surface" in described.keys or daemon_url(device)
    addresses = None if is_stated else device if isinstance(device, list) else [device]
    with naming_the_demo(addresses, "--surface"), irsctl.open(setup=path) as irs:
        rig = irs._rig  # noqa: SLF001 - the checks are those of the Python interface
        passed("Surface", f"{rig.aperture}{'' if is_stated else ' (assumed; give --surface)'}")
        passed("Calibration", rig.aperture.table.title)
        if source := source_in(described.keys):
            rig.aperture.check_source(source)
        passed("Source", output.source_words(source, rig.aperture.surface))
        tiles = irs.tiles()
        states = rig.tiles.call(rig.tiles.wall.read)  # opening a port asks no described board
        passed("Tiles", " and ".join(map(str, tiles)))
        if states is not None:
            passed("Read-back", "answers")
        elif rig.tiles.wall.answers_later:
            passed("Read-back", f"not confirmed: {rig.tiles.why_unknown}")
        else:
            passed("Read-back", _NOT_ASKED)
        if described.instrument:
            with irs.instrument() as meter:
                passed("Instrument", meter.name)
                read = validated(ReadingOptions, described.only(*READING_KEYS)).reader(meter)
                passed("Reading", _reading_words(checked_reading(read()), meter, irs.frequency_hz))
        else:
            passed("Instrument", "none; give --instrument to take readings")
        if as_json:
            output.print_json(report | rig.tiles.to_json())
        elif irs.simulated:
            print("Simulated: no hardware was touched.")


def _reading_words(values: np.ndarray, meter: "irsctl.Instrument", frequency_hz: float) -> str:
    """The level nearest to the surface's frequency, for the states that the tiles hold."""
    at, where = 0, ""
    if len(values) > 1:
        at = int(np.abs(np.asarray(meter.frequencies_hz) - frequency_hz).argmin())
        where = f" at {show_frequency(meter.frequencies_hz[at])}, one of {len(values)} points"
    level_db = levels_db(values[at]) if np.iscomplexobj(values) else values[at]
    return show_level(float(level_db)) + where
