import numpy as np
import pytest
from coverage_oracle import below_yardstick_db, box, half_wave, levels_db
from helpers import SAMPLES, surface

import irsctl


@pytest.mark.parametrize(("side", "states"), [(16, 2), (16, 4)])
def test_a_box_is_near_the_yardstick_and_reports_its_true_worst(side, states):
    sector = box((0.35, 0.05), (0.5, 0.3))
    beam = half_wave(side, states).solve(sector=sector)
    assert below_yardstick_db(beam.states, states, sector) < 3
    levels = levels_db(beam.states, states, sector, per_lobe=32)
    assert levels.min() - 0.03 < beam.worst_gain_db < levels.min() + 0.005
    assert beam.ripple_db == pytest.approx(np.ptp(levels), abs=0.05)
    assert [lobe.kind for lobe in beam.grating_lobes] == (["twin"] if states == 2 else [])


def test_two_states_cover_the_mirror_direction_without_a_hole():
    sector = box((0, 0), (0.5, 0.3))
    assert below_yardstick_db(half_wave(16, 2).solve(sector=sector).states, 2, sector) < 1


def test_fair_beams_name_the_holes_that_a_sector_fills():
    irs = half_wave(30, 2)
    fair, covered = (
        irs.solve([(az, 0) for az in (10, 15, 20, 25)], fair=True),
        irs.solve(sector=(25, 10)),
    )
    deepest = levels_db(fair.states, 2, (10, 25, 0, 0)).min()
    assert deepest < fair.worst_gain_db - 6 < covered.worst_gain_db
    assert "give a sector" in str(fair.warnings)
    assert (fair.ripple_db, covered.gap_db) == (None, None)


def test_it_combines_with_a_null_a_band_a_feed_and_groups():
    irs = irsctl.open("sim://", surface(12, 12, states=4, groups="2x1", dead=[[0, 0]]))
    keys = {"sector": (-30, 0), "source_point": (0, 0, 1), "band": (2.9e9, 3.1e9)}
    plain, beam = irs.solve(**keys), irs.solve(**keys, null_azel=(40, 0))
    azimuths = np.linspace(-30, 0, 301)
    edges = [beam.pattern(frequency_hz=f).gain_azel_db(azimuths).min() for f in keys["band"]]
    assert beam.worst_gain_db == pytest.approx(min(edges), abs=0.1)
    assert beam.worst_gain_db > plain.worst_gain_db - 1.3 > -10
    assert beam.nulls[0].level_db < -25
    with pytest.warns(irsctl.IrsWarning, match="no null can be made"):
        irs.solve(sector=(-30, 0), null=-27)


def test_it_uses_the_coupled_field():
    files = surface(4, 4), SAMPLES / "calibration-2.csv"
    coupled, plain = (irsctl.open("sim://", *files, coupling=on) for on in (True, False))
    beam, azimuths = coupled.solve(sector=(0, 50)), np.linspace(0, 50, 501)
    least = [
        coupled.pattern(one.states).gain_azel_db(azimuths).min()
        for one in (beam, plain.solve(sector=(0, 50)))
    ]
    assert beam.worst_gain_db == pytest.approx(least[0], abs=0.01)
    assert least[0] >= least[1]


@pytest.mark.parametrize("sector", [(5, 5), (-90, 90, -90, 90), (0, 0, -20, 90), (80, 90, 0, 1)])
@pytest.mark.filterwarnings("ignore:the sector falls")
def test_any_extent_works(sector, short_searches):
    beam = irsctl.open("sim://", surface(4, 6, states=4)).solve(sector=sector)
    middle = beam.pattern().gain_azel_db(np.mean(sector[:2]), np.mean(sector[2:] or [0]))
    assert beam.worst_gain_db - 1e-3 <= middle <= beam.worst_gain_db + beam.ripple_db + 1e-3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sector": (0, 10, 5)}, "first and last azimuth"),
        ({"sector": (0, 100)}, "-90 to 90"),
        ({"sector": (0, 10), "to": 5}, "no other target"),
        ({"sector": (-80, 80, -80, 80)}, "limit for this surface"),
    ],
)
def test_a_bad_sector_is_refused(keys, message):
    with pytest.raises(irsctl.InputError, match=message):
        half_wave(64, 2).solve(**keys)


def test_one_that_the_groups_cannot_cover_gets_a_warning():
    with pytest.warns(irsctl.IrsWarning, match="the sector falls to"):
        irsctl.open("sim://", surface(16, 8, groups="columns")).solve(sector=(-20, 20, -10, 10))
