"""Each release, installed from git history, beside the current code.

It needs that history and a package registry, so `.ci/run` runs it as a step of its own:
`pytest tests/released`.
"""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from export_cases import OUT_OF_ORDER, RI, WITH_EXTRAS
from helpers import (
    IRSCTL,
    ROOT,
    SAMPLES,
    daemon,
    first_line,
    rows_of,
    running,
    simulator,
    surface,
    toml,
)
from lab_boards import Sketch, plugged
from oracles import bit_string

import irsctl

FIRST, SECOND = RELEASES = "be3f73f", "9743e5d"
SCRIPT, SECOND_SCRIPT, READ_TABLES = (
    Path(__file__).with_name(f"{name}.py")
    for name in ("lab_script", "second_lab_script", "read_tables")
)
SERVED = "--surface", "surface.toml", "--calibration", "whole.csv"
COUPLED = "--surface small.toml --calibration coupled.csv"
ON_BOARD = "--surface board.toml"
# How far a statistical fit may move: a fortieth of the board's beamwidth, and a gain's last digit.
FIT_TOLERANCES = {"exact": 0, "directions_deg": 0.4, "gains_db": 0.1}


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


def only(commit):
    """For a test of what just one release has."""
    return pytest.mark.parametrize("release", [commit], indirect=True)


@cache
def install(commit, base):
    """A folder with the release's `source`, its installed `site`, and the files it `stored`."""
    folder = base / commit
    for part in ("source", "stored"):
        (folder / part).mkdir(parents=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-xC", folder / "source"], input=archive, check=True)
    site = folder / "site"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site]
    subprocess.run([*pip, folder / "source"], check=True)
    variables = {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import irsctl; print(irsctl.__file__)"]
    found = subprocess.check_output(where, cwd=folder, env=os.environ | variables, text=True)
    assert found.startswith(str(site))
    script = SCRIPT if commit == FIRST else SECOND_SCRIPT
    run(folder / "stored", "store", script=script, **variables)
    return folder


@pytest.fixture
def installed(release, tmp_path_factory):
    return install(release, tmp_path_factory.getbasetemp())


@pytest.fixture
def source(installed):
    return installed / "source"


@pytest.fixture
def released(installed):
    """The environment variables under which `import irsctl` gives the release."""
    return {"PYTHONPATH": str(installed / "site")}


@pytest.fixture
def originals(installed):
    return installed / "stored"


@pytest.fixture
def stored(originals, tmp_path, monkeypatch):
    """The current folder, with a copy of what the release stored."""
    monkeypatch.chdir(shutil.copytree(originals, tmp_path, dirs_exist_ok=True))
    return tmp_path


def run(folder, *arguments, script=SCRIPT, **variables):
    """The lab's program's results, and its warnings."""
    command = [sys.executable, script, *arguments]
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
            # It is the mean of a few random states, and which are drawn is no promise.
            own = max(tolerance, 1.5) if key == "random_db" else tolerance
            assert_same(now[key], value, own, f"{place}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_same(*pair, tolerance, f"{place}[{index}]")
    else:
        assert now == (pytest.approx(then, abs=tolerance) if type(then) is float else then), place


def for_each_script(test):
    """A script runs under the release that it was written for, and under any later one."""
    pairs = [(FIRST, SCRIPT), (SECOND, SCRIPT), (SECOND, SECOND_SCRIPT)]
    cases = [pytest.param(commit, path, id=f"{commit}-{path.stem}") for commit, path in pairs]
    return pytest.mark.parametrize(("release", "script"), cases, indirect=["release"])(test)


@for_each_script
@pytest.mark.parametrize("program", ["load", "everything"])
def test_a_program_gets_the_same_results_and_no_new_warning(program, script, stored, released):
    now, warnings = run(stored, program, script=script)
    then, known = run(stored, program, script=script, **released)
    assert_same(now, then)
    assert warnings <= known


@only(SECOND)
def test_the_fits_give_the_same_fields_directions_and_gains(
    stored, originals, released, tmp_path_factory
):
    now, warnings = run(stored, "fits", script=SECOND_SCRIPT)
    copy = shutil.copytree(originals, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
    then, known = run(copy, "fits", script=SECOND_SCRIPT, **released)
    for fit, results in then.items():
        for key, value in results.items():
            assert_same(now[fit][key], value, FIT_TOLERANCES[key], f"{fit}.{key}")
    assert warnings <= known
    before = (originals / "paused.run.jsonl").read_bytes()
    assert (stored / "paused.run.jsonl").read_bytes().startswith(before)


@only(SECOND)
def test_the_guarded_files_have_the_second_releases_formats(originals):
    assert "format 2" in (originals / "coupled.csv").read_text()[:100]
    for name in ("points.json", "beams.json"):
        assert json.loads((originals / name).read_text())["format"] == 2
    assert json.loads((originals / "paused.run.jsonl").read_text().split("\n")[0])["format"] == 2
    assert {"confirmation", "azimuth_deg", "position"} <= rows_of(originals / "turn.csv")[0].keys()


@only(SECOND)
def test_a_described_protocol_sends_the_same_bytes(stored, released):
    outcomes = []
    for variables in ({}, released):
        with plugged(board := Sketch(16)) as address:
            results, _ = run(stored, "described", address, script=SECOND_SCRIPT, **variables)
        outcomes.append([results, b"".join(board.heard).hex(), board.cells])
    assert_same(*outcomes)


def test_a_table_that_it_read_gives_the_same_reflections(release, released, write, tmp_path):
    paths = [write(f"{name}.csv", text) for name, (text, _, _) in WITH_EXTRAS.items()]
    now, then = (run(tmp_path, *paths, script=READ_TABLES, **one)[0] for one in ({}, released))
    read = {path: values for path, values in then.items() if not isinstance(values, str)}
    assert len(read) >= (len(paths) if release == FIRST else 1)  # the second refused most
    assert_same(now, read)


@only(FIRST)
@pytest.mark.parametrize("titles", OUT_OF_ORDER)
def test_files_with_titles_are_imported_in_the_same_order(titles, released, write, tmp_path):
    files = [write(name, f"{titles[s]}\nf_ghz,re,im\n{RI[s]}") for s, name in enumerate("ab")]
    for name, variables in (("now.csv", {}), ("then.csv", released)):
        command = [*IRSCTL, "calibration", "import", *files, "-o", name]
        subprocess.run(command, cwd=tmp_path, env=os.environ | variables, check=True)
    found = run(tmp_path, "now.csv", "then.csv", script=READ_TABLES)[0]
    assert_same(found, {name: [[-0.25, 0.0], [0.0, -0.1]] for name in ("now.csv", "then.csv")})


FIRST_COMMANDS = [
    "steer --to 20,5 --source-point 0,0,2 --null -40",
    "status",
    "apply book.json --index 1",
    "pattern book.json --index 0 --source 15",  # without it, the first release ignored the book's
    "optimize --from-log log.csv",
    "calibration show",
]
SECOND_COMMANDS = [
    f"steer --to-azel 20,5 --source-azel -10,0 --null-azel -40,0 {COUPLED}",
    f"steer --to-point 0.5,0,2 --source-point 0,0,1 --tx-dbm 10 --no-coupling {COUPLED}",
    f"calibration show {COUPLED}",
    "steer --sector -30,10 --surface described.toml",
    f"steer --to 20 --driver second_lab_script.py:Board {ON_BOARD}",
    f"codebook --azimuth -20:20:20 --elevation 0,10 -o grid.json {ON_BOARD}",
    f"pattern beams.json --index 0 --measured cut.csv {ON_BOARD}",
]


@pytest.mark.parametrize(
    ("release", "command"),
    [(commit, f"{command} {' '.join(SERVED)}") for commit in RELEASES for command in FIRST_COMMANDS]
    + [(SECOND, command) for command in SECOND_COMMANDS],
    indirect=["release"],
)
def test_a_command_answers_with_the_same_json(command, stored, released):
    for script in (SCRIPT, SECOND_SCRIPT):  # for --driver
        shutil.copy(script, stored)
    arguments = [*IRSCTL, *command.split(), "--json"]
    now, then = (
        subprocess.run(arguments, env=os.environ | variables, capture_output=True, check=True)
        for variables in ({}, released)
    )
    assert_same(json.loads(now.stdout), json.loads(then.stdout))
    assert now.stderr == then.stderr


@only(SECOND)
@pytest.mark.parametrize("command", ["find", "track --readings 48"])
def test_a_search_answers_with_the_same_keys_and_direction(command, stored, released):
    bench = f"{ON_BOARD} --instrument sim:// --source -20,0 --to 30,20 --json"
    now, then = (
        subprocess.check_output([*IRSCTL, *f"{command} {bench}".split()], env=os.environ | one)
        for one in ({}, released)
    )
    now, then = (json.loads(output.splitlines()[-1]) for output in (now, then))
    assert then.keys() <= now.keys()
    assert all(type(now[key]) is type(value) for key, value in then.items() if value is not None)
    assert_same(now["to"], then["to"], tolerance=2)  # the simulated bench's noise allows no less


def test_every_released_name_is_still_promised(source):
    then, now = (
        (folder / "tests" / "public_names.txt").read_text().splitlines()
        for folder in (source, ROOT)
    )
    for line in then:  # a call may have gained keywords or a default, or spelled out its `**keys`
        name, _, arguments = line.removesuffix(")").partition("(")
        given = [one for one in arguments.split(", ") if one and not one.startswith("**")]
        (same,) = {one.removesuffix(")") for one in now if one.partition("(")[0] == name}
        listed = same.partition("(")[2].split(", ")
        ordered = given[: given.index("*") + 1] if "*" in given else given  # keywords have no order
        pairs = zip(ordered, listed[: len(ordered)], strict=True)
        assert all(new in (old, f"{old}=None") for old, new in pairs), line
        assert all(old in listed or f"{old}=None" in listed for old in given), line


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


@only(SECOND)
def test_a_daemons_sector_and_codebook_of_points_come_back(stored, released):
    with daemon(stored, *COUPLED.split(), **released) as old:
        old.ok("codebook", {"to_point": [[0, 0, 2], [1, 0, 2]], "source_azel": [10, 0]})
        entry = old.ok("codebook/step", {"index": 1})["states"]
        old.ok("steer", {"sector": [-30, 10]})
        then = old.ok("state")
    with daemon(stored, *COUPLED.split()) as new:
        del then["version"], then["calibration_version"]
        assert_same(new.ok("state"), then)
        assert new.ok("read", {})["states"] == then["states"]
        assert new.ok("codebook/step", {"index": 1})["states"] == entry


@for_each_script
def test_its_client_works_against_the_current_daemon(script, stored, released):
    served = SERVED if script == SCRIPT else COUPLED.split()
    outcomes = []
    for name, variables in (("new", {}), ("old", released)):
        with daemon(stored, *served, "--state", name, **variables) as one:
            outcomes.append(run(stored, "client", one.url, script=script, **released))
    (now, warnings), (then, known) = outcomes
    assert_same(now, then)
    assert warnings <= known


@only(FIRST)
def test_it_refuses_coupling_in_a_file_and_from_a_daemon(tmp_path, write, released):
    served = "--surface", write("s.toml", toml(surface(4, 4)))
    served += "--calibration", SAMPLES / "calibration-2.csv"
    options = {"cwd": tmp_path, "env": os.environ | released, "capture_output": True, "text": True}
    done = subprocess.run([*IRSCTL, "steer", "--to", "30", *served], **options)
    assert (done.returncode, "format 2" in done.stderr) == (2, True)
    with daemon(tmp_path, *served) as one:
        done = subprocess.run([sys.executable, SCRIPT, "client", one.url], **options)
    assert "has coupling" in done.stderr


@only(SECOND)
def test_a_bad_verdict_reaches_the_clients_of_either_daemon(tmp_path, write, released):
    notes = "# verdict: do not trust it. Noise\n# assessment: trusted=no uncertainty=0.1\n"
    path = write("bad.csv", f"# irsctl calibration, format 1\n{notes}state,re,im\n0,1,0\n1,-1,0\n")
    served = "--surface", write("s.toml", toml(surface(4, 4))), "--calibration", path
    with (
        daemon(tmp_path, *served, **released) as old,
        pytest.warns(irsctl.IrsWarning, match="do not trust it. Noise"),
    ):
        irsctl.connect(old.url).close()
    options = {"cwd": tmp_path, "env": os.environ | released, "capture_output": True, "text": True}
    with daemon(tmp_path, *served) as new:
        client = f"import irsctl; irsctl.connect({new.url!r})"
        done = subprocess.run([sys.executable, "-c", client], **options)
    assert (done.returncode, "do not trust it. Noise" in done.stderr) == (0, True)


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
        with pytest.raises(irsctl.InputError, match="firmware cannot play.*Flash the current"):
            irs.play(book, period_s=0.1)
        steps = irs.sweep(book, latched)
        assert [step.reading for step in steps] == [bit_string(one, 2) for one in book.states]


@pytest.mark.parametrize("copied", ["irs_protocol.*", "irs_*.[ch]"])
def test_its_ports_build_with_the_current_protocol_code(source, tmp_path, copied):
    """A lab's own port supplies three functions, and knows nothing of a timer."""
    folder = shutil.copytree(source / "firmware_protocol", tmp_path / "port")
    for path in (ROOT / "firmware_protocol" / "irs_tile").glob(copied):
        shutil.copy(path, folder / "irs_tile")
    subprocess.run(["make", "-s", "-C", folder, "host", "sketch"], check=True)
    with (
        running(folder / "build" / "pty_port", stdin=subprocess.PIPE) as firmware,
        irsctl.open(first_line(firmware), surface(16, 16)) as irs,
    ):
        beam = irs.steer(to=20)
        with pytest.raises(irsctl.InputError, match="firmware cannot play"):
            irs.play(irs.codebook([0, 10]), period_s=0.1)
        assert np.array_equal(irs.read_states(), beam.states)


def test_it_takes_no_pattern_of_a_playing_tile_for_states(installed, tmp_path):
    with simulator() as (pty,):
        with irsctl.open(pty) as irs:
            irs.play(irs.codebook([0, 10]), period_s=60)
        environment = os.environ | {"PYTHONPATH": str(installed / "site")}
        status, steer, again = (
            subprocess.run(
                [*IRSCTL, *command, "--device", pty], cwd=tmp_path, env=environment, timeout=60
            ).returncode
            for command in (["status"], ["steer", "--to", "20"], ["status"])
        )
    assert (status, steer, again) == (3, 0, 0)
