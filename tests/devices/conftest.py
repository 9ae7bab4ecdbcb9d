import os
from contextlib import ExitStack

import fake_ble
import pytest
from fake_usb import Bus, Gadget
from helpers import serving

from irsctl.sim.endpoints import PtyEndpoint, TcpEndpoint


@pytest.fixture
def usb_bus(mocker):
    bus = Bus()
    mocker.patch("irsctl.devices.usb_link._backend", return_value=bus)
    mocker.patch("serial.tools.list_ports.comports", return_value=[])
    return bus


@pytest.fixture
def attach(usb_bus, mocker, tmp_path):
    """Puts a line at the far end of a link of some kind, and gives the address."""
    with ExitStack() as stack:

        def address_of(line, link):
            if link == "sim":
                mocker.patch("irsctl.assembly.line_for", return_value=line)
                return "sim://"
            if link == "usb":
                usb_bus.gadgets.append(Gadget(line, f"T{len(usb_bus.gadgets)}"))
                return f"usb://1209:0001/{usb_bus.gadgets[-1].serial}"
            if link == "ble":
                fake_ble.install(mocker).append(fake_ble.Module(line))
                return "ble://A-1B2C3D"
            if link == "tcp":
                return stack.enter_context(serving(TcpEndpoint(line, "127.0.0.1", 0)))[0]
            if not hasattr(os, "openpty"):
                pytest.skip("needs ptys")
            return stack.enter_context(serving(PtyEndpoint(line, tmp_path / f"tile{id(line)}")))[0]

        yield address_of
