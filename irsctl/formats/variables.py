"""The numeric arrays in NumPy's and MATLAB's files, by name. No pickle is ever loaded."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.labels import STATE, STATE_NAMES
from irsctl.support.extras import require
from irsctl.support.files import MEGABYTE

MAX_UNPACKED = 1000 * MEGABYTE


def is_matlab(name: str, data: bytes) -> bool:
    return data.startswith(b"MATLAB") or name.lower().endswith(".mat")


def holds_variables(name: str, data: bytes) -> bool:
    is_numpy = data.startswith((b"\x93NUMPY", b"PK\3\4")) or name.lower().endswith((".npy", ".npz"))
    return is_numpy or is_matlab(name, data)


def load_variables(name: str, data: bytes) -> dict[str, np.ndarray]:
    """A struct's fields are named like `cell.gamma`, and a lone .npy array like its file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes and such, which are not read anyway
            found = _matlab(name, data) if is_matlab(name, data) else _numpy(name, data)
            arrays = dict(pair for key, value in found.items() for pair in _flattened(key, value))
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost anything
        advice = "Save it again with '-v7'" if is_matlab(name, data) else "Save it again"
        raise InputError(f"{name}: cannot read the array ({error}). {advice}.") from error
    arrays = {k: a for k, a in arrays.items() if a.size > 1 or not k.endswith(f".{STATE}")}
    if not arrays:
        raise InputError(f"{name}: it holds no numbers. Save them as plain numeric arrays.")
    return arrays


def check_unpacked(name: str, size: int) -> None:
    if size > MAX_UNPACKED:
        raise InputError(
            f"{name}: unpacked, it is larger than the limit of {MAX_UNPACKED // MEGABYTE} MB. "
            "Save what irsctl needs to a file of its own."
        )


def _numpy(name: str, data: bytes) -> dict[str, Any]:
    if not data.startswith(b"PK"):
        return {Path(name).stem: np.load(io.BytesIO(data), allow_pickle=False)}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(name, sum(member.file_size for member in archive.infolist()))
    found = {}
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        for key in arrays:
            with suppress(ValueError):  # it is a pickle
                found[key] = arrays[key]
    return found


def _matlab(name: str, data: bytes) -> dict[str, Any]:
    if data[124:126] in (b"\0\2", b"\2\0"):
        require("lab", "Reading MATLAB's v7.3 files", "pymatreader")
        import h5py
        from pymatreader import read_mat

        sizes: list[int] = []
        with h5py.File(io.BytesIO(data)) as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        check_unpacked(name, sum(sizes))
        found = read_mat(name, ignore_fields=["#subsystem#"])
        return {key: found[key] for key in sorted(found, key=_padded)}  # it keeps no order
    from scipy.io import loadmat, whosmat

    check_unpacked(name, sum(8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
    return {key: value for key, value in loadmat(io.BytesIO(data)).items() if key[:2] != "__"}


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
    elif (array := np.asarray(value)).dtype.kind in "biufc" and array.size:
        yield key, array
    elif array.dtype.kind == "U" and array.size:
        states = [STATE_NAMES.get(word.strip().lower()) for word in array.ravel().tolist()]
        if None not in states and min(map(len, array.ravel())) > 1:
            yield f"{key}.{STATE}", np.array(states)
