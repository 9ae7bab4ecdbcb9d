"""A bowed board: the heights h = a x^2 + b y^2 + c x y, as the coefficients (a, b, c) in 1/m.

In one run, a bow's phases may as well belong to the set-up: an antenna at another range gives a
bowl, and an echo from near the line of sight gives a cylinder. So one run only reports a bow. A bow
that several places share is the board's, and is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsctl.estimate.calibration.alignment import Alignment, refitted
from irsctl.estimate.calibration.illumination import NominalGeometry
from irsctl.support.arrays import Complexes, Floats

# Judgements, checked by `benchmarks/rooms.py`. A coefficient counts if it is so many times its
# standard error, and so many times the places' mean deviation from it.
_SIGNIFICANT, _BEYOND_SPREAD = 3.5, 2.5


class ApparentBow(NamedTuple):
    """What one run's curvature says, if all of it is put down to the board."""

    coefficients: Floats
    errors: Floats  # their standard errors, with that of the antennas' ranges

    @property
    def significant(self) -> Floats:
        return self.coefficients * (np.abs(self.coefficients) > _SIGNIFICANT * self.errors)


def apparent_bow(geometry: NominalGeometry, alignment: Alignment, noise: float) -> ApparentBow:
    """`noise` is the variance of a line's factor."""
    # A curvature c turns the phase by -k c (x^2 + y^2) / 2, which is the bow of a bowl.
    bowl = -geometry.aperture.wavenumber / 2 / geometry.phase_per_m * np.array([1, 1, 0])
    found = alignment.parameters
    start = found | {"bow": found["bow"] + bowl * found["curvature"]}
    fit = refitted(geometry, alignment.likelihood(noise), start, alignment.responds, ("curvature",))
    by_range = bowl * np.hypot(*geometry.tolerances[:, 2])
    return ApparentBow(fit.parameters["bow"], np.hypot(fit.fit.standard_errors(1)["bow"], by_range))


def shared_bow(bows: Sequence[ApparentBow], both_moved: bool) -> Floats:
    """The places' median, in each coefficient that they clearly agree on.

    Unless `both_moved`, a bowl may be the wrong range of the antenna that stayed, and is not kept.
    """
    coefficients, errors = np.transpose(bows, (1, 0, 2))
    median = np.median(coefficients, axis=0)
    spread = np.mean(np.abs(coefficients - median), axis=0)
    error = np.median(errors, axis=0)  # the elements' own scatter is the same at every place
    median *= np.abs(median) > _BEYOND_SPREAD * spread
    if not both_moved and median[0] * median[1] > 0:
        median[:2] -= median[np.abs(median[:2]).argmin()]
    return ApparentBow(median, error).significant


def bow_factors(geometries: Sequence[NominalGeometry], bow: Floats) -> Complexes:
    """What it does to each line's reflection, on average between these pairs of antennas."""
    x, y = geometries[0].positions_m.T
    phases = np.c_[x * x, y * y, x * y] @ bow * np.mean([one.phase_per_m for one in geometries])
    return np.asarray(np.exp(1j * (phases - phases.mean())))


def describe_bow(geometry: NominalGeometry, bow: Floats) -> str:
    """By the heights at the outermost elements; on a transmissive surface, by their phases."""
    x, y = np.abs(geometry.positions_m).max(axis=0)
    places = "the left and right edges", "the top and bottom edges", "the upper right corner"
    if geometry.aperture.surface.transmissive:
        phases_deg = np.degrees(geometry.phase_per_m * bow * [x * x, y * y, x * y])
        pairs = zip(places, phases_deg, strict=True)
        turned = [f"{place} by {phase:+.0f} degrees" for place, phase in pairs if phase]
        return f"a phase error of the surface that turns {' and '.join(turned)}"
    parts = [
        f"{place} {abs(height):.1f} mm {'in front of' if height > 0 else 'behind'} the centre"
        for place, height in zip(places, 1000 * bow * [x * x, y * y, x * y], strict=True)
        if height
    ]
    return f"a bow that puts {' and '.join(parts)}"
