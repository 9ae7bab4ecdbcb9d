"""What each simulated SCPI instrument knows, written apart from the drivers' table of dialects."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class ScpiModel:
    """Headers are in their short form. A setting has its preset and the values it takes."""

    identity: str
    settings: dict[str, tuple[str, str]]
    trigger: str
    armed: dict[str, str]  # the settings without which the trigger is ignored
    data: str
    frequencies: str = ""
    define: str = ""  # adds a named trace; without it, traces have numbers
    sense: str = "SENS1:"
    traces: str = "CALC1:PAR"
    facts: dict[str, str] = field(default_factory=dict)  # that can only be read
    correction: str = "SENS1:CORR:STAT"  # the switch of its error correction
    drops_correction: bool = False  # when its sweep leaves the one that was calibrated
    reads_while_running: bool = True  # whether a meter answers READ? with INIT:CONT ON


_SWITCH = "0|1|ON|OFF"
_FORMAT = {"FORM": ("ASC,0", r"ASC,\+?0|REAL,\+?64")}
_ORDER = {"FORM:BORD": ("NORM", "NORM|SWAP")}
_CHANNEL = {
    "SENS1:AVER": ("0", _SWITCH),
    "SENS1:SWE:TYPE": ("LIN", "LIN|LOG|SEGM|POW"),
    "SENS1:FREQ:CW": ("1000000000", r"[\d.E+]+"),
    "SENS1:CORR:STAT": ("0", _SWITCH),
}
_TIMED = {"SENS1:SWE:TIME": "0.01"}
_TIME_SWEEP = {"SENS1:SWE:TIME": ("0.01", r"[\d.E+-]+"), "SENS1:SWE:TIME:AUTO": ("1", _SWITCH)}
_ENA = ScpiModel(
    "Agilent Technologies,simulated E5071C,SIM,0",
    _CHANNEL
    | _ORDER
    | {
        "TRIG:SOUR": ("INT", "INT|EXT|MAN|BUS"),
        "INIT1:CONT": ("1", _SWITCH),
        "FORM:DATA": ("ASC", "ASC|REAL"),
    },
    trigger="TRIG:SING",
    armed={"TRIG:SOUR": "BUS", "INIT1:CONT": "1"},
    data="CALC1:DATA:SDAT?",
    frequencies="SENS1:FREQ:DATA?",
    facts=_TIMED,
)
_ZNL = ScpiModel(
    "Rohde-Schwarz,simulated ZNL6-2Port,SIM,0",
    _CHANNEL
    | _FORMAT
    | {
        "TRIG1:SOUR": ("IMM", "IMM|EXT|MAN"),
        "INIT1:CONT": ("1", _SWITCH),
        "SENS1:SWE:COUN": ("1", r"\d+"),
        "SENS1:SWE:TYPE": ("LIN", "LIN|LOG|SEGM|POW|CW|POIN"),
    },
    trigger="INIT1:IMM",
    armed={"TRIG1:SOUR": "IMM", "INIT1:CONT": "0"},
    data="CALC1:DATA? SDATA",
    frequencies="CALC1:DATA:STIM?",
    define="SDEF",
    facts=_TIMED,
)
_ZNA = replace(
    _ZNL,
    identity="Rohde-Schwarz,simulated ZNA,SIM,0",
    settings=_ZNL.settings | _ORDER | _TIME_SWEEP,
    facts={},
)
MODELS = {
    "pna": ScpiModel(
        "Keysight Technologies,simulated PNA,SIM,0",
        _CHANNEL
        | _FORMAT
        | _ORDER
        | _TIME_SWEEP
        | {"TRIG:SOUR": ("IMM", "IMM|EXT|MAN"), "SENS1:SWE:MODE": ("CONT", "CONT|HOLD")}
        | {"SENS1:SWE:TYPE": ("LIN", "LIN|LOG|SEGM|POW|CW|PHAS")},
        trigger="SENS1:SWE:MODE SING",
        armed={"TRIG:SOUR": "IMM"},
        data="CALC1:DATA? SDATA",
        frequencies="CALC1:X?",
        define="EXT",
        drops_correction=True,
    ),
    "ena": _ENA,
    "fieldfox": ScpiModel(
        "Keysight Technologies,simulated N9918A,SIM,0",
        _FORMAT
        | {"INIT:CONT": ("1", _SWITCH), "SENS:AVER:COUN": ("1", r"\d+")}
        | {"SENS:CORR:USER": ("0", _SWITCH)},
        trigger="INIT",
        armed={"INIT:CONT": "0"},
        data="CALC:DATA:SDATA?",
        frequencies="SENS:FREQ:DATA?",
        sense="SENS:",
        traces="CALC:PAR",
        facts={"INST": '"NA"', "SENS:SWE:TIME": "0", "SENS:BWID": "10000"},
        correction="SENS:CORR:USER",
    ),
    "zna": _ZNA,
    "znb": replace(_ZNA, identity="Rohde-Schwarz,simulated ZNB8-2Port,SIM,0"),
    "znl": _ZNL,
    "cmt": replace(
        _ENA,
        identity="CMT, simulated C1209, SIM, 0",
        data="CALC1:SEL:DATA:SDAT?",
        facts={"SENS1:BWID": "10000"},
    ),
    # A spectrum analyser with a marker, which also reads like a power meter.
    "meter": ScpiModel(
        "irsctl,simulated meter,SIM,0",
        {"INIT:CONT": ("1", _SWITCH), "UNIT:POW": ("DBM", "DBM")},
        trigger="INIT(:IMM)?",
        armed={"INIT:CONT": "0"},
        data=r"CALC:MARK1?:Y?",
    ),
    "power-meter": ScpiModel(
        "Keysight Technologies,simulated N1911A,SIM,0",
        {"INIT:CONT": ("1", _SWITCH), "TRIG:SOUR": ("IMM", "IMM|BUS|HOLD")},
        trigger="INIT(:IMM)?",
        armed={"INIT:CONT": "0"},
        data="FETC?",
        reads_while_running=False,
    ),
}
MODELS |= {"keysight": MODELS["pna"], "rs": MODELS["zna"]}
