"""Runs the manual.

Each page's `sh` and `python` blocks run in order in an empty folder, as for a user of the wheel.
A block marked `file=NAME` is written there first, and one marked `skip` is not run. The port
/dev/ttyUSB0 stands for a simulated tile, and a daemon gets a free port.
"""

import os
import re
import shlex
import subprocess
import sys

import pytest
from helpers import BLOCK, PAGES, ROOT, daemon, posix_only, real_file, simulator

import irsctl

RUNNABLE = [page for page in PAGES if re.search(r"(?m)^```(sh|python)$", page.read_text("utf-8"))]


DOCS = ROOT / "docs"
TUTORIAL = DOCS / "guides" / "tutorial.md"
PORT, METER, URL = "/dev/ttyUSB0", "TCPIP0::192.168.0.20::5025::SOCKET", "http://127.0.0.1:8417"


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def commands_in(code):
    """A shell block's commands, each with its continued lines joined."""
    return [line for line in re.sub(r" *\\\n *", " ", code).splitlines() if line]


@pytest.fixture
def follow(cli, tmp_path, monkeypatch, stack):
    """Runs blocks with other addresses. Returns each command's output, and Python's variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("IRSCTL_TOKEN", raising=False)
    monkeypatch.setenv("MPLBACKEND", "agg")

    def run(blocks, addresses):
        printed, names = [], {}
        for language, marks, code in blocks:
            for written, used in addresses.items():
                code = code.replace(written, used)
            if "file=" in marks:
                (tmp_path / marks.split("file=")[1]).write_text(code, "utf-8")
            elif language == "python" and not marks:
                exec(code, names)
            elif language == "sh" and not marks:
                for line in commands_in(code):
                    program, *arguments = shlex.split(line, comments=True)
                    if arguments[0] == "serve":
                        addresses[URL] = stack.enter_context(daemon(tmp_path, *arguments[1:])).url
                    elif program == "curl":
                        subprocess.run([program, "--fail", *arguments], check=True, timeout=30)
                    else:
                        quickly = ["--dwell", "0"] if "--walk" in arguments else []
                        outcome = cli(*arguments, *quickly)
                        assert (program, outcome.status) == ("irsctl", 0), f"{line}\n{outcome.err}"
                        printed.append(outcome.out)
        return printed, names

    return run


@pytest.mark.parametrize("page", sorted({*RUNNABLE} - {TUTORIAL}), ids=page_name)
@pytest.mark.usefixtures("short_searches", "few_judged_beams", "rough_pictures")
def test_the_commands_and_snippets_run(page, follow):
    assert any(follow(BLOCK.findall(page.read_text("utf-8")), {PORT: "sim://"}))


@posix_only
def test_the_tutorial_ends_in_a_calibrated_beam(follow):
    """Through a pty and pyvisa, with a simulated board and meter in another process."""
    blocks = BLOCK.findall(TUTORIAL.read_text("utf-8"))
    follow(blocks[:2], {})
    bench = (
        "--bench",
        "power-meter?seed=1",
        "--source-point",
        "-0.3,0.5,1.5",
        "--to-point",
        "0.87,0,1.5",
    )
    with simulator("--surface", "mine.toml", *bench, tiles=2) as (port, meter):
        printed, names = follow(blocks[2:], {PORT: port, METER: meter})
    checked, swept, calibrated, _, _, steered = printed[-6:]
    assert re.search(r"Reading +-\d", checked)
    readings = {int(az): float(db) for az, db in re.findall(r"\d  azimuth (\d+).* (\S+)\n", swept)}
    assert max(readings, key=readings.get) == 30
    assert "Verdict      trust it" in calibrated
    assert re.search("Calibration +cal.csv(.|\n)*Verified by read-back", steered)
    assert names["beam"].measured_db > readings[30] - 1
    measured_db = float(re.search(r"Measured +(\S+) dB", steered)[1])
    assert names["beam"].measured_db == pytest.approx(measured_db, abs=0.5)


def test_the_tutorials_commands_are_short_from_the_set_up_on():
    blocks = BLOCK.findall(TUTORIAL.read_text("utf-8"))
    commands = commands_in("".join(code for language, _, code in blocks if language == "sh"))
    set_up = [command.startswith("irsctl setup") for command in commands].index(True)
    assert [command for command in commands[set_up:] if len(command) > 80] == []


def test_the_readmes_first_command_gives_no_warning(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = re.search(r"\.venv/bin/irsctl (.*)", (ROOT / "README.md").read_text("utf-8"))[1]
    outcome = cli(*shlex.split(command))
    assert (outcome.status, outcome.err) == (0, "")


def test_the_readme_and_the_guides_stay_short():
    pages = [ROOT / "README.md", *DOCS.glob("guides/*.md")]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) < 8000


def test_only_the_page_on_upgrading_speaks_of_the_first_release():
    found = {p for p in PAGES if re.search(r"(?i)first[\s-]+release", p.read_text("utf-8"))}
    assert found <= {DOCS / "reference" / "upgrading.md"}


def test_the_home_page_links_to_every_page():
    home = DOCS / "index.md"
    linked = {DOCS / target for target in re.findall(r"]\(([^)#]+)", home.read_text("utf-8"))}
    assert {*DOCS.rglob("*.md")} - linked == {home}


def test_the_api_page_names_every_public_name_and_call():
    text = (DOCS / "reference" / "python.md").read_text("utf-8")
    calls = [name for name in vars(irsctl.Controller) if not name.startswith("_")]
    assert {*irsctl.__all__, *calls} - {*re.findall(r"`(\w+)", text)} == set()


@pytest.mark.parametrize("page", PAGES, ids=page_name)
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


def test_the_turntable_example_finds_the_stripes_lobes_in_real_data():
    command = sys.executable, ROOT / "examples" / "turntable.py", real_file("field")
    printed = subprocess.check_output(command, text=True, timeout=100)
    misses = [abs(float(miss)) for miss in re.findall(r"missed by ([-+.\d]+)", printed)]
    assert (len(misses), max(misses) < 2.5) == (8, True)
    assert 0.4 < float(re.search(r"amplitudes correlate at ([.\d]+),", printed)[1]) < 0.6
