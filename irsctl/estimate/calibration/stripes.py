"""Errors that whole columns or whole rows share, as from their bias lines.

Such stripes are a sum of waves along one axis, so a search would take them for echoes. They differ
from echoes in two ways. Their spectrum is white, and they turn phases far more than they change
magnitudes. Stripes with both marks are hidden from the search, and so stay in the calibration. So
are any errors of the columns that several places share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsctl.estimate.calibration.alignment import Alignment
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.support.arrays import Complexes, Floats, Ints

COLUMNS, ROWS = 0, 1  # the axes
# Judgements, checked by `benchmarks/rooms.py`.
_LEAST_STRIPES, _LEAST_LINES = 8, 4  # along the axis, and in each stripe
_WHITE = 2.5  # the median of the phases' spectrum, against that of the lines' own errors
# The variance of the phases against that of the magnitudes. Even if echoes caused all of the
# latter, more than half of the former is then the surface's own, and the calibration does no harm.
_MOSTLY_PHASE = 2
_MOST_VARIANCE = 0.6  # of the phases, or 44 degrees rms. Beyond that, a fade has wrapped them.
_OUTLASTS = 0.25  # of the variance. Three waves take about half of that of 16 white stripes.
_AGREED = 2  # the variance that the places share, against the variance by which each differs
_LEAST_MAGNITUDE = 0.5  # a weaker stripe is dead, and must not be scaled up


class _Profile(NamedTuple):
    """The mean residual factor of each stripe along one axis."""

    stripe_of: Ints  # for each line
    magnitudes: Floats
    phases: Floats
    variance: float  # of both together
    is_white: bool

    @property
    def is_mostly_phase(self) -> bool:
        in_magnitude = np.log(self.magnitudes).var()
        return bool(_MOSTLY_PHASE * in_magnitude < self.phases.var() < _MOST_VARIANCE)


def outlasting_axes(geometry: NominalGeometry, before: Alignment, after: Alignment) -> set[int]:
    """The axes whose errors are still there `after` the strongest few waves were removed."""
    pairs = {
        axis: (_profile(geometry, before, axis), _profile(geometry, after, axis))
        for axis in (COLUMNS, ROWS)
    }
    return {
        axis
        for axis, (then, now) in pairs.items()
        if now.is_white and now.variance > _OUTLASTS * then.variance
    }


def striped_axes(geometry: NominalGeometry, alignment: Alignment) -> set[int]:
    """The axes whose errors have both marks."""
    profiles = {axis: _profile(geometry, alignment, axis) for axis in (COLUMNS, ROWS)}
    return {axis for axis, one in profiles.items() if one.is_white and one.is_mostly_phase}


def shared_columns(each: Sequence[Complexes]) -> Complexes | None:
    """The columns' errors that several places agree on, from the `stripes` that each one shows.

    Both antennas must have moved. Rows get no such test: two places may share a table's echo.
    """
    logarithms = np.log(each)
    median = np.median(logarithms.real, axis=0) + 1j * np.median(logarithms.imag, axis=0)
    disagreement = np.mean(np.abs(logarithms - median) ** 2) * len(each) / (len(each) - 1)
    return np.exp(median) if median.var() > _AGREED * disagreement else None


def stripes(geometry: NominalGeometry, alignment: Alignment, axes: set[int]) -> Complexes:
    """Each line's factor from its stripes along these axes."""
    factors = np.ones(len(geometry.stated), complex)
    for one in (_profile(geometry, alignment, axis) for axis in axes):
        factors *= (one.magnitudes * np.exp(1j * one.phases))[one.stripe_of]
    return factors


def _profile(geometry: NominalGeometry, alignment: Alignment, axis: int) -> _Profile:
    from scipy.fft import dct
    from scipy.special import chdtri

    places, stripe_of = np.unique(geometry.positions_m[:, axis].round(9), return_inverse=True)
    predicted = alignment.predicted * alignment.responds
    products, powers = alignment.factors * predicted.conj(), np.abs(predicted) ** 2
    sums, weights = np.zeros(len(places), complex), np.bincount(stripe_of, powers) + 1e-60
    np.add.at(sums, stripe_of, products)
    means, is_white = sums / weights, False
    if _LEAST_STRIPES <= len(places) <= len(stripe_of) / _LEAST_LINES:
        residuals = (products - means[stripe_of] * powers).imag
        by_chance = np.mean(np.bincount(stripe_of, residuals**2) / weights**2)
        spectrum = dct(np.angle(means), norm="ortho")[1:] ** 2
        is_white = np.median(spectrum) > _WHITE * chdtri(1, 0.5) * by_chance
    variance = float(np.average(np.abs(means - 1) ** 2, weights=weights))
    magnitudes = np.abs(means).clip(_LEAST_MAGNITUDE)
    return _Profile(stripe_of, magnitudes, np.angle(means), variance, is_white)
