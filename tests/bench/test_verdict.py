"""What a calibration says of itself: before the run, in its file, and wherever it is used."""

import numpy as np
import pytest
from helpers import daemon, distrusted, posix_only
from real_bench import ENDS, FLAGS, MILLIMETRE_WAVE, OPEN_SOURCE_RIS, RealBench, ends_at

import irsctl


@distrusted
@pytest.mark.parametrize("kind", ["s21", "power_db"])
@pytest.mark.parametrize("spread_deg", [0, 20])
@pytest.mark.statistical
def test_noisy_readings_are_no_worse_than_none_and_say_so(kind, spread_deg, path):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=2, noise_db=-5, spread_deg=spread_deg, dead=0)
    result = bench.calibrate(path, ENDS, kind)
    assert bench.loss_db(path) < bench.loss_db(None) + 0.05
    assert (result.trusted, result.limited_by) == (False, "noise")


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ({"source": (-20, 0), "to": (20, 0)}, "cannot tell if tile 0 is .*turned by 180"),
        ({key: 1000 * end for key, end in ENDS.items()}, "millimetres"),
    ],
    ids=["mirror direction", "millimetres"],
)
def test_a_doubtful_geometry_is_named_before_the_first_reading(ends, message, path):
    with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
        with pytest.raises(irsctl.IrsWarning, match=message):
            irs.calibrate(lambda: pytest.fail("it measured"), path, **ends)
        assert list(path.parent.iterdir()) == []


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_positions_in_millimetres_are_named_in_the_verdict_too(path):
    bench = RealBench(MILLIMETRE_WAVE, ends := ends_at(0.5), seed=0)
    result = bench.calibrate(path, {key: 1000 * end for key, end in ends.items()})
    assert (result.trusted, "millimetres" in result.verdict) == (False, True)
    assert bench.loss_db(path) < 0.2


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_power_alone_in_the_mirror_direction_guesses_no_sign(path):
    ends = {"source_point": (-12, 0, 40), "to_point": (12, 0, 40)}
    bench = RealBench(OPEN_SOURCE_RIS, ends, seed=0, error_m=0.003)
    assert "sign of each phase" in bench.calibrate(path, ends, "power_db").verdict
    assert bench.loss_db(path) < bench.loss_db(None) + 0.05


def lingering(bench, value):
    before, bench.last = getattr(bench, "last", value), value
    return 0.65 * value + 0.35 * before


def entangled(bench, value):
    """Of elements half the surface apart, which no coupling between neighbours explains."""
    signs = 1 - 2 * bench.irs.read_states()
    return value + 6e-5 * np.sum(bench.path.reshape(16, 16) * signs * np.roll(signs, 7, (0, 1)))


@distrusted
@pytest.mark.parametrize(
    ("cause", "static_db", "spoil"),
    [
        ("settling time", 0, lingering),
        ("drift", 0, lambda bench, value: value * np.exp(0.6j * np.sin(bench.calls / 6))),
        ("static path", 30, lambda bench, value: value * np.exp(0.02j * bench.rng.normal())),
        ("model", 0, entangled),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_verdict_names_what_limits_the_file(cause, static_db, spoil, path):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=5, static_db=static_db)
    bench.spoiled = lambda: spoil(bench, bench.s21())
    result = bench.calibrate(path, ENDS, "spoiled", coupling=None)
    assert (result.trusted, result.limited_by) == (False, cause)
    assert bench.loss_db(path) < bench.loss_db(None) + 0.05


@posix_only
def test_a_bad_verdict_is_repeated_wherever_the_file_is_used(path, cli, tmp_path):
    model = "--surface", "open-source-ris"
    staged = "--instrument", "sim://?mirror=true"
    assert "mirror = true" in cli("calibration", "measure", *model, *staged, *FLAGS, "-o", path).out
    for command in (["steer", "--to", 9], ["pattern", "--to", 9], ["calibration", "show"]):
        for _ in range(2):
            assert cli(*command, *model, "--calibration", path).err.count("do not trust it") == 1
    assert "may not be real" in cli("calibration", "show", path).out
    with daemon(tmp_path, *model, "--calibration", path) as one:
        assert "tile 0 is mirrored" in one.ok("health")["warnings"][0]
        for opener, arguments in (
            (irsctl.connect, [one.url]),
            (irsctl.open, ["sim://", model[1], path]),
        ):
            with pytest.warns(irsctl.IrsWarning, match="do not trust it"):
                irs = opener(*arguments)
            with irs:
                assert irs.warnings == irs.steer(9).warnings[:1]


def test_show_does_not_praise_a_ramp_that_the_first_release_left_in(cli, write):
    row, column, state = np.indices((12, 12, 2)).reshape(3, -1)
    values = (1 - 2 * state) * np.exp(1j * np.radians(20 * column))
    lines = [
        f"{r},{c},{s},{v.real},{v.imag}"
        for r, c, s, v in zip(row, column, state, values, strict=True)
    ]
    table = "\n".join(["row,column,state,re,im", *lines])
    built_in = cli("calibration", "show", write("a.csv", table), "--json").json
    measured = write("b.csv", f"# measured: over the air\n{table}")
    found = cli("calibration", "show", measured, "--json").json
    assert np.diff(found["own_phase_deg"]) == pytest.approx(20)
    assert (
        found["gain_over_ideal_db"]["median"] < 0.05 < 3 < built_in["gain_over_ideal_db"]["median"]
    )
    assert ("ramp of 220 degrees" in found["caution"], built_in["caution"]) == (True, None)


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize("kind", ["s21", "power_db"])
def test_at_a_jammed_frequency_the_unit_cell_stands_in(kind, path):
    def jammed():
        value = bench.s21()
        values = np.array([value, 0, value, 3e-4 * bench.rms * complex(*bench.rng.normal(size=2))])
        return values if kind == "s21" else 20 * np.log10(np.abs(values) + 1e-12)

    bench = RealBench(OPEN_SOURCE_RIS | {"rows": 10, "columns": 10}, ENDS, seed=0)
    bench.jammed = jammed
    result = bench.calibrate(path, ENDS, "jammed", frequencies_hz=5.53e9 - 1e6 * np.arange(4)[::-1])
    assert "stands in at 5.528 GHz and 5.53 GHz" in str(result.warnings)
    assert (result.trusted, bench.loss_db(path)) == (False, pytest.approx(bench.loss_db(None)))
