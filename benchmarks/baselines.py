"""What the product is measured against: honest vectorised NumPy, and metasurface-py."""

from collections.abc import Callable

import numpy as np
from metasurface_py.core.types import AngleGrid
from metasurface_py.elements.phase_cell import PhaseOnlyCell
from metasurface_py.elements.states import DiscretePhaseSpace
from metasurface_py.em.array_factor import far_field_pattern
from metasurface_py.geometry.lattice import RectangularLattice
from metasurface_py.optimize.discrete import refine_discrete
from metasurface_py.surfaces.metasurface import Metasurface
from metasurface_py.surfaces.state import SurfaceState

FREQUENCY_HZ = 3e9
PITCH_M = 299_792_458 / FREQUENCY_HZ / 2


def positions(side: int) -> np.ndarray:
    """(n, 2) in half wavelengths, in reading order."""
    row, column = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    return np.stack([column, -row], axis=1)


def steering(points: np.ndarray, theta_deg: float, phi_deg: float) -> np.ndarray:
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    return np.exp(1j * np.pi * np.sin(theta) * (points @ [np.cos(phi), np.sin(phi)]))


def thresholding(points: np.ndarray, to: tuple, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Steering phases by exp, then the nearest state."""
    ideal = steering(points, *to).conj()
    return np.abs(ideal - b) < np.abs(ideal - a)


def literal_opa(z: np.ndarray) -> np.ndarray:
    """Algorithm 2: for each element, assign signs and sum."""
    angles, best, best_signs = np.angle(z), -1.0, None
    for delta in angles:
        signs = np.where((angles - delta) % (2 * np.pi) < np.pi, 1, -1)
        if (value := abs(signs @ z)) > best:
            best, best_signs = value, signs
    return best_signs


def sort_sweep(z: np.ndarray) -> np.ndarray:
    """angle, argsort, cumsum, argmax."""
    angles = np.angle(z)
    signs = np.where(angles < 0, -1, 1)
    order = np.argsort(np.where(angles < 0, angles + np.pi, angles))
    walked = np.cumsum((z * signs)[order])
    signs[order[: np.abs(walked[-1] - 2 * walked).argmax() + 1]] *= -1
    return signs


def as_gopa(opa: Callable, z: np.ndarray, a: np.ndarray, b: np.ndarray) -> complex:
    """Algorithm 3 over any solver for signs."""
    terms = np.append((a - b) / 2 * z, (a + b) / 2 @ z)
    return opa(terms) @ terms


def literal_multibeam(z: np.ndarray) -> float:
    """Algorithm 5 with 30 starts for each extra beam, over the sort sweep."""
    best = 0.0
    for steps in np.ndindex(*[30] * (len(z) - 1)):
        alpha, last = np.exp(2j * np.pi * np.array([0, *steps]) / 30), 0.0
        while (total := np.abs(values := z @ sort_sweep(alpha @ z)).sum()) > last * (1 + 1e-12):
            alpha, last = np.exp(1j * (np.angle(values[0]) - np.angle(values))), total
        best = max(best, last)
    return best


class Peer:
    """metasurface-py on a 1-bit 30x30 surface."""

    def __init__(self) -> None:
        self._space = DiscretePhaseSpace(1)
        lattice = RectangularLattice(30, 30, PITCH_M, PITCH_M)
        self._surface = Metasurface(lattice, PhaseOnlyCell(self._space))
        self._angles = AngleGrid.from_degrees(np.arange(91.0), np.arange(360.0))

    def refine(self, z: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
        """From thresholding, with a plain dot product as the objective."""
        ideal = z.conj() / abs(z)
        start = SurfaceState(np.pi * (np.abs(ideal - b) < np.abs(ideal - a)), self._space)

        def objective(phases: np.ndarray, *_: object) -> float:
            return -abs(np.where(phases == 0, a, b) @ z)

        found = refine_discrete(objective, self._surface, start, FREQUENCY_HZ, self._angles)
        return -found.objective_value

    def pattern(self, states: np.ndarray) -> np.ndarray:
        state = SurfaceState(np.pi * states[::-1].T.ravel(), self._space)
        return far_field_pattern(self._surface, state, FREQUENCY_HZ, self._angles).values
