"""The first release, installed from git history, beside the current code.

It needs that history and a package registry, so `.ci/run` runs it as a step of its own:
`pytest tests/released`.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import IRSCTL, ROOT, SAMPLES, daemon, first_line, running, surface, toml
from oracles import bit_string

import irsctl

RELEASE = "be3f73f"
SCRIPT = Path(__file__).with_name("lab_script.py")
SERVED = "--surface", "surface.toml", "--calibration", "whole.csv"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    return folder


@pytest.fixture(scope="module")
def released(source, tmp_path_factory):
    """The environment variables under which `import irsctl` gives the release."""
    site = tmp_path_factory.mktemp("site")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source]
    subprocess.run(pip, check=True)
    variables = {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import irsctl; print(irsctl.__file__)"]
    found = subprocess.check_output(where, cwd=site.parent, env=os.environ | variables, text=True)
    assert found.startswith(str(site))
    return variables


@pytest.fixture(scope="module")
def originals(released, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    run(folder, "store", **released)
    return folder


@pytest.fixture
def stored(originals, tmp_path, monkeypatch):
    """The current folder, with a copy of what the release stored."""
    monkeypatch.chdir(shutil.copytree(originals, tmp_path, dirs_exist_ok=True))
    return tmp_path


def run(folder, *arguments, **variables):
    """The lab's program's results, and its warnings."""
    command = [sys.executable, SCRIPT, *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    warnings = {line.partition("Warning: ")[2] for line in done.stderr.splitlines()} - {""}
    return json.loads(done.stdout), warnings


def assert_same(now, then, tolerance=1e-9, place="results"):
    """Mappings may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_same(now[key], value, tolerance, f"{place}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_same(*pair, tolerance, f"{place}[{index}]")
    else:
        assert now == (pytest.approx(then, abs=tolerance) if type(then) is float else then), place


@pytest.mark.parametrize("program", ["load", "everything"])
def test_a_program_gets_the_same_results_and_no_new_warning(program, stored, released):
    (now, warnings), (then, known) = run(stored, program), run(stored, program, **released)
    assert_same(now, then)
    assert warnings <= known


@pytest.mark.parametrize(
    "command",
    [
        "steer --to 20,5 --source-point 0,0,2 --null -40",
        "status",
        "apply book.json --index 1",
        "pattern book.json --index 0 --source 15",  # without it, the release ignored the book's
        "optimize --from-log log.csv",
        "calibration show",
    ],
)
def test_a_command_answers_with_the_same_json(command, stored, released):
    arguments = [*IRSCTL, *command.split(), *SERVED, "--json"]
    now, then = (
        subprocess.run(arguments, env=os.environ | variables, capture_output=True, check=True)
        for variables in ({}, released)
    )
    assert_same(json.loads(now.stdout), json.loads(then.stdout))
    assert now.stderr == then.stderr


def test_every_released_name_is_still_promised(source):
    then, now = (
        (folder / "tests" / "public_names.txt").read_text().splitlines()
        for folder in (source, ROOT)
    )
    for line in then:  # a call may have gained keywords or a default, or spelled out its `**keys`
        name, _, arguments = line.removesuffix(")").partition("(")
        given = [one for one in arguments.split(", ") if one and not one.startswith("**")]
        (same,) = {one.removesuffix(")") for one in now if one.partition("(")[0] == name}
        kept = same.partition("(")[2].split(", ")[: len(given)]
        assert all(new in (old, f"{old}=None") for old, new in zip(given, kept, strict=True)), line


def test_a_half_finished_run_resumes(stored, originals, released, tmp_path_factory):
    before = (stored / "half.run.jsonl").read_bytes()
    now, warnings = run(stored, "resume")
    copy = shutil.copytree(originals, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
    assert_same(now, run(copy, "resume", **released)[0], tolerance=1e-3)
    assert (now[1] - now[0], warnings) == (40, set())
    assert (stored / "half.run.jsonl").read_bytes().startswith(before)


@pytest.mark.parametrize("options", [(), ("--state", "wall.jsonl")], ids=["default", "named"])
def test_a_daemons_states_and_codebook_come_back(options, stored, released):
    with daemon(stored, *SERVED, *options, **released) as old:
        old.ok("codebook", {"directions": [-20, 10, 30], "source": 15})
        following = old.ok("codebook/step", {"index": 2})["states"]
        old.ok("codebook/step", {"index": 1})
        then = old.ok("state")
    known = old.log.read_text().count("warning:")
    with daemon(stored, *SERVED, *options) as new:
        del then["version"], then["calibration_version"]
        assert_same(new.ok("state"), then)
        assert new.ok("read", {})["states"] == then["states"]
        assert new.ok("codebook/step", {})["states"] == following
    assert new.log.read_text().count("warning:") == 2 * known


def test_its_client_works_against_the_current_daemon(stored, released):
    outcomes = []
    for name, variables in (("new", {}), ("old", released)):
        with daemon(stored, *SERVED, "--state", name, **variables) as one:
            outcomes.append(run(stored, "client", one.url, **released))
    (now, warnings), (then, known) = outcomes
    assert_same(now, then)
    assert warnings <= known


def test_it_refuses_coupling_in_a_file_and_from_a_daemon(tmp_path, write, released):
    served = "--surface", write("s.toml", toml(surface(4, 4)))
    served += "--calibration", SAMPLES / "calibration-2.csv"
    options = {"cwd": tmp_path, "env": os.environ | released, "capture_output": True, "text": True}
    done = subprocess.run([*IRSCTL, "steer", "--to", "30", *served], **options)
    assert (done.returncode, "format 2" in done.stderr) == (2, True)
    with daemon(tmp_path, *served) as one:
        done = subprocess.run([sys.executable, SCRIPT, "client", one.url], **options)
    assert "has coupling" in done.stderr


def test_the_current_driver_works_against_its_firmware(source, tmp_path):
    sizes = "-DIRS_ROWS=30 -DIRS_COLUMNS=31 -DIRS_BITS=2 -DIRS_SLOTS=4"  # sent in pieces
    make = ["make", "-s", "-C", source / "firmware_protocol", f"OUT={tmp_path}", f"TILE={sizes}"]
    subprocess.run([*make, "host"], check=True)

    def latched():
        while not (line := first_line(firmware)).startswith("outputs"):
            assert line, "the firmware ended"
        return bytes.fromhex(line.split()[1])

    with (
        running(tmp_path / "pty_port", stdin=subprocess.PIPE) as firmware,
        irsctl.open(first_line(firmware), surface(30, 31, states=4)) as irs,
    ):
        assert not any(latched())
        beam = irs.steer(to=(25, 40))
        assert latched() == bit_string(beam.states, 2)
        assert np.array_equal(irs.read_states(), beam.states)
        irs.store(book := irs.codebook([-10, 20, 50]))
        steps = irs.sweep(book, latched)
        assert [step.reading for step in steps] == [bit_string(one, 2) for one in book.states]
