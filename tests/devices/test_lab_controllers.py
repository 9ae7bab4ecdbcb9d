"""Each example in examples/controllers, against a stand-in for its controller."""

import sys
import zlib
from types import SimpleNamespace

import lab_boards
import numpy as np
import pytest
from helpers import ROOT, posix_only, surface, toml
from lab_boards import plugged

import irsctl

pytestmark = posix_only
EXAMPLES = ROOT / "examples" / "controllers"
BOARDS = {
    "teensy": (lab_boards.Teensy, "read-back"),
    "uno-bytes": (lab_boards.Uno, "acknowledged"),
    "leonardo": (lab_boards.Leonardo, "acknowledged"),
    "pi-json": (lab_boards.Pi, "read-back"),
    "de10-nano": (lab_boards.Fpga, "read-back"),
}


@pytest.mark.parametrize("name", BOARDS)
def test_a_surface_file_alone_steers_it(name, cli):
    board, confirmation = BOARDS[name][0](), BOARDS[name][1]
    with plugged(board, tcp=name == "pi-json") as address:
        tile = "--surface", EXAMPLES / f"{name}.toml", "--device", address
        answer = cli("steer", "--to", "25,40", "--source", -10, *tile, "--json").json
    assert board.cells == np.ravel(answer["states"]).tolist()
    assert (answer["confirmation"], answer["verified"]) == (
        confirmation,
        confirmation == "read-back",
    )
    assert board.waiting == b""


@pytest.mark.parametrize("name", BOARDS)
def test_each_of_several_patterns_reaches_the_right_cells(name):
    board, rng = BOARDS[name][0](), np.random.default_rng(0)
    with (
        plugged(board, tcp=name == "pi-json") as address,
        irsctl.open(address, EXAMPLES / f"{name}.toml") as irs,
    ):
        for _ in range(3):
            irs.apply(states := rng.integers(irs.reflections.shape[-1], size=irs.shape))
            assert board.cells == states.ravel().tolist()


@pytest.mark.parametrize("name", [*BOARDS, "openris-wall"])
def test_the_simulator_plays_it_too(name):
    with irsctl.open("sim://", EXAMPLES / f"{name}.toml") as irs:
        book = irs.codebook([10, (30, 60)])
        tiles = [line.tile for line in irs._rig.lines]
        steps = irs.sweep(book, lambda: [tile.outputs for tile in tiles])
        wanted = [[w.encode(s.ravel()) for w in irs._rig.aperture.wirings] for s in book.states]
        assert [step.reading for step in steps] == wanted


@pytest.mark.parametrize(("given", "count"), [("openris", 1), (EXAMPLES / "openris-wall.toml", 3)])
def test_openris_gets_both_polarisations_over_one_connection(given, count):
    with plugged(board := lab_boards.OpenRis(), tcp=True) as at, irsctl.open(at, given) as irs:
        states = irs.steer(to=(25, 40)).states
        assert irs.confirmation == "acknowledged"
    pictures = np.hstack([board.cells[number + 1] for number in range(count)])
    assert np.array_equal(pictures, np.dstack([states, states]))
    assert (board.connections, [len(write) for write in board.heard]) == (1, [1025] * count)


def test_a_refusal_with_a_hang_up_is_shown_and_the_next_call_reconnects(mocker):
    with plugged(board := lab_boards.OpenRis(), tcp=True) as at, irsctl.open(at, "openris") as irs:
        refusing = mocker.patch.object(board, "receive", return_value=b"b")
        board.hangs_up = True
        with pytest.raises(irsctl.DeviceError, match="failure. Sent '010 0 .*1025 bytes.*got 'b'"):
            irs.apply(np.zeros((16, 16)))
        mocker.stop(refusing)
        irs.apply(np.ones((16, 16)))
        assert (np.min(board.cells[1]), len(board.heard), board.connections) == (1, 2, 2)


def test_a_crc_without_leading_zeros_still_tells_the_states():
    rng = np.random.default_rng(0)
    while zlib.crc32(np.packbits(states := rng.integers(2, size=(80, 128)))) >> 24:
        pass
    board = lab_boards.Teensy()
    with plugged(board) as at, irsctl.open(at, EXAMPLES / "teensy.toml") as irs:
        irs.apply(states)
        assert np.array_equal(irs.read_states(), states)
        board.mask = bytes(1280)
        with pytest.raises(irsctl.DeviceError, match="only a CRC"):
            irs.read_states()


def test_the_spi_example_sends_each_elements_code(cli, mocker):
    spi = mocker.Mock()
    mocker.patch.dict(sys.modules, spidev=SimpleNamespace(SpiDev=lambda: spi))
    tile = "--surface", EXAMPLES / "spi-dac.toml", "--driver", f"{EXAMPLES}/spi_dac.py:SpiDacs"
    answer = cli("steer", "--to", "25,40", *tile, "--device", "0.1", "--json").json
    codes = {}
    for call in spi.xfer2.call_args_list:
        for chip in range(4):
            command, high, low, _ = call.args[0][12 - 4 * chip :][:4]
            codes[16 * chip + command - 0x40] = high << 4 | low >> 4
    wanted = np.array([2048, 2400, 2900, 4000])[np.ravel(answer["states"])]
    assert [codes[element] for element in range(64)] == wanted.tolist()
    assert (answer["confirmation"], spi.open.call_args.args) == ("sent", (0, 1))
    spi.close.assert_called_once()


def test_the_tmytek_example_reads_back_and_reports_the_librarys_failures(cli, mocker, write):
    def result(data=None, code="OK"):
        return SimpleNamespace(RetCode=code, RetMsg="no such device", RetData=data)

    held = {}
    service = SimpleNamespace(
        scanDevices=lambda interface: result(),
        initDev=lambda serial: result(code="OK" if serial == "RIS-1" else "ERROR"),
        setRISPattern=lambda serial, rows: result(held.update({serial: rows})),
        getRISPattern=lambda serial, module: result(held[serial]),
    )
    library = mocker.Mock(TLKCoreService=lambda: service, RetCode=SimpleNamespace(OK="OK"))
    mocker.patch.dict(sys.modules, tlkcore=library)
    command = "steer", "--to", 25, "--surface", write("s.toml", toml(surface())), "--json"
    command += "--driver", f"{EXAMPLES}/tmytek.py:Tmytek", "--device"
    answer = cli(*command, "RIS-1").json
    assert (held["RIS-1"], answer["confirmation"]) == (answer["states"], "read-back")
    status, _, message = cli(*command, "RIS-2")
    assert (status, "Tmytek(RIS-2): opening failed" in message) == (3, True)
