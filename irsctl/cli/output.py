"""What commands print for people and for programs."""

import json
import sys
from typing import Any

import numpy as np

from irsctl.devices.driver import TileInfo
from irsctl.errors import noted_so_far
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End
from irsctl.model.surface import Surface
from irsctl.rig import Rig
from irsctl.support.arrays import Ints
from irsctl.support.level_text import show_level

_MAX_PRINTED_SIDE = 128  # rows or columns; a larger grid of states is not printed
_TALL_ROWS = 16  # a taller grid would push the result off a terminal of 24 lines
_HALF_BLOCKS = " \u2584\u2580\u2588"  # neither, the lower, the upper or both of two elements
_KNOWN = {
    "read-back": "Verified by read-back.",
    "acknowledged": "Not verified: the states were acknowledged, but not read back.",
    "sent": "Not verified: the states were sent, but neither acknowledged nor read back.",
}


def print_json(result: dict[str, Any]) -> None:
    warnings = dict.fromkeys([*result.get("warnings", ()), *noted_so_far()])
    print(json.dumps(result | {"warnings": list(warnings)}, allow_nan=False))


def print_field(name: str, value: object) -> None:
    print(f"{name:<13}{value}")


def place(end: End) -> str:
    """A place as text, with a direction in both theta and phi, and azimuth and elevation."""
    return f"{end} = {azel(end)}" if isinstance(end, Direction) else str(end)


def source_words(stated: End | None, surface: Surface) -> str:
    """The source's place, or what was assumed without one."""
    words = place(stated or Direction(0, 0)) + side_of(surface)
    return words if stated else f"{words} (assumed; give --source-point or --source)"


def side_of(surface: Surface) -> str:
    """The words after a source's place that say which side of the surface it is on."""
    return ", behind the surface" if surface.transmissive else ""


def azel(direction: Direction) -> str:
    return "azimuth {:g}, elevation {:g}".format(*(round(x, 2) + 0 for x in direction.azel))


def print_budget(
    rcs_dbsm: float | None, path_db: float | None, received_dbm: float | None = None
) -> None:
    if path_db is not None:
        print_field("Path gain", f"{show_level(path_db)} between isotropic antennas")
    elif rcs_dbsm is not None:
        print_field("RCS", show_level(rcs_dbsm, unit="dBsm"))
    if received_dbm is not None:
        print_field(
            "Received", f"{show_level(received_dbm, unit='dBm')}, by way of the surface alone"
        )


def print_files(paths: list[str] | None) -> None:
    for path in paths or ():
        print_field("Wrote", path)


def print_grid(states: Ints, surface: Surface) -> None:
    states, count = states.reshape(surface.shape), surface.states
    if max(states.shape) > _MAX_PRINTED_SIDE:
        print(f"({states.shape[0]}x{states.shape[1]} states; --json lists them)")
        return
    # Half blocks leave state 0 blank, which could not be told from an absent element.
    if count == 2 and len(states) > _TALL_ROWS and not surface.absent and _shows_blocks():
        even = np.pad(states, ((0, len(states) % 2), (0, 0)))
        for row in (2 * even[::2] + even[1::2]).tolist():
            print("|" + "".join(_HALF_BLOCKS[pair] for pair in row) + "|")
        print("(seen from the front, two rows to a line; a filled square is state 1)")
        return
    symbols = [".", "#"] if count == 2 else [f"{s:>{len(str(count - 1))}}" for s in range(256)]
    cells = np.where(
        surface.is_present.reshape(surface.shape), np.array(symbols)[states], " " * len(symbols[0])
    )
    for row in cells.tolist():
        print(" ".join(row).rstrip())
    print("(seen from the front" + ("; . is state 0, # is state 1)" if count == 2 else ")"))


def _shows_blocks() -> bool:
    """Only a person at a terminal gets the compact grid. A script gets a line for each row."""
    return sys.stdout.isatty() and "utf" in sys.stdout.encoding.lower()


def print_model(aperture: Aperture) -> None:
    print_field("Surface", aperture)
    print_field("Calibration", aperture.table.title)


def print_tiles(heading: str, tiles: list[TileInfo]) -> None:
    for tile in tiles:
        supply = "" if tile.supply_v is None else f", supply {tile.supply_v:.2f} V"
        print_field(heading, f"{tile}{supply}")
    if all(tile.simulated for tile in tiles):
        print("Simulated: no hardware was touched.")


def print_confirmation(rig: Rig) -> None:
    confirmation = rig.tiles.wall.confirmation
    print_tiles("Confirmed by" if confirmation == "read-back" else "Sent to", rig.tiles.wall.known)
    print_known(confirmation)


def print_known(confirmation: str | None) -> None:
    if confirmation:
        print(_KNOWN[confirmation])


def print_dead(elements: list[list[int]]) -> None:
    print_field(
        "Dead", f"{len(elements)} suspected: {elements[:100]}" if elements else "0 suspected"
    )


def amount(value: float | None, unit: str) -> str:
    return "none" if value is None else f"{round(value, 2) + 0:.2f} {unit}"
