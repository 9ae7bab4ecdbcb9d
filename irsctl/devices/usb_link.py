"""USB bulk endpoints, through pyusb."""

import errno
from contextlib import suppress
from typing import Any

import usb.core
import usb.util

from irsctl.devices.link import POLL_S, LinkLostError
from irsctl.errors import DeviceError, warn

_VENDOR_SPECIFIC = 0xFF
_UNREADABLE = (ValueError, NotImplementedError, usb.core.USBError)


def find_devices() -> list[Any]:
    """Less any whose descriptor cannot be read, at which `usb.core.find` would give up."""
    if not (backend := _backend()):
        raise DeviceError(
            "USB bulk links need libusb, which is missing. Install it: `apt install "
            "libusb-1.0-0`, `brew install libusb`, or on Windows `pip install libusb-package`."
        )
    devices = []
    try:
        for entry in backend.enumerate_devices():
            with suppress(*_UNREADABLE):
                devices.append(usb.core.Device(entry, backend))
    except usb.core.USBError as error:
        raise LinkLostError(f"cannot list the USB devices ({error}). Check the bus.") from error
    return devices


def could_be_tile(device: Any) -> bool:
    try:
        return any(map(bulk_pair, device))
    except _UNREADABLE as error:
        warn(
            f"USB device {device.idVendor:04x}:{device.idProduct:04x} is not listed, since its "
            f"descriptor cannot be read ({error}). For a hub that is usual."
        )
        return False


def serial_number(device: Any) -> str | None:
    """From the standard descriptor; None if there is none, or no permission to read it."""
    try:
        return str(device.serial_number or "") or None
    except _UNREADABLE:
        return None
    finally:
        usb.util.dispose_resources(device)


def bulk_pair(configuration: Any) -> tuple[Any, Any, Any] | None:
    """The first vendor-specific interface with bulk endpoints, and its OUT and IN endpoints."""
    for interface in configuration:
        bulk = {
            usb.util.endpoint_direction(endpoint.bEndpointAddress): endpoint
            for endpoint in reversed(interface.endpoints())
            if usb.util.endpoint_type(endpoint.bmAttributes) == usb.util.ENDPOINT_TYPE_BULK
        }
        if interface.bInterfaceClass == _VENDOR_SPECIFIC and len(bulk) == 2:
            return interface, bulk[usb.util.ENDPOINT_OUT], bulk[usb.util.ENDPOINT_IN]
    return None


class UsbLink:
    def __init__(self, address: str, device: Any) -> None:
        self._address = address
        self._device = device
        try:
            self._out, self._in = self._claim()
        except (usb.core.USBError, NotImplementedError) as error:
            self.close()
            raise LinkLostError(f"{address}: {_advice(error)}") from error
        except BaseException:
            self.close()
            raise

    def write(self, data: bytes, timeout_s: float) -> None:
        timeout_ms = max(1, int(timeout_s * 500))  # 0 would mean for ever
        try:
            if self._out.write(data, timeout_ms) < len(data):
                raise usb.core.USBError("the tile took only part of a frame")
            if len(data) % self._out.wMaxPacketSize == 0:
                self._out.write(b"", timeout_ms)  # only a short packet ends a transfer
        except usb.core.USBError as error:
            raise self._lost(error) from error

    def read(self, wait: bool = True) -> bytes:
        try:
            # Whole packets, or the read overflows.
            timeout_ms = int(POLL_S * 1000) if wait else 1
            return bytes(self._in.read(32 * self._in.wMaxPacketSize, timeout_ms))
        except usb.core.USBTimeoutError:
            return b""
        except usb.core.USBError as error:
            raise self._lost(error) from error

    def close(self) -> None:
        with suppress(usb.core.USBError):
            usb.util.dispose_resources(self._device)

    def _claim(self) -> tuple[Any, Any]:
        device = self._device
        try:
            configuration = device.get_active_configuration()
        except usb.core.USBError as error:
            if error.errno:
                raise
            device.set_configuration()  # only now: on a configured device this is a reset
            configuration = device.get_active_configuration()
        if not (found := bulk_pair(configuration)):
            raise DeviceError(
                f"{self._address}: it has no serial port, and no vendor-specific interface with "
                "bulk endpoints. Check the address with `irsctl devices`."
            )
        interface, out, into = found
        with suppress(NotImplementedError):  # on Windows
            if device.is_kernel_driver_active(interface.bInterfaceNumber):
                raise usb.core.USBError("held by a kernel driver", errno=errno.EBUSY)
        usb.util.claim_interface(device, interface)
        return out, into

    def _lost(self, error: Exception) -> LinkLostError:
        return LinkLostError(f"{self._address}: the link was lost ({error}). Check the cable.")


PERMISSION_ADVICE = (
    "Add the udev rule from docs/reference/links.md and join its group; "
    "on Windows, bind WinUSB to it."
)


def _advice(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.EBUSY:
        return "the device is in use. Close the other program, or unbind its kernel driver."
    if code in (errno.EACCES, None):
        return f"permission denied. {PERMISSION_ADVICE}"
    return f"cannot open it ({error}). Unplug it and plug it in again."


def _backend() -> Any:
    """The libusb that libusb-package brings, if installed; else the system's."""
    try:
        import libusb_package
    except ImportError:
        from usb.backend import libusb0, libusb1, openusb

        return libusb1.get_backend() or openusb.get_backend() or libusb0.get_backend()
    return libusb_package.get_libusb1_backend()
