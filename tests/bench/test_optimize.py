import numpy as np
import pytest
from helpers import SAMPLES, real_file, surface, toml
from oracles import best_by_every_tie, bit_string, db, random_complex

import irsctl


class Link:
    """Gaussian channels. Levels are against the power that a random pattern reflects."""

    def __init__(self, irs, seed, static_db=0, noise_db=-10):
        self.irs, self.rng, self.calls = irs, np.random.default_rng(seed), 0
        n, k = np.prod(irs.shape), irs.reflections.shape[-1]
        self.terms = random_complex(self.rng, n, 1) * np.exp(2j * np.pi * np.arange(k) / k)
        rms = np.linalg.norm(self.terms[:, 0])
        self.static, self.noise = rms * 10 ** (static_db / 20) * 1j, rms * 10 ** (noise_db / 20)

    def field(self, states):
        return self.static + self.terms[range(len(self.terms)), np.ravel(states)].sum()

    def s21(self):
        self.calls += 1
        return self.field(self.irs.read_states()) + self.noise * random_complex(self.rng) / 2**0.5

    def power_db(self):
        return db(self.s21())

    def gap_db(self, states):
        return db(best_by_every_tie(self.terms, self.static) / self.field(states))


@pytest.mark.parametrize("static_db", [-10, 10])
@pytest.mark.statistical
def test_power_alone_ends_near_the_optimum(static_db):
    gaps = []
    for seed in range(3):
        with irsctl.open("sim://", surface(16, 16)) as irs:
            link = Link(irs, seed, static_db)
            best = irs.optimize(link.power_db, budget=1024)
            assert link.calls == best.readings <= 1024
            assert irs._rig.lines[0].tile.outputs == bit_string(best.states)
        assert best.measured_db == pytest.approx(db(link.field(best.states)), abs=0.6)
        gaps.append(link.gap_db(best.states))
    assert np.median(gaps) < 0.7


@pytest.mark.parametrize(
    ("kind", "states", "budget"), [("s21", 2, 28), ("s21", 4, 130), ("power_db", 4, 400)]
)
def test_a_quiet_link_is_solved_for_any_states(kind, states, budget):
    with irsctl.open("sim://", surface(states=states)) as irs:
        link = Link(irs, 0, noise_db=-60)
        assert link.gap_db(irs.optimize(getattr(link, kind), budget).states) < 0.03
    assert link.calls <= budget


@pytest.mark.filterwarnings("ignore:the measurement does not bear out")
@pytest.mark.parametrize("kind", ["s21", "power_db"])
@pytest.mark.parametrize("budget", [8, 9, 20])
def test_a_small_budget_is_kept_and_warned_of(kind, budget):
    with irsctl.open("sim://", surface()) as irs:
        link = Link(irs, 0)
        with pytest.warns(irsctl.IrsWarning, match="too small"):
            irs.optimize(getattr(link, kind), budget)
    assert link.calls <= budget


@pytest.mark.parametrize("reading", [None, "-40", float("inf"), [1, 2], 1e6, -40.0])
def test_a_useless_reading_is_explained(reading):
    with irsctl.open("sim://", surface()) as irs, pytest.raises(irsctl.IrsError, match="measure: "):
        irs.optimize(lambda: reading)


@pytest.mark.parametrize("kind", ["s21", "power_db"])
def test_our_own_log_is_fitted_again(kind, tmp_path):
    with irsctl.open("sim://", surface()) as irs:
        link = Link(irs, 1, noise_db=-30)
        irs.optimize(getattr(link, kind), 200, log=tmp_path / "log.csv")
        again = irs.fit_log(tmp_path / "log.csv")
    assert link.gap_db(again.states) < 0.05
    assert (again.readings, again.held_out_error_db < -15) == (200, True)


def test_log_format_1_opens_whole():
    """Its readings are 5 + (1, -2, 3j, 4) . signs."""
    with irsctl.open("sim://", surface(1, 4)) as irs:
        best = irs.fit_log(SAMPLES / "log-1.csv")
        assert len(irs.load_codebook(SAMPLES / "log-1.csv")) == best.readings == 20
    assert best.predicted_db == pytest.approx(db(12 + 3j))


def test_a_labs_log_is_fitted_and_latched_or_refused(cli, write):
    with irsctl.open("sim://", surface()) as irs:
        link = Link(irs, 2)
    patterns = link.rng.integers(2, size=(150, 24))
    rows = [
        f"0x{bit_string(p).hex()};5200002270,0;{db(link.field(p)):.2f}".replace(".", ",")
        for p in patterns
    ]
    fit = ["optimize", "--surface", write("s.toml", toml(surface())), "--json", "--from-log"]
    assert link.gap_db(cli(*fit, write("a.csv", "\n".join(rows))).json["states"]) < 0.05
    assert "cannot identify" in cli(*fit, write("b.csv", "\n".join(rows[:40] * 9))).err
    linear = [f"0x{bit_string(p).hex()},{abs(link.field(p)) ** 2}" for p in patterns]
    in_milliwatts = cli(*fit, write("d.csv", "\n".join(["hex,power_mW", *linear]))).json
    assert link.gap_db(in_milliwatts["states"]) < 0.05
    assert "seem to be in dB" in cli(*fit, write("e.csv", "\n".join(["hex,magn", *linear]))).err
    numbered = write("c.csv", "\n".join(f"{i};{row}" for i, row in enumerate(rows)))
    assert cli(*fit, numbered).json["read_as"] == "column 4, as power in dB"


def test_the_real_lab_log_cannot_identify_the_elements(cli):
    log = real_file("patterns/lab_power_log.csv")
    status, _, err = cli("optimize", "--surface", "open-source-ris", "--from-log", log)
    assert (status, "1775 readings have 24 distinct patterns" in err) == (2, True)


def test_an_unverified_row_of_a_log_is_left_out(write):
    log = write("log.csv", (SAMPLES / "log-1.csv").read_text() + "20,0.01,90.0,9.0,0xE0,1,0,1\n")
    with (
        irsctl.open("sim://", surface(1, 4)) as irs,
        pytest.warns(irsctl.IrsWarning, match="1 unv"),
    ):
        assert irs.fit_log(log).predicted_db == pytest.approx(db(12 + 3j))


@pytest.mark.parametrize("kind", ["s21", "power_db"])
def test_a_few_wild_readings_do_not_mislead_it(kind):
    def measure():
        value = getattr(link, kind)()
        if link.calls % 40 == 7:
            return 300j if kind == "s21" else 50.0
        return value

    with irsctl.open("sim://", surface(8, 8)) as irs:
        link = Link(irs, 0, noise_db=-20)
        assert link.gap_db(irs.optimize(measure, 300).states) < 0.5


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_two_or_three_patterns_can_start_a_fit():
    for seed in range(10):
        with irsctl.open("sim://", surface(2, 2)) as irs:
            link = Link(irs, seed)
            best = irs.optimize(link.power_db, 8, seed=seed)
            assert np.array_equal(irs.read_states(), best.states)
