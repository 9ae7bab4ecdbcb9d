"""Telling tiles apart. Stock boards all have one serial number, but their USB chips do not."""

import re
from collections.abc import Sequence

from irsctl.errors import DeviceError


def tile_name(serial: str, usb_serial: str | None) -> str:
    """One word, as calibrations and runs record it: SERIAL, or SERIAL@USB_SERIAL."""
    return re.sub(r'[\s,;"]+', "_", f"{serial}@{usb_serial}" if usb_serial else serial) or "_"


def same_tile(first: str, second: str) -> bool:
    """Whether two names can belong to one tile, judged by the parts that both have.

    FTDI's Windows driver adds an A to the USB serial number.
    """
    (serial, _, usb), (other, _, other_usb) = (
        tile_name(name, None).partition("@") for name in (first, second)
    )
    same_usb = (
        not (usb and other_usb) or usb in (other_usb, f"{other_usb}A") or other_usb == f"{usb}A"
    )
    return serial == other and same_usb


def check_same(address: str, now: str, known: str) -> None:
    if not same_tile(now, known):
        raise DeviceError(
            f"{address}: this is now tile {now}, not {known}. "
            "Plug the tiles in as before, or name them by usb://VID:PID/SERIAL and open again."
        )


def lookalikes(names: Sequence[str]) -> str | None:
    """A warning, if a swap of two of these tiles would go unnoticed."""
    alike = [i for i, name in enumerate(names) if sum(same_tile(name, n) for n in names) > 1]
    if not alike:
        return None
    return (
        f"tiles {_listed(alike)} cannot be told apart by their serial numbers, so swapped cables "
        "would go unnoticed. Label the cables, or give each firmware its own serial number."
    )


def misplaced(recorded: Sequence[str], names: Sequence[str], simulated: bool) -> str | None:
    """A warning, if these are not the recorded tiles in the recorded order."""
    if len(recorded) != len(names):
        return None
    wrong = [index for index, name in enumerate(names) if not same_tile(name, recorded[index])]
    moved = [index for index in wrong if any(same_tile(names[index], one) for one in recorded)]
    found = "; ".join(f"tile {i} was {recorded[i]} and is now {names[i]}" for i in wrong[:8])
    if moved:
        return (
            f"the tiles are swapped since it was measured: {found}. Swap the cables or addresses."
        )
    if wrong and not simulated:  # a rehearsal may well use a real calibration
        return f"it was measured on other tiles: {found}. Check the file, or calibrate these."
    return None


def _listed(indices: list[int]) -> str:
    return f"{', '.join(map(str, indices[:-1]))} and {indices[-1]}"
