import time

import numpy as np
import pytest
from helpers import surface

import irsctl
from firmware_protocol import Decoder, Frame, encode
from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.line import Conditions, line_for
from irsctl.sim.native_tile import NativeTile
from irsctl.sim.open_source_ris_tile import OpenSourceRisTile
from irsctl.sim.sim_link import SimLink

LEFT_HALF = b"FF00" * 16


class TestNative:
    def test_a_pattern_that_fits_a_frame_takes_one_round_trip(self):
        with irsctl.open("sim://", timeout_s=60) as irs:
            before = irs._rig.lines[0].exchanges
            irs.steer(to=10)
            assert irs._rig.lines[0].exchanges == before + 1

    def test_a_pattern_whose_last_piece_is_lost_does_not_latch(self, mocker):
        with irsctl.open("sim://", surface(64, 64), timeout_s=0.2) as irs:
            tile = irs._rig.lines[0].tile
            receive = tile.receive
            mocker.patch.object(tile, "receive", lambda d: b"" if len(d) == 27 else receive(d))
            with pytest.raises(irsctl.DeviceError):
                irs.apply(np.ones((64, 64)))
            assert (len(tile._staged), tile.latches) == (504, 0)

    def test_a_tile_that_latches_something_else_is_no_success(self, mocker):
        with irsctl.open("sim://") as irs:
            mocker.patch.object(irs._rig.lines[0].tile, "_latch")
            with pytest.raises(irsctl.DeviceError, match="holds other states"):
                irs.steer(to=10)

    def test_another_protocol_version_is_named(self, mocker):
        def newer(self, data):
            request = Decoder().feed(data)[0]
            return encode(Frame(0xFF, request.session, request.sequence, b"\1", version=2))

        mocker.patch("irsctl.sim.native_tile.NativeTile.receive", newer)
        with pytest.raises(irsctl.DeviceError, match="speaks protocol version 2"):
            irsctl.open("sim://")

    def test_a_boot_loader_that_stays_while_bytes_come_is_left_in_peace(self, mocker):
        receive, last = NativeTile.receive, [time.monotonic()]

        def behind_a_boot_loader(tile, data):
            if last and time.monotonic() - last.pop() < 2:
                last.append(time.monotonic())
            return b"" if last else receive(tile, data)

        mocker.patch.object(NativeTile, "receive", behind_a_boot_loader)
        opened = mocker.spy(SimLink, "__init__")
        with irsctl.open("sim://") as irs:
            assert np.array_equal(irs.steer(to=20).states, irs.read_states())
        assert opened.call_count == 2  # the second resets it

    def test_an_echo_is_no_confirmation(self):
        with pytest.raises(irsctl.DeviceError, match="Bytes arrived, but no valid reply"):
            irsctl.open("loop://", timeout_s=0.1)

    def test_another_tile_on_the_same_port_is_noticed(self):
        with irsctl.open("sim://") as irs:
            tile = irs._rig.lines[0].tile
            tile.identity = tile.identity._replace(serial="OTHER")
            irs._rig.lines[0].unplug(0)
            with pytest.raises(irsctl.DeviceError, match="now tile OTHER, not SIM-0"):
                irs.steer(to=10)
            assert tile.latches == 0


class TestOpenSourceRis:
    def test_the_first_bit_is_the_top_left_element(self):
        with irsctl.open("sim://", "open-source-ris") as irs:
            irs.apply(np.tile(np.arange(16) < 8, (16, 1)))
            assert irs._rig.lines[0].tile.receive(b"?pattern\n") == b"#0X" + LEFT_HALF + b"\n"

    def test_serial_number_voltage_and_reset(self, mocker):
        mocker.patch("irsctl.sim.line.OpenSourceRisTile", return_value=OpenSourceRisTile("12"))
        with irsctl.open("sim://", "open-source-ris") as irs:
            (tile,) = irs.tiles()
            assert (tile.serial, tile.supply_v, irs.simulated) == ("12", 9.0, False)
            irs.apply(LEFT_HALF.decode())
            irs.reset()
            assert irs._rig.lines[0].tile.outputs == bytes(32)

    def test_half_a_command_from_an_earlier_program_is_never_carried_out(self):
        with irsctl.open("sim://", "open-source-ris") as irs:
            irs._rig.lines[0].tile.receive(b"!0x" + LEFT_HALF)
            assert not irs.read_states().any()

    @pytest.mark.parametrize(
        "sent",
        [
            b"!0x" + LEFT_HALF + b"\r\n",
            b"!0x" + LEFT_HALF[1:] + b"\n",
            b"!0x" + LEFT_HALF[1:] + b"G\n",
            b"!0x12!0x" + LEFT_HALF + b"\n",
            b"?Colour\n",
        ],
    )
    def test_the_simulated_firmware_drops_what_the_real_one_drops(self, sent):
        tile = OpenSourceRisTile()
        assert (tile.receive(sent), tile.outputs) == (b"", bytes(32))
        assert tile.receive(b"!0x" + LEFT_HALF.lower() + b"\n") == b"#OK\n"

    def test_of_two_commands_back_to_back_the_simulated_firmware_does_the_first(self):
        tile = OpenSourceRisTile()
        assert tile.receive(b"!0x" + LEFT_HALF + b"\n?Pattern\n") == b"#OK\n"
        assert tile.receive(b"?Pattern\n\n") == b"#0X" + LEFT_HALF + b"\n"
        assert [tile.receive(b"?Vext\n") for _ in range(2)] == [b"", b"#09.00 V\n"]

    @pytest.mark.parametrize(
        ("command", "busy_s", "reply"),
        [(b"!Reset\n", 0.55, b"#READY!\n"), (b"!BT-Key=123456\n", 3, b"#OK\n")],
    )
    def test_the_simulated_board_is_deaf_while_it_is_busy(self, command, busy_s, reply, mocker):
        clock = mocker.patch("irsctl.sim.line.time").perf_counter
        line = line_for(load_surface("open-source-ris").surface, 0, Conditions())
        for clock.return_value, sent in [(1, command), (0.99 + busy_s, b"?Vext\n")]:
            line.send(sent)
            assert line.take() == b""
        clock.return_value = 1.01 + busy_s
        assert line.take().endswith(reply)

    def test_a_reset_waits_for_the_boot_beyond_a_short_timeout(self, cli):
        status = cli("status", "--reset", "--timeout", 0.5, "--surface", "open-source-ris")
        assert (status.status, status.err) == (0, "")

    def test_a_timeout_shorter_than_a_boot_is_named(self):
        with irsctl.open("sim://?delay_s=9", "open-source-ris", timeout_s=0.3) as irs:
            irs._rig.lines[0].reboot()
            with pytest.raises(irsctl.DeviceError, match="If it is booting, that takes 0.55 s"):
                irs.read_states()


@pytest.mark.parametrize("preset", ["demo", "open-source-ris"])
def test_the_debug_log_shows_every_request_on_the_wire(preset, caplog):
    with irsctl.open("sim://?faults=0.4&kinds=lost-reply", preset, timeout_s=2) as irs:
        before = (line := irs._rig.lines[0]).exchanges
        with caplog.at_level("DEBUG", "irsctl.wire"):
            for theta in range(4):
                irs.steer(theta)
    assert caplog.text.count(" > ") == line.exchanges - before
    assert "> repeat" in caplog.text
