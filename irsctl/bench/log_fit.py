"""The best states from an existing log of states and readings."""

import math

import numpy as np

from irsctl.bench.exploration import NULL_STEPS
from irsctl.bench.optimize import Optimum
from irsctl.bench.probing import mean_power_db
from irsctl.errors import InputError, warn
from irsctl.estimate.link.goals import quietest_states
from irsctl.estimate.link.model_choice import LinkEstimator, error_db
from irsctl.estimate.link.sparse_link import likeliest_wave
from irsctl.estimate.measurement.channel import Link, count_unknowns, design_matrix
from irsctl.estimate.observations import Observations, linear_values
from irsctl.formats.lab.log_readings import readings_in
from irsctl.formats.lab.logs import read_log
from irsctl.formats.lab.pattern_numbers import read_numbered_log
from irsctl.formats.lab.repeats import check_one_link
from irsctl.model.aperture import Aperture, decibels, levels_db
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike

# Judgements, checked by `tests/bench/test_optimize_goals.py`.
_LEAST_PATTERNS = 30  # independent ones, for a wave to be more than a chance likeness
_LEAST_MOVED = 0.7  # the share of the lines that a log must switch
_HELD_OUT_EVERY = 10  # distinct patterns
_ALIKE, _BLOCKS = (
    0.2,
    3,
)  # of the lines: patterns that differ in fewer are held out in so many blocks
_CLEARLY_DB = 0.5  # by which waves must lower the held-out error
_USELESS_DB = -3  # a held-out error: half of the variation is left unexplained
_AT_FLOOR, _FLOOR_GAP_DB = 0.07, 3  # the share of equal lowest readings, and the gap above them


def fit_log(
    aperture: Aperture, path: PathLike, column: object, minimize: bool, codebook: PathLike | None
) -> Optimum:
    by_number = str(column).lstrip("+-").isdecimal()
    if codebook is None:
        log = read_log(path, aperture, by_number)
    else:
        log = read_numbered_log(path, aperture, codebook, by_number)
    patterns = _Patterns(aperture, log.tried)
    if not (patterns.identifies_lines or patterns.may_show_waves):
        raise patterns.refusal(path)
    readings, read_as = readings_in(log, column)
    observations = Observations.of(log.tried, linear_values(readings))
    levels = levels_db(readings) if observations.is_complex else readings
    check_one_link(log, levels)
    fit, waves, error = _best_model(patterns, observations, path)
    if error is not None and patterns.are_alike:
        error = max(error, _error_of_blocks(aperture, observations, waves))
    if error is not None and error > _USELESS_DB:
        warn(f"{path}: the fit hardly predicts patterns that it has not seen. Do not trust it.")
    _warn_of_floor(levels, path)
    if not waves:  # what an idle line adds cannot be told from the direct path
        idle = np.flatnonzero(patterns.is_idle)
        direct = fit.direct + fit.channel[idle, log.tried[0, idle]].sum(axis=0)
        fit = Link(direct, fit.channel * ~patterns.is_idle[:, None, None])
    quietest = log.tried[levels.argmin()]
    best = quietest_states(fit, quietest, NULL_STEPS) if minimize else fit.best_states()
    if not waves and patterns.is_idle.any():
        best = np.where(patterns.is_idle, log.tried[0], best)
        warn(f"{path}: {patterns.describe_idle()}, so the result keeps the logged state there.")
    return Optimum(
        states=aperture.spread(best).reshape(aperture.surface.shape),
        measured_db=None,
        predicted_db=decibels(fit.predict(best[None]).item()),
        random_db=mean_power_db(levels),
        readings=len(log.tried),
        held_out_error_db=error,
        read_as=read_as,
        waves=waves,
    )


class _Patterns:
    """What a log's patterns can identify, whatever its readings."""

    def __init__(self, aperture: Aperture, tried: np.ndarray) -> None:
        self.aperture, self._count, states = aperture, len(tried), aperture.surface.states
        self.distinct, which = np.unique(tried, axis=0, return_inverse=True)
        self.is_held_out = which.ravel() % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
        design = np.c_[np.ones(len(self.distinct)), design_matrix(self.distinct, states)]
        self._rank, is_moved = np.linalg.matrix_rank(design), (tried != tried[0]).any(axis=0)
        self.is_idle = ~is_moved & ~aperture.is_fixed_line
        """The lines that could have switched, but never did."""
        self.unknowns = count_unknowns(len(is_moved), states) - np.sum(~is_moved) * (states - 1)
        self._groups = _group_advice(aperture, self.distinct)
        moves_most = is_moved.sum() > _LEAST_MOVED * np.sum(~aperture.is_fixed_line)
        self.identifies_lines = moves_most and self._rank >= self.unknowns
        self.may_show_waves = moves_most and self._rank >= _LEAST_PATTERNS and not self._groups
        steps = np.mean(tried[1:] != tried[:-1], axis=1)
        self.are_alike = steps.any() and np.median(steps[steps > 0]) < _ALIKE
        """Whether each pattern is nearly the one before, as in a search element by element."""

    def suffice(self, is_complex: bool, share: float = 1) -> bool:
        """For each line's own contribution, with this share of the distinct patterns."""
        needed = self.unknowns * (1 if is_complex else 2)
        return bool(self.identifies_lines and share * len(self.distinct) >= needed)

    def describe_idle(self) -> str:
        elements = self.aperture.lines[self.is_idle]
        places = ", ".join(
            str(divmod(int(one), self.aperture.surface.columns)) for one in elements[:5]
        )
        more = " and others" if len(elements) > 5 else ""
        return (
            f"{len(elements)} control line(s) never switch in it, at (row, column) {places}{more}"
        )

    def refusal(self, path: PathLike) -> InputError:
        found = [
            f"{path}: this log cannot identify the elements. Its {self._count} readings have "
            f"{len(self.distinct)} distinct patterns, {self._rank} of them independent."
        ]
        if self.is_idle.any():
            found.append(f"{self.describe_idle()}.")
        needed = self.unknowns + np.sum(self.is_idle) * (self.aperture.surface.states - 1)
        found.append(
            f"{len(self.is_idle)} control lines need {needed} independent ones, and with power "
            f"alone {2 * needed} distinct ones."
        )
        waves = f"Where a few waves explain a log, {_LEAST_PATTERNS} over the whole surface do."
        if self.may_show_waves:
            waves = "A line of sight would need fewer, but no wave stands out from these readings."
        anew = "Take new readings with irsctl optimize, or log more random patterns."
        return InputError(" ".join([*found, self._groups or f"{waves} {anew}"]))


def _best_model(
    patterns: _Patterns, observations: Observations, path: PathLike
) -> tuple[Link, int, float | None]:
    """Its fit, its number of waves, and its error on every tenth pattern."""
    aperture, held_out, error = patterns.aperture, patterns.is_held_out, None
    rest, model = observations.select(~held_out), LinkEstimator(aperture)
    if patterns.suffice(observations.is_complex, 1 - 1 / _HELD_OUT_EVERY):
        error = error_db(LinkEstimator(aperture).by_lines(rest), observations, held_out)
    if patterns.may_show_waves and (trial := model.by_waves(rest)):
        wave_error = error_db(trial, observations, held_out)
        is_better = error is None or wave_error < error - _CLEARLY_DB
        if is_better and (fit := model.by_waves(observations)) and model.waves:
            return fit, len(model.waves.waves), wave_error
    if patterns.suffice(observations.is_complex):
        return LinkEstimator(aperture).by_lines(observations), 0, error
    may_guess = patterns.may_show_waves and not patterns.are_alike
    if may_guess and model.grid and (wave := likeliest_wave(model.grid, observations)):
        warn(
            f"{path}: one wave fits its readings only a little better than chance would. Measure "
            "these states before you rely on them, or log more random patterns."
        )
        return wave.link, 1, None
    raise patterns.refusal(path)


def _error_of_blocks(aperture: Aperture, observations: Observations, waves: int) -> float:
    """Blocked cross-validation, in dB. A single held-out pattern would resemble its neighbours."""
    blocks, errors = np.arange(count := len(observations.values)) * _BLOCKS // count, []
    for block in range(_BLOCKS):
        rest, model = observations.select(blocks != block), LinkEstimator(aperture)
        fit = (model.by_waves(rest) if waves else None) or model.by_lines(rest)
        errors.append(error_db(fit, observations, blocks == block))
    return mean_power_db(np.array(errors))


def _warn_of_floor(levels: Floats, path: PathLike) -> None:
    distinct, counts = np.unique(levels, return_counts=True)
    is_common = counts[0] >= max(3, _AT_FLOOR * len(levels))
    if is_common and len(distinct) > 1 and distinct[1] - distinct[0] > _FLOOR_GAP_DB:
        warn(
            f"{path}: {counts[0]} readings are {distinct[0]:g} dB, which looks like the receiver's "
            "floor. The link is then too weak to be measured well, so check these states."
        )


def _group_advice(aperture: Aperture, distinct: np.ndarray) -> str | None:
    """Patterns that move whole columns, rows or blocks can still tell the best of those."""
    rows, columns = aperture.surface.shape
    grids = distinct[:, aperture.line_of].reshape(-1, rows, columns)
    height, width = (
        math.gcd(size, *(np.flatnonzero(np.diff(grids, axis=axis).any(axis=(0, 3 - axis))) + 1))
        for axis, size in ((1, rows), (2, columns))
    )
    if len(distinct) < 3 or (rows // height) * (columns // width) >= len(aperture.lines):
        return None
    groups = {(rows, 1): "columns", (1, columns): "rows"}.get((height, width), f"{height}x{width}")
    moved = f"{groups} blocks" if groups[0].isdigit() else groups
    return f'Its patterns move whole {moved}: fit it with groups = "{groups}" in the surface file.'
