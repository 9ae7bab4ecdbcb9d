"""irsctl surface."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from irsctl.assembly import load_aperture
from irsctl.cli import output
from irsctl.cli.options import Json, given, is_file, text, with_groups
from irsctl.errors import InputError
from irsctl.formats.native.surface_file import load_surface
from irsctl.formats.native.surface_writing import keys_of, starter
from irsctl.model import units
from irsctl.model.aperture import Aperture
from irsctl.model.mounting import DUMMY, Tile
from irsctl.model.surface import Surface
from irsctl.model.validation import parsed, validated
from irsctl.support.files import write_text

_HALF_POWER = 0.886  # of the wavelength over the size, for an evenly lit line
_SKETCH = {
    "open_wait_s": 2,
    "set": [{"send": "P${digits}\n", "expect_line": "OK"}],
    "read": {"send": "?\n", "expect_line": "S${digits}"},
    "fail": ["ERR"],
}


@dataclass
class Starter:
    rows: Annotated[int | None, text("N", "The size of a new surface. Default: 16.")] = None
    columns: Annotated[int | None, text("N", "The size of a new surface. Default: 16.")] = None
    pitch: Annotated[
        str | None,
        text("X[,Y]", "The spacing of the elements in metres. Default: half a wavelength."),
    ] = None
    states: Annotated[
        int | None, text("N", "The number of states of each element. Default: 2.")
    ] = None
    protocol: Annotated[
        str | None, text("NAME", "The tiles' protocol: native, open-source-ris or custom.")
    ] = None
    circle: Annotated[
        bool, Option("--circle", help="Keep only the elements in the largest circle that fits.")
    ] = False
    transmissive: Annotated[
        bool, Option("--transmissive", help="The wave passes through, from a source behind.")
    ] = False

    def keys(self, preset: str | None, frequency: str | None) -> dict[str, Any]:
        keys: dict[str, Any] = {"format": 1, "frequency_hz": 5.8e9, "rows": 16, "columns": 16}
        keys |= {"pitch_m": None, "states": 2, "protocol": "native"}
        if preset:
            keys |= keys_of(load_surface(preset).surface)
        if frequency:
            keys["frequency_hz"] = parsed("frequency", units.frequency, frequency)
        keys |= given(self)
        half_wave = float(f"{units.LIGHT_M_PER_S / keys['frequency_hz'] / 2:.3g}")
        pitch = parsed("pitch", units.numbers, keys.pop("pitch", keys["pitch_m"] or half_wave))
        keys["pitch_m"] = pitch * 2 if len(pitch) == 1 else pitch
        if keys["protocol"] == "custom":
            keys = {**keys, "baud": keys.get("baud", 115200), "custom": keys.get("custom", _SKETCH)}
        return _rounded(keys) if keys.pop("circle", False) else keys


def _rounded(keys: dict[str, Any]) -> dict[str, Any]:
    """These keys, with every element outside the inscribed circle marked absent.

    The absent elements get no outputs, unless the board has a wiring of its own.
    """
    full = validated(Surface, keys)
    is_inside = np.hypot(*full.geometry.centres_m.T) <= full.geometry.size_m.min() / 2
    if is_inside.all():
        return keys
    keys = keys | {"absent": np.argwhere(~is_inside.reshape(full.shape)).tolist()}
    if full.tiles or full.protocol == "open-source-ris":
        return keys
    return keys | {"tiles": [{"order": np.flatnonzero(is_inside).tolist()}]}


@with_groups
def surface(
    new: Starter,
    name: Annotated[
        str | None,
        Argument(
            metavar="[FILE|PRESET]", help="The surface file or preset to check.", show_default=False
        ),
    ] = None,
    to_file: Annotated[
        str | None,
        text(
            "FILE",
            "Write a new surface file. If you name a preset, the file starts from that.",
            "-o",
            "--output",
        ),
    ] = None,
    named: Annotated[
        str | None,
        text("FILE|PRESET", "Another way to name the surface file or preset.", "--surface"),
    ] = None,
    frequency: Annotated[str | None, text("HZ", "The frequency, as 5.8e9 or 5.8GHz.")] = None,
    as_json: Json = False,
) -> None:
    """Check a surface file and describe it, or write a starter file. It touches no device.

    \b
    Example:
      irsctl surface -o mine.toml --rows 10 --columns 12 --frequency 5.8GHz --protocol custom
      irsctl surface open-source-ris
    """
    name = name or named
    if to_file:
        if is_file(to_file):
            raise InputError(f"{to_file}: this file exists. Choose another name, or remove it.")
        if name and is_file(name):
            raise InputError(f"{name}: a starter comes from a preset. Copy this file instead.")
        validated(Surface, keys := new.keys(name, frequency))
        write_text(name := to_file, starter(keys))
    elif given(new):
        raise InputError(f"--{next(iter(given(new)))} is for a new file. Give -o FILE, or drop it.")
    elif not name:
        raise InputError("give a file or a preset to check, or -o FILE to write a starter file.")
    aperture = load_aperture(name, None, frequency)
    facts = _facts(aperture)
    if as_json:
        output.print_json(facts)
    else:
        _print(aperture, facts)
        output.print_files([to_file] if to_file else None)


def _facts(aperture: Aperture) -> dict[str, Any]:
    described, wavelength_m = aperture.surface, 2 * math.pi / aperture.wavenumber
    size_m = described.geometry.size_m.tolist()
    widths, diameter_m, more = aperture.lobe_widths, math.hypot(*size_m), dict[str, Any]()
    if described.absent:
        # An evenly lit aperture has nearly the beamwidth of a rectangle with its second moments.
        centres, pitch = described.geometry.centres_m[aperture.present], np.array(described.pitch_m)
        widths = wavelength_m / np.sqrt(12 * centres.var(axis=0) + pitch**2)
        diameter_m = 2 * np.hypot(*(np.abs(centres - centres.mean(axis=0)) + pitch / 2).T).max()
        more["elements"] = described.element_count
    if described.transmissive:
        more["transmissive"] = True
    halves = (_HALF_POWER * width / 2 for width in widths.tolist())
    return more | {
        "frequency_hz": aperture.frequency_hz,
        "size_m": size_m,
        "pitch_wavelengths": [pitch / wavelength_m for pitch in described.pitch_m],
        "beamwidth_deg": [2 * math.degrees(math.asin(min(1, half))) for half in halves],
        "far_field_m": 2 * diameter_m**2 / wavelength_m,
        "control_lines": len(aperture.lines),
        "calibration": aperture.table.title,
        "protocol": described.protocol,
        "tiles": [_wiring(tile, described) for tile in described.all_tiles],
    }


def _wiring(tile: Tile, described: Surface) -> dict[str, Any]:
    """`outputs` has the row and column that each drives, or None."""
    elements, inverted = tile.outputs(described.shape)
    return {
        "device": tile.device,
        "origin": tile.origin,
        "shape": tile.shape,
        "outputs": [
            divmod(e, described.columns) if e != DUMMY and described.is_present[e] else None
            for e in elements.tolist()
        ],
        "inverted": int(inverted.sum()),
    }


def _print(aperture: Aperture, facts: dict[str, Any]) -> None:
    field, described = output.print_field, aperture.surface
    output.print_model(aperture)
    field("Size", "{:.3g} by {:.3g} m".format(*facts["size_m"]))
    if described.absent:
        field(
            "Elements", f"{described.element_count}, and {len(described.absent)} places are empty"
        )
    if described.transmissive:
        field("Source", "behind the surface, which is transmissive")
    pitch = "{:.2f} by {:.2f} wavelengths".format(*facts["pitch_wavelengths"])
    if (
        sine := 1 / max(facts["pitch_wavelengths"]) - 1
    ) < 0.98 and described.lattice != "triangular":
        pitch += f"; the beam repeats from {math.degrees(math.asin(max(sine, 0))):.0f} degrees on"
    field("Pitch", pitch)
    widths = "{:.1f} degrees in azimuth and {:.1f} in elevation".format(*facts["beamwidth_deg"])
    field("Beamwidth", f"{widths}, straight ahead")
    field(
        "Far field",
        f"from {facts['far_field_m']:.3g} m. Nearer antennas are better given as points.",
    )
    field("Protocol", f"{described.protocol}, {facts['control_lines']} control lines")
    for number, tile in enumerate(facts["tiles"]):
        places = [str(place or "none") for place in tile["outputs"]]
        shown = places if len(places) <= 6 else [*places[:3], "...", places[-1]]
        if set(shown) == {"none", "..."} and described.absent:
            first = next(index for index, place in enumerate(places) if place != "none")
            shown = [f"none for the first {first}", *places[first : first + 3], "..."]
        where = "{}x{} at {}".format(*tile["shape"], tile["origin"])
        marks = f", {tile['inverted']} inverted" if tile["inverted"] else ""
        device = f", on {tile['device']}" if tile["device"] else ""
        field(f"Tile {number}", f"{where}{device}: {len(places)} outputs{marks}")
        field("", f"they drive (row, column) {', '.join(shown)}")
    print("Rows count from the top and columns from the left, seen from the front.")
