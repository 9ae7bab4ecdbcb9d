"""A CSV file that grows by whole rows, so that it is complete whenever the program stops."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Any, Self

from irsctl.devices.tiles import Tiles
from irsctl.errors import InputError
from irsctl.formats.native.provenance_file import check_free, write_provenance
from irsctl.model.units import plain
from irsctl.support.files import PathLike, append_whole, atomic_write, cannot_write
from irsctl.support.locks import sole_writer

FORMAT = 1


class RowLog:
    """The rows' keys become the headings. Its `provenance` is written beside it at once."""

    def __init__(self, path: PathLike, provenance: Mapping[str, Any]) -> None:
        self._path = path
        self._headings: list[str] = []
        with ExitStack() as stack:
            stack.enter_context(sole_writer(path, "Choose another name for this log."))
            try:
                if Path(path).is_file() and Path(path).stat().st_size:
                    raise InputError(f"{path}: this log exists. Choose another name, or remove it.")
                check_free(path)
                self._file = stack.enter_context(Path(path).open("ab", buffering=0))
            except OSError as error:
                raise cannot_write(path, error) from error
            write_provenance(path, provenance)
            self._lock = stack.pop_all()

    def add(self, row: Mapping[str, object]) -> None:
        known = self._headings
        if new := [key for key in row if key not in known and (row[key] is not None or not known)]:
            self._widen(new)
        append_whole(self._file, _line(row.get(key) for key in self._headings), self._path)

    def _widen(self, new: list[str]) -> None:
        """A reading of a new kind, such as a complex one after a None, must not be lost."""
        first, self._headings = not self._headings, self._headings + new
        if first:
            append_whole(self._file, _line(self._headings), self._path)
            return
        self._file.close()
        with atomic_write(self._path) as file, Path(self._path).open("rb") as old:
            records = _records(old)
            next(records)
            file.write(_line(self._headings))
            file.writelines(record[:-1] + b"," * len(new) + b"\n" for record in records)
        self._file = Path(self._path).open("ab", buffering=0)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._file.close()


def states_columns(digits: str, tiles: Tiles, held: bool | None) -> dict[str, object]:
    """The end of every log's rows."""
    verified = bool(held) and tiles.verifies_readings
    marks = {"simulated": int(tiles.simulated), "verified": int(verified), "format": FORMAT}
    return {"states": digits, **marks, "confirmation": tiles.wall.confirmation}


def reading_columns(reading: object, name: str = "reading") -> dict[str, object]:
    return {key: _as_number(cell) for key, cell in _flattened(name, reading).items()}


def _as_number(cell: object) -> object:
    """Text that is a signed number, as instruments' queries return it, is no formula."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    is_signed = isinstance(text, str) and re.fullmatch(
        r"\s*[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?\s*", text
    )
    return Decimal(str(text)) if is_signed else text


def _flattened(name: str, value: object) -> dict[str, object]:
    """Cells for a value: two for a complex number, and one for each item of a list or mapping."""
    value = plain(value)
    if isinstance(value, complex):
        value = {"re": value.real, "im": value.imag}
    elif isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {name: value}
    parts = (_flattened(f"{name}_{key}", item) for key, item in value.items())
    return {key: cell for part in parts for key, cell in part.items()}


def _records(lines: Iterable[bytes]) -> Iterator[bytes]:
    """A quoted cell may span lines. The csv module would refuse a large surface's states."""
    record = b""
    for line in lines:
        record += line
        if record.count(b'"') % 2 == 0:
            yield record
            record = b""


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_as_text, cells))
    return text.getvalue().encode()


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running text as a formula."""
    if cell is None or isinstance(cell, int | float | Decimal):
        return cell
    text = str(cell).replace("\r", " ")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
