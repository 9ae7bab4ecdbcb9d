import re

import pytest


@pytest.mark.parametrize(
    ("command", "labels"),
    [
        ("steer --to -30 --plot", ["x (mm)", "Gain (dB)", "source", "target", "grating lobe"]),
        ("pattern --to 9 --to 40,9 --show cut --phi 3 -o", ["θ (°)", "Cut at φ = 3°"]),
        ("pattern 0x{} --show partition -o".format("C" * 225), ["optimal partition"]),
        ("lobes --source 45 --step 30 -o", ["Sidelobe level (dB)", "Closed form", "source"]),
    ],
    ids=lambda value: value[:7] if isinstance(value, str) else "",
)
def test_pictures_carry_units_and_marks(cli, tmp_path, command, labels):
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
