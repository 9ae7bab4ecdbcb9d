"""Late, smoothed, free-running, coarse and linear receivers, by `flawed_receivers.py`."""

import flawed_receivers as receivers
import numpy as np
import pytest
from helpers import real_file, rows_of, surface
from line_of_sight import SOURCE, Link
from oracles import bit_string
from phased_array import array_links
from real_bench import ENDS, OPEN_SOURCE_RIS, RealBench

import irsctl

pytestmark = pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")


def run(call, link, measure, budget, **options):
    with link.open() as irs:
        source = {"source": SOURCE} if call == "find" else {}
        result = getattr(irs, call)(measure, budget, **source, **options)
    assert result.readings == link.calls <= (budget or np.inf)
    return result


@pytest.mark.parametrize(("call", "budget"), [("find", 128), ("optimize", 256)])
@pytest.mark.parametrize("delay", [1, 3])
def test_late_readings_are_recognised_and_allowed_for(call, budget, delay):
    link = Link(delay)
    result = run(call, link, receivers.late(link.power_db, delay), budget)
    (warning,) = result.warnings
    assert f"discard={delay}" in warning
    assert link.loss_db(result.states) < 0.6
    assert result.measured_db == pytest.approx(receivers.level_db(link, result.states), abs=1)


def test_the_default_budget_names_a_delay():
    link = Link(0)
    assert "discard=2" in run("find", link, receivers.late(link.power_db, 2), 32).warnings[0]


def test_once_a_delay_is_known_the_log_pairs_each_reading_with_its_own_states(tmp_path):
    link = Link(1, noise_db=-40)
    run("optimize", link, receivers.late(link.power_db, 2), 120, log=tmp_path / "log.csv")
    for row in rows_of(tmp_path / "log.csv")[-40:]:
        states = np.unpackbits(np.frombuffer(bytes.fromhex(row["states"][2:]), np.uint8))
        assert float(row["reading"]) == pytest.approx(receivers.level_db(link, states), abs=1)


def test_a_running_mean_is_recognised_and_waited_out():
    link = Link(1)
    found = run("find", link, receivers.running_mean(link.power_db, 3), 128)
    assert ("running mean" in found.warnings[0], link.loss_db(found.states) < 0.6) == (True, True)


def test_track_recognises_a_delay():
    link = Link(0)
    with link.open() as irs:
        steps = irs.track(receivers.late(link.power_db, 1), source=SOURCE)
        first, *_, last = (next(steps) for _ in range(60))
    assert any("discard=1" in warning for warning in first.warnings)
    assert (last.status, link.loss_db(last.states) < 1.5) == ("tracking", True)


@pytest.mark.parametrize(("call", "budget"), [("find", 48), ("optimize", 200)])
def test_without_a_common_oscillator_the_magnitudes_are_used(call, budget):
    link = Link(4)
    result = run(call, link, receivers.free_phase(link), budget)
    assert ("oscillator" in result.warnings[0], link.loss_db(result.states) < 0.6) == (True, True)


def test_a_prompt_receiver_is_not_accused():
    for seed in range(12):
        link = Link(seed, side=6, scattered=True, noise_db=-5)
        result = run("optimize", link, link.s21 if seed % 2 else link.power_db, 130)
        assert not any("discard" in one or "oscillator" in one for one in result.warnings)


@pytest.mark.parametrize("fault", ["late", "free phase", "both"])
def test_a_calibration_is_fitted_all_the_same(fault, tmp_path):
    bench = RealBench(OPEN_SOURCE_RIS, ENDS, 0, wild=0)
    bench.faulty = bench.s21 if fault == "late" else receivers.free_phase(bench)
    if fault != "free phase":
        bench.faulty = receivers.late(bench.faulty, 2)
    said = " ".join(bench.calibrate(tmp_path / "cal.csv", ENDS, "faulty").warnings)
    assert ("discard=2" in said, "oscillator" in said) == (fault != "free phase", fault != "late")
    assert bench.loss_db(tmp_path / "cal.csv") < (0.15 if fault == "late" else 0.35)


def test_discarded_readings_count_against_the_budget():
    link = Link(0)
    found = run("find", link, receivers.late(link.power_db, 2), 96, discard=2)
    assert (found.warnings, link.calls, link.loss_db(found.states) < 0.6) == ((), 96, True)
    with pytest.raises(irsctl.InputError, match="at least 40"):
        run("find", link, link.power_db, 32, discard=4)


def test_a_sweep_discards_and_converts():
    values = iter([9, 1e-3, 9, "1e-6", 9, [0.1, -1e-9]])
    with irsctl.open("sim://", surface()) as irs:
        steps = irs.sweep([0, 10, 20], lambda: next(values), unit="W", discard=1)
    np.testing.assert_allclose(np.hstack([step.reading for step in steps]), [0, -30, 20, -60])


@pytest.mark.parametrize(("unit", "of_a_milliwatt"), [("W", 1e-3), ("mW", 1)])
def test_linear_power_gives_what_dbm_does(unit, of_a_milliwatt):
    in_db, linear = Link(1), Link(1)
    expected = run("find", in_db, in_db.power_db, 24)
    found = run("find", linear, lambda: of_a_milliwatt * abs(linear.s21()) ** 2, 24, unit=unit)
    assert (found.measured_db, found.warnings) == (pytest.approx(expected.measured_db), ())
    for wrong in (linear.power_db, linear.s21):
        with pytest.raises(irsctl.InputError, match=f"no power in {unit}"):
            run("find", linear, wrong, 24, unit=unit)


@pytest.mark.parametrize("call", ["find", "optimize", "calibrate"])
def test_readings_that_are_plainly_not_db_stop_it_early(call, tmp_path):
    link = Link(0)
    keys = {"output": tmp_path / "cal.csv", "to": (30, 40)} if call == "calibrate" else {}
    with link.open() as irs, pytest.raises(irsctl.InputError, match='unit="W"'):
        getattr(irs, call)(lambda: abs(link.s21()) ** 2, **keys)
    assert link.calls <= 33


def test_the_commands_take_the_unit_and_the_discard(cli, tmp_path):
    meter = "--instrument", "sim://?lag=1&wild=0", "--surface", "open-source-ris"
    assert cli("find", *meter, "--discard", 1, "--budget", 48, "--json").json["sure"]
    assert "no power in W" in cli("optimize", *meter, "--unit", "W").err
    assert "'mW'" in cli("sweep", "--to", 0, *meter, "--unit", "watts").err


def test_noise_that_is_constant_in_db_does_not_lose_to_the_conditional_sample_mean():
    losses = []
    for seed in range(5):
        measure = receivers.whole_db(link := receivers.scattered(seed))
        best = run("optimize", link, measure, 400)
        assert best.predicted_db == pytest.approx(receivers.level_db(link, best.states), abs=1.5)
        baseline = receivers.conditional_sample_mean(link, measure, 400)
        losses.append([link.loss_db(best.states), link.loss_db(baseline)])
    ours, theirs = np.median(losses, axis=0)
    assert ours < min(0.7, theirs)


def test_by_default_it_stops_once_a_wave_explains_the_link():
    link = Link(0, side=32)
    best = run("optimize", link, link.power_db, None)
    assert (link.calls <= 400, link.loss_db(best.states) < 0.3, best.warnings) == (True, True, ())


def log_of(write, link, patterns):
    lines = (f"0x{bit_string(p).hex()},{receivers.level_db(link, p):.3f}" for p in patterns)
    return write("log.csv", "\n".join(["states,dbm", *lines]))


def test_a_line_that_never_switches_is_named_and_left_as_it_was(write):
    link = Link(0, side=4, scattered=True)
    patterns = link.rng.integers(2, size=(120, 16))
    patterns[:, 6] = 1
    with link.open() as irs:
        best = irs.fit_log(log_of(write, link, patterns))
    assert "never switch in it, at (row, column) (1, 2)" in best.warnings[0]
    every = (np.arange(2**16)[:, None] >> np.arange(16) & 1)[(np.arange(2**16) >> 6 & 1) == 1]
    strongest = np.abs(link.static + link.terms[np.arange(16), every].sum(axis=1)).max()
    assert (best.states[1, 2], abs(link.field(best.states))) == (1, pytest.approx(strongest, 0.02))


def test_a_log_of_like_patterns_is_held_out_in_blocks():
    """Every tenth pattern gives -17.5 dB, and the last third alone -9."""
    with irsctl.open("sim://", OPEN_SOURCE_RIS | {"groups": "columns"}) as irs:
        assert -14 < irs.fit_log(real_file("logs/columns_rx49.csv")).held_out_error_db < -9


def test_a_real_arrays_faint_links_are_fitted_or_warned_of():
    links = list(array_links(real_file("array_60ghz"), [0, 2, 13, 47, 63]))
    assert [(short_db < 3, warned) for short_db, warned in links] == [
        (True, False),
        *[(True, True)] * 3,
        (False, True),
    ]
