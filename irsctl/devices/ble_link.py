"""Bluetooth LE to a Würth Proteus-III module, as on the Open Source RIS, through bleak."""

import asyncio
import threading
from collections.abc import Coroutine
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from bleak import BleakClient, BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData

from irsctl.devices.link import POLL_S, LinkLostError
from irsctl.errors import InputError

_WRITE = "6e400002-c352-11e5-953d-0002a5d5c51b"
_NOTIFY = "6e400003-c352-11e5-953d-0002a5d5c51b"
_DATA = b"\x01"  # starts each packet of user data, both ways
_DISCONNECT_TIMEOUT_S = 2.0  # a judgement


class BleLink:
    """bleak is asynchronous, so it runs in a thread of its own."""

    def __init__(self, address: str, timeout_s: float) -> None:
        self._address, self._name = address, address.partition("://")[2].strip("/").lower()
        if not self._name:
            raise InputError(f"{address}: give the tile's name, as in ble://A-1B2C3D.")
        self._client: BleakClient | None = None
        self._arrived: SimpleQueue[bytes] = SimpleQueue()
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._serve, name="irsctl-ble", daemon=True)
        self._thread.start()
        self._doing = "cannot connect"
        try:
            self._call(self._connect(timeout_s), timeout_s)
        except BaseException:
            self.close()
            raise
        self._doing = "the link was lost"

    def write(self, data: bytes, timeout_s: float) -> None:
        self._call(self._write(data), timeout_s)

    def read(self, wait: bool = True) -> bytes:
        data = b""
        with suppress(Empty):
            while True:
                data += self._arrived.get(wait and not data, POLL_S)
        if not data and not (self._client and self._client.is_connected):
            raise self._lost("the tile disconnected")
        return data

    def close(self) -> None:
        with suppress(RuntimeError):  # it is closed already
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(_DISCONNECT_TIMEOUT_S)

    def _serve(self) -> None:
        async def until_closed() -> None:
            await self._closing.wait()
            if self._client:
                with suppress(Exception):
                    await asyncio.wait_for(self._client.disconnect(), _DISCONNECT_TIMEOUT_S)

        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(until_closed())

    def _call(self, work: Coroutine[Any, Any, None], timeout_s: float) -> None:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            future.result(timeout_s + 0.05)
        except LinkLostError:
            raise
        except Exception as error:  # each system's backend has exceptions of its own
            raise self._lost(str(error) or "no answer in time") from error
        finally:
            future.cancel()

    async def _connect(self, timeout_s: float) -> None:
        self._client = BleakClient(await self._find(0.8 * timeout_s), timeout=timeout_s)
        await self._client.connect()
        await self._client.start_notify(_NOTIFY, self._on_packet)
        if not (channel := self._client.services.get_characteristic(_WRITE)):
            raise self._lost("it is no Proteus module")
        self._channel = channel

    async def _find(self, timeout_s: float) -> BLEDevice:
        others = set()

        def is_it(device: BLEDevice, advertised: AdvertisementData) -> bool:
            name = advertised.local_name or device.name or ""
            if name.startswith("A-"):
                others.add(f"ble://{name:.20}")
            return self._name in (name.lower(), device.address.lower())

        if device := await BleakScanner.find_device_by_filter(is_it, timeout_s):
            return device
        raise LinkLostError(
            f"{self._address}: it does not advertise. Check its power, and that nothing else is "
            f"connected to it. Tiles in reach: {', '.join(sorted(others)[:20]) or 'none'}."
        )

    async def _write(self, data: bytes) -> None:
        """In as many packets as it takes: the module passes them on as one stream of bytes.

        The size is read each time, since the system may report a larger one after connecting.
        """
        assert self._client
        room = self._channel.max_write_without_response_size - len(_DATA)
        confirmed = "write" in self._channel.properties
        for start in range(0, len(data), room):
            packet = _DATA + data[start : start + room]
            await self._client.write_gatt_char(self._channel, packet, response=confirmed)

    def _on_packet(self, _: object, packet: bytearray) -> None:
        if packet.startswith(_DATA):
            self._arrived.put(bytes(packet[len(_DATA) :]))

    def _lost(self, cause: str) -> LinkLostError:
        return LinkLostError(
            f"{self._address}: {self._doing} ({cause}). Check that Bluetooth is on, and that the "
            "tile is in reach and paired. Connecting may need a longer timeout."
        )
