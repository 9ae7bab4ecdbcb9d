"""What `optimize` and `fit_log` make of waves, and their further goals."""

import sys

import numpy as np
import pytest
from helpers import real_file, surface, toml
from line_of_sight import Link, keys
from oracles import all_sums, bit_string, db, random_complex

import irsctl
from irsctl.assembly import load_aperture
from irsctl.estimate.link.model_choice import LinkEstimator
from irsctl.estimate.observations import Observations


@pytest.mark.parametrize(
    ("kind", "budget", "setting", "most_db"),
    [
        ("power_db", 32, {}, 0.5),
        ("s21", 20, {}, 0.5),
        ("power_db", 64, {"near": 0.2}, 1.2),
        ("power_db", 200, {"echoes_db": (-4, -7)}, 0.8),
    ],
)
def test_with_waves_a_small_budget_is_enough_and_gets_no_warning(kind, budget, setting, most_db):
    for seed in range(3):
        link = Link(seed, **setting)
        with link.open() as irs:
            best = irs.optimize(getattr(link, kind), budget)
        assert (link.calls, best.waves > 0) == (budget, True)
        assert link.loss_db(best.states) < most_db


def test_with_more_readings_it_moves_to_the_elements():
    losses = []
    for budget in (24, 512):
        link = Link(0, spread_deg=35, noise_db=-20)
        with link.open() as irs:
            losses.append(link.loss_db(irs.optimize(link.s21, budget).states))
    assert losses[1] < 0.05 < 0.4 < losses[0]


def greedy_log(link, count):
    """As labs take them: flip each element in turn, and keep the flip if the power rose."""
    lines, kept, record = [], link.rng.integers(2, size=256), -np.inf
    for step in range(count):
        link.set(states := kept ^ (np.arange(256) == step - 1))
        if (level := link.power_db()) > record:
            kept, record = states, level
        lines.append(f"{level:.3f},0x{bit_string(states).hex()}")
    return "\n".join(lines)


def test_an_element_by_element_log_is_fitted_if_waves_explain_it(write):
    link = Link(0, noise_db=-35)
    with link.open() as irs:
        best = irs.fit_log(write("a.csv", greedy_log(link, 257)))
        assert (best.waves > 0, link.loss_db(best.states) < 0.3) == (True, True)
        for other, count in ((Link(0, noise_db=-35, scattered=True), 257), (link, 60)):
            with pytest.raises(irsctl.InputError, match="cannot identify"):
                irs.fit_log(write("b.csv", greedy_log(other, count)))


def test_half_of_the_real_log_predicts_the_rest():
    rows = [line.split(",") for line in real_file("logs/elements_min_max.csv").read_text().split()]
    levels = np.array([float(level) for level, _ in rows])
    tried = np.array([[int(bit) for bit in f"{int(digits, 16):0256b}"] for _, digits in rows])
    first_half = Observations.of(tried[:257], 10 ** (levels[:257] / 20))
    fit = LinkEstimator(load_aperture("open-source-ris", None, None)).fit(first_half)
    misses = 20 * np.log10(np.abs(fit.predict(tried[257:])[:, 0])) - levels[257:]
    assert np.sqrt(np.mean(misses**2)) < 0.5


def test_dead_elements_do_not_spoil_our_own_log(tmp_path):
    link = Link(0, side=4, scattered=True, noise_db=-40)
    with link.open(dead=[[0, 0], [1, 2]]) as irs:
        best = irs.optimize(link.s21, 40, log=tmp_path / "log.csv")
        assert np.array_equal(irs.fit_log(tmp_path / "log.csv").states, best.states)


@pytest.mark.parametrize("kind", ["s21", "power_db"])
@pytest.mark.parametrize("scattered", [False, True])
def test_a_link_is_minimised_to_about_its_noise(kind, scattered, tmp_path):
    link = Link(0, side=8, noise_db=-45, static_db=8, scattered=scattered)
    with link.open() as irs:
        best = irs.optimize(getattr(link, kind), minimize=True, log=tmp_path / "log.csv")
        logged = irs.fit_log(tmp_path / "log.csv", minimize=True)
    assert np.array_equal(link.states, best.states)
    assert db(link.gain * link.field(best.states)) < best.random_db - 40
    assert db(link.gain * link.field(logged.states)) < best.random_db - 20


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("power", [False, True])
def test_the_worst_of_several_values_is_as_good_as_by_brute_force(minimize, power):
    def measure():
        fields = static + terms[range(12), irs.read_states().ravel()].sum(axis=0)
        return 20 * np.log10(np.abs(fields)) if power else fields

    rng = np.random.default_rng(0)
    terms, static = random_complex(rng, 12, 2, 3), random_complex(rng, 3)
    every = np.abs([all_sums(terms[..., one], static[one]).ravel() for one in range(3)])
    with irsctl.open("sim://", surface(3, 4)) as irs:
        best = irs.optimize(measure, 160, minimize=minimize)
    optimum = every.max(axis=0).min() if minimize else every.min(axis=0).max()
    assert best.measured_db == pytest.approx(db(optimum), abs=2 if minimize else 0.2)


def test_two_receivers_in_sight_share_the_surface():
    first, second = Link(0), Link(1)
    with irsctl.open(lambda states: [one.set(states) for one in (first, second)], keys(16)) as irs:
        best = irs.optimize(lambda: [first.power_db(), second.power_db()], 150)
    assert max(first.loss_db(best.states), second.loss_db(best.states)) < 6


def test_it_says_which_frequencies_it_optimised(cli):
    optimize = "optimize", "--surface", "open-source-ris", "--budget", 60, "--instrument", "sim://"
    span = "--span", "5.2GHz,5.8GHz", "--points", 61
    assert "Frequency    5.53 GHz" in cli(*optimize, *span).out
    across = cli(*optimize, *span, "--band", "5.4GHz,5.6GHz", "--json").json["frequencies_hz"]
    assert across == pytest.approx(np.linspace(5.4e9, 5.6e9, 11))
    assert "nearest point to 5.9 GHz" in cli(*optimize, *span, "--band", "5.4e9,5.9e9").err
    with Link(0).open() as irs, pytest.raises(irsctl.InputError, match="band: it chooses"):
        irs.optimize(lambda: 0, band=(2e9, 3e9))


@pytest.mark.parametrize(
    ("printed", "message"), [("-40 -41", "never changes"), ("1 -2j", "last line")]
)
def test_a_program_may_print_several_values_of_one_kind(cli, write, printed, message):
    program = f'"{sys.executable}" -c "print(\'{printed}\')"'
    small = "--surface", write("s.toml", toml(surface(8, 8)))
    assert message in cli("optimize", *small, "--budget", 8, "--measure", program).err


def test_large_milliwatts_are_warned_of():
    link = Link(0, side=4, static_db=-10)
    with link.open() as irs, pytest.warns(irsctl.IrsWarning) as said:
        irs.optimize(lambda: min(250, 1e7 * abs(link.s21()) ** 2))
    assert "look like milliwatts" in str(said[0].message)
