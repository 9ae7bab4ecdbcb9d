import numpy as np
import pytest
from helpers import ROOT, SAMPLES, surface, toml

import irsctl
from irsctl.formats.native.surface_file import load_surface


def test_format_1_opens_whole():
    with irsctl.open("sim://", SAMPLES / "surface-1.toml") as irs:
        assert (irs.shape, irs.frequency_hz) == ((2, 4), 5.5e9)
        assert irs.reflections[0, 0] == pytest.approx([0.6, -0.5j])
        assert irs.reflections[0, 3].tolist() == [0, 0]
        assert irs.reflections[1, 0] == pytest.approx([-0.5j, -0.5j])
        irs.apply([[1, 1, 1, 0], [0, 0, 0, 0]])
        assert [line.tile.outputs.hex() for line in irs._rig.lines] == ["c0", "b0"]


def test_format_1_with_absent_elements_and_a_source_behind_opens_whole():
    with irsctl.open("sim://", SAMPLES / "surface-1-round.toml") as irs:
        assert irs.reflections[..., 0].tolist() == [[0, 1, 1], [1, 1, 0]]
        assert irs.solve(to=0, source_point=(0, 0, -100)).gain_db == pytest.approx(0, abs=1e-3)
        irs.apply([[0, 1, 0], [1, 0, 0]])
        assert irs._rig.lines[0].tile.outputs.hex() == "90"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "calibration").glob("*.toml")), ids=lambda p: p.name
)
def test_the_examples_steer(path):
    with irsctl.open("sim://", path) as irs:
        assert -12 < irs.steer(to=20).gain_db < 0


def test_the_demo_has_the_papers_imperfect_pairs():
    with irsctl.open("sim://") as irs:
        assert irs.shape == (30, 30)
        assert (abs(irs.reflections).min(), abs(irs.reflections).max()) == pytest.approx(
            (0.75, 1), abs=1e-3
        )
        assert np.ptp(np.angle(irs.reflections[..., 1], deg=True)) == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors_load(write, encoding):
    text = ("# Größe, 30°\n" + toml(surface())).replace("\n", "\r\n")
    assert load_surface(write("s.toml", text.encode(encoding))).surface.shape == (4, 6)


def halves(**second):
    return [{"shape": [4, 3]}, {"shape": [4, 3], "origin": [0, 3]} | second]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"latice": "triangular"}, r"s.toml, line 5: unknown key 'latice'. Did you mean 'lattice'"),
        ({"rows": 0}, "line 2: rows: must be greater"),
        ({"rows": 2.5}, "rows: must be a valid integer"),
        ({"frequency_hz": 5.5}, "line 1: frequency_hz: 5.5 Hz is outside"),
        ({"pitch_m": [20, 13]}, "Give it in metres"),
        ({"format": 2}, "newer"),
        ({"rows": 1024, "columns": 1024, "states": 8}, "exceed the limit"),
        ({"dead": [[4, 0]]}, r"element \(4, 0\) is outside"),
        ({"dead": [[1, 1]], "stuck": [[1, 1, 0]]}, "listed twice"),
        ({"stuck": [[1, 1, 2]]}, "states are 0 to 1"),
        ({"groups": "colums"}, '"rows", "columns"'),
        ({"groups": [[[0, 0], [0, 1]], [[0, 1]]]}, "listed twice"),
        ({"protocol": "open-source-ris"}, "is 16x16"),
        ({"calibration": "gone.csv"}, "gone.csv: cannot read it"),
        ({"tiles": halves(dead=[[0, 0]])}, "line 12: unknown key .*Move it to the top"),
        ({"mirror": True}, r"line 5: unknown key 'mirror'. Move it under a line \[\[tiles]]"),
        ({"tiles": halves(rotaton=90)}, "line 12: unknown key .*Did you mean 'rotation'"),
        ({"tiles": halves(rotation=45)}, "line 12: .*0, 90, 180 or 270"),
        ({"tiles": halves(origin=[0, 2])}, "tiles 0 and 1 overlap"),
        ({"tiles": halves(origin=[0, 4])}, "reaches past"),
        ({"tiles": halves(shape=[3, 3])}, r"no tile covers element \(3, 3\)"),
        ({"tiles": halves(order=[0, 0])}, "no output of tile 1 drives element"),
        ({"tiles": halves(order=[*range(11)])}, r"no output of tile 1 drives element \(3, 5\)"),
        ({"tiles": halves(inverted=[12])}, "12 is not from 0 to 11"),
        ({"tiles": halves(device="COM3")}, "tile 0 has no device"),
    ],
)
def test_mistakes_are_named(write, keys, message):
    with pytest.raises(irsctl.InputError, match=message):
        irsctl.open(surface=write("s.toml", toml(surface(**keys))))


def test_bad_toml_and_unknown_presets_are_explained(write):
    with pytest.raises(irsctl.InputError, match="not valid TOML.*line 1"):
        load_surface(write("s.toml", 'calibration = "C:\\Users\\cal.csv"'))
    with pytest.raises(irsctl.InputError, match="demo, open-source-ris"):
        load_surface("opensourceris")
