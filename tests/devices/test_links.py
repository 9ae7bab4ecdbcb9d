import errno
import os
import socket
from types import SimpleNamespace

import pytest
import serial
import usb.core
from fake_usb import Gadget
from helpers import posix_only, surface

import irsctl
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.line import Conditions, line_for


def new_line(described="demo"):
    return line_for(load_surface(described).surface, 0, Conditions())


def ftdi_port(device, serial_number):
    class Port(SimpleNamespace):
        def __lt__(self, other):
            return self.device < other.device

    return Port(
        device=device, vid=0x403, pid=0x6015, serial_number=serial_number, product="Open Source RIS"
    )


class TestSerial:
    def test_a_missing_port(self, tmp_path):
        with pytest.raises(irsctl.DeviceError, match="no such port.*irsctl devices"):
            irsctl.open(tmp_path / "ttyUSB0")

    def test_a_forbidden_port(self, mocker):
        denied = serial.SerialException(errno.EACCES, "could not open port")
        mocker.patch("serial.Serial.open", side_effect=denied)
        with pytest.raises(irsctl.DeviceError, match="usermod -aG dialout"):
            irsctl.open("tile")

    def test_a_port_in_use(self, attach):
        address = attach(new_line(), "pty")
        with irsctl.open(address), pytest.raises(irsctl.DeviceError, match="in use. Close"):
            irsctl.open(address)

    def test_a_refused_connection(self):
        with socket.socket() as unheard:
            unheard.bind(("127.0.0.1", 0))
            with pytest.raises(irsctl.DeviceError, match="cannot connect.*Check the host"):
                irsctl.open(f"socket://127.0.0.1:{unheard.getsockname()[1]}")

    @posix_only
    def test_a_port_that_takes_no_bytes_does_not_hang(self):
        near, far = os.openpty()
        link = irsctl.devices.addresses.open_link(os.ttyname(far), 115200, 1)
        with pytest.raises(irsctl.DeviceError, match="Write timeout"):
            link.write(bytes(1_000_000), 0.1)
        link.close()
        os.close(near)
        os.close(far)

    @pytest.mark.parametrize(
        "address",
        ["", "sym://", "sim://fast", "sim://?x=1", "usb://12:34", "socket://127.0.0.1", 7],
    )
    def test_a_bad_address_is_never_taken_for_the_simulator(self, address):
        with pytest.raises(irsctl.InputError):
            irsctl.open(address)

    @pytest.mark.parametrize("other", [surface(6, 4), surface(states=4)])
    def test_a_tile_of_another_shape_gets_no_states_and_its_port_is_freed(self, attach, other):
        address = attach(line := new_line(surface()), "pty")
        with pytest.raises(irsctl.InputError, match="the tile has 4x6 elements of 1 bit"):
            irsctl.open(address, other)
        irsctl.open(address, surface()).close()
        assert line.tile.latches == 0

    def test_a_usb_serial_number_finds_its_tile_whatever_the_port(self, attach, mocker):
        lines = [new_line("open-source-ris") for _ in range(2)]
        ports = [
            ftdi_port(attach(line, "pty"), n) for line, n in zip(lines, ["X1", "X2A"], strict=True)
        ]
        mocker.patch("serial.tools.list_ports.comports", return_value=ports)
        with irsctl.open("usb://0403:6015/X2", "open-source-ris") as irs:
            irs.steer(to=20)
        assert [line.tile.latches for line in lines] == [0, 1]
        with pytest.raises(irsctl.DeviceError, match="several devices match.*X1"):
            irsctl.open("usb://0403:6015", "open-source-ris")


class TestUsb:
    @pytest.fixture
    def gadget(self, usb_bus):
        usb_bus.gadgets.append(Gadget(new_line(surface(8, 17))))
        return usb_bus.gadgets[0]

    def open(self, address="usb://1209:0001"):
        return irsctl.open(address, surface(8, 17), timeout_s=0.3)

    @pytest.mark.parametrize("configured", [0, 1])
    def test_a_frame_of_whole_packets_arrives_at_once_and_nothing_is_reset(
        self, gadget, configured
    ):
        gadget.configuration = configured
        with self.open() as irs:
            irs.steer(to=20)  # 17 bytes of states make a frame of 32
        assert (gadget.line.exchanges, gadget.resets, gadget.claimed) == (2, 0, False)

    def test_a_short_write_is_an_error(self, gadget):
        with self.open() as irs:
            gadget.write_limit = 16
            with pytest.raises(irsctl.DeviceError):
                irs.steer(to=20)

    def test_each_obstacle_comes_with_its_fix(self, gadget, usb_bus):
        with self.open(), pytest.raises(irsctl.DeviceError, match="in use. Close"):
            self.open()
        with pytest.raises(irsctl.DeviceError, match="no such device"):
            self.open("usb://1209:0001/T9")
        gadget.permitted = False
        for address in ("usb://1209:0001", "usb://1209:0001/T1"):
            with pytest.raises(irsctl.DeviceError, match="udev rule"):
                self.open(address)

    def test_a_missing_libusb(self, usb_bus, mocker):
        mocker.patch("irsctl.devices.usb_link._backend", return_value=None)
        with pytest.raises(irsctl.DeviceError, match="apt install libusb-1.0-0"):
            self.open()

    def test_listing_devices_sends_nothing(self, gadget, cli, mocker):
        ports = [ftdi_port("COM6", "X1"), ftdi_port("COM7", None)]
        mocker.patch("serial.tools.list_ports.comports", return_value=ports)
        opened = mocker.patch("serial.Serial.open")
        found = [one["address"] for one in cli("devices", "--json").json["devices"]]
        assert found == ["usb://0403:6015/X1", "COM7", "usb://1209:0001/T1"]
        assert "on COM6; use --surface open-source-ris" in cli("devices").out
        assert (opened.call_count, gadget.line.exchanges) == (0, 0)

    @pytest.mark.parametrize("part", ["device", "configuration"])
    def test_one_unreadable_descriptor_hides_no_other(self, gadget, usb_bus, cli, mocker, part):
        usb_bus.gadgets.insert(0, hub := Gadget(gadget.line, "HUB"))
        readable = getattr(usb_bus, f"get_{part}_descriptor")

        def unless_it_is_the_hub(device, *more):
            if device is hub:
                raise usb.core.USBError("Entity not found", -5, 2)
            return readable(device, *more)

        mocker.patch.object(usb_bus, f"get_{part}_descriptor", unless_it_is_the_hub)
        found = [one["address"] for one in cli("devices", "--json").json["devices"]]
        assert found == ["usb://1209:0001/T1"]
        self.open("usb://1209:0001/T1").close()
