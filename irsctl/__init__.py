"""Host controller and driver for intelligent reflecting surfaces.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from irsctl.errors import DeviceError, InputError, IrsError, IrsWarning

if TYPE_CHECKING:
    from irsctl.beams.beam import Beam
    from irsctl.beams.codebook import Codebook
    from irsctl.client import connect
    from irsctl.controller import Controller, open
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
    "connect",
    "gopa",
    "kopa",
    "multibeam",
    "opa",
    "open",
    "threshold",
]

# Loaded at first use: a solver needs no device code, and the command sets up NumPy itself.
_HOMES = {
    "beams.beam": ("Beam",),
    "client": ("connect",),
    "beams.codebook": ("Codebook",),
    "controller": ("Controller", "open"),
    "solve.multibeam": ("multibeam",),
    "solve.single": ("gopa", "kopa", "opa", "threshold"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"irsctl.{home}"), name))
    raise AttributeError(f"module 'irsctl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
