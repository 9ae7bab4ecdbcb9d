"""`irsctl.open`: from a bench's description to its controller."""

from irsctl.assembly import (
    SIMULATED,
    AddressLike,
    CalibrationLike,
    LinkOptions,
    build_wall,
    load_aperture,
    tile_addresses,
)
from irsctl.controller import Controller
from irsctl.errors import noted, warn
from irsctl.formats.native.surface_file import SurfaceLike
from irsctl.model.keywords import (
    Hertz,
    Integer,
)
from irsctl.model.validation import switch, validated
from irsctl.rig import Rig
from irsctl.support.signatures import public


@public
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
) -> "Controller":
    """Connect to a surface's tiles, leaving their states as they are.

    `address` is a port, a pyserial URL, `usb://VID:PID[/SERIAL]`, `ble://NAME` or `sim://`; or a
    function that latches an array of states; or an object with `set(states)`, and perhaps `read()`
    and `close()`; or a list with one of these for each tile. Leave it out if the surface file names
    the tiles. `surface` is a preset, a TOML file or a mapping with that file's keys. `calibration`
    is a table's path, or an array of reflections. `timeout_s` is each call's deadline.
    `verify=False` skips the read-back where that is a step of its own. `coupling=False` ignores
    any coupling in the calibration.
    """
    with noted() as notes:
        aperture = load_aperture(surface, calibration, frequency_hz, switch("coupling", coupling))
        options = validated(LinkOptions, {"baud": baud, "timeout_s": timeout_s, "verify": verify})
        if not (addresses := tile_addresses(aperture.surface, address)):
            warn(
                "No address was given, so no hardware is touched. "
                f'Pass "{SIMULATED}" if you meant it.'
            )
    rig = Rig(aperture, *build_wall(aperture.surface, addresses, options))
    try:
        rig.tiles.connect()
    except BaseException:
        rig.tiles.close()
        raise
    return Controller(rig, notes)
