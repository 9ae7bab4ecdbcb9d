"""irsctl apply, status and devices."""

import re
from typing import Annotated

from typer import Argument, Option

import irsctl
from irsctl.beams.codebook import Codebook
from irsctl.cli import output
from irsctl.cli.options import DeviceOptions, Json, SurfaceOptions, is_file, text, with_groups
from irsctl.devices.addresses import candidates
from irsctl.errors import InputError
from irsctl.formats.codebooks import load_codebook
from irsctl.model.aperture import Aperture
from irsctl.model.request import Aim
from irsctl.model.states import from_hex, to_hex
from irsctl.support.arrays import Ints

Index = Annotated[int | None, text("N", "Which of the file's patterns to use, counted from 0.")]


@with_groups
def apply(
    states: Annotated[
        str, Argument(help="The states as hex, or a file of hex, a CSV grid, JSON or .npy.")
    ],
    model: SurfaceOptions,
    device: DeviceOptions,
    index: Index = None,
    as_json: Json = False,
) -> None:
    """Latch the given states, and wait for the tiles to confirm them.

    \b
    Example:
      irsctl apply grid.csv --surface open-source-ris --device /dev/ttyUSB0
    """
    grid, _ = chosen_states(states, index, model.aperture)
    with device.rig(model.aperture) as rig:
        irsctl.Controller(rig).apply(grid)
    if as_json:
        output.print_json({"states": grid.tolist()} | rig.tiles.to_json())
    else:
        output.print_grid(grid, model.aperture.surface)
        output.print_confirmation(rig)


@with_groups
def status(
    model: SurfaceOptions,
    device: DeviceOptions,
    reset: Annotated[bool, Option("--reset", help="First reboot an Open Source RIS.")] = False,
    as_json: Json = False,
) -> None:
    """Ask the tiles who they are and which states they hold.

    \b
    Example:
      irsctl status --surface open-source-ris --device /dev/ttyUSB0
    """
    surface = model.aperture.surface
    with device.rig(model.aperture) as rig:
        irs = irsctl.Controller(rig)
        if reset:
            irs.reset()
        tiles, states = irs.tiles(), rig.tiles.call(rig.tiles.wall.read)
    if as_json:
        result: dict[str, object] = {"states": None, "hex": None}
        if states is not None:
            result = {
                "states": states.reshape(surface.shape).tolist(),
                "hex": to_hex(states, surface),
            }
        output.print_json(result | {"playing": rig.tiles.wall.plays} | rig.tiles.to_json(tiles))
    elif states is None:
        output.print_tiles("Opened", tiles)
        print(f"The states are unknown: {rig.tiles.why_unknown}")
    else:
        output.print_grid(states, surface)
        output.print_tiles("Read from", tiles)


def devices(as_json: Json = False) -> None:
    """List the serial ports and USB devices that could be tiles. Nothing is sent to them.

    \b
    Example:
      irsctl devices
    """
    found = candidates()
    if as_json:
        output.print_json({"devices": [one._asdict() for one in found]})
        return
    for one in found:
        port = f" on {one.port}" if one.port not in (None, one.address) else ""
        hint = "; use --surface open-source-ris" if "Open Source RIS" in one.description else ""
        print(f"{one.address:<32} {one.description}{port}{hint}")
    if not found:
        print("No serial port or USB bulk device was found. sim:// needs none.")


def chosen_states(given: str, index: int | None, aperture: Aperture) -> tuple[Ints, Aim | None]:
    """The (rows, columns) states that an argument names, and what a codebook made them for."""
    shape = aperture.surface.shape
    if re.fullmatch(r"\s*([!#]?0[xX][\w!#\s]*|[0-9a-fA-F]+)\s*", given) and not is_file(given):
        if index:
            raise InputError("index: hex holds one pattern. Drop --index.")
        return from_hex(given, aperture, "states").reshape(shape), None
    count = len((book := load_codebook(given, aperture)).states)
    if (index is None and count > 1) or not 0 <= (index or 0) < count:
        raise InputError(
            f"{given}: it holds {count} pattern(s). Choose with --index, 0 to {count - 1}."
        )
    return Codebook(book)[index or 0], book.aim_at(index or 0)
