"""A turntable's readings of known patterns at many angles, for `calibration fit`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.lab.level_headings import ANGLES, Role
from irsctl.formats.lab.level_table import LevelTable, read_level_table
from irsctl.formats.lab.log_readings import SAME_FREQUENCY
from irsctl.model.aperture import Aperture
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike

_MOST_DEG = 720  # a turntable's cables allow no more, so a larger number is no angle in degrees


@dataclass(frozen=True, eq=False)
class TurntableTable:
    """One row for each reading, in the order of the file. The angles are as they were logged."""

    azimuth_deg: Floats
    elevation_deg: Floats  # zeros if the table has none
    states: Ints  # (readings, elements)
    levels_db: Floats
    frequency_hz: float | None  # None if the table states none
    phi_deg: float | None  # the plane of a swept theta, if the table states it
    is_synthetic: bool


def read_turntable(
    path: PathLike,
    aperture: Aperture,
    patterns: PathLike | None = None,
    columns: str | Sequence[str] | None = None,
) -> TurntableTable:
    """`patterns` is the codebook that numbers refer to, and `columns` replaces the headings."""
    table = read_level_table(path, aperture, patterns, columns)
    if table.tried is None:
        raise InputError(
            f"{path}: it names its patterns by number. Give their codebook with --patterns FILE."
            if Role.PATTERN in table.axes
            else f"{path}: it does not say which pattern each reading is for. Add a column "
            "`states` with the hex, or a column `pattern` with numbers in --patterns FILE."
        )
    if table.unknown:
        raise InputError(
            f"{path}: {next(iter(table.unknown))} varies and is not understood, so the readings "
            "may be from several set-ups. Keep the rows of one; or, if a column does not matter, "
            "name all with --columns and give that one as -."
        )
    frequency_hz, azimuth_deg = _frequency(table), _azimuths(table)
    table.check_repeats(table.groups())
    elevation_deg = table.axes.get(Role.ELEVATION, np.zeros(len(azimuth_deg)))
    if (largest := np.abs([azimuth_deg, elevation_deg]).max()) > _MOST_DEG:
        raise InputError(f"{path}: an angle is {largest:g}. Give the angles in degrees.")
    states = aperture.spread(table.tried.astype(np.int64))
    readings = azimuth_deg, elevation_deg, states, table.levels_db
    has_plane = Role.PHI in table.axes and not table.varies(Role.PHI)
    phi_deg = float(table.axes[Role.PHI][0]) if has_plane else None
    return TurntableTable(*readings, frequency_hz, phi_deg, table.is_synthetic)


def _azimuths(table: LevelTable) -> Floats:
    """The one angle beside the elevation, whatever its heading calls it."""
    others = [role for role in ANGLES if role in table.axes and role is not Role.ELEVATION]
    if len(others := [role for role in others if table.varies(role)] or others[:1]) > 1:
        raise InputError(
            f"{table.path}: both {others[0]} and {others[1]} vary. Say with --columns which is the "
            "turntable's azimuth and which its elevation."
        )
    return table.axes[others[0]] if others else np.zeros(len(table.levels_db))


def _frequency(table: LevelTable) -> float | None:
    if (hertz := table.axes.get(Role.FREQUENCY)) is None:
        return None
    if np.ptp(hertz) > SAME_FREQUENCY * hertz.max() or table.is_fine_sweep:
        raise InputError(
            f"{table.path}: it holds several frequencies, from {show_frequency(hertz.min())} to "
            f"{show_frequency(hertz.max())}. Copy the rows of one to a file of their own."
        )
    return float(np.median(hertz))
