"""irsctl's own calibration file: read by its definition, with its trust and uncertainty."""

import csv
import io
import math
import re
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from helpers import SAMPLES, daemon, surface, toml

import irsctl
from irsctl.formats import calibrations
from irsctl.formats.calibrations import read_calibration
from irsctl.formats.native.calibration_file import write_calibration
from irsctl.model.reflections import ReflectionTable

RELEASED = (SAMPLES / "calibration-2.csv").read_text()
DISTRUSTED = RELEASED.replace("verdict: trust it", "verdict: do not trust it")
UNCERTAINTY = math.hypot(0.0921, 0.0681)  # the sample's two notes
HEADER = "# irsctl calibration, format 1\n"
NOTES = "# verdict: do not trust it. Noise.\n# uncertainty: 0.05 rms\n"


def resaved(text, delimiter=",", comma=False, separators=",", order=list, **options):
    """As a spreadsheet saves it: padded to one width, and with its own form of each number."""

    def cell(word):
        if re.fullmatch(r"\d{10}", word):
            word = f"{float(word):.2E}"
        is_number = re.fullmatch(r"[-+.\dEe]+", word)
        return word.replace(".", ",") if comma and is_number else word

    rows = [[*map(cell, re.split(f"[{separators}]+", line))] for line in order(text.splitlines())]
    width, file = max(map(len, rows)), io.StringIO()
    padded = (row + [""] * (width - len(row)) for row in rows)
    csv.writer(file, delimiter=delimiter, **options).writerows(padded)
    return file.getvalue()


SPREADSHEETS = {
    "as written": lambda text: text,
    "padded": resaved,
    "quoted": lambda text: resaved(text, quoting=csv.QUOTE_ALL),
    "semicolons": lambda text: resaved(text, ";", comma=True),
    "quoted decimal commas": lambda text: resaved(text, comma=True),
    "tabs in UTF-16": lambda text: resaved(text, "\t").encode("utf-16"),
    "byte order mark": lambda text: text.encode("utf-8-sig"),
    "code page": lambda text: (text + "# room: 20 °C\n").encode("cp1252"),
    "words in cells": lambda text: resaved(text, separators=", "),
    "words in German cells": lambda text: resaved(text, ";", True, ", ", quoting=csv.QUOTE_ALL),
    "sorted": lambda text: resaved(text, order=sorted),
    "sorted downwards": lambda text: resaved(text, order=lambda lines: sorted(lines)[::-1]),
}


@pytest.fixture(params=["released", "current"])
def distrusted(request, write):
    path = write("cal.csv", DISTRUSTED)
    if request.param == "current":
        write_calibration(path, read_calibration(path, None))
        assert f"\n# assessment: trusted=no uncertainty={UNCERTAINTY}\n" in path.read_text()
    return path


@pytest.mark.parametrize("form", SPREADSHEETS)
def test_it_opens_whole_without_the_importer(distrusted, write, monkeypatch, form):
    monkeypatch.delattr(calibrations, "read_table")
    table = read_calibration(write("saved.csv", SPREADSHEETS[form](distrusted.read_text())), None)
    rows = np.loadtxt(re.findall(r"(?m)^\d.*", RELEASED), delimiter=",")
    assert table.values.size == len(rows)
    for row, column, state, hertz, real, imaginary in rows:
        assert table.at(hertz)[int(row), int(column), int(state)] == complex(real, imaginary)
    assert (table.trusted, table.uncertainty) == (False, UNCERTAINTY)
    assert "do not trust it. Expect" in table.warnings[0]
    terms = dict(zip(map(tuple, table.coupling.offsets), table.coupling.terms[0], strict=True))
    stated = re.findall(r"at 2900000000 Hz offset (\d) (\d) (\S+) (\S+)", RELEASED)
    assert terms == {(int(c), int(r)): complex(float(x), float(y)) for c, r, x, y in stated}
    assert table.coupling.structural[0] == 0.30411932 + 1.24239596j


@pytest.mark.parametrize(
    "rows",
    [
        "im,re,state\n0,1,0\n.5,0,1",
        "state,re,im,operator\n0,1,0,me\n1,0,.5,me",
        "state,mag,phase_deg\n0,1,0\n1,.5,90",
        "state,re,im\noff,1,0\non,0,.5",
        "# state re im\n0 1 0\n1 0 .5",
        "2 May\nstate,re,im\n0,1,0\n1,0,.5",
        "state,re,im\n0,1,0\nstate,re,im\n1,0,.5",
        "state,re,im\n00,1,0\n01,0,.5\n10,1,0\n11,1,0",
        "state,frequency_hz,re,im\n0,0,1,1\n0,3e9,1,0\n1,0,1,1\n1,3e9,0,.5",
        "# freq = 3 GHz\nstate,re,im\n0,1,0\n1,0,.5\n# freq = 4 GHz\n0,0,1\n1,1,0",
    ],
)
def test_rows_edited_by_hand_open_and_keep_the_verdict(write, rows):
    table = read_calibration(write("cal.csv", HEADER + NOTES + rows), None)
    assert table.at(3e9).ravel()[:2] == pytest.approx([1, 0.5j])
    assert table.values.shape[-1] in (2, 4)
    assert (table.trusted, table.uncertainty) == (False, 0.05)


@pytest.mark.parametrize(
    ("notes", "trusted", "uncertainty"),
    [
        ("", None, None),
        ("# verdict: trust it. Expect 1 dB\n# uncertainty: 3e-05 rms\n", True, 3e-5),
        ("# uncertainty: 0.03 rms\n# unseen: 0.04 rms\n", None, 0.05),
        ("# unseen: 0.04 rms\n# uncertainty: unknown\n", None, None),
        (NOTES + "# assessment: trusted=yes\n", True, None),
        (NOTES + "# assessment: good enough\n", False, 0.05),
    ],
)
def test_the_assessment_counts_and_else_the_releases_notes(write, notes, trusted, uncertainty):
    table = read_calibration(write("cal.csv", f"{HEADER}{notes}state,re,im\n0,1,0\n1,-1,0"), None)
    assert (table.trusted, table.uncertainty) == (trusted, uncertainty)


def test_trust_does_not_depend_on_the_verdicts_wording(tmp_path, write):
    table = ReflectionTable("", np.array([[[[1, -1]]]]), notes={"verdict": "it is poor"})
    write_calibration(path := tmp_path / "cal.csv", replace(table, trusted=False, uncertainty=0.2))
    served = "--surface", write("s.toml", toml(surface(4, 4))), "--calibration", path
    with daemon(tmp_path, *served) as one:
        with pytest.warns(irsctl.IrsWarning, match="it is poor"):
            irs = irsctl.connect(one.url)
        with irs:
            from_daemon = irs.solve(30, null=(40, 90)).nulls
    with irsctl.open("sim://", surface(4, 4)) as irs:
        assert from_daemon == irs.solve(30, null=(40, 90), uncertainty=0.2).nulls
        assert from_daemon != irs.solve(30, null=(40, 90)).nulls


def test_a_workbook_keeps_its_verdict_when_it_is_imported(imported):
    book = openpyxl.Workbook()
    for line in (HEADER + NOTES + "state,re,im\n0,1,0\n1,-1,0").splitlines():
        book.active.append(line.split(","))
    book.save("cal.xlsx")
    assert imported("cal.xlsx").tolist() == [1, -1]
    table = read_calibration("last.csv", None)
    assert (table.trusted, table.uncertainty) == (False, 0.05)
