"""The set-up file: one bench's surface, tiles, calibration, source and instrument, in format 1.

Its keys are Python's keywords. It never names code or a program, so reading one runs nothing.
"""

import os
import re
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool

from irsctl.assembly import LinkOptions
from irsctl.errors import InputError
from irsctl.formats.native.surface_file import PRESET_NAMES
from irsctl.formats.native.toml_text import line_of, parse_toml
from irsctl.formats.text.encodings import read_text
from irsctl.instruments.instrument import InstrumentSettings
from irsctl.instruments.readings import ReadingOptions
from irsctl.model.request import Frequency, Illumination
from irsctl.model.validation import Location, validated
from irsctl.support.files import MEGABYTE, PathLike, refuse_newer
from irsctl.support.signatures import nearest_key, suggest

FORMAT, DEFAULT_NAME = 1, "irsctl.toml"
SOURCE_KEYS, READING_KEYS = tuple(Illumination.model_fields), tuple(ReadingOptions.model_fields)
_Text = Annotated[str, Field(min_length=1, strict=True, pattern=r"^[^\x00-\x1f]*$")]
_WRAPPING_SCHEME = re.compile(r"(?i)\b(spy|alt)://")  # pyserial's, which take a file or a class
_NO_CODE = "A set-up file never names code or a program. Give it as an option of each command."
_KEPT_ELSEWHERE = dict.fromkeys(("driver", "measure", "move"), _NO_CODE) | dict.fromkeys(
    ("to", "to_azel", "to_point"), "A target is no part of the set-up. Give it to each command."
)
_KEPT_ELSEWHERE["token"] = "Keep a daemon's token in the environment, as IRSCTL_TOKEN."


class _Instrument(InstrumentSettings):
    address: _Text


class _Keys(Illumination, LinkOptions, ReadingOptions):
    format: Literal[1] = 1
    surface: _Text | None = None
    device: _Text | Annotated[list[_Text], Field(min_length=1)] | None = None
    calibration: _Text | None = None
    frequency_hz: Frequency | None = None
    coupling: StrictBool = True
    instrument: _Instrument | None = None


@dataclass(frozen=True)
class Setup:
    """Only what the file states, checked, and with its paths made usable from here."""

    keys: dict[str, Any] = field(default_factory=dict)
    instrument: dict[str, Any] = field(default_factory=dict)

    def only(self, *names: str) -> dict[str, Any]:
        return {name: self.keys[name] for name in names if name in self.keys}


def load_setup(path: PathLike) -> Setup:
    return _checked(path, _text_of(path))


def is_surface_file(path: PathLike) -> bool:
    return {"rows", "columns"} <= parse_toml(path, _text_of(path)).keys()


def changed_setup(
    path: PathLike, keys: Mapping[str, Any], instrument: Mapping[str, Any]
) -> tuple[Setup, str]:
    """The set-up with these keys replaced, and its text, which keeps the file's comments.

    An empty text removes its key, and an empty address removes the whole instrument.
    """
    import tomlkit

    text = _text_of(path) if Path(path).exists() else f"format = {FORMAT}\n"
    if not isinstance(parse_toml(path, text).get("instrument", {}), dict):
        _checked(path, text)  # which explains the mistake
    document = tomlkit.parse(text)
    for key in SOURCE_KEYS if keys.keys() & SOURCE_KEYS else ():
        if key not in keys:
            document.pop(key, None)
    folder = Path(path).absolute().parent
    _update(document, {key: _seen_from(folder, key, value) for key, value in keys.items()})
    if instrument.get("address") == "":
        document.pop("instrument", None)
    elif instrument:
        _update(document.setdefault("instrument", tomlkit.table()), instrument)
    text = tomlkit.dumps(document)
    return _checked(path, text, with_lines=False), text


def _update(table: MutableMapping[str, Any], keys: Mapping[str, Any]) -> None:
    for key, value in keys.items():
        if value == "":
            table.pop(key, None)
        else:
            table[key] = value


def _text_of(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"setup: give the path of a set-up file, not {path!r:.60}.")
    return read_text(path, MEGABYTE)


def _checked(path: PathLike, text: str, with_lines: bool = True) -> Setup:
    def place(location: Location) -> str:
        return f"{path}{line_of(location, text) if with_lines else ''}: "

    data = parse_toml(path, text)
    refuse_newer(path, data.get("format"), FORMAT)
    if {"rows", "columns"} <= data.keys():
        raise InputError(f"{path}: this describes a surface. Give it as the surface instead.")
    if not isinstance(instrument := data.get("instrument", {}), dict):
        raise InputError(
            f"{place(('instrument',))}the instrument is a table. Write a line [instrument] at the "
            'end of the file, and address = "..." under it.'
        )
    for key in data:
        if key not in _Keys.model_fields:
            raise InputError(f"{place((key,))}unknown key '{key}'. {_advice(key, False)}")
    for key in instrument:
        if key not in _Instrument.model_fields:
            where = place(("instrument", key))
            raise InputError(f"{where}unknown key '{key}' in [instrument]. {_advice(key, True)}")
    validated(_Keys, data, place)
    for location, value in (("device",), data.get("device")), (("instrument",), instrument):
        if scheme := _WRAPPING_SCHEME.search(str(value)):
            raise InputError(
                f"{place(location)}{scheme[0]} can write a file or choose code, which a set-up "
                "file may not do. Give that address as an option of each command."
            )
    folder = Path(path).parent
    keys = {key: _usable(folder, key, value) for key, value in data.items() if key != "instrument"}
    return Setup(keys, instrument)


def _advice(key: str, is_in_instrument: bool) -> str:
    """The nearest right key, and the table that it belongs in."""
    if key in _KEPT_ELSEWHERE:
        return _KEPT_ELSEWHERE[key]
    if key in ("address", "port") and not is_in_instrument:
        return "The tiles' address is 'device', and the instrument's is 'address' in [instrument]."
    own, other = _Keys.model_fields, _Instrument.model_fields
    own, other = (other, own) if is_in_instrument else (own, other)
    if not (nearest := key if key in other else nearest_key(key, list(own | other))):
        return suggest(key, list(own))
    is_instruments = (nearest in own) == is_in_instrument
    table = "under the line [instrument]" if is_instruments else "at the top of the file"
    if nearest == key:
        return f"It belongs {table}."
    return f"Did you mean '{nearest}'? That key belongs {table}."


def _is_path(key: str, value: object) -> bool:
    """A preset, a named cell and a port such as COM3 are no paths. A link such as ./tile is one."""
    if key == "device":
        return str(value).startswith(("./", "../"))
    if key == "calibration":
        from irsctl.formats.calibrations import named_cells

        return value not in named_cells()
    return key == "surface" and value not in PRESET_NAMES


def _usable(folder: Path, key: str, value: Any) -> Any:
    if key == "device" and isinstance(value, list):
        return [_usable(folder, key, one) for one in value]
    return str(folder / value.replace("\\", "/")) if _is_path(key, value) else value


def _seen_from(folder: Path, key: str, value: Any) -> Any:
    """The reverse of `_usable`, for a value that is relative to the current folder."""
    if key == "device" and isinstance(value, list):
        return [_seen_from(folder, key, one) for one in value]
    if value == "" or not _is_path(key, value) or Path(value).is_absolute():
        return value
    relative = Path(os.path.relpath(value, folder)).as_posix()
    return relative if _is_path(key, relative) else f"./{relative}"
