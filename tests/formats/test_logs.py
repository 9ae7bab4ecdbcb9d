"""Which column of a lab's log is fitted."""

import numpy as np
import openpyxl
import pytest
from helpers import real_file, surface, toml
from oracles import bit_string, random_complex
from scipy.io import savemat

import irsctl

RNG = np.random.default_rng(4)
TERMS, TRIED = random_complex(RNG, 8), RNG.integers(2, size=(60, 8))
FIELDS = 0.003 * (3 + (1 - 2 * TRIED) @ TERMS)
EVERY = np.indices([2] * 8).reshape(8, -1).T
BEST = EVERY[abs(3 + (1 - 2 * EVERY) @ TERMS).argmax()].reshape(2, 4).tolist()


def log(heading, row):
    cells = [
        {"n": n, "hex": f"0x{bit_string(states).hex()}", "re": y.real, "im": y.imag}
        | {"db": (db := 20 * np.log10(abs(y))), "loss": -db, "deg": np.angle(y, deg=True)}
        for n, (states, y) in enumerate(zip(TRIED, FIELDS, strict=True))
    ]
    return "\n".join([heading, *(row.format(**one) for one in cells)])


@pytest.fixture
def fit(cli, write):
    def run(text, *options):
        where = "--surface", write("s.toml", toml(surface(2, 4))), "--json"
        path = write("log.csv", text) if isinstance(text, str) else text
        return cli("optimize", *where, "--from-log", path, *options)

    return run


@pytest.mark.parametrize(
    ("heading", "row", "read_as"),
    [
        ("hex,Path loss (dB)", "{hex},{loss}", "path loss (db), as a loss"),
        ("hex,gain_db,s21_phase_deg", "{hex},{db},{deg}", "column gain_db"),
        ("hex,TxPower_dBm,rsrp", "{hex},-1{n},{db}", "column rsrp"),
        ("sample,hex,level,bias", "{n},{hex},{db} dBm,3.3", "column level"),
        ("", "{n};{hex};{db};20", "column 3"),
        ("Run of 2 May", "{hex} {n}.5 {db}", "column 3"),
        ("No; Config; Power; Azimuth", "{n};{hex};{db};35.5;", "column power"),
        ("Config,Power,SNR,", "{hex},{db},{deg}", "column power"),
        ("# pattern  power (dBm)  snr", "{hex}  {db}  {deg}", "column power (dbm)"),
        ("hex,power_dbm", "{hex},({loss})", "brackets for a minus"),
        ("hex,path loss\n,dB", "{hex},{loss}", "path loss db, as a loss"),
        ("hex\tAtt (dB)\n---\t---", "{hex}\t{loss}", "as a loss"),
        ("# mask,path_loss_db\n# of 2 May", "{hex},{loss}", "as a loss"),
        ("mask,Dämpfung (dB),comment", "{hex},{loss}", "as a loss"),
        ("hex,Pout_dBm,rsrp", "{hex},{re},{db}", "column rsrp"),
        ("hex,gain_db,S21 (degrees)", "{hex},{db},{deg}", "column gain_db"),
        ("hex,Marker 1 Y (dB)", "{hex},{db}", "column marker"),
        ("hex,S21 LogMag,freq_offset_hz", "{hex},{db},{deg}", "column s21 logmag"),
        ("hex,I,Q", "{hex},{re},{im}", "as complex values"),
        ("hex,Re(S21),Im(S21)", "{hex},{re},{im}", "as complex values"),
        ("hex,s21", "{hex},({re}{im:+}j)", "as complex values"),
    ],
)
def test_the_reading_is_found_and_named(fit, heading, row, read_as):
    answer = fit(log(heading, row)).json
    assert (answer["states"], read_as in answer["read_as"]) == (BEST, True)


@pytest.mark.parametrize(
    ("heading", "row", "message", "column"),
    [
        ("hex,rsrp,snr", "{hex},{db},{loss}", "--column: rsrp or snr", "rsrp"),
        ("", "{hex},{deg},{loss}", "--column: 2 or 3", "-3"),
        ("hex,loss_db", "{hex},{db}", "called a loss, but is negative", "+loss_db"),
        ("pattern path loss (dB)", "{hex} {loss}", "it speaks of a loss", "-2"),
        ("", "{hex},{loss}", "positive like a loss", "-2"),
        ("hex,power_lin", "{hex},{loss}", "does not seem to be in dB", None),
        ("hex,power_dbm,level", "{hex},-10,{db}", "power_dbm never changes", "level"),
        ("hex,power,time", "{hex},{n},{db},{n}", "3 headings over 4 values", "3"),
        ("hex,s21_phase", "{hex},{deg}", "no column seems to hold", None),
        ("", "{hex},{deg}", "does not seem to be in dB", None),
        ("", "{hex},{n}", "no column seems to hold", None),
        ("gain_db,states,simulated,format", "{db},{hex},1,1", "no column seems to hold", None),
    ],
)
def test_what_is_unclear_is_refused_with_the_option_that_settles_it(
    fit, heading, row, message, column
):
    assert message in fit(log(heading, row)).err
    if column:
        assert fit(log(heading, row), f"--column={column}").json["states"] == BEST


@pytest.mark.parametrize("line", [2, 30, 61])
@pytest.mark.parametrize("bad", ["0,0x00,", "0,0x00,n/a", "0,0x00", "0,0x00,-41,5", "0,0x00,(41)"])
def test_one_bad_row_is_named_by_its_line(fit, line, bad):
    lines = log("n,hex,power_dbm", "{n},{hex},{db}").split("\n")
    lines[line - 1] = bad
    assert f"log.csv, line {line}: " in fit("\n".join(lines)).err


MARKERS = ["999.9", "9.91e37", "9.99999E+10", "-999"]


def with_marker(heading, row, marker):
    """The log, in which line 30 has the marker in its second cell."""
    lines = log(heading, row).split("\n")
    cells = lines[29].split(",")
    lines[29] = ",".join([cells[0], marker, *cells[2:]])
    return "\n".join(lines)


@pytest.mark.parametrize("marker", MARKERS)
@pytest.mark.parametrize(
    ("names", "cells"), [("reading", "{db}"), ("reading_re,reading_im", "{re},{im}")]
)
def test_a_marker_is_left_out_of_a_log_without_read_back(fit, marker, names, cells):
    text = with_marker(
        f"states,{names},simulated,verified,format", f"{{hex}},{cells},0,0,1", marker
    )
    outcome, lines = fit(text), text.split("\n")
    assert "1 overload marker(s) of the instrument, the first on line 30" in outcome.err
    without = fit("\n".join(lines[:29] + lines[30:])).json
    assert (outcome.json["states"], outcome.json["predicted_db"]) == (BEST, without["predicted_db"])


@pytest.mark.parametrize("marker", MARKERS)
@pytest.mark.parametrize(("names", "cells"), [("power_dbm", "{db}"), ("I,Q", "{re},{im}")])
def test_a_marker_in_a_labs_log_is_refused_by_its_line(fit, marker, names, cells):
    outcome = fit(with_marker(f"hex,{names}", f"{{hex}},{cells}", marker))
    assert (outcome.status, "line 30: column" in outcome.err) == (2, True)


def test_999_is_no_marker_among_other_large_counts(fit):
    rows = [
        f"0x{bit_string(s).hex()},{y.real:.0f},{y.imag:.0f}"
        for s, y in zip(TRIED, FIELDS * 1e5, strict=True)
    ]
    assert fit("\n".join(["hex,I,Q", *rows, "0x00,999,0"])).status == 0


@pytest.mark.parametrize(
    ("block", "groups"), [((4, 1), "columns"), ((1, 6), "rows"), ((2, 3), "2x3")]
)
def test_a_log_that_moves_whole_groups_gets_that_advice(write, block, groups):
    grids = [
        np.kron(one, np.ones(block))
        for one in RNG.integers(2, size=(90, 4 // block[0], 6 // block[1]))
    ]
    path = write(
        "log.csv", "\n".join(f"0x{bit_string(g).hex()},{-40 - g.sum() / 9}" for g in grids)
    )
    with irsctl.open("sim://", surface()) as irs, pytest.raises(irsctl.InputError) as refusal:
        irs.fit_log(path)
    assert f'groups = "{groups}"' in str(refusal.value)
    with irsctl.open("sim://", surface(groups=groups)) as irs:
        assert not irs.fit_log(path).states.any()


def test_a_real_log_of_whole_columns(cli):
    log = real_file("logs/columns_rx11.csv")
    assert (
        'groups = "columns"'
        in cli("optimize", "--surface", "open-source-ris", "--from-log", log).err
    )


def test_a_log_and_a_grid_in_a_workbook(fit, tmp_path):
    def saved(rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    assert (
        fit(saved(row.split(",") for row in log("hex,dBm", "{hex},{db}").split())).json["states"]
        == BEST
    )
    with irsctl.open("sim://", surface(2, 4)) as irs:
        assert irs.load_codebook(saved(BEST))[0].tolist() == BEST


def test_codebooks_from_matlab_and_loose_json(tmp_path, write):
    grids, path = TRIED[:3].reshape(3, 2, 4), tmp_path / "book.mat"
    cells = np.empty(3, object)
    cells[:] = list(grids)
    with irsctl.open("sim://", surface(2, 4)) as irs:
        for variables in (
            {"configs": grids, "angles": np.arange(8.0) * 10},
            {"book": {"masks": np.moveaxis(grids, 0, 2).astype(bool)}},
            {"cells": cells},
            dict(zip("abc", grids, strict=True)),
        ):
            savemat(path, variables)
            assert np.array_equal(irs.load_codebook(path).states, grids)
        for variables, message in [
            ({"flat": TRIED}, "down columns"),
            ({"a": 1 - grids, "b": grids}, "book.mat:a"),
        ]:
            savemat(path, variables)
            with pytest.raises(irsctl.InputError, match=message):
                irs.load_codebook(path)
        assert np.array_equal(irs.load_codebook(f"{path}:b").states, grids)
        text = "// to the left\n" + str(grids.astype(str).tolist()).replace("'", '"')
        assert np.array_equal(irs.load_codebook(write("a.json", text)).states, grids)
