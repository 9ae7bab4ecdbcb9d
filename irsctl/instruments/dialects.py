"""The commands of each family of network analysers, for channel 1.

docs/reference/instruments.md names the source of each row. None has met a physical instrument.
"""

import re
from dataclasses import dataclass, replace

TRACE = "'irsctl'"
Setting = tuple[str, str]  # a header, which with a question mark reads it back; and our value
# The short forms of SWE:TYPE, which all makers share. In any other type, such as a power sweep, the
# points are neither at different frequencies nor repeats of one measurement.
FREQUENCY_SWEEPS = "LIN", "LOG", "SEGM"
CW_SWEEPS = "CW", "POIN"  # at one frequency, against time or the number of the point


@dataclass(frozen=True)
class Dialect:
    makers: str
    models: str
    # For one fresh sweep on each trigger. An average over sweeps would mix in earlier states.
    settings: tuple[Setting, ...]
    trigger: str
    data: str
    frequencies: str
    is_binary: bool = True
    # Adds a trace of our own, with {} for the parameter. Where traces have only numbers, not every
    # model says which is selected, so all of them show the parameter meanwhile.
    define: str | None = None
    prefix: str = "SENS1:"  # of the sweep's settings
    has_sweep_type: bool = True
    has_time_sweep: bool = False  # whether SWE:TYPE CW takes SWE:TIME, and its x axis is seconds
    correction: str = "SENS1:CORR:STAT"  # the switch of the user's error correction
    sweep_time: str | None = "SENS1:SWE:TIME?"
    bandwidth: str | None = None  # the IF's, where the sweep time is not to be had from the above
    traces: str = "CALC1:PAR"
    mode: Setting | None = None  # that it must be in already


_KEYSIGHT = "keysight|agilent"
_LOW_BYTE_FIRST = ("FORM:BORD", "SWAP")
_NO_AVERAGE = ("SENS1:AVER", "OFF")
_ON_THE_BUS = (("TRIG:SOUR", "BUS"), ("INIT1:CONT", "ON"), _NO_AVERAGE)
_ZNL_SETTINGS = (
    ("INIT1:CONT", "OFF"),
    ("TRIG1:SOUR", "IMM"),
    ("SENS1:SWE:COUN", "1"),
    _NO_AVERAGE,
    ("FORM", "REAL,64"),
)
_ZNA = Dialect(
    makers="rohde",
    models="ZNA|ZV[ABLT]",
    settings=(*_ZNL_SETTINGS, _LOW_BYTE_FIRST),
    define=f"CALC1:PAR:SDEF {TRACE},'{{}}'",
    trigger="INIT1:IMM",
    data="CALC1:DATA? SDATA",
    frequencies="CALC1:DATA:STIM?",
    has_time_sweep=True,
)
DIALECTS = {
    "pna": Dialect(
        makers=_KEYSIGHT,
        # The E5080 is sold as an ENA, and the M and P models as modules, but all run this firmware.
        models=r"PNA|E835[6-8]|E836\d|E880[1-3]|N338[1-3]|N52[2-69]\d|NA52\d\d|E508\d"
        r"|M9485|[MP]937\d|M98[03]\d|P938\d|P50[02]\d",
        settings=(
            ("SENS1:SWE:MODE", "HOLD"),
            ("TRIG:SOUR", "IMM"),
            _NO_AVERAGE,
            ("FORM", "REAL,64"),
            _LOW_BYTE_FIRST,
        ),
        define=f"CALC1:PAR:EXT {TRACE},{{}}",
        trigger="SENS1:SWE:MODE SING",
        data="CALC1:DATA? SDATA",
        frequencies="CALC1:X?",
        has_time_sweep=True,
    ),
    "ena": Dialect(
        makers=_KEYSIGHT,
        models="E506[1-3]|E507[0-2]",
        settings=(*_ON_THE_BUS, ("FORM:DATA", "REAL"), _LOW_BYTE_FIRST),
        trigger="TRIG:SING",
        data="CALC1:DATA:SDAT?",
        frequencies="SENS1:FREQ:DATA?",
    ),
    "fieldfox": Dialect(
        makers=_KEYSIGHT,
        models=r"N99\d\d",
        mode=("INST", "NA"),
        settings=(("INIT:CONT", "0"), ("SENS:AVER:COUN", "1"), ("FORM", "ASC,0")),
        is_binary=False,
        trigger="INIT",
        data="CALC:DATA:SDATA?",
        frequencies="SENS:FREQ:DATA?",
        prefix="SENS:",
        has_sweep_type=False,
        correction="SENS:CORR:USER",
        sweep_time="SENS:SWE:TIME?",
        bandwidth="SENS:BWID?",
        traces="CALC:PAR",
    ),
    "zna": _ZNA,
    "znb": replace(_ZNA, models="ZN[B-D]"),
    # A ZNL has only one byte order.
    "znl": replace(_ZNA, models="ZNL", settings=_ZNL_SETTINGS, has_time_sweep=False),
    "cmt": Dialect(
        makers="cmt|copper mountain",
        models=r"(C|M|S|SC)\d{4}",
        settings=(*_ON_THE_BUS, ("FORM:DATA", "ASC")),
        is_binary=False,
        trigger="TRIG:SING",
        data="CALC1:SEL:DATA:SDAT?",
        frequencies="SENS1:FREQ:DATA?",
        sweep_time=None,
        bandwidth="SENS1:BWID?",
    ),
}


def dialect_of(identity: str) -> Dialect | None:
    """The dialect for an answer to *IDN?, which names the maker and the model."""
    maker, model, *_ = f"{identity},".split(",")
    return next(
        (
            dialect
            for dialect in DIALECTS.values()
            if re.search(dialect.makers, maker, re.I) and re.search(rf"\b({dialect.models})", model)
        ),
        None,
    )
