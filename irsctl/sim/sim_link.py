"""The sim:// link: a line to a simulated tile in this process."""

import time
from typing import TypeVar
from urllib.parse import parse_qsl

from irsctl.devices.link import POLL_S, LinkLostError
from irsctl.errors import InputError
from irsctl.model.validation import Checked, validated
from irsctl.sim.line import Line

_Options = TypeVar("_Options", bound=Checked)


def options_in(address: str, model: type[_Options]) -> _Options:
    path, _, query = address.partition("?")
    if path.partition("://")[2]:
        raise InputError(f"{address}: give sim://, with any options as in sim://?seed=1.")
    options = dict(parse_qsl(query, keep_blank_values=True))
    return validated(model, options, lambda _: f"{address}: ")


class SimLink:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._unplugs = line.unplugs
        self._check()

    def write(self, data: bytes, timeout_s: float) -> None:
        self._check()
        self._line.send(data)

    def read(self, wait: bool = True) -> bytes:
        self._check()
        if wait and (due_s := self._line.next_reply_s) != 0:
            time.sleep(min(POLL_S, due_s or POLL_S / 5))
        return self._line.take()

    def close(self) -> None:
        """The tile lives on with its states, as a real one does."""

    def _check(self) -> None:
        if self._line.unplugs != self._unplugs or not self._line.plugged_in:
            raise LinkLostError("sim://: the simulated tile is unplugged.")
