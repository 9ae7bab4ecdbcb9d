"""The best states from an existing log of states and readings."""

import math

import numpy as np

from irsctl.bench.optimize import Optimum, mean_power_db
from irsctl.errors import InputError, warn
from irsctl.estimate.link_fit import LinkFit, design, fit_steady, unknowns
from irsctl.estimate.power_fit import fit_power
from irsctl.formats.lab_logs import read_log
from irsctl.formats.log_readings import readings_in
from irsctl.model.aperture import Aperture, decibels, levels_db
from irsctl.support.files import PathLike


def fit_log(aperture: Aperture, path: PathLike, column: object) -> Optimum:
    lines, states = len(aperture.lines), aperture.surface.states
    needed = unknowns(lines, states)
    log = read_log(path, aperture, by_number=str(column).lstrip("+-").isdecimal())
    tried = log.tried
    distinct, which = np.unique(tried, axis=0, return_inverse=True)
    rank = np.linalg.matrix_rank(np.c_[np.ones(len(distinct)), design(distinct, states)])
    unidentifiable = InputError(
        f"{path}: this log cannot identify the elements. Its {len(tried)} readings have "
        f"{len(distinct)} distinct patterns, {rank} of them independent. {lines} control lines "
        f"need {needed} independent ones, and with power alone {2 * needed} distinct ones. "
        + _advice(aperture, distinct)
    )
    if rank < needed:
        raise unidentifiable
    readings, read_as = readings_in(log, column)
    is_complex = readings.dtype.kind == "c"
    if len(distinct) < (enough := needed if is_complex else 2 * needed):
        raise unidentifiable

    def fitted(used: np.ndarray) -> LinkFit:
        fit = fit_steady if is_complex else fit_power
        return fit(tried[used], readings[used], states)

    error_db = None
    if len(distinct) * 0.9 >= enough:
        held_out = which.ravel() % 10 == 5
        predicted = fitted(~held_out).predict(tried[held_out])[:, 0]
        seen = readings if is_complex else 10 ** (readings / 20)
        misses = (predicted if is_complex else np.abs(predicted)) - seen[held_out]
        error_db = decibels(np.sqrt(np.mean(np.abs(misses) ** 2))) - decibels(np.std(seen))
        if error_db > -3:
            warn(f"{path}: the fit hardly predicts patterns that it has not seen. Do not trust it.")
    fit = fitted(np.ones(len(tried), bool))
    best = fit.best_states()
    levels = levels_db(readings) if is_complex else readings
    grid = aperture.spread(best).reshape(aperture.surface.shape)
    predicted_db = decibels(fit.predict(best[None]).item())
    return Optimum(
        grid, None, predicted_db, mean_power_db(levels), len(tried), error_db, read_as=read_as
    )


def _advice(aperture: Aperture, distinct: np.ndarray) -> str:
    """Patterns that move whole columns, rows or blocks can still tell the best of those."""
    rows, columns = aperture.surface.shape
    grids = distinct[:, aperture.line_of].reshape(-1, rows, columns)
    height, width = (
        math.gcd(size, *(np.flatnonzero(np.diff(grids, axis=axis).any(axis=(0, 3 - axis))) + 1))
        for axis, size in ((1, rows), (2, columns))
    )
    if len(distinct) < 3 or (rows // height) * (columns // width) >= len(aperture.lines):
        return "Take new readings with irsctl optimize, or log random patterns."
    groups = {(rows, 1): "columns", (1, columns): "rows"}.get((height, width), f"{height}x{width}")
    moved = f"{groups} blocks" if groups[0].isdigit() else groups
    return f'Its patterns move whole {moved}: fit it with groups = "{groups}" in the surface file.'
