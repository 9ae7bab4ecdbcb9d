"""From what the user names (surface, calibration, addresses) to an aperture and a wall."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Annotated

from numpy.typing import ArrayLike
from pydantic import Field, StrictBool

from irsctl.devices.addresses import open_link, port_identity
from irsctl.devices.driver import TileSetup
from irsctl.devices.link import Link
from irsctl.devices.wall import Wall
from irsctl.errors import InputError, warn
from irsctl.formats.surface_file import SurfaceLike, load_surface
from irsctl.model import units
from irsctl.model.aperture import Aperture
from irsctl.model.keywords import Hertz
from irsctl.model.reflections import ReflectionTable, array_table, ideal_table
from irsctl.model.surface import Surface
from irsctl.model.validation import Checked, parsed
from irsctl.sim.line import Conditions, Line, line_for
from irsctl.sim.sim_link import SimLink, options_in
from irsctl.support.files import PathLike

AddressLike = PathLike | Sequence[PathLike] | None
CalibrationLike = PathLike | ArrayLike | None

SIMULATED = "sim://"


class LinkOptions(Checked):
    baud: Annotated[int, Field(ge=300, le=100_000_000)] | None = None
    timeout_s: Annotated[float, Field(gt=0, le=3600)] = 5.0
    verify: StrictBool = True


def load_aperture(
    surface: SurfaceLike | Surface,
    calibration: CalibrationLike | ReflectionTable,
    frequency_hz: Hertz | None,
) -> Aperture:
    loaded = load_surface(surface)
    chosen = loaded.calibration if calibration is None else calibration
    if chosen is None:
        table = ideal_table(loaded.surface.states)
    elif isinstance(chosen, ReflectionTable):
        table = chosen
    elif isinstance(chosen, str | os.PathLike):
        from irsctl.formats.calibration_file import read_calibration

        table = read_calibration(chosen, loaded.surface)
    else:
        table = array_table(chosen, loaded.surface)
    for message in table.warnings:
        warn(message)
    if frequency_hz is None:
        frequency_hz = loaded.surface.frequency_hz
    frequency_hz = parsed("frequency", units.frequency, frequency_hz)
    return Aperture(loaded.name, loaded.surface, table, frequency_hz)


def tile_addresses(surface: Surface, given: AddressLike) -> list[str] | None:
    """One address for each tile; None if neither the caller nor the surface names any."""
    count = len(surface.all_tiles)
    if given is None:
        named = [tile.device for tile in surface.all_tiles]
        if not any(named):
            return None
        if None in named:
            raise InputError(
                f"tile {named.index(None)} has no device, but other tiles do. Name each tile's."
            )
        given = [str(device) for device in named]
    listed = given if isinstance(given, list | tuple) else [given]
    addresses = [
        os.fspath(one).strip() if isinstance(one, str | os.PathLike) else "" for one in listed
    ]
    if not all(addresses):
        raise InputError(f"device: {given!r} is no address. Give a port's name, or {SIMULATED}.")
    if addresses[0].lower().startswith(("http://", "https://")):
        raise InputError(f"{addresses[0]}: this is a daemon. In Python, use irsctl.connect for it.")
    if len(addresses) == 1 and is_simulated(addresses[0]):
        return addresses * count
    if len(addresses) != count:
        raise InputError(
            f"device: there are {len(addresses)} address(es) for {count} tile(s). Give one for "
            "each tile, in the surface file's order, or name them in the file."
        )
    ports = [port_identity(address) for address in addresses] if count > 1 else []
    for index, port in enumerate(ports):
        if (first := ports.index(port)) < index and not is_simulated(addresses[index]):
            raise InputError(
                f"tiles {first} ({addresses[first]}) and {index} ({addresses[index]}) name the "
                "same port. Give each tile its own."
            )
    return addresses


def build_wall(
    surface: Surface, addresses: Sequence[str] | None, options: LinkOptions
) -> tuple[Wall, list[Line]]:
    """The wall, not yet connected, and the lines to those of its tiles that are at sim://."""
    setups, lines = [], []
    addresses = addresses or [SIMULATED] * len(surface.all_tiles)
    for index, (tile, address) in enumerate(zip(surface.all_tiles, addresses, strict=True)):
        baud = options.baud or surface.baud
        opener = partial(open_link, address, baud)
        if is_simulated(address):
            lines.append(line := line_for(surface, index, options_in(address, Conditions)))
            opener, baud = partial(_open_simulated, line), line.conditions.baud or 100_000_000
        shape, bits = tile.firmware_shape, surface.bits
        setups.append(
            TileSetup(address, opener, shape, bits, baud, options.timeout_s, options.verify)
        )
    return Wall(surface, setups), lines


def is_simulated(address: str) -> bool:
    return address.lower().startswith(SIMULATED)


def _open_simulated(line: Line, timeout_s: float) -> Link:
    return SimLink(line)
