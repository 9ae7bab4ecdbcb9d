"""Logs that name each pattern by its number in a codebook."""

import re
from dataclasses import replace

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.lab.level_headings import Role, understand
from irsctl.formats.lab.logs import HEX_CELL, Log, read_any_log
from irsctl.formats.lab.state_files import read_state_file
from irsctl.model.aperture import Aperture
from irsctl.model.states import check_count
from irsctl.support.arrays import Floats
from irsctl.support.files import PathLike

_NUMBER = re.compile(r"(?i)\s*(?:(?:p|pattern)[ _]?|\[)?(\d{1,15})(?:[.,]0*)?]?\s*")


def read_numbered_log(
    path: PathLike, aperture: Aperture, patterns: PathLike, by_number: bool
) -> Log:
    """Like `read_log`, for a log whose rows give a pattern's number in the file `patterns`."""
    log = read_any_log(path, aperture, by_number)
    if log.tried.size:
        warn_of_unused(path, patterns)
        return log
    found = [name for name in log.columns if understand(name).role is Role.PATTERN] or [
        name
        for name, cells in log.columns.items()
        if (name.isdecimal() or name in ("id", "index", "idx"))
        and all(cell.isdecimal() for cell in cells)
        and len(set(cells)) > 1
    ]
    if len(found) != 1:
        raise InputError(
            f"{path}: it is unclear which column holds the patterns' numbers. Give that column, "
            "and no other, the heading `pattern`."
        )
    tried = numbered_states(path, pattern_numbers(log, found[0]), patterns, aperture)
    return replace(log, tried=tried, columns=log.columns | {found[0]: [HEX_CELL] * len(tried)})


def warn_of_unused(path: PathLike, patterns: PathLike) -> None:
    warn(f"{path}: its rows have their own hex patterns, so {patterns} is not used.")


def pattern_numbers(log: Log, name: str) -> Floats:
    """The numbers in a column, whose cells may also be written as `p3` or `pattern 3`."""
    matches = map(_NUMBER.fullmatch, log.columns[name])
    numbers = np.array([float(found[1]) if found else np.nan for found in matches])
    log.refuse_where(name, np.isnan(numbers), "not the number of a pattern")
    return numbers


def numbered_states(
    path: PathLike, numbers: Floats, patterns: PathLike, aperture: Aperture
) -> np.ndarray:
    """(rows, control lines): the states that these numbers, from the log `path`, stand for."""
    check_count(len(numbers), aperture.surface, str(path))
    book, lists = read_state_file(patterns, aperture)
    count = len(book.states)
    matches = ([_NUMBER.fullmatch(str(cell)) for cell in cells] for cells in lists)
    stated = {tuple(int(found[1]) for found in one if found) for one in matches} - {()}
    if len(stated) > 1 or any(not len(set(ids)) == len(ids) == count for ids in stated):
        raise InputError(
            f"{patterns}: it does not give each pattern one number of its own. Keep one column "
            "`id`, in which no number repeats."
        )
    ids = stated.pop() if stated else _counted(path, numbers, patterns, count)
    row_of = {float(number): row for row, number in enumerate(ids)}
    if missing := [number for number in np.unique(numbers).tolist() if number not in row_of]:
        raise InputError(
            f"{path}: it names pattern {missing[0]:g}, which is not among the {count} patterns of "
            f"{patterns}, numbered {min(ids)} to {max(ids)}. Give the codebook that was measured, "
            "with the log's numbers in a column `id`."
        )
    return np.asarray(book.states[:, aperture.lines][[row_of[one] for one in numbers.tolist()]])


def _counted(path: PathLike, numbers: Floats, patterns: PathLike, count: int) -> range:
    """The ids of patterns that have none. Only a 0, or the last one's number, shows the first."""
    if numbers.min() == 0:
        return range(count)
    if numbers.max() >= count:
        return range(1, count + 1)
    raise InputError(
        f"{path}: it names patterns {numbers.min():g} to {numbers.max():g}, so the {count} "
        f"patterns of {patterns} may count from 0 or from 1. Give that file a column `id` with "
        "each pattern's number."
    )
