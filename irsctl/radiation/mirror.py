"""The mirror direction, where ideal states promise more than any real board does."""

import numpy as np

from irsctl.model.aperture import Aperture, decibels
from irsctl.model.geometry import Direction, End, towards
from irsctl.support.arrays import Ints

_DEEPEST_DB = -12  # in the chamber data that examples/turntable.py reads


def is_mirror(aperture: Aperture, source: End, end: End) -> bool:
    is_near = (np.abs(np.add(source.uv, end.uv)) < aperture.lobe_widths / 2).all()
    return isinstance(end, Direction) and bool(is_near)


def mirror_caveat(aperture: Aperture, states: Ints, source: End) -> list[str]:
    """If ideal states put a null there."""
    if not aperture.table.is_ideal:
        return []
    mirror = towards(*np.negative(source.uv).tolist())
    z = aperture.terms(source, [mirror])
    chosen, plain = (decibels(aperture.field(one, z, source)[0]) for one in (states, 0 * states))
    if chosen - plain > _DEEPEST_DB:
        return []
    return [
        f"ideal states cancel in the mirror direction, {mirror}, but real boards measure only 4 to "
        "12 dB below a plain reflection there."
    ]
