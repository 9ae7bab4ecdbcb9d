"""Unit checks: warnings for values that are allowed, but look as if they were in another unit."""

import math
from collections.abc import Sequence
from itertools import islice

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End, Point
from irsctl.model.units import LIGHT_M_PER_S, show_frequency

# These limits are judgements.
_FAR_LINK_M = 200  # few links by way of a surface are this long
_MIN_PITCH_WAVELENGTHS = 0.02  # about 0.5 is usual


def frequency_warnings(aperture: Aperture) -> list[str]:
    """A warning if the pitch is so small a part of the wavelength that a unit must be wrong."""
    pitch = max(aperture.surface.pitch_m) * aperture.frequency_hz / LIGHT_M_PER_S
    if pitch >= _MIN_PITCH_WAVELENGTHS:
        return []
    return [
        f"at {show_frequency(aperture.frequency_hz)} the pitch is only {pitch:.2g} wavelengths, "
        "where about 0.5 is usual. Check the frequency's unit, and that the pitch is in metres."
    ]


def distance_warnings(ends: Sequence[End], limit_m: float = _FAR_LINK_M) -> list[str]:
    """A warning if an antenna is so far away that its position may not be in metres."""
    far = [end for end in ends if isinstance(end, Point) and math.hypot(*end) > limit_m]
    return [
        f"an antenna at {end} is {math.hypot(*end):.0f} m away. If these are millimetres or "
        "centimetres, give them in metres."
        for end in far[:1]
    ]


def position_warnings(*groups: Sequence[End]) -> list[str]:
    """Warnings for points that seem not to be in metres, and angles that seem to be in radians.

    A group of ends, such as a codebook's targets, is taken to be in radians only if its widest
    angle looks so.
    """
    found = []
    for ends in groups:
        widest_deg, widest, has_points = 0.0, None, False
        for end in ends:
            if isinstance(end, Point):
                has_points = True
            elif abs(end.theta_deg) > widest_deg:
                widest_deg, widest = abs(end.theta_deg), end
        if has_points:
            found += distance_warnings(ends)
        if widest and 0.05 < widest_deg < 2.3:
            angles = filter(_is_like_radians, (widest.theta_deg, *widest.azel))
            found += [
                f"{angle:.4g} looks like {math.degrees(angle):.0f} degrees in radians, but is "
                f"taken as {angle:.4g} degrees. Give angles in degrees."
                for angle in islice(angles, 1)
            ]
    return found


def _is_like_radians(angle: float) -> bool:
    """Whether it is a whole number of degrees converted to radians, or a round one as typed."""
    whole, round_ = (math.radians(step * round(math.degrees(angle) / step)) for step in (1, 5))
    is_typed = any(abs(angle - round(round_, digits)) < 1e-6 for digits in (2, 3, 4))
    is_usual_in_degrees = abs(angle * 20 - round(angle * 20)) < 1e-4
    return abs(angle) < 1.6 and not is_usual_in_degrees and (is_typed or abs(angle - whole) < 1e-5)


def idle_phi_warnings(targets: Sequence[End]) -> list[str]:
    """A hint if a lone target has theta 0 and a phi that may be meant as an elevation.

    It is only a hint, since a scan over theta at one phi passes there too.
    """
    idle = [end for end in targets if isinstance(end, Direction) and not end.theta_deg]
    return [
        f"{end} is straight ahead: with theta 0, phi does nothing. For an elevation of "
        f"{end.phi_deg:g} degrees, give to_azel (--to-azel 0,{end.phi_deg:g})."
        for end in idle
        if 0 < abs(end.phi_deg) < 90 and len(targets) == 1
    ]
