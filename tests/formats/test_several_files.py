"""Imports whose states come from several sweeps or files, and jumps against frequency."""

import numpy as np
import pytest

GHZ = np.linspace(5, 6, 21)


def sweep(ghz, values):
    lines = (f"{f:.9g},{v.real:.9f},{v.imag:.9f}\n" for f, v in zip(ghz, values, strict=True))
    return "freq_ghz,re,im\n" + "".join(lines)


def delayed(ghz, level):
    """Its magnitude and its phase are linear in frequency, so interpolation is exact."""
    return level * (1.5 - 0.1 * np.asarray(ghz)) * np.exp(-2j * np.asarray(ghz))


def cell(*levels, ghz=(5, 5.5, 6)):
    return [sweep(ghz, delayed(ghz, level)) for level in levels]


def test_hfss_repeats_count_from_the_trace_without_a_suffix(imported):
    level = '"Freq [GHz]","dB(S(1,1)) []","dB(S(1,1))_1 []","dB(S(1,1))_2 []"\n5.5,0,-20,0\n'
    angle = level.replace("dB", "ang_deg").replace("[]", "[deg]").replace("0,-20,0", "0,90,180")
    assert imported({"a.csv": level, "b.csv": angle}) == pytest.approx([1, 0.1j, -1])


def test_each_file_may_have_its_own_columns(imported):
    files = {"off_a.csv": "5.5,0.5\n", "off_b.csv": "5.5,90\n"}
    files |= {"on_a.csv": "5.5,0.8\n", "on_b.csv": "5.5,180\n"}
    files = {k.replace("_a", "_abs").replace("_b", "_phase"): v for k, v in files.items()}
    pair = "--columns", "freq_ghz,mag", "--columns", "freq_ghz,phase_deg"
    assert "given 2 times, for 4 file(s)" in imported(files, *pair)
    assert imported(files, *pair, *pair) == pytest.approx([0.5j, -0.8])


def test_states_on_different_grids_meet_on_the_coarser(imported):
    files = {"off.csv": cell(1, ghz=[4, 5.13, 5.5, 5.91])[0], "on.csv": cell(-1, ghz=GHZ)[0]}
    expected = delayed([5.13, 5.5, 5.91], 1)
    assert imported(files) == pytest.approx(np.r_[expected, -expected], abs=1e-6)


@pytest.mark.parametrize(
    ("ghz", "message"), [([7, 8], "ends at 6 GHz"), ([4.9, 5.75, 5.8, 5.9, 6], "too far")]
)
def test_grids_that_cannot_be_joined_are_refused(ghz, message, imported):
    assert message in imported({"off.csv": cell(1)[0], "on.csv": cell(-1, ghz=ghz)[0]})


@pytest.mark.parametrize("name", ["plate.csv", "through.csv"])
def test_a_listed_reference_is_no_state(name, imported):
    files = dict(zip(["0.csv", "1.csv", name], cell(0.5, -0.5j, -1), strict=True))
    assert imported(files, "--reference", f"./{name}") == pytest.approx([0.5] * 3 + [-0.5j] * 3)


def test_one_of_the_states_may_be_the_reference(imported):
    files = dict(zip(["s0.csv", "s1.csv", "s2.csv"], cell(1, 1j, -1), strict=True))
    assert imported(files, "--reference", "s0.csv") == pytest.approx(np.repeat([-1, -1j, 1], 3))


@pytest.fixture
def warnings_for(cli, write, tmp_path):
    def run(ghz, values):
        files = write("off.csv", cell(1, ghz=ghz)[0]), write("on.csv", sweep(ghz, values))
        done = cli("calibration", "import", *files, "-o", tmp_path / "cal.csv")
        assert done.status == 0, done.err
        return done.err

    return run


def test_a_jump_is_named_with_its_state_and_frequencies(warnings_for):
    said = warnings_for(GHZ, delayed(GHZ, np.where(GHZ < 5.52, -1, 1)))
    assert "state 1 jumps" in said
    assert "5.5 GHz and 5.55 GHz" in said


@pytest.mark.parametrize("width_ghz", [0.001, 0.01, 0.03, 0.1])
@pytest.mark.parametrize("centre_ghz", [5, 5.02, 5.5, 5.51, 5.525, 5.99])
def test_a_resonance_is_no_jump_however_sharp(width_ghz, centre_ghz, warnings_for):
    assert "jumps" not in warnings_for(GHZ, 1.9 / (1 + 1j * (GHZ - centre_ghz) / width_ghz) - 1)


def test_a_gap_between_two_bands_is_no_jump(warnings_for):
    ghz = np.r_[3.5:3.6:5j, 5:5.1:5j]
    assert "jumps" not in warnings_for(ghz, delayed(ghz, -1))
