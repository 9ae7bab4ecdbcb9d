"""Surface files as TOML text."""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from irsctl.model.surface import FORMAT, Surface

_HINTS = {
    "pitch_m": "in x and y, in metres",
    "states": "2 for one bit, 4 for two",
    "protocol": '"native" for irsctl\'s firmware, "open-source-ris", or "custom"',
    "open_wait_s": "an Arduino resets when its port opens",
    "set": "${digits} is one character for each element; expect_line is a whole line",
    "read": "remove this line if the firmware cannot print its states",
    "transmissive": "the source is behind the surface, at z < 0",
    "absent": "the [row, column] of each place without an element",
    "order": "the element that each output drives, as row * columns + column",
}
_FURTHER = """
# If the first output is not the top left element, seen from the front, and then row by row:
# [[tiles]]
# order = "rows"  # or "columns", "serpentine-rows", "serpentine-columns", or a list
# rotation = 0    # degrees clockwise
# mirror = false
# inverted = false
"""


def keys_of(surface: Surface) -> dict[str, Any]:
    """The surface's keys that differ from their defaults."""
    return {"format": FORMAT} | surface.model_dump(exclude_defaults=True)


def as_toml(keys: Mapping[str, Any], hints: Mapping[str, str] | None = None) -> str:
    filled = ("absent", "order") if "absent" in keys else ()  # lists of hundreds of short items

    def assignments(table: Mapping[str, Any]) -> str:
        notes = {key: f"  # {hint}" for key, hint in (hints or {}).items()}
        values = {k: _filled(v) if k in filled else _value(v) for k, v in table.items()}
        return "".join(f"{k} = {text}{notes.get(k, '')}\n" for k, text in values.items())

    tables = {key: value for key, value in keys.items() if isinstance(value, Mapping)}
    text = assignments({k: v for k, v in keys.items() if k not in tables and k != "tiles"})
    text += "".join(f"\n[{name}]\n{assignments(table)}" for name, table in tables.items())
    return text + "".join(f"\n[[tiles]]\n{assignments(tile)}" for tile in keys.get("tiles", ()))


def starter(keys: Mapping[str, Any]) -> str:
    """A surface file with hints for someone who reads one for the first time."""
    text = "# An irsctl surface file. Check it with: irsctl surface FILE\n" + as_toml(keys, _HINTS)
    return text if "tiles" in keys else text + _FURTHER


def _filled(items: Any) -> str:
    """A list with as many items on each line as fit."""
    if isinstance(items, str):
        return _value(items)
    words = " ".join(json.dumps(item, separators=(",", ":")) + "," for item in items)
    return "[\n" + textwrap.fill(words, 96, initial_indent="  ", subsequent_indent="  ") + "\n]"


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        items = list(map(_value, value))
        if len(", ".join(items)) > 80 and isinstance(value[0], list | tuple | Mapping):
            return "[\n" + "".join(f"  {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(value, float) and value >= 1e6:
        return f"{value / 1e9:.12g}e9" if value >= 1e8 else repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
