import tomllib

import pytest
from helpers import described, surface, toml

import irsctl
from irsctl.formats.native.surface_file import load_surface
from irsctl.model.validation import as_plain


def test_its_figures_are_those_of_the_pattern(cli):
    facts = cli("surface", "open-source-ris", "--json").json
    pattern = irsctl.open("sim://", "open-source-ris").solve(0).pattern()
    widths = [pattern.metrics(phi).beamwidth_deg for phi in (0, 90)]
    assert facts["beamwidth_deg"] == pytest.approx(widths, abs=0.05)
    assert facts["pitch_wavelengths"] == pytest.approx([0.369, 0.240], abs=0.001)
    assert facts["far_field_m"] == pytest.approx(2 * (0.32**2 + 0.208**2) / 0.05421, abs=0.01)


def test_it_shows_the_wiring_and_names_a_fault(cli, write):
    tiles = [{"order": [0, 1, 2, -1, 5, 4, 3], "inverted": True}]
    printed = cli("surface", write("s.toml", toml(surface(2, 3, tiles=tiles)))).out
    assert "7 outputs, 6 inverted" in printed
    assert "(0, 0), (0, 1), (0, 2), ..., (1, 0)" in printed
    assert "line 2" in cli("surface", write("bad.toml", toml(surface(rows=0)))).err


@pytest.mark.parametrize("protocol", ["native", "custom", "open-source-ris"])
def test_a_starter_steers_and_is_never_overwritten(protocol, cli, tmp_path):
    new = "surface", "-o", (path := tmp_path / "mine.toml"), "--frequency", "28GHz"
    assert "0.50 by 0.50 wavelengths" in cli(*new, "--protocol", protocol).out
    assert "Verified by read-back" in cli("steer", "--to", 20, "--surface", path).out
    assert "exists" in cli(*new).err
    assert tomllib.loads(path.read_text())["protocol"] == protocol


def test_the_starter_for_a_sketch_asks_for_whole_lines(cli, tmp_path):
    cli("surface", "-o", (path := tmp_path / "mine.toml"), "--protocol", "custom")
    custom = tomllib.loads(path.read_text())["custom"]
    assert [set(step) for step in (*custom["set"], custom["read"])] == [{"send", "expect_line"}] * 2


def test_a_starter_from_a_preset_is_that_surface(cli, tmp_path):
    cli("surface", "openris", "-o", tmp_path / "s.toml")
    assert as_plain(load_surface(tmp_path / "s.toml").surface) == as_plain(
        load_surface("openris").surface
    )


def test_a_bad_starter_is_not_written(cli, tmp_path):
    assert "in metres" in cli("surface", "-o", tmp_path / "s.toml", "--pitch", 25).err
    assert list(tmp_path.iterdir()) == []


def test_a_prephased_file_keeps_a_described_protocol(tmp_path, short_searches):
    irsctl.open("sim://", described(4, 4)).design_prephase([20]).save(tmp_path / "s.toml")
    assert (
        load_surface(tmp_path / "s.toml").surface.custom
        == load_surface(described(4, 4)).surface.custom
    )
