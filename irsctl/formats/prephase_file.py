"""A prephase layout as a list for fabrication, or as a whole surface file."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError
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
    ]
    return "row,column,x_m,y_m,prephase_deg\n" + "".join(lines)


def _as_toml(aperture: Aperture, layout_deg: Floats, folder: Path) -> str:
    surface, table = aperture.surface, aperture.table
    keys: dict[str, Any] = {"format": 1} | surface.model_dump(
        exclude_defaults=True, exclude={"prephase", "calibration"}
    )
    keys["frequency_hz"] = aperture.frequency_hz
    if Path(table.name).is_file():
        keys["calibration"] = Path(os.path.relpath(table.name, folder)).as_posix()
    tiles = keys.pop("tiles", ())

    def assignments(table: dict[str, object]) -> str:
        return "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in table.items())

    rows = "".join(f"  [{', '.join(f'{d:g}' for d in row)}],\n" for row in layout_deg)
    return f"{assignments(keys)}\n[prephase]\nlayout_deg = [\n{rows}]\n" + "".join(
        f"\n[[tiles]]\n{assignments(tile)}" for tile in tiles
    )
