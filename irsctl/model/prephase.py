"""Fixed phase offsets that are built into the elements, to break the image lobe's symmetry."""

import random
from typing import Annotated, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from irsctl.model.validation import Checked
from irsctl.support.arrays import Floats


class Prephase(Checked):
    fraction: Annotated[float, Field(ge=0, le=1)] | None = None  # of the elements get 90 degrees
    values_deg: Annotated[tuple[float, ...], Field(min_length=1)] | None = None  # in equal shares
    random: StrictBool = False  # each element gets its own, from 0 to 180 degrees
    seed: Annotated[int, Field(ge=0, strict=True)] = 0
    layout_deg: tuple[tuple[float, ...], ...] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.fraction, self.values_deg, self.layout_deg, self.random or None).count(None) != 3:
            raise ValueError("give one of fraction, values_deg, random = true and layout_deg")
        return self

    def check_shape(self, shape: tuple[int, int]) -> None:
        rows = self.layout_deg
        if rows is not None and [len(row) for row in rows] != [shape[1]] * shape[0]:
            raise ValueError(f"prephase.layout_deg: give {shape[0]} rows of {shape[1]} values")

    def degrees(self, shape: tuple[int, int]) -> Floats:
        if self.layout_deg is not None:
            return np.array(self.layout_deg, float)
        # Hardware is built from this, so a seed must mean the same layout for good. Python
        # promises that of `random()`, and NumPy of none of its generators.
        draw = random.Random(self.seed).random
        draws = np.array([draw() for _ in range(shape[0] * shape[1])])
        rank = draws.argsort(kind="stable").argsort()
        if self.fraction is not None:
            layout = 90.0 * (rank < round(self.fraction * len(rank)))
        elif self.values_deg:
            layout = np.array(self.values_deg)[rank % len(self.values_deg)]
        else:
            layout = 180 * draws
        return np.reshape(layout, shape)
