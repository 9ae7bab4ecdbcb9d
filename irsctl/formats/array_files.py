"""Readings from NumPy's .npy and MATLAB's .mat arrays."""

import io
import math
import re

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.reflection_lists import Readings, ReadOptions, check_size
from irsctl.formats.state_lists import load_npy
from irsctl.formats.tables import choose_trace
from irsctl.model import units
from irsctl.model.surface import Surface
from irsctl.model.validation import parsed
from irsctl.support.arrays import Complexes, Floats

_AXES = ("row", "column", "element", "state", "frequency")


def is_array(name: str, data: bytes) -> bool:
    return data.startswith((b"\x93NUMPY", b"MATLAB")) or name.lower().endswith((".npy", ".mat"))


def read_array(
    name: str, data: bytes, how: ReadOptions, surface: Surface | None, one_state: bool
) -> Readings:
    """`one_state` says that the state comes from the file's name or its place in a list."""
    is_matlab = data.startswith(b"MATLAB") or name.lower().endswith(".mat")
    array = _from_matlab(name, data, how) if is_matlab else load_npy(data, name)
    check_size(name, array.size)
    values = _reflections(name, array, how)
    axes = _axes(name, values.shape, how, surface, one_state)
    if values.ndim != len(axes):  # MATLAB has no fewer than two dimensions
        values = values.squeeze()
    index = dict(zip(axes, np.indices(values.shape).reshape(values.ndim, values.size), strict=True))
    if "element" in index:
        if not surface or values.shape[axes.index("element")] != surface.size:
            raise InputError(f"{name}: give the --surface that has as many elements as the array.")
        index["row"], index["column"] = np.divmod(index["element"], surface.columns)
    frequencies = None
    if "frequency" in index:
        count = values.shape[axes.index("frequency")]
        frequencies = _frequencies(name, how.frequencies, count)[index["frequency"]]
    states, rows, columns = (index.get(key) for key in ("state", "row", "column"))
    return Readings(name, values.ravel(), None, frequencies, states, rows, columns)


def _from_matlab(name: str, data: bytes, how: ReadOptions) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    try:
        listed = whosmat(io.BytesIO(data))
        shapes = {key: shape for key, shape, kind in listed if kind in ("double", "single")}
        if not shapes:
            raise InputError(f"{name}: it has no numeric array outside a struct or cell. Save one.")
        chosen = choose_trace(name, list(shapes), how.parameter)
        check_size(name, math.prod(shapes[chosen]))
        return np.asarray(loadmat(io.BytesIO(data), variable_names=[chosen])[chosen])
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost anything
        raise InputError(f"{name}: cannot read it ({error}). Save it with '-v7'.") from error


def _reflections(name: str, array: np.ndarray, how: ReadOptions) -> Complexes:
    if array.dtype.kind not in "iufc" or not array.size:
        raise InputError(f"{name}: it holds no numbers, and so no reflection data.")
    if not (finite := np.isfinite(array)).all():
        place = tuple(np.argwhere(~finite)[0].tolist())
        raise InputError(f"{name}: entry {place} is {array[place]}. Give finite numbers.")
    if array.dtype.kind == "c" or (how.magnitude_unit == "linear" and not how.phase_unit):
        return array.astype(np.complex128)
    if not how.phase_unit:
        raise InputError(
            f"{name}: its numbers are real. If they are phases, give --phase-unit deg or rad; "
            "if they are reflections, --magnitude-unit linear."
        )
    warn(f"{name}: it has phases only. Every magnitude is taken as 1, so gains will read high.")
    return np.asarray(
        np.exp(1j * (np.radians(array) if how.phase_unit == "deg" else array)), complex
    )


def _axes(
    name: str, shape: tuple[int, ...], how: ReadOptions, surface: Surface | None, one_state: bool
) -> list[str]:
    """The user's, or the only order that the shape allows."""
    sizes = [size for size in shape if size > 1]
    if how.axes:
        axes = [re.sub(r"^col$", "column", axis.strip().lower()) for axis in how.axes.split(",")]
        named = set(axes)
        if (
            len(axes) not in (len(shape), len(sizes))
            or not named <= set(_AXES)
            or len(named) < len(axes)
            or ("row" in named) != ("column" in named)
            or {"row", "element"} <= named
        ):
            raise InputError(
                f"{name}: --axes must name each axis of its shape {shape} once, from: "
                f"{', '.join(_AXES)}. Use row with column, or element alone."
            )
        return axes
    places = [[], ["row", "column"], ["element"]] if surface else [[], ["row", "column"]]
    orders = places if one_state else [o for p in places for o in ([*p, "state"], ["state", *p])]

    def fits(order: list[str]) -> bool:
        size = dict(zip(order, sizes, strict=True))
        if surface:
            wanted = (*surface.shape, surface.size, surface.states)
            return size.items() <= dict(zip(_AXES, wanted, strict=False)).items()
        states = size.pop("state", 0)
        return states <= 16 and all(states < other for other in size.values())

    possible = {tuple(order) for order in orders if len(order) == len(sizes) and fits(order)}
    if len(possible) != 1 or how.frequencies:
        raise InputError(
            f"{name}: its shape {shape} does not say which axis is which. Name them with --axes, "
            "as in --axes row,column,state,frequency."
        )
    return list(possible.pop())


def _frequencies(name: str, given: str | None, count: int) -> Floats:
    listed = (
        [parsed("frequencies", units.frequency, one) for one in given.split(",")] if given else []
    )
    if len(listed) == 2 < count:
        return np.linspace(listed[0], listed[1], count).round(3)
    if len(listed) != count:
        raise InputError(
            f"{name}: give --frequencies, either all {count}, or the first and the last if they "
            "are evenly spaced."
        )
    return np.array(listed)
