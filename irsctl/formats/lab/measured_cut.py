"""One cut, at one frequency and for one pattern, out of a table of levels against angles."""

from typing import NamedTuple

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.lab.level_columns import Columns
from irsctl.formats.lab.level_headings import ANGLES, Role
from irsctl.formats.lab.level_table import LevelTable, read_level_table
from irsctl.formats.lab.log_readings import SAME_FREQUENCY
from irsctl.formats.lab.repeats import groups_of
from irsctl.model.aperture import Aperture
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Floats, Ints
from irsctl.support.files import PathLike

_SAME_DEG = 0.25  # a positioner's read-back wanders by less, and planes lie further apart
_WIDEST_GAP_DEG = 90  # in angles that go round the full circle
_MOST_RADIANS = 1.6  # a cut in degrees is wider than this
_OTHER_FREQUENCY = 0.01  # relative; at 30 degrees, this moves a beam by a third of a degree
_STRONGER_BEHIND_DB = 6  # a plate's forward scatter is about as strong as its reflection


class Cut(NamedTuple):
    angles_deg: Floats
    levels_db: Floats
    phi_deg: float  # its plane
    read_as: str  # which column the levels come from


def read_measured_cut(
    path: PathLike,
    aperture: Aperture,
    states: Ints,
    phi_deg: float | None = None,
    patterns: PathLike | None = None,
    columns: Columns = None,
) -> Cut:
    """The readings for these states, at the aperture's frequency and in the plane `phi_deg`.

    Without `phi_deg`, the plane is the table's only one, or else 0.
    """
    table = _of_states(read_level_table(path, aperture, patterns, columns), states[aperture.lines])
    table = _at_frequency(table, aperture.frequency_hz)
    table, angles, plane_deg = _in_plane(table, phi_deg)
    _check_unknown(table, angles)
    if 0 < np.abs(angles).max() <= _MOST_RADIANS:
        warn(
            f"{path}: its largest angle is {np.abs(angles).max():.3g}, which is taken as degrees. "
            "For radians or sines, head that column angle_rad or sin_theta."
        )
    return Cut(*_in_front(path, angles, table.levels_db), plane_deg, table.read_as)


def _of_states(table: LevelTable, states: np.ndarray) -> LevelTable:
    if table.tried is None:
        if table.varies(Role.PATTERN):
            raise InputError(
                f"{table.path}: it holds several patterns, which it names by number. Give their "
                "codebook with --patterns FILE."
            )
        return table
    if not (rows := (table.tried == states).all(axis=1)).any():
        raise InputError(f"{table.path}: no row has these states. Give those that were swept.")
    return table.select(rows)


def _at_frequency(table: LevelTable, wanted_hz: float) -> LevelTable:
    if (hertz := table.axes.get(Role.FREQUENCY)) is None:
        return table
    nearest = hertz[np.abs(hertz - wanted_hz).argmin()]
    rows = np.abs(hertz - nearest) <= SAME_FREQUENCY * nearest
    found, wanted = show_frequency(nearest), show_frequency(wanted_hz)
    if not rows.all() and abs(nearest - wanted_hz) > SAME_FREQUENCY * wanted_hz:
        raise InputError(
            f"{table.path}: it holds several frequencies, but not {wanted}. Choose one with "
            f"--frequency; the nearest is {found}."
        )
    if abs(nearest - wanted_hz) > _OTHER_FREQUENCY * wanted_hz:
        warn(f"{table.path}: it is for {found}, but the prediction for {wanted}. Give --frequency.")
    table = table.select(rows)
    return table.select(hertz[rows] == nearest) if table.is_fine_sweep else table


def _in_plane(table: LevelTable, phi_deg: float | None) -> tuple[LevelTable, Floats, float]:
    """The readings of one plane, their angles from the normal, and that plane's phi."""
    path, axes = table.path, table.axes
    present = [role for role in ANGLES if role in axes]
    swept = [role for role in present if np.ptp(axes[role]) > _SAME_DEG] or present[:1]
    if Role.PHI in axes and {*swept} - {Role.PHI} in ({Role.THETA}, {Role.ANGLE}):
        return _in_plane_of_phi(table, axes[swept[0]], phi_deg)
    if len(swept) == 2 and swept[1] is Role.ELEVATION:
        is_upright = _near(phi_deg or 0, 90)
        along, across = swept[::-1] if is_upright else swept
        if not (rows := _near(axes[across], 0)).any() or not (is_upright or _near(phi_deg or 0, 0)):
            raise InputError(
                f"{path}: both {along} and {across} vary, so it holds several cuts. --phi 0 takes "
                "the one at elevation 0, and --phi 90 the one at azimuth 0. Copy the rows of any "
                "other to a file of their own."
            )
        return table.select(rows), axes[along][rows], phi_deg or 0
    if len(swept) > 1:
        raise InputError(
            f"{path}: both {swept[0]} and {swept[1]} vary, so it holds several cuts. Copy the rows "
            "of one to a file of their own, or skip a column with - in --columns."
        )
    if swept == [Role.PHI] and Role.THETA in axes:
        if not _near(theta := axes[Role.THETA][0], 90):
            raise InputError(
                f"{path}: phi is swept at theta = {theta:g}, which is a cone and not a plane. "
                "Export a cut in which theta is swept."
            )
        warn(f"{path}: phi is swept at theta = 90, so phi = 0 is taken as the surface's normal.")
    elevation = axes[Role.ELEVATION][0] if Role.ELEVATION in {*axes} - {*swept} else 0
    if not _near(elevation, 0):
        warn(f"{path}: its elevation is {elevation:g}, but it is compared with the cut at 0.")
    own_plane = 90 if swept == [Role.ELEVATION] else 0
    return table, axes[swept[0]], own_plane if phi_deg is None else phi_deg


def _in_plane_of_phi(
    table: LevelTable, theta: Floats, phi_deg: float | None
) -> tuple[LevelTable, Floats, float]:
    """Spherical coordinates: the half-plane at phi + 180 gives the cut's negative angles."""
    phi = table.axes[Role.PHI]
    own = float(phi[np.abs(_wrapped(phi)).argmin()])
    is_single = (_near(phi, own) | _near(phi, own + 180)).all()
    plane = phi_deg if phi_deg is not None else own % 180 if is_single else 0
    is_opposite = _near(phi, plane + 180)
    if (rows := _near(phi, plane) | is_opposite).any():
        if phi_deg is None and (plane or not is_single):
            warn(f"{table.path}: its cut at phi = {plane:g} is compared. --phi chooses the plane.")
        return table.select(rows), np.where(is_opposite, -theta, theta)[rows], plane
    if is_single:  # a solver's axes may be turned against the surface's
        warn(f"{table.path}: its cut is at phi = {own:g}, but is compared with phi = {plane:g}.")
        return table, np.where(_near(phi, own), theta, -theta), plane
    planes = ", ".join(f"{one:g}" for one in np.unique(phi)[:8])
    raise InputError(
        f"{table.path}: it holds several cuts, but none at phi = {plane:g}. Choose one with --phi, "
        f"such as {planes}."
    )


def _check_unknown(table: LevelTable, angles: Floats) -> None:
    """Readings at one angle are averaged, so no setting may tell them apart."""
    fix = "If a column does not matter, name all with --columns and give that one as -."
    table.check_repeats(groups_of(angles))
    for name, cells in table.unknown.items():
        if (cells != cells[0]).any():
            warn(f"{table.path}: {name} varies, but is not understood and is not used. {fix}")


def _in_front(path: PathLike, angles: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Of a full circle, the half in front. Other angles beyond 90 point to a turntable's zero."""
    wrapped = np.where(np.abs(angles) > 180, _wrapped(angles), angles)
    is_in_front = np.abs(wrapped) <= 90
    ordered = np.sort(wrapped)
    is_circle = np.diff(ordered, append=ordered[0] + 360).max() < _WIDEST_GAP_DEG
    if np.abs(angles).max() > 360 or not (is_circle or is_in_front.all()):
        return angles, levels
    if levels.max() > levels[is_in_front].max() + _STRONGER_BEHIND_DB:
        warn(
            f"{path}: its strongest reading is at {angles[levels.argmax()]:g} degrees, behind the "
            "surface, and is left out. Check that 0 is the surface's normal."
        )
    return wrapped[is_in_front], levels[is_in_front]


def _wrapped(angles: Floats | float) -> Floats:
    return np.asarray((angles + 180) % 360 - 180)


def _near(angles: Floats | float, wanted: float) -> np.ndarray:
    return np.asarray(np.abs(_wrapped(angles - wanted)) <= _SAME_DEG)
