"""Traces from CITIfiles, as ADS and Keysight's analysers write them.

scikit-rf's reader has no segment lists, and mixes up the labels of a sweep of two parameters.
"""

import math
import re
from itertools import product

import numpy as np

from irsctl.errors import InputError
from irsctl.formats.native.tabulation import check_size
from irsctl.formats.reflections.headings import trace_name
from irsctl.formats.reflections.labels import value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.traces import (
    HEAD,
    Column,
    Trace,
    check_count,
    choose_trace,
    cw_sweep,
    from_pairs,
    s_parameter,
)
from irsctl.formats.text.numbers import number_list

# A list without its END runs to the end of the text, which is then searched only once.
_LISTS = re.compile(r"(?ims)^[ \t]*((?:VAR_LIST_|SEG_LIST_)?)BEGIN[ \t]*\n(.*?)(^[ \t]*\1END|\Z)")
_MAX_VARIABLES = 32  # of a package; NumPy's arrays have no more axes
_MAX_PACKAGES = 256
_FORMS = {"RI": "ri", "MAGANGLE": "ma", "MA": "ma", "DBANGLE": "db", "DB": "db"}


def is_citifile(text: str) -> bool:
    return "CITIFILE" in text[:HEAD] and bool(re.search(r"(?m)^[ \t]*CITIFILE", text))


def read_citifile(name: str, text: str, how: ReadOptions) -> list[Trace]:
    text = re.sub(r"(?im)^[ \t]*([#!]|COMMENT\b).*", "", text)
    starts = [found.start() for found in re.finditer(r"(?im)^[ \t]*CITIFILE", text)]
    packages = [
        (text[start:end], text.count("\n", 0, start) + 1)
        for start, end in zip(starts[:_MAX_PACKAGES], [*starts[1:], None], strict=False)
    ]
    names = [
        [trace_name(data) for data, _ in _declared(package, "DATA")] for package, _ in packages
    ]
    every = list(dict.fromkeys(one for own in names for one in own if not one.startswith("PORTZ")))
    chosen = choose_trace(name, every, how.parameter)
    return [
        trace
        for block, (package, own) in enumerate(zip(packages, names, strict=True))
        if chosen in own
        for trace in _traces(name, *package, own.index(chosen), block)
    ]


def _declared(package: str, keyword: str) -> list[tuple[str, str]]:
    """The name and the rest of each line that starts with the keyword, such as VAR or DATA."""
    return re.findall(rf"(?im)^[ \t]*{keyword}[ \t]+(\S+)[ \t]++(.*\S)", package)


def _traces(name: str, package: str, first_line: int, index: int, block: int) -> list[Trace]:
    """The curves of a package's DATA number `index`: one for each combination of its other VARs."""
    variables, declared = _declared(package, "VAR"), _declared(package, "DATA")
    lists = [found for found in _LISTS.finditer(package) if found[3]]
    axes, blocks = [one for one in lists if one[1]], [one for one in lists if not one[1]]
    sizes = [int(size[1]) for _, rest in variables if (size := re.search(r"\s(\d{1,9})$", rest))]
    if not len(axes) == len(variables) == len(sizes) or len(blocks) != len(declared):
        raise InputError(
            f"{name}, line {first_line}: a VAR or a DATA lacks its list. Export it again."
        )
    if 0 in sizes or not len(dict(variables)) == len(variables) <= _MAX_VARIABLES:
        raise InputError(
            f"{name}, line {first_line}: a VAR is empty or doubled, or there are over "
            f"{_MAX_VARIABLES}. Export it again."
        )
    check_size(name, math.prod(sizes))

    def line_of(found: re.Match[str]) -> int:
        return first_line + package.count("\n", 0, found.start(2))

    values = {
        key: _axis(name, axis[1].upper(), axis[2], line_of(axis), size)
        for (key, _), axis, size in zip(variables, axes, sizes, strict=True)
    }
    frequency = next((key for key in values if key.lower().startswith("freq")), None)
    if not frequency:
        raise cw_sweep(name)
    data, form = declared[index]
    if form.upper() not in _FORMS:
        raise InputError(f"{name}: {data} is given as {form}, which has no phase. Export it as RI.")
    pairs = number_list(name, blocks[index][2], line_of(blocks[index]), 2 * math.prod(sizes))
    grid = from_pairs(pairs[::2], pairs[1::2], _FORMS[form.upper()]).reshape(sizes)
    curves = np.moveaxis(grid, list(values).index(frequency), -1).reshape(
        -1, len(values[frequency])
    )
    check_count(name, len(curves))
    hertz = Column(name, frequency, "hz", values.pop(frequency)).hertz(ReadOptions())
    constants = {key: value_of(value) for key, value in _declared(package, "CONSTANT")}
    swept = product(*([(key, value_of(f"{v:.12g}")) for v in own] for key, own in values.items()))
    return [
        s_parameter(name, data, curve, hertz, labels=constants | dict(labels), block=block)
        for curve, labels in zip(curves, swept, strict=True)
    ]


def _axis(name: str, kind: str, text: str, line: int, size: int) -> np.ndarray:
    """A VAR's values, from a plain list or from segments `SEG start stop count`."""
    if kind == "VAR_LIST_":
        return number_list(name, text, line, size)
    segments = number_list(name, re.sub("(?i)SEG", "", text), line, 3 * text.upper().count("SEG"))
    if segments[2::3].sum() != size or (segments[2::3] < 1).any() or (segments[2::3] % 1).any():
        raise InputError(
            f"{name}, line {line}: the segments do not have {size} points. Export it again."
        )
    return np.concatenate(
        [np.linspace(a, b, int(count)) for a, b, count in segments.reshape(-1, 3)]
    )
