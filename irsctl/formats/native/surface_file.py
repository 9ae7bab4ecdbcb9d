"""Surfaces from presets, TOML files and mappings."""

import cmath
import json
import math
import os
import random
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.toml_text import line_of, parse_toml
from irsctl.formats.text.encodings import read_text
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import FORMAT, Surface
from irsctl.model.units import LIGHT_M_PER_S
from irsctl.model.validation import as_plain, validated
from irsctl.support.files import MEGABYTE, PathLike, refuse_newer

SurfaceLike = PathLike | Mapping[str, Any]

_MAX_BYTES = 8 * MEGABYTE
DEMO_TABLE = "synthetic imperfect pairs"  # the name of the demo surface's own calibration
_PRESETS: dict[str, dict[str, Any]] = {
    "demo": {"frequency_hz": 5.5e9, "rows": 30, "columns": 30, "pitch_m": LIGHT_M_PER_S / 11e9},
    "open-source-ris": {
        "frequency_hz": 5.53e9,
        "rows": 16,
        "columns": 16,
        "pitch_m": [0.020, 0.013],
        "protocol": "open-source-ris",
    },
    "openris": {
        "frequency_hz": 3.58e9,
        "rows": 16,
        "columns": 16,
        "pitch_m": 0.03,
        "protocol": "custom",
        "custom": {"set": {"send": "${tile width=2}${digits sep=' '}", "expect": "a"}, "fail": "b"},
        # Columns from the left, each from the bottom, with a bit for each polarisation.
        "tiles": [{"number": 1, "rotation": 270, "outputs_per_element": 2}],
    },
}
PRESET_NAMES = tuple(_PRESETS)


@dataclass(frozen=True)
class LoadedSurface:
    name: str
    surface: Surface
    calibration: Path | ReflectionTable | None  # the surface's own


def load_surface(given: SurfaceLike | Surface) -> LoadedSurface:
    if isinstance(given, Surface):
        return LoadedSurface("surface", given, None)
    if isinstance(given, Mapping):
        return _loaded("surface", as_plain(given), Path(), text="")
    if isinstance(given, str) and given in _PRESETS:
        surface = validated(Surface, _PRESETS[given])
        return LoadedSurface(given, surface, _synthetic_pairs(surface) if given == "demo" else None)
    if not isinstance(given, str | os.PathLike) or not os.path.exists(given):  # noqa: PTH110
        raise InputError(
            f"surface: '{given}' is neither a file nor a preset. "
            f"Give a TOML file, or one of {', '.join(_PRESETS)}."
        )
    text = read_text(given, _MAX_BYTES)
    return _loaded(str(given), parse_toml(given, text), Path(given).parent, text)


def _loaded(name: str, data: Mapping[str, Any], folder: Path, text: str) -> LoadedSurface:
    refuse_newer(name, data.get("format"), FORMAT)
    surface = validated(Surface, data, lambda at: f"{name}{line_of(at, text)}: ")
    if escape := re.search(r"\\\\([nrt0]|x\w\w|u\w{4})", json.dumps(as_plain(surface.custom))):
        warn(
            f"{name}: in [custom], \\{escape[1]} is sent as it stands, with its backslash. For one "
            'byte, write it in double quotes, as "\\n" or "\\u0002".'
        )
    if surface.calibration is None:
        return LoadedSurface(name, surface, None)
    return LoadedSurface(name, surface, folder / surface.calibration.replace("\\", "/"))


def _synthetic_pairs(surface: Surface) -> ReflectionTable:
    """Imperfect pairs as in the paper: magnitudes 0.75 to 1, from 160 to 180 degrees apart."""
    draw = random.Random(0).random  # unlike NumPy's generators, promised never to change
    pairs = [
        (1 - draw() / 4, cmath.rect(1 - draw() / 4, math.radians(180 - 20 * draw())))
        for _ in range(surface.size)
    ]
    return ReflectionTable(DEMO_TABLE, np.array(pairs).reshape(1, 30, 30, 2))
