"""The controller's work with instruments: opening one, calibrating, and optimising a link."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.assembly import is_simulated
from irsctl.bench import calibrate as measuring
from irsctl.devices.tiles import Tiles
from irsctl.errors import InputError
from irsctl.formats.run_file import Header, Run
from irsctl.instruments.analysers import Instrument, Sweep, open_instrument
from irsctl.model import units
from irsctl.model.aperture import Aperture
from irsctl.model.request import Paths
from irsctl.model.validation import parsed, validated
from irsctl.sim.line import Line
from irsctl.sim.rf_bench import Bench, Flaws
from irsctl.sim.sim_link import options_in
from irsctl.support.files import PathLike


def instrument(
    address: str, options: dict[str, Any], aperture: Aperture, lines: Sequence[Line]
) -> Instrument:
    """The simulated bench also takes the antennas' positions among its options."""
    if not is_simulated(address):
        return open_instrument(address, validated(Sweep, options))
    if len(lines) != len(aperture.surface.all_tiles):
        raise InputError(
            "instrument: sim:// can only see tiles that are at sim:// too. For tiles in another "
            "process, use irsctl simulate --bench."
        )
    ends = {key: options.pop(key) for key in Paths.model_fields if key in options}
    sweep = validated(Sweep, options)
    bench = Bench(aperture, validated(Paths, ends), lines, options_in(address, Flaws))
    if sweep.span:
        bench.tune(np.linspace(*sweep.span, sweep.points).round(3))
    return bench


def check_callable(measure: object) -> None:
    if not callable(measure):
        raise InputError("measure: give the function itself, without calling it.")


def at_one_frequency(measure: Callable[[], Any], frequency_hz: float) -> Callable[[], Any]:
    """An instrument's point nearest to the frequency; any other function as it is."""
    check_callable(measure)
    if not isinstance(measure, Instrument):
        return measure
    nearest = int(np.abs(measure.frequencies_hz - frequency_hz).argmin())
    if abs(measure.frequencies_hz[nearest] - frequency_hz) > 0.005 * frequency_hz:
        raise InputError(
            f"the instrument's nearest point to {units.show_frequency(frequency_hz)} is "
            f"{units.show_frequency(measure.frequencies_hz[nearest])}. Change its span or points."
        )
    return lambda: complex(measure()[nearest])


def run_path(output: PathLike, run: PathLike | None) -> Path:
    chosen = Path(output).with_suffix(".run.jsonl") if run is None else Path(run)
    if os.path.realpath(chosen) == os.path.realpath(output):
        raise InputError(f"{output}: the run and the calibration need different names.")
    if not Path(output).absolute().parent.is_dir() or Path(output).is_dir():
        raise InputError(f"{output}: cannot write there. Give a file in a folder that exists.")
    return chosen


def start_run(
    aperture: Aperture,
    tiles: Tiles,
    measure: Callable[[], Any],
    path: Path,
    frequencies_hz: ArrayLike | None,
    options: dict[str, Any],
) -> Run:
    plan = {key: options.pop(key) for key in ("repeats", "seed") if key in options}
    measuring.check_paths(paths := validated(Paths, options))
    if frequencies_hz is None:
        frequencies_hz = getattr(measure, "frequencies_hz", aperture.frequency_hz)
    grid = np.array(
        [parsed("frequencies_hz", units.frequency, f) for f in np.ravel(frequencies_hz)]
    )
    if not len(grid) or (np.diff(grid) <= 0).any():
        raise InputError("frequencies_hz: they must rise. Use a frequency sweep, not a CW sweep.")
    cell = measuring.cell_values(aperture, grid)
    tiles.connect()
    # Where the tiles are plugged in does not describe the surface, and may change on a resume.
    unplugged = tuple(tile.model_copy(update={"device": None}) for tile in aperture.surface.tiles)
    surface = aperture.surface.model_copy(update={"tiles": unplugged, "calibration": None})
    header = plan | {
        "surface": surface,
        "paths": paths,
        "frequencies_hz": grid.tolist(),
        "cell_name": Path(aperture.table.title).name,
        "cell": cell,
        "instrument": measure.name if isinstance(measure, Instrument) else "the user's own",
        "tiles": [tile.serial for tile in tiles.wall.known],
        "synthetic": tiles.simulated,
    }
    return measuring.start_or_resume(path, validated(Header, header))
