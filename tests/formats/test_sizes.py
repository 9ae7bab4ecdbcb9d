"""Small files that would unpack to a great deal, and harmless ones that only look so."""

import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import surface
from openpyxl.styles import Font
from scipy.sparse import csc_array

import irsctl
from irsctl.formats.binary import variables
from irsctl.formats.binary.matlab_sizes import level_5_sizes

TABLE = [["state", "re", "im"], [0, 1, 0], [1, 0, 0.5]]
CELL = np.array([1, 0.5j])
LIMIT = 4_000_000  # in place of the real one, so that the files are quick to write


def save_workbook(cell, value):
    book = openpyxl.Workbook()
    for row in TABLE:
        book.active.append(row)
    book.active[cell].value, book.active[cell].font = value, Font(bold=True)
    book.save("a.xlsx")


@pytest.mark.parametrize("cell", ["A1048576", "XFD1", "BZ1048576", "XFD1048576"])
def test_an_empty_formatted_cell_does_not_matter(imported, cell):
    save_workbook(cell, None)
    assert imported("a.xlsx") == pytest.approx(CELL)


@pytest.mark.parametrize("cell", ["A1048576", "AZ1048576", "XFD100", "XFD1048576"])
@pytest.mark.parametrize("value", ["x", 7])
def test_a_stray_far_cell_is_named(imported, cell, value):
    save_workbook(cell, value)
    assert f"a.xlsx, sheet Sheet: cell {cell} lies far" in imported("a.xlsx")


def test_a_note_in_the_last_column_of_a_short_table_is_passed_over(imported):
    save_workbook("XFD1", "note")
    assert imported("a.xlsx") == pytest.approx(CELL)


def test_a_stray_cell_is_found_whatever_size_the_sheet_declares(imported):
    save_workbook("C1048576", 7)
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for member in old.namelist():
            new.writestr(member, old.read(member).replace(b"A1:C1048576", b"A1:C3"))
    assert "cell C1048576 lies far" in imported("b.xlsx")


def save_ods(last_cell):
    """As LibreOffice writes it, with one element for a run of empty rows or cells."""

    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        return f'<table:table-cell office:value-type="float" office:value="{value}">'

    rows = ["".join(cell(value) + "</table:table-cell>" for value in row) for row in TABLE]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        '<table:table table:name="Cell">'
        + "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        + '<table:table-row table:number-rows-repeated="1048572"><table:table-cell/>'
        '</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="27"/>'
        f"{last_cell}</table:table-row></table:table>"
        "</office:spreadsheet></office:body></office:document-content>"
    )
    with zipfile.ZipFile("a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content)


def test_the_same_holds_for_libreoffice(imported):
    save_ods('<table:table-cell table:style-name="bold"/>')
    assert imported("a.ods") == pytest.approx(CELL)
    save_ods('<table:table-cell office:value-type="float" office:value="7"/>')
    assert "a.ods, sheet Cell: cell AB1048576 lies far" in imported("a.ods")


def cell_array(*items):
    cells = np.empty(len(items), object)
    cells[:] = items
    return cells


LARGE = np.zeros(LIMIT // 2)  # four times the limit
CONTAINERS = {
    "an array": LARGE,
    "a struct": {"note": "raw", "samples": LARGE},
    "nested structs": {"first": {"second": {"samples": LARGE}}},
    "a cell array": cell_array("raw", LARGE),
    "a struct in a cell": cell_array(1, {"samples": LARGE}),
    "small parts": {f"part{index}": LARGE[:50_000] for index in range(40)},
    "many items": cell_array(*[0.0] * 10_000),
}


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr(variables, "MAX_UNPACKED", LIMIT)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_the_limit_counts_what_a_matlab_variable_holds(
    imported, low_limit, monkeypatch, container, compressed
):
    both = {"raw": CONTAINERS[container], "gamma": CELL}
    scipy.io.savemat("a.mat", both, do_compression=compressed)
    assert imported("a.mat", "--parameter", "gamma") == pytest.approx(CELL)
    monkeypatch.setattr(scipy.io, "loadmat", lambda *_, **__: pytest.fail("it was loaded"))
    assert "variable 'raw': unpacked, it is larger than the limit" in imported("a.mat")
    assert "larger than the limit" in imported("a.mat", "--parameter", "raw")


def test_a_codebook_is_held_to_the_limit_before_it_is_unpacked(low_limit, tmp_path):
    grids = np.eye(4, dtype=np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"grid": grids, "s": {"raw": LARGE}}, do_compression=True)
    np.savez_compressed(tmp_path / "a.npz", grid=grids, s=LARGE)
    with irsctl.open("sim://", surface(4, 4)) as irs:
        for path in (tmp_path / "a.mat", tmp_path / "a.npz"):
            with pytest.warns(irsctl.IrsWarning, match="too large, and are not read: s"):
                assert irs.load_codebook(f"{path}:grid").states.tolist() == [grids.tolist()]
            with pytest.raises(irsctl.InputError, match="variable 's'.*larger than the limit"):
                irs.load_codebook(path)


@pytest.mark.parametrize("copies", [0, 8], ids=["a struct", "a cell that repeats one array"])
def test_the_limit_follows_the_references_of_v73(imported, low_limit, copies):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        if copies:
            item = file.create_dataset("#refs#/a", (LIMIT // 16,), float)
            file.create_dataset("raw", data=[item.ref] * copies, dtype=h5py.ref_dtype)
        else:
            file.create_dataset("raw/inner/samples", LARGE.shape, float)
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert "variable 'raw': unpacked, it is larger than the limit" in imported("a.mat")


def test_a_struct_array_that_only_declares_its_length_is_refused(imported):
    scipy.io.savemat("a.mat", {"raw": {"x": 1.0}})
    data = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(data[:160] + struct.pack("<II", 30_000, 30_000) + data[168:])
    assert scipy.io.whosmat("a.mat") == [("raw", (30_000, 30_000), "struct")]
    assert "larger than the limit" in imported("a.mat")


def test_sizes_are_those_of_the_loaded_arrays(tmp_path):
    noise = np.random.default_rng(0).normal(size=100_001)
    arrays = {"a": noise, "b": noise * 1j, "c": noise.astype(np.float32), "d": noise > 0}
    held = {"sparse": csc_array(np.eye(3)), "empty": [], "text": "on", "cells": cell_array(arrays)}
    scipy.io.savemat(tmp_path / "a.mat", arrays | {"s": held}, do_compression=True)
    expected = {name: array.nbytes for name, array in arrays.items()}
    expected["s"] = sum(expected.values())
    sizes = level_5_sizes((tmp_path / "a.mat").read_bytes(), 10**9)
    assert sizes == pytest.approx(expected, rel=0.01)
