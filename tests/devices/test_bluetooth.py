import itertools

import fake_ble
import numpy as np
import pytest
from bleak.exc import BleakError

import irsctl
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.line import Conditions, line_for


@pytest.fixture
def module(mocker):
    line = line_for(load_surface("open-source-ris").surface, 0, Conditions())
    fake_ble.install(mocker).append(module := fake_ble.Module(line))
    return module


@pytest.mark.parametrize("address", ["ble://A-1B2C3D", "BLE://00:18:da:00:00:00"])
def test_each_packet_is_one_whole_command_and_a_reset_reconnects(module, address):
    with irsctl.open(address, "open-source-ris") as irs:
        irs.apply(np.tile(np.arange(16) < 8, (16, 1)))
        assert module.packets[-2:] == [b"\x01!0x" + b"FF00" * 16 + b"\n", b"\x01?Pattern\n"]
        irs.reset()
        assert module.line.tile.outputs == bytes(32)
    assert all(packet[1] in b"!?" for packet in module.packets)
    assert (module.packets.count(b"\x01!Reset\n"), module.client.is_connected) == (1, False)


def test_a_pattern_is_split_over_small_packets(module):
    module.mtu = 23
    states = np.tile(np.arange(16) < 8, (16, 1))
    with irsctl.open("ble://A-1B2C3D", "open-source-ris") as irs:
        module.packets.clear()
        irs.apply(states)
        assert np.array_equal(irs.read_states(), states)
    sent = b"".join(packet[1:] for packet in module.packets)
    assert b"!0x" + b"FF00" * 16 + b"\n" in sent
    assert (max(map(len, module.packets)), module.line.tile.outputs) == (20, b"\xff\0" * 16)


@pytest.mark.parametrize("lost", range(4))
def test_a_write_that_fails_within_a_pattern_latches_no_other_states(lost, module, mocker):
    async def failing_once(client, characteristic, data, response):
        if next(calls) == lost:
            raise BleakError("Write failed")
        await write(client, characteristic, data, response)
        held.add(module.line.tile.outputs)

    module.mtu, write = 23, fake_ble.Client.write_gatt_char
    calls, held = itertools.count(), {bytes(32)}
    with irsctl.open("ble://A-1B2C3D", "open-source-ris") as irs:
        irs.read_states()
        mocker.patch.object(fake_ble.Client, "write_gatt_char", failing_once)
        irs.apply(np.tile(np.arange(16) < 8, (16, 1)))
    assert held == {bytes(32), b"\xff\0" * 16}


def test_a_wrong_name_lists_the_tiles_in_reach(module):
    with pytest.raises(irsctl.DeviceError, match="Tiles in reach: ble://A-1B2C3D"):
        irsctl.open("ble://A-000000", "open-source-ris", timeout_s=1)


def test_a_backends_failure_and_a_missing_extra_are_named(module, mocker):
    mocker.patch.object(fake_ble.Client, "connect", side_effect=BleakError("Not paired"))
    with pytest.raises(irsctl.DeviceError, match="cannot connect .Not paired"):
        irsctl.open("ble://A-1B2C3D", "open-source-ris")
    mocker.patch("irsctl.support.extras.find_spec", return_value=None)
    with pytest.raises(irsctl.InputError, match="`ble` extra"):
        irsctl.open("ble://A-1B2C3D", "open-source-ris")
