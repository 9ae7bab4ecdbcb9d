"""A link as a few waves: y = static + the sum of each wave's gain times its G.

A wave is (u, v, c): the x and y parts of its direction, and its curvature, 1 / distance. G is
scaled so that random states give it an rms of 1.
"""

import math
from functools import cached_property

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End
from irsctl.solve.alphabet import Alphabet
from irsctl.support.arrays import Complexes, Floats, Ints


class Waves:
    """With a `source`, a wave leads to the receiver. Without, it is the sum of both ends'."""

    def __init__(self, aperture: Aperture, source: End | None) -> None:
        self.aperture, self.source = aperture, source
        self.lattice = lattice = aperture.surface.geometry
        self.wavenumber = k = aperture.wavenumber
        lit = aperture.reflections * (lattice.factors(k, source)[:, None] if source else 1)
        self.terms: Complexes = lit / math.sqrt(lit.var(axis=1).sum() + 1e-300)  # (n, states)
        self._alphabet = Alphabet(self.terms.T)
        self._x, self._y = lattice.centres_m.T
        self.squares_m2: Floats = self._x**2 + self._y**2
        self.size_m = np.array([lattice.columns, lattice.rows]) * lattice.pitch_m
        # A beamwidth in u and in v, and the curvature that turns the farthest edge by a radian.
        self.scales: Floats = np.r_[2 * np.pi / k / self.size_m, 8 / k / self.size_m.max() ** 2]

    def weights(self, line_states: np.ndarray) -> Complexes:
        """Each element's term, (..., n), for states (..., lines)."""
        return self._alphabet.pick(line_states[..., self.aperture.line_of].astype(np.int64))

    def phases(self, waves: Floats) -> Floats:
        """(..., n), for waves (..., 3)."""
        along, c = waves[..., :2] @ self.lattice.centres_m.T, waves[..., 2:]
        stretch = self._stretch(along, c) if self.source else 1
        return np.asarray(self.wavenumber * (2 * along - c * self.squares_m2) / (1 + stretch))

    def with_slopes(self, wave: Floats) -> Complexes:
        """(n, 4): the elements' factors, and their derivatives by u, v and c in `scales`."""
        along, c, k = self.lattice.centres_m @ wave[:2], wave[2], self.wavenumber
        stretch, bend = np.ones(len(along)), self.squares_m2 / 2
        if self.source:
            stretch = self._stretch(along, c)
            bend = (self.squares_m2 - along**2) / (stretch * (stretch + 1 - c * along) + 1e-12)
        slopes = np.stack([self._x / stretch, self._y / stretch, -bend], axis=1) * k * self.scales
        factors = np.exp(1j * self.phases(wave))[:, None]
        return np.asarray(np.hstack([factors, 1j * slopes * factors]))

    def line_terms(self, factors: Complexes) -> Complexes:
        """(..., lines, states), for the elements' factors (..., n)."""
        return self.aperture.sum_by_line(self.terms * factors[..., None])

    def towards(self, factors: Complexes) -> Ints:
        """The lines' states that raise the real part of G the most."""
        return np.asarray(self.line_terms(factors).real.argmax(axis=-1))

    def twin_of(self, wave: Floats) -> Floats:
        """Where two states send a second beam, as the nearest to broadside of its repeats."""
        source = np.array(self.source.uv if self.source else (0.0, 0.0))
        return np.asarray(self.repeats_of(np.r_[-wave[:2] - 2 * source, -wave[2]])[0])

    def repeats_of(self, wave: Floats) -> Floats:
        """Those that the pitch cannot tell from it, itself too, from broadside outwards."""
        repeats = wave + self._shifts
        return np.asarray(repeats[np.argsort(np.hypot(*repeats[:, :2].T), kind="stable")])

    def beamwidths_between(self, waves: Floats, wave: Floats) -> Floats:
        """Along u or v, whichever is more."""
        along, down = (np.abs(waves[..., axis] - wave[axis]) / self.scales[axis] for axis in (0, 1))
        return np.asarray(np.maximum(along, down))

    @cached_property
    def has_twin(self) -> bool:
        """Whether the states of all elements differ along one line of the complex plane."""
        swings = self.aperture.reflections - self.aperture.reflections.mean(axis=1, keepdims=True)
        return bool(abs((swings**2).sum()) > 0.8 * (np.abs(swings) ** 2).sum())

    @cached_property
    def _shifts(self) -> Floats:
        """The reciprocal lattice, as far as it can lead from one direction to another's twin."""
        lattice = self.lattice
        steps = (
            2 * np.pi / self.wavenumber / np.array(lattice.pitch_m) / (1, 1 + lattice.triangular)
        )
        most = np.minimum(4 // steps, 12) * (np.array([lattice.columns, lattice.rows]) > 1)
        i, j = (grid.ravel() for grid in np.mgrid[-most[0] : most[0] + 1, -most[1] : most[1] + 1])
        kept = (i + j) % 2 == 0 if lattice.triangular else slice(None)
        return np.asarray(np.c_[i * steps[0], j * steps[1], 0 * i][kept])

    def _stretch(self, along: Floats, c: Floats) -> Floats:
        """Each element's distance to the receiver, against the centre's."""
        return np.asarray(np.sqrt(np.maximum(1 - 2 * c * along + c * c * self.squares_m2, 1e-6)))
