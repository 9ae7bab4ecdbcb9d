"""From what the user names (surface, calibration, addresses) to the objects behind them."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, StrictBool

from irsctl.devices.addresses import open_link, port_identity
from irsctl.devices.board import Board, BoardDriver, is_board
from irsctl.devices.described import DescribedDriver
from irsctl.devices.dialogue import Dialogue
from irsctl.devices.driver import Driver, TileInfo, TileSetup
from irsctl.devices.link import Link, Opener
from irsctl.devices.native import NativeDriver
from irsctl.devices.open_source_ris import OpenSourceRisDriver
from irsctl.devices.wall import Wall
from irsctl.devices.workers import Workers
from irsctl.errors import DeviceError, InputError, warn
from irsctl.formats.native.surface_file import SurfaceLike, load_surface
from irsctl.instruments.instrument import Instrument, InstrumentSettings
from irsctl.model import unit_checks, units
from irsctl.model.aperture import Aperture
from irsctl.model.keywords import Hertz
from irsctl.model.reflections import ReflectionTable, array_table, ideal_table
from irsctl.model.request import Paths
from irsctl.model.surface import Surface
from irsctl.model.validation import Checked, parsed, validated
from irsctl.sim.line import Conditions, Line, line_for
from irsctl.sim.sim_link import SimLink, options_in
from irsctl.support.files import PathLike


class _HasSet(Protocol):
    def set(self, states: Any, /) -> object: ...


_OneTile = PathLike | _HasSet | Callable[..., object]
AddressLike = _OneTile | Sequence[_OneTile] | None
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
    coupling: bool = True,
) -> Aperture:
    loaded = load_surface(surface)
    chosen = loaded.calibration if calibration is None else calibration
    if chosen is None:
        table = ideal_table(loaded.surface.states)
    elif isinstance(chosen, ReflectionTable):
        table = chosen
    elif isinstance(chosen, str | os.PathLike):
        from irsctl.formats.calibrations import read_calibration

        table = read_calibration(chosen, loaded.surface)
    else:
        table = array_table(chosen, loaded.surface)
    if not coupling:
        table = replace(table, coupling=None)
    for message in table.warnings:
        warn(message)
    if frequency_hz is None:
        frequency_hz = loaded.surface.frequency_hz
    frequency_hz = parsed("frequency", units.frequency, frequency_hz)
    aperture = Aperture(loaded.name, loaded.surface, table, frequency_hz)
    for message in unit_checks.frequency_warnings(aperture):
        warn(message)
    return aperture


_DEMO_WAS_ASSUMED = " The surface was taken to be the demo, a 30x30 tile with irsctl's firmware."


@contextmanager
def naming_the_demo(addresses: Sequence[object] | None, option: str) -> Iterator[None]:
    """If a real tile at one of these `addresses` fails, say that it was taken for the demo."""
    try:
        yield
    except DeviceError as error:
        ports = [one for one in addresses or () if isinstance(one, str) and not is_simulated(one)]
        if ports and not daemon_url(ports) and str(error).startswith(tuple(ports)):
            finding = str(error).partition(_DEMO_WAS_ASSUMED)[0]  # an outer caller's option wins
            error.args = (f"{finding}{_DEMO_WAS_ASSUMED} For any other board, give {option}.",)
        raise


def daemon_url(given: object) -> str | None:
    """The one address, if it is a daemon's."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    is_url = isinstance(given, str) and given.lower().startswith(("http://", "https://"))
    return str(given) if is_url else None


def warn_of_unused_model(surface: object, calibration: object, frequency: object) -> None:
    if surface != "demo" or calibration is not None or frequency is not None:
        warn("the daemon's own surface, calibration and frequency are used, and not those given.")


def tile_addresses(surface: Surface, given: AddressLike) -> list[str | Board] | None:
    """An address or a board for each tile; None if neither the caller nor the surface names any."""
    count = len(surface.all_tiles)
    if given is None and not (given := _named_devices(surface)):
        return None
    if isinstance(given, type):
        given = driven_by(surface, given, None)
    listed = given if isinstance(given, list | tuple) else [given]
    addresses = [_address_or_board(one) for one in listed]
    can_share = surface.can_share_link
    if len(addresses) == 1 and isinstance(only := addresses[0], str):
        addresses *= count if can_share or is_simulated(only) else 1
    if len(addresses) != count:
        raise InputError(
            f"device: there are {len(addresses)} address(es) for {count} tile(s). Give one for "
            "each tile, in the surface file's order, or name them in the file."
        )
    places = [
        (_identity(address), tile.number if can_share and isinstance(address, str) else None)
        for address, tile in zip(addresses, surface.tile_facts, strict=True)
        if count > 1
    ]
    for index, place in enumerate(places):
        if (first := places.index(place)) < index:
            pair = f"tiles {first} ({addresses[first]}) and {index} ({addresses[index]})"
            if isinstance(addresses[index], Board):
                raise InputError(f"{pair} are the same board. Give each tile its own.")
            fix = "Give each tile its own."
            if surface.custom:
                fix = "To share it, send ${tile} in `set` and `read`, and number the tiles."
            raise InputError(f"{pair} name the same port. {fix}")
    return addresses


def driven_by(surface: Surface, code: Any, devices: Sequence[str] | None) -> list[Any]:
    """The boards of a --driver. A class is made for each tile, with the text of its device."""
    if isinstance(code, type):
        named = devices or _named_devices(surface)
        return [Board(code, device) for device in named] or [Board(code)]
    if devices:
        raise InputError("device: this driver is no class, so it takes none. Drop --device.")
    boards = list(code) if isinstance(code, list | tuple) else [code]
    if not all(map(is_board, boards)):
        raise InputError(
            f"driver: {code!r:.60} is no tile. Name a class or an object with set(states), a "
            "function, or a list of them."
        )
    return boards


def _named_devices(surface: Surface) -> list[str]:
    named = [tile.device for tile in surface.all_tiles]
    if any(named) and None in named:
        raise InputError(
            f"tile {named.index(None)} has no device, but other tiles do. Name each tile's."
        )
    return [device for device in named if device]


def _address_or_board(given: object) -> str | Board:
    if isinstance(given, Board) or is_board(given):
        return given if isinstance(given, Board) else Board(given)
    if not (isinstance(given, str | os.PathLike) and (address := os.fsdecode(given).strip())):
        raise InputError(
            f"device: {given!r:.60} is no address. Give a port's name, {SIMULATED}, a function, "
            "or an object with set(states)."
        )
    if daemon_url(address):
        raise InputError(
            f"{address}: this is a daemon, but the tiles' own address is needed here. In Python, "
            "use irsctl.connect for a daemon."
        )
    return address


def _identity(address: str | Board) -> object:
    if isinstance(address, Board):
        return id(address.code), address.device
    return object() if is_simulated(address) else port_identity(address)


def build_wall(
    surface: Surface, addresses: Sequence[str | Board] | None, options: LinkOptions
) -> tuple[Wall, list[Line]]:
    """The wall, not yet connected, and the lines to those of its tiles that are at sim://."""
    drivers: list[Driver] = []
    lines, thread = [], Workers(1)
    dialogues: dict[object, Dialogue] = {}
    addresses = addresses or [SIMULATED] * len(surface.all_tiles)
    for index, (tile, address) in enumerate(zip(surface.all_tiles, addresses, strict=True)):
        shape, baud = tile.firmware_shape, options.baud or surface.baud
        setup = TileSetup(
            str(address), shape, surface.output_bits, baud, options.timeout_s, options.verify
        )
        if isinstance(address, Board):
            drivers.append(BoardDriver(setup, address, thread, tile.output_shape, index))
            continue
        opener: Opener = partial(open_link, address, baud)
        if is_simulated(address):
            lines.append(line := line_for(surface, index, options_in(address, Conditions)))
            opener = partial(_open_simulated, line)
            setup = replace(setup, baud=line.conditions.baud or 100_000_000)
        if surface.protocol == "native":
            rows, columns, bits = surface.native_layout(tile)
            drivers.append(NativeDriver(replace(setup, shape=(rows, columns), bits=bits), opener))
        elif surface.protocol == "open-source-ris":
            drivers.append(OpenSourceRisDriver(setup, opener))
        else:
            script = surface.scripts[index]
            link = _identity(address) if len(addresses) > 1 else None
            dialogue = dialogues.setdefault(link, Dialogue(setup, script, opener))
            serial = str(script.tile.number) if script.names_the_tile else ""
            info = TileInfo(address, "custom", serial, *shape, setup.bits, is_simulated(address))
            drivers.append(DescribedDriver(setup, script, dialogue, info))
    return Wall(surface, drivers), lines


def build_instrument(
    aperture: Aperture,
    lines: Sequence[Line],
    address: object,
    settings: Mapping[str, Any],
    paths: Mapping[str, Any],
) -> Instrument:
    """Open an instrument, a user's recorder, or at sim:// a bench that sees the tiles on `lines`.

    `settings` are the keys of `InstrumentSettings`, where None means the default. `paths` places
    the simulated bench's antennas; a real instrument refuses those keys.
    """
    # Imported here, so that commands which take no readings start without them.
    from irsctl.instruments.opening import open_instrument, radio_meter, refuse_radio_keys
    from irsctl.sim.recorder import RATE_HZ, SimulatedRadio
    from irsctl.sim.rf_bench import AsMeter, Bench, Flaws

    given = {key: value for key, value in settings.items() if value is not None}
    if not (isinstance(address, str) and is_simulated(address)):
        checked = validated(InstrumentSettings, {**given, **paths})
        return open_instrument(address, checked, aperture.frequency_hz)
    if len(lines) != len(aperture.surface.all_tiles):
        raise InputError(
            "instrument: sim:// can only see tiles that are at sim:// too. For tiles in "
            "another process, use irsctl simulate --bench."
        )
    checked = validated(InstrumentSettings, given)
    bench = Bench(aperture, validated(Paths, paths), lines, options_in(address, Flaws))
    if checked.dwell_s:
        radio = SimulatedRadio(bench, checked.rate_hz or RATE_HZ, checked.offset_hz or 0)
        return radio_meter(radio, checked, aperture.frequency_hz)
    refuse_radio_keys(checked)
    if checked.span:
        bench.tune(np.linspace(*checked.span, checked.points).round(3))
    return AsMeter(bench) if checked.query else bench


def is_simulated(address: str) -> bool:
    return address.lower().startswith(SIMULATED)


def _open_simulated(line: Line, timeout_s: float) -> Link:
    return SimLink(line)
