"""Whether to trust a calibration, what it is worth, and what limits it."""

from typing import NamedTuple

from irsctl.estimate.calibration.pipeline import Calibration
from irsctl.model.reflections import DISTRUSTED

# An element's rms error before shrinking, against its modulation depth. At 0.3 it is as large as a
# usual surface's own spread, so that half of what the calibration holds would be noise.
_MOST_ERROR = 0.3
_MOST_BIAS = 0.1  # the same as a variance: of errors that more readings would not lower
_SLIGHT = 1 / 3  # of those limits in amplitude, so that under a tenth of the possible gain is lost
_STRONG_DIRECT_DB = 12  # a judgement: 4 degrees of drift in such a path come near the limit above

_CURES = {
    "noise": "Give more repeats, more power or a narrower IF bandwidth.",
    "drift": "Let the instrument warm up, and keep the cables and the room still.",
    "settling time": "Each reading holds a part of the one before. Give a longer settling time, "
    "and turn any averaging off.",
    "static path": "It is {direct_db:.0f} dB above the surface's reflection. Shield the antennas "
    "from each other, and move them away from the mirror direction.",
    "model": "The elements do not just add up. The receiver may be overdriven, or they may couple "
    "in ways that are not fitted.",
}


class Verdict(NamedTuple):
    trusted: bool
    limited_by: str  # a key of `_CURES`, where "static path" is the direct path; or a fault's cause
    text: str


def judge(calibration: Calibration, relative_error: float, gain_db: float) -> Verdict:
    if fault := calibration.surface.fault:
        text = f"{DISTRUSTED}. The {fault.cause} limits it: {fault.finding}"
        return Verdict(False, fault.cause, text)
    budget, direct_db = calibration.error_budget, calibration.channel.direct_db
    cause, biased_by = (
        max(budget, key=budget.__getitem__),
        max(("settling time", "model"), key=budget.__getitem__),
    )
    trusted = bool(relative_error < _MOST_ERROR and budget[biased_by] < _MOST_BIAS)
    if not trusted and relative_error < _MOST_ERROR:
        cause = biased_by
    if cause in ("noise", "drift") and direct_db > _STRONG_DIRECT_DB:
        cause = "static path"
    limit = f"The {cause} limits it. {_CURES[cause].format(direct_db=direct_db)}"
    if relative_error < _SLIGHT * _MOST_ERROR and budget[biased_by] < _SLIGHT**2 * _MOST_BIAS:
        limit = f"The {cause} limits it only slightly."
    worth = f"Expect {max(gain_db, 0):.2f} dB over no calibration."
    return Verdict(trusted, cause, f"{'trust it' if trusted else DISTRUSTED}. {worth} {limit}")
