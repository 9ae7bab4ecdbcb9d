"""Every procedure from captures, against a hidden bench."""

import json

import numpy as np
import pytest
from helpers import distrusted
from line_of_sight import db
from radio import link_of
from real_bench import ENDS, OPEN_SOURCE_RIS, RealBench
from varactor_bench import COLUMNS, IN_PLANE, VaractorBench

from irsctl import InputError
from irsctl.estimate.sittings import find_sittings
from irsctl.formats.native.run_file import Run

SURFACE = OPEN_SOURCE_RIS | {"protocol": "native"}


@pytest.fixture
def hidden(bench):
    """A real bench's flaws behind the radio."""
    truth, built = RealBench(SURFACE, ENDS, 3), bench(SURFACE)
    built.radio.field = link_of(truth)
    return truth, built.irs, built.radio


def best_db(truth):
    terms = truth.truth * truth.path[:, None]
    turns = np.exp(2j * np.pi * np.arange(360) / 360)[:, None]
    sums = (truth.static * turns[:, 0]).real + (terms * turns[..., None]).real.max(2).sum(1)
    return db(sums.max() / truth.rms)


@distrusted
@pytest.mark.filterwarnings("ignore:.*taken again")
def test_a_stopped_calibration_resumes_and_finds_the_elements(hidden, tmp_path):
    (truth, irs, radio), path = hidden, tmp_path / "cal.csv"
    radio.drops_per_s, radio.drop, stop = 0.5, "dwells", radio.stop

    def stop_or_fail():
        if (samples := stop()) is not None and radio.captures == 3:
            raise KeyboardInterrupt
        return samples

    radio.stop = stop_or_fail
    with pytest.raises(KeyboardInterrupt):
        irs.calibrate(irs.instrument(radio), path, coupling=False, **ENDS)
    kept = len(Run.load(tmp_path / "cal.run.jsonl").values)
    done = irs.calibrate(irs.instrument(radio, dwell_s=0.004), path, coupling=False, **ENDS)
    run = Run.load(tmp_path / "cal.run.jsonl")
    assert 1 < kept < done.readings == len(run.values)
    assert find_sittings(np.array(run.times_s), run.resumed_at).max() == 1
    assert truth.loss_db(path) < min(0.15, truth.loss_db(None) / 2)


@pytest.mark.statistical
def test_optimize_takes_most_readings_in_a_few_captures(hidden, tmp_path):
    truth, irs, radio = hidden
    best = irs.optimize(irs.instrument(radio), 1024, log=tmp_path / "log.csv")
    assert radio.level_db(irs.read_states()) > best_db(truth) - 0.5
    assert (best.readings, radio.captures < 40) == (1024, True)
    provenance = json.loads((tmp_path / "log.csv.json").read_text())
    assert provenance["instrument"]["identity"] == "the recorder Radio"


def test_find_track_and_aligning_use_short_captures(hidden):
    truth, irs, radio = hidden
    meter, source = irs.instrument(radio), {"source_point": ENDS["source_point"]}
    tile = irs._rig.lines[0].tile
    found = irs.find(meter, **source)
    assert found.measured_db == pytest.approx(radio.level_db(found.states), abs=0.1)
    assert found.measured_db > best_db(truth) - 2.5
    latches, tracking = tile.latches, irs.track(meter, **source)
    for _ in range(10):
        step = next(tracking)
        assert step.measured_db == pytest.approx(radio.level_db(step.states), abs=0.1)
    assert tile.latches - latches == step.index + 1  # no marker broke the link
    beam = irs.steer(**ENDS, measure=meter)
    assert beam.measured_db == pytest.approx(radio.level_db(beam.states), abs=0.1)


def test_unit_and_discard_are_refused(hidden):
    _, irs, radio = hidden
    with pytest.raises(InputError, match="do not apply to captures"):
        irs.find(irs.instrument(radio), discard=1)


def test_the_command_prints_each_step_and_draws_the_capture(bench, cli, tmp_path, rough_pictures):
    bench()  # for its clock
    setup = "--setup", tmp_path / "irsctl.toml"
    options = "--instrument", "sim://", "--capture-dwell", 0.004, "--tone-offset", 20e3
    assert cli("setup", *setup, *options).status == 0
    assert "dwell_s = 0.004" in setup[1].read_text()
    done = cli("sweep", *setup, "--theta", "0:60:5", "--plot", tmp_path / "sweep.svg")
    assert (done.status, done.out.count(", 0)     "), "in step 6, (30, 0)" in done.out) == (
        0,
        13,
        True,
    )
    assert "The capture: 13 of 13 readings kept" in (tmp_path / "sweep.svg").read_text()


def test_a_capture_that_fails_is_drawn_too(bench, cli, tmp_path, rough_pictures):
    bench()
    dead = "--instrument", "sim://?dead=1&noise_db=-200&wild=0", "--plot", tmp_path / "why.svg"
    failed = cli("optimize", *dead, "--capture-dwell", 0.005, "--rate", 4000)
    assert (failed.status, "hardly changes" in failed.err) == (3, True)
    assert "0 of 1 readings kept" in (tmp_path / "why.svg").read_text()
    assert "--capture-dwell" in cli("optimize", *dead).err


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:with the antennas there", "ignore:.*taken again")
def test_varactors_are_calibrated_from_captures(bench, tmp_path):
    truth, built, path = VaractorBench(55), bench(COLUMNS), tmp_path / "cal.csv"
    terms, elements = truth.truth * truth.path[:, None] / truth.rms, np.arange(len(truth.path))
    built.radio.field = lambda outputs: terms[elements, np.frombuffer(outputs, np.uint8)].sum()
    done = built.irs.calibrate(built.irs.instrument(built.radio), path, **IN_PLANE)
    assert (done.readings, done.trusted) == (985, True)
    assert truth.losses_db(path).mean() < 0.2
