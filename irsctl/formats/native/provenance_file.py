"""The file NAME.json beside a log NAME, which says what was measured."""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from irsctl.errors import InputError, warn
from irsctl.model.validation import as_plain
from irsctl.support.files import PathLike, write_text

FORMAT = 1
_MARK = b'{\n "irsctl": "provenance",'  # how each such file starts


def provenance_path(log: PathLike) -> Path | None:
    """Beside the real file, if `log` is a link. A pipe or a device has none."""
    path = Path(log)
    if path.exists() and not path.is_file():
        return None
    return Path(f"{path.resolve() if path.is_symlink() else path}.json")


def check_free(log: PathLike) -> None:
    """Refuse a log whose provenance would replace a file of the user's."""
    with suppress(OSError):  # which writing will report
        if (path := provenance_path(log)) and path.exists() and not _is_provenance(path):
            raise InputError(
                f"{path}: the provenance of {Path(log).name} goes there, but another file has "
                "that name. Choose another name for the log, or move that file."
            )


def write_provenance(log: PathLike, record: Mapping[str, Any]) -> None:
    """An earlier provenance becomes NAME.1.json, since its log may only have been renamed."""
    if not (path := provenance_path(log)):
        return
    text = _as_json({"irsctl": "provenance", "format": FORMAT, **record})
    try:
        if path.exists():
            names = (path.with_suffix(f".{number}.json") for number in count(1))
            path.rename(next(name for name in names if not name.exists()))
        write_text(path, text)
    except (OSError, InputError) as error:
        warn(f"{log} is written without its provenance. {error}")


def _is_provenance(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def _as_json(record: Mapping[str, Any]) -> str:
    """A line for each key of the two top levels. What JSON cannot hold becomes text."""
    loose = json.dumps(as_plain(record), default=str, skipkeys=True)

    def lines(value: object, depth: int) -> str:
        if depth > 2 or not (value and isinstance(value, dict)):
            return json.dumps(value)
        items = (f"{' ' * depth}{json.dumps(k)}: {lines(v, depth + 1)}" for k, v in value.items())
        return "{\n" + ",\n".join(items) + f"\n{' ' * (depth - 1)}}}"

    return lines(json.loads(loose, parse_constant=str), 1) + "\n"
