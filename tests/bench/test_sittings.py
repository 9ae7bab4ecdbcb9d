"""Runs that are resumed on a bench whose cable, level or direct path has changed."""

import json

import numpy as np
import pytest
from full_wave import FullWave
from helpers import distrusted
from interrupted_bench import Change, InterruptedBench, StoppedError, as_released, resumed
from real_bench import OPEN_SOURCE_RIS

import irsctl
from irsctl.formats.native.run_file import Run

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot tell")

SMALL = OPEN_SOURCE_RIS | {"rows": 8, "columns": 8}
READINGS_PER_ELEMENT = {"s21": 2.4, "power_db": 6.8}
CHANGES = {
    "half a turn": lambda n: [Change(n // 2, 180)],
    "weaker": lambda n: [Change(n // 2, 90, -10)],
    "stronger": lambda n: [Change(n // 3, 40, 20)],
    "direct path": lambda n: [Change(n // 2, direct=-3)],
    "five sittings": lambda n: [Change(n * i // 5, 72 * i, (-1) ** i, 1j**i) for i in range(1, 5)],
    "short sittings": lambda n: [
        Change(1, 100, 10),
        Change(n // 2, 180, -3, -1),
        Change(n // 2 + 3, 60, 6, 2j),
        Change(n - 9, 200, 0, -1),
    ],
    "many stops": lambda n: [Change(at, 180 * (at > n // 2)) for at in range(12, n, n // 12)],
}
UNBROKEN_LOSSES_DB = {}


def changes_of(name, kind, described=SMALL):
    return CHANGES[name](int(READINGS_PER_ELEMENT[kind] * described["rows"] * described["columns"]))


def unbroken_loss_db(path, kind, described, seed):
    """Many tests compare with the same unbroken run, so it is measured once."""
    if (key := (kind, json.dumps(described), seed)) not in UNBROKEN_LOSSES_DB:
        bench = InterruptedBench(described, seed)
        bench.finish(path, kind)
        UNBROKEN_LOSSES_DB[key] = bench.loss_db(path)
    return UNBROKEN_LOSSES_DB[key]


def extra_loss_db(path, kind, changes, described=SMALL, seed=0):
    """Against an unbroken run of the same surface. Also returns the resumed run's result."""
    unbroken_db = unbroken_loss_db(path.with_name(f"unbroken-{path.name}"), kind, described, seed)
    bench = InterruptedBench(described, seed, changes)
    result = bench.finish(path, kind)
    assert not bench.to_come
    return bench.loss_db(path) - unbroken_db, result


@pytest.mark.parametrize("kind", READINGS_PER_ELEMENT)
@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_bench_steers_as_well_as_an_unbroken_run(name, kind, path):
    extra_db, result = extra_loss_db(path, kind, changes_of(name, kind))
    assert extra_db < 0.12
    assert result.trusted
    assert len(result.wild_readings) <= 3
    assert result.drift_deg < 15


@pytest.mark.parametrize("kind", READINGS_PER_ELEMENT)
def test_each_frequency_has_its_own_turn(kind, path):
    changes = changes_of("five sittings", kind)
    result = InterruptedBench(SMALL, 0, changes, points=4, noise_db=-30).finish(path, kind)
    assert result.held_out_error_db < -20  # over all frequencies


@pytest.mark.parametrize("kind", READINGS_PER_ELEMENT)
@pytest.mark.parametrize(("step_s", "pause_s"), [(0.01, 2), (10, 30), (0.1, -3600)])
def test_a_run_without_marks_is_divided_at_its_pauses(kind, step_s, pause_s, path, cli):
    changes = [Change(80, 180, 0, -2)]
    marked = InterruptedBench(SMALL, 0, changes).finish(path, kind)
    as_released(run := path.with_suffix(".run.jsonl"), changes, step_s, pause_s)
    assert Run.load(run).resumed_at == []
    result = cli("calibration", "measure", "-o", path, "--no-coupling", "--json").json
    assert result["held_out_error_db"] < min(marked.held_out_error_db + 0.1, -13)


def test_the_file_marks_each_resumption_and_stays_plain_json_lines(path, cli):
    measured = InterruptedBench(SMALL, 0, [Change(40, 180), Change(90, 60)]).finish(path)
    run = path.with_suffix(".run.jsonl")
    records = [json.loads(line) for line in run.read_text().splitlines()[1:]]
    assert {key for record in records for key in record} <= {"time", "states", "values", "verified"}
    assert Run.load(run).resumed_at == [40, 90]
    result = cli("calibration", "measure", "-o", path, "--no-coupling", "--json").json
    assert result["held_out_error_db"] == pytest.approx(measured.held_out_error_db)


@pytest.mark.parametrize("every", [3, 7])
def test_many_stops_on_a_steady_bench_cost_nothing(every, path):
    assert extra_loss_db(path, "s21", [Change(at) for at in range(every, 160, every)])[0] == 0


@distrusted
@pytest.mark.filterwarnings("ignore:.*(passive element|null)")
@pytest.mark.parametrize("power", [False, pytest.param(True, marks=pytest.mark.statistical)])
def test_coupling_is_fitted_across_sittings(power, path, few_judged_beams):
    bench, calls = FullWave(), iter(range(100_000))
    steady_field, cable = bench.field, [1]

    def field(*arguments):
        if next(calls) in (70, 130):
            cable[0] *= -0.8
            bench.static *= 1.5j
            raise StoppedError
        return cable[0] * steady_field(*arguments)

    bench.field = field
    result = resumed(lambda: bench.calibrate(path, power))
    bench.field = steady_field
    assert cable[0] == pytest.approx(0.64)
    assert (result.coupled, result.trusted, result.suspected_dead) == (True, True, [])
    assert result.held_out_error_db < -15
    with irsctl.open("sim://", bench.described, path) as irs:
        assert np.median(bench.losses_db([irs], 6)) <= 0.15


@pytest.mark.statistical
@pytest.mark.parametrize("kind", READINGS_PER_ELEMENT)
@pytest.mark.parametrize("name", CHANGES)
def test_the_extra_loss_over_seeds(name, kind, path):
    changes = changes_of(name, kind, OPEN_SOURCE_RIS)
    extra_db = [
        extra_loss_db(path.with_name(f"{seed}.csv"), kind, changes, OPEN_SOURCE_RIS, seed)[0]
        for seed in range(8)
    ]
    print(f"{name}, {kind}: median {np.median(extra_db):.3f} dB, worst {max(extra_db):.3f} dB")
    # A weaker sitting stands on the same noise floor, so its readings truly hold less.
    assert np.median(extra_db) < (0.08 if name == "weaker" else 0.05)
    assert max(extra_db) < 0.15
