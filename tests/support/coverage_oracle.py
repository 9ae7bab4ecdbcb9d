"""Judges a sector beam of ideal states at half a wavelength, by a direct sum."""

import numpy as np
from helpers import papers_surface


def half_wave(side, states):
    return papers_surface(side, states=states)


def box(centre, size):
    """The sector of that height in v, and of that width in u across its middle."""
    (u, v), ends = centre, np.array([-0.5, 0.5])
    azimuths = np.arcsin((u + ends * size[0]) / np.sqrt(1 - v**2))
    return np.degrees([*azimuths, *np.arcsin(v + ends * size[1])])


def levels_db(grid, states, sector, per_lobe=16):
    side, (first, last, low, high) = len(grid), np.radians(sector)
    x = np.pi * (np.arange(side) - (side - 1) / 2)
    azimuths = np.linspace(first, last, 2 + int((last - first) * side / 2 * per_lobe))
    rows = []
    for elevation in np.linspace(low, high, 2 + int((high - low) * side / 2 * per_lobe)):
        columns = np.exp(-1j * x * np.sin(elevation)) @ np.exp(2j * np.pi * grid / states)
        rows.append(columns @ np.exp(1j * np.outer(x, np.cos(elevation) * np.sin(azimuths))))
    return 20 * np.log10(np.abs(rows) / side**2)


def below_yardstick_db(grid, states, sector):
    """By Parseval's theorem, |G|^2 integrates to 4 / n over u and v."""
    side, (first, last, low, high) = len(grid), np.sin(np.radians(sector))
    width = (last - first) * np.sqrt(1 - ((low + high) / 2) ** 2)
    even = 4 / side**2 / (width + 2 / side) / (high - low + 2 / side) / (2 if states == 2 else 1)
    return 10 * np.log10(even) - levels_db(grid, states, sector).min()
