"""Runs the manual.

Each page's `sh` and `python` blocks run in order in a new folder that holds the example files.
A block marked `file=NAME` is written there first, and one marked `skip` is not run. The port
/dev/ttyUSB0 stands for a simulated tile, and a daemon gets a free port.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import BLOCK, PAGES, ROOT, daemon

RUNNABLE = [page for page in PAGES if re.search(r"(?m)^```(sh|python)$", page.read_text("utf-8"))]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_commands_and_snippets_run(page, cli, tmp_path, monkeypatch, stack):
    shutil.copytree(ROOT / "calibration", tmp_path / "calibration")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("IRSCTL_TOKEN", raising=False)
    names, url = {}, "http://127.0.0.1:8417"
    for language, marks, code in BLOCK.findall(page.read_text("utf-8")):
        code = code.replace("/dev/ttyUSB0", "sim://").replace("http://127.0.0.1:8417", url)
        if "file=" in marks:
            (tmp_path / marks.split("file=")[1]).write_text(code, "utf-8")
        elif language == "python" and not marks:
            exec(code, names)
        elif language == "sh" and not marks:
            for line in filter(None, code.replace("\\\n", " ").splitlines()):
                program, *arguments = shlex.split(line, comments=True)
                if arguments[0] == "serve":
                    url = stack.enter_context(daemon(tmp_path, *arguments[1:])).url
                elif program == "curl":
                    subprocess.run([program, "--fail", *arguments], check=True, timeout=30)
                else:
                    outcome = cli(*arguments)
                    assert (program, outcome.status) == ("irsctl", 0), f"{line}\n{outcome.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_bench_script_finds_its_receiver(tmp_path):
    script = ROOT / "examples" / "bench_sweep.py"
    environment = os.environ | {"PYTHONWARNINGS": "error"}
    output = subprocess.check_output([sys.executable, script], cwd=tmp_path, env=environment)
    assert b"Strongest at (20, 0)" in output
    assert len(next(tmp_path.glob("sweep-*.csv")).read_text().splitlines()) == 22
