"""TMYTEK's dynamic RIS, through its own library tlkcore.

    irsctl steer --to 30 --surface mine.toml --driver tmytek.py:Tmytek --device SERIAL

The calls follow public scripts that use tlkcore. This has met a stand-in for that library, and
neither the library nor a board. getRISPattern may answer from the library's memory, not the
board's: if it still answers with the board unplugged, remove `read`.
"""

from typing import Any

import numpy as np
from tlkcore import DevInterface, RetCode, TLKCoreService

MODULE = 1


class Tmytek:
    def __init__(self, serial: str) -> None:
        self.serial, self.service = serial, TLKCoreService()
        checked(self.service.scanDevices(interface=DevInterface.ALL))
        checked(self.service.initDev(serial))

    def set(self, states: np.ndarray) -> None:
        checked(self.service.setRISPattern(self.serial, states.tolist()))

    def read(self) -> Any:
        return checked(self.service.getRISPattern(self.serial, MODULE))


def checked(result: Any) -> Any:
    """The library returns its failures."""
    if result.RetCode != RetCode.OK:
        raise OSError(f"{result.RetCode}: {result.RetMsg}")
    return result.RetData
