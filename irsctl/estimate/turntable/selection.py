"""Which terms a turntable's fit keeps: forward selection by three-fold cross-validation.

The patterns are dealt into three folds. Each fold's readings are predicted by a fit to the other
two, which never sees them. A term stays if it clearly lowers the error of these predictions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from irsctl.estimate.measurement.turntable import TurnedSurface
from irsctl.estimate.turntable.cell_fit import CellFit
from irsctl.estimate.turntable.orientation import Orientation, orient
from irsctl.support.arrays import Floats, Ints

FOLDS = 3
STAGES = 7  # the calls of `done` in `select_terms`
# A judgement, checked by `benchmarks/turntable.py`. A term must lower the held-out error power by
# this share, and lower it in most folds.
_WORTH_A_TERM = 0.02


@dataclass(frozen=True, eq=False)
class CrossValidation:
    fits: list[CellFit]  # each without the readings of its fold
    fold_of: Ints  # for each reading

    def then(self, stage: Callable[[CellFit], CellFit]) -> "CrossValidation":
        return replace(self, fits=[stage(fit) for fit in self.fits])

    @cached_property
    def predicted(self) -> Floats:
        """Each reading's amplitude, from the fit that did not see its pattern."""
        return np.asarray(np.choose(self.fold_of, [fit.predicted for fit in self.fits]))

    @cached_property
    def errors(self) -> Floats:
        """The held-out error power of each fold."""
        errors = self.fits[0].amplitudes - self.predicted
        return np.bincount(self.fold_of, errors**2).astype(float)

    def earns_its_place(self, before: "CrossValidation") -> bool:
        is_lower = self.errors.sum() < (1 - _WORTH_A_TERM) * before.errors.sum()
        return bool(is_lower and np.median(self.errors - before.errors) < 0)


@dataclass(frozen=True, eq=False)
class Selection:
    final: CellFit  # of all readings
    held_out: CrossValidation
    given_cell: CrossValidation  # the same set-up, around the cell that the fit started from
    orientation: Orientation
    coupling_gain_db: float | None  # on the held-out error; None if coupling was not tried


def select_terms(
    surface: TurnedSurface,
    amplitudes: Floats,
    tries_coupling: Callable[[Orientation], bool],
    done: Callable[[str], None],
) -> Selection:
    """`done` is called with the name of each stage."""
    fold_of = (
        np.random.default_rng(0).permutation(len(surface.patterns))[surface.pattern_of] % FOLDS
    )
    orientation = orient(surface, amplitudes, fold_of != 0)
    first = orientation.fit
    done("the turntable's sense")
    start = {name: first.parameters[name] for name in ("cell", "zero_deg")}
    folds = [CellFit.start(first.surface, amplitudes, fold_of != f, start) for f in range(FOLDS)]
    unfitted = CrossValidation(folds, fold_of)
    best = unfitted.then(lambda fit: fit.changed(zero_deg=np.zeros(2)).refined("cell"))

    def try_term(name: str, trial: CrossValidation) -> float:
        nonlocal best
        gain_db = float(10 * np.log10(best.errors.sum() / trial.errors.sum()))
        best = trial if trial.earns_its_place(best) else best
        done(name)
        return gain_db

    try_term("the turntable's zero", unfitted.then(lambda fit: fit.refined("cell", "zero_deg")))
    curved = unfitted.then(lambda fit: fit.changed(curvature=first.parameters["curvature"]))
    try_term("the curvature", curved.then(lambda f: f.refined("cell", "zero_deg", "curvature")))
    try_term(
        "the pivot", best.then(lambda f: f.with_pivot_found().refined("pivot_m", "direct_path"))
    )
    try_term("the board's rim", best.then(lambda fit: fit.refined("rim")))
    given_cell, gain_db = best.then(_with_given_cell), None
    if tries_coupling(orientation):
        gain_db = try_term("coupling", best.then(lambda fit: fit.refined("coupling")))
    else:
        done("")
    whole = replace(best.fits[0], is_fitted=np.ones(len(amplitudes), bool))
    whole = whole.refined(*whole.free)
    done("all patterns together")
    return Selection(whole, best, given_cell, orientation, gain_db)


def _with_given_cell(fit: CellFit) -> CellFit:
    """Held at the cell that the user gave, turned and scaled to suit the other parameters."""
    given, fitted = fit.surface.aperture.average_cell(), fit.parameters["cell"]
    scale = np.vdot(given - given.mean(), fitted) / np.sum(np.abs(given - given.mean()) ** 2)
    turned, gain = given * np.exp(1j * np.angle(scale)), fit.parameters["gain"] * abs(scale)
    held = replace(fit, free=tuple(name for name in fit.free if name != "cell"))
    return held.changed(cell=turned, gain=gain).refined("gain")
