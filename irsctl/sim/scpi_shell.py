"""A simulated SCPI instrument. Like a real one, it only queues an error for a wrong command."""

import re
import time

import numpy as np

from irsctl.errors import InputError
from irsctl.model.aperture import levels_db
from irsctl.sim.recorder import s21_against_time
from irsctl.sim.rf_bench import Bench
from irsctl.sim.scpi_models import ScpiModel
from irsctl.sim.shells import Shell

_UNDEFINED, _ILLEGAL = '-113,"Undefined header"', '-224,"Illegal parameter value"'
_PARAMETER = "S[12][12]"
_SWEEP_TYPE, _SWEEP_TIME = "SENS1:SWE:TYPE", "SENS1:SWE:TIME"
_LONGEST_WAIT_S = 60
# Sweeps at one frequency, and the ends of their x axes: seconds, point numbers, dBm and degrees.
_OTHER_AXES = {"CW": (0, 0.01), "POIN": (1, 201), "POW": (0, 10), "PHAS": (0, 180)}


class _ScpiCommandError(Exception):
    """A command was wrong. The argument is its entry for the error queue."""


class ScpiShell(Shell):
    """Its trace changes only on a trigger that it is armed for. S11 and S22 are 0."""

    _END = b"\n"

    def __init__(self, bench: Bench, model: ScpiModel) -> None:
        super().__init__(bench)
        self.identity, self.facts, self._model = model.identity, dict(model.facts), model
        hertz = f"{bench.frequencies_hz[0]:.0f}", r"[\d.E+]+"
        own = {f"{model.sense}FREQ:{end}": hertz for end in ("STAR", "STOP")}
        own[f"{model.sense}SWE:POIN"] = "1", r"\d+"
        self._sweep_headers = list(own)
        if not model.define:
            own |= {f"{model.traces}{number}:DEF": ("S11", _PARAMETER) for number in (1, 2)}
            self.facts[f"{model.traces}:COUN"] = "2"
        self._allowed = {header: allowed for header, (_, allowed) in (model.settings | own).items()}
        self.settings = {header: preset for header, (preset, _) in (model.settings | own).items()}
        self.named, self.selected = {"Trc1": "S11"}, "Trc1" if model.define else "2"
        self.errors: list[str] = []
        self._trace = np.zeros(1, complex)
        self._recording_since: float | None = None  # the start of a sweep against time
        self._calibrated: tuple[float, float, str | None] | None = None

    def calibrate(self) -> None:
        """Turn the error correction on for the present sweep, as a user's calibration does."""
        start, stop, _ = self._stimulus()
        self._calibrated = start, stop, self.settings.get(_SWEEP_TYPE)
        self.settings[self._model.correction] = "1"

    def _is_within_calibration(self) -> bool:
        if not self._calibrated:
            return False
        (low, high, sweep_type), (start, stop, _) = self._calibrated, self._stimulus()
        return low <= start and stop <= high and sweep_type == self.settings.get(_SWEEP_TYPE)

    def _stimulus(self) -> tuple[float, float, float]:
        """The first and the last frequency in hertz, and the number of points."""
        start, stop, points = (float(self.settings[header]) for header in self._sweep_headers)
        if self.settings.get(_SWEEP_TYPE) in _OTHER_AXES:
            start = stop = float(self.settings["SENS1:FREQ:CW"])
        return start, stop, points

    def _execute(self, line: str) -> bytes:
        """A header after a semicolon starts from the root only with a colon."""
        answers, path = [], ""
        for part in filter(None, map(str.strip, line.split(";"))):
            command = part[1:] if part[0] == ":" else part if part[0] == "*" else path + part
            if part[0] != "*":
                path = re.sub(r"[^:]*$", "", command.partition(" ")[0])
            try:
                answers.append(self._command(command))
            except _ScpiCommandError as error:
                self.errors[20:] = [str(error)]
        given = [
            one.encode() if isinstance(one, str) else one for one in answers if one is not None
        ]
        return b";".join(given) + b"\n" if given else b""

    def _command(self, command: str) -> str | bytes | None:
        model, upper = self._model, command.upper()
        header, _, value = upper.partition(" ")
        if upper == "*OPC?":
            self._finish_recording()
        known = {"*IDN": self.identity, "*OPC": "1"} | self.facts | self.settings
        if upper.endswith("?") and upper[:-1] in known:
            return known[upper[:-1]]
        if upper == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if not model.frequencies and (answer := self._as_a_meter(upper)):
            return answer
        if upper in (model.data, model.frequencies):
            return self._data(upper == model.data)
        if upper == "*CLS":
            self.errors.clear()
        elif re.fullmatch(model.trigger, upper):
            self._trigger()
        elif header in self.settings:
            self._set(header, value)
        elif model.define and header.startswith(f"{model.traces}:"):
            return self._on_named_traces(header.rpartition(":")[2], command.partition(" ")[2])
        elif upper != "*WAI":
            raise _ScpiCommandError(_UNDEFINED)
        return None

    def _as_a_meter(self, command: str) -> str | None:
        is_running = self.settings["INIT:CONT"] == "1"
        if command == "READ?":
            if is_running and not self._model.reads_while_running:
                raise _ScpiCommandError('-213,"Init ignored"')
            if self.settings.get("TRIG:SOUR", "IMM") != "IMM":
                raise _ScpiCommandError('-214,"Trigger deadlock"')
            self._sweep()
        elif command == "FETC?":
            if is_running:  # or else it gives its last result again
                self._sweep()
        elif not re.fullmatch(self._model.data.removesuffix("?") + r"\?", command):
            return None
        return f"{levels_db(self._trace[0]):+.8E}"

    def _set(self, header: str, value: str) -> None:
        if not re.fullmatch(self._allowed[header], value):
            raise _ScpiCommandError(_ILLEGAL)
        self.settings[header] = {"ON": "1", "OFF": "0"}.get(value, value)
        if header == _SWEEP_TIME:
            self.settings[f"{_SWEEP_TIME}:AUTO"] = "0"
        start, stop, _ = self._sweep_headers
        if header in (start, stop):
            self.settings[header] = f"{np.clip(float(value), *self.range_hz):.0f}"
            if float(self.settings[start]) > float(self.settings[stop]):
                self.settings[start] = self.settings[stop] = self.settings[header]
        if self._model.drops_correction and not self._is_within_calibration():
            self.settings[self._model.correction] = "0"
            if header == self._model.correction and value in ("1", "ON"):
                raise _ScpiCommandError('-221,"Settings conflict"')

    def _on_named_traces(self, action: str, arguments: str) -> str | None:
        name, _, parameter = re.sub("['\"]", "", arguments).partition(",")
        if action == "SEL?":
            return f"'{self.selected}'"
        if action == "CAT?":
            return "'" + ",".join(map(",".join, self.named.items())) + "'"
        if action == self._model.define:
            is_doubled = name in self.named and action == "EXT"  # where SDEF replaces it
            if is_doubled or not re.fullmatch(_PARAMETER, parameter):
                raise _ScpiCommandError(_ILLEGAL)
            self.named[name] = parameter
        elif action not in ("SEL", "DEL"):
            raise _ScpiCommandError(_UNDEFINED)
        elif name not in self.named:
            raise _ScpiCommandError(_ILLEGAL)
        elif action == "SEL":
            self.selected = name
        else:
            del self.named[name]
            self.selected = "" if name == self.selected else self.selected
        return None

    def _trigger(self) -> None:
        if not self._model.armed.items() <= self.settings.items():
            raise _ScpiCommandError('-211,"Trigger ignored"')
        if "SENS1:SWE:MODE" in self.settings:
            self.settings["SENS1:SWE:MODE"] = "HOLD"
        if self._recording_s:
            self._recording_since = time.perf_counter()
        else:
            self._sweep()

    @property
    def _recording_s(self) -> float:
        """The length of a CW sweep whose time was set, and which therefore takes real time."""
        settings = self.settings
        is_timed = settings.get(_SWEEP_TYPE) == "CW" and settings.get(f"{_SWEEP_TIME}:AUTO") == "0"
        return min(float(settings[_SWEEP_TIME]), _LONGEST_WAIT_S) if is_timed else 0

    def _finish_recording(self) -> None:
        started, self._recording_since = self._recording_since, None
        if started is not None:
            hertz, _, points = self._stimulus()
            self._swept(hertz, hertz, 1)
            time.sleep(max(0, started + self._recording_s - time.perf_counter()))
            times = started + np.linspace(0, self._recording_s, int(min(points, 100_001)))
            self._trace = s21_against_time(self._bench, times, {})

    def _sweep(self) -> None:
        try:
            fresh = self._swept(*self._stimulus())
        except InputError:
            raise _ScpiCommandError('-222,"Data out of range"') from None
        averages = self.settings.get("SENS1:AVER") == "1"
        averages |= self.settings.get("SENS:AVER:COUN", "1") != "1"
        is_mixed = averages and len(fresh) == len(self._trace)
        self._trace = (self._trace + fresh) / 2 if is_mixed else fresh

    def _data(self, of_trace: bool) -> bytes:
        settings, model = self.settings, self._model
        start, stop, points = self._stimulus()
        first, last = _OTHER_AXES.get(settings.get(_SWEEP_TYPE, ""), (start, stop))
        values = np.linspace(first, self._recording_s or last, int(min(points, 100_001)))
        if of_trace:
            numbered = settings.get(f"{model.traces}{self.selected}:DEF")
            if not (parameter := self.named.get(self.selected, numbered)):
                raise _ScpiCommandError('-227,"No measurement is selected"')
            values = (self._trace * (parameter in ("S21", "S12"))).view(float)
        if settings.get("FORM", settings.get("FORM:DATA", "")).startswith("ASC"):
            return ",".join(f"{value:+.11E}" for value in values).encode()
        data = values.astype(">f8" if settings.get("FORM:BORD") == "NORM" else "<f8").tobytes()
        return b"#%d%d%s" % (len(str(len(data))), len(data), data)
