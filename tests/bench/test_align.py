"""Setting a beam's phase against the direct path, with the truth of `line_of_sight.py`."""

import flawed_receivers as receivers
import numpy as np
import pytest
from helpers import SAMPLES, daemon, posix_only, surface
from line_of_sight import SOURCE
from oracles import db

import irsctl


@pytest.mark.parametrize("kind", ["power", "free phase", "late watts"])
def test_the_beam_adds_to_the_direct_path(kind):
    losses = []
    for seed in range(6):
        link, to = receivers.under_the_beam(seed)
        measure, options = (link.power_db if kind == "power" else receivers.free_phase(link)), {}
        if kind == "late watts":
            measure = receivers.late(lambda link=link: abs(link.s21()) ** 2 / 1000, 1)
            options = {"unit": "W", "discard": 1}
        with link.open() as irs:
            plain = irs.steer(to, source=SOURCE)
            beam = irs.steer(to, source=SOURCE, measure=measure, **options)
        assert link.calls <= 8 * (1 + options.get("discard", 0))
        assert np.array_equal(link.states, beam.states)
        assert beam.measured_db == pytest.approx(receivers.level_db(link, beam.states), abs=0.5)
        assert (plain.measured_db, beam.gap_db) == (
            None,
            pytest.approx(plain.gain_db - beam.gain_db),
        )
        losses.append([link.loss_db(plain.states), link.loss_db(beam.states)])
    before, after = np.transpose(losses)
    assert (np.median(after) < 0.25, before.mean() > 3 * after.mean()) == (True, True)


def test_where_the_model_is_no_guide_it_ends_no_lower_than_it_began():
    """The beam is asked for elsewhere than the receiver, so the readings follow no harmonic."""
    for seed in range(8):
        link, to = receivers.under_the_beam(seed, below_db=25, noise_db=-60)
        with link.open() as irs:
            first = irs.steer((to[0], to[1] + 140), source=SOURCE).states
            beam = irs.steer((to[0], to[1] + 140), source=SOURCE, measure=link.power_db)
        assert link.loss_db(beam.states) < link.loss_db(first) + 0.05


def test_it_joins_two_surfaces_that_stand_apart():
    for seed in range(4):
        (near, to_near), (far, to_far) = (
            receivers.under_the_beam(s, 200) for s in (seed, seed + 9)
        )
        far.elements = far.elements * np.exp(2j * np.pi * far.rng.random())  # its longer path

        def level_db(near=near, far=far):
            return db(near.field(near.states) + far.field(far.states))

        with near.open() as first, far.open() as second:
            first.steer(to_near, source=SOURCE)
            second.steer(to_far, source=SOURCE, measure=level_db)
        assert level_db() > db(abs(near.field(near.states)) + abs(far.field(far.states))) - 0.1


@pytest.mark.parametrize(
    "goal",
    [{"null": (50, 0)}, {"low_sidelobes": True}, {"band": (2.9e9, 3.1e9)}, {"to_azel": (-20, 0)}],
    ids=lambda goal: next(iter(goal)),
)
def test_other_goals_are_refused_with_it_and_nothing_is_latched(goal):
    with irsctl.open("sim://", surface()) as irs:
        with pytest.raises(irsctl.InputError, match="one plain beam"):
            irs.steer(20, measure=lambda: -40, **goal)
        assert not irs.read_states().any()


def test_a_receiver_that_is_stuck_or_unsteady_is_warned_of():
    link, to = receivers.under_the_beam(1, below_db=0)
    with link.open() as irs:
        with pytest.warns(irsctl.IrsWarning, match="never changed"):
            assert "never changed" in irs.steer(to, measure=lambda: -40.0).warnings[-1]
        with pytest.warns(irsctl.IrsWarning, match="give discard"):
            irs.steer(to, measure=iter([-40, -45, -50, -45, -52, -40, -40, -40]).__next__)
        with pytest.raises(irsctl.InputError, match="Give measure too"):
            irs.steer(to, discard=1)


def test_the_command_aligns_and_reports_the_level(cli):
    steer = "steer", "--to", "30,20", "--surface", "open-source-ris"
    bench = "--instrument", "sim://?static_db=15"
    assert "Measured" in cli(*steer, "--align", *bench).out
    assert "measured_db" in cli(*steer, "--align", *bench, "--json").json
    assert "Give --align too" in cli(*steer, *bench).err
    assert "give --instrument or --measure" in cli(*steer, "--align").err


def test_a_coupled_beam_is_aligned_too():
    with irsctl.open("sim://", surface(4, 4), SAMPLES / "calibration-2.csv") as irs:
        bench = irs.instrument("sim://?static_db=6&noise_db=-60&spread_deg=0&dead=0&wild=0", to=25)
        irs.steer(25)
        before_db = db(bench()[0])
        aligned = irs.steer(25, source=0, measure=bench)
        assert aligned.measured_db == pytest.approx(db(bench()[0]), abs=0.1)
        assert db(bench()[0]) > before_db - 0.1


@posix_only
def test_through_a_daemon_the_aligned_states_stay_latched(tmp_path):
    with (
        daemon(tmp_path, "--surface", "open-source-ris") as served,
        irsctl.connect(served.url) as irs,
    ):
        plain = irs.solve((30, 20))

        def level_db():
            return db(
                irs.pattern(irs.read_states()).field(30, 20) - 0.2 * plain.pattern().field(30, 20)
            )

        beam = irs.steer((30, 20), measure=level_db)
        assert np.array_equal(irs.read_states(), beam.states)
        assert beam.measured_db == pytest.approx(plain.gain_db + db(1.2), abs=0.2)
