"""Reading the TOML files that users type, with the line of any key that is wrong."""

import re
import tomllib
from typing import Any

from irsctl.errors import InputError
from irsctl.model.validation import Location
from irsctl.support.files import PathLike


def parse_toml(path: PathLike, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Text needs straight quotes, numbers a "
            "decimal point, and a path with backslashes 'single quotes'."
        ) from error


def line_of(location: Location, text: str) -> str:
    """Such as ", line 7", if the key stands in the usual layout; tomllib keeps no positions."""
    at = 0
    for depth in (2, 1):  # one of several [[tables]], or a single [table]
        if len(location) > depth and isinstance(location[depth - 1], int) == (depth == 2):
            heading = re.escape("[" * depth) + rf"\s*{re.escape(str(location[0]))}\s*]"
            ends = [found.end() for found in re.finditer(rf"(?m)^[ \t]*{heading}", text)]
            number = int(location[1]) if depth == 2 else 0
            if number < len(ends) and isinstance(location[depth], str):
                at, location = ends[number], location[depth:]
                break
    key = location and re.compile(rf"(?m)^[ \t\[]*{re.escape(str(location[0]))}\s*[=\]]")
    if key and (found := key.search(text, at)):
        return ", line " + str(text.count("\n", 0, found.start()) + 1)
    return ""
