"""Complex arrays as users give them: from NumPy, or in JSON, which has no complex numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from irsctl.model.units import number


def complex_array(given: Any) -> np.ndarray:
    """JSON gives `{"re": ..., "im": ...}`, for the whole or for each number. Raises ValueError.

    Real numbers stay real, and a masked value becomes NaN.
    """
    if isinstance(given, Mapping):
        if given.keys() != {"re", "im"}:
            raise ValueError('give complex numbers as {"re": ..., "im": ...}')
        real, imaginary = complex_array(given["re"]), complex_array(given["im"])
        if real.shape != imaginary.shape:
            raise ValueError(f"re has the shape {real.shape}, but im has {imaginary.shape}")
        return np.asarray(real + 1j * imaginary)
    if isinstance(given, str):
        raise ValueError("give the numbers themselves. A request to the daemon names no file")
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError("its rows differ in length. Give a rectangular array") from None
    if values.dtype == object:
        values = np.reshape([_scalar(one) for one in values.ravel()], values.shape)
    if values.dtype.kind not in "iufc":
        raise ValueError(f"give an array of complex numbers, not {given!r:.60}")
    values = values.astype(complex if values.dtype.kind == "c" else float)
    return np.where(given.mask, np.nan, values) if np.ma.isMaskedArray(given) else values


def _scalar(given: object) -> complex:
    if isinstance(given, Mapping) and given.keys() == {"re", "im"}:
        if isinstance(given["re"], list):
            raise ValueError(
                "give one re and one im for all receivers together. Name two legs to_elements "
                "and from_elements"
            )
        return complex(number(given["re"]), number(given["im"]))
    return given if isinstance(given, complex) else number(given)
