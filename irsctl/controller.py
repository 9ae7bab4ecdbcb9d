"""The controller joins a surface, its calibration and its tiles."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from irsctl.arrays import Complexes, Ints
from irsctl.assembly import (
    SIMULATED,
    AddressLike,
    CalibrationLike,
    LinkOptions,
    build_wall,
    load_aperture,
    tile_addresses,
)
from irsctl.beam import Beam
from irsctl.codebook import Codebook, load_codebook, solve_codebook, walking_codebook
from irsctl.devices.driver import TileInfo
from irsctl.devices.link import Deadline
from irsctl.errors import InputError, warn
from irsctl.files import PathLike
from irsctl.model.aperture import Aperture
from irsctl.model.patterns import from_hex
from irsctl.model.request import BeamRequest, Illumination
from irsctl.model.surface_file import SurfaceLike
from irsctl.model.validation import validated
from irsctl.sweep import Step, Timing, run_sweep
from irsctl.turns import Turns


def open(
    address: AddressLike = None,
    surface: SurfaceLike = "demo",
    calibration: CalibrationLike = None,
    *,
    frequency_hz: float | str | None = None,
    baud: int | None = None,
    timeout_s: float = 5.0,
    verify: bool = True,
) -> "Controller":
    """Connect to a surface's tiles, leaving their states as they are.

    `address` is a port, a pyserial URL, `usb://VID:PID[/SERIAL]` or `sim://`; or a list with one
    for each tile. Leave it out if the surface file names the tiles. `surface` is a preset, a TOML
    file or a mapping with that file's keys. `calibration` is a table's path, or an array of
    reflections. `timeout_s` is each call's deadline. `verify=False` skips the read-back on tiles
    whose protocol has no checksum.
    """
    aperture = load_aperture(surface, calibration, frequency_hz)
    options = validated(LinkOptions, {"baud": baud, "timeout_s": timeout_s, "verify": verify})
    if not (addresses := tile_addresses(aperture.surface, address)):
        warn(
            f'No address was given, so no hardware is touched. Pass "{SIMULATED}" if you meant it.'
        )
    controller = Controller(aperture, addresses, options)
    try:
        controller._connect()
    except BaseException:
        controller.close()
        raise
    return controller


class Controller:
    """Get one from `irsctl.open`. Threads may share it; their calls take turns.

    A call that changes states returns once every tile has confirmed them, or raises DeviceError
    by its deadline. After a reboot or replug, the next call reconnects.
    """

    def __init__(
        self, aperture: Aperture, addresses: Sequence[str] | None, options: LinkOptions
    ) -> None:
        self._aperture = aperture
        addresses = addresses or [SIMULATED] * len(aperture.surface.all_tiles)
        self._wall, self._lines = build_wall(aperture.surface, addresses, options)
        self._turn = Turns(self._wall.deadline().seconds)
        self._stored: Codebook | None = None
        self._closed = False

    @property
    def shape(self) -> tuple[int, int]:
        return self._aperture.surface.shape

    @property
    def frequency_hz(self) -> float:
        return self._aperture.frequency_hz

    @property
    def reflections(self) -> Complexes:
        """(rows, columns, states) at this frequency, as the solver sees them."""
        return self._aperture.reflections.reshape(*self.shape, -1)

    @property
    def simulated(self) -> bool:
        """Whether any tile is simulated, in this process or another."""
        return any(tile.simulated for tile in self._tiles)

    def solve(self, to: Any = None, **request: Any) -> Beam:
        """The best states for a beam request, without sending them. See `steer`."""
        return Beam(self._aperture, validated(BeamRequest, {"to": to, **request}))

    def steer(self, to: Any = None, **request: Any) -> Beam:
        """Latch the best states for a beam.

        The target is `to=(theta, phi)` in degrees, or `to_point=(x, y, z)` in metres. The
        transmitter is at `source=(theta, phi)`, `source_point=(x, y, z)` or, as in the paper,
        `incident=(theta, phi)`; by default straight ahead.
        """
        beam = self.solve(to, **request)
        self._show(beam._states)
        return beam

    def apply(self, states: ArrayLike | str) -> None:
        """Latch a (rows, columns) array of states, or their hex."""
        if isinstance(states, str):
            self._show(from_hex(states, self._aperture, "states"))
        else:
            self._show(self._aperture.checked_states(states))

    def read_states(self) -> Ints:
        """Ask the tiles what they hold, as (rows, columns)."""
        with self._turn:
            return self._wall.read(self._deadline()).reshape(self.shape)

    def tiles(self) -> list[TileInfo]:
        """Each tile's address, serial number and shape, and its supply voltage if it has one."""
        with self._turn:
            return self._wall.describe(self._deadline())

    def reset(self) -> None:
        """Reboot Open Source RIS tiles, which turns every element off."""
        with self._turn:
            self._wall.reset(self._deadline())

    def codebook(self, directions: Iterable[Any], **request: Any) -> Codebook:
        """Solve a list of directions in one batch. `request` is as for `steer`, less the target."""
        return solve_codebook(self._aperture, directions, validated(Illumination, request))

    def load_codebook(self, path: PathLike) -> Codebook:
        """Read a saved codebook, or a file of patterns as hex, JSON, CSV or .npy."""
        return load_codebook(path, self._aperture)

    def walk(self, by: str = "elements") -> Codebook:
        """Patterns to check the wiring by eye: "elements", "rows", "columns" or "tiles" in turn."""
        return walking_codebook(self._aperture, by)

    def store(self, codebook: Codebook | PathLike) -> None:
        """Put a codebook in the memory of native tiles, for `recall` and their trigger inputs."""
        book = self._as_codebook(codebook)
        with self._turn:
            self._wall.check_room(len(book), self._deadline())
            self._stored = None
            for slot, states in enumerate(book._states):
                self._wall.store(slot, states, self._deadline())
            self._stored = book

    def recall(self, index: int) -> None:
        """Latch an entry of the stored codebook, sending only its index and CRC."""
        with self._turn:
            if not self._stored:
                raise InputError("recall: no codebook is stored. Call store(codebook) first.")
            if not isinstance(index, int | np.integer) or not 0 <= index < len(self._stored):
                raise InputError(f"index: give 0 to {len(self._stored) - 1}, not {index!r}.")
            self._wall.recall(int(index), self._stored._states[index], self._deadline())

    def sweep(
        self,
        steps: Codebook | PathLike | Iterable[Any],
        measure: Callable[[], Any] | None = None,
        *,
        dwell_s: float = 0,
        settle_s: float = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        **request: Any,
    ) -> list[Step]:
        """Step through directions, a codebook or its file, one step every `dwell_s` seconds.

        `measure()` is called `settle_s` after each confirmation. `log` is a new CSV file that
        gets a row for each step. A codebook that is stored on the tiles is stepped by index.
        """
        timing = validated(Timing, {"dwell_s": dwell_s, "settle_s": settle_s})
        if measure is not None and not callable(measure):
            raise InputError("measure: give the function itself, without calling it.")
        if isinstance(steps, Codebook | str | os.PathLike):
            if request:
                raise InputError(f"{next(iter(request))}: a codebook is already solved. Drop it.")
            book = self._as_codebook(steps)
        else:
            book = self.codebook(steps, **request)

        def show(index: int) -> None:
            if self._stored and book._states is self._stored._states:
                self.recall(index)
            else:
                upcoming = book._states[index + 1] if index + 1 < len(book) else None
                self._show(book._states[index], upcoming)

        self._connect()
        return run_sweep(book, show, self._turn, measure, timing, log, progress, self.simulated)

    def close(self) -> None:
        """Free the ports. The tiles keep their states."""
        with self._turn:
            self._closed = True
            self._wall.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _tiles(self) -> list[TileInfo]:
        """As they last introduced themselves."""
        return [driver.info for driver in self._wall.drivers if driver.info]

    def _connect(self) -> None:
        with self._turn:
            self._wall.connect(self._deadline())

    def _show(self, states: Ints, upcoming: Ints | None = None) -> None:
        with self._turn:
            self._wall.apply(states, self._deadline(), upcoming)

    def _deadline(self) -> Deadline:
        if self._closed:
            raise InputError("the controller is closed. Call irsctl.open again.")
        return self._wall.deadline()

    def _as_codebook(self, given: Codebook | PathLike) -> Codebook:
        if isinstance(given, Codebook):
            return given._fitted_to(self._aperture)
        if isinstance(given, str | os.PathLike):
            return self.load_codebook(given)
        raise InputError(f"codebook: give a codebook or its file, not {given!r:.60}.")
