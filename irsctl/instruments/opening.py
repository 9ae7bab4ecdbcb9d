"""From an address, or a user's recorder, to its instrument."""

from irsctl.errors import InputError
from irsctl.instruments.analysers import ScpiAnalyser
from irsctl.instruments.capture.envelope import MIN_BANDWIDTH_DWELLS, Tone
from irsctl.instruments.capture.meter import CaptureMeter
from irsctl.instruments.capture.recorders import Recorder, UsersRecorder
from irsctl.instruments.capture.time_sweep import TimeSweep
from irsctl.instruments.capture.zmq_stream import ZmqStream
from irsctl.instruments.instrument import Instrument, InstrumentSettings
from irsctl.instruments.nanovna import NanoVna
from irsctl.instruments.query_meter import QueryMeter

_DEFAULT_DWELL_S = 0.005
_RADIO_KEYS = "rate_hz", "offset_hz", "bandwidth_hz"


def open_instrument(address: object, sweep: InstrumentSettings, frequency_hz: float) -> Instrument:
    """A meter's one number, and a capture, are taken to belong to `frequency_hz`."""
    if not isinstance(address, str) or address.lower().startswith("zmq://"):
        return _open_radio(address, sweep, frequency_hz)
    refuse_radio_keys(sweep)
    if address.lower().startswith("nanovna:"):
        if sweep.query or sweep.dialect:
            raise InputError("a NanoVNA speaks no SCPI, so it takes no query and no dialect.")
        if sweep.dwell_s:
            raise InputError("dwell_s: a NanoVNA cannot sweep against time. Drop the dwell.")
        return NanoVna(address[len("nanovna:") :], sweep)
    if "::" not in address:
        raise InputError(
            f"instrument: {address!r} is no address. Give a VISA resource such as "
            "TCPIP0::HOST::5025::SOCKET, nanovna:PORT, zmq://HOST:PORT, or sim://."
        )
    if sweep.query:
        return QueryMeter(address, sweep.query, frequency_hz, sweep.timeout_s)
    if sweep.dwell_s:
        recorder = TimeSweep(address, sweep, frequency_hz)
        return CaptureMeter(recorder, sweep.dwell_s, None, frequency_hz)
    return ScpiAnalyser(address, sweep)


def refuse_radio_keys(settings: InstrumentSettings) -> None:
    for key in _RADIO_KEYS:
        if getattr(settings, key) is not None:
            raise InputError(f"{key}: it applies only to a software radio's captures. Drop it.")


def radio_meter(radio: Recorder, settings: InstrumentSettings, frequency_hz: float) -> Instrument:
    dwell_s = settings.dwell_s or _DEFAULT_DWELL_S
    return CaptureMeter(radio, dwell_s, _tone(settings, radio.rate_hz, dwell_s), frequency_hz)


def _open_radio(address: object, settings: InstrumentSettings, frequency_hz: float) -> Instrument:
    if settings.span or settings.query or settings.dialect or settings.parameter.upper() != "S21":
        raise InputError("a software radio takes no span, parameter, dialect or query. Drop them.")
    radio: Recorder
    if not isinstance(address, str):
        radio = UsersRecorder(address, settings.timeout_s)
        if settings.rate_hz not in (None, radio.rate_hz):
            raise InputError(f"rate_hz: the recorder's own is {radio.rate_hz:g}. Drop this one.")
    elif settings.rate_hz:
        radio = ZmqStream(address, settings.rate_hz, settings.timeout_s)
    else:
        raise InputError(
            f"{address}: the stream does not tell its sample rate. Give it as rate_hz (--rate)."
        )
    try:
        return radio_meter(radio, settings, frequency_hz)
    except InputError:
        radio.close()
        raise


def _tone(settings: InstrumentSettings, rate_hz: float, dwell_s: float) -> Tone | None:
    """By default the band is as wide as the tone's offset, which leaves out the DC spike."""
    if not (settings.offset_hz or settings.bandwidth_hz):
        return None
    offset_hz, least_hz = settings.offset_hz or 0.0, MIN_BANDWIDTH_DWELLS / dwell_s
    bandwidth_hz = settings.bandwidth_hz or abs(offset_hz)
    if max(abs(offset_hz), bandwidth_hz) > rate_hz / 2:
        raise InputError(
            f"offset_hz and bandwidth_hz: at {rate_hz:g} samples a second, neither may exceed "
            f"{rate_hz / 2:g} Hz. The offset counts from the frequency that the radio is tuned to."
        )
    if bandwidth_hz < least_hz:
        raise InputError(
            f"bandwidth_hz: a filter of {bandwidth_hz:g} Hz would smear each step into the next. "
            f"With this dwell, give a bandwidth of at least {least_hz:g} Hz, and an offset that is "
            "at least as large."
        )
    return Tone(offset_hz, bandwidth_hz)
