"""What a run's fit leaves over: which readings are wild, and where the rest of the error is from.

Arrays are (readings, frequencies), of complex values or of amplitudes. `spare` is the share of a
fitted reading's error that stays in its residual; the fit swallows the rest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from irsctl.estimate.plan import Plan
from irsctl.estimate.sittings import Sittings
from irsctl.support.arrays import Bools, Complexes, Floats

_MOST_WILD = 0.1  # of the readings; with more, it is the model that is wrong
_USELESS_BLUR = 1.2
_NEVER_WILD = 1e-3  # a variance, against the readings' own


@dataclass(frozen=True, eq=False)
class RunFit:
    """A link as a calibration run's readings give it. The last axis is frequency."""

    terms: Complexes  # (lines, states, frequencies), with zero mean over the states
    variance: Floats  # of one term's error
    wild: Bools  # the readings that were left out
    held_out_db: float  # the error on readings not fitted, against the readings' variation
    drift_deg: float  # the range of the gain's phase, in the sitting where it is widest
    static_db: float  # the static path, against what random states reflect
    errors: dict[str, float]  # variances by cause, against the readings' variation
    follows: bool  # whether the readings depend on the states at all
    sittings: Sittings  # those that were given a gain and a static path of their own

    @cached_property
    def blurs(self) -> Floats:
        """A term's rms error against its size, at each frequency."""
        signal = np.mean(np.abs(self.terms) ** 2, axis=(0, 1)) - self.variance
        return np.asarray(np.sqrt(self.variance / np.maximum(signal, 1e-4 * self.variance)))

    @property
    def usable(self) -> Bools:
        """The frequencies at which the terms say more than the unit cell does."""
        return self.blurs < _USELESS_BLUR


def power(values: np.ndarray) -> Floats:
    """The mean square at each frequency, never quite 0."""
    return np.asarray(np.mean(np.abs(values) ** 2, axis=0) + 1e-60)


def far_out(readings: np.ndarray, factor: float) -> Bools:
    """The readings too far from their neighbours in time to start a fit with."""
    real, imaginary = (median_filter(part, (15, 1)) for part in (readings.real, readings.imag))
    distances = np.abs(readings - real - 1j * imaginary)
    usual = np.percentile(distances, 75, axis=0)
    return np.asarray(((distances > factor * usual) & (usual > 0)).any(axis=1))


def newly_wild(
    residuals: np.ndarray, variation: Floats, plan: Plan, sound: Bools, spare: float
) -> Bools:
    """The worst of the `sound` readings that noise cannot explain. Call it again after a new fit.

    A wild reading smears over all residuals. So it is judged against the others' scatter once its
    own share is out, and lesser suspects wait for the next round.
    """
    kept = np.where(plan.is_held_out, 1 / spare, np.where(plan.is_reference, 1, spare))
    squares = np.abs(residuals) ** 2 / kept[:, None]
    is_complex, fitted = np.iscomplexobj(residuals), sound & ~plan.is_held_out
    by_median = np.median(squares[sound], axis=0) / (0.693 if is_complex else 0.455)
    freedom = kept[fitted].sum()
    total = (np.abs(residuals[fitted]) ** 2).sum(axis=0)
    without = (total - squares * fitted[:, None]) / max(1, freedom - 1)
    scatter = np.maximum(np.minimum(by_median, without), _NEVER_WILD * variation)
    scores = np.where(sound, (squares / scatter).max(axis=1), 0)
    # One false alarm in a hundred runs, with room for a scatter that is itself an estimate.
    limit = np.log(100 * squares.size) * (1.3 if is_complex else 2.6) * (1 + 12 / freedom)
    room = int(_MOST_WILD * len(sound)) - int((~sound).sum())
    worst = np.argsort(-scores)[: max(0, room)]
    wild = np.zeros(len(sound), bool)
    wild[worst] = scores[worst] > max(limit, scores.max() / 10)
    return wild


def held_out_db(residuals: np.ndarray, varying: np.ndarray, judges: Bools) -> float:
    if not judges.any():
        return 0.0
    variation = power((varying + residuals)[judges]).sum()
    return float(10 * np.log10(power(residuals[judges]).sum() / variation))


def errors_by_cause(
    residuals: np.ndarray,
    varying: np.ndarray,
    plan: Plan,
    used: Bools,
    spare: float,
    rounding: float = 0,
) -> dict[str, float]:
    """Each cause leaves its own trace. One that chance could leave is taken as none.

    Too short a settling time mixes in the reading before. Drift makes neighbours' residuals alike.
    The repeated states show those and the noise, but not an error of the model, nor the variance
    of a meter's `rounding`.
    """
    size = np.sqrt(power(varying[used]).mean())
    errors, signal = residuals * used[:, None] / size, varying / size
    fitted, repeated = used & ~plan.is_reference, used & plan.is_reference
    total = power(errors[fitted]).mean() / spare
    pairs = (used[:-1] & used[1:]).sum() * errors.shape[1]
    chance = 2.5 * total / np.sqrt(fitted.sum())

    settling = (abs(np.vdot(signal[:-1], errors[1:])) / (errors[used].size * spare)) ** 2
    settling = settling if settling * total > chance**2 else 0.0
    turned = errors * signal.conj()  # a drifting gain errs in step with the signal
    drift = sum(np.vdot(one[:-1], one[1:]).real for one in (errors, turned)) / (pairs * spare**2)
    drift = min(drift, total) if drift > chance / spare else 0.0
    unsteady = power(errors[repeated] - errors[repeated].mean(axis=0)).mean()
    unsteady += rounding / size**2
    model = max(0.0, total - drift - settling - unsteady * (1 + 3 / np.sqrt(repeated.sum())))
    noise = max(0.0, total - settling - drift - model)
    return {"noise": noise, "drift": drift, "settling time": settling, "model": model}
