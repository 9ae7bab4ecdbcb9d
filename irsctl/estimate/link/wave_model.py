"""A link as a few waves: the measurement equation with known reflections and no drift.

    field = direct + the sum over the waves of amplitude * G(wave, states)

A wave is (u, v, c), as in `model/propagation.py`. G is the array factor, scaled so that random
states give it an rms of 1.

Two states that differ along one line of the complex plane send every beam an image lobe, mirrored
about the specular direction, which the manual calls its twin. Power cannot tell the two apart.
"""

import math
from functools import cached_property

import numpy as np

from irsctl.model.aperture import Aperture
from irsctl.model.geometry import End
from irsctl.model.propagation import Steering
from irsctl.solve.alphabet import Alphabet
from irsctl.support.arrays import Complexes, Floats, Ints

_STRONG_IMAGE = 0.8  # of the beam's amplitude; a judgement of when noise hides the difference
_MOST_ORDERS = 12  # of grating lobes along each axis


class WaveModel:
    """With a `source`, a wave leads to the receiver. Without, it is the sum of both antennas'."""

    def __init__(self, aperture: Aperture, source: End | None) -> None:
        self.aperture, self.source = aperture, source
        self.lattice, self.wavenumber = lattice, k = aperture.surface.geometry, aperture.wavenumber
        lit = aperture.reflections * (aperture.incident(source)[:, None] if source else 1)
        self.lit: Complexes = lit / math.sqrt(lit.var(axis=1).sum() + 1e-300)
        """(elements, states): the reflections times the source's wave."""
        self._alphabet = Alphabet(self.lit.T)
        # A few dozen readings cannot show a wave's taper, so its spreading is left out.
        self.steering = Steering(lattice.centres_m, k, spreading=False, paraxial=not source)
        self.scales: Floats = np.r_[lattice.lobe_widths(k), 8 / k / lattice.size_m.max() ** 2]
        """A beamwidth in u and in v, and the curvature that turns the farthest edge by a radian."""

    def excitation(self, line_states: np.ndarray) -> Complexes:
        """What each element sends out, (..., elements), for states (..., lines)."""
        return self._alphabet.pick(line_states[..., self.aperture.line_of].astype(np.int64))

    def channel(self, illumination: Complexes) -> Complexes:
        """The cascaded channel, (..., lines, states), for a receiver's (..., elements)."""
        return self.aperture.sum_by_line(self.lit * illumination[..., None])

    def beam_towards(self, illumination: Complexes) -> Ints:
        """The lines' states that raise the real part of G the most."""
        return np.asarray(self.channel(illumination).real.argmax(axis=-1))

    def image_of(self, wave: Floats) -> Floats:
        """The wave's image lobe, or the grating lobe of that which is nearest to broadside."""
        source = np.array(self.source.uv if self.source else (0.0, 0.0))
        return np.asarray(self.grating_lobes(np.r_[-wave[:2] - 2 * source, -wave[2]])[0])

    def grating_lobes(self, wave: Floats) -> Floats:
        """The waves that the pitch cannot tell from this one, itself too, from broadside out."""
        lobes = wave + self._reciprocal_lattice
        return np.asarray(lobes[np.argsort(np.hypot(*lobes[:, :2].T), kind="stable")])

    def beamwidths_between(self, waves: Floats, wave: Floats) -> Floats:
        """Along u or along v, whichever is more."""
        along, down = (np.abs(waves[..., axis] - wave[axis]) / self.scales[axis] for axis in (0, 1))
        return np.asarray(np.maximum(along, down))

    @cached_property
    def has_image_lobe(self) -> bool:
        varying = self.aperture.reflections - self.aperture.reflections.mean(axis=1, keepdims=True)
        return bool(abs((varying**2).sum()) > _STRONG_IMAGE * (np.abs(varying) ** 2).sum())

    @cached_property
    def _reciprocal_lattice(self) -> Floats:
        """As far as it can lead from one direction to another's image, which is 4 in u or v."""
        lattice, wavelength_m = self.lattice, 2 * np.pi / self.wavenumber
        steps = wavelength_m / np.array(lattice.pitch_m) / (1, 1 + lattice.triangular)
        most = np.minimum(4 // steps, _MOST_ORDERS) * (
            np.array([lattice.columns, lattice.rows]) > 1
        )
        i, j = (grid.ravel() for grid in np.mgrid[-most[0] : most[0] + 1, -most[1] : most[1] + 1])
        kept = (i + j) % 2 == 0 if lattice.triangular else slice(None)
        return np.asarray(np.c_[i * steps[0], j * steps[1], 0 * i][kept])
