"""Runs that pause, resume, hold wild readings, meet a limit or are fitted again."""

import json

import numpy as np
import pytest
from helpers import surface
from real_bench import (
    ENDS,
    OPEN_SOURCE_RIS,
    RealBench,
)

import irsctl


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
    mocker.patch("irsctl.formats.native.run_file.time").time = lambda: (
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
    mocker.patch(
        "irsctl.formats.native.calibration_file.MAX_READINGS", 2 * 72
    )  # as for an old, large run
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
