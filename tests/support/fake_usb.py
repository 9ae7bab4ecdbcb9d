"""A USB bus under pyusb's real code, with the packet rules of real bulk endpoints."""

import errno
import time
from array import array
from types import SimpleNamespace

import usb.backend
import usb.core

PACKET = 16  # small, so that frames often fill whole packets


class Descriptor(SimpleNamespace):
    def __getattr__(self, name):
        return [] if name == "extra_descriptors" else 0


class Gadget:
    def __init__(self, line, serial="T1", configured=True):
        self.line, self.serial, self.configuration = line, serial, int(configured)
        self.permitted, self.claimed, self.resets, self.write_limit = True, False, 0, None
        self.incoming = self.outgoing = b""


class Bus(usb.backend.IBackend):
    """Gadgets have the id 1209:0001. A handle is the gadget and its count of unplugs."""

    def __init__(self, *gadgets):
        self.gadgets = list(gadgets)

    def enumerate_devices(self):
        return [gadget for gadget in self.gadgets if gadget.line.plugged_in]

    def get_device_descriptor(self, dev):
        return Descriptor(idVendor=0x1209, idProduct=1, iSerialNumber=3, bNumConfigurations=1)

    def get_configuration_descriptor(self, dev, config):
        return Descriptor(bNumInterfaces=1, bConfigurationValue=1)

    def get_interface_descriptor(self, dev, intf, alt, config):
        if alt:
            raise IndexError
        return Descriptor(bNumEndpoints=2, bInterfaceClass=0xFF)

    def get_endpoint_descriptor(self, dev, ep, intf, alt, config):
        return Descriptor(bEndpointAddress=(0x81, 0x01)[ep], bmAttributes=2, wMaxPacketSize=PACKET)

    def open_device(self, dev):
        if not dev.permitted:
            raise usb.core.USBError("Access denied", -3, errno.EACCES)
        return dev, dev.line.unplugs

    def close_device(self, dev_handle):
        pass

    def get_configuration(self, dev_handle):
        return dev_handle[0].configuration

    def set_configuration(self, dev_handle, config_value):
        dev_handle[0].resets += dev_handle[0].configuration
        dev_handle[0].configuration = config_value

    def is_kernel_driver_active(self, dev_handle, intf):
        raise NotImplementedError  # as on Windows

    def claim_interface(self, dev_handle, intf):
        if dev_handle[0].claimed:
            raise usb.core.USBError("Resource busy", -6, errno.EBUSY)
        dev_handle[0].claimed = True

    def release_interface(self, dev_handle, intf):
        dev_handle[0].claimed = False

    def ctrl_transfer(self, dev_handle, request_type, request, value, index, data, timeout):
        assert (request_type, request) == (0x80, 6), "only GET_DESCRIPTOR is harmless"
        text = dev_handle[0].serial.encode("utf-16-le") if value & 0xFF else b"\x09\x04"
        data[: len(text) + 2] = array("B", bytes([len(text) + 2, 3]) + text)
        return len(text) + 2

    def bulk_write(self, dev_handle, ep, intf, data, timeout):
        gadget = self._alive(dev_handle, timeout)
        taken = bytes(data)[: gadget.write_limit]
        gadget.incoming += taken
        if len(taken) % PACKET or not taken:  # the transfer ends only with a short packet
            transfer, gadget.incoming = gadget.incoming, b""
            gadget.line.send(transfer)
        return len(taken)

    def bulk_read(self, dev_handle, ep, intf, buff, timeout):
        gadget = self._alive(dev_handle, timeout)
        gadget.outgoing += gadget.line.take()
        if not gadget.outgoing:
            time.sleep(timeout / 1000)
            raise usb.core.USBTimeoutError("Operation timed out", -7, errno.ETIMEDOUT)
        if len(buff) % PACKET and len(gadget.outgoing) > len(buff):
            raise usb.core.USBError("Overflow", -8, errno.EOVERFLOW)
        data, gadget.outgoing = gadget.outgoing[: len(buff)], gadget.outgoing[len(buff) :]
        buff[: len(data)] = array("B", data)
        return len(data)

    def _alive(self, dev_handle, timeout):
        gadget, unplugs = dev_handle
        assert timeout > 0, "0 waits for ever"
        if gadget.line.unplugs != unplugs:
            raise usb.core.USBError("No such device", -4, errno.ENODEV)
        return gadget
