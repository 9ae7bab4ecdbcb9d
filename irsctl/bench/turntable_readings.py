"""From a turntable's table and its stated set-up, to the readings that the fit takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from irsctl.errors import InputError, warn
from irsctl.estimate.measurement.turntable import TurnedSurface, Turntable
from irsctl.formats.lab.log_readings import SAME_FREQUENCY
from irsctl.formats.lab.turntable_table import TurntableTable, read_turntable
from irsctl.model.aperture import Aperture
from irsctl.model.coupling import nearest_offsets
from irsctl.model.geometry import End, Point
from irsctl.model.request import Paths
from irsctl.model.units import show_frequency
from irsctl.model.validation import validated
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike

# The limits keep a fit to about a minute. A larger table is thinned to them, by whole positions.
MAX_READINGS, MAX_POSITIONS_TIMES_ELEMENTS, MAX_PATTERNS = 30_000, 400_000, 4096
LEAST_PATTERNS, LEAST_POSITIONS = 6, 5  # two patterns for each fold, and enough angles for a lobe
_LEAST_COSINE = 0.15  # at 81 degrees from the normal and beyond, the board's edge dominates
_MOST_OFF_CENTRE_DEG = 60  # a table whose angles centre beyond this has not had its zero taken off
_FAR_M = 1e3  # where an antenna stands whose direction alone is stated
# Coupling is fitted to the two nearest neighbours. Two real sweeps agree on those.
_NEIGHBOURS = 2
SET_UP_OPTIONS = (
    "Describe the turntable too: --surface, --source-point and --to-point for the antennas, "
    "--both-ends if both stood still, and --zero for its reading at those positions."
)


class TurntableSetUp(Paths):
    both_ends: bool = False
    zero_deg: Annotated[float, Field(ge=-720, le=720)] = 0
    phi_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    patterns: Path | None = None
    columns: str | tuple[str, ...] | None = None
    plot: Path | None = None
    coupling: bool | None = None


@dataclass(frozen=True, eq=False)
class TurntableReadings:
    surface: TurnedSurface
    levels_db: Floats
    follows: Ints  # for each reading, the one that was taken just before it; or else itself
    is_synthetic: bool
    is_sense_stated: bool  # by the user or by the table; otherwise a phi of 0 is assumed

    @property
    def amplitudes(self) -> Floats:
        """With the strongest at 1."""
        return np.asarray(10 ** ((self.levels_db - self.levels_db.max()) / 20))


def checked_set_up(keys: Mapping[str, Any]) -> TurntableSetUp:
    set_up = validated(TurntableSetUp, keys)
    if len(set_up.targets) > 1 or (set_up.both_ends and not set_up.targets):
        raise InputError(
            "give the receiver's one place with --to-point or --to, as it is when the turntable "
            "reads --zero."
        )
    if not set_up.both_ends and any(np.hypot(*end.uv) > 1e-6 for end in set_up.targets):
        raise InputError(
            "without --both-ends, the table's angles are the receiver's direction. Give only its "
            "distance, as --to-point 0,0,2; or add --both-ends if both antennas stood still."
        )
    return set_up


def load_readings(path: PathLike, aperture: Aperture, set_up: TurntableSetUp) -> TurntableReadings:
    """The surface's aperture is at the table's frequency, if the table states one."""
    if aperture.surface.transmissive:
        raise InputError(
            f"{path}: the turntable's fit models only reflecting surfaces, and {aperture.name} is "
            "transmissive. Calibrate it with irsctl calibration measure."
        )
    aperture.check_source(set_up.transmitter)
    try:
        table = read_turntable(path, aperture, set_up.patterns, set_up.columns)
    except InputError as error:
        if set_up.targets or set_up.source_point or not Path(path).is_file():
            raise
        raise InputError(f"{error} {SET_UP_OPTIONS}") from error
    if table.frequency_hz and abs(table.frequency_hz / aperture.frequency_hz - 1) > SAME_FREQUENCY:
        own, other = show_frequency(table.frequency_hz), show_frequency(aperture.frequency_hz)
        warn(
            f"{path}: it was measured at {own}, so the cell is fitted for that frequency and not "
            f"for {other}. To steer with the cell, give --frequency {own.replace(' ', '')}."
        )
        aperture = aperture.at(table.frequency_hz)
    if set_up.phi_deg is None:
        set_up = set_up.model_copy(update={"phi_deg": table.phi_deg})
    elif table.phi_deg is not None and (table.phi_deg - set_up.phi_deg) % 360:
        warn(f"{path}: it states phi = {table.phi_deg:g}, but --phi {set_up.phi_deg:g} is used.")
    surface = _turned_surface(path, table, aperture, set_up)
    rows = np.flatnonzero(_is_used(path, surface))
    used = surface.select(rows)
    patterns, pattern_of = np.unique(used.pattern_of, return_inverse=True)
    used = TurnedSurface(
        aperture,
        used.turntable,
        used.patterns[patterns],
        pattern_of,
        used.position_of,
        used.offsets,
    )
    _check_variety(path, used)
    if not np.ptp(table.levels_db[rows]):
        raise InputError(f"{path}: all its readings are the same. Check the instrument.")
    follows = np.arange(len(rows)) - (np.diff(rows, prepend=rows[0]) == 1)
    is_stated = set_up.phi_deg is not None
    return TurntableReadings(used, table.levels_db[rows], follows, table.is_synthetic, is_stated)


def _turned_surface(
    path: PathLike, table: TurntableTable, aperture: Aperture, set_up: TurntableSetUp
) -> TurnedSurface:
    angles = np.c_[table.azimuth_deg - set_up.zero_deg, table.elevation_deg]
    angles, position_of = np.unique((angles + 180) % 360 - 180, axis=0, return_inverse=True)
    if np.abs(angles[:, 0]).min() > _MOST_OFF_CENTRE_DEG / 2 and (
        np.median(np.abs(angles[:, 0])) > _MOST_OFF_CENTRE_DEG
    ):
        raise InputError(
            f"{path}: its azimuths run from {table.azimuth_deg.min():g} to "
            f"{table.azimuth_deg.max():g} degrees, far from the zero of {set_up.zero_deg:g}. Give "
            "--zero the turntable's reading at the antennas' stated positions."
        )
    patterns, pattern_of = np.unique(table.states, axis=0, return_inverse=True)
    ends = set_up.transmitter, *(set_up.targets or [Point(0, 0, _FAR_M)])
    antennas_m = np.array([_position_m(end) for end in ends])
    turntable = Turntable(antennas_m, angles, set_up.phi_deg or 0, set_up.both_ends)
    lattice = aperture.surface.geometry
    offsets = nearest_offsets(lattice, _NEIGHBOURS)
    return TurnedSurface(
        aperture, turntable, patterns, pattern_of.ravel(), position_of.ravel(), offsets
    )


def _position_m(end: End) -> Floats:
    if isinstance(end, Point):
        return np.array(end)
    return np.multiply(_FAR_M, [*end.uv, np.cos(np.radians(end.theta_deg))])


def _is_used(path: PathLike, surface: TurnedSurface) -> np.ndarray:
    """For each reading: both antennas are in front, and its position survives any thinning."""
    in_front = np.flatnonzero(surface.turntable.cosines(np.zeros(2)) > _LEAST_COSINE)
    excess = max(
        np.isin(surface.position_of, in_front).sum() / MAX_READINGS,
        len(in_front) * surface.aperture.surface.size / MAX_POSITIONS_TIMES_ELEMENTS,
    )
    kept = in_front
    if excess > 1:
        kept = np.random.default_rng(0).permutation(in_front)[: int(len(in_front) / excess)]
        warn(f"{path}: it is large, so the fit uses {len(kept)} of its {len(in_front)} positions.")
    if len(kept) < LEAST_POSITIONS:
        raise InputError(
            f"{path}: only {len(kept)} of its positions can be used, with both antennas in front "
            "of the surface. Check --zero and the antennas. The fit needs "
            f"{LEAST_POSITIONS} positions or more."
        )
    return np.isin(surface.position_of, kept)


def _check_variety(path: PathLike, surface: TurnedSurface) -> None:
    if len(surface.patterns) > MAX_PATTERNS:
        raise InputError(f"{path}: it has over {MAX_PATTERNS} different patterns. Give fewer.")
    pairs = np.unique(np.c_[surface.position_of, surface.pattern_of], axis=0)
    if (usual := int(np.median(np.bincount(pairs[:, 0])))) < LEAST_PATTERNS:
        raise InputError(
            f"{path}: most positions have only {usual} pattern(s). Measure at least "
            f"{LEAST_PATTERNS} at each position, so that some can check the others."
        )
    if len(unused := np.setdiff1d(range(surface.aperture.surface.states), surface.patterns)):
        raise InputError(
            f"{path}: no pattern uses state {unused[0]}, so its reflection cannot be fitted. Add "
            "patterns that use every state."
        )
