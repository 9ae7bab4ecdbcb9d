"""calibration import --interpolate, against a synthetic circuit and a measured cell."""

from pathlib import Path

import numpy as np
import pytest
from helpers import real_file, surface, toml
from oracles import brute_force, positions, steering
from varactor_bench import bias_table, reflection

import irsctl

UNEVEN_V = np.r_[0, 1, 1.5:4.6:0.5, 5.5, 7, 10]
EVERY_CODE = reflection(np.linspace(0, 10, 256))
TO_256 = "--interpolate", 256
pytestmark = pytest.mark.filterwarnings("error::irsctl.IrsWarning")


def table(heading, biases, values):
    rows = (f"{bias},{one.real},{one.imag}\n" for bias, one in zip(biases, values, strict=True))
    return f"{heading},re,im\n" + "".join(rows)


@pytest.mark.parametrize(
    ("heading", "biases"),
    [
        ("voltage", UNEVEN_V),
        ("Vb [mV]", 1000 * UNEVEN_V),
        ("code", np.rint(25.5 * UNEVEN_V).astype(int)),
        ("DAC code", np.rint(25.5 * UNEVEN_V).astype(int)),
        ("state,bias (V)", [f"{row},{volts}" for row, volts in enumerate(UNEVEN_V[::-1])][::-1]),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_uneven_points_in_either_order_follow_the_bias(imported, heading, biases, order):
    text = table(heading, biases[::order], reflection(UNEVEN_V)[::order])
    np.testing.assert_allclose(imported({"cell.csv": text}, *TO_256), EVERY_CODE, atol=0.04)


def test_it_says_which_voltages_the_ends_stand_for(imported):
    imported({"cell.csv": bias_table(UNEVEN_V[1:])}, *TO_256)
    for text in (imported.printed, Path("last.csv").read_text()):
        assert "state 0 is bias 1V and state 255 is bias 10V" in text


def test_a_falling_list_of_states_reverses_the_dac(imported):
    falling = "bias=" + ",".join(f"{volts:g}" for volts in UNEVEN_V[::-1])
    values = imported({"cell.csv": bias_table(UNEVEN_V)}, *TO_256, "--states", falling)
    np.testing.assert_allclose(values, EVERY_CODE[::-1], atol=0.04)
    assert "state 0 is bias 10V" in imported.printed


def test_each_element_and_frequency_is_interpolated_by_itself(imported):
    def truth(volts, column, hertz):
        return reflection(volts, hertz=hertz, capacitance=1 + column / 10)

    places = [(column, hertz) for column in (0, 1) for hertz in (5.4e9, 5.6e9)]
    points = [(volts, *place) for place in places for volts in np.linspace(0, 10, 21)]
    keys = [f"0,{column},{hertz},{volts}" for volts, column, hertz in points]
    text = table("row,column,frequency_hz,voltage", keys, [truth(*point) for point in points])
    found = imported({"each.csv": text}, "--interpolate", 128).reshape(2, 128, 2).swapaxes(1, 2)
    expected = [truth(np.linspace(0, 10, 128), *place) for place in places]
    np.testing.assert_allclose(found.reshape(4, 128), expected, atol=0.04)


def test_files_may_be_named_after_their_voltages(imported):
    names = [f"cell_{volts:g}V.csv".replace(".5", "p5") for volts in UNEVEN_V]
    texts = (table("freq_ghz", [5.5], [value]) for value in reflection(UNEVEN_V))
    files = dict(sorted(zip(names, texts, strict=True)))
    np.testing.assert_allclose(imported(files, *TO_256), EVERY_CODE, atol=0.04)


@pytest.mark.parametrize(("heading", "per_volt"), [("voltage", 1), ("code", 400)])
def test_a_surfaces_own_codes_place_the_states(imported, heading, per_volt):
    codes = [0, 900, 1100, 1400, 4000]
    Path("mine.toml").write_text(toml(surface(states=5, codes=codes)))
    text = table(heading, per_volt * UNEVEN_V, reflection(UNEVEN_V))
    values = imported({"cell.csv": text}, "--interpolate", 5, "--surface", "mine.toml")
    np.testing.assert_allclose(values, reflection(np.divide(codes, 400)), atol=0.04)


@pytest.mark.parametrize(
    ("heading", "biases", "options", "warning"),
    [
        ("voltage", -UNEVEN_V, (), "lowest code stands for the strongest bias, -10"),
        ("code", np.rint(409.5 * UNEVEN_V), (), "s . 4095 / 255"),
        ("C [pF]", UNEVEN_V + 1, ("--states", "C"), "only if C is proportional"),
    ],
)
def test_a_doubtful_assumption_is_warned_of(cli, write, heading, biases, options, warning):
    path = write("cell.csv", table(heading, biases, reflection(UNEVEN_V)))
    outcome = cli("calibration", "import", path, *TO_256, *options, "-o", path.with_name("c.csv"))
    assert (outcome.status, warning.replace(" . ", " * ") in outcome.err) == (0, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (bias_table([0, 1, 2, 4, 6, 10]), "from bias 2V to bias 4V, the phase at 5.5 GHz turns"),
        (bias_table(range(11), "sharp"), "from bias 2V to bias 3V"),
        (bias_table([0, 1, 2, 5, 7, 10], "sharp"), "the long way round. Measure more bias points"),
        (bias_table([0, 1, 2]), "at least 4"),
        (table("state", range(12), reflection(UNEVEN_V)), "needs the bias of each point"),
        (table("C [pF]", UNEVEN_V + 1, reflection(UNEVEN_V)), "needs the bias of each point"),
        (table("code", range(0, 256, 16), EVERY_CODE[::16]), "--interpolate 241"),
        (table("code", range(15, 256, 16), EVERY_CODE[15::16]), "need the codes 0 to 255"),
        (table("voltage", [0, 1, 1, 2, 3], EVERY_CODE[:5]), "a second time"),
    ],
    ids=range(9),
)
def test_what_cannot_be_interpolated_is_refused(imported, text, message):
    assert message in imported({"cell.csv": text}, *TO_256)


def test_the_count_must_suit_a_surface(imported):
    files = {"cell.csv": bias_table(UNEVEN_V)}
    assert "interpolate: must be less than or equal to 256" in imported(files, "--interpolate", 999)
    assert "surface has 2 states" in imported(files, *TO_256, "--surface", "open-source-ris")


def test_a_short_table_on_a_surface_of_many_states_names_the_option(write):
    with pytest.raises(irsctl.InputError, match=r"no state 12.*import --interpolate 256"):
        irsctl.open("sim://", surface(states=256), write("cell.csv", bias_table(UNEVEN_V)))


@pytest.mark.parametrize(("rows", "columns", "states"), [(1, 2, 256), (1, 3, 100), (5, 2, 256)])
def test_an_interpolated_table_is_solved_as_by_brute_force(imported, rows, columns, states):
    cell = imported({"cell.csv": bias_table(UNEVEN_V, "lossy")}, "--interpolate", states)
    described = surface(rows, columns, states=states, groups="columns", frequency_hz=5.5e9)
    with irsctl.open("sim://", described, "last.csv") as irs:
        for target in [(12, 0), (35, 10), (50, 175)]:
            z = steering(positions(rows, columns, [0.05, 0.05]), 5.5e9, (0, 0), target)
            best = brute_force(z.reshape(rows, columns).sum(axis=0), cell)
            assert abs(cell[irs.solve(target).states.ravel()] @ z) == pytest.approx(best, rel=1e-9)


def test_points_left_out_of_a_measured_cell_are_predicted_or_refused(imported):
    """Its 14 voltages are multiples of 0.25 V up to 5 V, so each is one of 21 states."""
    heading, *lines = real_file("cells/varactor_14_state.txt").read_text().splitlines()
    volts, level_db, phase_deg = np.loadtxt(lines, delimiter=";").T
    measured, errors = 10 ** (level_db / 20) * np.exp(1j * np.radians(phase_deg)), {}
    whole = imported({"cell.txt": "\n".join([heading, *lines])}, "--interpolate", 21)
    np.testing.assert_allclose(whole[(4 * volts).astype(int)], measured, atol=1e-8)
    for point in range(1, 13):
        text = "\n".join([heading, *lines[:point], *lines[point + 1 :]])
        if not isinstance(found := imported({"cell.txt": text}, "--interpolate", 21), str):
            errors[volts[point]] = abs(found[int(4 * volts[point])] - measured[point])
    assert set(volts[1:13]) - set(errors) == {1, 1.25}
    assert errors.pop(1.5) < 0.2  # beside the dip
    assert max(errors.values()) < 0.07


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("voltage,mag,phase [deg]\n0,1,0\n3,1,-250\n6,1,-500\n9,1,-745", "turns by 250 degrees"),
        ("voltage,mag,phase [deg]\n0,1,0\n2,1,-20\n4,1,-395\n6,1,-480", "turns by 375 degrees"),
        (table("bias [LSB]", range(0, 241, 16), EVERY_CODE[::16]), "from 0 to 240"),
        (table("voltage", [0, 5, 10, 5.003, 0.003], np.exp(1j * np.arange(5))), "up and down"),
    ],
    ids=["unwrapped", "a whole turn", "codes", "both ways"],
)
def test_a_table_that_would_be_misread_is_refused(cli, write, tmp_path, text, message):
    refusal = cli(
        "calibration", "import", write("cell.csv", text), *TO_256, "-o", tmp_path / "o.csv"
    )
    assert (refusal.status, message in refusal.err) == (2, True), refusal.err


def test_unwrapped_phases_of_two_turns_are_followed(imported):
    rows = "".join(f"{volts},0.9,{-72 * volts}\n" for volts in range(11))
    cell = imported({"cell.csv": "voltage,mag,phase [deg]\n" + rows}, *TO_256)
    np.testing.assert_allclose(cell, 0.9 * np.exp(-4j * np.pi * np.linspace(0, 1, 256)), atol=1e-6)
