"""Fitting a finished run again, with no tile and no instrument."""

from typing import Annotated

import numpy as np
from pydantic import Field

from irsctl.bench.calibrate import check_paths, unplugged
from irsctl.bench.calibrated import Calibrated, evenly, fit_run
from irsctl.bench.run_plan import Fitting, cell_of, corrections, is_finished
from irsctl.errors import InputError, warn
from irsctl.estimate.calibration.surface_fit import wrong_unit
from irsctl.formats.native.run_file import Header, Run
from irsctl.model.aperture import Aperture
from irsctl.model.request import Band, Paths
from irsctl.model.surface import Surface
from irsctl.model.units import show_frequency
from irsctl.model.validation import as_plain, validated
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike


class Refit(Fitting):
    span: Band | None = None
    points: Annotated[int, Field(ge=1)] | None = None


def refit(
    run: Run,
    output: PathLike,
    paths: Paths,
    surface: Surface | None,
    cell: Aperture | None,
    how: Refit,
) -> Calibrated:
    """`paths`, and any `surface` and `cell`, replace those that the run was started with."""
    if not is_finished(run):
        raise InputError(f"{run.path}: it is unfinished. Repeat the command that started it.")
    check_paths(paths)
    header, chosen = run.header.model_copy(update={"paths": paths}), _chosen(run, how)
    if message := wrong_unit([paths.transmitter, *paths.targets]):
        warn(message)
    if surface:
        header = _corrected(run, header, surface)
    if cell:
        header = header.model_copy(update=cell_of(cell, header.frequencies_hz))
    return fit_run(run, output, header, chosen, how)


def _chosen(run: Run, how: Refit) -> Ints:
    grid, (low, high) = np.array(run.header.frequencies_hz), how.span or (0, np.inf)
    if not len(inside := np.flatnonzero((grid >= low - 1) & (grid <= high + 1))):
        ends = " to ".join(map(show_frequency, grid[[0, -1]]))
        raise InputError(f"span: {run.path} has no frequency in it. It covers {ends}.")
    return evenly(inside, min(how.points or len(inside), len(inside)))


def _corrected(run: Run, header: Header, surface: Surface) -> Header:
    """A tile is known by its place in the file; or by its device, if those were exchanged."""
    if surface.shape != header.surface.shape:
        raise InputError(f"{run.path}: it measured another surface. Drop --surface.")
    devices, names = [tile.device for tile in surface.all_tiles], header.tiles
    if len(set(devices)) == len(devices) > 1 and set(devices) == set(header.devices):
        tiles = [surface.tiles[devices.index(device)] for device in header.devices]
        surface = validated(Surface, as_plain(surface) | {"tiles": tiles})
        names = tuple(header.tiles[header.devices.index(device)] for device in devices)
    if not corrections(run.header, surface):
        warn(
            f"{run.path} was measured with other tiles, groups or states, so --surface is not used."
        )
        return header
    return header.model_copy(update={"surface": unplugged(surface), "tiles": names})
