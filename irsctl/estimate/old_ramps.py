"""The antennas' errors in a calibration that the first release measured, and left them in."""

from dataclasses import replace

import numpy as np

from irsctl.estimate.antennas import Stage, fit_set_up, no_errors, only_significant
from irsctl.estimate.inspection import own_factors
from irsctl.estimate.ramps import Ramps
from irsctl.model.aperture import Aperture
from irsctl.model.geometry import Direction

_HARMLESS_RAD = 0.1  # rms; it costs 0.04 dB


def without_ramp(aperture: Aperture) -> tuple[Aperture, float] | None:
    """With the degrees that the ramp and curvature span. None if it has neither."""
    stage, none = Stage(aperture, Direction(0, 0), Direction(0, 0)), no_errors()
    own, ramps = own_factors(aperture)[aperture.lines], Ramps(stage)
    start, found = ramps.at_best(np.abs(ramps.sums(own)), none), own * stage.stated
    moves = only_significant(stage, found, fit_set_up(stage, found, start)).errors[:6]
    phases, values = stage.log_moved(moves).imag, aperture.reflections
    if phases.std() < _HARMLESS_RAD:
        return None
    common = values.mean(axis=1, keepdims=True)
    values = (
        common + (values - common) * np.exp(-1j * (phases - phases.mean()))[aperture.line_of, None]
    )
    table = replace(
        aperture.table, values=values.reshape(1, *aperture.surface.shape, -1), frequencies_hz=None
    )
    return Aperture(aperture.name, aperture.surface, table, aperture.frequency_hz), float(
        np.degrees(np.ptp(phases))
    )
