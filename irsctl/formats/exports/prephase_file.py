"""A prephase layout as a list for fabrication, or as a whole surface file."""

import os
from pathlib import Path

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.surface_writing import as_toml, keys_of
from irsctl.model.aperture import Aperture
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike, write_text


def check_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".csv", ".toml"):
        raise InputError(f"{path}: end the name in .toml for a surface file, or .csv for a list.")


def save_prephase(path: PathLike, aperture: Aperture, layout_deg: Floats) -> None:
    check_suffix(path)
    if Path(path).suffix.lower() == ".csv":
        write_text(path, _as_csv(aperture, layout_deg))
    else:
        write_text(path, _as_toml(aperture, layout_deg, Path(path).parent))


def _as_csv(aperture: Aperture, layout_deg: Floats) -> str:
    lattice = aperture.surface.geometry
    lines = [
        f"{r},{c},{lattice.x_m[c] + lattice.shift_m[r]:.6f},{lattice.y_m[r]:.6f},{degrees:g}\n"
        for (r, c), degrees in np.ndenumerate(layout_deg)
        if aperture.surface.is_present[r * lattice.columns + c]
    ]
    return "row,column,x_m,y_m,prephase_deg\n" + "".join(lines)


def _as_toml(aperture: Aperture, layout_deg: Floats, folder: Path) -> str:
    keys = keys_of(aperture.surface) | {"frequency_hz": aperture.frequency_hz}
    keys.pop("calibration", None)
    if Path(name := aperture.table.name).is_file():
        keys["calibration"] = Path(os.path.relpath(name, folder)).as_posix()
    return as_toml(keys | {"prephase": {"layout_deg": layout_deg.round(4).tolist()}})
