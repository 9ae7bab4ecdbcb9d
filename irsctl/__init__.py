"""Host controller and driver for intelligent reflecting surfaces.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from irsctl.errors import DeviceError, InputError, IrsError, IrsWarning

if TYPE_CHECKING:
    from irsctl.beams.beam import Beam
    from irsctl.beams.codebook import Codebook
    from irsctl.beams.prephase_design import PrephaseDesign
    from irsctl.beams.solved import NullDepth
    from irsctl.bench.calibrated import Calibrated
    from irsctl.bench.find import Found
    from irsctl.bench.optimize import Optimum
    from irsctl.bench.step import Step
    from irsctl.bench.track import Tracked
    from irsctl.client import connect
    from irsctl.controller import Controller
    from irsctl.devices.driver import TileInfo
    from irsctl.instruments.instrument import Instrument
    from irsctl.model.geometry import Direction, Point
    from irsctl.opening import open
    from irsctl.radiation.comparison import Comparison, LobeMiss
    from irsctl.radiation.grating import GratingLobe
    from irsctl.radiation.lobe_map import LobeMap, Scan
    from irsctl.radiation.pattern import Metrics, Pattern
    from irsctl.solve.multibeam import MultibeamSolution, multibeam
    from irsctl.solve.single import Solution, gopa, kopa, opa, threshold

    __version__: str

__all__ = [
    "Beam",
    "Calibrated",
    "Codebook",
    "Comparison",
    "Controller",
    "DeviceError",
    "Direction",
    "Found",
    "GratingLobe",
    "InputError",
    "Instrument",
    "IrsError",
    "IrsWarning",
    "LobeMap",
    "LobeMiss",
    "Metrics",
    "MultibeamSolution",
    "NullDepth",
    "Optimum",
    "Pattern",
    "Point",
    "PrephaseDesign",
    "Scan",
    "Solution",
    "Step",
    "TileInfo",
    "Tracked",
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
    "beams.beam": "Beam",
    "beams.codebook": "Codebook",
    "beams.prephase_design": "PrephaseDesign",
    "beams.solved": "NullDepth",
    "bench.calibrated": "Calibrated",
    "bench.find": "Found",
    "bench.optimize": "Optimum",
    "bench.step": "Step",
    "bench.track": "Tracked",
    "client": "connect",
    "controller": "Controller",
    "devices.driver": "TileInfo",
    "instruments.instrument": "Instrument",
    "model.geometry": "Direction Point",
    "opening": "open",
    "radiation.comparison": "Comparison LobeMiss",
    "radiation.grating": "GratingLobe",
    "radiation.lobe_map": "LobeMap Scan",
    "radiation.pattern": "Metrics Pattern",
    "solve.multibeam": "MultibeamSolution multibeam",
    "solve.single": "Solution gopa kopa opa threshold",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("irsctl")
        for home, names in _HOMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(import_module(f"irsctl.{home}"), name))
        raise AttributeError(f"module 'irsctl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
