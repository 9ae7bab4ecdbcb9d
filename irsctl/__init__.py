"""Host controller and driver for intelligent reflecting surfaces.

The names in `__all__` are the public interface. Every submodule is private.
"""

from irsctl.beam import Beam
from irsctl.codebook import Codebook
from irsctl.controller import Controller, open
from irsctl.errors import DeviceError, InputError, IrsError, IrsWarning
from irsctl.solve.multibeam import multibeam
from irsctl.solve.single import gopa, kopa, opa, threshold

__all__ = [
    "Beam",
    "Codebook",
    "Controller",
    "DeviceError",
    "InputError",
    "IrsError",
    "IrsWarning",
    "gopa",
    "kopa",
    "multibeam",
    "opa",
    "open",
    "threshold",
]
