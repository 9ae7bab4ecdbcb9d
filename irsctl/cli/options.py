"""The options that commands share, in groups that a command takes as one parameter."""

import inspect
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property, wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from irsctl.assembly import (
    LinkOptions,
    build_wall,
    daemon_url,
    driven_by,
    load_aperture,
    tile_addresses,
    warn_of_unused_model,
)
from irsctl.cli.drivers import load_driver
from irsctl.devices.wall import Wall
from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.model.units import number, numbers
from irsctl.model.validation import parsed, validated
from irsctl.plots.canvas import check_picture
from irsctl.radiation import budget
from irsctl.rig import Rig
from irsctl.sim.line import Line

Json = Annotated[bool, Option("--json", help="Print one JSON object instead of text.")]
SurfaceName = Annotated[
    str,
    Option(
        "--surface",
        metavar="PRESET|FILE",
        help="A surface file, or a preset: demo, open-source-ris or openris.",
    ),
]


def text(metavar: str, help: str, *names: str) -> Any:
    """An option that a model parses, so that its errors read the same from Python."""
    return Option(*names, metavar=metavar, help=help, show_default=False)


Pictures = Annotated[
    list[str] | None, text("FILE", "Write .png, .svg, .pdf or .csv.", "-o", "--output", "--plot")
]


def check_pictures(paths: list[str] | None) -> None:
    for path in paths or ():
        if Path(path).suffix.lower() != ".csv":
            check_picture(path)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options, and pack them up again."""
    own = inspect.signature(command).parameters
    groups: dict[str, tuple[Any, Any]] = {
        name: (parameter.annotation, inspect.signature(parameter.annotation).parameters)
        for name, parameter in own.items()
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation)
    }

    @wraps(command)
    def unpacked(**values: Any) -> None:
        for name, (group, fields) in groups.items():
            values[name] = group(**{option: values.pop(option) for option in fields})
        by_kind = {type(values[name]): values[name] for name in groups}
        if model := by_kind.get(SurfaceOptions):  # if the tiles are a daemon's, so is the surface
            model.tiles = by_kind.get(DeviceOptions)
        command(**values)

    flat = [
        option.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in own.items()
        for option in (groups[name][1].values() if name in groups else [parameter])
    ]
    unpacked.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    unpacked.__annotations__ = {option.name: option.annotation for option in flat}
    unpacked.sections = {  # type: ignore[attr-defined]
        option: getattr(group, "other_titles", {}).get(option, group.title)
        for group, fields in groups.values()
        for option in fields
        if hasattr(group, "title")
    }
    return unpacked


@dataclass
class SurfaceOptions:
    title = "The surface"
    surface: SurfaceName = "demo"
    calibration: Annotated[
        str | None,
        text("FILE", "A calibration file, or the measured cell open-source-ris-measured."),
    ] = None
    frequency: Annotated[
        str | None, text("HZ", "The frequency, as 5.5e9 or 5.5GHz. Default: the surface's own.")
    ] = None
    coupling: Annotated[
        bool | None,
        Option(
            help="Use the calibration's mutual coupling. Default: use it if it is there.",
            show_default=False,
        ),
    ] = None
    tiles: "DeviceOptions | None" = field(default=None, init=False)

    @cached_property
    def aperture(self) -> Aperture:
        """A daemon's own, if the tiles are a daemon's."""
        if not (self.tiles and self.tiles.remote):
            return self.loaded()
        warn_of_unused_model(self.surface, self.calibration, self.frequency)
        return self.tiles.remote.aperture

    def loaded(self) -> Aperture:
        aperture = load_aperture(
            self.surface, self.calibration or None, self.frequency, self.coupling is not False
        )
        if self.coupling and not aperture.neighbours:
            raise InputError(
                f"--coupling: {aperture.table.name} holds none. Drop it, or calibrate."
            )
        return aperture

    def protect(self, outputs: Iterable[str] | None, *inputs: str | None) -> None:
        """Refuse to write over a file that the command reads."""
        protect(outputs, [self.surface, self.aperture.table.name, *inputs])

    def offline(self) -> Rig:
        """A rig that touches no device, for commands that only compute."""
        return Rig(self.aperture, *build_wall(self.aperture.surface, None, LinkOptions()))


@dataclass
class DeviceOptions:
    title = "The tiles"
    device: Annotated[
        list[str] | None,
        text("ADDRESS", "A serial port, socket://, usb://, ble://, sim:// or a daemon's URL."),
    ] = None
    baud: Annotated[int | None, text("N", "The baud rate. Default: the surface file's.")] = None
    timeout: Annotated[
        float, Option(metavar="S", help="Seconds to wait for the tiles to confirm an update.")
    ] = 5.0
    verify: Annotated[
        bool, Option(help="Read the states back after each update, if the tiles allow it.")
    ] = True
    driver: Annotated[
        str | None,
        text(
            "NAME", "Your Python driver: FILE.py:NAME, MODULE:NAME or an installed driver's name."
        ),
    ] = None

    @cached_property
    def remote(self) -> Rig | None:
        """The daemon that --device names, if it names one."""
        if self.driver or not (url := daemon_url(self.device)):
            return None
        from irsctl.client import remote_rig

        return remote_rig(url)

    def rig(self, aperture: Aperture) -> Rig:
        return self.remote or Rig(aperture, *self.wall(aperture))

    def wall(self, aperture: Aperture) -> tuple[Wall, list[Line]]:
        options = {"baud": self.baud, "timeout_s": self.timeout, "verify": self.verify}
        given: Any = self.device or None
        if self.driver:
            given = driven_by(aperture.surface, load_driver(self.driver), self.device)
        addresses = tile_addresses(aperture.surface, given)
        return build_wall(aperture.surface, addresses, validated(LinkOptions, options))


@dataclass
class SourceOptions:
    title = "The source (give one)"
    source: Annotated[
        str | None,
        text(
            "T,P",
            "The transmitter's theta and phi in degrees, seen from the surface. Default: 0,0.",
        ),
    ] = None
    source_azel: Annotated[
        str | None, text("AZ,EL", "The transmitter's azimuth and elevation in degrees.")
    ] = None
    incident: Annotated[
        str | None, text("T,P", "The incident wave's direction of travel, as theta and phi.")
    ] = None
    source_point: Annotated[str | None, text("X,Y,Z", "The transmitter's position in metres.")] = (
        None
    )


@dataclass
class TargetOptions:
    title = "The targets"
    to: Annotated[
        list[str] | None,
        text("T,P", "A target's theta and phi in degrees. Repeat the option for more beams."),
    ] = None
    to_azel: Annotated[
        list[str] | None, text("AZ,EL", "A target's azimuth and elevation in degrees.")
    ] = None
    to_point: Annotated[list[str] | None, text("X,Y,Z", "A target's position in metres.")] = None
    weights: Annotated[
        str | None, text("W,W", "A weight for each beam, in the order --to, --to-azel, --to-point.")
    ] = None
    sector: Annotated[
        str | None,
        text(
            "AZ,AZ[,EL,EL]",
            "Cover this range of azimuths, and of elevations, in place of a target.",
        ),
    ] = None


@dataclass
class RadioOptions:
    title = "The link budget"
    tx_dbm: Annotated[
        float | None, text("DBM", "The transmit power, from which the received power is predicted.")
    ] = None
    tx_gain_dbi: Annotated[float | None, text("DBI", "The transmit antenna's gain.")] = None
    rx_gain_dbi: Annotated[float | None, text("DBI", "The receive antenna's gain.")] = None

    def figures(self, path_gain_db: float | None) -> dict[str, float]:
        """The received power, if it was asked for."""
        if not (keys := given(self)):
            return {}
        if self.tx_dbm is None:
            raise InputError("give the transmit power too, in --tx-dbm.")
        return {"received_dbm": validated(budget.Radios, keys).received_dbm(path_gain_db)}


@dataclass
class GoalOptions:
    title = "Shaping the beam"
    null: Annotated[
        list[str] | None,
        text("T,P[,WIDTH]", "Put a null at this theta and phi. Repeat the option for more nulls."),
    ] = None
    null_azel: Annotated[
        list[str] | None, text("AZ,EL[,WIDTH]", "Put a null at this azimuth and elevation.")
    ] = None
    null_point: Annotated[
        list[str] | None, text("X,Y,Z[,WIDTH]", "Put a null at this position, in metres.")
    ] = None
    low_sidelobes: Annotated[
        bool, Option("--low-sidelobes", help="Lower the sidelobes over the whole hemisphere.")
    ] = False
    band: Annotated[str | None, text("LO,HI", "Raise the worst gain across these frequencies.")] = (
        None
    )
    fair: Annotated[
        bool, Option("--fair", help="Raise the weakest beam, and not the sum of the beams.")
    ] = False
    max_loss_db: Annotated[
        float | None,
        text("DB", "The gain that nulls and low sidelobes may cost. Default: 1 dB.", "--max-loss"),
    ] = None
    uncertainty: Annotated[
        float | None,
        text("RMS", "The rms error of a reflection coefficient, which limits a null's depth."),
    ] = None


def given(*groups: object) -> dict[str, Any]:
    """The options that the user gave."""
    return {
        k: v
        for group in groups
        for k, v in vars(group).items()
        if v not in (None, []) and v is not False
    }


def angles(name: str, spec: str) -> list[float]:
    """From `START:STOP:STEP`, with both ends included, or from a list with commas."""
    if ":" not in spec:
        return parsed(name, numbers, spec)
    parts = [parsed(name, number, part) for part in spec.split(":")]
    if len(parts) != 3 or not parts[2] or not 0 <= (parts[1] - parts[0]) / parts[2] <= 1e5:
        raise InputError(
            f"{name}: give START:STOP:STEP, as in -60:60:5, with a step that leads from start to "
            "stop in at most 100000 steps."
        )
    start, stop, step = parts
    return [round(start + i * step, 9) for i in range(int((stop - start) / step + 1e-9) + 1)]


def protect(outputs: Iterable[str] | None, inputs: Iterable[str | None]) -> None:
    read = {os.path.realpath(path) for path in inputs if path and is_file(path)}
    for path in outputs or ():
        if os.path.realpath(path) in read:
            raise InputError(f"{path}: this command reads that file. Write to another name.")


def is_file(name: str) -> bool:
    return os.path.exists(name)  # noqa: PTH110 - Path.exists raises for a name as long as a pattern
