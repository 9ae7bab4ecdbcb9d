"""Lists of states in NumPy's and MATLAB's files."""

from collections.abc import Iterator

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.binary.variables import is_matlab, load_variables
from irsctl.model.aperture import Aperture
from irsctl.model.states import check_count, checked_states
from irsctl.model.surface import Surface
from irsctl.support.arrays import Ints


def states_in(
    name: str, data: bytes, aperture: Aperture, variable: str | None
) -> Iterator[tuple[Ints, str]]:
    """The patterns in the one variable that fits the surface, or in several of one grid each."""
    arrays, surface = load_variables(name, data, variable), aperture.surface
    fitting = [key for key, array in arrays.items() if array.size % surface.size == 0]
    if len(fitting) > 1:
        fitting = [key for key in fitting if np.isin(arrays[key], range(surface.states)).all()]
    chosen = [variable] if variable else fitting if len(arrays) > 1 else list(arrays)
    one_each = all(key in arrays and arrays[key].size == surface.size for key in chosen)
    if not chosen or chosen[0] not in arrays or (len(chosen) > 1 and not one_each):
        listed = ", ".join(f"{key} {array.shape}" for key, array in list(arrays.items())[:20])
        raise InputError(
            f"{name}: it is unclear which variable holds states for {surface.rows}x"
            f"{surface.columns} elements: {listed}. Name it, as in {name}:{next(iter(arrays))}."
        )
    for key in chosen:
        place = name if data.startswith(b"\x93") else f"{name}:{key}"
        patterns = _patterns(arrays[key], surface, is_matlab(name, data), place)
        check_count(len(patterns), surface, place)
        for index, one in enumerate(patterns):
            at = f"{place}, pattern {index}" if len(patterns) > 1 else place
            yield checked_states(one, aperture, at), key if len(chosen) > 1 else ""


def _patterns(array: np.ndarray, surface: Surface, by_columns: bool, place: str) -> np.ndarray:
    """The array with its patterns along the first axis. MATLAB often has them along the last."""
    if array.ndim == 3:
        first, last = array.shape[1:] == surface.shape, array.shape[:2] == surface.shape
        if first and last and by_columns:
            raise InputError(
                f"{place}: in the shape {array.shape}, the patterns may lie along the first axis "
                "or the last. Save each as a variable of its own, or all as a .npy or CSV file."
            )
        return np.moveaxis(array, 2, 0) if last and not first else array
    if by_columns and array.shape != surface.shape and surface.size in array.shape:
        if 1 not in surface.shape:
            raise InputError(
                f"{place}: in the shape {array.shape}, the elements may run along rows or, as "
                f"MATLAB's do, down columns. Reshape it to {surface.rows}x{surface.columns}xN."
            )
        return np.atleast_2d(array if array.shape[-1] == surface.size else array.T)
    is_list = array.shape[1:] == (surface.size,) and array.shape != surface.shape
    return array if is_list else array[None]
