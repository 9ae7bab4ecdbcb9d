"""Which ports this process holds, so that opening one twice is not blamed on another program."""

import gc
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from irsctl.devices.addresses import port_identity
from irsctl.errors import DeviceError

_HERE = "in this Python process or notebook kernel"
_FREE_IT = "as with irs.close(), or restart the kernel"
_addresses: WeakKeyDictionary[object, Sequence[str]] = WeakKeyDictionary()
_lock = threading.Lock()


@contextmanager
def claiming(holder: object, addresses: Sequence[str]) -> Iterator[None]:
    """Around the opening of `addresses`, which `holder` then has until `release`.

    No port is taken from another holder. But one that nothing refers to any more is collected
    first, which closes its ports.
    """
    addresses = [address for address in addresses if not address.lower().startswith("sim://")]
    if _held_by_another(holder, addresses):
        gc.collect()
    try:
        yield
    except DeviceError as error:
        if not (address := _held_by_another(holder, addresses)):
            raise
        if " is in use" in str(error):
            raise DeviceError(
                f"{address}: the port is in use. Close the earlier controller that holds it "
                f"{_HERE}, {_FREE_IT}. Then open it again."
            ) from None
        raise DeviceError(
            f"{error}\nAn earlier controller {_HERE} has {address} open too. If the device takes "
            f"one connection at a time, close that controller first, {_FREE_IT}."
        ) from error
    with _lock:
        _addresses[holder] = addresses


def release(holder: object) -> None:
    with _lock:
        _addresses.pop(holder, None)


def _held_by_another(holder: object, addresses: Sequence[str]) -> str | None:
    with _lock:
        held = [one for other, own in _addresses.items() if other is not holder for one in own]
    ports = {*map(port_identity, held)} if addresses else set()
    return next((one for one in addresses if ports and port_identity(one) in ports), None)
