"""Atheris targets for the readers of text. docs/internals/readers.md runs them.

The first argument is tokenizer, citifile or mdif. Only an InputError may come out of a reader.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["irsctl.formats"]):
    from irsctl.assembly import load_aperture
    from irsctl.errors import InputError, IrsWarning
    from irsctl.formats.calibrations import read_calibration
    from irsctl.formats.codebooks import load_codebook
    from irsctl.formats.lab.log_readings import readings_in
    from irsctl.formats.lab.logs import read_log
    from irsctl.formats.lab.measured_cut import read_measured_cut
    from irsctl.formats.reflections.importing import import_table
    from irsctl.formats.reflections.options import ReadOptions

import numpy as np

SURFACE = {"rows": 2, "columns": 4, "frequency_hz": 3e9, "pitch_m": 0.05}
APERTURE = load_aperture(SURFACE, None, None)
COUPLED = """# irsctl calibration, format 2
# assessment: trusted=no uncertainty=0.1
# coupling of 1 offsets on a rectangular lattice of 0.05 by 0.05 m
# coupling at 3e9 Hz board 0.3 1
# coupling at 3e9 Hz offset 1 0 0.1 0
row,column,state,frequency_hz,re,im
0,0,0,3e9,1,0
0,0,1,3e9,-1,0
0,1,0,3e9,1,0
0,1,1,3e9,0,1
"""
CITIFILE = """CITIFILE A.01.00
CONSTANT h 1
VAR C MAG 2
VAR freq MAG 2
DATA S[1,1] {}
VAR_LIST_BEGIN
1
2
VAR_LIST_END
{}
BEGIN
0.5,0
0.25,10
1,90
0.1,-90
END
"""
MDIF = "VAR C(real) = {}\nBEGIN ACDATA\n{}\n2 0.5 0\n3 0.25 90\nEND\n"
SEEDS = {
    "tokenizer": [
        COUPLED,
        'Title\nstate;"Freq (GHz)";Mag;Phase\n;;dB;deg\n0;5,5;-0,8;12\non;5,5;-3,1;-171\n',
        "#Parameters = {C=1}\nf_ghz\tS11\n2\t0.5-0.2i\n#Parameters = {C=2}\nf_ghz\tS11\n2\t1j\n",
        "bias [V],a_re,a_im,b_re,b_im\n1,1,0,-1,0\n",
        "n,hex,power\n,,dBm\n1,0xA5,-41.5\n2,0x5A,(40)\n3,0x0F,-47 dBm\n",
        "position,reading_re,reading_im,states,verified\n1,1,2,0x00,0\n2,999.9,1,0x00,0\n",
        "angle  level_db\n-10  -3.5\n0  0\n",
        "0,1,0,1\n1,1,0,0\n0xA5 [3]\n",
        '{"a": "0xA5", "b": [["0", "1", "0", "1"], ["1", "1", "1", "1"]]}',
    ],
    "citifile": [
        CITIFILE.format("RI", "VAR_LIST_BEGIN\n2e9\n3e9\nVAR_LIST_END"),
        CITIFILE.format("DBANGLE", "SEG_LIST_BEGIN\nSEG 2e9 3e9 2\nSEG_LIST_END"),
    ],
    "mdif": [
        "".join(MDIF.format(value, head) for value in (1, 2))
        for head in ("# GHz S MA R 50\n%F n11x n11y", "# AC(GHZ S DB)\n% freq(0) S[1,1](complex)")
    ],
}


def imported(path):
    table = import_table([(str(path), {})], ReadOptions(), None, None, False)[0]
    assert np.isfinite(table.values).all()


READERS = {
    "tokenizer": [
        lambda path: read_calibration(path, None),
        lambda path: readings_in(read_log(path, APERTURE), None),
        lambda path: read_measured_cut(path, APERTURE, np.zeros(8, int)),
        lambda path: load_codebook(path, APERTURE),
    ],
    "citifile": [imported],
    "mdif": [imported],
}


def one_input(target, path, data):
    path.write_bytes(data)
    for read in READERS[target]:
        with suppress(InputError):
            read(path)


if __name__ == "__main__":
    target = sys.argv.pop(1)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", IrsWarning)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for index, seed in enumerate(SEEDS[target]):
            (corpus / str(index)).write_text(seed)
        path = Path(folder, "input.mdf" if target == "mdif" else "input.txt")
        arguments = [*sys.argv, "-timeout=5", str(corpus)]
        atheris.Setup(arguments, lambda data: one_input(target, path, data))
        atheris.Fuzz()
