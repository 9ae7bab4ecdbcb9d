"""`sweep --plot`: the prediction is compared with readings from a plain sum over the elements."""

import numpy as np
import pytest
from helpers import surface, toml

from irsctl.bench import sweep_picture

pytestmark = pytest.mark.usefixtures("rough_pictures")
SIDE = 8


@pytest.fixture
def drawn(cli, write, tmp_path, monkeypatch, mocker):
    """Sweeps past a receiver at this azimuth. Returns the caption, the readings and prediction."""
    monkeypatch.chdir(tmp_path)
    write("mine.toml", toml(surface(SIDE, SIDE, states=4)))
    held, turned, draw = [], [0], mocker.spy(sweep_picture, "_draw")

    def sweep(options, azimuth_deg, direct=1e-3):
        def level_db(*_):
            phases = np.pi * np.arange(SIDE) * np.sin(np.radians(azimuth_deg + turned[-1]))
            return 20 * np.log10(abs(direct + np.sum(1j ** held[-1] * np.exp(1j * phases)))) - 70

        mocker.patch("irsctl.cli.options.load_driver", return_value=held.append)
        mocker.patch("irsctl.cli.meter._reading", level_db)
        mocker.patch(
            "irsctl.cli.codebook_commands.run_program",
            lambda *given: turned.append(float(given[-1])),
        )
        bench = "--surface mine.toml --driver own --measure own --plot a.png"
        outcome = cli("sweep", *f"{bench} {options}".split())
        assert outcome.status == 0, outcome.err
        assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
        return draw.call_args.args[1], *draw.call_args.args[-1]

    return sweep


@pytest.mark.parametrize(
    ("options", "azimuth_deg"),
    [
        ("--azimuth -60:60:5", 27),
        ("--azimuth -40:40:10 --elevation -20:20:10", 20),
        ("--random 60", -35),
        ("--to 20,0 --positions -60:60:5 --move own", 0),
    ],
)
def test_the_prediction_meets_the_strong_readings(options, azimuth_deg, drawn):
    _, measured, predicted = drawn(options, azimuth_deg)
    is_strong = measured > measured.max() - 10
    assert is_strong.sum() > 2
    assert predicted[is_strong] == pytest.approx(measured[is_strong], abs=0.5)


def test_a_direct_path_is_part_of_the_prediction(drawn):
    _, measured, predicted = drawn("--random 60", -35, direct=8j)
    assert np.median(np.abs(measured - predicted)) < 0.3


def test_too_few_unaimed_patterns_get_no_prediction(drawn):
    caption, _, predicted = drawn("--random 5", 10)
    assert ("Nothing is predicted" in caption, np.isnan(predicted).all()) == (True, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plot a.png", "Give --instrument"),
        ("--plot a.doc --instrument sim://", "a.doc"),
        ("--plot absent/a.png --instrument sim://", "cannot write"),
    ],
)
def test_a_picture_that_cannot_be_drawn_stops_the_sweep_before_it_starts(
    options, message, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    outcome = cli("sweep", "--theta", "0,10", "--log", "log.csv", *options.split())
    assert (outcome.status, message in outcome.err) == (2, True)
    assert not list(tmp_path.iterdir())
