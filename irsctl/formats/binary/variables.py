"""The numeric arrays in NumPy's and MATLAB's files, by name. No pickle is ever loaded."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.binary.matlab_sizes import hdf5_sizes, level_5_sizes
from irsctl.formats.text.numbers import STATE_NAMES
from irsctl.support.extras import require
from irsctl.support.files import MEGABYTE

MAX_UNPACKED = 1000 * MEGABYTE
_UNREAD = np.zeros(0)  # stands for a variable that is empty, sparse or ragged


def is_matlab(name: str, data: bytes) -> bool:
    return data.startswith(b"MATLAB") or name.lower().endswith(".mat")


def holds_variables(name: str, data: bytes) -> bool:
    is_numpy = data.startswith((b"\x93NUMPY", b"PK\3\4")) or name.lower().endswith((".npy", ".npz"))
    return is_numpy or is_matlab(name, data)


def load_variables(
    name: str, data: bytes, wanted: str | None, keep_unread: bool = False
) -> dict[str, np.ndarray]:
    """The file's arrays. A struct's field is named like `cell.gamma`, and a .npy like its file.

    If the user names a `wanted` variable, others are left out where the file is too large.
    With `keep_unread`, a variable that is no plain numeric array is listed as an empty one.
    """
    try:
        sizes = _matlab_sizes(data) if is_matlab(name, data) else _numpy_sizes(data)
        kept = _within_limit(name, sizes, wanted)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes and such, which are not read anyway
            found = (_matlab if is_matlab(name, data) else _numpy)(name, data, kept)
            arrays = dict(pair for key, value in found.items() for pair in _flattened(key, value))
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost anything
        advice = "Save it again with '-v7'" if is_matlab(name, data) else "Save it again"
        raise InputError(f"{name}: cannot read the array ({error}). {advice}.") from error
    arrays = {k: a for k, a in arrays.items() if a.size > 1 or not k.endswith(".state")}
    read = {key: array for key, array in arrays.items() if array.size}
    if not read:
        raise InputError(f"{name}: it holds no numbers. Save them as plain numeric arrays.")
    return arrays if keep_unread else read


def check_unpacked(name: str, size: int) -> None:
    if size > MAX_UNPACKED:
        raise InputError(
            f"{name}: unpacked, it is larger than the limit of {MAX_UNPACKED // MEGABYTE} MB. "
            "Save what irsctl needs to a file of its own."
        )


def _within_limit(name: str, sizes: dict[str, int], wanted: str | None) -> list[str] | None:
    """The variables to load, or None for all."""
    if sum(sizes.values()) <= MAX_UNPACKED:
        return None
    kept = sorted(sizes, key=sizes.__getitem__)
    left_out = []
    while sum(sizes[key] for key in kept) > MAX_UNPACKED:
        left_out.append(kept.pop())
    if (wanted or "").partition(".")[0].lower() not in {key.lower() for key in kept if key}:
        check_unpacked(f"{name}, with its variable '{left_out[0]}'", sum(sizes.values()))
    warn(f"{name}: these variables are too large, and are not read: {', '.join(left_out)}.")
    return kept


def _numpy_sizes(data: bytes) -> dict[str, int]:
    if not data.startswith(b"PK"):
        return {}  # a .npy file is not compressed
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {one.filename.removesuffix(".npy"): one.file_size for one in archive.infolist()}


def _numpy(name: str, data: bytes, kept: list[str] | None) -> dict[str, Any]:
    if not data.startswith(b"PK"):
        return {Path(name).stem: np.load(io.BytesIO(data), allow_pickle=False)}
    found = {}
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        for key in arrays:
            if kept is None or key in kept:
                with suppress(ValueError):  # it is a pickle
                    found[key] = arrays[key]
    return found


def _is_hdf5(data: bytes) -> bool:
    return 0 not in data[:4] and data[124:126] in (b"\0\2", b"\2\0")


def _matlab_sizes(data: bytes) -> dict[str, int]:
    if 0 in data[:4]:
        return {}  # the mark of -v4, which has no compression, structs or cells
    if _is_hdf5(data):
        require("lab", "Reading MATLAB's v7.3 files", "pymatreader")
        return hdf5_sizes(data, MAX_UNPACKED)
    return level_5_sizes(data, MAX_UNPACKED)


def _matlab(name: str, data: bytes, kept: list[str] | None) -> dict[str, Any]:
    if _is_hdf5(data):
        from pymatreader import read_mat

        found = read_mat(name, variable_names=kept, ignore_fields=["#subsystem#"])
        return {key: found[key] for key in sorted(found, key=_padded)}  # it keeps no order
    from scipy.io import loadmat

    found = loadmat(io.BytesIO(data), variable_names=kept)
    return {key: value for key, value in found.items() if key[:2] != "__"}


def _padded(name: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def _flattened(key: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The items of a cell array or a struct array become a first axis.

    Of text, only on and off are kept, as a variable `state`.
    """
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flattened(f"{key}.{field}", item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value if isinstance(value, list) else np.squeeze(value)
        if isinstance(items, np.ndarray):
            items = [np.array(row, object) for row in items] if items.ndim > 1 else items.ravel()
        parts = [dict(_flattened(key, item)) for item in items]
        for name in parts[0] if parts else ():
            arrays = [np.squeeze(part.get(name, [])) for part in parts]
            if len({array.shape for array in arrays}) == 1:
                yield name, np.stack(arrays) if len(parts) > 1 else parts[0][name]
            else:
                yield name, _UNREAD
    elif (array := np.asarray(value)).dtype.kind in "biufc" and array.size:
        yield key, array
    elif array.dtype.kind == "U" and array.size:
        states = [STATE_NAMES.get(word.strip().lower()) for word in array.ravel().tolist()]
        if None not in states and min(map(len, array.ravel())) > 1:
            yield f"{key}.state", np.array(states)
    else:
        yield key, _UNREAD
