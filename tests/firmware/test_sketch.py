"""The Arduino sketch's own binary, in simavr."""

import subprocess

import pytest
from c_tile import make, needs_avr
from helpers import first_line, running, surface, toml
from oracles import bit_string

import irsctl

pytestmark = needs_avr


@pytest.fixture
def board(builds, stack):
    def start(registers, **sizes):
        make(builds / "avr", "sketch", "board", **sizes)
        command = builds / "avr" / "avr_board", builds / "avr" / "irs_tile.elf", registers
        process = stack.enter_context(running(*command, stdin=subprocess.PIPE))
        pty = first_line(process)
        assert first_line(process) == "outputs " + "00" * registers
        return process, pty

    return start


@pytest.mark.parametrize(("rows", "columns", "bits"), [(16, 16, 1), (9, 21, 3)])
def test_steer_leaves_the_solved_states_on_the_registers(board, cli, write, rows, columns, bits):
    process, pty = board(
        -(-rows * columns * bits // 8), rows=rows, columns=columns, bits=bits, slots=2
    )
    described = write("s.toml", toml(surface(rows, columns, states=2**bits)))
    tile = ["--surface", described, "--device", pty, "--json"]
    states = cli("steer", "--to", "25,40", *tile).json["states"]
    assert first_line(process) == "outputs " + bit_string(states, bits).hex()
    assert cli("status", *tile).json["states"] == states


def test_the_trigger_steps_the_codebook_with_one_sync_pulse_each(board):
    process, pty = board(32)
    with irsctl.open(pty, surface(16, 16)) as irs:
        irs.store(book := irs.codebook([10, 25, (40, 90)]))
        process.stdin.write(b"tttt")
        pulses = [first_line(process) for _ in range(4)]
        irs.recall(1)
        process.stdin.write(b"t")
        pulses += [first_line(process) for _ in range(2)]
        assert pulses == ["outputs " + bit_string(book[i]).hex() for i in (0, 1, 2, 0, 1, 2)]
        assert (irs.read_states() == book[2]).all()


def test_256_elements_fit_in_8_kb_of_flash_and_768_bytes_of_ram(builds):
    _, flash, _, ram = make(builds / "avr", "sketch", slots=0).split()
    assert (int(flash) <= 8192, int(ram) <= 768) == (True, True)
    with pytest.raises(subprocess.CalledProcessError):
        make(builds / "avr", "sketch", slots=48)  # links, but would leave no stack
