"""The Arduino sketch's own binary, in simavr."""

import os
import re
import subprocess

import pytest
from c_tile import make, needs_avr
from helpers import ROOT, first_line, running, surface, toml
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


@pytest.mark.parametrize(("baud", "tries"), [(115200, 1), (57600, 2)])
def test_flashing_finds_the_boot_loaders_rate(builds, write, monkeypatch, baud, tries):
    script = f'#!/bin/sh\necho "$@"\ncase "$*" in *"-b {baud} "*) exit 0;; esac\nexit 1\n'
    (stand_in := write("bin/avrdude", script)).chmod(0o755)
    monkeypatch.setenv("PATH", str(stand_in.parent), prepend=os.pathsep)
    assert make(builds / "avr", "flash", "PORT=board").count("-P board") == tries
    with pytest.raises(subprocess.CalledProcessError):
        make(builds / "avr", "flash", "PORT=board", "BOOT_BAUDS=9600")


def test_an_esp32_gets_no_pin_of_its_flash_or_its_uart(write):
    def preprocessed(*defines):
        sketch = ROOT / "firmware_protocol" / "irs_tile" / "irs_tile.ino"
        command = ["avr-g++", "-E", "-xc++", f"-I{write('Arduino.h', '').parent}", *defines, sketch]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    listed = re.search(r"PINS\[] = \{(.*)}", preprocessed("-DESP32", "-DCONFIG_IDF_TARGET_ESP32"))
    assert set(map(int, listed[1].split(","))) < {4, 13, 14, 18, 19, 21, 22, 23, 25, 26, 27, 32, 33}
    with pytest.raises(subprocess.CalledProcessError):
        preprocessed("-DESP32")  # its relatives have their flash elsewhere
    assert "{1,4,5,6,7,8}" in preprocessed("-DESP32", "-DIRS_PINS=1,4,5,6,7,8")
