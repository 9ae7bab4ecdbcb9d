import socket

import numpy as np
import pytest
from helpers import serving

import irsctl
from irsctl.sim.endpoints import TcpEndpoint
from irsctl.sim.line import Conditions, Line


class Scripted:
    """Answers each write with the next reply, whatever was asked."""

    def __init__(self, *replies):
        self.replies = list(replies)

    def receive(self, data):
        return self.replies.pop(0) if self.replies else b""

    def at(self):
        return serving(TcpEndpoint(Line(self, Conditions()), "127.0.0.1", 0))


@pytest.fixture
def irs():
    with irsctl.open("sim://") as irs:
        yield irs


def visa(port):
    return f"TCPIP0::127.0.0.1::{str(port).rpartition(':')[2]}::SOCKET"


def test_a_garbled_nanovna_scan_is_repeated(irs):
    scan = b"scan 1000000 2000000 2 5\r\n1000000 0.5 -0.25 \r\n2000000 %s 0.125 \r\nch> "
    shell = Scripted(b"\r\nch> ", scan % b"0.7.5", scan % b"75000", scan % b"0.75")
    with (
        shell.at() as (port,),
        irs.instrument(f"nanovna:{port}", span="1MHz,2MHz", points=2, timeout_s=0.3) as vna,
    ):
        assert np.array_equal(vna(), [0.5 - 0.25j, 0.75 + 0.125j])
        with pytest.raises(irsctl.DeviceError, match="no prompt within 0.3 s"):
            vna()


def test_a_refused_a_silent_and_a_foreign_instrument_are_device_errors(irs):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(irsctl.DeviceError, match="no valid answer"):
            irs.instrument(visa(unheard.getsockname()[1]), timeout_s=0.2)
    for shell, message in [(Scripted(), "no valid answer"), (Scripted(b"Acme,1\n"), "no Keysight")]:
        with shell.at() as (port,), pytest.raises(irsctl.DeviceError, match=message):
            irs.instrument(visa(port), timeout_s=0.2)


def test_a_parameter_cannot_carry_a_command(irs):
    with pytest.raises(irsctl.InputError, match="parameter"):
        irs.instrument("sim://", parameter="S21';*RST")


def test_a_real_instrument_is_not_paired_with_the_default_simulated_tile(cli):
    assert "Give --device" in cli("optimize", "--instrument", "nanovna:none").err
