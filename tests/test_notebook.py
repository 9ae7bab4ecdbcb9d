"""Notebooks, in a real Jupyter kernel that talks to a simulated tile over a pty."""

import json
import os
import re

import nbformat
import pytest
from helpers import ROOT, posix_only, simulator
from nbclient import NotebookClient

pytestmark = [posix_only, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


def executed(notebook, folder):
    """Each cell's outputs. An error does not stop the later cells, just as for a user."""
    client = NotebookClient(
        notebook, timeout=90, allow_errors=True, resources={"metadata": {"path": str(folder)}}
    )
    environment = os.environ | {"IPYTHONDIR": str(folder)}
    environment.pop("MPLBACKEND", None)
    client.execute(env=environment)
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]


def errors(outputs):
    return [f"{one.ename}: {one.evalue}" for one in outputs if one.output_type == "error"]


def text(outputs):
    return "".join(one.get("text") or one.get("data", {}).get("text/plain", "") for one in outputs)


def test_the_example_runs_and_its_calibration_helps(tmp_path):
    cells = executed(nbformat.read(ROOT / "examples" / "bench.ipynb", as_version=4), tmp_path)
    outputs = [one for cell in cells for one in cell]
    assert (errors(outputs), "Warning" in text(outputs)) == ([], False)
    assert sum("image/png" in one.get("data", {}) for one in outputs) == 2
    before_db, after_db = map(float, re.findall(r"(\S+) dB (?:before|after)", text(outputs)))
    assert after_db > before_db + 0.3
    # A fit shows its progress, and its result says how to use the file.
    assert "Fitting 3/3, done" in text(outputs)
    assert "until you call load_calibration(" in text(outputs)


def test_a_kernel_survives_a_second_open_and_an_interruption(tmp_path):
    with simulator("--surface", "open-source-ris") as (port,):
        opening = f"irs = irsctl.open({port!r}, 'open-source-ris')"
        sweep = (
            "def measure():\n"
            "    if len(irs.last_sweep) == 3:\n"
            "        os.kill(os.getpid(), signal.SIGINT)  # as the stop button does\n"
            "    time.sleep(0.2)\n"
            "    return -40\n"
            "steps = irs.sweep(range(60), measure)"
        )
        sources = ["import os, signal, time, irsctl", opening, opening, sweep]
        sources += ["print([step.reading for step in irs.last_sweep])", "irs.close()", opening]
        notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
        _, first, again, swept, kept, _, after_closing = executed(notebook, tmp_path)
    assert errors([*first, *kept, *after_closing]) == []
    assert "notebook kernel, as with irs.close()" in errors(again)[0]
    assert errors(swept)[0].startswith("KeyboardInterrupt")
    assert "last_sweep" in "".join(swept[-1].traceback)
    assert "/60, stopped" in text(swept)
    assert json.loads(text(kept)) in ([-40] * 3, [-40] * 4)
