"""Where an analyser's export says outside its headings what its columns hold."""

import re
from collections.abc import Iterator, Sequence

from irsctl.formats.reflections.traces import cut_short

_BEGIN = re.compile(r'(?m)^[ \t"]*BEGIN(?: (\w+?)(?:_DATA)?\b.*|[",; \t]*)$')
_END = re.compile(r'(?m)^[ \t",;]*END\b')


def channels(name: str, text: str) -> Iterator[tuple[str, str, int, list[str] | None]]:
    """The whole text, or each part between Keysight's BEGIN and END lines.

    With each come its channel's name, its first line's number and any headings from above it.
    """
    begins = list(_BEGIN.finditer(text)) if "BEGIN" in text else []
    if not begins:
        yield "", text, 1, None
    above = 0
    for index, begin in enumerate(begins[:64], 1):
        first_line = text.count("\n", 0, begin.start()) + 1
        if not (end := _END.search(text, begin.end())):
            raise cut_short(name, first_line)
        channel = f"{begin[1] or index}:" if len(begins) > 1 else ""
        names = _fieldfox_names(text[above : begin.start()])
        yield channel, text[begin.end() : end.start()], first_line, names
        above = end.end()


def _fieldfox_names(preamble: str) -> list[str] | None:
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


def anritsu_names(names: list[str], above: Sequence[str]) -> list[str]:
    """In FREQ1.GHZ,LOGMAG1,PHASE1.DEG the number is the trace's, which a comment names."""
    if not any(re.fullmatch(r"(?i)FREQ\d+\.[KMG]?HZ", name) for name in names):
        return names
    line = next((line for line in above if re.match(r'"?! ?PARAMETER\b', line)), "")
    parameters = dict(enumerate(re.findall(r"\w+", line.partition("PARAMETER")[2]), 1))

    def renamed(found: re.Match[str]) -> str:
        trace = f"Trc{found[2]}_{parameters.get(int(found[2]), 'data')}"
        return f"{found[1]} {found[3] or ''} {'' if found[1].upper() == 'FREQ' else trace}".strip()

    return [re.sub(r"^([A-Za-z]+)(\d{1,2})(?:\.(\w+))?$", renamed, name) for name in names]
