"""What an editor, a type checker and a notebook see of the public calls."""

import inspect
import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
from helpers import BLOCK, PAGES, ROOT, surface

import irsctl
from irsctl.model.request import BeamRequest, Goals, Illumination, Paths

MISTAKES = {
    "irs.steer(to=30, sorce=0)": 'Unexpected keyword argument "sorce"',
    "irs.codebook([0], weights=[1])": 'Unexpected keyword argument "weights"',
    "irs.solve(30, fair='yes')": "incompatible type",
    "irs.sweep([0])[0].readings": "no attribute",
    "irsctl.Patern": "no attribute",
}
# No public signature has a type from the skipped libraries, and reading them takes seconds.
MYPY_SETTINGS = """
[mypy]
strict = True
follow_imports = silent

[mypy-bleak.*,PIL.*,pyparsing.*,pyvisa.*,rich.*,skrf.*]
follow_imports = skip
"""


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface()) as irs:
        yield irs


def test_mypy_accepts_the_manual_and_rejects_mistakes(write, tmp_path, cache):
    for page in PAGES:
        blocks = BLOCK.findall(page.read_text("utf-8"))
        code = "".join(
            code for kind, marks, code in blocks if kind == "python" and marks != " skip"
        )
        write(f"page_{page.parent.name}_{page.stem}.py".replace("-", "_"), code)
    write("wrong.py", "\n".join(["import irsctl", "irs = irsctl.open('sim://')", *MISTAKES]))
    write("mypy.ini", MYPY_SETTINGS)
    command = [sys.executable, "-m", "mypy", "--cache-dir", cache.mkdir("mypy"), "."]
    environment = os.environ | {"MYPYPATH": str(ROOT)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    errors = [line for line in done.stdout.splitlines() if ": error:" in line]
    assert len(errors) == len(MISTAKES), done.stdout
    for line, (error, expected) in enumerate(zip(errors, MISTAKES.values(), strict=True), 3):
        assert error.startswith(f"wrong.py:{line}:")
        assert expected in error


@pytest.mark.parametrize(
    ("call", "model", "others"),
    [
        ("steer", BeamRequest, "measure settle_s unit discard channels direct"),
        ("codebook", Goals, "directions to_azel to_point random seed"),
        ("pattern", Paths, "states element_cosine frequency_hz sector"),
        ("lobes", Illumination, "tilted step_deg simulate"),
    ],
)
def test_a_call_lists_just_the_keys_that_it_accepts(irs, call, model, others):
    listed = inspect.signature(getattr(irs, call)).parameters
    assert listed.keys() == {*model.model_fields, *others.split()}


def test_a_wrong_keyword_suggests_the_right_one(irs):
    for call, wrong, right in [
        (irsctl.open, "surfce", "surface"),
        (irsctl.open, "timeout", "timeout_s"),
        (irsctl.connect, "tokn", "token"),
        (irsctl.gopa, "drect", "direct"),
        (irs.steer, "sorce", "source"),
        (irs.sweep, "dwell", "dwell_s"),
        (irs.calibrate, "repeat", "repeats"),
        (irs.solve(0).pattern().cut, "phi", "phi_deg"),
    ]:
        with pytest.raises(irsctl.InputError, match=f"'{wrong}'. Did you mean '{right}'") as caught:
            call(**{wrong: 0})
        assert isinstance(caught.value, TypeError)


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_numpy_integers_go_wherever_integers_do(tmp_path):
    def results(whole, listed):
        tile = {"origin": listed([0, 0]), "rotation": whole(180), "order": listed(range(24))}
        described = surface(whole(4), whole(6), states=whole(4), baud=whole(9600), tiles=[tile])
        described |= {"dead": listed([[0, 1]]), "groups": [listed([[2, 0], [2, 1]])]}
        described |= {"prephase": {"fraction": 0.5, "seed": whole(3)}}
        with irsctl.open("sim://", described, baud=whole(300), timeout_s=whole(5)) as irs:
            irs.store(book := irs.codebook(listed([10, 20]), max_loss_db=whole(2)))
            irs.recall(whole(1))
            bench = irs.instrument("sim://", span=listed([2e9, 4e9]), points=whole(3))
            path = tmp_path / f"{whole.__name__}.csv"
            return [
                irs.read_states().tolist() == book[whole(1)].tolist(),
                irs.optimize(bench, whole(80), seed=whole(1), settle_s=whole(0)).readings,
                irs.calibrate(bench, path, to=whole(30), repeats=whole(2), seed=whole(1)).readings,
                irs.lobes(step_deg=whole(45)).free.tolist(),
                irs.solve(whole(9), weights=whole(1)).pattern(whole(1)).metrics(whole(0)),
            ]

    assert results(np.int32, np.array) == results(int, list)


def test_results_are_exported_and_say_what_they_are(irs):
    assert irsctl.__version__ == version("irsctl")
    assert all(getattr(irsctl, name).__name__ == name for name in irsctl.__all__)
    assert isinstance(pattern := irs.solve(30, source=-10).pattern(), irsctl.Pattern)
    assert repr(pattern) == "<Pattern of surface: 4x6, 2 states, 3 GHz, from (-10, 0) to (30, 0)>"
    assert repr(irs) == (
        "<Controller of surface: 4x6, 2 states, 3 GHz, with ideal states (no calibration), "
        "on sim://>"
    )
