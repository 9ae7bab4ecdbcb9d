"""The mirror (specular) direction, where ideal states promise more than a real board does.

On a transmissive surface, the through direction has the same u and v, and takes its place.
"""

import numpy as np

from irsctl.model.aperture import Aperture, decibels
from irsctl.model.geometry import Direction, End, towards
from irsctl.support.arrays import Ints

_DEEPEST_MEASURED_NULL_DB = -12  # in the chamber data that examples/turntable.py reads


def is_mirror(aperture: Aperture, source: End, end: End) -> bool:
    """Whether `end` is a direction within half a lobe's width of the mirror direction."""
    is_near = (np.abs(np.add(source.uv, end.uv)) < aperture.lobe_widths / 2).all()
    return isinstance(end, Direction) and bool(is_near)


def mirror_caveat(aperture: Aperture, states: Ints, source: End) -> list[str]:
    """A warning if ideal states put a deeper null in the mirror direction than a board would."""
    if not aperture.table.is_ideal:
        return []
    mirror = towards(*np.negative(source.uv).tolist())
    z = aperture.terms(source, [mirror])
    chosen, plain = (decibels(aperture.field(one, z, source)[0]) for one in (states, 0 * states))
    if chosen - plain > _DEEPEST_MEASURED_NULL_DB:
        return []
    if aperture.surface.transmissive:
        return [
            f"ideal states cancel in the through direction, {mirror}, but a real surface has "
            "unequal states, and the source's wave also passes its edges."
        ]
    return [
        f"ideal states cancel in the mirror direction, {mirror}, but real boards measure only 4 to "
        "12 dB below a plain reflection there."
    ]
