"""The simulated bench's coupling, by the mutual impedances of a passive array.

Unlike irsctl's own model, it couples every pair of elements, and no two pairs alike. Each element
is a point source a quarter of a wavelength above a ground plane. By image theory, two elements that
lie d apart have the mutual impedance

    Z = j (exp(-jkd) / kd - exp(-jkd') / kd'),    kd' = sqrt((kd)^2 + pi^2).

Each load is chosen to give the element's reflection when all elements are in the same state.
"""

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import Aperture
from irsctl.support.arrays import Bools, Complexes

_MAX_ENTRIES = 50_000_000  # elements squared times frequencies
_REACTANCE_SCATTER = 0.03  # relative rms, which makes the pairs differ; a judgement
_OPEN = 1j  # the reflection of an element that carries no current


class Crosstalk:
    """`strength` is the share of an element's resistance that is radiation, and so is shared."""

    def __init__(self, nominal: Aperture, strength: float, seed: int, frequencies: int) -> None:
        surface = nominal.surface
        if surface.size**2 * frequencies > _MAX_ENTRIES:
            raise InputError("coupling: this is too large to simulate. Use fewer points.")
        places = surface.geometry.centres_m @ [1, 1j] * nominal.wavenumber
        apart = np.abs(places[:, None] - places) + np.eye(surface.size)
        to_image = np.hypot(apart, np.pi)
        mutual = 1j * (np.exp(-1j * apart) / apart - np.exp(-1j * to_image) / to_image)
        scatter = np.random.default_rng([seed, 3]).normal(0, _REACTANCE_SCATTER, apart.shape)
        mutual = strength * (mutual + 1j * mutual.imag * (scatter + scatter.T))
        np.fill_diagonal(mutual, 1)
        active = mutual.sum(axis=1).mean()
        self._matrix = (mutual - active * np.eye(surface.size)) / (2 * active.real * _OPEN)
        self._matrix = self._matrix.astype(np.complex64)

    def outgoing(
        self, reflections: Complexes, incident: Complexes, is_present: Bools | bool = True
    ) -> Complexes:
        """Each element's outgoing wave: by GMRES, or directly if that does not converge."""
        from scipy.sparse.linalg import LinearOperator, gmres

        def times(sent: Complexes) -> Complexes:
            return np.asarray(sent - loaded * (self._matrix @ sent.astype(np.complex64)))

        loaded = (reflections - _OPEN) * is_present
        system = LinearOperator(self._matrix.shape, times, dtype=complex)
        sent, failed = gmres(system, loaded * incident, rtol=1e-3, restart=80, maxiter=1)
        if failed:
            sent = np.linalg.solve(
                np.eye(len(incident)) - loaded[:, None] * self._matrix, loaded * incident
            )
        return np.asarray(sent + _OPEN * incident)
