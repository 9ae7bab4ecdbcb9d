"""Designing a prephase layout that keeps the sidelobes low over a scan, by simulated annealing.

The cost of a layout is the highest sidelobe level, in dB, in the scan's plane, over the exact
solutions for all of the scan's angles. A trial gives a few elements another prephase. It is
accepted by the Metropolis rule, with the probability min(1, exp(-rise in cost / temperature)).
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from irsctl.formats.exports.prephase_file import save_prephase
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction, End
from irsctl.model.prephase import Prephase
from irsctl.model.reflections import ReflectionTable
from irsctl.model.request import Illumination
from irsctl.model.units import numbers
from irsctl.radiation.field import FarField
from irsctl.radiation.peaks import find_peaks
from irsctl.support.arrays import Complexes, Floats, Ints
from irsctl.support.files import PathLike
from irsctl.support.progress import progress_bar
from irsctl.support.signatures import public

# These settings are judgements. test_the_designed_layout_beats_the_papers_and_its_files_agree
# checks what they reach.
_WORK = 5e7  # elements times angles times trial layouts
_MIN_TRIALS, _MAX_TRIALS = 1500, 1e4
_FIRST_TEMPERATURE_DB, _LAST_TEMPERATURE_DB = 0.1, 0.005
_BEAM_HALF_WIDTH = 0.6  # in lobe widths; a peak that is nearer to the target is the beam
_LINES_PER_RADIAN = 6.4  # 2 pi times this is 40 lines to a wavelength


class PrephaseRequest(Illumination):
    thetas_deg: Annotated[
        tuple[Annotated[float, Field(ge=-90, le=90)], ...],
        BeforeValidator(numbers),
        Field(min_length=1, max_length=181),
    ]
    phi_deg: float = 0
    values: Annotated[int, Field(ge=2, le=16)] = 2
    seed: Annotated[int, Field(ge=0)] = 0


@public
class PrephaseDesign:
    """A layout, and the worst sidelobe levels of the best states over the scan, in dB."""

    def __init__(self, blank: Aperture, request: PrephaseRequest, layout_deg: Floats) -> None:
        self._aperture = _with_layout(blank, layout_deg)
        self.layout_deg = layout_deg
        thetas = sorted(set(request.thetas_deg))
        between = [
            theta
            for low, high in pairwise(thetas)
            for theta in np.linspace(low, high, max(3, math.ceil(high - low) + 1))[1:-1]
        ]
        self.cut_db = self._worst(request, thetas, request.phi_deg)
        self.hemisphere_db = self._worst(request, thetas, None)
        self.between_db = self._worst(request, between, request.phi_deg)

    def __repr__(self) -> str:
        levels = f"{self.cut_db:.1f} dB in the cut and {self.hemisphere_db:.1f} dB overall"
        return f"<PrephaseDesign with sidelobes up to {levels}>"

    def save(self, path: PathLike) -> None:
        """A .csv file lists the elements for fabrication; a .toml file is a whole surface file."""
        save_prephase(path, self._aperture, self.layout_deg)

    def _worst(
        self, request: PrephaseRequest, thetas: Sequence[float], cut: float | None
    ) -> float | None:
        aperture, source, levels = self._aperture, request.transmitter, []
        for target in (Direction(theta, request.phi_deg) for theta in thetas):
            states = aperture.best_states(aperture.terms(source, [target]))[0]
            peaks = find_peaks(FarField.of(aperture, states, source), [target.uv], cut)
            levels += [peaks.sidelobe_db] if peaks.sidelobe_db is not None else []
        return max(levels, default=None)


def design_prephase(aperture: Aperture, request: PrephaseRequest) -> PrephaseDesign:
    """Anneal from a random layout that uses each of the values equally often."""
    blank, surface = blank_aperture(aperture), aperture.surface
    values_deg = (np.arange(request.values) * 360 / surface.states / request.values).round(3)
    sidelobes = _CutSidelobes(blank, request)
    rng = np.random.default_rng(request.seed)
    layout = best = np.zeros(surface.size, np.int64)
    layout[blank.present] = rng.permutation(surface.element_count) % request.values
    factors = np.exp(1j * np.radians(values_deg))
    level = best_level = sidelobes.worst_db(factors[layout])
    steps = int(
        np.clip(
            _WORK / surface.size / len(request.thetas_deg) / (surface.states - 1),
            _MIN_TRIALS,
            _MAX_TRIALS,
        )
    )
    with progress_bar("Prephase", steps, None) as advance:
        for temperature_db in np.geomspace(_FIRST_TEMPERATURE_DB, _LAST_TEMPERATURE_DB, steps):
            trial = layout.copy()
            trial[sidelobes.random_elements_in_a_line(rng)] = rng.integers(request.values)
            trial_level = sidelobes.worst_db(factors[trial])
            if trial_level < level + temperature_db * rng.exponential():
                layout, level = trial, trial_level
            if level < best_level:
                best, best_level = layout, level
            advance("")
    return PrephaseDesign(
        blank, request, values_deg[best * surface.is_present].reshape(surface.shape)
    )


class _CutSidelobes:
    """Works out the cost of a layout quickly.

    Elements on a line across the cut radiate alike within the cut, so they are summed first.
    """

    def __init__(self, blank: Aperture, request: PrephaseRequest) -> None:
        lattice, k = blank.surface.geometry, blank.wavenumber
        source: End = request.transmitter
        self._blank = blank
        self._z = blank.terms(source, [Direction(t, request.phi_deg) for t in request.thetas_deg])
        self._incident = blank.incident(source)
        u, v = Direction(90, request.phi_deg).uv
        along = u * lattice.centres_m[:, 0] + v * lattice.centres_m[:, 1]
        # Lines a fortieth of a wavelength apart are as good as one, and bound the work.
        self._order = np.argsort(along, kind="stable")
        _, self._starts = np.unique(
            np.rint(along[self._order] * k * _LINES_PER_RADIAN), return_index=True
        )
        lobe_width = min(0.5, 2 * math.pi / k / (np.ptp(along) + min(lattice.pitch_m)))
        sines = np.linspace(-1, 1, math.ceil(16 / lobe_width))
        self._to_cut = np.exp(1j * k * np.outer(along[self._order[self._starts]], sines))
        aimed = np.sin(np.radians(request.thetas_deg))[:, None]
        self._in_beam = np.abs(sines - aimed) < _BEAM_HALF_WIDTH * lobe_width
        self._line_length = max(lattice.rows, lattice.columns)

    def worst_db(self, prephases: Complexes) -> float:
        """The highest sidelobe over the scan, for these unit factors of the elements."""
        states = self._blank.best_states(self._z * prephases)
        excitation = self._blank.alphabet.pick(states) * (prephases * self._incident)
        lines = np.add.reduceat(excitation[:, self._order], self._starts, axis=1)
        cut = np.abs(lines @ self._to_cut)
        is_sidelobe = ~self._in_beam
        is_sidelobe[:, 1:] &= cut[:, 1:] >= cut[:, :-1]
        is_sidelobe[:, :-1] &= cut[:, :-1] >= cut[:, 1:]
        levels = (cut * is_sidelobe).max(axis=1) / ((cut * self._in_beam).max(axis=1) + 1e-30)
        return 20 * math.log10(levels.max() + 1e-15)

    def random_elements_in_a_line(self, rng: np.random.Generator) -> Ints:
        start = rng.choice(self._starts)
        line = self._order[start : start + self._line_length]
        return rng.choice(line, rng.integers(1, 2 + len(line) // 3))


def blank_aperture(aperture: Aperture) -> Aperture:
    """The surface as it would be built anew: every element the same, and no prephase."""
    surface, table = aperture.surface, aperture.table
    if table.per_element:
        table = ReflectionTable("the average cell", aperture.average_cell().reshape(1, 1, 1, -1))
    fresh = surface.model_copy(update={"prephase": None})
    return Aperture(aperture.name, fresh, table, aperture.frequency_hz)


def _with_layout(blank: Aperture, layout_deg: Floats) -> Aperture:
    surface = blank.surface.model_copy(
        update={"prephase": Prephase(layout_deg=layout_deg.tolist())}
    )
    return Aperture(blank.name, surface, blank.table, blank.frequency_hz)
