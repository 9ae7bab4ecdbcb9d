"""The cascaded channel of lines that tune smoothly, as varactors on DACs do: regression splines.

    channel[line, state] = the sum over j of coefficient[line, j] * B_j(state)

The B_j are cubic B-splines. The channel stays linear in its unknowns, so the fits of stage 1 serve
as they are, with these contrasts in place of one for each state. The real and imaginary parts are
smooth even where the phase is not, as in a resonance that passes close to zero.

A pilot fit has even knots. Later fits crowd their knots where the last fit's curves move fastest,
and generalised cross-validation (GCV) chooses how many. That takes only the fitted readings, which
leaves the held-out readings to judge the result.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from irsctl.estimate.calibration.channel_fit import ChannelFit
from irsctl.estimate.calibration.mending import has_steady_references
from irsctl.estimate.calibration.plan import MOST_SPLINES, STRIDE
from irsctl.estimate.measurement.channel import contrasts_spanning
from irsctl.support.arrays import Complexes, Floats

# Tuned on `benchmarks/varactors.py`, with other seeds than it reports.
_PILOT_SPLINES = 12
_SPLINES = 8, 12, 16, 22, MOST_SPLINES  # they are tried until one is no better than the last
_EVEN_SHARE = 0.3  # of the knots, which are spread evenly
_DEGREE = 3
_CLOSEST_KNOTS = 1.3  # in strides, so that every piece of a spline holds a sampled state
# The variance that the curves may miss, against the readings' variation. Exchanged bits of a DAC
# lose 8 dB for each unit of it in that benchmark, so this much costs 0.2 dB.
_MOST_MISFIT = 0.025
# The states over which the splines smear a jump, and the largest jump in modulation depths. In the
# benchmark, no smooth cell gives more than 0.
_JUMP_STATES, _MOST_JUMP = 8, 0.2
# A cubic's fourth difference is 0. This one, in modulation depths, is from a ripple of 0.001 dB.
_JAGGED = 1e-3
_EVERY_STATE = "A new run with --every-state (every_state=True) assumes no curves."
ROUGH_CURVES = (
    "The reflections may not change smoothly from state to state, or the receiver may be "
    f"overdriven, or the elements may couple. {_EVERY_STATE}"
)


def fit_curves(
    fit_in: Callable[[Floats, ChannelFit | None], ChannelFit],
    states: int,
    stride: int,
    report: Callable[[str], None],
) -> ChannelFit:
    """`fit_in(contrasts, earlier fit)` is stage 1. The run sampled every `stride`-th state."""

    def fit(count: int, earlier: ChannelFit | None) -> ChannelFit:
        speeds = _speeds(earlier) if earlier else np.ones(states - 1)
        basis = spline_contrasts(_knots(speeds, count, _CLOSEST_KNOTS * stride), states)
        found = replace(fit_in(basis, earlier), curve_size=basis.shape[1])
        report(f"tried curves of {count} splines")
        return found

    best, last = fit(_PILOT_SPLINES, None), np.inf
    for count in _SPLINES:
        if (score := _cross_validated(trial := fit(count, best))) >= last:
            break
        best, last = min(best, trial, key=_cross_validated), score
    # Readings that repeat with their states do follow them, even if no curve predicts them.
    if not best.follows and misfit_of_curves(best) and has_steady_references(best.observations):
        return replace(best, follows=True)
    return best


def misfit_of_curves(fit: ChannelFit) -> str | None:
    """What shows that smooth curves do not describe the lines, if anything does."""
    if not fit.curve_size:
        return None
    budget = fit.error_budget()
    if budget["model"] >= max(_MOST_MISFIT, budget["settling time"]):
        return (
            f"smooth curves predict the held-out readings to only {fit.held_out_db():.1f} dB, "
            f"which is more error than the noise explains. {ROUGH_CURVES}"
        )
    if (jumps := _jumps(fit)).max() > _MOST_JUMP:
        return (
            f"near state {jumps.argmax()}, the reflections change too abruptly for smooth "
            f"curves. Check that the DAC's codes do not wrap there. {_EVERY_STATE}"
        )
    return None


def _jumps(fit: ChannelFit) -> Floats:
    """How far the lines jump at each state, as an rms in modulation depths.

    A jump spoils few states, and so hardly shows in the mean error. It is the step across a few
    states, less twice the mean of the equally long steps before and after. A resonance approaches
    its steepest part gradually, and so gives less than 0.
    """
    channel, reach = fit.channel[..., fit.clearest], _JUMP_STATES // 2
    size = np.sqrt(np.mean(np.abs(channel) ** 2)) + 1e-60
    centres = np.arange(3 * reach, channel.shape[1] - 3 * reach)
    steps = np.diff(channel[:, centres[:, None] + reach * np.array([-3, -1, 1, 3])])
    before, across, after = np.sqrt(np.mean(np.abs(steps) ** 2, axis=0)).T / size
    return np.pad(across - before - after, 3 * reach)


def fine_structure(cell: Complexes, splines: int) -> Complexes:
    """What so many splines leave out of a unit cell, such as a digital phase shifter's steps.

    A smooth cell has none. What they leave of that cell is mostly the error of its interpolation.
    """
    if np.median(np.abs(np.diff(cell, _DEGREE + 1))) < _JAGGED * cell.std():
        return np.zeros_like(cell)
    speeds = np.abs(np.diff(cell)) + 1e-9
    basis = spline_contrasts(_knots(speeds, splines, _CLOSEST_KNOTS * STRIDE), len(cell))
    centred = cell - cell.mean()
    return np.asarray(centred - basis @ np.linalg.lstsq(basis, centred)[0])


def spline_contrasts(knots: Floats, states: int) -> Floats:
    """(states, splines - 1), for `knots` from the first state to the last."""
    from scipy.interpolate import BSpline

    padded = np.pad(knots, _DEGREE, mode="edge")
    splines = BSpline.design_matrix(np.arange(states, dtype=float), padded, _DEGREE)
    return contrasts_spanning(splines.toarray())


def _speeds(fit: ChannelFit) -> Floats:
    """How far the lines move from each state to the next: an rms over lines and frequencies."""
    squares = np.mean(np.abs(np.diff(fit.channel, axis=1)) ** 2, axis=0)
    squares /= squares.mean(axis=0) + 1e-300
    return np.asarray(np.sqrt(np.mean(squares * fit.is_usable, axis=1)) + 1e-9)


def _knots(speeds: Floats, splines: int, closest: float) -> Floats:
    """At even steps of the curves' arc length, but at least `closest` states apart."""
    from scipy.optimize import brentq

    density = _EVEN_SHARE + (1 - _EVEN_SHARE) * speeds / speeds.mean()
    pieces = min(splines - _DEGREE, int(len(speeds) / closest) - _DEGREE)
    most = len(speeds) / closest
    scale = brentq(lambda x: np.minimum(x * density, 1 / closest).sum() - pieces, 0, most)
    length = np.r_[0, np.minimum(scale * density, 1 / closest).cumsum()]
    return np.interp(np.linspace(0, length[-1], pieces + 1), length, np.arange(len(length)))


def _cross_validated(fit: ChannelFit) -> float:
    """The GCV score: the error to expect of a new reading, in its logarithm over frequencies."""
    observations = fit.observations
    squares = np.abs(fit.residuals[observations.is_fitted & ~observations.is_reference]) ** 2
    return float(np.mean(np.log(squares.mean(axis=0) / fit.residual_share**2 + 1e-300)))
