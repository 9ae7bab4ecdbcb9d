"""The same synthetic cell in MATLAB's and NumPy's files, and in a workbook."""

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from export_cases import (
    CELL,
    GRID,
    HERTZ,
    RI,
)
from helpers import surface
from scipy.io import savemat

import irsctl


def save_v73(name, variables):
    """As MATLAB lays it out: behind a header, transposed, and with structs as groups."""

    def add(group, key, value):
        if isinstance(value, dict):
            item = group.create_group(key)
            for pair in value.items():
                add(item, *pair)
        else:
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            parts = [("real", "f8"), ("imag", "f8")]
            item = group.create_dataset(
                key, data=array.view(parts) if np.iscomplexobj(array) else array
            )
        item.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    with h5py.File(name, "w", userblock_size=512) as file:
        for pair in variables.items():
            add(file, *pair)
    with Path(name).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


THREE, THIRD = np.c_[GRID, [0.3, 0.7j]], np.array([2e9, 3e9, 4e9])
VARIABLES = {
    "halves": {
        "f": THIRD,
        "mag": abs(THREE.T),
        "phase_deg": np.angle(THREE.T, deg=True),
        "z0": 50.0,
    },
    "one for each state": {"freq_ghz": THIRD / 1e9, "S11_on": THREE[1], "S11_off": THREE[0]},
    "a struct": {"cell": {"freq": THIRD, "gamma": THREE, "bias": np.array([0.0, 5.0])}},
    "a struct for each state": {
        "on": {"f": THIRD, "S11": THREE[1]},
        "off": {"f": THIRD, "S11": THREE[0]},
    },
    "states in another order": {
        "f_axis": THIRD,
        "gamma": THREE[::-1],
        "states": np.array([1.0, 0]),
    },
    "long": {"state": np.repeat([0.0, 1], 3), "f_hz": np.tile(THIRD, 2), "gamma": THREE.ravel()},
}


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize("name", VARIABLES)
def test_matlabs_variables(imported, name, save):
    save("a.mat", VARIABLES[name])
    assert imported("a.mat") == pytest.approx(THREE.ravel())


def test_matlabs_labels_and_plain_matrices(imported):
    savemat("a.mat", {"f": THIRD, "gamma": THREE[::-1], "labels": np.array(["ON", "OFF"], object)})
    assert imported("a.mat") == pytest.approx(THREE.ravel())
    savemat("b.mat", {"data": np.c_[[0, 0, 1, 1], [2, 3, 2, 3], np.real(CELL), np.imag(CELL)]})
    assert imported("b.mat", "--columns", "state,f_ghz,re,im") == pytest.approx(CELL)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"f": THIRD, "S": np.ones((3, 2, 2), complex)}, "Of a matrix of ports"),
        ({"V": [5, 0], "gamma": THREE[::-1, 0]}, "V do not rise"),
        ({"f": THIRD, "gamma": THREE, "angles": [0, 30]}, "it sweeps angles"),
    ],
)
def test_an_axis_of_something_else_is_not_taken_for_states_or_rows(imported, variables, message):
    savemat("a.mat", variables)
    savemat("b.mat", variables)
    assert message in imported("a.mat", *["b.mat"] * ("S" in variables))


def test_numbered_variables_of_a_codebook_keep_their_order(tmp_path):
    grids = np.arange(11)[:, None, None] == np.arange(24).reshape(4, 6)
    save_v73(tmp_path / "book.mat", {f"p{i + 1}": grid * 1.0 for i, grid in enumerate(grids)})
    with irsctl.open("sim://", surface()) as irs:
        assert np.array_equal(irs.load_codebook(tmp_path / "book.mat").states, grids)


def test_arrays_of_other_kinds(imported):
    structs = np.array([(THIRD, row) for row in THREE], [("freq", "O"), ("gamma", "O")])
    savemat("structs.mat", {"cells": structs})
    np.savez("a.npz", **VARIABLES["halves"], notes=np.array([{}]))
    np.savez("sweep.npz", f=THIRD, C=[1, 2], h=[7, 8], gamma=np.stack([-THREE, THREE]))
    sweep = ["sweep.npz", "--axes", "h,C,frequency", "--where", "h=8"]
    for files in (["structs.mat"], ["a.npz"], sweep):
        assert imported(*files) == pytest.approx(THREE.ravel())
    np.save("mag.npy", abs(THREE[:, 0]))
    np.save("phase_rad.npy", np.angle(THREE[:, 0]))
    assert imported("mag.npy", "phase_rad.npy") == pytest.approx(THREE[:, 0])
    for variables, message in [
        ({"f": HERTZ, "gamma": GRID}, "--axes"),
        ({"f": THIRD, "C": [2, 1], "gamma": THREE}, "do not rise"),
        ({"f": THIRD, "theta": [0, 30], "gamma": THREE}, "--states theta"),
        ({"f": THIRD, "level": abs(THREE), "phase_deg": THREE.real}, "whether 'level' is"),
    ]:
        np.savez("b.npz", **variables)
        assert message in imported("b.npz")


def test_a_workbook_with_a_sheet_for_each_state(imported):
    book = openpyxl.Workbook()
    book.active.append(["Synthetic, 20 °C"])
    for title, rows in [("ON", RI[1]), ("OFF", RI[0])]:
        sheet = book.create_sheet(title)
        for row in [
            [],
            ["f (GHz)", "re", "im"],
            *(map(float, row.split(",")) for row in rows.split()),
        ]:
            sheet.append([None, *row])
    book.save("a.xlsx")
    assert imported("a.xlsx") == pytest.approx(CELL)
    sheet["C4"] = "#DIV/0!"
    book.save("a.xlsx")
    assert "a.xlsx, sheet OFF, line 4: 're' is" in imported("a.xlsx")
    sheet["XFD1048576"] = 1
    book.save("a.xlsx")
    assert "larger than the limit" in imported("a.xlsx")
