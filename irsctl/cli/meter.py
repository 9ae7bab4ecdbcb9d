"""The options that say how a command takes a reading."""

import cmath
import os
import shlex
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from threading import current_thread, main_thread
from typing import Annotated, Any

from typer import Option

import irsctl
from irsctl.assembly import is_simulated, tile_addresses
from irsctl.cli.options import DeviceOptions, text
from irsctl.errors import DeviceError, InputError
from irsctl.instruments.instrument import takes_captures
from irsctl.plots.canvas import check_picture
from irsctl.plots.capture_plot import CapturePicture
from irsctl.rig import Rig
from irsctl.support.files import check_room, reason

PICTURE_BYTES = 1_000_000
_LAST_BYTES = 16_000_000  # of a program's output; its last line is the reading
# From an option of an instrument to its keyword in Python, which is also its key in a set-up file.
_CAPTURE_KEYWORD_OF = {
    "rate": "rate_hz",
    "capture_dwell": "dwell_s",
    "tone_offset": "offset_hz",
    "tone_bandwidth": "bandwidth_hz",
}
KEYWORD_OF = {name: name for name in ("parameter", "span", "points", "dialect", "query")}
KEYWORD_OF |= _CAPTURE_KEYWORD_OF
CapturePlot = Annotated[
    str | None, text("FILE", "Draw a capture with its cuts, as .png, .svg or .pdf.")
]
Settle = Annotated[
    float,
    Option(metavar="S", help="Seconds to wait between latching the states and taking a reading."),
]


@dataclass
class ReceiverOptions:
    title = "The receiver"
    to: Annotated[
        str | None,
        text("T,P", "The receiver's theta and phi in degrees, if it is in the far field."),
    ] = None
    to_azel: Annotated[
        str | None, text("AZ,EL", "The receiver's azimuth and elevation in degrees.")
    ] = None
    to_point: Annotated[str | None, text("X,Y,Z", "The receiver's position in metres.")] = None


@dataclass
class MeterOptions:
    title = "Taking readings"
    other_titles = dict.fromkeys(_CAPTURE_KEYWORD_OF, "Many readings in one capture")
    instrument: Annotated[
        str | None,
        text(
            "ADDRESS",
            "The instrument's address: a VISA resource, nanovna:PORT, zmq://HOST:PORT or sim://.",
        ),
    ] = None
    parameter: Annotated[
        str | None, text("SNN", "The network analyser's S-parameter. Default: S21.")
    ] = None
    span: Annotated[
        str | None,
        text("LO,HI", "The analyser's first and last frequency. Default: its current sweep."),
    ] = None
    points: Annotated[
        int | None, text("N", "The number of frequencies within --span. Default: 21.")
    ] = None
    dialect: Annotated[
        str | None,
        text("NAME", "The command set to use for an analyser that irsctl does not recognise."),
    ] = None
    query: Annotated[
        str | None,
        text("SCPI", "The query that makes a power meter or spectrum analyser return one level."),
    ] = None
    rate: Annotated[
        float | None, text("HZ", "The sample rate of a zmq:// stream, such as 1e6.")
    ] = None
    capture_dwell: Annotated[
        float | None,
        text(
            "S", "Record captures, with each step held this many seconds. A radio's default: 0.005."
        ),
    ] = None
    tone_offset: Annotated[
        float | None,
        text("HZ", "The tone's offset from the radio's tuning. Default: measure the whole stream."),
    ] = None
    tone_bandwidth: Annotated[
        float | None, text("HZ", "The band to measure around the tone. Default: its offset.")
    ] = None
    measure: Annotated[
        str | None,
        text(
            "COMMAND",
            "Your program in place of an instrument. It prints dB (-41.2) or S21 (0.1-0.2j).",
        ),
    ] = None
    measure_timeout: Annotated[
        float,
        Option(
            metavar="S",
            min=0.001,
            max=3600,
            help="Seconds to wait for a reading, on top of an analyser's sweep time.",
        ),
    ] = 30.0
    unit: Annotated[str, Option(metavar="UNIT", help="The unit of the readings: dB, W or mW.")] = (
        "dB"
    )
    discard: Annotated[int, Option(metavar="N", help="Readings to drop after each update.")] = 0

    @property
    def keywords(self) -> dict[str, Any]:
        """For any call that takes readings."""
        return {"unit": self.unit, "discard": self.discard}

    @property
    def _settings(self) -> dict[str, Any]:
        """The instrument's options that were given, by their names here."""
        return {name: value for name in KEYWORD_OF if (value := getattr(self, name)) is not None}

    def check(self) -> None:
        """Refuse options that do not go together."""
        if self._settings and self.instrument is None:
            option = next(iter(self._settings)).replace("_", "-")
            raise InputError(f"--{option} only applies to an --instrument.")
        if self.instrument is not None and self.measure:
            raise InputError("give either --instrument or --measure.")

    @contextmanager
    def reader(
        self, rig: Rig, device: DeviceOptions, ends: dict[str, Any]
    ) -> Iterator[Callable[[], Any] | None]:
        """`ends` says where the simulated bench has its antennas."""
        self.check()
        options = {KEYWORD_OF[name]: value for name, value in self._settings.items()}
        if self.instrument is None:
            yield (
                None
                if self.measure is None
                else partial(_reading, self.measure, self.measure_timeout)
            )
            return
        if is_simulated(self.instrument):
            options |= ends
        elif not (
            device.driver
            or device.remote
            or tile_addresses(rig.aperture.surface, device.device or None)
        ):
            raise InputError("an instrument cannot see the simulated tile. Give --device.")
        options["timeout_s"] = self.measure_timeout
        with (
            _ending_in_order(),
            irsctl.Controller(rig).instrument(self.instrument, **options) as analyser,
        ):
            yield analyser

    @contextmanager
    def required(
        self, rig: Rig, device: DeviceOptions, ends: dict[str, Any]
    ) -> Iterator[Callable[[], Any]]:
        with self.reader(rig, device, ends) as read:
            if not read:
                raise InputError("give --instrument or --measure; --instrument sim:// rehearses.")
            yield read


def capture_picture(measure: object) -> CapturePicture | None:
    """The capture that is most worth a look, if the instrument has recorded any."""
    return getattr(measure, "picture", None) if takes_captures(measure) else None


@contextmanager
def drawing_capture(path: str | None, measure: object) -> Iterator[None]:
    """Draws a capture when the block ends. After a fault, the picture may show its cause."""
    if path is not None:
        check_picture(path)
        check_room(path, PICTURE_BYTES)
        if not takes_captures(measure):
            raise InputError("--plot draws a capture. Give --capture-dwell, or drop --plot.")
    try:
        yield
    finally:
        if path is not None and (picture := capture_picture(measure)):
            picture.save(path)


@contextmanager
def _ending_in_order() -> Iterator[None]:
    """A closed terminal or `timeout` then ends the command as Ctrl-C does."""
    names = ("SIGTERM", "SIGHUP") if current_thread() is main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    usual = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in usual:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in usual:
            signal.signal(number, signal.SIG_DFL)


def run_program(option: str, command: str, timeout_s: float, *more: str) -> bytes:
    """The end of what it printed. `more` are further arguments, without spaces."""
    import subprocess
    from tempfile import TemporaryFile

    try:
        arguments = (
            " ".join([command, *more]) if os.name == "nt" else [*shlex.split(command), *more]
        )
        # Not a pipe: after a timeout, Windows waits for every process that still holds one.
        with TemporaryFile() as printed:
            done = subprocess.run(
                arguments, stdin=subprocess.DEVNULL, stdout=printed, timeout=timeout_s
            )
            printed.seek(max(0, printed.seek(0, os.SEEK_END) - _LAST_BYTES))
            ending = printed.read()
    except subprocess.TimeoutExpired as error:
        late = "no reading" if option == "measure" else "not done"
        raise DeviceError(
            f"{option}: {late} within {timeout_s:g} s. Check it, or raise --{option}-timeout."
        ) from error
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{option}: cannot run {command!r}: {reason(error)}.") from error
    if done.returncode:
        raise DeviceError(f"{option}: {command!r} failed with status {done.returncode}.")
    return ending


def _reading(command: str, timeout_s: float) -> complex | list[complex]:
    ending = run_program("measure", command, timeout_s)
    last = ending.decode(errors="replace").strip().rpartition("\n")[2].strip()
    with suppress(ValueError):
        values = [complex(word) for word in last.split()]
        kinds = {"j" in word for word in last.lower().split()}  # "0.1 -0.2j" is no two values
        if kinds == {False}:
            values = [value.real for value in values]
        if len(kinds) == 1 and all(map(cmath.isfinite, values)):
            return values[0] if len(values) == 1 else values
    raise DeviceError(f"measure: its last line is {last[:60]!r}. Make it print one number.")
