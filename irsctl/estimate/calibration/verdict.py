"""Which runs to use, whether to trust their calibration, what it is worth, and what limits it.

Held-out patterns show how well a run's link was fitted. They cannot show whether a ripple belongs
to the elements or to the room, since the link is the same either way. Only another place can.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irsctl.estimate.calibration.curves import ROUGH_CURVES
from irsctl.estimate.calibration.pipeline import Calibration
from irsctl.estimate.calibration.places import (
    FittedRun,
    JoinedSurface,
    clearest_for_all,
    excess_variances,
    gain_over_cell_db,
    left_out_gains_db,
    own_gain_db,
    places_of,
    unmoved_antenna,
)
from irsctl.estimate.calibration.set_up_words import suggest_place
from irsctl.model.dead_elements import dead_elements
from irsctl.model.reflections import DISTRUSTED
from irsctl.model.surface import Surface
from irsctl.model.units import show_frequency

# An element's rms error before shrinking, against its modulation depth. At 0.3 it is as large as a
# usual surface's own spread, so that half of what the calibration holds would be noise.
_MOST_ERROR = 0.3
_MOST_BIAS = 0.1  # the same as a variance: of errors that more readings would not lower
_SLIGHT = 1 / 3  # of those limits in amplitude, so that under a tenth of the possible gain is lost
_STRONG_DIRECT_DB = 12  # a judgement: 4 degrees of drift in such a path come near the limit above
_BIASES = "settling time", "model"
# The rest are judgements, checked by `benchmarks/rooms.py`. From one place, this share of the fit's
# own gain is promised. It is what remains if an eighth of the elements' variance is the room's.
_UNCHECKED_SHARE = 0.75
_MOST_HARM_DB = 0.05  # against no calibration
# A run disagrees if its excess variance is above this, or 8 degrees rms; and, among three or more,
# if it is also so many times that of the others.
_MOST_EXCESS, _STANDS_OUT, _FEW_LINES = 0.02, 3, 32

_NAMES = {"static path": "direct path"}  # where the field's term is not the released key
_CURES = {
    "noise": "Give more repeats, more power or a narrower IF bandwidth.",
    "drift": "Let the instrument warm up, and keep the cables and the room still.",
    "settling time": "Each reading holds a part of the one before. Give a longer settling time, "
    "and turn any averaging off.",
    "static path": "That path is {direct_db:.0f} dB above the surface's reflection. Shield the "
    "antennas from each other, and move them away from {specular}.",
    "model": "The elements do not just add up. The receiver may be overdriven, or they may couple "
    "in ways that are not fitted.",
}
_LOSS_IS_ASSUMED = (
    "Without a unit cell, the cells are taken to lose little at resonance, and to turn their phase "
    "by well over 180 degrees. If they lose over 6 dB or turn less, fit the run again with the "
    "cell as --calibration."
)
_DEAD_IS_ASSUMED = (
    "Readings cannot show what a dead line reflects, so the file takes it to be stuck at the mean "
    "of the states. If it reflects nothing, list its elements as dead in the surface file."
)


class Verdict(NamedTuple):
    trusted: bool
    # A key of `_CURES`, where "static path" is the direct path; a fault's cause; or "room".
    limited_by: str
    text: str
    gain_db: float  # to expect over no calibration
    gains_db: dict[str, float]  # for each run's name: what the other places' fit gains there


def usable_runs(runs: Sequence[FittedRun]) -> tuple[list[FittedRun], dict[str, str]]:
    """The runs to join, and why each other one is left out.

    A fault in the wiring is the surface's. The other places may just be blind to it, so the run
    that shows it stands alone.
    """
    for run in runs:
        if (fault := run.calibration.surface.fault) and fault.cause == "wiring":
            names = (one.name for one in runs if one is not run)
            return [run], dict.fromkeys(names, f"{run.name} shows a fault in the wiring")
    left_out = {run.name: why for run in runs if (why := _objection(run.calibration))}
    if not (used := [run for run in runs if run.name not in left_out]):
        return list(runs), {}
    while len(places_of(used)) > 2:
        *others, worst = np.sort(excess := excess_variances(used))
        if worst < max(_most_excess(used), _STANDS_OUT * np.median(others)):
            break
        left_out[used.pop(int(excess.argmax())).name] = (
            f"it disagrees with the other runs by {_degrees(worst)}. Check that it measured this "
            "surface, and that nothing stood near the surface or between it and an antenna"
        )
    return used, left_out


def judge(runs: Sequence[FittedRun], joined: JoinedSurface, column: int) -> Verdict:
    """The gains are those at the frequency in `column`."""
    for run in runs:
        if fault := run.calibration.surface.fault:
            text = f"{DISTRUSTED}. The cause is the {fault.cause}: {fault.finding}"
            return Verdict(False, fault.cause, text, 0.0, {})
    trusted, cause, limit = _by_the_readings(
        [run.calibration for run in runs], column, runs[0].geometry.aperture.surface
    )
    if len(places := places_of(runs)) == 1:
        gain_db, gains_db = _UNCHECKED_SHARE * own_gain_db(runs[0], joined, column), {}
        worth, caveat = f"Expect {max(gain_db, 0):.2f} dB over no calibration.", _unchecked(runs[0])
    else:
        if not all(run.calibration.channel.is_usable[column] for run in runs):
            column = clearest_for_all(runs)[0]
        each = zip(places, left_out_gains_db(runs, joined.bow, column), strict=True)
        gains_db = {run.name: gain_db for place, gain_db in each for run in place}
        gain_db = float(np.mean([gains_db[place[0].name] for place in places]))
        frequency = show_frequency(runs[0].geometry_at(column).aperture.frequency_hz)
        worth = (
            f"Expect {gain_db:.2f} dB over no calibration at {frequency}. That was measured by "
            f"calibrating without each of the {len(places)} places and testing on its readings."
        )
        antenna = unmoved_antenna([run.geometry for run in runs])
        caveat = (
            f"The {antenna} never moved, so errors on its side are unchecked." if antenna else ""
        )
    if trusted and (doubt := _doubt(runs, gains_db)):
        trusted, cause, limit = False, "room", doubt
    if joined.coupling:
        worth += " Steering with the coupling may gain more, which no reading has checked."
    if runs[0].calibration.channel.curve_size:
        caveat = f"{_about_curves(runs[0], joined, column)} {caveat}"
    text = f"{'trust it' if trusted else DISTRUSTED}. {worth} {limit} {caveat}".rstrip()
    return Verdict(trusted, cause, text, gain_db, gains_db)


def _about_curves(run: FittedRun, joined: JoinedSurface, column: int) -> str:
    """What a calibration by smooth curves assumes, or what it adds to the unit cell."""
    aperture, words = run.geometry.aperture, _LOSS_IS_ASSUMED
    if not aperture.table.is_ideal:
        gain_db = _UNCHECKED_SHARE * gain_over_cell_db(run, joined, column)
        words = f"Over the unit cell alone, expect {max(gain_db, 0):.2f} dB."
    if dead_elements(joined.reflections, aperture.surface.is_present).any():
        words += f" {_DEAD_IS_ASSUMED}"
    return words


def _objection(calibration: Calibration) -> str | None:
    """An error of one run that averaging would not remove."""
    if fault := calibration.surface.fault:
        return fault.finding.rstrip(".")
    cause = max(_BIASES, key=calibration.error_budget.__getitem__)
    if calibration.error_budget[cause] < _MOST_BIAS:
        return None
    return f"its largest error comes from the {cause}. {_CURES[cause].rstrip('.')}"


def _by_the_readings(
    calibrations: Sequence[Calibration], column: int, surface: Surface
) -> tuple[bool, str, str]:
    """Whether the readings are good enough, what limits them, and that in words."""
    errors = (one.channel.relative_errors for one in calibrations)
    precisions = [max(each[column], np.median(each)) ** -2.0 for each in errors]
    relative_error = sum(precisions) ** -0.5
    budget = {
        cause: np.average([one.error_budget[cause] for one in calibrations], weights=precisions)
        for cause in calibrations[0].error_budget
    }
    direct_db = np.average([one.channel.direct_db for one in calibrations], weights=precisions)
    cause, biased_by = max(budget, key=budget.__getitem__), max(_BIASES, key=budget.__getitem__)
    trusted = bool(relative_error < _MOST_ERROR and budget[biased_by] < _MOST_BIAS)
    if not trusted and relative_error < _MOST_ERROR:
        cause = biased_by
    if cause in ("noise", "drift") and direct_db > _STRONG_DIRECT_DB:
        cause = "static path"
    name = _NAMES.get(cause, cause)
    cure = _CURES[cause].format(direct_db=direct_db, specular=surface.specular_direction)
    if cause == "model" and any(one.channel.curve_size for one in calibrations):
        cure = ROUGH_CURVES
    if relative_error < _SLIGHT * _MOST_ERROR and budget[biased_by] < _SLIGHT**2 * _MOST_BIAS:
        return trusted, cause, f"Its errors are small and come mostly from the {name}."
    return trusted, cause, f"Its largest error comes from the {name}. {cure}"


def _doubt(runs: Sequence[FittedRun], gains_db: dict[str, float]) -> str | None:
    """What speaks against a calibration whose readings are good. One place has no `gains_db`."""
    if not gains_db and all(run.calibration.surface.may_be_clutter for run in runs):
        return (
            "The elements seem to differ about as much in magnitude as in phase. Clutter in the "
            "room looks like that too, and one place cannot tell the two apart."
        )
    excess, places = excess_variances(runs), len(places_of(runs))
    names = [run.name for run, own in zip(runs, excess, strict=True) if own > _most_excess(runs)]
    if len(names) > 1 or (names and places <= 2):
        who = (
            f"{' and '.join(names)} disagree" if names[1:] else f"{names[0]} differs from the rest"
        )
        cause = "the room or the surface changed in a way that is not fitted"
        if runs[0].geometry.trust_positions:
            cause += ", or the positions are not as exact as --trust-positions assumes"
        advice = " A run from a third place can tell which is wrong." * (len(runs) == places == 2)
        return f"{who} by {_degrees(np.sort(excess)[-2:].sum())}, so {cause}.{advice}"
    if gains_db and (worst_db := min(gains_db.values())) < -_MOST_HARM_DB:
        name = min(gains_db, key=gains_db.__getitem__)
        return f"A calibration from the other places loses {-worst_db:.2f} dB on {name}."
    return None


def _most_excess(runs: Sequence[FittedRun]) -> float:
    """On few lines, each place's alignment absorbs another large part of the elements' errors."""
    return _MOST_EXCESS * (1 + _FEW_LINES / len(runs[0].geometry.stated))


def _unchecked(run: FittedRun) -> str:
    is_bowed = run.calibration.surface.bow.significant.any() and not run.geometry.trust_positions
    bow = " The board may be bowed, which one place cannot tell, so the file leaves that out."
    return (
        "Effects of the room are unchecked because the antennas stood in only one place. To check "
        f"them, move {suggest_place(run.geometry)}. Then measure a second run and join both runs "
        f"with irsctl calibration fit.{bow if is_bowed else ''}"
    )


def _degrees(variance: float) -> str:
    return f"as much as {np.degrees(variance**0.5):.0f} degrees rms in each element"
