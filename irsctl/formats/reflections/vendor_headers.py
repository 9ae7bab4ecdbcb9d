"""How each analyser and field solver heads its columns. A new vendor is a row of `VENDORS`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Vendor(NamedTuple):
    """One vendor's rules. Files rarely name their maker, so every row is tried on every file."""

    name: str
    trace: str = ""  # a pattern for a trace's name, in a heading in lower case
    respelling: tuple[str, str] | None = None  # a pattern in a heading, and its plain spelling
    run_number: str = ""  # a pattern that shows a number in brackets to be a run, and no state
    copy_suffix: str = ""  # a pattern for what numbers a trace's repeats; the first has none
    # The headings, from the text above a BEGIN line.
    from_preamble: Callable[[str], list[str] | None] | None = None
    # The headings, from the file's own and the lines above them.
    completed: Callable[[list[str], Sequence[str]], list[str]] | None = None


def _fieldfox_names(preamble: str) -> list[str] | None:
    """A FieldFox has no row of headings, but comments such as `! DATA Freq,S11` and `! DATA UNIT
    dB`.
    """

    def entry(key: str) -> list[str]:
        found = re.search(rf'(?m)^"?! ?{key} (?!UNIT)(.*)', preamble)
        return (
            [cell for cell in re.split(r'\s*[,;\t"]\s*', found[1].strip()) if cell] if found else []
        )

    if len(columns := entry("DATA")) < 2:
        return None
    parts = entry("XDATA UNIT") + entry("YDATA UNIT") or entry("DATA UNIT") or [""]
    axis = " ".join([columns[0], *entry("FREQ UNIT")])
    if not entry("XDATA UNIT") and len(parts) == len(columns) - 1:
        return [axis, *(f"{trace} {unit}" for trace, unit in zip(columns[1:], parts, strict=True))]
    return [axis, *(f"{trace} {part}" for trace in columns[1:] for part in parts)]


def _anritsu_names(names: list[str], above: Sequence[str]) -> list[str]:
    """In FREQ1.GHZ,LOGMAG1,PHASE1.DEG the number is that of a trace, which a comment names."""
    if not any(re.fullmatch(r"(?i)FREQ\d+\.[KMG]?HZ", name) for name in names):
        return names
    line = next((line for line in above if re.match(r'"?! ?PARAMETER\b', line)), "")
    parameters = dict(enumerate(re.findall(r"\w+", line.partition("PARAMETER")[2]), 1))

    def renamed(found: re.Match[str]) -> str:
        trace = f"Trc{found[2]}_{parameters.get(int(found[2]), 'data')}"
        return f"{found[1]} {found[3] or ''} {'' if found[1].upper() == 'FREQ' else trace}".strip()

    return [re.sub(r"^([A-Za-z]+)(\d{1,2})(?:\.(\w+))?$", renamed, name) for name in names]


VENDORS = (
    Vendor("Keysight PNA", trace=r"^[^,()]+,\d+(?=\s*\(\w+\)$)"),  # A,1(REAL)
    Vendor("Keysight FieldFox", from_preamble=_fieldfox_names),
    Vendor("Rohde & Schwarz", trace=r"trc\d+_[a-z0-9]+"),  # re:Trc1_S11
    Vendor("Anritsu", completed=_anritsu_names),
    Vendor("COMSOL", respelling=(r"(?i)s-parameter(, db)?, (\d\d) component", r"S\2\1")),
    Vendor(
        "HFSS",
        trace=r"(?<![a-z])[szy]t?\([^()]*,[^()]*\)",  # S(FloquetPort1:1,FloquetPort1:1)
        respelling=(r"(?i)(?<=db)[12]0(?=\()|\(\d+ ?ohms?\)", ""),  # dB20(...); a reference
        copy_suffix=r"(?<=\))_\d+",  # dB(S(1,1))_1
    ),
    Vendor(
        "CST",
        trace=r"sz(?:max|min)\(\d+\),z(?:max|min)\(\d+\)",
        respelling=(r"(?<=S\d,\d)_(\d+)", r" (\1)"),  # S1,1_2 is a copied curve
        run_number=r"\d\)?,\S*\d\)? \(",  # S1,1 (2)
    ),
)
_PLAIN_TRACE = r"(?:s|(?<![a-z])[zy])_?\d,?\d(?!\d)"  # S11, S1,1 or Z_21
TRACE_NAME = re.compile("|".join([*(one.trace for one in VENDORS if one.trace), _PLAIN_TRACE]))
RUN_NUMBER = re.compile("|".join(one.run_number for one in VENDORS if one.run_number))


def respelled(heading: str) -> str:
    for pattern, spelling in (one.respelling for one in VENDORS if one.respelling):
        heading = re.sub(pattern, spelling, heading)
    return heading


def original_of(heading: str) -> str:
    """The heading of the trace that this one repeats."""
    return re.sub("|".join(one.copy_suffix for one in VENDORS if one.copy_suffix), "", heading)


def completed(names: list[str], above: Sequence[str]) -> list[str]:
    for complete in (one.completed for one in VENDORS if one.completed):
        names = complete(names, above)
    return names


def names_in_preamble(text: str) -> list[str] | None:
    found = (one.from_preamble(text) for one in VENDORS if one.from_preamble)
    return next(filter(None, found), None)
