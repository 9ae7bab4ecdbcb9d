"""The link budget against closed forms."""

import numpy as np
import pytest
from helpers import surface
from oracles import LIGHT

import irsctl

WAVELENGTH = LIGHT / 3e9


def db(power):
    return 10 * np.log10(power)


@pytest.mark.parametrize("theta", [0, 20, 60])
@pytest.mark.parametrize("lattice", ["rectangular", "triangular"])
def test_equal_states_are_a_flat_plate(theta, lattice):
    irs = irsctl.open("sim://", surface(10, 14, pitch_m=[0.05, 0.03], lattice=lattice))
    beam = irs.solve((theta, 40), source=(-theta, 40))
    seen_m2 = 14 * 0.05 * 10 * 0.03 * np.cos(np.radians(theta))
    assert beam.rcs_dbsm == pytest.approx(db(4 * np.pi * seen_m2**2 / WAVELENGTH**2), abs=1e-6)
    assert beam.path_gain_db is None
    with pytest.raises(irsctl.InputError, match="source_point and to_point"):
        beam.received_dbm(10)


@pytest.mark.parametrize(
    ("source", "target"),
    [((0, 0, 1), (0, 0, 2)), ((-1, 0, 1), (1, 0, 1)), ((-0.5, 0.3, 1), (1, -0.6, 2))],
)
def test_a_plate_of_many_fresnel_zones_is_a_mirror(source, target):
    irs = irsctl.open("sim://", surface(300, 300, pitch_m=0.03))
    plate = irs.pattern(np.zeros((300, 300)), source_point=source, to_point=target)
    path_m = np.linalg.norm(source) + np.linalg.norm(target)
    assert plate.path_gain_db == pytest.approx(2 * db(WAVELENGTH / 4 / np.pi / path_m), abs=1)


def test_far_points_obey_the_radar_equation(cli):
    irs = irsctl.open("sim://", "open-source-ris")
    near, far = irs.solve(to_point=(30, 0, 40), source_point=(0, 0, 80)), irs.solve(36.87)
    spreading = (LIGHT / 5.53e9) ** 2 / (4 * np.pi) ** 3 / 50**2 / 80**2
    assert near.path_gain_db == pytest.approx(far.rcs_dbsm + db(spreading), abs=0.05)
    assert near.received_dbm(10, 15, 6) == pytest.approx(near.path_gain_db + 31)
    ends = "--to-point", "30,0,40", "--source-point", "0,0,80", "--surface", "open-source-ris"
    for command in ("steer", "pattern"):
        answer = cli(command, *ends, "--tx-dbm", 0, "--rx-gain-dbi", 6, "--json").json
        assert answer["received_dbm"] == pytest.approx(near.path_gain_db + 6)


def test_a_power_that_cannot_be_given_leaves_the_tiles_alone(cli, mocker):
    opened = mocker.patch("irsctl.assembly.open_link")
    assert "--to-point" in cli("steer", "--to", 30, "--tx-dbm", 10, "--device", "tile").err
    assert "--tx-dbm" in cli("steer", "--to", 30, "--tx-gain-dbi", 10, "--device", "tile").err
    assert not opened.called
