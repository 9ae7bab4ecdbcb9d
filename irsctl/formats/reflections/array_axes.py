"""Which axis of an array of reflections is which."""

import re
from collections.abc import Mapping

from irsctl.errors import InputError
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.state_assignment import says_what_it_sweeps

AXES = ("row", "column", "element", "state", "frequency")
_PORTS = 2, 3, 4
_USUAL_STATES = 16  # a longer axis is more likely something else


def axes_of(
    place: str,
    shape: tuple[int, ...],
    how: ReadOptions,
    one_state: bool,
    frequencies: int,
    vectors: Mapping[str, int],
) -> list[str]:
    """The names of the array's axes: those of --axes, or the only order that the shape allows.

    `frequencies` is how many the file lists, and `vectors` has its other variables' lengths.
    """
    sizes, surface = [size for size in shape if size > 1], how.surface
    if how.axes:
        return _as_named(place, shape, how.axes, {key.split(".")[-1].lower() for key in vectors})
    places = [[], ["row", "column"], ["element"]] if surface else [[], ["row", "column"]]
    orders = places if one_state else [o for p in places for o in ([*p, "state"], ["state", *p])]
    if frequencies > 1:
        orders += [] if one_state else [[]]
        orders = [[*o[:i], "frequency", *o[i:]] for o in orders for i in range(len(o) + 1)]

    def fits(order: list[str]) -> bool:
        size = dict(zip(order, sizes, strict=True))
        if size.pop("frequency", frequencies) != frequencies:
            return False
        if surface:
            wanted = (*surface.shape, surface.size, surface.states)
            return size.items() <= dict(zip(AXES, wanted, strict=False)).items()
        states = size.pop("state", 0)
        if frequencies > 1 and set(size.values()) & set(vectors.values()):
            return False  # it may be a swept parameter, and no row or column
        if frequencies > 1 and size.get("row", 0) == size.get("column") in _PORTS:
            return False  # it may be a matrix of S-parameters
        is_usual = states <= _USUAL_STATES or (frequencies > 1 and states in vectors.values())
        return is_usual and all(states < other for other in size.values())

    possible = {tuple(order) for order in orders if len(order) == len(sizes) and fits(order)}
    if len(possible) != 1 or how.frequencies:
        raise InputError(
            f"{place} has the shape {shape}, which does not say which axis is which. Name them "
            "with --axes, as in --axes row,column,state,frequency. Of a matrix of ports, save the "
            "one S-parameter."
        )
    axes = list(possible.pop())
    if "state" in axes:  # a sweep is judged as one, by its name and its order
        alike = [key for key, size in vectors.items() if size == sizes[axes.index("state")]]
        name = alike[0].split(".")[-1] if len(alike) == 1 else "state"
        if "state" not in name.lower() and (frequencies > 1 or says_what_it_sweeps(name)):
            axes[axes.index("state")] = name
    return axes


def _as_named(place: str, shape: tuple[int, ...], given: str, variables: set[str]) -> list[str]:
    axes = [re.sub(r"^col$", "column", axis.strip().lower()) for axis in given.split(",")]
    named = set(axes)
    if (
        len(axes) not in (len(shape), sum(size > 1 for size in shape))
        or not named <= {*AXES, *variables}
        or len(named) < len(axes)
        or ("row" in named) != ("column" in named)
        or {"row", "element"} <= named
    ):
        raise InputError(
            f"{place}: --axes must name each axis of its shape {shape} once, from: "
            f"{', '.join([*AXES, *sorted(variables)[:20]])}. Use row with column, or element alone."
        )
    return axes
