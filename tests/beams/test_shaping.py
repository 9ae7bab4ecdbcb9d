"""Judged by direct sums. benchmarks/shaping.py has many more cases."""

import numpy as np
import pytest
from helpers import daemon, papers_surface, posix_only, real_file, surface, toml
from oracles import LIGHT, all_sums, db, positions, random_complex, steering, unit

import irsctl

pytestmark = pytest.mark.filterwarnings("ignore:.*passive element")  # random reflections

PITCH = [0.05, 0.05]


def imperfect(seed, n, states=2):
    rng = np.random.default_rng(seed)
    ideal = np.exp(2j * np.pi * np.arange(states) / states)
    return (
        ideal * rng.uniform(0.75, 1, (n, states)) * np.exp(1j * rng.uniform(0, 0.35, (n, states)))
    )


def gains_db(reflections, states, directions, frequency_hz=3e9, pitch=PITCH):
    points, weights = (
        positions(*states.shape, pitch),
        reflections[range(states.size), states.ravel()],
    )
    return db([steering(points, frequency_hz, (0,), to) @ weights for to in directions])


@pytest.mark.parametrize(("states", "keys"), [(2, {}), (5, {}), (4, {"groups": "2x1"})], ids=str)
def test_two_deep_nulls_cost_little_and_repeat(states, keys):
    reflections, ends = imperfect(0, 256, states), [(25, 40), (-12, 100), (48, 0)]
    with irsctl.open("sim://", surface(16, 16, states=states, **keys), reflections) as irs:
        exact, beam = irs.solve(ends[0]), irs.steer(ends[0], null=ends[1:])
        assert np.array_equal(beam.states, irs.solve(ends[0], null=ends[1:]).states)
        irs.apply(beam.states)  # groups are kept
    main, *leaks = gains_db(reflections, beam.states, ends)
    assert max(leaks) - main < -50
    assert [null.level_db for null in beam.nulls] == pytest.approx(leaks - main)
    assert exact.gain_db - main == pytest.approx(beam.loss_db)
    assert (beam.loss_db <= 0.5, beam.gap_db, exact.gap_db) == (True, None, 0)


@pytest.mark.filterwarnings("ignore:the null at")
@pytest.mark.parametrize("max_loss_db", [0, 0.1, 2])
def test_a_wide_null_is_quiet_throughout_within_the_allowed_loss(max_loss_db):
    reflections = imperfect(1, 256, 4)
    with irsctl.open("sim://", surface(16, 16, states=4), reflections) as irs:
        exact, beam = irs.solve(10), irs.solve(10, null=(-30, 0, 12), max_loss_db=max_loss_db)
    around = np.random.default_rng(0).uniform([-36, -13], [-24, 13], (600, 2))
    inside = [one for one in around if unit(*one) @ unit(-30) > np.cos(np.radians(6))]
    level = gains_db(reflections, beam.states, inside).max() - beam.gain_db
    assert exact.gain_db - beam.gain_db <= max_loss_db + 1e-9
    assert level == pytest.approx(beam.nulls[0].level_db, abs=1.5)
    assert max_loss_db < 2 or level < -40


def test_a_null_at_a_point_behind_a_focus():
    with papers_surface(16, states=4) as irs:
        beam = irs.solve(to_point=(0, 0, 0.5), null_point=(0, 0, 3))
    distances = np.linalg.norm(positions(16, 16, [LIGHT / 6e9] * 2) - [0, 0, 3], axis=1)
    z = np.exp(-2j * np.pi * 3e9 / LIGHT * distances) * 3 / distances / 256
    assert db(1j ** beam.states.ravel() @ z) - beam.gain_db < -45


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_the_expected_depth_is_what_an_uncertain_calibration_gives(tmp_path):
    described, ends = surface(16, 16), {"to": (20, 10)}
    with irsctl.open("sim://", described) as irs:
        irs.calibrate(bench := irs.instrument("sim://", **ends), tmp_path / "cal.csv", **ends)
    directions = np.random.default_rng(0).uniform([35, 0], [70, 360], (24, 2))
    with irsctl.open("sim://", described, tmp_path / "cal.csv") as irs:
        beams = [irs.solve((15, 60), null=one) for one in directions]
    real = [
        np.diff(gains_db(bench.truth(3e9), b.states, [(15, 60), n]))
        for b, n in zip(beams, directions, strict=True)
    ]
    mean_db = 10 * np.log10(np.mean(10 ** (np.array(real) / 10)))
    assert np.median([beam.nulls[0].expected_db for beam in beams]) == pytest.approx(mean_db, abs=3)
    assert np.median([beam.nulls[0].level_db for beam in beams]) < mean_db - 15


def test_low_sidelobes_over_the_hemisphere():
    with papers_surface(prephase={"fraction": 0.5}) as irs:
        exact, beam = irs.solve(-20), irs.solve(-20, low_sidelobes=True, max_loss_db=1.2)
        weights = np.take_along_axis(irs.reflections, beam.states[..., None], 2)[..., 0]
    v, u = np.meshgrid(*[np.fft.fftfreq(600, 0.5)] * 2, indexing="ij")
    field = np.abs(np.fft.ifft2(weights[::-1], (600, 600)))
    outside = (u**2 + v**2 <= 1) & (np.hypot(u - unit(-20)[0], v) > 1.1 / 15)
    assert db(field[outside].max() / field.max()) == pytest.approx(beam.sidelobe_db, abs=0.1)
    assert beam.sidelobe_db <= -15 < exact.sidelobe_db - 2
    assert exact.gain_db - beam.gain_db <= 1.2


@pytest.mark.filterwarnings("ignore:.*phases only")
@pytest.mark.parametrize("real", [True, False])
def test_the_worst_gain_across_a_band_rises(real, write):
    cell = "freq_ghz,phase0_deg,phase1_deg\n5.15,-100,105\n5.5,-130,55\n5.875,-170,-70\n"
    path = real_file("cells/open_source_ris_phase_only.txt") if real else write("cell.csv", cell)
    ghz, *phases = np.loadtxt(path, skiprows=1, delimiter=None if real else ",").T
    band, pitch, gained = (5.15e9, 5.875e9), [0.02, 0.013], []

    def worst_db(states, to):
        return min(
            gains_db(
                np.tile(
                    np.exp(
                        1j
                        * np.array(
                            [np.interp(f, ghz * 1e9, np.unwrap(np.radians(p))) for p in phases]
                        )
                    ),
                    (256, 1),
                ),
                states,
                [to],
                f,
                pitch,
            )[0]
            for f in np.linspace(*band, 59)
        )

    with irsctl.open("sim://", "open-source-ris", path) as irs:
        for to in [(0, 0), (20, 90), (45, 0), (58, 30)]:
            beam, centre = irs.solve(to, band=band), irs.solve(to, frequency_hz=sum(band) / 2)
            assert beam.worst_gain_db == pytest.approx(worst_db(beam.states, to), abs=0.02)
            gained.append(worst_db(beam.states, to) - worst_db(centre.states, to))
        with pytest.raises(irsctl.InputError, match="6 GHz is outside the table"):
            irs.solve(0, band="5.2GHz,6GHz")
    assert (min(gained) >= 0, max(gained) > 0.1) == (True, True)


def test_fair_beams_are_level_and_follow_their_weights():
    reflections, to = imperfect(2, 900), [(0, 0), (20, 60), (-40, 10)]
    with irsctl.open("sim://", surface(30, 30), reflections) as irs:
        summed, fair = (
            gains_db(reflections, irs.solve(to, fair=f).states, to) for f in (False, True)
        )
        weighted = irs.solve(to[1:], weights=[1, 2], fair=True).gains_db
    assert np.ptp(fair) < 0.3 < np.ptp(summed)
    assert fair.min() > summed.min()
    assert weighted[1] - weighted[0] == pytest.approx(6.02, abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_small_surfaces_reach_brute_force(seed):
    reflections, ends = random_complex(np.random.default_rng(seed), 8, 3), [(15, 0), (-35, 0)]
    z = [steering(positions(1, 8, PITCH), 3e9, (0,), to) for to in ends]
    first, second = (db(all_sums(reflections * row[:, None])) for row in z)
    with irsctl.open("sim://", surface(1, 8, states=3), reflections) as irs:
        fair, nulled = irs.solve(ends, fair=True), irs.solve(ends[0], null=ends[1], max_loss_db=3)
    assert min(fair.gains_db) == pytest.approx(np.minimum(first, second).max(), abs=0.05)
    assert nulled.nulls[0].level_db == pytest.approx(
        (second - first)[first >= first.max() - 3].min(), abs=1
    )


@pytest.mark.parametrize(
    ("goals", "why"),
    [
        ({"null": (31, 0)}, "inside the main lobe"),
        ({"null": (24, 0, 12)}, "inside the main lobe"),
        ({"null": (-30, 0)}, "on the twin lobe"),
        ({"low_sidelobes": True}, r"equally strong twin, here at \(-30, 0\)"),
    ],
)
def test_what_physics_forbids_is_explained(goals, why, short_searches):
    with papers_surface(16) as irs, pytest.warns(irsctl.IrsWarning, match=why):
        beam = irs.solve(30, **goals)
    assert "null" not in goals or beam.loss_db == 0


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (3, 3), (9, 1)], ids=str)
def test_tiny_surfaces_take_every_goal(shape, short_searches):
    with irsctl.open("sim://", surface(*shape, states=3)) as irs:
        beam = irs.steer(90, low_sidelobes=np.True_, null=(-20, 0, 5), band=(2.9e9, 3.1e9))
    assert beam.loss_db < 2


@posix_only
@pytest.mark.statistical
def test_the_goals_combine_alike_on_every_front(cli, tmp_path, write):

    described = write("s.toml", toml(surface(12, 12, states=4)))
    goals = {
        "null": [[-40, 90]],
        "low_sidelobes": True,
        "band": [2.95e9, 3.05e9],
        "max_loss_db": 1.5,
    }
    flags = [
        "--null=-40,90",
        "--low-sidelobes",
        "--band=2.95GHz,3.05GHz",
        "--max-loss=1.5",
        "--surface",
        described,
    ]
    two = ["--to", 20, "--to", "-25", "--fair"]
    printed = cli("steer", *two, *flags, "--json").json
    assert printed["nulls"][0]["level_db"] < -30
    assert np.ptp(printed["gains_db"]) < 0.5
    with daemon(tmp_path, "--surface", described) as one, irsctl.connect(one.url) as irs:
        beam = irs.steer([[20], [-25]], fair=True, **goals)
        assert (beam.states.tolist(), beam.loss_db) == (printed["states"], printed["loss_db"])
        assert one.ok("state")["nulls"] == printed["nulls"]
        one.ok("codebook", {"directions": [20], "null": [[-40, 90]]})
        entry = one.ok("codebook/step", {})["states"]
        assert one.call("codebook", {"directions": [20] * 51, "fair": True})[0] == 422
        cli("codebook", "--to", 20, flags[0], *flags[-2:], "-o", tmp_path / "b.json")
        assert (
            entry
            == irs.load_codebook(tmp_path / "b.json")[0].tolist()
            == irs.solve(20, null=(-40, 90)).states.tolist()
        )
    words = cli("steer", "--to", 20, flags[0], *flags[-2:]).out
    assert all(part in words for part in ("on a bench", "assumed", "may not be the best"))
