"""The best states from an existing log of states and readings."""

import math

import numpy as np

from irsctl.bench.exploration import NULL_STEPS
from irsctl.bench.optimize import Optimum
from irsctl.bench.probing import mean_power_db
from irsctl.errors import InputError, warn
from irsctl.estimate.link.goals import quietest_states
from irsctl.estimate.link.model_choice import LinkEstimator, error_db
from irsctl.estimate.measurement.channel import count_unknowns, design_matrix
from irsctl.estimate.observations import Observations, linear_values
from irsctl.formats.lab.log_readings import readings_in
from irsctl.formats.lab.logs import read_log
from irsctl.model.aperture import Aperture, decibels, levels_db
from irsctl.support.files import PathLike

# Judgements, checked by `tests/bench/test_optimize_goals.py`.
_LEAST_PATTERNS = 30  # independent ones, for a wave to be more than a chance likeness
_LEAST_MOVED = 0.7  # the share of the lines that those patterns must switch
_HELD_OUT_EVERY = 10  # distinct patterns
_CLEARLY_DB = 0.5  # by which waves must lower the held-out error
_USELESS_DB = -3  # a held-out error: half of the variation is left unexplained


def fit_log(aperture: Aperture, path: PathLike, column: object, minimize: bool) -> Optimum:
    lines, states = len(aperture.lines), aperture.surface.states
    needed = count_unknowns(lines, states) - aperture.fixed_lines * (states - 1)
    log = read_log(path, aperture, by_number=str(column).lstrip("+-").isdecimal())
    tried = log.tried
    distinct, which = np.unique(tried, axis=0, return_inverse=True)
    rank = np.linalg.matrix_rank(np.c_[np.ones(len(distinct)), design_matrix(distinct, states)])
    groups = _group_advice(aperture, distinct)
    unidentifiable = InputError(
        f"{path}: this log cannot identify the elements. Its {len(tried)} readings have "
        f"{len(distinct)} distinct patterns, {rank} of them independent. {lines} control lines "
        f"need {needed} independent ones, and with power alone {2 * needed} distinct ones. "
        + (
            groups
            or f"Where a few waves explain a log, {_LEAST_PATTERNS} over the whole surface do. "
            "Take new readings with irsctl optimize, or log random patterns."
        )
    )
    moved = (distinct != distinct[0]).any(axis=0).sum() / max(1, lines - aperture.fixed_lines)
    may_have_waves = rank >= _LEAST_PATTERNS and moved > _LEAST_MOVED and not groups
    if rank < needed and not may_have_waves:
        raise unidentifiable
    readings, read_as = readings_in(log, column)
    is_complex = np.iscomplexobj(readings)
    enough = needed if is_complex else 2 * needed
    held_out = which.ravel() % _HELD_OUT_EVERY == _HELD_OUT_EVERY // 2
    observations = Observations.of(tried, linear_values(readings))
    rest = observations.select(~held_out)
    error = None
    if rank >= needed and len(distinct) * (1 - 1 / _HELD_OUT_EVERY) >= enough:
        error = error_db(LinkEstimator(aperture).by_lines(rest), observations, held_out)
    fit, waves, model = None, 0, LinkEstimator(aperture)
    if may_have_waves and (trial := model.by_waves(rest)):
        wave_error = error_db(trial, observations, held_out)
        is_better = error is None or wave_error < error - _CLEARLY_DB
        if is_better and (fit := model.by_waves(observations)) and model.waves:
            error, waves = wave_error, len(model.waves.waves)
    if not fit:
        if rank < needed or len(distinct) < enough:
            raise unidentifiable
        fit = LinkEstimator(aperture).by_lines(observations)
    if error is not None and error > _USELESS_DB:
        warn(f"{path}: the fit hardly predicts patterns that it has not seen. Do not trust it.")
    levels = levels_db(readings) if is_complex else readings
    best = (
        quietest_states(fit, tried[levels.argmin()], NULL_STEPS) if minimize else fit.best_states()
    )
    return Optimum(
        states=aperture.spread(best).reshape(aperture.surface.shape),
        measured_db=None,
        predicted_db=decibels(fit.predict(best[None]).item()),
        random_db=mean_power_db(levels),
        readings=len(tried),
        held_out_error_db=error,
        read_as=read_as,
        waves=waves,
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
