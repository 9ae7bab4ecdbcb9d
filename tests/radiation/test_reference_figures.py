"""The figures in docs/internals/paper.md.

The 3x3 case and the sums of beams are with the solvers' tests.
"""

import numpy as np
import pytest
from helpers import papers_surface
from oracles import LIGHT


@pytest.mark.parametrize(
    ("side", "width_deg", "gain_db"),
    [(7, 14.8, 30.5), (10, 10.3, 36.5), (15, 6.8, 43.4), (30, 3.4, 55.4)],
)
def test_table_1(side, width_deg, gain_db):
    with papers_surface(side) as irs:
        assert irs.solve((0, 30)).pattern().metrics().beamwidth_deg == pytest.approx(
            width_deg, abs=0.1
        )
        gains = irs.codebook([(theta, 30) for theta in range(-45, 46, 5)]).gains_db
    assert np.mean(gains) + 40 * np.log10(side) == pytest.approx(gain_db, abs=0.06)


def test_the_twin_lobe():
    with papers_surface() as irs:
        pattern = irs.solve((-30, 0), incident=(-45, 180)).pattern()
    assert [lobe[:3] for lobe in pattern.predicted_lobes] == [pytest.approx((-4.9, 0, 0), abs=0.05)]
    assert [lobe[:3] for lobe in pattern.grating_lobes] == [pytest.approx((-4.6, 0, 0), abs=0.05)]


def test_the_triangular_lattice_is_free_below_24_47_degrees():
    pitch = [LIGHT / 6e9, LIGHT / 6e9 * 3**0.5 / 2]
    with papers_surface(lattice="triangular", pitch_m=pitch) as irs:
        for theta, count in [(-60, 0), (0, 0), (24.46, 0), (24.48, 1)]:
            assert len(irs.solve(theta, incident=(-45, 180)).pattern().predicted_lobes) == count


def cut_levels(fraction, thetas, layouts=60):
    for seed in range(layouts):
        with papers_surface(prephase={"fraction": fraction, "seed": seed}) as irs:
            yield max(irs.solve(theta).pattern().metrics().cut_sidelobe_db for theta in thetas)


@pytest.mark.parametrize(("fraction", "median"), [(0, 0), (0.1, -1.9), (0.3, -7.8), (0.5, -10.1)])
def test_the_prephasing_series(fraction, median):
    assert np.median([*cut_levels(fraction, [-45])]) == pytest.approx(median, abs=0.4)


@pytest.mark.statistical
def test_the_randomly_prephased_scan():
    assert np.median([*cut_levels(0.5, range(-30, 31, 10))]) == pytest.approx(-9.4, abs=0.4)
