import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from helpers import SAMPLES, needs, real_file, surface, toml
from oracles import bit_string, random_complex

import irsctl

pytestmark = pytest.mark.filterwarnings("ignore:.*passive element")  # random reflections

DIRECTIONS = [(theta, phi) for theta in range(-60, 61, 10) for phi in (0, 45)]
GRID = [[1, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 1, 1], [0, 1, 0, 0, 0, 1]]


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface()) as irs:
        yield irs


@pytest.mark.parametrize("keys", [{}, {"states": 5}, {"groups": "2x2", "states": 3}], ids=str)
def test_a_batch_gives_what_single_beams_give(keys):
    reflections = random_complex(np.random.default_rng(0), 400, keys.get("states", 2))
    with irsctl.open("sim://", surface(20, 20, **keys), reflections) as irs:
        book = irs.codebook(DIRECTIONS, source=(20, 180))
        for index, to in enumerate(DIRECTIONS):
            beam = irs.solve(to, source=(20, 180))
            assert np.array_equal(book[index], beam.states)
            assert book.gains_db[index] == pytest.approx(beam.gain_db)


@pytest.mark.parametrize("suffix", ["json", "hex", "csv", "npy"])
@pytest.mark.parametrize("described", [surface(), surface(3, 3, states=6), surface(1, 7)], ids=str)
def test_every_saved_form_loads_again(tmp_path, suffix, described):
    with irsctl.open("sim://", described) as irs:
        book = irs.codebook(DIRECTIONS)
        book.save(tmp_path / f"book.{suffix}")
        again = irs.load_codebook(tmp_path / f"book.{suffix}")
    assert np.array_equal(again.states, book.states)
    assert suffix != "json" or (again.directions, again.gains_db) == (DIRECTIONS, book.gains_db)
    assert len(list(tmp_path.iterdir())) == 1


def test_format_1_opens_whole(irs):
    book = irs.load_codebook(SAMPLES / "codebook-1.json")
    assert book.directions == [(0, 0), (30, 90)]
    assert book.gains_db == pytest.approx([0, -3.01], abs=0.01)
    assert np.ptp(book[1], axis=1).tolist() == [0, 0, 0, 0]
    assert book[1].sum() == 12


@needs(shutil.which("cc"), "a C compiler")
def test_the_c_header_compiles_to_the_tiles_own_bytes(tmp_path, write):
    with irsctl.open("sim://", surface(tiles=[{"rotation": 180}])) as irs:
        book = irs.codebook(DIRECTIONS)
    book.save(tmp_path / "book.h")
    write(
        "dump.c",
        '#include <stdio.h>\n#include "book.h"\n'
        "int main(void) { return !fwrite(irs_codebook, sizeof irs_codebook, 1, stdout); }",
    )
    subprocess.run(["cc", "-Wall", "-Werror", "dump.c", "-o", "dump"], cwd=tmp_path, check=True)
    dumped = subprocess.check_output([tmp_path / "dump"])
    assert dumped == b"".join(bit_string(states[::-1, ::-1]) for states in book)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"calibration": [1, 1j]}, "the reflections differ"),
        ({"frequency_hz": 3.1e9}, "frequency_hz was 3000000000.0"),
        ({"surface": surface(pitch_m=0.04)}, "pitch_m was"),
    ],
)
def test_use_with_another_surface_or_calibration_warns(irs, other, message):
    with irsctl.open("sim://", **{"surface": surface()} | other) as changed:
        for book in (SAMPLES / "codebook-1.json", irs.codebook([10])):
            with pytest.warns(irsctl.IrsWarning, match=message):
                changed.sweep(book)


def test_a_codebook_of_another_shape_is_refused():
    with irsctl.open("sim://", surface(6, 4)) as irs, pytest.raises(irsctl.InputError, match="4x6"):
        irs.load_codebook(SAMPLES / "codebook-1.json")


@pytest.mark.parametrize(
    "content",
    [
        "8C0FD1",
        "!0x8c0fd1\r\n",
        "# a note\n#0X8C0FD1",
        "8C0FD1 # left",
        "name,hex\nleft,8C0FD1",
        "pattern;power\n0x8C0FD1;-58.4",
        json.dumps({"left": "0x8C0FD1"}),
        json.dumps({"states": GRID, "gain_db": -3}),
        json.dumps([GRID]),
        json.dumps(GRID),
        "My pattern\n" + "\n".join(";".join(map(str, row)) + ";" for row in GRID),
        "\n".join(" ".join(f"{state:e}" for state in row) for row in GRID).encode("utf-16"),
    ],
    ids=lambda content: repr(content[:16]),
)
def test_pattern_files(irs, write, content):
    assert irs.load_codebook(write("p.txt", content)).states.tolist() == [GRID]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0x8C0FD1\n0x8C0FD", "line 2: there are 5 hex digits"),
        ("8C0FD1D1Z\n8C0FD1", "line 1: .* is not hex"),
        ("r0c0,r1c0\n0,1", "name other elements than r0c0 to r3c5"),
        ("8C0F D1A0 77FF\n8C0FD1", "line 1: give one hex pattern"),
        ("left,Ox8C0FD1\n8C0FD1", "line 1: .* is not hex"),
        ("111000\n" * 4, "may be hex or a row of bits"),
        ('{"a": "0x8C0FD1", "a": "0x000000"}', "'a' is used twice"),
        ("0x8C0FDZ", "line 1: .* is not hex"),
        ("1,0,0,0\n" * 6, "line 1: there are 4 values, but .* has 6 columns"),
        ("1,0,0,0,0,0\n" * 3, "the last grid has 3 rows"),
        ("1,0,0,0,0,0\n" * 3 + "0,0,2,0,0,0", r"element \(3, 2\) has state 2"),
        ("1,-1,1,1,1,1\n" * 4, "has state -1"),
        ("1,0.5,1,1,1,1\n" * 4, "has state 0.5"),
        ("1,0,,1,1,1\n" * 4, "line 1: could not convert"),
        ('{"irsctl": "codebook", "format": 3}', "newer"),
        ("[1, 2", "not valid JSON"),
        (b"\x93NUMPY\1\0junk", "cannot read the array"),
        ("\n", "no pattern"),
    ],
)
def test_faulty_pattern_files(irs, write, content, message):
    with pytest.raises(irsctl.InputError, match=message):
        irs.load_codebook(write("p.txt", content))


def test_a_pattern_named_pattern_hides_no_others(irs, write):
    book = irs.load_codebook(write("p.json", '{"pattern": "0x8C0FD1", "inverse": "0x73F02E"}'))
    assert (book[0:2].sum(axis=0) == 1).all()


def test_a_labs_own_files():
    with irsctl.open("sim://", "open-source-ris") as irs:
        named = irs.load_codebook(real_file("patterns/lab_patterns.json"))
        grid = irs.load_codebook(real_file("patterns/lab_grid.csv"))
        log = irs.load_codebook(real_file("patterns/lab_power_log.csv"))
    assert (len(named), len(log), named.labels[4]) == (27, 1775, "Left side on")
    assert (named[4] == (np.arange(16) < 8)).all()
    assert np.array_equal(grid[0], np.loadtxt(real_file("patterns/lab_grid.csv"), delimiter=","))


def test_walks_light_one_part_at_a_time(irs):
    assert np.array_equal(irs.walk().states.reshape(24, 24), np.eye(24))
    assert irs.walk("rows")[1].tolist() == [[0] * 6, [1] * 6, [0] * 6, [0] * 6]
    assert (irs.walk("columns").labels[2], irs.walk().labels[7]) == ("column 2", "element (1, 1)")


def test_a_stored_codebook_steps_by_index_and_survives_its_loss():
    with irsctl.open("sim://?delay_s=0") as irs:
        (line,), book = irs._rig.lines, irs.codebook(DIRECTIONS)
        irs.store(book)
        assert line.tile.latches == 0
        before, held = line.bytes_carried, []
        irs.sweep(book, lambda: held.append(line.tile.outputs))
        assert held == [bit_string(states) for states in book]
        assert line.bytes_carried - before < 50 * len(book)
        line.reboot()
        with pytest.warns(irsctl.IrsWarning, match="lost its codebook"):
            irs.recall(3)
        assert line.tile.outputs == bit_string(book[3])


def test_a_recall_waits_for_another_threads_store(mocker):
    with irsctl.open("sim://") as irs, ThreadPoolExecutor(1) as other:
        book, wall, recalls = irs.codebook(DIRECTIONS), irs._rig.tiles.wall, []

        def store_slowly(entries, store=wall.store):
            recalls.append(other.submit(irs.recall, 3))
            wait(recalls, timeout=0.2)
            store(entries)

        mocker.patch.object(wall, "store", store_slowly)
        irs.store(book)
        recalls[0].result(timeout=10)
        assert np.array_equal(irs.read_states(), book[3])


def test_a_tile_without_room_refuses_before_anything_is_stored():
    with irsctl.open("sim://", "open-source-ris") as irs:
        with pytest.raises(irsctl.InputError, match="stores no codebook"):
            irs.store(irs.codebook([0]))
        with pytest.raises(irsctl.InputError, match="no codebook is stored"):
            irs.recall(0)


def test_a_word_for_each_board_goes_to_that_board(write, tmp_path, cli):
    halves = [{"shape": [4, 8]}, {"shape": [4, 8], "origin": [0, 8], "rotation": 180}]
    lines = "!0xfff0000f !0x0F010203 [1]\n!0x12345678 !0x9abcdef0 [2]\n"
    with irsctl.open("sim://", keys := surface(4, 16, tiles=halves)) as irs:
        book = irs.load_codebook(write("words.txt", lines))
        held = irs.sweep(book, lambda: [line.tile.outputs.hex() for line in irs._rig.lines])
        assert [(step.label, *step.reading) for step in held] == [
            ("1", "fff0000f", "0f010203"),
            ("2", "12345678", "9abcdef0"),
        ]
        book.save(tmp_path / "again.tiles")
        assert (tmp_path / "again.tiles").read_text().startswith("0xFFF0000F 0x0F010203\n")
        for bad in ("!0xfff0000f !0x0F0102 [1]", "!0xfff0000f [1]", "0xfff0000f " * 3):
            with pytest.raises(irsctl.InputError, match="bad.txt, line 1"):
                irs.load_codebook(write("bad.txt", bad))
    tile = "--surface", write("s.toml", toml(keys)), "--json"
    assert cli("apply", "!0x12345678 !0x9abcdef0", *tile).json["states"] == book[1].tolist()
    with irsctl.open("sim://", surface(4, 16)) as one, pytest.raises(irsctl.InputError) as caught:
        one.load_codebook(tmp_path / "words.txt")
    assert "lists those tiles" in str(caught.value)
