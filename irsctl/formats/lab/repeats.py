"""Whether readings that would be averaged or fitted together are really repeats of one set-up."""

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.lab.level_headings import ANGLES, Role, understand
from irsctl.formats.lab.logs import HEX_CELL, Log
from irsctl.support.arrays import Floats, Ints

# Judgements. Only strong readings are compared, since noise alone scatters the weak ones widely.
_STRONG_DB, _MOST_SCATTER_DB = 12, 2


def groups_of(*keys: np.ndarray) -> Ints:
    """A number for each reading, which it shares with the readings that have the same keys."""
    each = [np.unique(key, axis=0, return_inverse=True)[1].ravel() for key in keys]
    return np.unique(each, axis=1, return_inverse=True)[1].ravel()


def tells_apart(cells: np.ndarray, group_of: Ints) -> bool:
    """Whether a column is a setting (its values recur) that differs within a group of readings."""
    is_setting = 2 * len(np.unique(cells)) <= len(cells)
    return bool(is_setting and groups_of(group_of, cells).max() > group_of.max())


def disagreement_db(levels_db: Floats, group_of: Ints) -> float | None:
    """The rms scatter within the groups that hold a strong reading, if it is more than noise."""
    counts, tops = np.bincount(group_of), np.full(group_of.max() + 1, -np.inf)
    np.maximum.at(tops, group_of, levels_db)
    is_judged = (counts > 1) & (tops > levels_db.max() - _STRONG_DB)
    errors = levels_db - (np.bincount(group_of, levels_db) / counts)[group_of]
    variance = np.sum(errors[is_judged[group_of]] ** 2) / max(np.sum(counts[is_judged] - 1), 1)
    return float(variance**0.5) if variance > _MOST_SCATTER_DB**2 else None


def check_one_link(log: Log, levels_db: Floats) -> None:
    """For a log that is fitted as one link: no column may show that it holds several."""
    pattern_of = groups_of(log.tried)
    if not disagreement_db(levels_db, pattern_of):
        return
    for name, column in log.columns.items():
        cells, role = np.array(column), understand(name).role
        if cells[0] == HEX_CELL or (log.is_ours and not name.startswith("position")):
            continue
        if not tells_apart(cells, pattern_of):
            continue
        finding = f"{log.path}: column {name} differs between readings of one pattern"
        fix = "Copy the rows of one link to a file of their own."
        if role in ANGLES:
            raise InputError(f"{finding}, so the log holds several links. {fix}")
        if role in (Role.UNKNOWN, Role.REMARK) and log.has_headings:
            warn(f"{finding}, and so do the readings. They may be of several links. {fix}")
