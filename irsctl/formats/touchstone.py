"""Readings from Touchstone 1 and 2 files, through scikit-rf's text reader.

Never `skrf.Network(path)`: it tries to unpickle the file, which runs any code in it.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.errors import InputError, warn
from irsctl.formats.reflection_lists import Readings, ReadOptions
from irsctl.formats.tables import choose_trace
from irsctl.support.extras import require

_OPTION_LINE = re.compile(r"(?im)^[ \t]*#[ \t]*([kmg]?hz|[syzgh])[ \t]+(\S+[ \t]+)*(ri|ma|db)\b")
_SUFFIX = re.compile(r"(?i)\.[syzgh](\d{1,2})p|\.ts")


def is_touchstone(name: str, text: str) -> bool:
    return bool(_SUFFIX.fullmatch(Path(name).suffix) or _OPTION_LINE.search(text[:20_000]))


def read_touchstone(name: str, text: str, how: ReadOptions) -> Readings:
    file = _parse(name, text, how)
    if file.parameter not in ("s", "z"):  # scikit-rf misscales the Y-parameters of version 1
        raise InputError(
            f"{name}: it holds {file.parameter.upper()}-parameters of a circuit, and no reflection "
            "data. Export S-parameters instead."
        )
    if not (np.isfinite(file.s).all() and np.isfinite(file.f).all()):
        raise InputError(f"{name}: a value is not a finite number. Measure it again.")
    if file.f.min() < 1e4 or file.f.max() > 1e13:
        raise InputError(
            f"{name}: its first column runs from {file.f.min():g} to {file.f.max():g}, which are "
            "not radio frequencies in hertz. A CW or time sweep holds no reflection data against "
            "frequency; export a frequency sweep."
        )
    if file.parameter != "s":
        ohms = file.z0[0, 0].real
        warn(
            f"{name}: its {file.parameter.upper()}-parameters are turned into S for {ohms:g} ohms."
        )
    ports = range(file.s.shape[1])
    every = {f"S{out + 1}{into + 1}": file.s[:, out, into] for out in ports for into in ports}
    # Some programs fill what they did not measure with zeros, or with -200 dB or less.
    traces = {key: values for key, values in every.items() if np.abs(values).max() > 1e-10}
    if not traces:
        raise InputError(f"{name}: every value is zero, so it holds no reflection data.")
    trace = choose_trace(name, list(traces), how.parameter)
    return Readings(name, traces[trace], frequencies_hz=file.f.round(3), trace=trace)


def _parse(name: str, text: str, how: ReadOptions) -> Any:
    require("lab", "Reading Touchstone files", "skrf")
    from skrf.io.touchstone import Touchstone

    lines = {
        number: content
        for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), 1)
        if (content := line.partition("!")[0].strip())
    }
    data = {n: line for n, line in lines.items() if not line.startswith(("#", "["))}
    if not any("." in line for line in data.values()):
        data = {number: line.replace(",", ".") for number, line in data.items()}
    if not data:
        raise InputError(f"{name}: it holds no data. Export it again.")
    suffix = _SUFFIX.fullmatch(Path(name).suffix)
    widths = {number: len(line.split()) for number, line in data.items()}
    ports = int(suffix[1]) if suffix and suffix[1] else {3: 1, 9: 2}.get(max(widths.values()), 1)
    ordered = list((lines | data).values())
    if not any(line.lower().startswith("[version") for line in ordered):
        ordered = [line for line in ordered if line.startswith("#")]
        ordered = ordered or [_option_line(name, how)]
        ordered += _version_1_rows(name, data, widths, ports)
    elif re.search(r"(?i)\[matrix format]\s*(lower|upper)", text):
        # Half a matrix has no order, and with the other one scikit-rf leaves values unset.
        ordered = [line.replace("21_12", "12_21") for line in ordered]
        ordered.insert(1, "[Two-Port Data Order] 12_21")
    stream = io.StringIO("\n".join(ordered) + "\n")
    stream.name = f"data.s{ports}p"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = Touchstone(stream)
        if not len(file.f) or len(file.f) != (file.frequency_nb or len(file.f)):
            raise ValueError(f"it has {len(file.f)} of {file.frequency_nb} frequencies")
    except Exception as error:  # the reader's own errors are of many kinds
        raise InputError(
            f"{name}: this is not a whole Touchstone file ({error}). Export it again."
        ) from error
    return file


def _option_line(name: str, how: ReadOptions) -> str:
    if not how.frequency_unit or not how.magnitude_unit or how.phase_unit == "rad":
        raise InputError(
            f"{name}: its # line is missing. Add one such as '# GHz S RI R 50'; or, for magnitudes "
            "and degrees, give --frequency-unit and --magnitude-unit."
        )
    return f"# {how.frequency_unit} S {'DB' if how.magnitude_unit == 'db' else 'MA'} R 50"


def _version_1_rows(
    name: str, data: dict[int, str], widths: dict[int, int], ports: int
) -> list[str]:
    """In rising order: a falling frequency would pass for the start of noise data."""
    if ports > 2:
        return list(data.values())
    rows: list[tuple[float, str]] = []
    noise_from = max((n for n, width in widths.items() if width != 5), default=0) + 1
    has_noise = ports == 2 and sum(number >= noise_from for number in data) > 1
    for number, line in data.items():
        try:
            values = [float(cell) for cell in line.split()]
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}. Correct it.") from error
        if has_noise and number >= noise_from and rows and values[0] <= max(rows)[0]:
            break  # noise data, which starts again from a lower frequency
        if len(values) != 1 + 2 * ports**2:
            raise InputError(
                f"{name}, line {number}: there are {len(values)} numbers, but {ports} port(s) "
                f"need {1 + 2 * ports**2}. Check the file's suffix, and that it is whole."
            )
        rows.append((values[0], line))
    return [line for _, line in sorted(rows)]
