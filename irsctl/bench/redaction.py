"""Addresses and commands without the passwords and tokens that they may hold."""

import re

WITHHELD = "(withheld)"
# SCPI's nodes that take a secret, as in SYST:PASS, CAL:SEC:STAT and SYST:COMM:WLAN:KEY.
_TAKES_A_SECRET = re.compile(
    r"(?i)(?<![a-z])(pass|pwd|sec|logi|logon|auth|cred|token|key|code|pin\b|unl|user|lic)"
)


def public_address(address: str) -> str:
    """Without any user:password@, and without a URL's path and query.

    irsctl's own schemes stay whole, since there those parts name a device or set up a simulation.
    """
    if re.fullmatch(r"(?i)(sim://[^@]*|(usb|ble)://[^@?#]*|/dev/[^?#]*)", address):
        return address
    *before, rest = re.split(r"(://|::)", address, maxsplit=1)
    start, joint = before or ("", "")
    credentials, _, rest = rest.rpartition("@")
    if joint != "://":  # a port, or a VISA resource
        return start + joint + re.split(r"[?#]", rest)[0]
    if re.search(r"[/?#]", credentials):  # what follows the @ may be the end of a token
        return start + joint + WITHHELD
    return start + joint + re.split(r"[/?#;]", rest)[0]


def public_query(query: str) -> str:
    """An instrument's query, unless it has a command that could unlock the instrument."""
    return WITHHELD if _TAKES_A_SECRET.search(query) else query
