"""Traces from Touchstone 1 and 2 files, through scikit-rf's text reader.

Never `skrf.Network(path)`: it tries to unpickle the file, which runs any code in it.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.native.tabulation import RADIO_HZ
from irsctl.formats.reflections.options import ReadOptions
from irsctl.formats.reflections.traces import HEAD, Trace, choose_trace, cw_sweep, s_parameter
from irsctl.support.extras import require

_LEAST_SWEEP_END_HZ = 1e7  # a sweep from about 0 Hz that ends lower is one of times
_OPTION = r"(?:[kmgt]?hz|[syzgh]|ri|ma|db|r ?[\d.]+)\b[ \t]*"
_OPTION_LINE = re.compile(
    rf"(?im)^[ \t]*#[ \t]*(?=.*\b(ri|ma|db|r ?\d+)\b)({_OPTION}){{2,}}(!.*)?$"
)
_SUFFIX = re.compile(r"(?i)\.[syzgh](\d{1,2})p|\.ts")


def is_touchstone(name: str, text: str) -> bool:
    return bool(_SUFFIX.fullmatch(Path(name).suffix) or _OPTION_LINE.search(text[:HEAD]))


def read_touchstone(name: str, text: str, how: ReadOptions) -> list[Trace]:
    file, modes = _parse(name, text, how)
    if file.parameter not in ("s", "z"):  # scikit-rf misscales the Y-parameters of version 1
        raise InputError(
            f"{name}: it holds {file.parameter.upper()}-parameters of a circuit, and no reflection "
            "data. Export S-parameters instead."
        )
    if not (np.isfinite(file.s).all() and np.isfinite(file.f).all()):
        raise InputError(f"{name}: a value is not a finite number. Measure it again.")
    _check_sweep(name, text, file.f)
    if file.parameter != "s":
        ohms = file.z0[0, 0].real
        warn(
            f"{name}: its {file.parameter.upper()}-parameters are turned into S for {ohms:g} ohms."
        )
    ports = range(file.s.shape[1])
    every = {_trace_name(out, into, modes): file.s[:, out, into] for out in ports for into in ports}
    # Some programs fill what they did not measure with zeros, or with -200 dB or less.
    traces = {key: values for key, values in every.items() if np.abs(values).max() > 1e-10}
    if not traces:
        raise InputError(f"{name}: every value is zero, so it holds no reflection data.")
    trace = choose_trace(name, list(traces), how.parameter)
    radio = file.f >= RADIO_HZ[0]  # a solver may start at 0 Hz, and an analyser at 9 kHz
    return [s_parameter(name, trace, traces[trace][radio], file.f[radio].round(3))]


def options_in(name: str, line: str) -> tuple[str, str, str, str]:
    """The frequency unit, the kind of parameter, the form and the ohms of an option line.

    The line may omit any of them, and have them in any order.
    """
    fields = {"unit": "ghz", "kind": "s", "form": "ma", "ohms": "50"}
    line = line.lstrip("#").lower()
    if ohms := re.search(r"\br ?((?:\s*\(?\d[\d.,e+j-]*\)?)+)", line):
        fields["ohms"], line = ohms[1].split()[0].replace(",", "."), line.replace(ohms[0], " ")
    if (words := line.split()).count("s") > 1 or {"sec", "ms", "us", "ns", "dbm"} & {*words}:
        raise cw_sweep(name)
    for word in words:
        kinds = {"unit": "[kmg]?hz", "kind": "[syzgh]", "form": "ri|ma|db"}
        if key := next((key for key, form in kinds.items() if re.fullmatch(form, word)), None):
            fields[key] = word
        elif word not in ("r", "ohm", "ohms"):
            raise InputError(
                f"{name}: '{word:.20}' does not belong on its # line. Write that as in "
                "'# GHz S RI R 50', and start a note with !."
            )
    return fields["unit"], fields["kind"], fields["form"], fields["ohms"]


def _check_sweep(name: str, text: str, hertz: np.ndarray) -> None:
    """A CW sweep repeats one frequency, or has times in place of frequencies."""
    says_cw = re.search(r"(?im)^\s*!.*\b(cw (freq|time)|time sweep)", text[:HEAD])
    are_times = hertz.min() < RADIO_HZ[0] and (says_cw or hertz.max() < _LEAST_SWEEP_END_HZ)
    if are_times or hertz.min() < 0 or (len(hertz) > 2 and np.ptp(hertz) == 0):
        raise cw_sweep(name)
    if hertz.max() > RADIO_HZ[1]:
        raise InputError(f"{name}: {hertz.max():g} Hz is no radio frequency. Check its # line.")


def _trace_name(out: int, into: int, modes: list[str]) -> str:
    """In a mixed-mode file, SDD11 is the first differential port's reflection."""
    if not modes:
        return f"S{out + 1}{into + 1}"
    numbers = "".join(str(modes[: port + 1].count(modes[port])) for port in (out, into))
    return f"S{modes[out]}{modes[into]}{numbers}"


def _parse(name: str, text: str, how: ReadOptions) -> tuple[Any, list[str]]:
    """scikit-rf's reading of the file, and each port's mode (D, C or S) if modes are mixed."""
    require("lab", "Reading Touchstone files", "skrf")
    from skrf.io.touchstone import Touchstone

    lines = _content(text)
    option = next((line for line in lines.values() if line.startswith("#")), None)
    option = "# {} {} {} R {}".format(*options_in(name, option or _option_line(name, how)))
    data = {n: line for n, line in lines.items() if not line.startswith(("#", "["))}
    if not any("." in line for line in data.values()):
        data = {number: line.replace(",", ".") for number, line in data.items()}
    if not data:
        raise InputError(f"{name}: it holds no data. Export it again.")
    suffix = _SUFFIX.fullmatch(Path(name).suffix)
    widths = {number: len(line.split()) for number, line in data.items()}
    ports = int(suffix[1]) if suffix and suffix[1] else {3: 1, 9: 2}.get(max(widths.values()), 1)
    plain = "\n".join(lines.values()) if "[" in text else ""
    mixed = re.search(r"(?im)^\[mixed-mode order]([^\[]*)", plain)
    modes = re.findall(r"[DCS](?=\d)", mixed[1].upper()) if mixed else []
    if re.search(r"(?im)^\[version", plain):
        ordered = _version_2_lines(list((lines | data).values()), option)
    else:
        ordered = [option, *_version_1_rows(name, data, widths, ports)]
    stream = io.StringIO("\n".join(ordered) + "\n")
    stream.name = f"data.s{ports}p"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = Touchstone(stream)
        if not len(file.f) or len(file.f) != (file.frequency_nb or len(file.f)):
            raise ValueError(f"it has {len(file.f)} of {file.frequency_nb} frequencies")
        if mixed and len(modes) != file.s.shape[1]:
            raise ValueError("its [Mixed-Mode Order] does not name each port")
    except Exception as error:  # the reader's own errors are of many kinds
        raise InputError(
            f"{name}: this is not a whole Touchstone file ({error}). Export it again."
        ) from error
    return file, modes


def _content(text: str) -> dict[int, str]:
    """The lines without comments, by number. A frequency alone on its line joins the next line."""
    lines: dict[int, str] = {}
    is_information, keyword, alone = False, "", None
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), 1):
        if not (line := line.partition("!")[0].strip()):
            continue
        if line[0] == "[":
            keyword, alone = line.lower(), None
            if "information]" in keyword:
                is_information = keyword.startswith("[begin")
                continue
        if is_information:
            continue
        if alone and line[0] != "#":
            lines[alone] += f" {line}"
            alone = None
            continue
        lines[number] = line
        if (
            line[0] not in "#["
            and keyword in ("", "[network data]")
            and len(line.split(None, 1)) == 1
        ):
            alone = number
    return lines


def _version_2_lines(lines: list[str], option: str) -> list[str]:
    """The lines in the forms that scikit-rf reads rightly. It would reorder mixed-mode ports."""
    skipped = re.compile(r"(?i)#|\[version|\[mixed-mode|[dcs]\d")
    lines = ["[Version] 2.0", option, *(line for line in lines if not skipped.match(line))]
    if re.search(r"(?im)^\[matrix format]\s*(lower|upper)", "\n".join(lines)):
        # Half a matrix has no order, and with the other one scikit-rf leaves values unset.
        lines = [line.replace("21_12", "12_21") for line in lines]
        lines.insert(1, "[Two-Port Data Order] 12_21")
    return lines


def _option_line(name: str, how: ReadOptions) -> str:
    """An option line from the user's options, for a file that has none."""
    if not how.frequency_unit or not how.magnitude_unit or how.phase_unit == "rad":
        raise InputError(
            f"{name}: its # line is missing. Add one such as '# GHz S RI R 50'; or, for magnitudes "
            "and degrees, give --frequency-unit and --magnitude-unit."
        )
    return f"# {how.frequency_unit} S {'DB' if how.magnitude_unit == 'db' else 'MA'} R 50"


def _version_1_rows(
    name: str, data: dict[int, str], widths: dict[int, int], ports: int
) -> list[str]:
    """The rows by rising frequency, since scikit-rf takes a fall for the start of noise data."""
    if ports > 2:
        return list(data.values())
    rows: list[tuple[float, str]] = []
    noise_from = max((n for n, width in widths.items() if width != 5), default=0) + 1
    for number, line in data.items():
        try:
            values = [float(cell) for cell in line.split()]
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}. Correct it.") from error
        if ports == 2 and number >= noise_from and rows and values[0] <= max(rows)[0]:
            break  # noise data, which starts again from a lower frequency
        if len(values) != 1 + 2 * ports**2:
            raise InputError(
                f"{name}, line {number}: there are {len(values)} numbers, but {ports} port(s) "
                f"need {1 + 2 * ports**2}. Check the file's suffix, and that it is whole."
            )
        rows.append((values[0], line))
    return [line for _, line in sorted(rows)]
