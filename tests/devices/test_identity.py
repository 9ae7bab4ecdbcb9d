import json
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import daemon, posix_only, serving, surface, toml

import irsctl
from irsctl.sim.endpoints import PtyEndpoint
from irsctl.sim.line import Conditions, Line
from irsctl.sim.open_source_ris_tile import OpenSourceRisTile

pytestmark = posix_only
MOUNTED = [{"shape": [16, 16]}, {"shape": [16, 16], "origin": [0, 16]}]
PAIR = surface(16, 32, protocol="open-source-ris", tiles=MOUNTED, groups="4x4")


@pytest.fixture
def boards(stack, mocker):
    """Two stock boards, both with serial number 0, as the system lists their FTDI chips."""
    lines = [Line(OpenSourceRisTile("0", boot_s=0), Conditions()) for _ in range(2)]
    ptys = stack.enter_context(serving(*map(PtyEndpoint, lines)))

    class Port(SimpleNamespace):
        def __lt__(self, other):
            return self.device < other.device

    ports = [
        Port(device=pty, vid=0x0403, pid=0x6015, serial_number=serial, product="Open Source RIS")
        for pty, serial in zip(ptys, ["DK0AAAA1", "DK0BBBB2"], strict=True)
    ]
    mocker.patch("serial.tools.list_ports.comports", return_value=ports)
    return SimpleNamespace(ptys=ptys, ports=ports, lines=lines)


def calibrate(irs, path, stop=False):
    def s21():
        if stop:
            raise InterruptedError
        return np.sum(1 - 2 * irs.read_states()) + 3j

    return irs.calibrate(s21, path, to=0)


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_swapped_cables_are_noticed_by_the_usb_serial_numbers(boards, tmp_path, cli, write):
    with irsctl.open(boards.ptys, PAIR) as irs:
        assert [tile.usb_serial for tile in irs.tiles()] == ["DK0AAAA1", "DK0BBBB2"]
        calibrate(irs, path := tmp_path / "cal.csv")
    boards.ports[0].serial_number += "A"  # as on Windows
    with irsctl.open(boards.ptys, PAIR, path) as irs:
        assert irs.warnings == []
    with pytest.warns(irsctl.IrsWarning, match="swapped.*tile 0 was 0@DK0AAAA1 and is now 0@DK0BB"):
        irs = irsctl.open(boards.ptys[::-1], PAIR, path)
    irs.close()
    assert "swapped" in irs.warnings[0]
    with (
        irsctl.open(boards.ptys[::-1], PAIR) as irs,
        pytest.raises(irsctl.InputError, match="started with other tiles"),
    ):
        calibrate(irs, path)
    options = ["--surface", write("s.toml", toml(PAIR)), "--calibration", path, "--json"]
    swapped = cli("steer", "--to", 5, *options, *(f"--device={p}" for p in boards.ptys[::-1]))
    assert "swapped" in swapped.err
    assert "swapped" in str(swapped.json["warnings"])
    irsctl.open("sim://", PAIR, path).close()  # a rehearsal gets no warning
    boards.ports[1].serial_number = "DK0CCCC3"
    with pytest.warns(irsctl.IrsWarning, match="measured on other tiles: tile 1 was"):
        irsctl.open(boards.ptys, PAIR, path).close()


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_a_run_that_knows_no_usb_serial_numbers_resumes(boards, tmp_path):
    with irsctl.open(boards.ptys, PAIR) as irs:
        with pytest.raises(InterruptedError):
            calibrate(irs, tmp_path / "cal.csv", stop=True)
        run = tmp_path / "cal.run.jsonl"
        run.write_text(json.dumps(json.loads(run.read_text()) | {"tiles": ["0", "0"]}) + "\n")
        assert calibrate(irs, tmp_path / "cal.csv").readings > 64


def test_a_calibration_that_knows_no_usb_serial_numbers_says_so(boards, write):
    table = write("cal.csv", "# tiles: 0 0\nstate,re,im\n0,1,0\n1,-1,0")
    with pytest.warns(irsctl.IrsWarning, match="does not record which board was which"):
        irsctl.open(boards.ptys, PAIR, table).close()


def test_another_stock_board_on_the_same_port_is_refused(boards):
    with irsctl.open(boards.ptys[0], "open-source-ris") as irs:
        irs._rig.tiles.wall.drivers[0].close()  # as after a lost link
        boards.ports[0].serial_number = "DK0CCCC3"
        with pytest.raises(irsctl.DeviceError, match="now tile 0@DK0CCCC3, not 0@DK0AAAA1"):
            irs.steer(10)
    assert boards.lines[0].tile.latches == 0


def test_tiles_that_look_alike_get_a_warning_on_every_front(boards, tmp_path, write):
    boards.ports.clear()
    with pytest.warns(irsctl.IrsWarning, match="tiles 0 and 1 cannot be told apart"):
        irsctl.open(boards.ptys, PAIR).close()
    devices = [f"--device={pty}" for pty in boards.ptys]
    with daemon(tmp_path, "--surface", write("s.toml", toml(PAIR)), *devices) as one:
        assert "told apart" in str(one.ok("steer", {"to": 5})["warnings"])
        assert "told apart" in str(one.ok("state")["warnings"])
        with pytest.warns(irsctl.IrsWarning, match="told apart"):
            irsctl.connect(one.url).close()
