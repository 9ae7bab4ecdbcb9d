import gc
import json
import os
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import forked
import pytest
from hypothesis import settings

# Before NumPy loads: the test processes would otherwise fight over its threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess compiles the package
os.environ["PYVISA_LIBRARY"] = "@py"  # no search for a vendor's library, which takes 0.4 s

from irsctl.cli import run

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
forked.build_parser_once()


def pytest_collection_finish():
    gc.freeze()  # so that no later garbage collection walks through every imported module
    gc.set_threshold(20_000)  # and so that there are fewer of them


def pytest_sessionfinish():
    forked.stop_server()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def call(*arguments):
        return Outcome(run([str(argument) for argument in arguments]), *capsys.readouterr())

    return call


@pytest.fixture
def write(tmp_path):
    def to_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.fixture
def short_searches(monkeypatch):
    """For a test that needs a search's result, and does not judge how good it is."""
    from irsctl.beams import sectors, shaping

    effort, raise_weakest = shaping._effort, sectors.raise_weakest
    monkeypatch.setattr(
        shaping, "_effort", lambda *given, **keys: replace(effort(*given, **keys), steps=90)
    )
    monkeypatch.setattr(
        sectors,
        "raise_weakest",
        lambda beams, start, _, stop: raise_weakest(beams, start, 50, stop),
    )
    monkeypatch.setattr("irsctl.beams.prephase_design._MAX_TRIALS", 50)


@pytest.fixture
def rough_pictures(monkeypatch):
    """They are drawn and saved, but not laid out, which is most of the time. tests/plots does."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def save_roughly(figure, *given, **options):
        figure.set_layout_engine(None)
        save(figure, *given, **options | {"bbox_inches": None, "dpi": 40})

    monkeypatch.setattr(Figure, "savefig", save_roughly)


@pytest.fixture
def few_judged_beams(monkeypatch):
    """For a test that does not read what `calibration show` says coupling gains, by searches."""
    monkeypatch.setattr("irsctl.estimate.calibration.inspection._ALL_DIRECTIONS_UP_TO", 0)


@pytest.fixture
def stack():
    with ExitStack() as closing:
        yield closing


@pytest.fixture(scope="session")
def builds(tmp_path_factory):
    """A folder for compiled firmware."""
    return tmp_path_factory.mktemp("builds")
