"""The controller joins a surface, its calibration and its tiles."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from irsctl.assembly import (
    SIMULATED,
    AddressLike,
    CalibrationLike,
    LinkOptions,
    build_wall,
    is_simulated,
    load_aperture,
    tile_addresses,
)
from irsctl.beams.beam import Beam
from irsctl.beams.codebook import Codebook, any_codebook, book_of, walking_codebook
from irsctl.beams.prephase_design import PrephaseDesign, PrephaseRequest, design_prephase
from irsctl.bench.calibrate import play, run_path, start_or_resume, wanted_header
from irsctl.bench.calibrated import Calibrated, fit_run
from irsctl.bench.find import Found, Search, find
from irsctl.bench.log_fit import fit_log
from irsctl.bench.optimize import Goal, Optimum, optimize
from irsctl.bench.run_plan import Fitting, check_coupling
from irsctl.bench.step import Step
from irsctl.bench.sweep import OuterAxis, Sweep, Timing
from irsctl.bench.track import Tracked, Tracking, track
from irsctl.devices.driver import Confirmation, TileInfo
from irsctl.errors import InputError, noted, warn
from irsctl.formats.codebooks import load_codebook
from irsctl.formats.native.surface_file import SurfaceLike
from irsctl.instruments.instrument import (
    Instrument,
    InstrumentSettings,
    at_one_frequency,
    check_callable,
    chosen_points,
    without_repeats,
)
from irsctl.instruments.opening import open_instrument
from irsctl.model import unit_checks
from irsctl.model.book import Book
from irsctl.model.keywords import (
    BeamKeys,
    BookKeys,
    Hertz,
    Integer,
    Numbers,
    OneOrMore,
    PathKeys,
    SourceKeys,
    ViewKeys,
)
from irsctl.model.request import Aim, BeamRequest, Illumination, Paths
from irsctl.model.validation import switch, validated
from irsctl.radiation.field import Scene
from irsctl.radiation.lobe_map import LobeMap, map_lobes
from irsctl.radiation.pattern import Pattern
from irsctl.rig import Rig
from irsctl.sim.rf_bench import AsMeter, Bench, Flaws
from irsctl.sim.sim_link import options_in
from irsctl.support.arrays import Complexes, Ints
from irsctl.support.files import PathLike
from irsctl.support.locks import sole_writer
from irsctl.support.signatures import public

_Result = TypeVar("_Result", Optimum, Calibrated, Found)
_Entries = Iterable[Numbers | Beam | ArrayLike] | Beam


@public
def open(
    address: AddressLike = None,
    surface: SurfaceLike = "demo",
    calibration: CalibrationLike = None,
    *,
    frequency_hz: Hertz | None = None,
    baud: Integer | None = None,
    timeout_s: float = 5.0,
    verify: bool = True,
    coupling: bool = True,
) -> "Controller":
    """Connect to a surface's tiles, leaving their states as they are.

    `address` is a port, a pyserial URL, `usb://VID:PID[/SERIAL]`, `ble://NAME` or `sim://`; or a
    function that latches an array of states; or an object with `set(states)`, and perhaps `read()`
    and `close()`; or a list with one of these for each tile. Leave it out if the surface file names
    the tiles. `surface` is a preset, a TOML file or a mapping with that file's keys. `calibration`
    is a table's path, or an array of reflections. `timeout_s` is each call's deadline.
    `verify=False` skips the read-back where that is a step of its own. `coupling=False` ignores
    any coupling in the calibration.
    """
    with noted() as notes:
        aperture = load_aperture(surface, calibration, frequency_hz, switch("coupling", coupling))
        options = validated(LinkOptions, {"baud": baud, "timeout_s": timeout_s, "verify": verify})
        if not (addresses := tile_addresses(aperture.surface, address)):
            warn(
                "No address was given, so no hardware is touched. "
                f'Pass "{SIMULATED}" if you meant it.'
            )
    rig = Rig(aperture, *build_wall(aperture.surface, addresses, options))
    try:
        rig.tiles.connect()
    except BaseException:
        rig.tiles.close()
        raise
    return Controller(rig, notes)


@public
class Controller:
    """Get one from `irsctl.open`. Threads may share it; their calls take turns.

    A call that changes states returns once each tile has them, as far as `confirmation` says, or
    raises DeviceError by its deadline. After a reboot or replug, the next call reconnects.
    """

    def __init__(self, rig: Rig, notes: Sequence[str] = ()) -> None:
        self._rig, self._notes = rig, notes

    @property
    def shape(self) -> tuple[int, int]:
        return self._rig.aperture.surface.shape

    @property
    def frequency_hz(self) -> float:
        return self._rig.aperture.frequency_hz

    @property
    def reflections(self) -> Complexes:
        """(rows, columns, states) at this frequency, as the solver sees them."""
        return self._rig.current().reflections.reshape(*self.shape, -1)

    @property
    def simulated(self) -> bool:
        """Whether any tile is simulated, in this process or another."""
        return self._rig.tiles.simulated

    @property
    def confirmation(self) -> Confirmation:
        """What a success proves: "read-back", "acknowledged" or "sent". The weakest tile's."""
        return self._rig.tiles.wall.confirmation

    @property
    def warnings(self) -> list[str]:
        """What was said about the calibration and the tiles on opening them."""
        return list(dict.fromkeys([*self._notes, *self._rig.doubts()]))

    def solve(self, to: OneOrMore | None = None, **request: Unpack[BeamKeys]) -> Beam:
        """The best states for a beam request, without sending them. See `steer`."""
        return Beam(self._rig.solve(validated(BeamRequest, {"to": to, **request})))

    def steer(self, to: OneOrMore | None = None, **request: Unpack[BeamKeys]) -> Beam:
        """Latch the best states for a beam.

        The target is `to=(theta, phi)` or `to_azel=(azimuth, elevation)` in degrees, or
        `to_point=(x, y, z)` in metres. The transmitter is at `source`, `source_azel` or
        `source_point` likewise or, as in the paper, `incident`; by default straight ahead. A list
        of targets gives several beams, which count by their `weights`. `frequency_hz` replaces the
        controller's for this beam.

        These start a search: `sector=(azimuth, azimuth[, elevation, elevation])` in place of a
        target, `null=[(theta, phi[, width]), ...]`, `null_azel`, `null_point`, `fair=True`,
        `low_sidelobes=True` and `band=(low_hz, high_hz)`. Nulls and sidelobes may cost
        `max_loss_db` of gain.
        """
        return Beam(self._rig.steer(validated(BeamRequest, {"to": to, **request})))

    def apply(self, states: ArrayLike | str) -> None:
        """Latch a (rows, columns) array of states, or their hex."""
        self._rig.tiles.show(self._rig.states_of(states))

    def read_states(self) -> Ints:
        """Ask the tiles what they hold, as (rows, columns)."""
        return self._rig.tiles.read().reshape(self.shape)

    def tiles(self) -> list[TileInfo]:
        """Each tile's address, serial number and shape, and its supply voltage if it has one."""
        return self._rig.tiles.call(self._rig.tiles.wall.describe)

    def reset(self) -> None:
        """Reboot Open Source RIS tiles, which turns every element off."""
        self._rig.tiles.change(self._rig.tiles.wall.reset)

    def pattern(
        self, states: ArrayLike | str, element_cosine: float = 0, **paths: Unpack[ViewKeys]
    ) -> Pattern:
        """The predicted pattern of any states. `paths` has the source, any targets or frequency."""
        view, checked = validated(Aim, paths), self._rig.states_of(states)
        source, targets = view.transmitter, view.targets
        scene = Scene(
            self._rig.current(), checked, source, targets, element_cosine, (), view.sector
        )
        for message in unit_checks.position_warnings([source], targets):
            warn(message)
        return Pattern(scene.at(view.frequency_hz))

    def lobes(
        self,
        *,
        tilted: bool = False,
        step_deg: float = 3,
        simulate: bool = True,
        **source: Unpack[SourceKeys],
    ) -> LobeMap:
        """Map the targets that are free of grating lobes, and find the best mounting tilt."""
        transmitter = validated(Illumination, source).transmitter
        return map_lobes(self._rig.current().uncoupled(), transmitter, tilted, step_deg, simulate)

    def design_prephase(
        self,
        thetas_deg: ArrayLike,
        *,
        phi_deg: float = 0,
        values: Integer = 2,
        seed: Integer = 0,
        **source: Unpack[SourceKeys],
    ) -> PrephaseDesign:
        """Design a prephase of so many `values` for a scan in the plane at `phi_deg`."""
        scan = {"thetas_deg": thetas_deg, "phi_deg": phi_deg, "values": values, "seed": seed}
        aperture = self._rig.current().uncoupled()
        return design_prephase(aperture, validated(PrephaseRequest, scan | source))

    def codebook(self, directions: _Entries | None = None, **request: Unpack[BookKeys]) -> Codebook:
        """Solve a list of directions in one batch; or a list in `to_azel`, or in `to_point`.

        The rest of `request` is as for `steer`. In place of directions, it also collects beams,
        arrays of states or their hex.
        """
        with noted() as notes:
            return Codebook(any_codebook(self._rig.current(), directions, request), notes)

    def load_codebook(self, path: PathLike) -> Codebook:
        """Read a saved codebook, or a file of states as hex, JSON, CSV or .npy."""
        with noted() as notes:
            return Codebook(load_codebook(path, self._rig.current()), notes)

    def walk(self, by: str = "elements") -> Codebook:
        """States to check the wiring by eye: "elements", "rows", "columns" or "tiles" in turn."""
        return Codebook(walking_codebook(self._rig.aperture, by))

    def store(self, codebook: Codebook | PathLike) -> None:
        """Put a codebook in the memory of native tiles, for `recall` and their trigger inputs."""
        self._rig.store(self._book(codebook))

    def recall(self, index: Integer) -> None:
        """Latch an entry of the stored codebook, sending only its index and CRC."""
        self._rig.recall(index)

    def sweep(
        self,
        steps: Codebook | PathLike | _Entries | None = None,
        measure: Callable[[], Any] | None = None,
        *,
        dwell_s: float = 0,
        settle_s: float = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        on_step: Callable[[Step], object] | None = None,
        positions: Iterable[Any] | None = None,
        move: Callable[[Any], object] | None = None,
        **request: Unpack[BookKeys],
    ) -> list[Step]:
        """Step through a codebook, its file or whatever `codebook` takes, every `dwell_s` seconds.

        `measure()` is called `settle_s` after each confirmation. It is called again if the tiles
        lost their states meanwhile. `log` is a new CSV file that gets a row for each step, and
        `on_step` gets each step while its states still stand.
        With `positions`, such as a turntable's angles, all steps are taken at each, once
        `move(position)` has returned. A codebook that is stored on the tiles is stepped by index.
        """
        timing = validated(Timing, {"dwell_s": dwell_s, "settle_s": settle_s})
        axis = OuterAxis.checked(positions, move)
        in_db = isinstance(measure, Instrument)
        if measure is not None:
            measure = at_one_frequency(measure, self.frequency_hz)
        with noted() as notes:
            if isinstance(steps, Codebook | str | os.PathLike):
                if request:
                    key = next(iter(request))
                    raise InputError(f"{key}: a codebook is already solved. Drop it.")
                book = self._book(steps)
            else:
                book = book_of(self.codebook(steps, **request))
            self._rig.tiles.connect()
            show = partial(self._rig.show_entry, book)
            sweep = Sweep(self._rig.tiles, book, show, timing, axis, on_step, notes)
            return sweep.run(measure, log, progress, in_db)

    def instrument(
        self,
        address: str,
        *,
        parameter: str = "S21",
        span: Sequence[Hertz] | np.ndarray | str | None = None,
        points: Integer | None = None,
        timeout_s: float = 30,
        dialect: str | None = None,
        query: str | None = None,
        **paths: Unpack[PathKeys],
    ) -> Instrument:
        """Open an instrument, to pass as `measure`: a VISA resource, `nanovna:PORT` or `sim://`.

        With a `span` of two frequencies an analyser sweeps 21 or so many `points`; without, it
        keeps its own sweep. `dialect` names the commands of a model that is not known. With a
        `query`, any SCPI instrument gives that one number, in dB. `timeout_s` comes on top of an
        analyser's own sweep time. The simulated bench also takes its antennas' places, as `steer`
        does.
        """
        trace: dict[str, Any] = {
            "parameter": parameter,
            "span": span,
            "points": points,
            "timeout_s": timeout_s,
            "dialect": dialect,
            "query": query,
        }
        options = {key: value for key, value in trace.items() if value is not None}
        if not is_simulated(address):
            return open_instrument(
                address, validated(InstrumentSettings, {**options, **paths}), self.frequency_hz
            )
        if len(self._rig.lines) != len(self._rig.aperture.surface.all_tiles):
            raise InputError(
                "instrument: sim:// can only see tiles that are at sim:// too. For tiles in "
                "another process, use irsctl simulate --bench."
            )
        checked = validated(InstrumentSettings, options)
        bench = Bench(
            self._rig.aperture, validated(Paths, paths), self._rig.lines, options_in(address, Flaws)
        )
        if checked.span:
            bench.tune(np.linspace(*checked.span, checked.points).round(3))
        return AsMeter(bench) if checked.query else bench

    def find(
        self,
        measure: Callable[[], Any],
        budget: Integer = 32,
        *,
        within: Numbers | None = None,
        within_azel: Numbers | None = None,
        seed: Integer = 0,
        settle_s: float = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        **source: Unpack[SourceKeys],
    ) -> Found:
        """Find a receiver in sight and latch its beam, calling `measure` at most `budget` times.

        `measure()` returns power in dB, or complex S21. The transmitter is given as for `steer`.
        `within=(theta, phi, radius)` or `within_azel` narrows the search to a cone, in degrees.
        """
        keys: dict[str, Any] = {"budget": budget, "seed": seed, "settle_s": settle_s}
        keys |= {"within": within, "within_azel": within_azel}
        options = validated(Search, keys | source)
        read, grid = at_one_frequency(measure, self.frequency_hz), options.grid(self._rig.current())
        return self._in_turn(partial(find, self._rig, grid, read, options, log, progress))

    def track(
        self,
        measure: Callable[[], Any],
        budget: Integer = 32,
        *,
        within: Numbers | None = None,
        within_azel: Numbers | None = None,
        seed: Integer = 0,
        settle_s: float = 0,
        dwell_s: float = 0,
        log: PathLike | None = None,
        **source: Unpack[SourceKeys],
    ) -> Iterator[Tracked]:
        """Find a receiver as `find` does, and then follow it: one reading an item, without end.

        A lost link is searched for again. Readings are at least `dwell_s` seconds apart.
        """
        keys: dict[str, Any] = {"budget": budget, "seed": seed, "settle_s": settle_s}
        keys |= {"within": within, "within_azel": within_azel}
        options = validated(Tracking, keys | {"dwell_s": dwell_s} | source)
        read, grid = at_one_frequency(measure, self.frequency_hz), options.grid(self._rig.current())
        self._rig.tiles.connect()
        return track(self._rig, grid, read, options, log)

    def optimize(
        self,
        measure: Callable[[], Any],
        budget: Integer | None = None,
        *,
        seed: Integer = 0,
        settle_s: float = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        minimize: bool = False,
        band: Sequence[Hertz] | np.ndarray | str | None = None,
    ) -> Optimum:
        """Latch the best states for a real link, calling `measure` at most `budget` times.

        `measure()` returns power in dB, or complex S21. Of several values, the weakest is raised;
        with `minimize`, the strongest is lowered. An instrument is read at the controller's
        frequency, or across `band=(low_hz, high_hz)`. No positions are needed. The default budget
        is four readings for each unknown; with a line of sight, a few dozen do.
        """
        if budget is None:
            budget = max(
                64, 4 * len(self._rig.aperture.lines) * (self._rig.aperture.surface.states - 1)
            )
        keys = {"budget": budget, "seed": seed, "settle_s": settle_s}
        options = validated(Goal, keys | {"minimize": minimize, "band": band})
        read, frequencies_hz = chosen_points(measure, self.frequency_hz, options.band)
        best = self._in_turn(partial(optimize, self._rig, read, options, log, progress))
        return replace(best, frequencies_hz=frequencies_hz)

    def fit_log(
        self, path: PathLike, column: str | Integer | None = None, *, minimize: bool = False
    ) -> Optimum:
        """The best states by an existing log of hex states and readings. Sends nothing."""
        return _with_warnings(partial(fit_log, self._rig.aperture, path, column, minimize))

    def calibrate(
        self,
        measure: Callable[[], Any],
        output: PathLike,
        *,
        run: PathLike | None = None,
        frequencies_hz: ArrayLike | None = None,
        settle_s: float = 0,
        progress: bool | None = None,
        repeats: Integer = 1,
        seed: Integer = 0,
        trust_positions: bool = False,
        coupling: bool | None = None,
        **paths: Unpack[PathKeys],
    ) -> Calibrated:
        """Calibrate every element over the air, and write the calibration file `output`.

        `measure()` returns complex S21 or power in dB at each of `frequencies_hz`; an instrument
        knows its own. The antennas' places are as for `steer`. What their errors explain is
        removed, unless you `trust_positions`. The `seed`'s plan is played `repeats` times.
        Readings go to the file `run` as they come, and a second call resumes it, or fits it again
        at some of its frequencies or under a corrected mounting. This controller's calibration
        serves as the unit cell. Coupling is tried where it can be, and kept if it clearly helps;
        `coupling=True` refuses a run where it cannot, and `False` leaves it out.
        """
        settle_s = validated(Timing, {"settle_s": settle_s}).settle_s
        check_callable(measure)
        if frequencies_hz is None:
            measure = without_repeats(measure)
        path, tiles, cell = run_path(output, run), self._rig.tiles, self._rig.current()
        plan = {"repeats": repeats, "seed": seed}
        wanted = wanted_header(cell, measure, frequencies_hz, validated(Paths, paths), plan)

        how = validated(Fitting, {"trust_positions": trust_positions, "coupling": coupling})
        check_coupling(wanted, False, how)

        def measure_and_fit() -> Calibrated:
            started = start_or_resume(path, output, wanted, cell, tiles)
            tiles.lock.run(
                partial(
                    play, started, wanted.surface, tiles, measure, settle_s, output, how, progress
                )
            )
            header = started.header.model_copy(
                update={"surface": wanted.surface, "tiles": tiles.names}
            )
            chosen = np.flatnonzero(np.isin(header.frequencies_hz, wanted.frequencies_hz))
            return fit_run(started, output, header, chosen, how)

        with sole_writer(path, "Wait for it to end, or give --run another name."):
            return _with_warnings(measure_and_fit)

    def close(self) -> None:
        """Free the ports. The tiles keep their states."""
        self._rig.tiles.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        aperture, tiles = self._rig.aperture, self._rig.tiles.wall.known
        addresses = ", ".join(dict.fromkeys(tile.address for tile in tiles))
        return f"<Controller of {aperture}, with {aperture.table.title}, on {addresses}>"

    def _in_turn(self, work: Callable[[], _Result]) -> _Result:
        self._rig.tiles.connect()
        return _with_warnings(partial(self._rig.tiles.lock.run, work))

    def _book(self, given: Codebook | PathLike) -> Book:
        if isinstance(given, Codebook):
            return book_of(given).fitted_to(self._rig.current())
        if isinstance(given, str | os.PathLike):
            return load_codebook(given, self._rig.current())
        raise InputError(f"codebook: give a codebook or its file, not {given!r:.60}.")


def _with_warnings(work: Callable[[], _Result]) -> _Result:
    with noted() as notes:
        return replace(work(), warnings=tuple(notes))
