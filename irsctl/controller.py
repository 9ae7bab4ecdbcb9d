"""The controller joins a surface, its calibration and its tiles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from irsctl.assembly import build_instrument
from irsctl.beams.beam import Beam
from irsctl.beams.codebook import Codebook, any_codebook, walking_codebook
from irsctl.beams.prephase_design import PrephaseDesign, PrephaseRequest, design_prephase
from irsctl.bench.align import check_alignable
from irsctl.bench.calibrate import run_calibration
from irsctl.bench.calibrated import Calibrated
from irsctl.bench.find import Found
from irsctl.bench.link_procedures import run_align, run_find, run_fit_log, run_optimize, run_track
from irsctl.bench.optimize import Optimum
from irsctl.bench.step import Step
from irsctl.bench.sweep import OuterAxis, Timing, run_sweep
from irsctl.bench.track import Tracked
from irsctl.devices.driver import Confirmation, TileInfo
from irsctl.errors import InputError, noted
from irsctl.instruments.capture.recorders import RecorderLike
from irsctl.instruments.instrument import Instrument, note_opening
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.keywords import (
    BeamKeys,
    BookKeys,
    Hertz,
    Integer,
    Numbers,
    OneOrMore,
    PathKeys,
    SourceKeys,
    TurntableKeys,
    ViewKeys,
)
from irsctl.model.request import Illumination
from irsctl.model.validation import validated
from irsctl.playback import Playback, StopOnExit
from irsctl.radiation.lobe_map import LobeMap, map_lobes
from irsctl.radiation.pattern import Pattern
from irsctl.rig import Rig, request_of
from irsctl.setup_defaults import with_setup_defaults
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.files import PathLike
from irsctl.support.signatures import public

_Entries = Iterable[Numbers | Beam | ArrayLike] | Beam


def _reading(settle_s: float, unit: str, discard: Integer) -> dict[str, Any]:
    return {"settle_s": settle_s, "unit": unit, "discard": discard}


@public
@with_setup_defaults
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
        """(rows, columns, states) at this frequency, as the solver sees them.

        A dead or absent element has 0 in every state.
        """
        return self._rig.current().reflections.reshape(*self.shape, -1)

    @property
    def positions_m(self) -> Floats:
        """(rows, columns, 3): the x, y and z of each element's centre. z is 0."""
        centres = self._rig.aperture.surface.geometry.centres_m
        return np.pad(centres, ((0, 0), (0, 1))).reshape(*self.shape, 3)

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
        """What was said about the calibration and the tiles on opening or loading them."""
        return list(dict.fromkeys([*self._notes, *self._rig.doubts()]))

    @property
    def last_sweep(self) -> list[Step]:
        """The steps of the latest `sweep`, also if it was interrupted or failed."""
        return list(self._rig.last_sweep)

    def load_calibration(self, path: PathLike) -> None:
        """Use this calibration file from now on. A bad file changes nothing.

        The tiles keep their states, so steer again. Beams and codebooks that were solved before
        stay as they are. With `coupling=False` at `open`, this file's coupling is ignored too.
        """
        of_the_old = f"{self._rig.aperture.table.name}:", "calibration:"
        notes = self._rig.load_calibration(path)
        self._notes = [note for note in self._notes if not note.startswith(of_the_old)] + notes

    def solve(self, to: OneOrMore | None = None, **request: Unpack[BeamKeys]) -> Beam:
        """The best states for a beam request, without sending them. See `steer`."""
        return Beam(self._rig.solve(request_of({"to": to, **request}, self._rig.aperture)))

    def steer(
        self,
        to: OneOrMore | None = None,
        *,
        measure: Callable[[], Any] | None = None,
        settle_s: float = 0,
        unit: str = "dB",
        discard: Integer = 0,
        **request: Unpack[BeamKeys],
    ) -> Beam:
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

        `channels` replaces the source and the targets by each element's own channel, as from a ray
        tracer, and `direct` adds the direct path. They go with `weights` and `fair`.

        With `measure`, up to 8 readings set a plain beam's phase so that it adds to the direct
        path, and the beam's `measured_db` is its level. The readings are taken as for `find`.
        """
        checked = request_of({"to": to, **request}, self._rig.aperture)
        reading = _reading(settle_s, unit, discard)
        if measure is not None:
            check_alignable(checked)
            return Beam(run_align(self._rig, self._rig.solve(checked), measure, reading))
        if reading != _reading(0, "dB", 0):
            raise InputError("settle_s, unit and discard only apply to readings. Give measure too.")
        return Beam(self._rig.steer(checked))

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
        return Pattern(self._rig.scene(states, element_cosine, paths))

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
        arrays of states or their hex; or it draws so many `random` patterns from a `seed`.
        """
        with noted() as notes:
            return Codebook(any_codebook(self._rig.current(), directions, request), notes)

    def load_codebook(self, path: PathLike) -> Codebook:
        """Read a saved codebook, or a file of states as hex, JSON, CSV or .npy."""
        with noted() as notes:
            return Codebook(self._rig.book_of(path), notes)

    def walk(self, by: str = "elements") -> Codebook:
        """States to check the wiring by eye: "elements", "rows", "columns" or "tiles" in turn."""
        return Codebook(walking_codebook(self._rig.aperture, by))

    def store(self, codebook: Codebook | PathLike) -> None:
        """Put a codebook in the memory of native tiles, for `recall` and their trigger inputs."""
        self._rig.store(self._rig.book_of(codebook))

    def recall(self, index: Integer) -> None:
        """Latch an entry of the stored codebook, sending only its index and CRC."""
        self._rig.recall(index)

    def play(self, codebook: Codebook | PathLike, period_s: float) -> AbstractContextManager[None]:
        """Loop a codebook on a native tile's own timer, with a step every `period_s` seconds.

        The codebook is stored if need be, and starts at once. Any other update stops it.
        Leaving a `with` block stops it too and latches entry 0, unless other states have replaced
        the sequence. Leaving raises DeviceError if the tile stopped early or missed steps.
        """
        return StopOnExit(Playback(self._rig, self._rig.book_of(codebook), period_s))

    def sweep(
        self,
        steps: Codebook | PathLike | _Entries | None = None,
        measure: Callable[[], Any] | None = None,
        *,
        dwell_s: float = 0,
        settle_s: float = 0,
        unit: str = "dB",
        discard: Integer = 0,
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

        States that are already solved take a source, but no goals. The log's provenance goes to
        `NAME.csv.json`. After an interruption, the steps so far are in `last_sweep`.
        """
        timing = validated(Timing, _reading(settle_s, unit, discard) | {"dwell_s": dwell_s})
        axis = OuterAxis.checked(positions, move)
        return run_sweep(self._rig, steps, request, measure, timing, axis, on_step, log, progress)

    def instrument(
        self,
        address: str | RecorderLike | None = None,
        *,
        parameter: str = "S21",
        span: Sequence[Hertz] | np.ndarray | str | None = None,
        points: Integer | None = None,
        timeout_s: float = 30,
        dialect: str | None = None,
        query: str | None = None,
        dwell_s: float | None = None,
        rate_hz: float | None = None,
        offset_hz: float | None = None,
        bandwidth_hz: float | None = None,
        **paths: Unpack[PathKeys],
    ) -> Instrument:
        """Open an instrument, to pass as `measure`: a VISA resource, `nanovna:PORT` or `sim://`.

        With a `span` of two frequencies an analyser sweeps 21 or so many `points`; without, it
        keeps its own sweep. `dialect` names the commands of a model that is not known. With a
        `query`, any SCPI instrument gives that one number, in dB. `timeout_s` comes on top of an
        analyser's own sweep time. The simulated bench also takes its antennas' places, as `steer`
        does. Without an `address`, the set-up file's instrument is opened.

        A software radio gives many readings in one capture, with each step held for at least
        `dwell_s`. Give `zmq://HOST:PORT` and its `rate_hz`; or a recorder, which has `rate_hz`,
        `start()`, and a `stop()` that returns complex IQ or real dB. Readings are the power in
        dB within `bandwidth_hz` around the tone at `offset_hz`, by default of the whole stream.
        With a `dwell_s`, an analyser and the simulated bench record captures too.
        """
        if address is None:
            raise InputError(
                "instrument: give its address, or open a set-up file with an [instrument] table."
            )
        settings: dict[str, Any] = {"parameter": parameter, "span": span, "points": points}
        settings |= {"timeout_s": timeout_s, "dialect": dialect, "query": query}
        settings |= {"dwell_s": dwell_s, "rate_hz": rate_hz}
        settings |= {"offset_hz": offset_hz, "bandwidth_hz": bandwidth_hz}
        opened = build_instrument(self._rig.aperture, self._rig.lines, address, settings, paths)
        named = address if isinstance(address, str) else None
        return note_opening(opened, {"address": named, **settings, **paths})

    def find(
        self,
        measure: Callable[[], Any],
        budget: Integer = 32,
        *,
        within: Numbers | None = None,
        within_azel: Numbers | None = None,
        seed: Integer = 0,
        settle_s: float = 0,
        unit: str = "dB",
        discard: Integer = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        **source: Unpack[SourceKeys],
    ) -> Found:
        """Find a receiver in sight and latch its beam, calling `measure` at most `budget` times.

        `measure()` returns power in dB, or complex S21; with `unit="W"` or `"mW"`, linear power,
        which is reported in dBm. After each update it waits `settle_s`, and drops `discard`
        readings, which count against the budget. The transmitter is given as for `steer`.
        `within=(theta, phi, radius)` or `within_azel` narrows the search to a cone, in degrees.
        """
        keys = _reading(settle_s, unit, discard) | {"budget": budget, "seed": seed}
        keys |= {"within": within, "within_azel": within_azel}
        return run_find(self._rig, measure, keys | source, log, progress)

    def track(
        self,
        measure: Callable[[], Any],
        budget: Integer = 32,
        *,
        within: Numbers | None = None,
        within_azel: Numbers | None = None,
        seed: Integer = 0,
        settle_s: float = 0,
        unit: str = "dB",
        discard: Integer = 0,
        dwell_s: float = 0,
        log: PathLike | None = None,
        **source: Unpack[SourceKeys],
    ) -> Iterator[Tracked]:
        """Find a receiver as `find` does, and then follow it: one reading an item, without end.

        A lost link is searched for again. Readings are at least `dwell_s` seconds apart.
        """
        keys = _reading(settle_s, unit, discard) | {"budget": budget, "seed": seed}
        keys |= {"within": within, "within_azel": within_azel}
        return run_track(self._rig, measure, keys | {"dwell_s": dwell_s} | source, log)

    def optimize(
        self,
        measure: Callable[[], Any],
        budget: Integer | None = None,
        *,
        seed: Integer = 0,
        settle_s: float = 0,
        unit: str = "dB",
        discard: Integer = 0,
        log: PathLike | None = None,
        progress: bool | None = None,
        minimize: bool = False,
        band: Sequence[Hertz] | np.ndarray | str | None = None,
    ) -> Optimum:
        """Latch the best states for a real link, calling `measure` at most `budget` times.

        `measure()` returns power in dB, or complex S21. Of several values, the weakest is raised;
        with `minimize`, the strongest is lowered. An instrument is read at the controller's
        frequency, or across `band=(low_hz, high_hz)`. No positions are needed. The default budget
        is four readings for each unknown, but ends early once a line of sight explains the link.
        """
        keys = _reading(settle_s, unit, discard) | {"budget": budget, "seed": seed}
        keys |= {"minimize": minimize, "band": band}
        return run_optimize(self._rig, measure, keys, log, progress)

    def fit_log(
        self,
        path: PathLike,
        column: str | Integer | None = None,
        *,
        minimize: bool = False,
        patterns: PathLike | None = None,
    ) -> Optimum:
        """The best states by an existing log of states and readings. Sends nothing.

        The log gives each pattern as hex, or by its number in the codebook file `patterns`.
        """
        return run_fit_log(self._rig.aperture, path, column, minimize, patterns)

    def calibrate(
        self,
        measure: Callable[[], Any],
        output: PathLike,
        *,
        run: PathLike | None = None,
        frequencies_hz: ArrayLike | None = None,
        settle_s: float = 0,
        unit: str = "dB",
        discard: Integer = 0,
        progress: bool | None = None,
        repeats: Integer = 1,
        seed: Integer = 0,
        every_state: bool = False,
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
        Beyond 64 states, each control line is fitted as a smooth curve through some of them, unless
        you ask for `every_state` or for `coupling`.
        The controller uses the new file only after `load_calibration(output)`.
        """
        return run_calibration(
            self._rig,
            measure,
            output,
            run=run,
            frequencies_hz=frequencies_hz,
            paths=paths,
            plan={"repeats": repeats, "seed": seed, "every_state": every_state},
            fitting={"trust_positions": trust_positions, "coupling": coupling},
            reading=validated(ReadingOptions, _reading(settle_s, unit, discard)),
            progress=progress,
        )

    def fit_calibration(
        self,
        runs: Iterable[PathLike] | PathLike,
        output: PathLike,
        *,
        trust_positions: bool = False,
        coupling: bool | None = None,
        **turntable: Unpack[TurntableKeys],
    ) -> Calibrated:
        """Join the finished `runs` of `calibrate` into the calibration file `output`.

        With runs from several places, each place checks the others, and the verdict is measured.
        No tile is touched. This controller's surface corrects the runs' mounting, and its
        calibration replaces their unit cell; the demo surface and ideal states change nothing.

        One table of a turntable's readings, in place of the runs, gives this surface's unit cell.
        The other keywords describe that turntable, and where its antennas are at `zero_deg`.
        The controller uses the new file only after `load_calibration(output)`.
        """
        from irsctl.bench.refit import fit_for_aperture

        fitting = {"trust_positions": trust_positions, "coupling": coupling, **turntable}
        return fit_for_aperture(self._rig.current(), runs, output, fitting)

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
