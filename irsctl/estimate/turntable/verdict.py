"""What a turntable's fit is worth, judged by the patterns that each of its folds did not see."""

from typing import NamedTuple

import numpy as np

from irsctl.estimate.turntable.cell_fit import MOST_ZERO_DEG, CellFit
from irsctl.estimate.turntable.direct_paths import position_means
from irsctl.estimate.turntable.orientation import Orientation, loss_if_conjugate
from irsctl.estimate.turntable.selection import FOLDS, Selection
from irsctl.model.dead_elements import modulation_depth
from irsctl.model.reflections import DISTRUSTED
from irsctl.support.arrays import Complexes, Floats, Ints

STRONG_DB = 12  # readings so far below the strongest one still count in the error in dB
# Judgements, checked by `benchmarks/turntable.py`. The fit must remove this share of the error
# power that each position's mean reading leaves. Sound real sweeps reach 0.77 or more.
_LEAST_EXPLAINED = 0.5
_MOST_UNCERTAINTY = 0.3  # of the modulation depth, as for a calibration of every element
_MOST_WORSE = 1.02  # the fitted cell's error power over the given cell's, where both are as good
_SAME_CELL = 0.1  # of the modulation depth; two cells that differ by less steer alike
# What a wrong sign of the phases would cost, as `loss_if_conjugate` gives it. Below the first
# share, which is 0.04 dB, the sign does not matter. Above the second, the sign may not rest on the
# readings alone.
_HARMLESS_SIGN, _RUINOUS_SIGN = 0.01, 0.3
_FAULT_FITS_BETTER = 0.9  # a receiver's fault is named if it leaves this share of the error power
_SEES_MIRROR = 0.5  # of the field that a uniform surface gives in the mirror direction


class Score(NamedTuple):
    rms_db: float  # of the readings within STRONG_DB of the strongest
    pick_loss_db: float  # how far the pattern that is predicted best measured below the best


class TurntableVerdict(NamedTuple):
    trusted: bool
    limited_by: str  # "model", "noise", "geometry" or "settling time"
    text: str
    uncertainty: float  # the rms error of a state's reflection, by the jackknife over the folds
    error_db: float  # the held-out error power, against what the patterns change
    scores: dict[str, Score]  # of the fit, the given cell and each position's mean
    unknowable: list[str]  # what the readings cannot fix


def score(measured: Floats, predicted: Floats, position_of: Ints, top: float = 1) -> Score:
    """For amplitudes, of which `top` is the strongest. The pick loss is a mean over positions."""
    measured_db, predicted_db = (20 * np.log10(one / top) for one in (measured, predicted))
    errors = (measured_db - predicted_db)[measured_db >= -STRONG_DB]
    last = np.cumsum(np.unique(position_of, return_counts=True)[1]) - 1
    best, picked = (np.lexsort((by, position_of))[last] for by in (measured, predicted))
    losses = measured_db[best] - measured_db[picked]
    return Score(float(np.sqrt(np.mean(errors**2))), float(losses.mean()))


def baseline_score(measured: Floats, means: Floats, position_of: Ints, top: float = 1) -> Score:
    """The `position_means` prefer no pattern, so their pick loss is that of a random pick."""
    measured_db, best_db = 20 * np.log10(measured), np.full(position_of.max() + 1, -np.inf)
    np.maximum.at(best_db, position_of, measured_db)
    pick_loss_db = float(np.mean(best_db[position_of] - measured_db))
    return Score(score(measured, means, position_of, top).rms_db, pick_loss_db)


def normalised(fit: CellFit, like: Complexes) -> tuple[Complexes, Complexes]:
    """The cell and the coupling, scaled so that the strongest state of `like` has its value."""
    state = np.abs(like).argmax()
    scale = like[state] / fit.parameters["cell"][state]
    return fit.parameters["cell"] * scale, fit.parameters["coupling"] / scale


def judge(
    selection: Selection, cell: Complexes, follows: Ints, is_sense_stated: bool
) -> TurntableVerdict:
    """`follows` has, for each reading, the one that was taken just before it; or else itself.

    `is_sense_stated` says whether the user gave the turntable's sense, or it is only the default.
    """
    fit, held_out = selection.final, selection.held_out
    measured, at = fit.amplitudes, fit.surface.position_of
    folds = [position_means(measured, at, held_out.fold_of != fold) for fold in range(FOLDS)]
    means = np.choose(held_out.fold_of, folds)
    predictions = {
        "fit": held_out.predicted,
        "given": selection.given_cell.predicted,
        "mean": means,
    }
    errors = {name: np.sum((measured - one) ** 2) + 1e-18 for name, one in predictions.items()}
    cells = np.array([normalised(one, cell)[0] for one in held_out.fits])
    uncertainty = float(np.sqrt((FOLDS - 1) * cells.var(axis=0).sum() / (len(cell) - 1)))
    explained = 1 - errors["fit"] / errors["mean"]

    given = fit.surface.aperture.average_cell()
    sign_loss = loss_if_conjugate(fit.surface.aperture, cell)
    cause, doubt = "model", ""
    if _carries_over(measured, held_out.predicted, follows):
        cause = "settling time"
        doubt = (
            "Each reading carries over some of the one before. Measure again with max hold and "
            "averaging off, and with a longer settling time."
        )
    elif explained < _LEAST_EXPLAINED:
        doubt = (
            f"It explains only {max(explained, 0):.0%} of what unseen patterns change, and the "
            "readings do not show why. Check the antennas' positions, --both-ends, --phi, the "
            f"patterns' wiring, and that --zero is right to {MOST_ZERO_DEG:g} degrees."
        )
    elif errors["fit"] > _MOST_WORSE * errors["given"] and not _is_alike(cell, given):
        doubt = "It predicts unseen patterns less well than the cell that it started from."
    elif uncertainty > _MOST_UNCERTAINTY * modulation_depth(cell):
        cause = "noise"
        doubt = "The cell changes much with the choice of patterns. Measure more, and varied ones."
    elif doubt := _doubt_of_sign(selection.orientation, sign_loss, is_sense_stated):
        cause = "geometry"
    text = f"{DISTRUSTED}. {doubt}"
    if not doubt:
        text = (
            f"trust it as the average cell at this frequency. It explains {explained:.0%} of what "
            "unseen patterns change. It says nothing of single elements."
        )
        if sign_loss > _RUINOUS_SIGN:
            text += (
                " Its phases run opposite to those of the given cell. A wrong --phi would cause "
                "that too, so check one beam on the bench."
            )
    scores = {name: score(measured, one, at) for name, one in predictions.items()}
    scores["mean"] = baseline_score(measured, means, at)
    error_db = float(10 * np.log10(1 - explained))
    return TurntableVerdict(
        not doubt, cause, text, uncertainty, error_db, scores, _unknowable(selection)
    )


def _is_alike(cell: Complexes, given: Complexes) -> bool:
    """Whether they are nearly equal, but for a factor that all states share."""
    difference = cell - given * np.vdot(given, cell) / np.vdot(given, given)
    return bool(np.sqrt(np.mean(np.abs(difference) ** 2)) < _SAME_CELL * modulation_depth(cell))


def _doubt_of_sign(orientation: Orientation, loss: float, is_stated: bool) -> str:
    """Empty if the sign of the cell's phases is settled, or if a wrong sign would do no harm."""
    if loss < _HARMLESS_SIGN or (is_stated and orientation.signs[0] > 0):
        return ""
    if is_stated:
        return (
            "The readings fit only if the turntable turned the other way than --phi says, which "
            "reverses every phase of the cell. Check --phi, the wiring, and that the board is flat."
        )
    if orientation.is_determined and loss < _RUINOUS_SIGN:
        return ""
    return (
        "The sign of the cell's phases depends on which way the turntable turned, and the wrong "
        "sign would spoil the beams. Give --phi 0 if a rising angle turns the surface clockwise, "
        "seen from above, or --phi 180 if it turns the surface anticlockwise."
    )


def _carries_over(measured: Floats, predicted: Floats, follows: Ints) -> bool:
    """Whether max hold, averaging or a late report predicts the readings clearly better.

    The fit has partly adapted to such a fault, so it cannot tell which of the three is at work.
    """
    before = predicted[follows]
    faulty = np.maximum(predicted, before), np.sqrt((predicted**2 + before**2) / 2), before
    least = min(np.sum((measured - one) ** 2) for one in faulty)
    return bool(least < _FAULT_FITS_BETTER * np.sum((measured - predicted) ** 2))


def _unknowable(selection: Selection) -> list[str]:
    fit = selection.final
    found = [
        "Levels cannot fix the loss or the phase that all states share, so the strongest state "
        "keeps the value that it was given."
    ]
    if selection.orientation.is_determined:
        found.append(
            "The sign of the phases rests on the antennas' stated positions. With the opposite "
            "sign, the readings would need other positions or a strongly bowed board."
        )
    else:
        found.append(
            "Levels cannot fix the sign of the phases. If the turntable turned the other way than "
            "--phi says, every phase has the opposite sign."
        )
    uniform = fit.parameters | {"cell": np.ones_like(fit.parameters["cell"]), "rim": np.zeros(1)}
    if np.abs(fit.surface.evaluate(uniform, is_coupled=False)[0]).max() < _SEES_MIRROR:
        found.append(
            "No angle put the receiver in the mirror direction, so the cell's decibels and degrees "
            "are unreliable. Beams away from the mirror direction are hardly affected."
        )
    return found
