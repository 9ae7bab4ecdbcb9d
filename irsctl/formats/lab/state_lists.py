"""States as labs keep them in text: hex, grids of integers, and JSON lists."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.text.cells import COMMENT, split_at_any_delimiter
from irsctl.model.aperture import Aperture
from irsctl.model.book import Book, Entry
from irsctl.model.states import HEX, check_count, checked_states, from_hex
from irsctl.model.surface import Surface
from irsctl.support.arrays import Ints
from irsctl.support.files import PathLike

Patterns = Iterable[tuple[Ints, str]]  # each with its label


def book_of(found: Patterns, path: PathLike, aperture: Aperture) -> Book:
    states, entries = [], []
    for one, label in found:
        states.append(one.astype(np.uint8))
        entries.append(Entry(label=label))
        check_count(len(states), aperture.surface, f"{path}")
    if not states:
        raise InputError(f"{path}: there is no pattern in it. Give hex or a grid of states.")
    return Book(aperture, np.array(states), entries, {})


def json_in(text: str) -> str | None:
    """The text without its comment lines, if the rest starts as JSON does; else None."""
    plain = re.sub(r"(?m)^[ \t]*(//|#(?!0[xX])|%).*", "", text)
    return plain if re.match(r"\s*[{[]", plain) else None


def from_json(node: Any, place: str, label: str, aperture: Aperture) -> Patterns:
    """Hex strings and grids, bare, in lists, by name, or in objects with a name beside them."""
    node = _as_numbers(node, aperture.surface)
    if isinstance(node, str):
        yield from_hex(node, aperture, place), label
    elif isinstance(node, dict):
        keys = {key.lower(): value for key, value in node.items()}
        held = next((key for key in ("hex", "pattern", "states") if key in keys), None)
        alike = [v for v in node.values() if isinstance(v, str) and HEX.fullmatch(v)]
        if held and sum(len(v) == len(str(keys[held])) > 5 for v in alike) < 2:
            names = (keys.get(key) for key in ("desc", "description", "name", "label", "id"))
            name = next((str(name) for name in names if name is not None), label)
            yield from from_json(keys[held], place, name, aperture)
        elif "patterns" in keys:
            yield from from_json(keys["patterns"], place, label, aperture)
        else:
            for key, value in node.items():
                yield from from_json(value, f"{place}, '{key}'", key, aperture)
    elif isinstance(node, list) and not _is_grid(node, aperture.surface):
        for index, item in enumerate(node):
            yield from from_json(item, f"{place}, pattern {index}", label, aperture)
    else:
        yield checked_states(node, aperture, place), label


def _as_numbers(node: Any, surface: Surface) -> Any:
    """The node, with a grid's quoted states as numbers, unless each could be a pattern's hex."""
    if not isinstance(node, list) or surface.size * surface.bits <= 4:
        return node
    rows = node if all(isinstance(row, list) for row in node) else [node]
    longest = min(3, (surface.size * surface.bits + 3) // 4 - 1)
    if all(isinstance(c, str) and c.isdecimal() and len(c) <= longest for r in rows for c in r):
        numbers = [list(map(int, row)) for row in rows]
        return numbers if rows is node else numbers[0]
    return node


def _is_grid(node: list[Any], surface: Surface) -> bool:
    """Whether a list is one pattern, flat or in rows, and not a list of patterns."""
    first = node[0] if node else None
    if isinstance(first, list) and first and isinstance(first[0], int | float):
        return len(first) != surface.size
    return isinstance(first, int | float)


def from_lines(text: str, path: PathLike, aperture: Aperture) -> Patterns:
    """One hex pattern a line, one flat pattern a line, or grids one after another."""
    surface = aperture.surface
    grid: list[list[float]] = []
    started = False
    named: list[int] | None = None  # where the states are, under headings such as r0c0
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{path}, line {number}"
        cells = split_at_any_delimiter(line)
        if not any(cells) or COMMENT.match(line):
            continue
        if not grid and not named and (found := hex_cell(cells, place, surface)):
            index = re.fullmatch(r"\[(\d+)]", cells[-1])
            yield from_hex(found, aperture, place), index[1] if index else ""
        elif not started and not any(re.fullmatch(r"[-+\d.e]+", cell) for cell in cells[:2]):
            named = _element_columns(cells, place, surface)
            continue  # a title or a row of headings
        else:
            if named:
                cells = [cells[column] for column in named if column < len(cells)]
            grid.append(_grid_row(cells, place, aperture, flat_allowed=not grid))
            if len(grid) * len(cells) == surface.size:
                last = place if len(grid) == 1 else f"{path}, grid ending on line {number}"
                yield checked_states(np.ravel(grid), aperture, last), ""
                grid = []
        started = True
    if grid:
        raise InputError(
            f"{path}: the last grid has {len(grid)} rows, but {aperture.name} has {surface.rows}. "
            "Check the surface, and remove any row or column of headings."
        )


def hex_cell(cells: list[str], place: str, surface: Surface) -> str | None:
    """The line's hex pattern, or its tiles' words; None if it has neither.

    A damaged pattern is refused, so that it cannot pass for a title.
    """
    if len(cells) == surface.columns and all(len(cell) <= 3 for cell in cells):
        return None
    enough = max(6, surface.size * surface.bits // 8)  # half of a pattern's digits
    hexes = [cell for cell in cells if _looks_like_hex(cell, enough)]
    if len(tiles := surface.tile_facts) > 1:
        lengths = {2 * tile.packed_bytes for tile in tiles}
        matches = filter(None, map(HEX.fullmatch, cells))
        words = [m[0] for m in matches if len(m[2]) in lengths and (m[1] or len(m[2]) >= 6)]
        if len(words) == len(tiles) and set(hexes) <= set(words):
            return " ".join(words)
    if len(hexes) == 1 or (len(cells) == 1 and HEX.fullmatch(cells[0])):
        return (hexes or cells)[0]
    pieces = [cell for cell in cells if re.fullmatch(r"(?i)([0-9a-f]{2})+", cell)]
    if hexes or (
        len(cells) != surface.size and len("".join(pieces)) >= 2 * enough > 2 * len(cells) - 1
    ):
        raise InputError(
            f"{place}: give one hex pattern on a line, without spaces in it. For a word from each "
            "board, give a --surface that lists those tiles."
        )
    return None


def _looks_like_hex(cell: str, digits: int) -> bool:
    """Whether the cell starts with 0x, or is one word with so many hex digits in a row."""
    if re.match(r"[!#]?0[xX]", cell):
        return True
    is_word = len(cell) >= digits and re.fullmatch(r"\W?\w+", cell)
    return bool(is_word) and any(len(run) >= digits for run in re.findall("(?i)[0-9a-f]+", cell))


def element_headings(surface: Surface) -> list[str]:
    return [f"r{row}c{column}" for row, column in np.ndindex(surface.shape)]


def _element_columns(headings: list[str], place: str, surface: Surface) -> list[int] | None:
    found = {h.lower(): i for i, h in enumerate(headings) if re.fullmatch(r"(?i)r\d+c\d+", h)}
    if found and found.keys() != set(element_headings(surface)):
        raise InputError(
            f"{place}: the headings name other elements than r0c0 to r{surface.rows - 1}"
            f"c{surface.columns - 1}. Give the --surface that the file was made for."
        )
    return [found[heading] for heading in element_headings(surface)] if found else None


def _grid_row(cells: list[str], place: str, aperture: Aperture, flat_allowed: bool) -> list[float]:
    surface = aperture.surface
    if len(cells) != surface.columns and not (flat_allowed and len(cells) == surface.size):
        raise InputError(
            f"{place}: there are {len(cells)} values, but {aperture.name} has {surface.columns} "
            "columns. Check the surface, and remove any row or column of headings."
        )
    try:
        return [float(cell) for cell in cells]
    except ValueError as error:
        raise InputError(f"{place}: {error}. Give each state as a whole number.") from error
