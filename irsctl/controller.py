"""The controller joins a surface, its calibration and its tiles."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from irsctl.assembly import (
    SIMULATED,
    AddressLike,
    CalibrationLike,
    LinkOptions,
    build_wall,
    load_aperture,
    tile_addresses,
)
from irsctl.beams.beam import Beam
from irsctl.beams.codebook import Codebook, load_codebook, solve_codebook, walking_codebook
from irsctl.beams.prephase_design import PrephaseDesign, PrephaseRequest, design_prephase
from irsctl.bench.sweep import Step, Timing, run_sweep
from irsctl.devices.driver import TileInfo
from irsctl.devices.tiles import AnyWall, Tiles
from irsctl.errors import InputError, warn
from irsctl.formats.state_lists import any_states
from irsctl.formats.surface_file import SurfaceLike
from irsctl.model.aperture import Aperture
from irsctl.model.request import BeamRequest, Goals, Illumination, Paths
from irsctl.model.validation import validated
from irsctl.radiation.lobe_map import LobeMap, map_lobes
from irsctl.radiation.pattern import Pattern
from irsctl.sim.line import Line
from irsctl.support.arrays import Complexes, Ints
from irsctl.support.files import PathLike

if TYPE_CHECKING:  # these load when first used, to keep the command quick to start
    from irsctl.bench.calibrate import Calibrated
    from irsctl.bench.optimize import Optimum
    from irsctl.instruments.analysers import Instrument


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
    controller = Controller(aperture, *build_wall(aperture.surface, addresses, options))
    try:
        controller._tiles.connect()
    except BaseException:
        controller.close()
        raise
    return controller


class Controller:
    """Get one from `irsctl.open`. Threads may share it; their calls take turns.

    A call that changes states returns once every tile has confirmed them, or raises DeviceError
    by its deadline. After a reboot or replug, the next call reconnects.
    """

    def __init__(self, aperture: Aperture, wall: AnyWall, lines: Sequence[Line] = ()) -> None:
        self._aperture = aperture
        self._tiles = Tiles(wall)
        self._lines = lines  # to the tiles that are simulated in this process
        self._stored: Codebook | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self._aperture.surface.shape

    @property
    def frequency_hz(self) -> float:
        return self._aperture.frequency_hz

    @property
    def reflections(self) -> Complexes:
        """(rows, columns, states) at this frequency, as the solver sees them."""
        return self._current().reflections.reshape(*self.shape, -1)

    @property
    def simulated(self) -> bool:
        """Whether any tile is simulated, in this process or another."""
        return self._tiles.simulated

    def solve(self, to: Any = None, **request: Any) -> Beam:
        """The best states for a beam request, without sending them. See `steer`."""
        return Beam(self._current(), validated(BeamRequest, {"to": to, **request}))._warned()

    def steer(self, to: Any = None, **request: Any) -> Beam:
        """Latch the best states for a beam.

        The target is `to=(theta, phi)` in degrees, or `to_point=(x, y, z)` in metres. The
        transmitter is at `source=(theta, phi)`, `source_point=(x, y, z)` or, as in the paper,
        `incident=(theta, phi)`; by default straight ahead. A list of targets gives several beams,
        which count by their `weights`. `frequency_hz` replaces the controller's for this beam.

        These start a search from the exact solution: `null=[(theta, phi[, width]), ...]`,
        `null_point`, `low_sidelobes=True`, `band=(low_hz, high_hz)` and `fair=True`. Nulls and
        sidelobes may cost `max_loss_db` of gain.
        """
        beam = self.solve(to, **request)
        self._tiles.show(beam._states)
        return beam

    def apply(self, states: ArrayLike | str) -> None:
        """Latch a (rows, columns) array of states, or their hex."""
        self._tiles.show(any_states(states, self._aperture, "states"))

    def read_states(self) -> Ints:
        """Ask the tiles what they hold, as (rows, columns)."""
        return self._tiles.read().reshape(self.shape)

    def tiles(self) -> list[TileInfo]:
        """Each tile's address, serial number and shape, and its supply voltage if it has one."""
        with self._tiles.call() as deadline:
            return self._tiles.wall.describe(deadline)

    def reset(self) -> None:
        """Reboot Open Source RIS tiles, which turns every element off."""
        with self._tiles.call() as deadline:
            self._tiles.confirmed = None
            self._tiles.wall.reset(deadline)

    def pattern(self, states: ArrayLike | str, element_cosine: float = 0, **paths: Any) -> Pattern:
        """The predicted pattern of any states. `paths` has the source and any targets."""
        ends = validated(Paths, paths)
        checked = any_states(states, self._aperture, "states")
        return Pattern(self._current(), checked, ends.transmitter, ends.targets, element_cosine)

    def lobes(
        self, *, tilted: bool = False, step_deg: float = 3, simulate: bool = True, **source: Any
    ) -> LobeMap:
        """Map the targets that are free of grating lobes, and find the best mounting tilt."""
        transmitter = validated(Illumination, source).transmitter
        return map_lobes(self._current(), transmitter, tilted, step_deg, simulate)

    def design_prephase(self, thetas_deg: ArrayLike, **options: Any) -> PrephaseDesign:
        """Design a prephase for a scan. Options: `phi_deg`, `values`, `seed` and the source."""
        request = validated(PrephaseRequest, {"thetas_deg": thetas_deg, **options})
        return design_prephase(self._current(), request)

    def codebook(self, directions: Iterable[Any], **request: Any) -> Codebook:
        """Solve a list of directions in one batch. `request` is as for `steer`, less the target."""
        return solve_codebook(self._current(), directions, validated(Goals, request))

    def load_codebook(self, path: PathLike) -> Codebook:
        """Read a saved codebook, or a file of patterns as hex, JSON, CSV or .npy."""
        return load_codebook(path, self._current())

    def walk(self, by: str = "elements") -> Codebook:
        """Patterns to check the wiring by eye: "elements", "rows", "columns" or "tiles" in turn."""
        return walking_codebook(self._aperture, by)

    def store(self, codebook: Codebook | PathLike) -> None:
        """Put a codebook in the memory of native tiles, for `recall` and their trigger inputs."""
        book = self._as_codebook(codebook)
        with self._tiles.call():
            self._stored = None
            self._tiles.wall.store(book._states)
            self._stored = book

    def recall(self, index: int) -> None:
        """Latch an entry of the stored codebook, sending only its index and CRC."""
        with self._tiles.turn:
            if not self._stored:
                raise InputError("recall: no codebook is stored. Call store(codebook) first.")
            if not isinstance(index, int | np.integer) or not 0 <= index < len(self._stored):
                raise InputError(f"index: give 0 to {len(self._stored) - 1}, not {index!r}.")
            self._tiles.show(self._stored._states[index], slot=int(index))

    def sweep(
        self,
        steps: Codebook | PathLike | Iterable[Any],
        measure: Callable[[], Any] | None = None,
        *,
        dwell_s: float = 0,
        settle_s: float = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        on_step: Callable[[Step], object] | None = None,
        **request: Any,
    ) -> list[Step]:
        """Step through directions, a codebook or its file, one step every `dwell_s` seconds.

        `measure()` is called `settle_s` after each confirmation. `log` is a new CSV file that
        gets a row for each step, and `on_step` gets each step as it ends. A codebook that is
        stored on the tiles is stepped by index.
        """
        timing = validated(Timing, {"dwell_s": dwell_s, "settle_s": settle_s})
        if measure is not None:
            from irsctl.lab import at_one_frequency

            measure = at_one_frequency(measure, self.frequency_hz)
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
                self._tiles.show(book._states[index], upcoming)

        self._tiles.connect()
        return run_sweep(self._tiles, book, show, measure, timing, log, progress, on_step)

    def instrument(self, address: str, **options: Any) -> "Instrument":
        """Open an analyser, to pass as `measure`: a VISA resource, `nanovna:PORT` or `sim://`.

        Options: `parameter`, `span=(low, high)`, `points` and `timeout_s`. The simulated bench
        also takes its antennas' places, as `steer` does.
        """
        from irsctl.lab import instrument

        return instrument(address, options, self._aperture, self._lines)

    def optimize(
        self,
        measure: Callable[[], Any],
        budget: int | None = None,
        *,
        seed: int = 0,
        settle_s: float = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
    ) -> "Optimum":
        """Latch the best states for a real link, calling `measure` at most `budget` times.

        `measure()` returns power in dB, or complex S21. Neither geometry nor a calibration is
        used. The default budget is four readings for each unknown.
        """
        from irsctl.bench.optimize import Budget, optimize
        from irsctl.lab import at_one_frequency

        if budget is None:
            budget = max(64, 4 * len(self._aperture.lines) * (self._aperture.surface.states - 1))
        options = validated(Budget, {"budget": budget, "seed": seed, "settle_s": settle_s})
        read = at_one_frequency(measure, self.frequency_hz)
        self._tiles.connect()
        return optimize(self._aperture, self._tiles, read, options, log, progress)

    def fit_log(self, path: PathLike, column: str | int | None = None) -> "Optimum":
        """The best states by an existing log of hex patterns and readings. Sends nothing."""
        from irsctl.formats.lab_logs import fit_log

        return fit_log(self._aperture, path, column)

    def calibrate(
        self,
        measure: Callable[[], Any],
        output: PathLike,
        *,
        run: PathLike | None = None,
        frequencies_hz: ArrayLike | None = None,
        settle_s: float = 0,
        progress: bool | None = None,
        **options: Any,
    ) -> "Calibrated":
        """Calibrate every element over the air, and write the calibration file `output`.

        `measure()` returns complex S21 at each of `frequencies_hz`; an instrument knows its own.
        `options` has the antennas' places, as for `steer`, and any `repeats` and `seed`. Readings
        go to the file `run` as they come, and a second call resumes it. This controller's
        calibration serves as the unit cell.
        """
        from irsctl import lab
        from irsctl.bench.calibrate import fit_run, play

        settle_s = validated(Timing, {"settle_s": settle_s}).settle_s
        lab.check_callable(measure)
        path = lab.run_path(output, run)
        started = lab.start_run(
            self._current(), self._tiles, measure, path, frequencies_hz, options
        )
        play(started, self._tiles, measure, settle_s, progress)
        return fit_run(started, output)

    def close(self) -> None:
        """Free the ports. The tiles keep their states."""
        self._tiles.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _current(self) -> Aperture:
        """For whatever depends on the calibration, which a daemon can reload."""
        return self._aperture

    def _as_codebook(self, given: Codebook | PathLike) -> Codebook:
        if isinstance(given, Codebook):
            return given._fitted_to(self._current())
        if isinstance(given, str | os.PathLike):
            return self.load_codebook(given)
        raise InputError(f"codebook: give a codebook or its file, not {given!r:.60}.")
