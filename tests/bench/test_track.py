import json
from itertools import islice

import numpy as np
import pytest
from helpers import daemon, posix_only, rows_of, toml
from line_of_sight import SOURCE, Link, keys

import irsctl


def tracked(link, stack, **options):
    steps = stack.enter_context(link.open()).track(link.power_db, source=SOURCE, **options)
    stack.callback(steps.close)
    return steps


def readings_to_recover(link, steps):
    for count, step in enumerate(islice(steps, 300), 1):
        if step.status == "tracking" and link.loss_db(step.states) < 1.5:
            return count
    return np.inf


# While the direct path's phase slips, about a quarter of first searches outlast their budget, and
# then go on. Which seeds do so depends on the processor's rounding.
MAY_SEARCH_LONGER = pytest.mark.filterwarnings("ignore:no receiver was found in 64 readings")


@pytest.mark.parametrize(
    ("setting", "most_db"),
    [({}, 1), ({"near": 0.2}, 1), pytest.param({"slip_deg": 20}, 1.6, marks=MAY_SEARCH_LONGER)],
)
@pytest.mark.statistical
def test_the_beam_stays_on_a_moving_receiver(setting, most_db, stack):
    losses = []
    for seed in range(1, 4):
        link = Link(seed, speed=0.05, **setting)
        for step in islice(tracked(link, stack, budget=64), 200):
            assert step.index == link.calls - 1
            assert np.array_equal(step.states, link.states)
        places = [one.uv for one in (step.to, step.twin) if one]
        assert np.linalg.norm(places - link.uv, axis=1).min() < 0.04
        losses.append(np.mean(link.losses_db[-200:]))
    assert np.median(losses) < most_db


@pytest.mark.parametrize(
    "fading_db",
    [lambda n: 4 * np.sin(n / 6), lambda n: -3 * (n > 70), lambda n: 6 * (n > 70)],
    ids=["slow", "down", "up"],
)
def test_a_change_of_level_is_not_taken_for_movement(fading_db, stack):
    link = Link(2, speed=1e-6)
    irs = stack.enter_context(link.open())
    steps = irs.track(lambda: link.power_db() + fading_db(max(link.calls - 40, 0)), source=SOURCE)
    assert "searching" not in [step.status for step in islice(steps, 200)]
    assert np.mean(link.losses_db[-150:]) < 1.2


def test_the_mirror_direction_with_ideal_states(stack):
    """There the beam has only two phases, whatever the static path's."""
    link = Link(2, speed=1e-6, cell=np.array([1, -1]), static_db=3, slip_deg=0, spread_deg=0)
    link.uv, link.static = np.array([np.sin(np.radians(20)), 0]), 1j * abs(link.static)
    assert "searching" not in [step.status for step in islice(tracked(link, stack), 100)]
    assert np.mean(link.losses_db[-100:]) < 1


def test_a_single_row_keeps_to_its_plane():
    with irsctl.open("sim://", keys(32, rows=1), [1, 1j]) as irs:
        bench = irs.instrument("sim://?position_m=0", to=30)
        last = list(islice(irs.track(bench, within=(20, 0, 40)), 150))[-1]
    assert last.to == pytest.approx((30, 0), abs=1.5)


def test_it_recovers_from_a_jump(stack):
    counts = []
    for seed in range(1, 6):
        steps = tracked(link := Link(seed, speed=0.05), stack, budget=64)
        list(islice(steps, 30))
        link.uv = -link.uv[::-1] * [1, -1]
        counts.append(readings_to_recover(link, steps))
    assert 3 < np.median(counts) < 40


@pytest.mark.parametrize(("readings", "most"), [(8, 10), (70, 64)])
def test_a_blocked_link_is_noticed_and_taken_up_again(readings, most, stack):
    steps = tracked(link := Link(1, speed=0.02), stack)
    assert list(islice(steps, 40))[-1].status == "tracking"
    link.blocked = True
    assert [step.status for step in islice(steps, readings)][:3] == [
        "unsure",
        "unsure",
        "searching",
    ]
    link.blocked = False
    assert readings_to_recover(link, steps) <= most


def test_without_a_receiver_it_says_so_and_searches_on(stack):
    with pytest.warns(irsctl.IrsWarning, match="no receiver was found in 32"):
        steps = list(islice(tracked(Link(0, scattered=True), stack), 30))
    assert steps[0].warnings
    assert {(step.status, step.to, step.warnings) for step in steps[1:]} == {
        ("searching", None, ())
    }


def test_every_reading_is_logged_and_the_dwell_is_kept(stack, tmp_path):
    link = Link(1)
    steps = list(islice(tracked(link, stack, log=tmp_path / "log.csv", dwell_s=0.03), 8))
    rows = rows_of(tmp_path / "log.csv")
    assert (len(rows), rows[0]["status"], rows[0]["theta_deg"]) == (link.calls, "searching", "")
    assert float(rows[-1]["theta_deg"]) == pytest.approx(steps[-1].to.theta_deg, abs=1e-3)
    assert float(rows[-1]["reading"]) == steps[-1].measured_db
    assert steps[-1].time_s - steps[0].time_s > 0.15


@posix_only
def test_through_a_daemon_its_state_follows(tmp_path, write):
    def measure():
        link.set(np.array(served.ok("state")["states"]))
        return link.s21()

    link, described = Link(1), write("s.toml", toml(keys(16)))
    with daemon(tmp_path, "--surface", described) as served, irsctl.connect(served.url) as irs:
        found = irs.find(measure, source=SOURCE)
        request = served.ok("state")["request"]
        assert request == {"source": [-20, 0], "to": [pytest.approx(found.to)]}
        for step in islice(irs.track(measure, source=SOURCE), 20):
            state = served.ok("state")
            assert state["states"] == step.states.tolist()
        assert irsctl.Direction(*state["request"]["to"][0]).uv == pytest.approx(
            step.to.uv, abs=0.03
        )


def test_the_command_shows_where_the_receiver_is(cli, write):
    track = "track", "--surface", write("s.toml", toml(keys(16))), "--to", "30,0", "--readings", 130
    bench = "--instrument", "sim://?speed=0.03&jump_at=70&position_m=0"
    steps = [json.loads(line) for line in cli(*track, *bench, "--json").out.splitlines()]
    assert [step["status"] for step in steps if 69 <= step["index"] <= 72][::3] == [
        "tracking",
        "searching",
    ]
    assert (len(steps), steps[-1]["status"], steps[-1]["simulated"]) == (130, "tracking", True)
    text = cli(*track, *bench).out
    assert "searching last at (" in text
    assert str(irsctl.Direction(*steps[-1]["to"])) in text.splitlines()[-1]
