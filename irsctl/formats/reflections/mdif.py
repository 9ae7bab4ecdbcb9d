"""Traces from MDIF files, as ADS and AWR write them: blocks, each under the values of its VARs.

scikit-rf's reader needs the whole matrix, and silently leaves out a block that is cut short.
"""

import re
from collections.abc import Iterator

from irsctl.errors import InputError
from irsctl.formats.reflections.labels import STATE, Labels, value_of
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.touchstone import options_in
from irsctl.formats.reflections.traces import (
    HEAD,
    Column,
    Trace,
    check_count,
    choose_trace,
    cut_short,
    cw_sweep,
    from_pairs,
    s_parameter,
)
from irsctl.formats.text.numbers import number_list

_BLOCK = re.compile(r"(?ims)^[ \t]*BEGIN[ \t]+(\S+)[^\n]*\n(.*?)(^[ \t]*END\b|(?=^[ \t]*BEGIN)|\Z)")
_VARIABLE = re.compile(r"(?im)^[ \t]*VAR[ \t]+([^\s(=]+)(?:\(\w*\))?[ \t]*=(.*)")


def is_mdif(name: str, text: str) -> bool:
    head = text[:HEAD]
    has_block = "%" in head and re.search(r"(?im)^[ \t]*BEGIN[ \t]+\S+.*\n(\s*[#!].*\n)*\s*%", head)
    return name.lower().endswith((".mdf", ".mdif")) or bool(has_block and _VARIABLE.search(head))


def read_mdif(name: str, text: str, how: ReadOptions) -> list[Trace]:
    text = re.sub(r"(?im)!.*|^[ \t]*REM\b.*", "", text)
    traces: list[Trace] = []
    start, line = 0, 1
    for index, block in enumerate(_BLOCK.finditer(text)):
        check_count(name, index)
        labels = {
            STATE if key.lower() == STATE else key: value_of(value)
            for key, value in _VARIABLE.findall(text, start, block.start())
        }
        line += text.count("\n", start, block.start(2))
        if not block[3]:
            raise cut_short(name, line - 1)
        if block[1].upper() != "NDATA":  # noise
            traces += _traces(name, block[2], line, index, labels)
        start = block.start(2)
    chosen = choose_trace(name, list(dict.fromkeys(t.name for t in traces)), how.parameter)
    return [trace for trace in traces if trace.name == chosen]


def _traces(name: str, text: str, line: int, block: int, labels: Labels) -> Iterator[Trace]:
    """The S-parameters of one block, whose % lines name its columns and whose # line has units."""
    unit, kind, form = "hz", "s", "ri"
    if option := re.search(r"(?m)^[ \t]*#(.*)", text):
        unit, kind, form, _ = options_in(name, re.sub(r"(?i)\bAC\b|[()]|\bFC\b.*", " ", option[1]))
    headings = " ".join(re.findall(r"(?m)^[ \t]*%(.*)", text)).split()
    widths = [2 if re.search(r"(?i)\((complex|3)\)", heading) else 1 for heading in headings]
    numbers = number_list(name, re.sub(r"(?m)^[ \t]*[#%].*", "", text), line)
    if not headings or not len(numbers) or len(numbers) % sum(widths):
        raise InputError(
            f"{name}, line {line}: this block's rows do not fit its % line. Export it again."
        )
    if not re.match(r"(?i)f(req\w*)?\b", headings[0]):
        raise cw_sweep(name)
    table = numbers.reshape(-1, sum(widths)).T
    hertz = Column(name, headings[0], unit, table[0]).hertz(ReadOptions())
    for index, heading in enumerate(headings):
        ports = re.fullmatch(r"(?i)([syz])\[?(\d*),?(\d*)]?\(\w+\)|n(\d)(\d)x", heading)
        if ports and (widths[index] == 2 or (ports[4] and index + 1 < len(headings))):
            trace = "".join(filter(None, [ports[1] or kind, *ports.groups()[1:]])).upper()
            values = from_pairs(table[at := sum(widths[:index])], table[at + 1], form)
            yield s_parameter(name, trace, values, hertz, labels=labels, block=block)
