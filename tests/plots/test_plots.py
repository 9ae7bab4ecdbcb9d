import re

import numpy as np
import pytest
from helpers import surface
from matplotlib.figure import Figure

import irsctl


@pytest.mark.parametrize(
    ("command", "labels"),
    [
        ("steer --to -30 --plot", ["x (mm)", "Gain (dB)", "source", "target", "grating lobe"]),
        ("pattern --to 9 --to 40,9 --show cut --phi 3 -o", ["θ (°)", "Cut at φ = 3°"]),
        ("pattern 0x{} --show partition -o".format("C" * 225), ["best state for this sum alone"]),
        ("pattern --to 20 --show partition -o", ["optimal partition"]),
        ("pattern --sector 10,30 --show azel -o", ["Azimuth (°)", "Elevation (°)", "sector"]),
        ("lobes --source 45 --step 30 -o", ["Sidelobe level (dB)", "Closed form", "source"]),
    ],
    ids=lambda value: value[:7] if isinstance(value, str) else "",
)
def test_pictures_carry_units_and_marks(cli, tmp_path, command, labels, short_searches):
    assert cli(*command.split(), tmp_path / "p.svg").status == 0
    texts = re.findall(r"<!-- (.*?) -->", (tmp_path / "p.svg").read_text("utf-8"))
    assert set(labels) <= set(texts)


@pytest.mark.parametrize(("name", "magic"), [("p.png", b"\x89PNG"), ("p.PDF", b"%PDF")])
def test_the_suffix_chooses_the_format(cli, tmp_path, name, magic):
    cli("pattern", "--to", 10, "--show", "states", "-o", tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(magic)


def test_a_plot_that_cannot_be_drawn_leaves_the_tiles_alone(cli, mocker, tmp_path):
    opened = mocker.patch("irsctl.assembly.open_link")
    steer = ["steer", "--to", 0, "--device", "tile", "--plot"]
    assert ".png, .svg or .pdf" in cli(*steer, tmp_path / "p.bmp").err
    mocker.patch("irsctl.support.extras.find_spec", return_value=None)
    assert 'pip install ".[plot]"' in cli(*steer, tmp_path / "p.png").err
    assert opened.call_count == 0


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface(12, 12, states=4)) as irs:
        yield irs


def test_cuts_share_given_axes_and_reach_down_to_a_null(irs):
    axes, beam = Figure().subplots(), irs.solve(30, null=-10.03)
    assert beam.pattern().plot(axes, label="with") is axes
    irs.solve(30).pattern().plot(axes, label="without")
    drawn_db = np.interp(-10.03, *axes.lines[0].get_data())
    assert drawn_db == pytest.approx(beam.gain_db + beam.nulls[0].level_db)
    assert axes.get_ylim()[0] < drawn_db < -45
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels == ["with", "source", "target", "null", "without"]


def test_searched_states_are_not_called_optimal(irs):
    axes = irs.solve(30, null=-10).pattern().plot(Figure().subplots(), "partition")
    assert "optimal" not in str(axes.get_legend_handles_labels()[1])


def test_a_notebook_gets_a_picture_or_else_text(irs, mocker):
    pattern = irs.solve(30).pattern()
    assert pattern.compare(*pattern.cut())._repr_png_().startswith(b"\x89PNG")
    assert pattern._repr_png_().startswith(b"\x89PNG")
    mocker.patch("irsctl.plots.canvas.find_spec", return_value=None)
    assert pattern._repr_png_() is None


def test_dead_elements_are_marked_and_many_states_get_no_lines():
    keys = surface(4, 6, states=256, dead=[[0, 1]], stuck=[[3, 5, 7]])
    with irsctl.open("sim://", keys) as irs:
        pattern = irs.solve(25).pattern()
    states, partition = Figure().subplots(2)
    pattern.plot(states, show="states")
    pattern.plot(partition, show="partition")
    np.testing.assert_allclose(states.lines[0].get_xydata(), [[-75, 75], [125, -75]])
    assert not partition.lines
