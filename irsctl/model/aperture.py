"""A surface with its reflections at one frequency: everything that a solver needs.

The field towards a target is a sum over the n elements,

    G = sum of Gamma_i z_i,    z_i = exp(jk r_i . (u_source + u_target)) / n,

where Gamma_i is element i's reflection in its state, and z_i is its cascaded channel. For an
antenna at a point, a spherical wave replaces that end's plane wave. With coupling, Gamma_i is the
active reflection, which depends on the other elements' states too. On a transmissive surface it is
the transmission coefficient. An absent element keeps its place in every array, with Gamma_i = 0,
z_i = 0 and state 0, and does not count in n.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from irsctl.errors import InputError
from irsctl.model.coupling import Neighbours
from irsctl.model.geometry import Direction, End, Point, is_behind
from irsctl.model.reflections import ReflectionTable
from irsctl.model.surface import MAX_PITCH, Surface
from irsctl.model.units import LIGHT_M_PER_S, show_frequency
from irsctl.model.wiring import Wiring, wirings_of
from irsctl.solve.alphabet import Alphabet, best_of_terms, dot
from irsctl.solve.coupled import Switching, maximise_beams
from irsctl.solve.polygon import blocks
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

_GROUPED_BLOCK = 1 << 18  # terms that are solved together, which bounds the memory
# The effort of a search with coupling. It is a judgement, which
# test_the_search_meets_brute_force_where_the_exact_solver_does_not checks.
_STARTS_TIMES_ELEMENTS = 4096
_NEARLY_ALL_OFF = 0.25  # the share that is on; beams away from the mirror direction have about half

Source = End | Complexes  # the transmitter's place, or its wave at each element


class Aperture:
    """Per-element arrays are flat, with the elements in reading order."""

    def __init__(
        self, name: str, surface: Surface, table: ReflectionTable, frequency_hz: float
    ) -> None:
        self.name = name
        self.surface = surface
        self.table = table
        self.frequency_hz = frequency_hz
        self.wavenumber = 2 * math.pi * frequency_hz / LIGHT_M_PER_S
        if (pitch := max(surface.pitch_m) * frequency_hz / LIGHT_M_PER_S) > MAX_PITCH:
            raise InputError(f"frequency_hz: the pitch would be {pitch:.0f} wavelengths. Check it.")
        self.present: Ints | slice = (
            np.flatnonzero(surface.is_present) if surface.absent else slice(None)
        )
        """Picks the elements that exist out of a per-element array."""
        self.shares: Floats | float = (
            surface.is_present if surface.absent else 1
        ) / surface.element_count
        """1 / n for each element, and 0 for an absent one."""
        # The first element of each control line, and each element's line. An absent element has no
        # line. Its entry is 0, which is harmless since it reflects nothing.
        self.line_of: Ints = np.zeros(surface.size, np.int64)
        self.lines, self.line_of[self.present] = np.unique(
            surface.group_of[self.present], return_inverse=True
        )
        self.grouped = len(self.lines) < surface.element_count
        """Whether any elements share a control line."""

        grid = np.broadcast_to(table.at(frequency_hz), (*surface.shape, surface.states)).copy()
        if surface.prephase and not table.per_element:  # a measured element includes its own
            grid *= self.prephases.reshape(*surface.shape, 1)
        for row, column in (*surface.dead, *surface.absent):
            grid[row, column] = 0
        for row, column, state in surface.stuck:
            grid[row, column] = grid[row, column, state]
        if not grid.any():
            raise InputError(
                f"{name}: no element reflects anything. Check `dead` and the calibration."
            )
        grid.flags.writeable = False
        self.reflections: Complexes = grid.reshape(surface.size, surface.states)
        self.alphabet = Alphabet(np.ascontiguousarray(self.reflections.T))
        # Lattices give equally good patterns. A direct path just above rounding error picks the
        # same one in a batch as alone, and on every machine.
        self._tie_breaker = complex(1e-12 * np.abs(grid).max() * np.exp(0.3j))
        self.neighbours: Neighbours | None = None
        """How its elements couple, if they do."""
        if coupling := table.coupling:
            coupling.check_suits(surface, table.name)
            terms, structural = (
                table.interpolated(values, frequency_hz)
                for values in (coupling.terms, coupling.structural)
            )
            self.neighbours = Neighbours(
                surface.geometry, coupling.offsets, terms, complex(structural)
            )

    def uncoupled(self) -> "Aperture":
        """The same aperture without any coupling."""
        if not self.neighbours:
            return self
        table = replace(self.table, coupling=None)
        return Aperture(self.name, self.surface, table, self.frequency_hz)

    @cached_property
    def prephases(self) -> Complexes:
        """Each element's built-in phase factor, (n,)."""
        if not self.surface.prephase:
            return np.ones(self.surface.size, np.complex128)
        degrees = self.surface.prephase.degrees(self.surface.shape).ravel()
        return np.asarray(np.exp(1j * np.radians(degrees)))

    @cached_property
    def wirings(self) -> list[Wiring]:
        return wirings_of(self.surface)

    @property
    def lobe_widths(self) -> Floats:
        return self.surface.geometry.lobe_widths(self.wavenumber)

    @cached_property
    def line_sizes(self) -> Ints:
        """The number of elements on each control line."""
        return np.bincount(self.line_of[self.present])

    @property
    def is_fixed_line(self) -> Bools:
        """Whether each control line is always sent one state, as its element is dead or stuck."""
        return np.isin(self.lines, self._fixed[0])

    def average_cell(self) -> Complexes:
        """The table's mean reflections, (states,), without any prephase."""
        cells = self.table.at(self.frequency_hz).reshape(-1, self.surface.states)
        if self.table.per_element:
            cells = (cells * self.prephases.conj()[:, None])[self.present]
        return np.asarray(cells.mean(axis=0))

    def check_source(self, source: End) -> None:
        """Refuse a source on the wrong side. A direction in front also stands for its image."""
        key = "source_point" if isinstance(source, Point) else "source"
        if is_behind(source) and not self.surface.transmissive:
            finding = (
                f"z is {source.z_m:g} m, which is not in front of the surface. Give z > 0"
                if isinstance(source, Point)
                else f"theta is {source.theta_deg:g} degrees, which is behind the surface. Give "
                "-90 to 90, measured from the surface's normal"
            )
            raise InputError(
                f"{key}: {finding}. If the wave passes through the surface, put "
                "transmissive = true in its file."
            )
        if self.surface.transmissive and isinstance(source, Point) and not is_behind(source):
            raise InputError(
                f"{key}: z is {source.z_m:g} m, which is in front, but {self.name} is "
                "transmissive and has its source behind it. Give z < 0."
            )

    def incident(self, source: Source) -> Complexes:
        """The source's wave at each element, (n,)."""
        if isinstance(source, np.ndarray):
            return source
        self.check_source(source)
        return self.surface.geometry.factors(self.wavenumber, source)

    def terms(self, source: Source, targets: Sequence[End]) -> Complexes:
        """The cascaded channels z, (targets, n). G is the sum of each reflection times its z."""
        lattice, k = self.surface.geometry, self.wavenumber
        if isinstance(source, Direction) and all(isinstance(end, Direction) for end in targets):
            self.check_source(source)
            z = lattice.plane_wave(k, np.array([target.uv for target in targets]) + source.uv)
        else:
            z = np.array([lattice.factors(k, target) for target in targets])
            z *= self.incident(source)
        z *= self.shares
        return z

    def active(self, states: Ints, source: Source) -> Complexes:
        """The active reflections: each element's outgoing wave over the source's wave there.

        Without coupling, these are the plain reflections. Every field is worked out from them.
        `states` is (n,) or (count, n).
        """
        reflections = self.alphabet.pick(states)
        if not self.neighbours:
            return reflections
        incident, is_present = self.incident(source), self.surface.is_present
        return np.asarray(self.neighbours.outgoing(reflections, incident, is_present) / incident)

    def field(self, states: Ints, z: Complexes, source: Source) -> Complexes:
        """G for each row of `z`, with one row of states for all or one for each."""
        return dot(self.active(states, source), z)

    def switching(
        self, states: Ints, z: Complexes, source: Source, direct: Complexes | complex = 0
    ) -> Switching:
        """The start of a search with coupling, at `states`, for the fields of the channels `z`.

        It knows only the `present` elements.
        """
        neighbours, present = self.neighbours, self.present
        assert neighbours
        return Switching(
            neighbours.mutual_coupling[present][:, present],
            neighbours.isolated(self.reflections[present]),
            neighbours.structural,
            self.line_of[present],
            self.incident(source)[present],
            z[:, present],
            states[self.lines],
            direct,
        )

    def improved(
        self,
        exact: Ints,
        z: Complexes,
        source: Source,
        weights: Floats,
        direct: Complexes | complex = 0,
    ) -> Ints:
        """Refine the `exact` uncoupled states under coupling, for a weighted sum of beams."""
        if not self.neighbours:
            return exact
        count = int(np.clip(_STARTS_TIMES_ELEMENTS // len(exact), 2, 16))
        # The other starts shift each beam's phase, by an offset that differs for each beam.
        offsets = np.outer(np.arange(1, count) / count, np.arange(1, len(z) + 1))
        phases = np.angle(dot(self.alphabet.pick(exact), z) + direct)
        cophased = weights * np.exp(1j * (2 * np.pi * offsets - phases)) @ z
        starts = [exact[self.lines], *self.line_terms(cophased).real.argmax(axis=2)]
        switching = self.switching(exact, z, source, direct)
        return self.spread(maximise_beams(switching, starts, weights))

    def best_beams(self, z: Complexes, source: End) -> Ints:
        """The states for each row of `z` alone, with any coupling."""
        exact = self.best_states(z)
        if not self.neighbours:
            return exact
        pairs = zip(exact, z, strict=True)
        return np.array([self.improved(one, row[None], source, np.ones(1)) for one, row in pairs])

    def best_states(self, z: Complexes, direct: Complexes | None = None) -> Ints:
        """The states with the largest |direct + G| for each row of `z` and of `direct`.

        The result is exact, and without coupling.
        """
        offset = self._tie_breaker if direct is None else direct + self._tie_breaker
        if self.grouped:
            offsets = np.broadcast_to(offset, len(z))
            parts = blocks(len(z), max(1, _GROUPED_BLOCK // self.reflections.size))
            best = np.concatenate([best_of_terms(self.line_terms(z[p]), offsets[p]) for p in parts])
        else:
            best = self.alphabet.best_states(z, offset)
        if direct is None:  # a direct path breaks the tie between a pattern and its inverse
            best = self._on_for_off(best)
        return self.spread(best) if self.grouped else self._with_fixed(best)

    def _on_for_off(self, states: Ints) -> Ints:
        """With ideal states, a pattern ties with its inverse. But the RISurfaces group measured
        an Open Source RIS up to 14 dB weaker all off than all on. So nearly all off is inverted.
        """
        surface = self.surface
        if surface.protocol == "open-source-ris" and self.table.is_ideal and not surface.stuck:
            of_lines = states if self.grouped else states[:, self.present]
            states ^= of_lines.mean(axis=1, keepdims=True) < _NEARLY_ALL_OFF
        return states

    def threshold_states(self, z: Complexes) -> Ints:
        """The states nearest to the continuous solution, (n,); on average, within a group."""
        if not self.grouped:
            return self._with_fixed(self.alphabet.nearest_states(z[None])[0])
        distances = np.abs(self.reflections - np.exp(-1j * np.angle(z))[:, None]) ** 2
        return self.spread(self.sum_by_line(distances).argmin(axis=1))

    def line_terms(self, z: Complexes) -> Complexes:
        """What each control line adds to G in each state, (..., lines, k), for `z` (..., n)."""
        return self.sum_by_line(self.reflections * z[..., None])

    def spread(self, line_states: Ints) -> Ints:
        """The elements' states, from those of their control lines."""
        return self._with_fixed(line_states[..., self.line_of])

    def at(self, frequency_hz: float) -> "Aperture":
        if frequency_hz == self.frequency_hz:
            return self
        return Aperture(self.name, self.surface, self.table, frequency_hz)

    def __str__(self) -> str:
        shape = f"{self.surface.rows}x{self.surface.columns}, {self.surface.states} states"
        return f"{self.name}: {shape}, {show_frequency(self.frequency_hz)}"

    def sum_by_line(self, per_element: np.ndarray) -> np.ndarray:
        """Sum the last axis but one, which has the elements, within each control line."""
        per_element, line_of = per_element[..., self.present, :], self.line_of[self.present]
        if not self.grouped:
            return per_element
        order = np.argsort(line_of, kind="stable")
        starts = np.searchsorted(line_of[order], np.arange(len(self.lines)))
        return np.add.reduceat(per_element[..., order, :], starts, axis=-2)

    def _with_fixed(self, states: Ints) -> Ints:
        """Send a stuck element its own state and a dead one 0, unless it shares its line.

        An absent element is always given state 0.
        """
        elements, fixed = self._fixed
        if len(elements):
            states[..., elements] = fixed
        return states

    @cached_property
    def _fixed(self) -> tuple[Ints, Ints]:
        states = np.zeros(self.surface.shape, np.int64)
        for row, column, state in self.surface.stuck:
            states[row, column] = state
        alone = (self.line_sizes[self.line_of] == 1) | ~self.surface.is_present
        alike = (self.reflections == self.reflections[:, :1]).all(axis=1)
        elements = np.flatnonzero(alone & alike)
        return elements, states.ravel()[elements]


def decibels(field: complex) -> float:
    """20 log10 |G|, floored at -300 dB so that it stays a number in JSON."""
    return 20 * math.log10(max(abs(field), 1e-15))


def levels_db(fields: ArrayLike) -> Floats:
    """Like `decibels`, for an array of fields."""
    return np.asarray(20 * np.log10(np.maximum(np.abs(fields), 1e-15)))
