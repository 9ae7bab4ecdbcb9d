"""A Bluetooth backend under bleak's real scanner and client, with Proteus-III modules in reach."""

import asyncio

from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.client import BaseBleakClient
from bleak.backends.scanner import AdvertisementData, BaseBleakScanner
from bleak.backends.service import BleakGATTService, BleakGATTServiceCollection
from bleak.exc import BleakError

UUID = "6e40000{}-c352-11e5-953d-0002a5d5c51b"


class Module:
    def __init__(self, line, name="A-1B2C3D", mtu=247):
        self.line, self.name, self.mtu = line, name, mtu
        self.packets, self.client = [], None


def install(mocker):
    """Returns the list of the modules in reach."""
    modules = []

    class Scanner(BaseBleakScanner):
        def __init__(self, callback, uuids, mode, **_):
            super().__init__(callback, uuids)

        async def start(self):
            self.task = asyncio.create_task(self.advertise())

        async def stop(self):
            self.task.cancel()

        async def advertise(self):
            while True:
                await asyncio.sleep(0.002)
                for number, module in enumerate(modules):
                    if module.line.plugged_in and not (
                        module.client and module.client.is_connected
                    ):
                        data = AdvertisementData(module.name, {}, {}, [], None, -60, ())
                        mac = f"00:18:DA:00:00:{number:02X}"
                        device = self.create_or_update_device(mac, mac, module.name, module, data)
                        self.call_detection_callbacks(device, data)

    mocker.patch("bleak.get_platform_scanner_backend_type", return_value=(Scanner, "test"))
    mocker.patch("bleak.get_platform_client_backend_type", return_value=(Client, "test"))
    return modules


class Client(BaseBleakClient):
    pair = unpair = read_gatt_char = read_gatt_descriptor = None
    write_gatt_descriptor = stop_notify = mtu_size = None

    def __init__(self, device, **keys):
        super().__init__(device, **keys)
        self.module, self.unplugs = device.details, None

    @property
    def is_connected(self):
        return self.unplugs == self.module.line.unplugs

    async def connect(self, pair, **_):
        self.module.client, self.unplugs = self, self.module.line.unplugs
        self.services = BleakGATTServiceCollection()
        self.services.add_service(service := BleakGATTService(None, 1, UUID.format(1)))
        for handle, ways in [(2, ["write", "write-without-response"]), (3, ["notify"])]:
            size = lambda: self.module.mtu - 3  # noqa: E731
            self.services.add_characteristic(
                BleakGATTCharacteristic(None, handle, UUID.format(handle), ways, size, service)
            )

    async def disconnect(self):
        self.unplugs = None

    async def start_notify(self, characteristic, callback, **_):
        assert characteristic.handle == 3

        async def notify():
            while self.is_connected:
                if data := self.module.line.take():
                    callback(bytearray(b"\x02not user data"))
                    room = self.module.mtu - 4
                    for start in range(0, len(data), room):
                        callback(bytearray(b"\x01" + data[start : start + room]))
                await asyncio.sleep(0.001)

        self.task = asyncio.create_task(notify())

    async def write_gatt_char(self, characteristic, data, response):
        if not self.is_connected:
            raise BleakError("Not connected")
        assert (characteristic.handle, data[0], len(data) <= self.module.mtu - 3) == (2, 1, True)
        self.module.packets.append(bytes(data))
        if data[1:] == b"!Reset\n":  # no banner comes this way
            self.module.line.unplug(0.05)
        else:
            self.module.line.send(bytes(data[1:]))
