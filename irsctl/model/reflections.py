"""Reflection coefficients against frequency, element and state."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from irsctl.errors import InputError, warn
from irsctl.model.coupling import Coupling
from irsctl.model.surface import Surface
from irsctl.model.units import show_frequency
from irsctl.support.arrays import Complexes, Floats

DISTRUSTED = "do not trust it"  # how a bad verdict starts
_IDEAL = "ideal states (no calibration)"


@dataclass(frozen=True, eq=False)
class ReflectionTable:
    """`values` is (frequencies, rows, columns, states).

    Rows and columns are both 1 where the table holds for every element. Without
    `frequencies_hz`, which rise, there is one set of values for every frequency.
    """

    name: str
    values: Complexes
    frequencies_hz: Floats | None = None
    notes: dict[str, str] = field(default_factory=dict)  # its provenance, in prose
    coupling: Coupling | None = None
    trusted: bool | None = None  # None if no measurement has judged it
    # The rms error of a reflection, with the part that a measurement could not see.
    uncertainty: float | None = None
    sha256: str | None = None  # of its file's bytes, as they were read

    @property
    def warnings(self) -> list[str]:
        """A bad verdict, to repeat wherever the table is used."""
        verdict = self.notes.get("verdict", DISTRUSTED)
        return [f"{self.name}: {verdict}"] if self.trusted is False else []

    @property
    def is_ideal(self) -> bool:
        return self.name == _IDEAL

    @property
    def title(self) -> str:
        return f"{self.name} (synthetic)" if "synthetic" in self.notes else self.name

    @property
    def per_element(self) -> bool:
        return self.values.shape[1:3] != (1, 1)

    def at(self, frequency_hz: float) -> Complexes:
        """(rows, columns, states), with magnitude and unwrapped phase interpolated linearly."""
        return self.interpolated(self.values, frequency_hz)

    def interpolated(self, values: Complexes, frequency_hz: float) -> Complexes:
        """Like `at`, for any `values` whose first axis has this table's frequencies."""
        grid = self.frequencies_hz
        if grid is None:
            return np.asarray(values[0])
        nearest = np.abs(grid - frequency_hz).argmin()
        if abs(grid[nearest] - frequency_hz) <= 1e-9 * frequency_hz:
            return np.asarray(values[nearest])
        if not grid[0] < frequency_hz < grid[-1]:
            span = " to ".join(dict.fromkeys(show_frequency(f) for f in grid[[0, -1]]))
            raise InputError(
                f"{self.name}: {show_frequency(frequency_hz)} is outside the table, which covers "
                f"{span}. Keep --frequency and any band within that, or measure further."
            )
        above = int(np.searchsorted(grid, frequency_hz))
        share = (frequency_hz - grid[above - 1]) / (grid[above] - grid[above - 1])
        low, high = values[above - 1], values[above]
        # A zero has no phase, and takes its neighbour's.
        turn = np.where(low * high == 0, 0, np.angle(high * low.conj()))
        phase = np.angle(np.where(low == 0, high, low)) + share * turn
        return np.asarray(((1 - share) * np.abs(low) + share * np.abs(high)) * np.exp(1j * phase))


def ideal_table(states: int) -> ReflectionTable:
    """State s reflects everything, with a phase of +360 s / states degrees."""
    values = np.exp(2j * np.pi * np.arange(states) / states).round(15)
    return ReflectionTable(_IDEAL, values.reshape(1, 1, 1, states))


def exceeds_passive(magnitudes: Floats) -> bool:
    """Whether the magnitudes are too large for passive elements.

    Noise alone puts a few above 1, so the limits leave a margin, which is a judgement.
    """
    return bool(magnitudes.max() > 1.6 or np.median(magnitudes) > 1.1)


def array_table(given: ArrayLike, surface: Surface) -> ReflectionTable:
    """From (states,), (rows, columns, states) or (elements, states) complex reflections."""
    shapes = [(surface.states,), (*surface.shape, surface.states), (surface.size, surface.states)]
    try:
        values = np.array(given, np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"calibration: give a file's path or complex numbers: {error}") from error
    if values.shape not in shapes:
        raise InputError(
            f"calibration: the array has shape {values.shape}. "
            f"This surface needs {shapes[0]}, {shapes[1]} or {shapes[2]}."
        )
    if not (usable := np.abs(values) < 1e6).all():
        place = tuple(np.argwhere(~usable)[0].tolist())
        raise InputError(f"calibration: entry {place} is {values[place]}, which is no reflection.")
    if exceeds_passive(np.abs(values)):
        fix = "Check the units."
        if not values.imag.any():
            fix = "For phases in degrees, give np.exp(1j * np.radians(phases))."
        warn(
            f"calibration: a magnitude is {np.abs(values).max():.3g}, but a passive element "
            f"reflects at most 1. {fix}"
        )
    grid = (1, 1) if values.ndim == 1 else surface.shape
    return ReflectionTable("an array of reflections", values.reshape(1, *grid, surface.states))
