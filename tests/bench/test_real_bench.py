"""Calibration on a bench that is not as stated. benchmarks/calibration.py has the long runs."""

import json
import re
import tomllib

import numpy as np
import pytest
from helpers import daemon, posix_only, surface, toml
from real_bench import MILLIMETRE_WAVE, MISTAKES, OPEN_SOURCE_RIS, PAIR, RealBench, ends_at, mounted

import irsctl

ENDS = ends_at(1.5)
FLAGS = [f"--{key.replace('_', '-')}={','.join(map(str, end))}" for key, end in ENDS.items()]
distrusted = pytest.mark.filterwarnings("ignore:(?s).*do not trust it")


@pytest.fixture
def path(tmp_path, mocker):
    mocker.patch("os.fsync")  # or each reading waits for the disk
    return tmp_path / "cal.csv"


def corrected(described, result):
    """The surface with the lines that the result asks for."""
    tiles = [dict(tile) for tile in described.get("tiles", [{}])]
    for number, lines in re.findall(r"(?m)^tile (\d+).* put (.*)", "\n".join(result.wiring)):
        tiles[int(number)] |= tomllib.loads(lines.replace(" and ", "\n"))
    return described | {"tiles": tiles}


@pytest.mark.parametrize(
    ("described", "distance_m", "kind", "limit_db"),
    [
        (OPEN_SOURCE_RIS, 1.5, "s21", 0.2),
        (MILLIMETRE_WAVE, 0.5, "s21", 0.2),
        (OPEN_SOURCE_RIS, 1.5, "power_db", 0.3),
    ],
    ids=["open-source-ris", "28 GHz", "power alone"],
)
def test_a_tape_measures_errors_do_not_reach_the_file(described, distance_m, kind, limit_db, path):
    bench = RealBench(described, ends := ends_at(distance_m), seed=0)
    result = bench.calibrate(path, ends, kind)
    loss_db, uncalibrated_db = bench.loss_db(path), bench.loss_db(None)
    assert loss_db < limit_db < uncalibrated_db
    assert (result.trusted, result.limited_by, result.wiring) == (True, "noise", [])
    assert result.expected_gain_db == pytest.approx(uncalibrated_db - loss_db, abs=0.2)
    assert result.wild_readings == bench.wild_calls != []
    dead = [row * described["columns"] + column for row, column in result.suspected_dead]
    assert (dead, result.readings <= 8 * len(bench.truth)) == (bench.dead.tolist(), True)


@distrusted
@pytest.mark.parametrize("kind", ["s21", "power_db"])
@pytest.mark.parametrize("spread_deg", [0, 20])
def test_noisy_readings_are_no_worse_than_none_and_say_so(kind, spread_deg, path):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=2, noise_db=-5, spread_deg=spread_deg, dead=0)
    result = bench.calibrate(path, ENDS, kind)
    assert bench.loss_db(path) < bench.loss_db(None) + 0.05
    assert (result.trusted, result.limited_by) == (False, "noise")


def test_what_was_removed_is_reported_and_can_be_kept(path, cli):
    moved = ENDS | {"to_point": ENDS["to_point"] + [0, 0.1, 0]}
    bench = RealBench(OPEN_SOURCE_RIS, moved, seed=0, error_m=0, spread_deg=3, noise_db=-40)
    ramp, *_, taper = bench.calibrate(path, ENDS).set_up
    assert list(map(float, re.findall(r"(\S+) cm", ramp))) == pytest.approx([0, 10], abs=1)
    lit_db = 20 * np.log10(np.abs(bench.path))
    assert float(re.search(r"(\S+) dB", taper)[1]) == pytest.approx(np.ptp(lit_db), abs=1)

    def phase_from_bottom_to_top():
        phases = np.array(cli("calibration", "show", path, "--json").json["own_phase_deg"])
        return np.median(phases[0] - phases[-1])

    assert abs(phase_from_bottom_to_top()) < 5
    assert "Kept" in cli("calibration", "measure", "-o", path, "--trust-positions").out
    turn_deg = np.degrees(bench.wavenumber * 0.1 / 1.5 * 15 * 0.013)
    assert phase_from_bottom_to_top() == pytest.approx(turn_deg, rel=0.1)


def test_a_real_step_between_tiles_stays_and_accuses_nobody(path):
    bench = RealBench(PAIR, ENDS, seed=3, step_deg=70)
    assert bench.calibrate(path, ENDS).wiring == []
    assert bench.loss_db(path) < 0.2 < 1 < bench.loss_db(None)


@distrusted
@pytest.mark.parametrize("mistake", [*MISTAKES, "swapped"])
def test_a_wrong_tile_is_named_and_the_run_fits_under_the_corrected_file(mistake, path, cli, write):
    tile = 1 if mistake == "inverted" else len(mistake) % 2
    bench = RealBench(PAIR, ENDS, seed=4, shown=mounted(mistake, tile, 2))
    result = bench.calibrate(path, ENDS)
    assert (result.trusted, result.limited_by) == (False, "wiring")
    assert result.wiring[0].startswith(
        f"tile {tile} is {mistake}" if mistake != "swapped" else "tile 0 is swapped"
    )
    mended = corrected(PAIR, result)
    states = np.random.default_rng(0).integers(2, size=(16, 32))
    with irsctl.open("sim://", mended) as irs, irsctl.open("sim://", PAIR) as plain:
        irs.apply(states)
        for ours, theirs in zip(irs._rig.lines, plain._rig.lines, strict=True):
            theirs.tile.outputs = ours.tile.outputs
        assert np.array_equal(bench.shown(plain.read_states()), states)
    again = cli(
        "calibration", "measure", "-o", path, "--surface", write("s.toml", toml(mended)), "--json"
    ).json
    assert (again["trusted"], again["wiring"], again["warnings"]) == (True, [], [])
    assert bench.loss_db(path, mended) < 0.2


@distrusted
def test_of_two_tiles_with_four_states_the_inverted_one_is_known(path):
    quarters = [{"shape": [8, 8]}, {"shape": [8, 8], "origin": [0, 8]}]
    wall = OPEN_SOURCE_RIS | {"rows": 8, "states": 4, "tiles": quarters}
    bench = RealBench(wall, ends := ends_at(0.7), seed=0, shown=mounted("inverted", 0, 4))
    assert [line[:18] for line in bench.calibrate(path, ends).wiring] == ["tile 0 is inverted"]


def test_states_in_any_order_are_measured_and_not_blamed_on_the_wiring(path):
    described = OPEN_SOURCE_RIS | {"rows": 10, "columns": 10, "states": 4}
    bench = RealBench(described, ENDS, seed=0, cell=np.array([1, -0.8j, -0.6, 0.9j]))
    assert bench.calibrate(path, ENDS).wiring == []
    assert bench.loss_db(path) < 0.3


@distrusted
@pytest.mark.filterwarnings("ignore:.*is finished")
def test_a_run_goes_on_under_a_corrected_mounting_without_repeating_a_reading(path):
    def stop_halfway():
        if bench.readings == 300:
            raise InterruptedError
        return bench()

    with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
        bench = irs.instrument("sim://?rotation=180", **ENDS)
        with pytest.raises(InterruptedError):
            irs.calibrate(stop_halfway, path, **ENDS)
    with irsctl.open("sim://", OPEN_SOURCE_RIS | {"tiles": [{"rotation": 180}]}) as irs:
        bench = irs.instrument("sim://", **ENDS)
        for _ in range(2):
            result = irs.calibrate(lambda: bench(), path, **ENDS)
            assert (result.trusted, result.readings - bench.readings) == (True, 300)


def test_swapped_devices_in_the_file_count_as_the_correction(path, cli, write):
    def file_with(*devices):
        tiles = [tile | {"device": name} for tile, name in zip(PAIR["tiles"], devices, strict=True)]
        return "--surface", write("s.toml", toml(PAIR | {"tiles": tiles}))

    measure = "calibration", "measure", "-o", path, "--json"
    staged = "--device", "sim://", "--instrument", "sim://?swapped_with=1"
    assert "swapped" in cli(*measure, *file_with("COM3", "COM4"), *staged, *FLAGS).err
    assert cli(*measure, *file_with("COM4", "COM3")).json["trusted"]
    assert "# tiles: SIM-1 SIM-0" in path.read_text()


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


def coupled(bench, value):
    signs = 1 - 2 * bench.irs.read_states()
    return value + 6e-5 * np.sum(bench.path.reshape(16, 16)[1:] * signs[1:] * signs[:-1])


@distrusted
@pytest.mark.parametrize(
    ("cause", "static_db", "spoil"),
    [
        ("settling time", 0, lingering),
        ("drift", 0, lambda bench, value: value * np.exp(0.6j * np.sin(bench.calls / 6))),
        ("static path", 30, lambda bench, value: value * np.exp(0.02j * bench.rng.normal())),
        ("model", 0, coupled),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_verdict_names_what_limits_the_file(cause, static_db, spoil, path):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=5, static_db=static_db)
    bench.spoiled = lambda: spoil(bench, bench.s21())
    result = bench.calibrate(path, ENDS, "spoiled")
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


@pytest.mark.parametrize("kind", ["s21", "power_db"])
def test_long_pauses_on_both_sides_of_a_held_out_reading_do_no_harm(kind, path, cli):
    """The plan has its first held-out reading after 8 of complex values, or 24 of power."""
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=0, wild=0)
    bench.calibrate(path, ENDS, kind)
    steady_db = bench.loss_db(path)
    header, *lines = (run := path.with_suffix(".run.jsonl")).read_text().splitlines()
    held_out = 9 if kind == "s21" else 26
    records = [
        json.loads(line) | {"time": index + 60 * np.clip(index - held_out + 1, 0, 2).item()}
        for index, line in enumerate(lines)
    ]
    run.write_text("\n".join([header, *map(json.dumps, records), ""]))
    assert cli("calibration", "measure", "-o", path, "--json").json["held_out_error_db"] < -14
    assert bench.loss_db(path) < steady_db + 0.05


def test_a_cable_that_moved_before_a_resume_is_followed(path, mocker):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=0, wild=0, static_db=15)
    mocker.patch("irsctl.formats.run_file.time").time = lambda: (
        bench.calls + 600 * (bench.calls > 560)
    )
    bench.moved = lambda: bench.s21() * (1 if bench.calls <= 560 else -0.8j)
    assert bench.calibrate(path, ENDS, "moved").wild_readings == []
    assert bench.loss_db(path) < 0.2


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_no_valid_reading_is_refused_as_it_arrives_and_left_out_of_an_old_run(path, cli):
    bench = RealBench(surface(6, 6), ENDS, seed=0, wild=0)
    bench.overloaded = lambda: 9.91e37 + 0j if bench.calls == 20 else bench.s21()
    with pytest.raises(irsctl.DeviceError, match="9.91e.37, which is how an instrument says"):
        bench.calibrate(path, ENDS, "overloaded")
    assert bench.calibrate(path, ENDS).readings == bench.calls
    lines = (run := path.with_suffix(".run.jsonl")).read_text().splitlines()
    lines[31] = json.dumps(json.loads(lines[31]) | {"values": [9.91e37, 9.91e37]})
    run.write_text("\n".join([*lines, ""]))
    result = cli("calibration", "measure", "-o", path, "--json").json
    assert (result["wild_readings"], result["trusted"]) == ([30], True)


@pytest.mark.parametrize(
    ("described", "points", "repeats", "message"),
    [
        (surface(64, 64, groups="columns"), 1001, 1, r"at most \d+ points"),
        (surface(64, 64), 20001, 1, "limit of 16000000 values"),
        (surface(64, 64), 2, 64, "fewer repeats"),
    ],
    ids=["output", "values", "memory"],
)
def test_a_run_past_a_limit_is_refused_before_any_work(
    described, points, repeats, message, path, mocker
):
    plan = mocker.patch("irsctl.bench.run_plan.calibration_plan")
    with irsctl.open("sim://", described) as irs:
        bench = irs.instrument("sim://", span=(2e9, 4e9), points=points)
        with pytest.raises(irsctl.InputError, match=message):
            irs.calibrate(bench, path, to=20, repeats=repeats)
    assert (bench._terms, plan.call_count, list(path.parent.iterdir())) == (None, 0, [])


@pytest.mark.filterwarnings("ignore:.*(cannot tell|is finished|are thinned)")
@pytest.mark.parametrize("power", [False, True])
def test_a_finished_run_is_fitted_at_chosen_frequencies(power, path, cli, mocker):
    def frequencies_ghz():
        shown = cli("calibration", "show", path, "--json").json
        return np.round(np.divide(shown["frequencies_hz"], 1e9), 3).tolist()

    with irsctl.open("sim://", surface(6, 6)) as irs:
        bench = irs.instrument(
            f"sim://?power={power}&noise_db=-40", span=(2.6e9, 3.4e9), points=9, **ENDS
        )
        assert irs.calibrate(bench, path, **ENDS).suspected_dead == [
            list(divmod(i, 6)) for i in bench.dead
        ]
        taken = bench.readings
        irs.calibrate(bench, path, frequencies_hz=[2.8e9, 3e9], **ENDS)
        assert (frequencies_ghz(), bench.readings) == ([2.8, 3], taken)
    refit = "calibration", "measure", "-o", path
    assert cli(*refit, "--span", "2.8GHz,3.2GHz", "--points", 3).status == 0
    assert frequencies_ghz() == [2.8, 3, 3.2]
    assert "no frequency in it" in cli(*refit, "--span", "5GHz,6GHz").err
    mocker.patch("irsctl.formats.calibration_file.MAX_READINGS", 2 * 72)  # as for an old, large run
    assert "only 2 of these 9 frequencies" in cli(*refit).err
    assert frequencies_ghz() == [2.6, 3.4]


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_a_run_of_power_resumes_and_takes_no_other_kind(path):
    bench = RealBench(surface(6, 6), ENDS, seed=0)
    bench.brief = lambda: bench.power_db() if bench.calls < 100 else None
    with pytest.raises(irsctl.DeviceError):
        bench.calibrate(path, ENDS, "brief")
    with pytest.raises(irsctl.InputError, match="holds power in dB"):
        bench.calibrate(path, ENDS, "s21")
    assert bench.calibrate(path, ENDS, "power_db").readings == bench.calls - 1


@distrusted
def test_a_tile_without_supply_is_named_and_spoils_no_other(path):
    bench = RealBench(PAIR, ENDS, seed=0, shown=lambda grid: grid * (np.arange(32) < 16))
    result = bench.calibrate(path, ENDS)
    assert ("tile 1 does not respond" in result.verdict, result.wiring) == (True, [])
    with irsctl.open("sim://", PAIR, path) as irs:
        assert np.abs(irs.reflections[:, :16]).max() < 1.2
    assert {(r, c) for r in range(16) for c in range(16, 32)} <= set(
        map(tuple, result.suspected_dead)
    )


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_small_tiles_steps_do_not_keep_the_ramp(path):
    tiles = [{"shape": [2, 2], "origin": [2 * r, 2 * c]} for r in range(4) for c in range(4)]
    bench = RealBench(surface(8, 8, tiles=tiles), ENDS, seed=1)
    bench.calibrate(path, ENDS)
    assert bench.loss_db(path) < bench.loss_db(None) - 0.1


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


def test_a_burst_of_wild_power_readings_is_left_out(path):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, seed=0, wild=0)
    bench.bursting = lambda: max(bench.power_db(), -20 if 100 < bench.calls <= 112 else -300)
    assert bench.calibrate(path, ENDS, "bursting").wild_readings == list(range(100, 112))
    assert bench.loss_db(path) < 0.2


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize(("side", "seeds"), [(1, 2), (4, 10)])
def test_power_from_a_small_surface_is_not_refused(side, seeds, path):
    for seed in range(seeds):
        bench = RealBench(surface(side, side), ENDS, seed, noise_db=-12, dead=0)
        assert bench.calibrate(path, ENDS, "power_db", run=path.with_name(f"{seed}")).readings
