from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def imported(cli, tmp_path, monkeypatch):
    """Imports, and reads the result with NumPy alone: the table's complex values, in order."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        """A mapping of names to contents is written first, and stands for those files."""
        for name, content in (arguments[0] if isinstance(arguments[0], dict) else {}).items():
            Path(name).write_text(content, "utf-8")
        arguments = [*arguments[0], *arguments[1:]] if isinstance(arguments[0], dict) else arguments
        outcome = cli("calibration", "import", *arguments, "-o", "cal.csv")
        run.printed = outcome.out
        if outcome.status:
            assert (outcome.status, Path("cal.csv").exists()) == (2, False), outcome.err
            return outcome.err
        lines = [line for line in Path("cal.csv").read_text().splitlines() if line[0] != "#"]
        table = np.genfromtxt(lines, delimiter=",", names=True, ndmin=1)
        keys = [key for key in ("row", "column", "state", "frequency_hz") if key in lines[0]]
        table.sort(order=keys)
        Path("cal.csv").rename("last.csv")
        return table["re"] + 1j * table["im"]

    return run
