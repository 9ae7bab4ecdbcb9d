"""Network analysers that speak SCPI."""

from contextlib import suppress

import numpy as np

from irsctl.errors import DeviceError, warn
from irsctl.instruments.dialects import (
    CW_SWEEPS,
    DIALECTS,
    FREQUENCY_SWEEPS,
    TRACE,
    Dialect,
    dialect_of,
)
from irsctl.instruments.instrument import Borrowed, InstrumentSettings, describe_sweep
from irsctl.instruments.visa import LONGER, NEXT_ERROR, NoAnswerError, Visa
from irsctl.model.markers import MAX_READING
from irsctl.support.arrays import Complexes, Floats

_SWEEPS = 4  # for one reading: error correction sweeps from each port
_AFTER_FAULT_S = 2.0  # to wait for the restoring
_MEASURE_AGAIN = "Remove its cause, and measure again"


class ScpiAnalyser(Borrowed):
    """Each setting is read before it is changed, and put back on closing."""

    def __init__(self, address: str, sweep: InstrumentSettings) -> None:
        super().__init__(address)
        self._visa = visa = Visa(address, sweep.timeout_s)
        self.name = f"{visa.identity} {sweep.parameter.upper()}"
        self._undoing: list[str] = []
        self._watched: list[str] = []  # the queries of all that a reading relies on
        self._sweep_s = 0.0
        self._is_cw = False
        with self._in_use():
            self._dialect = self._known_dialect(sweep.dialect)
            self._set_up(sweep)

    def __call__(self) -> Complexes:
        with self._in_use():
            self._sweep()
            return self._checked_trace()

    def _checked_trace(self) -> Complexes:
        """The last sweep's data, unless an error or a changed setting speaks against them."""
        visa, dialect = self._visa, self._dialect
        # Before the data: one that has lost our trace or its format would not answer for it.
        *settings, error = visa.ask_all([*self._watched, NEXT_ERROR])
        self._refuse(error, "during a sweep", _MEASURE_AGAIN)
        for query, now, then in zip(self._watched, settings, self._settings, strict=True):
            if now != then:
                raise self._changed(f"{query} gives {now[:40]} instead of {then}")
        values = visa.numbers(dialect.data, dialect.is_binary)
        self._check_frequencies(frequencies_hz := self._frequencies_hz())
        self._refuse(visa.ask(NEXT_ERROR), "with its data", _MEASURE_AGAIN)
        if len(values) != 2 * len(frequencies_hz) or not (np.abs(values) < MAX_READING).all():
            raise DeviceError(
                f"{visa.address}: its trace has missing or invalid points. Look for an overload."
            )
        return values.view(np.complex128)

    def _check_frequencies(self, frequencies_hz: Floats) -> None:
        if not np.array_equal(frequencies_hz, self.frequencies_hz):
            now, then = map(describe_sweep, (frequencies_hz, self.frequencies_hz))
            raise self._changed(f"it sweeps {now} instead of {then}")

    def _known_dialect(self, named: str | None) -> Dialect:
        """Identify the analyser's dialect. No setting is written before this."""
        visa = self._visa
        if not (dialect := DIALECTS[named] if named else dialect_of(visa.identity)):
            raise DeviceError(
                f"{visa.address}: '{visa.identity[:80]}' is no network analyser that irsctl knows, "
                "so it was left alone. For a power meter or a spectrum analyser, give the query "
                "that reads it (--query). For a network analyser, give its dialect (--dialect): "
                f"one of {', '.join(DIALECTS)}."
            )
        if dialect.mode:
            header, wanted = dialect.mode
            if (mode := visa.ask(f"{header}?").strip("'\"")) != wanted:
                raise DeviceError(
                    f"{visa.address}: it is in the mode {mode[:20]}, so it was left alone. Choose "
                    f"{wanted} on it, or read one number with query (--query)."
                )
        return dialect

    def _set_up(self, sweep: InstrumentSettings) -> None:
        visa, dialect = self._visa, self._dialect
        visa.write("*CLS")
        self._show(sweep.parameter.upper())
        for setting in dialect.settings:
            self._change(setting)
        correction = self._watch(f"{dialect.correction}?")
        was_corrected = _means(correction or "OFF", "ON")
        if sweep.span or sweep.dwell_s:
            if was_corrected:  # undone last, since it only turns on within the calibrated sweep
                self._undoing.append(f"{dialect.correction} {correction}")
            self._set_sweep(sweep)
        fix = "Check the parameter and the span against its ports and range"
        self._refuse(visa.ask(NEXT_ERROR), "in the set-up", fix)
        self._check_sweep_type()
        self._sweep_s = self._stated_sweep_s()
        self._sweep()
        *self._settings, error = visa.ask_all([*self._watched, NEXT_ERROR])
        self._refuse(error, "in the first sweep", fix)
        held = dict(zip(self._watched, self._settings, strict=True))
        for header, wanted in dialect.settings:
            if not _means(now := held.get(f"{header}?", wanted), wanted):
                warn(
                    f"{visa.address}: {header} is {now[:40]}, though it was set to {wanted}. "
                    "Readings may be stale or averaged. Set it on the instrument."
                )
        if was_corrected and not _means(held[f"{dialect.correction}?"], "ON"):
            warn(
                f"{visa.address}: it turned its error correction off for this sweep, so the "
                "readings are uncorrected. The correction is turned on again afterwards. For "
                "corrected readings, calibrate it for this sweep and leave out span (--span)."
            )
        self.frequencies_hz = swept = self._frequencies_hz()
        if not (len(swept) and (swept > 0).all() and (swept < 1e13).all()):
            raise DeviceError(
                f"{visa.address}: its frequencies make no sense. Check the dialect, and that its "
                "x axis shows frequency."
            )
        asked = np.linspace(*sweep.span, sweep.points) if sweep.span else swept
        if len(swept) != len(asked) or not np.allclose(swept, asked, 1e-6):
            warn(
                f"{visa.address}: it sweeps {describe_sweep(swept)}, not {describe_sweep(asked)} "
                "as asked. The readings carry its own frequencies. Check its range."
            )

    def _set_sweep(self, sweep: InstrumentSettings) -> None:
        assert sweep.span
        prefix = self._dialect.prefix
        if self._dialect.has_sweep_type:
            self._change((f"{prefix}SWE:TYPE", "LIN"))
        self._change((f"{prefix}SWE:POIN", str(sweep.points)))
        start, stop = (
            (f"{prefix}FREQ:{end}", f"{hertz:.0f}")
            for end, hertz in zip(("STAR", "STOP"), sweep.span, strict=True)
        )
        self._change(start, stop, start)  # either end may be held back by the other

    def _check_sweep_type(self) -> None:
        """Only in a frequency sweep does the x axis hold hertz."""
        prefix = self._dialect.prefix
        sweep_type = self._watch(f"{prefix}SWE:TYPE?") if self._dialect.has_sweep_type else None
        if sweep_type is None or any(_means(sweep_type, one) for one in FREQUENCY_SWEEPS):
            return
        self._is_cw = any(_means(sweep_type, one) for one in CW_SWEEPS)
        if not (self._is_cw and self._watch(f"{prefix}FREQ:CW?")):
            raise DeviceError(
                f"{self._visa.address}: its sweep type is {sweep_type[:20]}, whose points irsctl "
                "cannot assign to frequencies. Choose a frequency sweep on it, or give span "
                "(--span)."
            )

    def _frequencies_hz(self) -> Floats:
        """The frequency of each point. A CW sweep has the same one throughout."""
        visa, dialect = self._visa, self._dialect
        x_axis = visa.numbers(dialect.frequencies, dialect.is_binary)
        if self._is_cw:
            return np.full(len(x_axis), self._number(f"{dialect.prefix}FREQ:CW?")).round(3)
        return x_axis.round(3)

    def _watch(self, query: str) -> str | None:
        """Its answer, which is then checked after each sweep. None if the model lacks the query."""
        visa = self._visa
        self._refuse(visa.ask(NEXT_ERROR), "in the set-up", "Check the parameter and the dialect")
        answer = visa.ask_if_known(query)
        if answer is not None and query not in self._watched:
            self._watched.append(query)
        return answer

    def _show(self, parameter: str) -> None:
        """Make the selected trace show the parameter."""
        visa, traces = self._visa, self._dialect.traces
        if not (define := self._dialect.define):
            for number in range(1, int(self._number(f"{traces}:COUN?") or 1) + 1):
                self._change((f"{traces}{number}:DEF", parameter))
            return
        selected = visa.ask_if_known(f"{traces}:SEL?")
        if selected and selected.strip("'\"") not in ("", TRACE.strip("'")):
            self._undoing.append(f"{traces}:SEL {selected}")
        self._undoing.append(f"{traces}:DEL {TRACE}")
        # One may be left from a run that was killed. Deleting one that is not there is an error.
        for command in (f"{traces}:DEL {TRACE}", "*CLS", define.format(parameter)):
            visa.write(command)
        visa.write(f"{traces}:SEL {TRACE}")
        if selected is not None:
            self._watched.append(f"{traces}:SEL?")
        if visa.ask_if_known(f"{traces}:CAT?"):  # each trace's name and parameter
            self._watched.append(f"{traces}:CAT?")

    def _change(self, *settings: tuple[str, str]) -> None:
        """Change settings. All of the old values are read before any new one is written."""
        visa = self._visa
        before = {header: self._watch(f"{header}?") for header in dict(settings)}
        for header, value in settings:
            if before[header] is None:
                warn(f"{visa.address}: it does not answer {header}?, so that is not put back.")
            else:
                self._undoing.append(f"{header} {before[header]}")
            visa.write(f"{header} {value}")

    def _stated_sweep_s(self) -> float:
        dialect = self._dialect
        seconds = self._number(dialect.sweep_time) if dialect.sweep_time else 0
        if dialect.bandwidth and (hertz := self._number(dialect.bandwidth)):
            seconds = max(seconds, self._number(f"{dialect.prefix}SWE:POIN?") / hertz)
        return min(seconds, 86_400)

    def _number(self, query: str) -> float:
        """The number that the analyser answers, or 0 if it gives none."""
        with suppress(ValueError):
            return max(0.0, float(self._visa.ask_if_known(query) or 0))
        return 0.0

    def _sweep(self) -> None:
        self._wait_for_sweep(f"{self._dialect.trigger};*OPC?")

    def _wait_for_sweep(self, query: str) -> None:
        visa = self._visa
        try:
            done = visa.ask(query, self._patience_s)
        except NoAnswerError as error:
            raise DeviceError(
                f"{visa.address}: a sweep did not end within {self._patience_s:.3g} s, though it "
                f"should take {self._sweep_s:.3g} s. Turn other channels off, or {LONGER}."
            ) from error
        if done.lstrip("+") != "1":
            raise DeviceError(f"{visa.address}: it answered {done[:40]!r} to *OPC?. Reconnect it.")

    @property
    def _patience_s(self) -> float:
        return self._visa.timeout_s + _SWEEPS * self._sweep_s

    def _refuse(self, answer: str, when: str, fix: str) -> None:
        if error := self._visa.error_in(answer):
            raise DeviceError(f"{self._visa.address}: it reports {error[:200]} {when}. {fix}.")

    def _changed(self, how: str) -> DeviceError:
        return DeviceError(
            f"{self._visa.address}: it was changed during the run: {how}. Keep hands and other "
            "programs off it, and measure again."
        )

    def _restore(self, after_fault: bool) -> None:
        visa = self._visa
        if not self._undoing:
            return
        visa.interrupt()
        patience_s = min(_AFTER_FAULT_S, visa.timeout_s) if after_fault else self._patience_s
        for command in ("*CLS", *reversed(self._undoing)):
            visa.write(command, patience_s)
        visa.catch_up(patience_s)
        self._refuse(visa.ask(NEXT_ERROR, patience_s), "on restoring", "Check them")

    def _disconnect(self) -> None:
        self._visa.close()


def _means(answer: str, wanted: str) -> bool:
    """Instruments answer OFF as 0, 1 as +1.0, and a word in its short or its long form."""
    first, second = (text.upper().strip("'\"+").partition(",")[0] for text in (answer, wanted))
    first, second = ({"ON": "1", "OFF": "0"}.get(word, word) for word in (first, second))
    with suppress(ValueError):
        return float(first) == float(second)
    return first.startswith(second)
