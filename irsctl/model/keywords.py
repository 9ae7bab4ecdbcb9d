"""The keywords that public calls share. `request.py` checks their values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, SupportsFloat, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from irsctl.support.files import PathLike

Integer = int | np.integer[Any]
Numbers = SupportsFloat | str | Sequence[SupportsFloat]  # 30, (30, 0), "30,0" or an array
OneOrMore = Numbers | Sequence[Numbers]
Hertz = SupportsFloat | str  # 5.5e9 or "5.5GHz"


class SourceKeys(TypedDict, total=False):
    source: Numbers | None
    """The direction towards the transmitter, (theta, phi) in degrees; by default (0, 0)."""
    incident: Numbers | None
    """Or the wave's direction of travel, as in the paper."""
    source_point: Numbers | None
    """Or the transmitter's position, (x, y, z) in metres."""
    source_azel: Numbers | None
    """Or its direction as (azimuth, elevation) in degrees."""


class _PointKeys(SourceKeys, total=False):
    to_point: OneOrMore | None
    """A target's position, (x, y, z) in metres; or a list of them."""
    to_azel: OneOrMore | None
    """A target's direction, (azimuth, elevation) in degrees; or a list of them."""


class PathKeys(_PointKeys, total=False):
    to: OneOrMore | None
    """A target's direction, (theta, phi) in degrees; or a list of them."""


class TurntableKeys(PathKeys, total=False):
    both_ends: bool
    """The surface turned between two fixed antennas. Otherwise the source turned with it."""
    zero_deg: float
    """The turntable's reading when the antennas are at their stated places."""
    phi_deg: float | None
    """0 if a rising angle turns the surface clockwise, seen from above; 180 if anticlockwise."""
    patterns: PathLike | None
    """The codebook that the table's pattern numbers refer to."""
    columns: str | Sequence[str] | None
    """The names of the table's columns, in place of its headings."""
    plot: PathLike | None
    """The picture of measured over predicted levels; by default beside the calibration."""


class ViewKeys(PathKeys, total=False):
    frequency_hz: Hertz | None
    """Replaces the controller's for this pattern."""
    sector: Numbers | None
    """In place of a target, the sector that the states are for."""


class GoalKeys(SourceKeys, total=False):
    null: OneOrMore | None
    """Directions to keep power from, each (theta, phi) or (theta, phi, width) in degrees."""
    null_point: OneOrMore | None
    """The same for positions, each (x, y, z) in metres and any width in degrees."""
    null_azel: OneOrMore | None
    """The same, each (azimuth, elevation) or (azimuth, elevation, width) in degrees."""
    low_sidelobes: bool
    """Lower the highest sidelobe over the hemisphere."""
    band: Sequence[Hertz] | np.ndarray | str | None
    """Raise the worst gain from the lowest to the highest of these two frequencies."""
    fair: bool
    """Raise the weakest beam instead of their sum."""
    max_loss_db: float
    """The gain that nulls and sidelobes may cost; by default 1."""
    uncertainty: float | None
    """A reflection's rms error, for the null depth to expect; by default the calibration's."""


class BookKeys(GoalKeys, total=False):
    to_azel: Iterable[Numbers] | None
    """An entry for each of these (azimuth, elevation); one number is an azimuth."""
    to_point: Iterable[Numbers] | None
    """An entry for each of these positions, (x, y, z) in metres."""
    random: Integer | None
    """In place of a list, so many patterns of random states."""
    seed: Integer | None
    """Of the random patterns; by default 0."""


class BeamKeys(_PointKeys, GoalKeys, total=False):
    frequency_hz: Hertz | None
    """Replaces the controller's for this beam."""
    weights: Numbers | None
    """How much each beam counts: those of `to` first, then `to_azel`, then `to_point`."""
    sector: Numbers | None
    """Cover the azimuths (first, last), or also elevations: (first, last, first, last)."""
    channels: ArrayLike | tuple[ArrayLike, ArrayLike] | Mapping[str, Any] | PathLike | None
    """In place of a source and targets: each element's cascaded channel, (rows, columns) or
    (receivers, rows, columns); a tuple of its two legs; or a .npz or .mat file."""
    direct: ArrayLike | PathLike | None
    """With `channels`, each receiver's direct path, in the same unit."""
