"""Which column of a table of levels against angles holds what, and its levels in dB."""

import re
from collections.abc import Sequence

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.lab.level_headings import ANGLES, LENGTH, Heading, Role, understand
from irsctl.formats.lab.level_units import LINEAR_UNITS, in_decibels
from irsctl.formats.lab.log_readings import LEAST_HZ, LOSS, column_readings
from irsctl.formats.lab.logs import HEX_CELL, Log
from irsctl.formats.text.numbers import real_number
from irsctl.model.aperture import levels_db
from irsctl.model.markers import MAX_DECIBELS
from irsctl.support.arrays import Floats

Columns = str | Sequence[str] | None  # the value of --columns

_NAMES = (
    "The names are azimuth, elevation, theta, phi and angle; pattern for a pattern's number and "
    "states for its hex; freq_hz or freq_ghz; db, dbm, mw, w, v, linear_power or linear_field for "
    "the level; and - for a column to skip."
)
_NEEDS_PATTERNS = "If it names patterns by number, also give their codebook with --patterns FILE."
_SOUNDS_LINEAR = re.compile(r"(?<!log)(?<!log )mag|amp|abs|lin|volt|\[ *]")  # [] is HFSS's unit 1
_TOTAL = re.compile(r"total|co-?pol|^abs\(")  # what a solver or a lab lists its components beside
_OF_ANY_LEVEL = re.compile(
    r"[\W_]|(?<![a-z])(db[a-z]*|lin\w*|mag\w*|amp\w*|level|power|[munp]?[wv])(?![a-z])"
)
_MOST_LINEAR = 1.5  # positive numbers below this are magnitudes rather than dB
# Positive levels in dB that span this factor would have to come within a fraction of a dB of 0.
_WIDEST_RATIO = 100


def headings_of(log: Log, columns: Columns, has_patterns: bool) -> dict[str, Heading]:
    """The meaning of each column: by --columns, or else by the file's own headings."""
    own = {name: understand(name) for name in log.columns}
    if columns is not None:
        return _as_given(log, own, columns)
    if "position" in own:  # other angles in such a log are where the patterns aim
        for name, heading in own.items():
            if log.tried.size and name != "position" and heading.role in ANGLES:
                own[name] = Heading(Role.UNKNOWN)
    for name, cells in log.columns.items():
        is_read = name.startswith(("position", "reading")) or own[name].role is Role.FREQUENCY
        if cells[0] == HEX_CELL or (log.is_ours and not is_read):
            own[name] = Heading(Role.ASIDE)
    unknown = [name for name, heading in own.items() if heading.role is Role.UNKNOWN]
    unknown = [name for name in unknown if own[name].unit != LENGTH]
    roles = {heading.role for heading in own.values()}
    if len(own) == 2 and unknown and not roles.intersection(ANGLES) and not log.tried.size:
        own[unknown.pop(0)] = Heading(Role.ANGLE)
    elif not roles.intersection(ANGLES):
        bare = f"there are {len(own)} values, and no headings"
        cause = "no heading names an angle" if log.has_headings else bare
        raise unclear_columns(log, cause, ask_for_patterns=not has_patterns)
    if len(own) == 2 and Role.PATTERN in roles:  # here the word means a radiation pattern
        unknown = [name for name, heading in own.items() if heading.role is Role.PATTERN]
    if Role.LEVEL not in roles and len(unknown) == 1:
        own[unknown[0]] = own[unknown[0]]._replace(role=Role.LEVEL)
    return own


def _as_given(
    log: Log, own: dict[str, Heading], columns: str | Sequence[str]
) -> dict[str, Heading]:
    names = columns.split(",") if isinstance(columns, str) else list(columns)
    if len(names) != len(own):
        raise InputError(
            f"{log.path}: it has {len(own)} columns, but --columns names {len(names)}. Name each "
            f"one in order. {_NAMES}"
        )
    headings = {}
    for (name, found), word in zip(own.items(), names, strict=True):
        given = understand(word.strip().lower() or "-")
        if given.role is Role.UNKNOWN:
            raise InputError(f"--columns: {word.strip()!r:.40} is not a column's name. {_NAMES}")
        if log.columns[name][0] == HEX_CELL:
            given = Heading(Role.ASIDE)
        if given.role is found.role or {given.role, found.role} <= {*ANGLES}:
            if given.unit and found.unit and given.unit != found.unit:
                warn(f"{log.path}: column {name} is read as {word}, against its own heading.")
            given = given._replace(
                unit=given.unit or found.unit, stated=given.stated or found.stated
            )
        headings[name] = given
    return headings


def unclear_columns(log: Log, cause: str, ask_for_patterns: bool = False) -> InputError:
    """A refusal that names every option that the file needs, with a guess from its numbers."""
    angles, guess = iter(("azimuth", "elevation")), []
    for cells in log.columns.values():
        values = np.array([*map(real_number, cells)])
        if cells[0] == HEX_CELL or np.isnan(values).all():
            guess.append("states" if cells[0] == HEX_CELL else "-")
        elif np.nanmin(values) >= LEAST_HZ:
            guess.append("freq_hz")
        elif np.nanmax(values) < 0 and np.nanmin(values) < np.nanmax(values) and "dbm" not in guess:
            guess.append("dbm")
        elif "azimuth" in guess and not log.tried.size and all(map(str.isdecimal, cells)):
            guess.append("-" if "pattern" in guess else "pattern")
        else:
            guess.append(next(angles, "-"))
    codebook = f" {_NEEDS_PATTERNS}" if ask_for_patterns and not log.tried.size else ""
    place = log.path if log.has_headings else f"{log.path}, line {log.line_numbers[0]}"
    return InputError(
        f"{place}: {cause}. Name its columns in order, for example with "
        f"--columns {','.join(guess)}.{codebook} {_NAMES}"
    )


def level_columns(log: Log, headings: dict[str, Heading]) -> list[str]:
    """The columns that may hold the received level."""
    found = [name for name, heading in headings.items() if heading.role is Role.LEVEL]
    found = [name for name in found if not headings[name].is_of_set_up] or found
    if any(_TOTAL.search(name) and not headings[name].is_component for name in found):
        found = [name for name in found if not headings[name].is_component]
    found = [n for n in found if headings[n].stated or len(set(log.columns[n])) > 1] or found
    in_db = [name for name in found if headings[name].unit == "db"]
    if len(in_db) != 1 or log.tried.size or headings[in_db[0]].stated:
        return found
    subjects = {" ".join(_OF_ANY_LEVEL.sub(" ", name).split()) for name in found}
    return in_db if len(subjects) == 1 else found  # one quantity, in dB and in a linear unit


def column_levels_db(log: Log, name: str, heading: Heading) -> Floats:
    """The column as power in dB. A stated unit is converted, and a doubtful one is refused."""
    readings = column_readings(log, name)
    if readings.imag.any():
        return levels_db(readings)
    values = readings.real
    if heading.unit in LINEAR_UNITS:
        log.refuse_where(name, values < 0, "but a level in a linear unit is not negative")
        return in_decibels(np.maximum(values, np.finfo(float).tiny), heading.unit).clip(
            -MAX_DECIBELS
        )
    is_bracketed = np.array([cell.startswith("(") for cell in log.columns[name]])
    log.refuse_where(name, is_bracketed, "whose brackets may stand for a minus")
    is_loss = bool(LOSS.search(heading.quantity))
    if not heading.unit and not is_loss and values.min() >= 0:
        finding = f"{log.path}: column {name} states no unit and is never negative"
        fix = "Name its unit with --columns: db, mw, w, linear_power for a gain, or linear_field."
        is_wide = values.max() > _WIDEST_RATIO * np.min(values, where=values > 0, initial=np.inf)
        if _SOUNDS_LINEAR.search(heading.quantity) or values.max() < _MOST_LINEAR or is_wide:
            raise InputError(f"{finding}, so its levels seem to be linear, not dB. {fix}")
        warn(f"{finding}. It is taken as dB, but may be linear. {fix}")
    log.refuse_where(name, np.abs(values) > MAX_DECIBELS, "which is no level in dB")
    if is_loss and np.median(values) < 0:
        raise InputError(
            f"{log.path}: column {name} is called a loss, but is negative. If higher is stronger, "
            "name it db with --columns."
        )
    return -values if is_loss else values
