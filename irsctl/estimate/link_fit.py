"""Fitting a link to readings: y = static + the sum of each control line's term in its state.

Switching reveals only the differences between a line's states. So its terms are fitted with zero
mean, and the part that they share goes into the static path.
"""

from dataclasses import dataclass

import numpy as np

from irsctl.errors import InputError
from irsctl.solve.alphabet import Alphabet
from irsctl.support.arrays import Bools, Complexes, Floats, Ints

MAX_UNKNOWNS = 8192  # lines times (states - 1); the normal equations then take 0.5 GB
_READINGS_PER_KNOT = 48


@dataclass(frozen=True, eq=False)
class LinkFit:
    """The last axis is frequency."""

    static: Complexes
    terms: Complexes  # (lines, states, frequencies)

    def predict(self, tried: np.ndarray) -> Complexes:
        every = np.arange(len(self.terms))
        return np.array([self.static + self.terms[every, one].sum(axis=0) for one in tried])

    def best_states(self) -> Ints:
        """At the first frequency."""
        alphabet = Alphabet(self.terms[..., 0].T)
        return np.asarray(
            alphabet.best_states(np.ones((1, len(self.terms)), complex), self.static[:1])[0]
        )


@dataclass(frozen=True, eq=False)
class DriftingFit:
    link: LinkFit
    term_error: Floats  # the rms error of one term, at each frequency
    held_out_db: float  # the error on patterns not fitted, against the readings' variation
    drift_deg: float  # the range of the gain's phase


def unknowns(lines: int, states: int) -> int:
    if (count := lines * (states - 1)) > MAX_UNKNOWNS:
        raise InputError(
            f"{lines} control lines of {states} states have {count} unknowns, and the limit is "
            f"{MAX_UNKNOWNS}. Measure each tile as a surface of its own."
        )
    return count + 1


def contrasts(states: int) -> Floats:
    """(states, states - 1): orthogonal columns of zero mean and unit variance."""
    orthonormal = np.linalg.qr(np.c_[np.ones(states), np.eye(states)[:, :-1]])[0]
    return np.asarray(orthonormal[:, 1:] * states**0.5)


def design(tried: np.ndarray, states: int) -> Floats:
    """A row for each pattern, and a column for each unknown but the static path."""
    return np.asarray(contrasts(states)[tried].reshape(len(tried), -1))


def as_link(static: Complexes, coefficients: Complexes, states: int) -> LinkFit:
    return LinkFit(static, contrasts(states) @ coefficients.reshape(-1, states - 1, len(static)))


def real_times(matrix: np.ndarray, values: Complexes) -> Complexes:
    """matrix @ values, without making the large matrix complex."""
    return np.asarray((matrix @ np.ascontiguousarray(values).view(np.float64)).view(np.complex128))


def fit_steady(tried: np.ndarray, readings: Complexes, states: int) -> LinkFit:
    """Least squares with a slight ridge, so that too few readings still give a useful guess."""
    matrix = design(tried, states)
    centre = matrix.mean(axis=0)
    matrix -= centre
    gram = matrix.T @ matrix
    ridge = 0.02 * min(matrix.shape) if len(matrix) < 1.5 * len(gram) else 0
    gram[np.diag_indices_from(gram)] += ridge + 1e-9
    right = real_times(matrix.T, readings[:, None])
    coefficients = np.linalg.solve(gram, right.view(np.float64)).view(np.complex128)
    return as_link(readings.mean() - centre @ coefficients, coefficients, states)


def fit_drifting(
    tried: np.ndarray, readings: Complexes, states: int, times_s: Floats, held_out: Bools
) -> DriftingFit:
    """y = static(t) + gain(t) (the sum of terms), with both piecewise linear in time.

    `readings` is (patterns, frequencies). Every reading informs the drift; the repeated
    reference pattern is what tells it from the terms.
    """
    matrix, slow, used = design(tried, states), _slow_shapes(times_s), ~held_out
    to_slow = np.linalg.pinv(slow[used])
    quick = matrix[used] - slow[used] @ (to_slow @ matrix[used])
    inverse = np.linalg.inv(quick.T @ quick)
    static, gain = np.zeros_like(readings), np.ones_like(readings)
    misfit = np.inf
    for _ in range(60):
        coefficients = real_times(inverse, real_times(quick.T, ((readings - static) / gain)[used]))
        varying = real_times(matrix, coefficients)
        for column, (y, v) in enumerate(zip(readings.T, varying.T, strict=True)):
            size = np.sqrt(np.mean(np.abs(v) ** 2)) or 1
            shapes = np.hstack([slow, slow * (v / size)[:, None]])
            knots = np.linalg.lstsq(shapes[used], (y - v)[used], rcond=1e-3)[0].reshape(2, -1)
            static[:, column], gain[:, column] = slow @ knots[0], 1 + slow @ knots[1] / size
        errors = np.abs(readings - static - gain * varying) ** 2
        last, misfit = misfit, errors[used].sum()
        if not misfit < 0.99 * last:
            break
    spare = max(1, used.sum() - len(inverse) - 2 * slow.shape[1])
    variance = errors[used].sum(axis=0) / spare * np.trace(inverse) / tried.shape[1]
    variation = np.mean(np.abs(readings - static)[held_out] ** 2)
    held_out_db = 10 * np.log10((errors[held_out].mean() + 1e-60) / (variation + 1e-60))
    link = as_link((static / gain).mean(axis=0), coefficients, states)
    drift = np.unwrap(np.angle(gain @ np.mean(np.abs(varying) ** 2, axis=0)))
    return DriftingFit(
        link, np.sqrt(variance), float(held_out_db), float(np.degrees(np.ptp(drift)))
    )


def _slow_shapes(times_s: Floats) -> Floats:
    """Triangular weights, (readings, knots). Knots flank each long pause, such as a resume."""
    count = len(times_s)
    knots = set(np.linspace(0, count - 1, min(64, count // _READINGS_PER_KNOT + 1)).astype(int))
    gaps = np.abs(np.diff(times_s))
    for before in np.argsort(gaps)[::-1][: count // (2 * _READINGS_PER_KNOT)]:
        if gaps[before] > max(5, 20 * np.median(gaps)):
            knots |= {before, before + 1}
    at = sorted(knots)
    return np.array([np.interp(np.arange(count), at, unit) for unit in np.eye(len(at))]).T
