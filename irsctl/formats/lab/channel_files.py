"""A user's own channels in .npz, .npy and .mat files, by the names of their variables."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.variables import holds_variables, load_variables
from irsctl.model.aperture import Aperture
from irsctl.model.channels import Legs
from irsctl.model.units import frequency, show_frequency
from irsctl.model.validation import parsed
from irsctl.support.files import MEGABYTE, PathLike, read_bytes

MAX_BYTES = 256 * MEGABYTE
_SAME_FREQUENCY, _SAME_PITCH = 1e-3, 0.02  # ratios that the rounding of a typed number may leave
_KNOWN = "channels", *Legs._fields, "direct", "frequency_hz", "pitch_m"
_NAMES = "Name the cascaded channel `channels`, or its legs `to_elements` and `from_elements`."


def with_files_read(keys: Mapping[str, Any], aperture: Aperture) -> dict[str, Any]:
    """A request's keys, with the arrays in place of any file's name.

    The direct path in the channels' file is used, unless the request gives its own.
    """
    read = dict(keys)
    if isinstance(path := keys.get("direct"), str | os.PathLike):
        read["direct"] = _direct_in(path)
    if isinstance(path := keys.get("channels"), str | os.PathLike):
        arrays = _variables(path)
        frequency_hz = keys.get("frequency_hz") or aperture.frequency_hz
        _warn_of_other_surface(
            path, arrays, aperture, parsed("frequency_hz", frequency, frequency_hz)
        )
        direct = arrays.pop("direct", None)
        read["channels"] = _take_channels(path, arrays, aperture)
        _warn_of_cube(path, read["channels"])
        if keys.get("direct") is None:
            read["direct"] = direct
        if unused := [name for name, array in arrays.items() if np.iscomplexobj(array)]:
            warn(f"{path}: {', '.join(unused):.200} is not used. A direct path is named `direct`.")
    return read


def _variables(path: PathLike) -> dict[str, np.ndarray]:
    """One of `_KNOWN` goes by that name in any letter case, also as a struct's field."""
    data = read_bytes(path, MAX_BYTES)
    if not holds_variables(os.fspath(path), data):
        raise InputError(f"{path}: channels are read from .npz, .npy and .mat files. Save it so.")
    arrays = load_variables(os.fspath(path), data, None, keep_unread=True)
    for known in _KNOWN:
        names = [name for name in arrays if name.rpartition(".")[2].lower() == known]
        if len(names) > 1:
            raise InputError(f"{path}: it has both {names[0]} and {names[1]}. Save only one.")
        if names and not arrays[names[0]].size:
            raise InputError(
                f"{path}: {names[0]} is empty, sparse or of unequal sizes. Save it as one full "
                "array, with 0 for a path that is blocked."
            )
        if names:
            arrays[known] = arrays.pop(names[0])
    return {name: array for name, array in arrays.items() if array.size}


def _take_channels(
    path: PathLike, arrays: dict[str, np.ndarray], aperture: Aperture
) -> np.ndarray | Legs:
    """Removes them from `arrays`. A lone complex array needs no special name."""
    if legs := [name for name in Legs._fields if name in arrays]:
        if len(legs) == 1 or "channels" in arrays:
            other = "`channels` too" if "channels" in arrays else "not the other leg"
            raise InputError(f"{path}: it has `{legs[0]}`, but {other}. {_NAMES}")
        return Legs(*map(arrays.pop, legs))
    likely = [name for name, array in arrays.items() if np.iscomplexobj(array)] or list(arrays)
    large = [name for name in likely if arrays[name].size >= aperture.surface.size]
    names = ["channels"] if "channels" in arrays else large or likely
    if len(names) != 1:
        raise InputError(f"{path}: it has {', '.join(names) or 'only `direct`':.200}. {_NAMES}")
    return arrays.pop(names[0])


def _warn_of_cube(path: PathLike, channels: np.ndarray | Legs) -> None:
    """MATLAB's users tend to put the receivers last, which the shape of a cube cannot show."""
    shape = (channels.from_elements if isinstance(channels, Legs) else channels).shape
    if os.fspath(path).lower().endswith(".mat") and shape == shape[:1] * 3:
        warn(
            f"{path}: its first axis is taken to list the receivers. If the last axis does, save "
            "permute(h, [3 1 2]) instead."
        )


def _direct_in(path: PathLike) -> np.ndarray:
    arrays = _variables(path)
    if "direct" not in arrays and len(arrays) > 1:
        raise InputError(f"{path}: it has {', '.join(arrays):.200}. Name the direct path `direct`.")
    return arrays.get("direct", next(iter(arrays.values())))


def _warn_of_other_surface(
    path: PathLike, arrays: dict[str, np.ndarray], aperture: Aperture, frequency_hz: float
) -> None:
    """If the file states its `frequency_hz` or `pitch_m`, which are removed from `arrays`."""
    traced_hz, pitch_m = (
        np.ravel(arrays.pop(name, ())).real for name in ("frequency_hz", "pitch_m")
    )
    traced_hz = np.unique(traced_hz)  # each item of a struct array may repeat it
    if len(traced_hz) > 1:
        raise InputError(
            f"{path}: it has {len(traced_hz)} frequencies, and irsctl steers at one. Save one."
        )
    if not np.allclose(traced_hz, frequency_hz, rtol=_SAME_FREQUENCY):
        warn(
            f"{path}: its channels are for {show_frequency(traced_hz[0])}, but the reflections are "
            f"taken at {show_frequency(frequency_hz)}. Give frequency_hz (--frequency)."
        )
    own_m = aperture.surface.pitch_m
    if len(pitch_m) in (1, 2) and not np.allclose(pitch_m, own_m, rtol=_SAME_PITCH):
        warn(
            f"{path}: its channels are for a pitch of {pitch_m[0]:.4g} by {pitch_m[-1]:.4g} m, but "
            f"{aperture.name} has {own_m[0]:.4g} by {own_m[1]:.4g} m. Check the surface."
        )
