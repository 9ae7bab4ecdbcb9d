"""A surface with its source behind it, against paths that are measured out in three dimensions."""

import numpy as np
import pytest
from helpers import surface, toml
from oracles import LIGHT, brute_force, db, positions, steering, unit

import irsctl

WAVENUMBER = 2 * np.pi * 3e9 / LIGHT
pytestmark = pytest.mark.filterwarnings("ignore:.*If these are millimetres")  # of a far source
FEED = np.array([0.1, -0.05, -0.4])


def wave(places, antenna):
    distances = np.linalg.norm(places - antenna, axis=1)
    return np.exp(-1j * WAVENUMBER * distances) / distances


@pytest.fixture
def irs():
    with irsctl.open("sim://", surface(12, 12, states=4, transmissive=True)) as opened:
        yield opened


@pytest.mark.parametrize("cell", [(0.8, -0.6 + 0.2j), (0.9, 0.5j, -0.7)])
def test_beams_are_the_best_of_all_patterns(cell):
    places = positions(3, 3, [0.05, 0.05])
    with irsctl.open("sim://", surface(3, 3, states=len(cell), transmissive=True), cell) as irs:
        z = wave(places, FEED) * wave(places, receiver := [-0.3, 0.2, 0.6]) / 9
        z *= np.linalg.norm(FEED) * np.linalg.norm(receiver)
        beam = irs.steer(to_point=receiver, source_point=FEED)
        assert beam.gain_db == pytest.approx(db(brute_force(z, cell)))
        assert db(z @ np.take(cell, irs.read_states().ravel())) == pytest.approx(beam.gain_db)
        far = irs.solve((25, 40), source=(150, 70))
        z = steering(places, 3e9, (150, 70), (25, 40))
        assert far.gain_db == pytest.approx(db(brute_force(z, cell)))


@pytest.mark.parametrize(
    "source",
    [
        {"source": (160, 0)},
        {"source": (20, 0)},
        {"source_azel": (160, 0)},
        {"source_azel": (20, 0)},
        {"incident": (-20, 0)},
        {"source_point": 1e4 * unit(160)},
    ],
    ids=str,
)
def test_equal_states_pass_the_wave_straight_through(irs, source):
    pattern = irs.pattern(np.zeros((12, 12)), to=-20, **source)
    assert pattern.metrics().error_deg < 0.01
    area = 0.6**2 * np.cos(np.radians(20))
    assert pattern.rcs_dbsm == pytest.approx(db(area * WAVENUMBER / np.pi**0.5), abs=1e-3)


def test_an_azimuth_behind_keeps_its_elevation(irs):
    azimuth, elevation = np.radians([-140, 25])
    place = np.array([np.sin(azimuth), np.tan(elevation), np.cos(azimuth)])
    by_angles = irs.solve(10, source_azel=(-140, 25)).channels
    by_place = irs.solve(10, source_point=1e5 * place).channels
    assert abs(np.vdot(by_angles, by_place)) * 144 == pytest.approx(1)


def test_a_large_open_aperture_gives_the_path_gain_of_free_space():
    """By Huygens' principle. The taper stands in for the rest of an endless plane."""
    places = positions(120, 120, [0.05, 0.05])
    taper = np.exp(-((np.linalg.norm(places, axis=1) / 2.2) ** 6)).reshape(120, 120, 1)
    with irsctl.open("sim://", surface(120, 120, transmissive=True), taper * [1, -1]) as irs:
        ends = {"source_point": (0, 0, -3), "to_point": (0, 0, 4)}
        path_gain_db = irs.pattern(np.zeros((120, 120)), **ends).path_gain_db
    assert path_gain_db == pytest.approx(db(1 / (2 * WAVENUMBER * 7)), abs=0.1)


def test_a_turntable_turns_both_antennas_with_one_of_them_behind(irs):
    beam, places = irs.solve(to_point=(0.5, 0, 3), source_point=FEED), positions(12, 12, [0.05] * 2)
    angles, levels = np.arange(-40, 41, 2), []
    for sine, cosine in zip(np.sin(np.radians(angles)), np.cos(np.radians(angles)), strict=True):
        turn = np.array([[cosine, 0, sine], [0, 1, 0], [-sine, 0, cosine]])
        z = wave(places, turn @ FEED) * wave(places, turn @ [0.5, 0, 3])
        levels.append(db(z @ 1j ** beam.states.ravel()))
    assert beam.pattern().compare(angles, levels, both_ends=True).rms_db < 0.01


def test_find_locates_a_receiver_in_front(irs):
    places, rng = positions(12, 12, [0.05, 0.05]), np.random.default_rng(0)
    z = wave(places, FEED) * wave(places, 30 * unit(35, 120))

    def measure():
        leak = 0.3j * np.linalg.norm(z)  # around the surface's edges
        return db(z @ 1j ** irs.read_states().ravel() + leak) + rng.normal(0, 0.2)

    found = irs.find(measure, 48, source_point=FEED)
    assert unit(*found.to) @ unit(35, 120) > np.cos(np.radians(2))


@pytest.mark.parametrize(
    ("transmissive", "keys", "message"),
    [
        (True, {"source_point": (0, 0, 1)}, "source_point: .*Give z < 0"),
        (False, {"source_point": (0, 0, -1)}, "source_point: .*transmissive = true"),
        (False, {"source": 170}, "source: .*transmissive = true"),
        (False, {"source_azel": 170}, "transmissive = true"),
        (True, {"source": 181}, "behind"),
    ],
)
def test_every_call_refuses_a_source_on_the_wrong_side(transmissive, keys, message, tmp_path):
    with irsctl.open("sim://", surface(transmissive=transmissive)) as irs:
        for call in [
            lambda: irs.steer(30, **keys),
            lambda: irs.pattern(np.zeros((4, 6)), **keys),
            lambda: irs.codebook([30], **keys),
            lambda: irs.sweep(irs.codebook([30]), **keys),
            lambda: irs.lobes(simulate=False, **keys),
            lambda: irs.design_prephase([30], **keys),
            lambda: irs.find(lambda: -40, **keys),
            lambda: irs.instrument("sim://", **keys),
            lambda: irs.calibrate(lambda: 1j, tmp_path / "cal.csv", to=30, **keys),
        ]:
            with pytest.raises(irsctl.InputError, match=message):
                call()
        assert not irs.read_states().any()
    assert not list(tmp_path.iterdir())


def test_a_set_up_with_the_source_in_front_is_not_written(cli, write, tmp_path):
    path = write("lens.toml", toml(surface(transmissive=True)))
    options = "--setup", tmp_path / "bench.toml", "--surface", path, "--source-point", "0,0,1"
    assert "Give z < 0" in cli("setup", *options).err
    assert not (tmp_path / "bench.toml").exists()


def test_a_receiver_is_never_behind(irs):
    for target in ({"to": 150}, {"to_point": (0, 0, -1)}):
        with pytest.raises(irsctl.InputError, match="behind the surface|not in front"):
            irs.solve(**target)


def test_messages_speak_of_the_through_direction(cli, write):
    path = write("lens.toml", toml(surface(12, 12, transmissive=True)))
    said = cli("steer", "--surface", path, "--to", 30, "--null", "0,0")
    assert "behind the surface" in said.out
    assert "cancel in the through direction" in said.err
    cell = write("cell.csv", "state,re,im\n0,1,0\n1,0,1\n")
    lobe = cli("steer", "--surface", path, "--calibration", cell, "--to", 30).err
    assert "the lobe in the through direction" in lobe
    assert "mirror" not in said.out + said.err + lobe
