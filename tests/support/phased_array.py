"""Real links of a 60 GHz phased array of 1x36 elements, from bdomae/mmRAPID.

Each link has the power of 36 random patterns, and of 64 beams that judge a choice of states.
"""

import csv
import tempfile
from pathlib import Path

import numpy as np

import irsctl

ARRAY = {"frequency_hz": 60.48e9, "rows": 1, "columns": 36, "pitch_m": 0.002816, "states": 4}


def rows_of(path):
    return list(csv.reader(path.read_text().splitlines()))[1:]


def array_links(folder, which=slice(None)):
    """For each link: how far the beam nearest `fit_log`'s states is short, and if it warned."""
    patterns = [pattern for _, pattern in rows_of(folder / "patterns.csv")]
    steps = np.radians([float(step) for _, step in rows_of(folder / "dft_steps.csv")])
    beams = np.exp(1j * np.outer(steps, np.arange(36)))
    with irsctl.open("sim://", ARRAY) as irs, tempfile.TemporaryDirectory() as scratch:
        for row in np.array(rows_of(folder / "readings.csv"))[which, 2:].astype(float):
            log = Path(scratch) / "log.csv"
            lines = (f"{pattern},{dbm}\n" for pattern, dbm in zip(patterns, row, strict=False))
            log.write_text("pattern,power_dbm\n" + "".join(lines))
            try:
                best = irs.fit_log(log)
            except irsctl.InputError:
                yield np.inf, True
                continue
            nearest = np.abs(beams.conj() @ 1j ** best.states.ravel()).argmax()
            yield row[36:].max() - row[36 + nearest], bool(best.warnings)
