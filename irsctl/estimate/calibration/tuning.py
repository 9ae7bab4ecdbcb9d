"""The one curve that smoothly tuned lines share, and each line's tuning along it.

Diodes and DACs differ, so each line passes its resonance at another state. But all lines follow
nearly the same locus in the complex plane. That is a shape-invariant model:

    line(state) = factor * curve(shift + stretch * state) + a constant + a residual

It is fitted by curve registration: a grid search for each line's shift and stretch alternates with
an average of the aligned lines. The model gives three things:

- A line's factor, free of its tuning, from which the illumination is found.
- A prior for the line. The solver picks the states that seem to reflect most, so noise in the
  magnitudes costs more than its size suggests, and the shared curve has far less of it.
- The line's mean over its states, which switching hides, and which changes with the tuning.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from irsctl.model.dead_elements import is_dead, modulation_depth
from irsctl.support.arrays import Complexes, Floats

# Judgements, checked by `benchmarks/varactors.py`.
_SHIFTS = np.linspace(-0.25, 0.25, 129)  # of the range of states
_STRETCHES = np.geomspace(1 / 1.5, 1.5, 15)
_ROUNDS = 2
_ALIKE = 0.8  # the share of a line's energy that the curve must explain, if it is to be that curve
# A lossy resonator's circle is off centre, towards its reflection far from resonance, where most of
# its states lie. This is the centre's offset against that of the states' mean from the centre. It
# suits a cell that loses about 3 dB at resonance.
_USUAL_LOSS = 0.25
# A cell is another than the surface's if it misses the shared curve by this share of its modulation
# depth. Its conjugate is the surface's if the cell itself misses by so many times as much.
_OTHER_CELL, _CLEARLY_WORSE = 0.3, 2
_UNKNOWN_LOSS_ERROR = 0.2  # rms, in the reflection: cells lose between nothing and 6 dB


@dataclass(frozen=True, eq=False)
class SharedCurve:
    lines: Complexes  # (lines, states), each with zero mean
    curve: Complexes  # (states,), with zero mean
    tuned: Complexes  # (lines, states): the curve under each line's shift and stretch
    factors: Complexes

    @classmethod
    def of(cls, lines: Complexes, weights: Floats | float = 1.0) -> Self:
        """`weights` are the lines' precisions. The search starts from the most typical line."""
        units = lines / (np.linalg.norm(lines, axis=1, keepdims=True) + 1e-60)
        curve = lines[np.abs(units @ lines.conj().T).sum(axis=1).argmax()]
        for _ in range(_ROUNDS):
            places, tuned, factors = _registered(lines, curve)
            curve = _averaged(lines, places, tuned, factors, weights)
        return cls(lines, curve, *_registered(lines, curve)[1:])

    @property
    def predicted(self) -> Complexes:
        """The lines without their residuals."""
        return np.asarray(self.factors[:, None] * _centred(self.tuned))

    @property
    def tuned_alike(self) -> Complexes:
        """The lines as if all had one tuning. One that follows another curve stays as it is."""
        residuals = self.lines - self.predicted
        is_alike = residuals.var(axis=1) < (1 - _ALIKE) * self.lines.var(axis=1)
        return np.where(
            is_alike[:, None], np.outer(self.factors, self.curve) + residuals, self.lines
        )

    def shrunk(self, variances: Floats, dimensions: int) -> tuple[Complexes, float]:
        """The lines with their residuals denoised, and the mean variance of their error.

        The errors of a line's entries have its `variances`, and span so many `dimensions`. Real
        residuals have few causes, such as the loss, so they form a matrix of low rank. Its singular
        values are shrunk by the rule of Gavish and Donoho for the least squared error.
        """
        count, states = self.lines.shape
        sigmas = np.sqrt(variances * states / dimensions)[:, None] + 1e-30
        left, values, right = np.linalg.svd((self.lines - self.predicted) / sigmas, False)
        edge = count**0.5 + dimensions**0.5  # the largest singular value of noise alone
        excess = ((values**2 - count - dimensions) ** 2 - 4 * count * dimensions).clip(0)
        kept = np.sqrt(excess) / np.maximum(values, edge) * (values > edge)
        # The curve and each kept component have about count + dimensions noisy numbers; and a
        # line's factor and tuning have another two.
        noisy = (1 + np.count_nonzero(kept)) * (count + dimensions) + 2 * count
        error = variances.mean() * min(1, noisy / (count * dimensions))
        return self.predicted + sigmas * (left * kept) @ right, float(error)


def as_reflections(
    lines: Complexes, shared: SharedCurve, cell: Complexes | None
) -> tuple[Complexes, float, float]:
    """The lines' reflections, the factor that scaled them, and the rms error of their common part.

    Switching hides the curve's origin, size and phase. They come from the unit `cell`, which may be
    tuned otherwise than the surface. Without a cell, the curve is taken for a resonator's circle.
    """
    usual = np.median(np.abs(shared.factors)) * np.exp(1j * np.angle(shared.factors.sum())) + 1e-60
    curve, means = usual * shared.curve, shared.factors * shared.tuned.mean(axis=1)
    if cell is None:
        origin, error = (1 + _USUAL_LOSS) * _circle_centre(curve), _UNKNOWN_LOSS_ERROR
        # Any phase would do. This one changes smoothly from one frequency to the next.
        scale = np.exp(-1j * np.angle(curve[0] - origin)) / (np.abs(curve - origin).max() + 1e-60)
        offset = -origin * scale
    else:
        scale, offset, error = _laid_over(cell, curve)
    return scale * (lines + means[:, None]) + offset, float(abs(scale)), error


def towards_cell(lines: Complexes, cell: Complexes, fine: Complexes, variance: float) -> Complexes:
    """The lines' reflections, with what the unit cell knows better than the readings do.

    Smooth curves cannot hold the cell's `fine` structure, so each line that is tuned like the cell
    gets it back. And where the lines differ from the cell by little more than their own error
    `variance`, they are shrunk towards it (the James-Stein estimator). A dead line stays as it is.
    """
    factors = _centred(lines) @ _centred(cell).conj() / (len(cell) * cell.var() + 1e-60)
    factors *= np.abs(factors) ** 2 * cell.var() > _ALIKE * lines.var(axis=1)
    lines, is_sound = lines + np.outer(factors, fine), ~is_dead(modulation_depth(lines))
    if is_sound.any():
        prior = cell * np.exp(1j * np.angle(np.vdot(cell, lines[is_sound].sum(axis=0))))
        deviations = lines[is_sound] - prior
        kept = max(0, 1 - variance / (np.mean(np.abs(deviations) ** 2) + 1e-60))
        lines[is_sound] = prior + kept * deviations
    return lines


def is_conjugated(cell: Complexes, lines: Complexes) -> bool:
    """Whether the lines' shared curve clearly follows the cell's conjugate, and not the cell."""
    curve = SharedCurve.of(lines).curve
    as_given, conjugated = (_laid_over(one, curve)[2] for one in (cell, cell.conj()))
    return bool(as_given > max(_OTHER_CELL * cell.std(), _CLEARLY_WORSE * conjugated))


def _laid_over(cell: Complexes, curve: Complexes) -> tuple[complex, complex, float]:
    """The scale and the offset that take the retuned curve to the cell, and the rms misfit."""
    _, (tuned,), (factor,) = _registered(_centred(cell[None]), curve)
    scale = cell.std() / (tuned.std() + 1e-60) * np.exp(1j * np.angle(factor))
    return scale, cell.mean() - scale * tuned.mean(), float(np.std(cell - scale * tuned))


def _registered(lines: Complexes, curve: Complexes) -> tuple[Floats, Complexes, Complexes]:
    """For each line: the place on the curve of each state, the curve there, and the factor.

    Beyond its ends, the curve keeps its last value.
    """
    states = np.arange(len(curve))
    pivot = np.average(states[1:], weights=np.abs(np.diff(curve)) ** 2 + 1e-60)
    places = pivot + _STRETCHES[:, None, None] * (states - pivot) + _SHIFTS[:, None] * len(curve)
    places = places.reshape(-1, len(curve))
    trials = np.interp(places, states, curve)
    energies = trials.var(axis=1) * len(curve) + 1e-60
    matches = lines @ trials.conj().T
    best = (np.abs(matches) ** 2 / energies).argmax(axis=1)
    return places[best], trials[best], matches[np.arange(len(lines)), best] / energies[best]


def _averaged(
    lines: Complexes, places: Floats, tuned: Complexes, factors: Complexes, weights: Floats | float
) -> Complexes:
    """The weighted mean of the aligned lines that follow the curve, at the median tuning."""
    whole = lines + (factors * tuned.mean(axis=1))[:, None]
    middle = np.median(places, axis=0)
    aligned = np.array(
        [np.interp(middle, own, one) for own, one in zip(places, whole, strict=True)]
    )
    # A line counts for next to nothing beyond its own ends.
    shares = ((middle >= places[:, :1]) & (middle <= places[:, -1:])) + 1e-6
    explained = np.abs(factors) ** 2 * tuned.var(axis=1) / (lines.var(axis=1) + 1e-300)
    shares = shares * (weights * (explained >= _ALIKE * explained.max()))[:, None]
    return _centred(factors.conj() @ (shares * aligned) / (np.abs(factors) ** 2 @ shares + 1e-300))


def _circle_centre(curve: Complexes) -> complex:
    """By Kasa's algebraic fit, |curve|^2 = 2 Re(centre* curve) + a constant, over arc length."""
    weights = np.sqrt(np.abs(np.gradient(curve)))
    columns = np.c_[2 * curve.real, 2 * curve.imag, np.ones(len(curve))] * weights[:, None]
    x, y, _ = np.linalg.lstsq(columns, np.abs(curve) ** 2 * weights)[0]
    return complex(x, y)


def _centred(values: Complexes) -> Complexes:
    return np.asarray(values - values.mean(axis=-1, keepdims=True))
