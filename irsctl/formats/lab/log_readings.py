"""Which column of a log is the reading, and what its numbers mean."""

import re
import shlex
import sys
from itertools import product

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.lab.level_units import LINEAR_UNITS, in_decibels, level_unit
from irsctl.formats.lab.logs import Log, markers_in
from irsctl.formats.text.numbers import complex_number
from irsctl.model.markers import MAX_DECIBELS

LEAST_HZ = 1e6  # a column of larger numbers holds frequencies or times, and no readings
SAME_FREQUENCY = 1e-3  # relative; an analyser's peak search wanders a little
_MOST_LINEAR = 1.5  # positive numbers below this are magnitudes rather than dB
_WIDEST_SPREAD_DB = 100  # from the 10th to the 90th percentile; phases in degrees spread further


def words(long: str, short: str) -> re.Pattern[str]:
    """Matches the `long` words anywhere in a heading, and the `short` ones only as whole words."""
    return re.compile(rf"{long}|(?<![a-z])({short})(?![a-z])")


_LIKELY = re.compile(r"^reading$|power|dbm|s21|rssi")
_HIGHER = words("reading|power|dbm|s21|rssi|rsr|gain|level|pegel|signal|si?nr|mag|amp|rx", "p|pr")
LOSS = words(r"loss|atten|dämpf|isol|evm|[(\[]-db", "pl|il|rl|l|att|attn|(pl|il)db|ber")
_PHASE = words("phase|angle|degree|radian", "deg|rad|ph|pha|phs|ang|arg|^(?!.*db).*°.*")
SET_UP = words(
    "transmit|txp|source|generator|supply|forward|noise|best|predict|expect|time|date|temp|azim"
    "|elev|theta|dist|posit|index|count|iter|step|seed|delay|error|thresh|freq",
    "tx|ptx|pt|gen|sg|pa|fwd|dc|nf|set|phi|std|no|nr|id|idx|az|el",
)
_DOUBTFUL = words("input|output|target", "pin|pout|ref|n|x|y|z")  # unless nothing else varies
_LINEAR = words("(?<!log)(?<!log )mag|amp|lin|volt|watt", "[munp]?[wv]")
_FREQUENCY = re.compile(r"^(?!.*(offset|err|shift))(.*freq|.*hz|f$|fc$|\d+$)")
_PARTS = {
    r"(?<![a-z])re(?![a-z])|re$|^re(?=s\d)": ["im"],
    r"(?<![a-z])real(?![a-z])|real$": ["imag", "imaginary"],
    r"(?<![a-z])i(?![a-z])": ["q"],
}


def readings_in(log: Log, wanted: object) -> tuple[np.ndarray, str]:
    """The readings, as power in dB or as complex values, and a phrase that says how they were read.

    `wanted` is a column's name or number, or None to find the column. A + before it says that
    higher is stronger, and a - that lower is.
    """
    table, choices, in_hertz = _survey(log)
    _check_one_frequency(log, {name: table[name] for name in in_hertz if _FREQUENCY.search(name)})
    sign, given = re.findall(r"(?s)([-+]?)(.*)", str(wanted).strip().lower())[0]
    if wanted is None:
        name = _evident(log, table, choices)
    else:
        by_number = dict(zip(map(str, range(1, len(table) + 1)), table, strict=True))
        if (name := given if given in choices else by_number.get(given, "")) not in choices:
            raise _unclear(log, list(choices), f"it has no column {given:.40} of numbers")
    for column in choices[name]:
        _check_readings(log, column, table[column])
    found = table[choices[name][0]]
    said = "column " + " and ".join(choices[name])
    if len(choices[name]) == 2:
        found = found + 1j * table[choices[name][1]]
    if (found == found[0]).all():
        raise _unclear(log, [one for one in choices if one != name], f"{said} never changes")
    if found.imag.any():
        return found, f"{said}, as complex values"
    if len(choices[name]) == 2:
        raise InputError(
            f"{log.path}: the imaginary part, column {choices[name][1]}, is 0 throughout. Log both "
            "parts of each reading, or its power in dB."
        )
    return _decibels(log, name, found.real, sign, said)


def evident_columns(log: Log) -> tuple[str, ...]:
    """The column that holds the readings, or those of their real and imaginary parts."""
    table, choices, _ = _survey(log)
    return choices[_evident(log, table, choices)]


def _survey(log: Log) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]], list[str]]:
    """Each column's numbers, the possible readings, and the columns of frequencies or times."""
    table = {name: np.array([*map(_number, cells)], complex) for name, cells in log.columns.items()}
    numeric = [name for name, values in table.items() if np.isfinite(values).mean() > 0.5]
    in_hertz = [n for n in numeric if "freq" in n or np.nanmedian(np.abs(table[n])) >= LEAST_HZ]
    return table, _choices([name for name in table if name not in in_hertz], numeric), in_hertz


def column_readings(log: Log, name: str) -> np.ndarray:
    """One column's readings as complex numbers, in whichever unit they were logged."""
    values = np.array([*map(_number, log.columns[name])], complex)
    _check_readings(log, name, values)
    return values


def _check_readings(log: Log, name: str, values: np.ndarray) -> None:
    log.refuse_where(name, ~np.isfinite(values), "not a finite number")
    is_marker = markers_in(values.real) | markers_in(values.imag)
    log.refuse_where(name, is_marker, "an instrument's marker of an overload or no reading")


def _choices(names: list[str], numeric: list[str]) -> dict[str, tuple[str, ...]]:
    """The name of each possible reading, with its column, or its real and imaginary columns."""
    pairs: dict[str, tuple[str, ...]] = {}
    for real in numeric:
        for pattern, parts in _PARTS.items():
            for found, part in product(re.finditer(pattern, real), parts):
                before, after = real[: found.start()], real[found.end() :]
                if before + part + after in numeric:
                    pairs[(before + after).strip("_ ():") or "s21"] = real, before + part + after
    paired = {name for pair in pairs.values() for name in pair}
    alone = [n for n in names if n not in paired and (n in numeric or _LIKELY.search(n))]
    return {name: (name,) for name in alone} | pairs


def _evident(log: Log, table: dict[str, np.ndarray], choices: dict[str, tuple[str, ...]]) -> str:
    """The only choice whose heading and values suit a received level."""
    if log.is_ours:  # its gain_db is a prediction
        possible = [name for name in choices if name.startswith("reading")]
    else:
        possible = [
            name
            for name, columns in choices.items()
            if len(columns) == 2 or not (_PHASE.search(name) or SET_UP.search(name))
        ]
        possible = [n for n in possible if _LIKELY.search(n) or _varies(table[choices[n][0]])]
        plain = [n for n in possible if not _DOUBTFUL.search(n) and _varies(table[choices[n][0]])]
        possible = [name for name in possible if not (plain and _DOUBTFUL.search(name))]
    likely = [name for name in possible if _LIKELY.search(name)]
    varying = [name for name in likely if _varies(table[choices[name][0]])]
    if len(chosen := varying or likely or possible) == 1:
        return chosen[0]
    if chosen:
        raise _unclear(log, chosen, "several columns could be the readings")
    raise _unclear(log, list(choices), "no column seems to hold a received level")


def _varies(values: np.ndarray) -> bool:
    """Whether the values vary as readings do, unlike a constant, a counter or a clock."""
    steps = np.diff(finite := values[np.isfinite(values)])
    if finite.imag.any():
        return bool(steps.any())
    # Three equal steps, or nine without a fall, hardly come by chance. A counter may skip a few.
    is_counter = len(steps) > 2 and np.mean(np.isclose(steps, np.median(steps.real))) > 0.9
    is_clock = len(steps) > 8 and (steps.real >= 0).all() and finite.real.min() >= 0
    return bool(steps.any() and not (is_counter or is_clock))


def _decibels(
    log: Log, name: str, found: np.ndarray, sign: str, said: str
) -> tuple[np.ndarray, str]:
    """The column as levels in dB, in which higher is stronger, and the phrase that says so."""
    if (unit := level_unit(name)) in LINEAR_UNITS and sign != "-" and found.min() > 0:
        return in_decibels(found, unit), f"{said}, converted to dB"
    is_loss = bool(LOSS.search(name))
    is_small = ((found > 0) & (found < _MOST_LINEAR)).all()
    looks_linear = is_small or (_LINEAR.search(name) and found.min() >= 0)
    like_phases = np.subtract(*np.percentile(found, [90, 10])) > _WIDEST_SPREAD_DB
    is_beyond = np.abs(found) > MAX_DECIBELS
    if is_beyond.mean() > 0.5 or ((looks_linear or like_phases) and "db" not in name):
        raise InputError(
            f"{log.path}: column {name} does not seem to be in dB. Convert it, or call it power_db."
        )
    log.refuse_where(name, is_beyond, "which is no level in dB")
    bracketed = np.array([cell.startswith("(") for cell in log.columns[name]])
    if bracketed.any():
        has_minus = np.array(["-" in cell[:2] for cell in log.columns[name]])
        if has_minus.any():
            log.refuse_where(name, bracketed, "but others have a minus, so its sign is unclear")
        found = np.where(bracketed, -found, found)
        said += ", with brackets for a minus"
    higher, lower = (_quoted(f"--column={mark}{name}") for mark in "+-")
    settle = f"Give {higher} if higher is stronger, or {lower} if lower is."
    if not sign and is_loss and np.median(found) < 0:
        raise InputError(f"{log.path}: column {name} is called a loss, but is negative. {settle}")
    if not (sign or is_loss or _HIGHER.search(name)) and found.min() > 0:
        if LOSS.search(log.title):
            raise InputError(
                f"{log.path}: it speaks of a loss, which may be column {name}. {settle}"
            )
        warn(f"{log.path}: column {name} is taken as power, but is positive like a loss. {settle}")
    if sign == "-" or (is_loss and not sign):
        return -found, f"{said}, as a loss in dB: lower is stronger"
    return found, f"{said}, as power in dB"


def _check_one_frequency(log: Log, columns: dict[str, np.ndarray]) -> None:
    for name, values in columns.items():
        hertz = values[np.isfinite(values)].real
        if np.ptp(hertz) > SAME_FREQUENCY * hertz.max():
            raise InputError(
                f"{log.path}: column {name} seems to hold several frequencies. Copy the lines of "
                "one to a file of their own; or, if it holds something else, name it so."
            )


def _unclear(log: Log, choices: list[str], cause: str) -> InputError:
    if not choices:
        return InputError(f"{log.path}: {cause}. Log a reading beside each pattern.")
    return InputError(f"{log.path}: {cause}. Name theirs with --column: {' or '.join(choices)}.")


def _number(cell: str) -> complex:
    """A cell may end in dB or dBm, stand in brackets, or have spaces around its signs."""
    cell = re.sub(r"(?i)\s?dbm?$| (?=[-+] )|(?<=[-+]) ", "", cell)
    return complex_number(re.sub(r"^\((.*)\)$", r"\1", cell))


def _quoted(argument: str) -> str:
    """The argument as the user's shell needs it. Windows knows no single quotes."""
    if sys.platform == "win32":
        return argument if re.fullmatch(r"[-+=\w]+", argument) else f'"{argument}"'
    return shlex.quote(argument)
