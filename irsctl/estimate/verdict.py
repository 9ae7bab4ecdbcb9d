"""Whether to trust a calibration, what it is worth, and what limits it."""

from typing import NamedTuple

from irsctl.estimate.residuals import RunFit
from irsctl.model.reflections import DISTRUSTED

_BLURRED = 0.3  # the rms error of an element before shrinking, against its swing
_BIASED = 0.1  # a variance that more readings would not lower, against the readings' variation
_STRONG_STATIC_DB = 12

_CURES = {
    "noise": "Give more repeats, more power or a narrower IF bandwidth.",
    "drift": "Let the instrument warm up, and keep the cables and the room still.",
    "settling time": "Each reading holds a part of the one before. Give a longer settling time, "
    "and turn any averaging off.",
    "static path": "It is {static_db:.0f} dB above the surface's reflection. Shield the antennas "
    "from each other, and move them away from the mirror direction.",
    "model": "The elements do not just add up. The receiver may be overdriven, or they may couple "
    "in ways that are not fitted.",
}


class Verdict(NamedTuple):
    trusted: bool
    limited_by: str
    text: str


def judge(fit: RunFit, blur: float, gain_db: float, fault: tuple[str, str] | None) -> Verdict:
    """`fault` is the geometry or the wiring, with what was found, if that spoils the result."""
    if fault:
        return Verdict(False, fault[0], f"{DISTRUSTED}. The {fault[0]} limits it: {fault[1]}")
    cause = max(fit.errors, key=lambda name: fit.errors[name])
    bias = max(fit.errors["settling time"], fit.errors["model"])
    trusted = bool(blur < _BLURRED and bias < _BIASED)
    if not trusted and blur < _BLURRED:
        cause = max(("settling time", "model"), key=lambda name: fit.errors[name])
    if cause in ("noise", "drift") and fit.static_db > _STRONG_STATIC_DB:
        cause = "static path"
    if trusted and blur < _BLURRED / 3 and bias < _BIASED / 10:
        limit = f"The {cause} limits it only slightly."
    else:
        limit = f"The {cause} limits it. {_CURES[cause].format(static_db=fit.static_db)}"
    opening = "trust it" if trusted else DISTRUSTED
    worth = f"Expect {max(gain_db, 0):.2f} dB over no calibration."
    return Verdict(trusted, cause, f"{opening}. {worth} {limit}")
