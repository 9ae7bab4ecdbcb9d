"""From an address to its instrument."""

from irsctl.errors import InputError
from irsctl.instruments.analysers import ScpiAnalyser
from irsctl.instruments.instrument import Instrument, InstrumentSettings
from irsctl.instruments.nanovna import NanoVna
from irsctl.instruments.query_meter import QueryMeter


def open_instrument(address: str, sweep: InstrumentSettings, frequency_hz: float) -> Instrument:
    """A meter's one number is taken to belong to `frequency_hz`."""
    if address.lower().startswith("nanovna:"):
        if sweep.query or sweep.dialect:
            raise InputError("a NanoVNA speaks no SCPI, so it takes no query and no dialect.")
        return NanoVna(address[len("nanovna:") :], sweep)
    if "::" not in address:
        raise InputError(
            f"instrument: {address!r} is no address. Give a VISA resource such as "
            "TCPIP0::HOST::5025::SOCKET, nanovna:PORT, or sim://."
        )
    if sweep.query:
        return QueryMeter(address, sweep.query, frequency_hz, sweep.timeout_s)
    return ScpiAnalyser(address, sweep)
