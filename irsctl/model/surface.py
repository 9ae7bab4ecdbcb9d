"""The description of a surface: what a surface file holds."""

import math
import re
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, model_validator

from irsctl.model import units
from irsctl.model.custom import Custom, Script
from irsctl.model.geometry import Lattice
from irsctl.model.mounting import Count, Element, Index, Tile, check_inside, check_tiling
from irsctl.model.outputs import MAX_BITS
from irsctl.model.placeholders import TileFacts
from irsctl.model.prephase import Prephase
from irsctl.model.validation import Checked
from irsctl.support.arrays import Bools, Ints

FORMAT = 1
MAX_PITCH = 20  # wavelengths
MAX_REFLECTIONS = 1 << 22  # elements times states

Length = Annotated[float, Field(gt=0, strict=True)]
Groups = str | tuple[tuple[Element, ...], ...]


def _groups(given: object) -> Groups:
    if isinstance(given, str) and re.fullmatch(r"rows|columns|[1-9]\d{0,3}x[1-9]\d{0,3}", given):
        return given
    if isinstance(given, list | tuple):
        try:
            groups = tuple(tuple((row, column) for row, column in group) for group in given)
            if all(type(i) is int and i >= 0 for g in groups for element in g for i in element):
                return tuple(filter(None, groups))
        except (TypeError, ValueError):
            pass
    raise ValueError(
        'give "rows", "columns", a block size such as "2x2", or lists of [row, column] pairs'
    )


def _pitch(given: object) -> object:
    return (given, given) if isinstance(given, int | float) else given


class Surface(Checked):
    format: Literal[1] = 1
    frequency_hz: Annotated[float, PlainValidator(units.frequency)]
    rows: Count
    columns: Count
    pitch_m: Annotated[tuple[Length, Length], BeforeValidator(_pitch)]
    lattice: Literal["rectangular", "triangular"] = "rectangular"
    states: Annotated[int, Field(ge=2, le=256, strict=True)] = 2
    protocol: Literal["native", "open-source-ris", "custom"] = "native"
    baud: Annotated[int, Field(ge=300, le=100_000_000, strict=True)] = 115200
    calibration: str | None = None
    dead: tuple[Element, ...] = ()
    stuck: tuple[tuple[Index, Index, Index], ...] = ()
    groups: Annotated[Groups, PlainValidator(_groups)] = ()
    prephase: Prephase | None = None
    tiles: tuple[Tile, ...] = ()
    custom: Custom | None = None
    codes: tuple[Annotated[int, Field(ge=0, lt=1 << MAX_BITS, strict=True)], ...] | None = None
    code_bits: Annotated[int, Field(ge=1, le=MAX_BITS, strict=True)] | None = None
    absent: tuple[Element, ...] = ()  # places of the grid that have no element
    transmissive: StrictBool = False  # the source is behind the surface

    later_keys = ("custom", "codes", "code_bits", "absent", "transmissive")
    tables: ClassVar = {"[[tiles]]": Tile, "[custom]": Custom}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.size * self.states > MAX_REFLECTIONS:
            raise ValueError(
                f"{self.size} elements of {self.states} states exceed the limit of "
                f"{MAX_REFLECTIONS} reflections. Check rows, columns and states"
            )
        if (pitch := max(self.pitch_m) * self.frequency_hz / units.LIGHT_M_PER_S) > MAX_PITCH:
            raise ValueError(f"pitch_m is {pitch:.0f} wavelengths. Give it in metres")
        if self.protocol == "open-source-ris" and self.states != 2:
            raise ValueError(f"states is {self.states}, but an Open Source RIS element has 2")
        self._check_codes()
        check_inside("dead and stuck", [*self.dead, *(e[:2] for e in self.stuck)], self.shape)
        self._check_absent()
        if not isinstance(self.groups, str):
            check_inside("groups", [e for group in self.groups for e in group], self.shape)
        for row, column, state in self.stuck:
            if state >= self.states:
                raise ValueError(
                    f"stuck: element ({row}, {column}) is in state {state}, "
                    f"but the states are 0 to {self.states - 1}"
                )
        if self.prephase:
            self.prephase.check_shape(self.shape)
        check_tiling(
            self.all_tiles, self.is_present.reshape(self.shape), self.group_of, self.protocol
        )
        if (self.protocol == "custom") != bool(self.scripts):
            raise ValueError('protocol = "custom" and a [custom] table go together. Give both')
        return self

    def _check_absent(self) -> None:
        check_inside("absent", self.absent, self.shape)
        if len(self.absent) == self.size:
            raise ValueError("absent: it lists every element. List only the empty places")
        if both := {*self.absent} & {*self.dead, *(element[:2] for element in self.stuck)}:
            raise ValueError(f"absent: element {min(both)} is also dead or stuck. List it once")

    def _check_codes(self) -> None:
        codes = range(self.states) if self.codes is None else self.codes
        if len(codes) != self.states:
            raise ValueError(
                f"codes: there are {len(codes)} for {self.states} states. Give one each"
            )
        if len(set(codes)) < len(codes):
            raise ValueError("codes: two states have the same code. Give each its own")
        if max(codes) >> self.output_bits:
            raise ValueError(f"code_bits: the code {max(codes)} has more bits. Raise it")
        if self.protocol == "open-source-ris" and self.output_bits != 1:
            raise ValueError("codes: an Open Source RIS has outputs of 1 bit. Use 0 and 1")

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def element_count(self) -> int:
        """The places of the grid that have an element. `size` counts the absent ones too."""
        return self.size - len(self.absent)

    @cached_property
    def is_present(self) -> Bools:
        """For each place of the grid, (n,), whether it has an element."""
        present = np.ones(self.shape, bool)
        present[tuple(np.array(self.absent, np.int64).reshape(-1, 2).T)] = False
        return present.ravel()

    @property
    def has_gaps(self) -> bool:
        """Whether an empty place lies between two elements of a row or of a column."""
        grid = self.is_present.reshape(self.shape)
        edges = (np.diff(one, prepend=False, append=False).sum(axis=1) for one in (grid, grid.T))
        return any(counts.max() > 2 for counts in edges)

    @property
    def source_side(self) -> int:
        """The sign of the source's z."""
        return -1 if self.transmissive else 1

    @property
    def default_source_direction(self) -> str:
        """What messages call theta = 0 on the source's side."""
        return "straight behind" if self.transmissive else "straight ahead"

    @property
    def specular_direction(self) -> str:
        """What messages call the direction in which equal states send the source's wave."""
        return "the through direction" if self.transmissive else "the mirror direction"

    @property
    def bits(self) -> int:
        return (self.states - 1).bit_length()

    @property
    def output_bits(self) -> int:
        return self.code_bits or (max(self.codes).bit_length() if self.codes else self.bits)

    @property
    def inversion_reverses_states(self) -> bool:
        codes, mask = self.codes or tuple(range(self.states)), (1 << self.output_bits) - 1
        return tuple(code ^ mask for code in codes) == codes[::-1]

    def native_layout(self, tile: Tile) -> tuple[int, int, int]:
        """The rows, columns and bits of its firmware. Wider codes go as a row of single bits."""
        (rows, columns), bits = tile.firmware_shape, self.output_bits
        return (rows, columns, bits) if bits <= 8 else (1, rows * columns * bits, 1)

    @cached_property
    def tile_facts(self) -> list[TileFacts]:
        return [
            TileFacts(
                math.prod(tile.firmware_shape),
                self.output_bits,
                place if tile.number is None else tile.number,
            )
            for place, tile in enumerate(self.all_tiles)
        ]

    @cached_property
    def scripts(self) -> list[Script]:
        """One for each tile, if the protocol is a described one."""
        return [Script(self.custom, tile) for tile in self.tile_facts] if self.custom else []

    @property
    def can_share_link(self) -> bool:
        """Whether its commands say which tile they are for."""
        return bool(self.scripts) and self.scripts[0].names_the_tile

    @cached_property
    def all_tiles(self) -> tuple[Tile, ...]:
        """The tiles with their shapes filled in. Without a list, the surface is one tile."""
        rest = self.tiles or (Tile(),)
        return tuple(tile.model_copy(update={"shape": tile.shape or self.shape}) for tile in rest)

    @cached_property
    def tile_of(self) -> Ints:
        """For each element, (n,), the tile that it lies on. A gap between tiles has 0."""
        numbers = np.zeros(self.shape, np.int64)
        for number, tile in enumerate(self.all_tiles):
            assert tile.shape
            (top, left), (height, width) = tile.origin, tile.shape
            numbers[top : top + height, left : left + width] = number
        return numbers.ravel()

    @cached_property
    def geometry(self) -> Lattice:
        return Lattice(self.rows, self.columns, self.pitch_m, self.lattice == "triangular")

    @cached_property
    def group_of(self) -> Ints:
        """For each element, (n,), the first element that shares its control line.

        An absent element is in no group.
        """
        groups = self._groups_of_the_grid()
        if not self.absent:
            return groups
        index, present = np.arange(self.size, dtype=np.int64), np.flatnonzero(self.is_present)
        _, first, group = np.unique(groups[present], return_index=True, return_inverse=True)
        index[present] = present[first[group]]
        return index

    def _groups_of_the_grid(self) -> Ints:
        index = np.arange(self.size, dtype=np.int64).reshape(self.shape)
        if isinstance(self.groups, str):
            named = {"rows": f"1x{self.columns}", "columns": f"{self.rows}x1"}
            height, width = map(int, named.get(self.groups, self.groups).split("x"))
            row, column = np.indices(self.shape)
            return np.ravel(index[row - row % height, column - column % width])
        for group in self.groups:
            members = tuple(np.array(group).T)
            index[members] = index[members].min()
        return index.ravel()
