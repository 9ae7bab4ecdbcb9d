"""From an address to an open link, and the addresses that this machine offers."""

import os
import re
from typing import NamedTuple

from irsctl.devices.link import Link, LinkLostError
from irsctl.errors import DeviceError, InputError, warn
from irsctl.support.extras import require


class UsbAddress(NamedTuple):
    vendor: int
    product: int
    serial: str | None

    def __str__(self) -> str:
        ids = f"usb://{self.vendor:04x}:{self.product:04x}"
        return f"{ids}/{self.serial}" if self.serial else ids

    def names(self, other: "UsbAddress") -> bool:
        serials = [self.serial]
        if self.vendor == 0x0403:  # FTDI's Windows driver appends the channel's letter
            serials.append(f"{self.serial}A")
        return self[:2] == other[:2] and (not self.serial or other.serial in serials)


class DiscoveredDevice(NamedTuple):
    address: str  # the one to use: it survives replugging where the device has a serial number
    port: str | None
    description: str


def open_link(address: str, baud: int, timeout_s: float) -> Link:
    from irsctl.devices.serial_link import SerialLink

    if is_bluetooth(address):
        require("ble", "Bluetooth LE", "bleak")
        from irsctl.devices.ble_link import BleLink

        return BleLink(address, timeout_s)
    if not (wanted := _usb_address(address)):
        return SerialLink(address, baud, timeout_s)
    if ports := {port: one for port, one, _ in _serial_ports() if one and wanted.names(one)}:
        _refuse_several(address, [f"{one} ({port})" for port, one in ports.items()])
        return SerialLink(next(iter(ports)), baud, timeout_s)
    return _open_bulk(address, wanted)


def is_bluetooth(address: str) -> bool:
    return address.lower().startswith("ble://")


def port_identity(address: str) -> str:
    """Equal for two names of one port, such as a link in /dev/serial/by-id and its target."""
    if wanted := _usb_address(address):
        ports = [port for port, one, _ in _serial_ports() if one and wanted.names(one)]
        return port_identity(ports[0]) if len(ports) == 1 else str(wanted)
    if "://" in address:
        return address.lower().replace("//localhost:", "//127.0.0.1:").rstrip("/")
    if match := re.fullmatch(r"(?i)(\\\\\.\\)?(com\d+)", address):
        return match[2].upper()
    return os.path.realpath(address)


def usb_serial_of(address: str) -> str | None:
    """The serial number of the USB device behind an address, if the system knows one."""
    if "://" in address and not _usb_address(address):
        return None
    port = port_identity(address)
    behind = [one for name, one, _ in _serial_ports() if one and port_identity(name) == port]
    named = behind[0] if behind else _usb_address(address)
    return named.serial if named else None


def candidates() -> list[DiscoveredDevice]:
    """Serial ports and USB bulk devices, from the system's lists and standard USB descriptors."""
    from irsctl.devices import usb_link

    ports = _serial_ports()
    serials = [one for _, one, _ in ports if one and one.serial]
    found = [
        DiscoveredDevice(str(one) if serials.count(one) == 1 else port, port, description)  # type: ignore[arg-type]
        for port, one, description in ports
    ]
    try:
        devices = usb_link.find_devices()
    except DeviceError as error:
        warn(f"Only serial ports are listed. {error}")
        return found
    with_port = {one[:2] for _, one, _ in ports if one}
    for device in devices:
        ids = device.idVendor, device.idProduct
        if ids not in with_port and usb_link.could_be_tile(device):
            address = UsbAddress(*ids, usb_link.serial_number(device))
            found.append(DiscoveredDevice(str(address), None, "USB bulk device"))
    return found


def _usb_address(address: str) -> UsbAddress | None:
    if not address.lower().startswith("usb:"):
        return None
    if not (match := re.fullmatch(r"(?i)usb://([\da-f]{4}):([\da-f]{4})(?:/(.*))?", address)):
        raise InputError(
            f"{address}: give usb://VID:PID or usb://VID:PID/SERIAL, with four hex digits in "
            "each id. `irsctl devices` lists them."
        )
    return UsbAddress(int(match[1], 16), int(match[2], 16), match[3] or None)


def _serial_ports() -> list[tuple[str, UsbAddress | None, str]]:
    from serial.tools import list_ports

    return [
        (
            port.device,
            UsbAddress(port.vid, port.pid or 0, port.serial_number) if port.vid else None,
            port.product or port.description,
        )
        for port in sorted(list_ports.comports())
    ]


def _open_bulk(address: str, wanted: UsbAddress) -> Link:
    from irsctl.devices import usb_link

    try:
        devices = usb_link.find_devices()
    except DeviceError as error:
        raise LinkLostError(
            f"{address}: no serial port has this id; check the cable. {error}"
        ) from error
    devices = [one for one in devices if (one.idVendor, one.idProduct) == wanted[:2]]
    present = [(wanted._replace(serial=usb_link.serial_number(one)), one) for one in devices]
    matches = [(name, device) for name, device in present if wanted.names(name)]
    if not matches:
        message = f"{address}: no such device is plugged in. Check the cable and `irsctl devices`."
        if any(name.serial is None for name, _ in present):
            message += (
                f" One with this id did not show a serial number. {usb_link.PERMISSION_ADVICE}"
            )
        raise LinkLostError(message)
    _refuse_several(address, [str(name) for name, _ in matches])
    return usb_link.UsbLink(address, matches[0][1])


def _refuse_several(address: str, names: list[str]) -> None:
    if len(names) > 1:
        raise DeviceError(f"{address}: several devices match. Name one: {', '.join(names)}.")
