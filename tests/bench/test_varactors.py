"""Calibrating surfaces of many states by smooth curves, against a synthetic circuit."""

import json
import shutil
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
from helpers import SAMPLES, daemon, distrusted, posix_only, surface, toml
from job_client import feed, start
from oracles import positions, steering
from varactor_bench import (
    COLUMNS,
    IN_PLANE,
    VaractorBench,
    bias_table,
    inverted_bit,
    one_scrambled,
    only_every_third,
    reflection,
    scrambled,
    swapped_bits,
)

import irsctl
from irsctl.estimate.calibration.plan import calibration_plan
from irsctl.formats.native.run_file import Run

slow = pytest.mark.statistical
pytestmark = pytest.mark.filterwarnings("ignore:with the antennas there")
SMALL = COLUMNS | {"rows": 2, "columns": 8}
THREE, TOWARDS_30 = surface(1, 3, states=256), (3e9, (0, 0), (30, 0))


def stopped_after(readings, measure):
    calls = count()

    def stopping():
        if next(calls) == readings:
            raise KeyboardInterrupt
        return measure()

    return stopping


def ideal_s21(states):
    """What the sample runs read."""
    z = steering(positions(1, 3, [0.05, 0.05]), *TOWARDS_30)
    return z @ np.exp(2j * np.pi * np.ravel(states) / 256)


def calibrate_three(path, readings=-1, **options):
    with irsctl.open("sim://", THREE) as irs, suppress(KeyboardInterrupt):
        measure = stopped_after(readings, lambda: ideal_s21(irs.read_states()))
        return irs.calibrate(measure, path, to=30, **options)


def lines_of(run):
    return [json.loads(line) for line in run.read_text().splitlines()]


@pytest.mark.parametrize("states", [65, 128, 256])
def test_held_out_readings_take_only_states_that_are_never_fitted(states):
    plan = calibration_plan(16, states, 1, seed=0, stride=3)
    fitted, held_out = (
        set(plan.states[rows].flat) for rows in (~plan.is_held_out, plan.is_held_out)
    )
    assert (fitted & held_out, {0, states - 1} <= fitted) == (set(), True)
    assert (len(plan.states) <= 1000, plan.is_held_out.sum() >= 64) == (True, True)


@pytest.mark.parametrize(
    ("kind", "cell", "is_given"),
    [
        ("s21", "usual", False),
        pytest.param("s21", "lossy", True, marks=slow),
        pytest.param("s21", "sharp", False, marks=slow),
        pytest.param("power_db", "usual", False, marks=slow),
        pytest.param("power_db", "usual", True, marks=slow),
    ],
)
def test_sixteen_columns_take_under_1000_readings(path, cli, write, kind, cell, is_given):
    bench, given = VaractorBench(50, cell=cell), None
    if is_given:
        points, given = (
            write("bias.csv", bias_table(np.linspace(0, 10, 21), cell)),
            path.with_name("cell.csv"),
        )
        cli("calibration", "import", points, "--interpolate", 256, "-o", given)
    done = bench.run(path, kind, given)
    assert (done.readings, bench.calls, done.trusted, done.suspected_dead) == (985, 985, True, [])
    assert ("Without a unit cell" in done.verdict) != is_given
    assert bench.losses_db(path).mean() < 0.12


@distrusted
@pytest.mark.filterwarnings("ignore:.*the curves are too uncertain")
@pytest.mark.parametrize("kind", ["s21", pytest.param("power_db", marks=slow)])
@pytest.mark.parametrize(
    "recoded",
    [
        scrambled,
        only_every_third,
        pytest.param(inverted_bit, marks=slow),
        pytest.param(one_scrambled, marks=slow),
        pytest.param(swapped_bits, marks=slow),
    ],
)
def test_states_that_are_no_smooth_curve_are_not_trusted(path, recoded, kind):
    done = VaractorBench(51, SMALL, recoded=recoded).run(path, kind)
    assert (done.trusted, done.limited_by, done.wiring) == (False, "model", [])
    assert "--every-state" in done.verdict


@slow
def test_every_state_calibrates_scrambled_codes(path):
    bench = VaractorBench(52, SMALL | {"states": 65}, recoded=scrambled, noise_db=-40, tuning=0.3)
    done = bench.run(path, every_state=True)
    assert (done.trusted, done.held_out_error_db < -15) == (True, True)


@slow
@distrusted
@pytest.mark.parametrize(
    ("shown", "finding"),
    [
        (lambda grid: np.c_[grid[:, :8], grid[:, :7:-1]], "tile 1 is (mirrored|turned by 180)"),
        (lambda grid: np.c_[grid[:, :8], 255 - grid[:, 8:]], "tile . is inverted"),
    ],
)
def test_a_wrongly_wired_tile_is_still_named(path, shown, finding):
    halves = [{"shape": [8, 8]}, {"shape": [8, 8], "origin": [0, 8]}]
    with pytest.warns(irsctl.IrsWarning, match=finding):
        done = VaractorBench(53, COLUMNS | {"tiles": halves}, shown=shown).run(path)
    assert done.limited_by == "wiring"


@slow
def test_runs_resume_with_another_gain_and_join(path):
    bench, other = VaractorBench(54), path.with_name("other.csv")
    with irsctl.open("sim://", COLUMNS) as bench.irs:
        with pytest.raises(KeyboardInterrupt):
            bench.irs.calibrate(stopped_after(400, bench.s21), path, **IN_PLANE)
        resumed = bench.irs.calibrate(lambda: 2j * bench.s21(), path, **IN_PLANE)
        assert (resumed.trusted, bench.calls) == (True, 985)
        assert bench.losses_db(path).mean() < 0.12
        ends = IN_PLANE | {"source_point": [0.3, 0, 1.3], "to_point": [-1.1, 0, 1.2]}
        bench.path = np.prod([bench._horn(np.array(end), 0.03) for end in ends.values()], axis=0)
        bench.irs.calibrate(bench.power_db, other, seed=1, **ends)
        runs = [one.with_suffix(".run.jsonl") for one in (path, other)]
        joined = bench.irs.fit_calibration(runs, path)
    assert (joined.trusted, len(joined.checks), joined.expected_gain_db > 1) == (True, 2, True)
    assert bench.losses_db(path).mean() < 0.12


def test_format_3_resumes_and_is_fitted_again(path, cli):
    """Twenty readings of three ideal elements."""
    run = shutil.copy(SAMPLES / "run-3.jsonl", path.with_suffix(".run.jsonl"))
    with pytest.raises(irsctl.InputError, match="only some of the states"):
        calibrate_three(path, every_state=True)
    done = calibrate_three(path)
    assert (done.readings, done.trusted, Run.load(run).header.format) == (532, True, 3)
    assert cli("calibration", "measure", "-o", path, "--json").json["verdict"] == done.verdict
    assert "only some of" in cli("calibration", "measure", "-o", path, "--every-state").err
    with irsctl.open("sim://", THREE, path) as irs:
        assert abs(ideal_s21(irs.solve(30).states)) > 0.99


def test_a_stored_run_of_every_state_keeps_its_plan_and_every_state_starts_one(path):
    run = shutil.copy(SAMPLES / "run-2-256-states.jsonl", path.with_suffix(".run.jsonl"))
    calibrate_three(path, 10)
    calibrate_three(path, 30, run=(new := path.with_name("new.jsonl")), every_state=True)
    (header, *resumed), (new_header, *readings) = lines_of(run), lines_of(new)
    assert header == new_header == lines_of(SAMPLES / "run-2-256-states.jsonl")[0]
    assert [one["states"] for one in resumed] == [one["states"] for one in readings]


@slow
def test_a_stored_run_of_every_state_is_finished(path):
    shutil.copy(SAMPLES / "run-2-256-states.jsonl", path.with_suffix(".run.jsonl"))
    done = calibrate_three(path)
    assert (done.readings, done.trusted) == (3273, True)


@pytest.mark.parametrize(("states", "options"), [(64, {}), (65, {"coupling": True})])
def test_few_states_or_coupling_get_the_plan_of_every_state(path, states, options):
    with irsctl.open("sim://", surface(4, 4, states=states)) as irs, suppress(KeyboardInterrupt):
        irs.calibrate(stopped_after(1, lambda: 1j), path, to=(30, 20), **options)
    header = lines_of(path.with_suffix(".run.jsonl"))[0]
    assert (header["format"], "state_stride" in header) == (2, False)


@slow
@posix_only
def test_a_daemons_job_fits_curves(tmp_path, write):
    with daemon(tmp_path, "--surface", write("mine.toml", toml(THREE))) as one:
        job = feed(one, start(one, "calibrate", to=30), lambda states: complex(ideal_s21(states)))
        assert (job["result"]["readings"], job["result"]["trusted"]) == (532, True)
        assert start(one, "calibrate", to=30, every_state=True)["status"] == "waiting"


NOMINAL = reflection(np.linspace(0, 10, 256))


def digital_shifter():
    """Each of its 8 bits has its own loss and its own error of phase."""
    rng, bits = np.random.default_rng(0), np.arange(256)[:, None] >> np.arange(8) & 1
    phases_deg = 360 / 256 * 2 ** np.arange(8) * rng.normal(1, 0.04, 8)
    return 10 ** (-bits @ rng.uniform(0, 0.3, 8) / 20) * np.exp(1j * np.radians(bits @ phases_deg))


@slow
@pytest.mark.parametrize(("cell", "noise_db"), [(digital_shifter(), -25), (NOMINAL, -10)])
def test_a_run_does_not_spoil_a_unit_cell_that_is_right(path, cell, noise_db):
    bench = VaractorBench(56, noise_db=noise_db)
    bench.truth[:] = cell
    result = bench.run(path, cell=cell)
    assert (result.trusted, result.readings) == (True, 985)
    assert "Over the unit cell alone, expect 0.0" in result.verdict
    assert bench.losses_db(path).mean() < 0.06


@slow
@distrusted
def test_a_unit_cell_of_the_other_time_convention_is_named(path):
    result = VaractorBench(57).run(path, cell=NOMINAL.conj())
    assert not result.trusted
    assert "--conjugate" in result.verdict


@slow
def test_the_verdict_says_what_it_assumes_of_a_dead_column(path):
    bench = VaractorBench(58)
    bench.truth[5::16] = bench.truth[5::16, :1]
    result = bench.run(path, cell=NOMINAL)
    assert result.suspected_dead == [[row, 5] for row in range(8)]
    assert "cannot show what a dead line reflects" in result.verdict


@slow
@distrusted
def test_two_columns_with_exchanged_cables_are_not_trusted(path):
    bench = VaractorBench(59, shown=lambda grid: grid[:, np.r_[:7, 8, 7, 9:16]])
    assert not bench.run(path, cell=NOMINAL).trusted
