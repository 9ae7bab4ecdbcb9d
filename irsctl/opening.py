"""`irsctl.open`: from a bench's description to its controller."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from irsctl.assembly import (
    SIMULATED,
    AddressLike,
    CalibrationLike,
    LinkOptions,
    build_wall,
    daemon_url,
    load_aperture,
    naming_the_demo,
    tile_addresses,
    warn_of_unused_model,
)
from irsctl.controller import Controller
from irsctl.errors import noted, warn
from irsctl.formats.native.surface_file import SurfaceLike
from irsctl.model.keywords import Hertz, Integer
from irsctl.model.validation import switch, validated
from irsctl.rig import Rig
from irsctl.setup_file import Setup, load_setup
from irsctl.support.files import PathLike
from irsctl.support.signatures import keywords_of, public

_Open = TypeVar("_Open", bound=Callable[..., Controller])


def _with_setup(function: _Open) -> _Open:
    """Gives `open` the set-up file's values for the arguments that its caller left out."""
    names = keywords_of(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Controller:
        if keywords.get("setup") is None:
            return function(*arguments, **keywords)
        setup = load_setup(keywords["setup"])
        given = dict(zip(names, arguments, strict=False)) | keywords | {"setup": setup}
        if given.get("address") is None:
            given["address"] = setup.keys.get("device")
        return function(**setup.only(*names) | given)

    return cast(_Open, call)


@public
@_with_setup
def open(
    address: AddressLike = None,
    surface: SurfaceLike = "demo",
    calibration: CalibrationLike = None,
    *,
    frequency_hz: Hertz | None = None,
    baud: Integer | None = None,
    timeout_s: float = 5.0,
    verify: bool = True,
    coupling: bool = True,
    setup: PathLike | None = None,
) -> "Controller":
    """Connect to a surface's tiles, leaving their states as they are.

    `address` is a port, a pyserial URL, `usb://VID:PID[/SERIAL]`, `ble://NAME` or `sim://`; or a
    function that latches an array of states; or an object with `set(states)`, and perhaps `read()`
    and `close()`; or a list with one of these for each tile. Leave it out if the surface file names
    the tiles. `surface` is a preset, a TOML file or a mapping with that file's keys. `calibration`
    is a table's path, or an array of reflections. `timeout_s` is each call's deadline.
    `verify=False` skips the read-back where that is a step of its own. `coupling=False` ignores
    any coupling in the calibration.

    `setup` is a set-up file, which supplies the arguments that you leave out. The controller's
    calls then take the source, `settle_s`, `unit` and `discard` from it, and `instrument()` opens
    its instrument.
    """
    described = setup if isinstance(setup, Setup) else Setup()  # as `_with_setup` has read it
    if setup and (url := daemon_url(address)):
        from irsctl.client import remote_rig

        with noted() as notes:
            warn_of_unused_model(surface, calibration, frequency_hz)
            return _controller(remote_rig(url), described, notes)
    with noted() as notes:
        aperture = load_aperture(surface, calibration, frequency_hz, switch("coupling", coupling))
        options = validated(LinkOptions, {"baud": baud, "timeout_s": timeout_s, "verify": verify})
        if not (addresses := tile_addresses(aperture.surface, address)):
            warn(
                "No address was given, so no hardware is touched. "
                f'Pass "{SIMULATED}" if you meant it.'
            )
    rig = Rig(aperture, *build_wall(aperture.surface, addresses, options))
    rig.uses_coupling = coupling
    try:
        with naming_the_demo(addresses if aperture.name == "demo" else None, "surface="):
            rig.tiles.connect()
    except BaseException:
        rig.tiles.close()
        raise
    return _controller(rig, described, notes)


def _controller(rig: Rig, setup: Setup, notes: list[str]) -> Controller:
    rig.defaults = setup.keys | {"instrument": setup.instrument}
    return Controller(rig, notes)
