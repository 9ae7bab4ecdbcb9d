"""What the alignment fit found, in the user's terms: centimetres, degrees and decibels."""

import math

import numpy as np

from irsctl.estimate.calibration.alignment import Alignment
from irsctl.estimate.calibration.bow import ApparentBow, describe_bow
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.model.aperture import decibels
from irsctl.model.geometry import direction_of
from irsctl.support.arrays import Floats

_STRONG_ECHO_DB = -15  # a judgement: from here on, fades are worth avoiding
_FAR_APART = 0.7  # a sine. Beyond it, the angle depends much on which leg has the echo.
_NEAR_HORIZON = 0.9  # a sine. Beyond it, a small turn would be a shift of many metres.
_MOVED_UP, _MOVED_IN = (0.1, 0.25), (0.85, 1)  # of each antenna's distance, for the next place


def describe_alignment(
    geometry: NominalGeometry, alignment: Alignment, bow: ApparentBow
) -> list[str]:
    """Each part, as if the receiver alone were off."""
    (du, dv, dc), (u, v, c), parts = alignment.joint_offset, geometry.antennas[1], []
    if du or dv:
        if c and math.hypot(u + du, v + dv) < _NEAR_HORIZON:
            shift = _over_depth(u + du, v + dv) - _over_depth(u, v)
            x, y = 100 * shift * math.sqrt(max(0, 1 - u * u - v * v)) / c
            moves = f"{x:+.1f} cm in x and {y:+.1f} cm in y"
        else:
            x, y = np.degrees(np.arcsin(np.clip([u + du, v + dv], -1, 1)) - np.arcsin([u, v]))
            moves = f"{x:+.1f} degrees towards x and {y:+.1f} towards y"
        parts.append(f"a phase ramp, as if the receiver were moved by {moves}")
    causes = []
    if dc and c + dc > 1e-3 and not alignment.parameters["bow"].any():
        causes.append(f"as if the receiver were {100 / (c + dc):.0f} cm away")
    if bow.significant.any():
        causes.append(f"as from {describe_bow(geometry, bow.significant)}")
    if causes or dc:
        cause = ", or ".join(causes) or "as if the receiver were beyond any range"
        parts.append(f"a phase curvature, {cause}")
    if alignment.parameters["taper"].any():
        taper = next(term for term in geometry.terms if "taper" in term.priors)
        taper_db = 20 * np.log10(taper.evaluate(alignment.parameters)[0])
        parts.append(f"a taper of {np.ptp(taper_db):.1f} dB across the surface")
    return parts


def describe_room(geometry: NominalGeometry, alignment: Alignment) -> str:
    """The echoes, and what helps against the strongest. Empty if there are none."""
    if not len(alignment.echoes):
        return ""
    strongest = np.abs(alignment.echoes).argmax()
    level_db = decibels(alignment.echoes[strongest])
    du, dv = alignment.parameters["echo_directions"][strongest]
    is_vertical = abs(dv) > abs(du)
    side = ("below", "above")[int(dv > 0)] if is_vertical else "beside"
    sine = math.hypot(du, dv)
    apart = f"about {math.degrees(math.asin(sine)):.0f} degrees" if sine < _FAR_APART else "far"
    count = f"{len(alignment.echoes)} echoes were" if len(alignment.echoes) > 1 else "1 echo was"
    found = (
        f"{count} fitted and removed. The strongest is at {level_db:+.0f} dB against the line of "
        f"sight, and comes from a direction {apart} {side} that."
    )
    if level_db < _STRONG_ECHO_DB:
        return found
    cures = (
        "Bring the antennas closer or use horns with more gain, or put absorber where it reflects"
    )
    if side == "below":
        cures = (
            "A table or a floor gives such an echo. Stand the surface at the table's edge or lay "
            "absorber in front of it. Closer antennas and vertical polarisation help too"
        )
    return f"{found} Elements in its fades are measured less well. {cures}."


def suggest_place(geometry: NominalGeometry) -> str:
    """The antennas on the other side and higher, so that every echo changes.

    Whole columns or rows steer in one plane only, and so their antennas stay in that plane.
    """
    places, (steers_in_x, steers_in_y) = [], np.ptp(geometry.positions_m, axis=0) > 1e-9
    sides = geometry.aperture.surface.source_side, 1
    moves = zip(geometry.antennas, _MOVED_UP, _MOVED_IN, sides, strict=True)
    for (u, v, c), up, nearer, side in moves:
        ray = np.array([-u, v, side * math.sqrt(max(0.01, 1 - u * u - v * v))])
        if abs(u) < 0.1 and steers_in_x:  # its mirror image would be the same place
            ray[0] += 0.3 if geometry.antennas[:, 0].sum() < 0 else -0.3
        ray = nearer * ray + [0, up * steers_in_y, 0]
        if c:
            places.append("({:.2f}, {:.2f}, {:.2f}) m".format(*(ray / c)))
        else:
            direction = direction_of(*(ray[:2] / np.linalg.norm(ray)))
            places.append("theta {:.0f} and phi {:.0f} degrees".format(*direction))
    return "the source to {} and the receiver to {}".format(*places)


def _over_depth(u: float, v: float) -> Floats:
    """x / z and y / z of a direction."""
    return np.asarray(np.array([u, v]) / math.sqrt(max(1e-4, 1 - u * u - v * v)))
