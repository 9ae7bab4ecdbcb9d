"""Text exports: each gives the same cell, or a refusal that names its cause."""

import re
import shlex
import warnings
from pathlib import Path

import pytest
import skrf
from export_cases import (
    CELL,
    GRID,
    HERTZ,
    OUT_OF_ORDER,
    READ,
    REFUSED,
    RI,
    WITH_EXTRAS,
    both,
)
from helpers import surface
from skrf.networkSet import NetworkSet

import irsctl


@pytest.mark.parametrize("name", READ)
def test_each_shape_gives_the_same_cell(imported, name):
    files, options = READ[name]
    assert imported(files, *shlex.split(options)) == pytest.approx(CELL, abs=1e-5)


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_two_readings_or_none_is_refused_with_its_cause(imported, name):
    files, message = REFUSED[name]
    assert message in imported(files)


@pytest.mark.parametrize(
    "text",
    [
        "# MHz RI R 50\n2000 0 .5\n3000 -.25 0",
        "# RI R50 S MHz\n2000\n0 .5\n3000\n-.25 0",
        "#\n0 1 180\n2 .5 90\n3 .25 180",
        "[Version] 2.1\n# R 50 RI\n[Number of Ports] 1\n[Begin Information]\n7 seas\n"
        "[End Information]\n[Reference]\n50\n[Network Data]\n2\n0 .5\n3 -.25 0\n[End]",
        "# RI\n2 0 .5 0 0 0 0 0 0\n3 -.25 0 0 0 0 0 0 0\n2 1 1 1 1",
    ],
)
def test_valid_touchstone_forms(imported, text):
    name = "a.s2p" if text.endswith("1 1") else "a.s1p"
    assert imported({name: text}) == pytest.approx(CELL[:2])


def test_it_shows_how_the_files_were_read(imported):
    imported(READ["CST, phases in another order"][0], "--magnitude-unit", "db")
    origin = "m: '{0} [Magnitude]' and '{0} [Phase in Degrees]' in p at C=2".format(
        "SZmax(1),Zmax(1) (2)"
    )
    assert f"State 1      {origin}" in imported.printed
    assert f"| 1 is {origin.replace(',', ' ')}" in Path("last.csv").read_text()


def test_a_sweep_that_is_read_directly_says_so(write):
    path = write("a.txt", READ["CST stacked"][0]["a"])
    keys = {"frequency_hz": 2e9, "rows": 1, "columns": 1, "pitch_m": 0.05}
    with (
        pytest.warns(irsctl.IrsWarning, match="values of C"),
        irsctl.open("sim://", keys, path) as irs,
    ):
        assert irs.reflections.ravel() == pytest.approx(GRID[:, 0])


@pytest.mark.parametrize("labels", [("00", "01", "10", "11"), ("0b00", "0b01", "0b10", "0b11")])
def test_binary_labels(imported, labels):
    rows = [f"{label},{value.real},{value.imag}" for label, value in zip(labels, CELL, strict=True)]
    assert imported({"a": "\n".join(["state,re,im", *rows[::-1]])}) == pytest.approx(CELL)
    files = {
        f"s{label[-2:]}": "re,im\n" + row.partition(",")[2]
        for label, row in zip(labels, rows, strict=True)
    }
    assert imported(files, "--pattern", "s{state}") == pytest.approx(CELL)


@pytest.mark.parametrize("order", [(0, 10, 1, 2), (0, 1, 10, 2)], ids=["en_US", "C"])
def test_no_shells_order_is_taken_for_the_states(imported, order):
    files = {
        f"v{n}.csv": f"re,im\n{value.real},{value.imag}"
        for n, value in zip(order, CELL, strict=True)
    }
    assert "alphabetical order" in imported(files)
    assert imported(files, "--states", "files") == pytest.approx(CELL)
    assert imported("v0.csv", "v2.csv", "v2.csv") == pytest.approx([CELL[0], CELL[3], CELL[3]])


def test_an_mdif_file_that_scikit_rf_wrote(imported):
    axis = skrf.Frequency.from_f(HERTZ, unit="Hz")
    networks = [
        skrf.Network(frequency=axis, s=GRID[s], params={"C": s + 1}, name="x") for s in (0, 1)
    ]
    NetworkSet(networks).write_mdif("a.mdf")
    assert imported("a.mdf") == pytest.approx(CELL)


def test_on_before_off_is_warned_of(cli, write, tmp_path):
    files = [write(name, text) for name, text in both("f_ghz,re,im\n", RI).items()]
    said = cli("calibration", "import", *files[::-1], "-o", tmp_path / "cal.csv").err
    assert "so on is state 0" in said


@pytest.mark.parametrize("name", WITH_EXTRAS)
def test_an_extra_column_changes_nothing_and_only_a_doubt_is_spoken(write, name):
    text, expected, doubt = WITH_EXTRAS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with irsctl.open("sim://", surface(1, 1), write("a.csv", text)) as irs:
            assert irs.reflections.ravel() == pytest.approx(expected)
    said = [str(warning.message) for warning in caught]
    doubts = [one for one in said if not re.search("columns are not read|phases only", one)]
    assert [doubt in one for one in doubts] == ([True] if doubt else [])


@pytest.mark.parametrize("titles", OUT_OF_ORDER)
def test_titles_that_leave_state_0_open_yield_to_the_files_order(imported, cli, titles):
    files = {name: f"{titles[s]}\nf_ghz,re,im\n{RI[s]}" for s, name in enumerate("ab")}
    assert imported(files) == pytest.approx(CELL)
    assert "--states title" in cli("calibration", "import", *files, "-o", "other.csv").err
