"""How tiles are mounted and wired: which element each of a tile's outputs drives."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PlainValidator, StrictBool

from irsctl.model.validation import Checked
from irsctl.support.arrays import Bools, Ints

MAX_TILES = 64
DUMMY = -1  # an output that drives nothing

Index = Annotated[int, Field(ge=0, strict=True)]
Count = Annotated[int, Field(ge=1, le=1024, strict=True)]
Element = tuple[Index, Index]

ORDERS = ("rows", "columns", "serpentine-rows", "serpentine-columns")


def _whole_numbers(given: object, otherwise: str) -> tuple[int, ...]:
    if isinstance(given, list | tuple) and all(type(i) is int and abs(i) < 2**31 for i in given):
        return tuple(given)
    raise ValueError(f"give {otherwise}, or a list of element numbers")


def _order(given: object) -> str | tuple[int, ...]:
    return str(given) if given in ORDERS else _whole_numbers(given, ", ".join(ORDERS))


def _inverted(given: object) -> bool | tuple[int, ...]:
    return given if isinstance(given, bool) else _whole_numbers(given, "true, false")


class Tile(Checked):
    """Element numbers count in reading order on the tile itself, upright and from the front."""

    device: Annotated[str, Field(min_length=1)] | None = None
    origin: Element = (0, 0)
    shape: tuple[Count, Count] | None = None
    rotation: Literal[0, 90, 180, 270] = 0
    mirror: StrictBool = False
    order: Annotated[str | tuple[int, ...], PlainValidator(_order)] = "rows"
    inverted: Annotated[bool | tuple[int, ...], PlainValidator(_inverted)] = False
    outputs_per_element: Annotated[int, Field(ge=1, le=16, strict=True)] = 1
    number: Annotated[int, Field(ge=0, le=65535, strict=True)] | None = None  # in its commands

    later_keys = ("outputs_per_element", "number")

    @property
    def own_shape(self) -> tuple[int, int]:
        """Rows and columns before it was turned."""
        assert self.shape
        return self.shape[::-1] if self.rotation % 180 else self.shape

    @property
    def firmware_shape(self) -> tuple[int, int]:
        """The shape that a tile with this wiring reports: a listed order is one row of outputs."""
        rows, columns = self.own_shape if isinstance(self.order, str) else (1, len(self.order))
        return rows, columns * self.outputs_per_element

    @property
    def output_shape(self) -> tuple[int, ...]:
        """Its outputs as an array: a row for each run of the wiring, or flat for a listed order."""
        if not isinstance(self.order, str):
            return self.firmware_shape[1:]
        runs, length = self.own_shape[:: -1 if self.order.endswith("columns") else 1]
        return runs, length * self.outputs_per_element

    def outputs(self, surface_shape: tuple[int, int]) -> tuple[Ints, Bools]:
        """For each output in turn, the surface's element or DUMMY, and whether it is inverted."""
        assert self.shape
        row, column = np.indices(self.shape)
        mounted = (row + self.origin[0]) * surface_shape[1] + column + self.origin[1]
        upright = np.rot90(mounted, self.rotation // 90)  # anticlockwise, to undo the mounting
        if self.mirror:
            upright = upright[:, ::-1]
        own = np.repeat(self._element_numbers(), self.outputs_per_element)
        inverted = self.inverted if isinstance(self.inverted, bool) else np.isin(own, self.inverted)
        return np.where(own == DUMMY, DUMMY, upright.ravel()[own]), (own != DUMMY) & inverted

    def _element_numbers(self) -> Ints:
        if not isinstance(self.order, str):
            return np.array(self.order, np.int64)
        numbers = np.arange(np.prod(self.own_shape), dtype=np.int64).reshape(self.own_shape)
        if self.order.endswith("columns"):
            numbers = numbers.T.copy()
        if self.order.startswith("serpentine"):
            numbers[1::2] = numbers[1::2, ::-1].copy()
        return numbers.ravel()


def check_inside(key: str, elements: Sequence[tuple[int, int]], shape: tuple[int, int]) -> None:
    seen = set()
    for element in elements:
        if element[0] >= shape[0] or element[1] >= shape[1]:
            raise ValueError(
                f"{key}: element {element} is outside the {shape[0]}x{shape[1]} surface. "
                "Rows and columns count from 0"
            )
        if element in seen:
            raise ValueError(f"{key}: element {element} is listed twice. List it once")
        seen.add(element)


def check_tiling(tiles: Sequence[Tile], is_present: Bools, group_of: Ints, protocol: str) -> None:
    """Every element lies on exactly one tile, and some output drives it. Raises ValueError.

    `is_present` is (rows, columns). An absent element needs neither a tile nor an output.
    """
    shape = is_present.shape[0], is_present.shape[1]
    if len(tiles) > MAX_TILES:
        raise ValueError(f"there are {len(tiles)} tiles; the limit is {MAX_TILES}")
    owner = np.full(shape, -1)
    driven = ~is_present.ravel()
    for number, tile in enumerate(tiles):
        assert tile.shape
        (top, left), (height, width) = tile.origin, tile.shape
        if top + height > shape[0] or left + width > shape[1]:
            raise ValueError(
                f"tile {number}, {height}x{width} at {tile.origin}, reaches past the "
                f"{shape[0]}x{shape[1]} surface. Check its origin and shape, both as [row, column]"
            )
        covered = owner[top : top + height, left : left + width]
        if covered.max() >= 0:
            raise ValueError(
                f"tiles {covered.max()} and {number} overlap. Check their origins and shapes"
            )
        covered[:] = number
        if not is_present[top : top + height, left : left + width].any():
            raise ValueError(f"every element of tile {number} is absent. Remove that tile")
        _check_wiring(number, tile, height * width)
        elements, _ = tile.outputs(shape)
        if protocol == "open-source-ris" and tile.firmware_shape not in ((16, 16), (1, 256)):
            raise ValueError(
                f"tile {number} has {height}x{width} elements on {len(elements)} outputs, but an "
                "Open Source RIS is 16x16. Add a [[tiles]] entry for each board"
            )
        driven[group_of[elements[elements != DUMMY]]] = True
    if (uncovered := (owner < 0) & is_present).any():
        raise ValueError(
            f"no tile covers element {divmod(int(uncovered.argmax()), shape[1])}. Check the "
            "tiles' origins and shapes, or list the places in a gap under absent"
        )
    if not driven[group_of].all():
        element = int(driven[group_of].argmin())
        raise ValueError(
            f"no output of tile {owner.flat[element]} drives element {divmod(element, shape[1])}. "
            "Add it to the tile's order, or put it in a group with an element that is driven"
        )


def _check_wiring(number: int, tile: Tile, size: int) -> None:
    for key, listed in (("order", tile.order), ("inverted", tile.inverted)):
        if not isinstance(listed, tuple):
            continue
        seen = set()
        for element in listed:
            if element == DUMMY and key == "order":
                continue
            if not 0 <= element < size:
                raise ValueError(f"tile {number}, {key}: {element} is not from 0 to {size - 1}")
            if element in seen and key == "inverted":
                raise ValueError(f"tile {number}, {key}: {element} is listed twice. List it once")
            seen.add(element)
