"""Round and irregular apertures, and gaps between tiles."""

import itertools
import tomllib

import numpy as np
import pytest
from coupled_surface import SOURCE, Coupled
from helpers import rows_of, surface
from line_of_sight import Link
from oracles import LIGHT, all_sums, db, positions, steering
from scipy.special import j1

import irsctl

CORNERS = [[0, 0], [0, 3], [2, 0], [2, 3], [1, 1]]
IS_PRESENT = np.array([[0, 1, 1, 0], [1, 0, 1, 1], [0, 1, 1, 0]], bool)


@pytest.mark.parametrize("groups", [(), "columns", "rows"])
@pytest.mark.parametrize("states", [2, 3])
def test_beams_are_the_best_of_all_patterns_of_the_elements_that_exist(groups, states):
    cell = np.exp(2j * np.pi * np.arange(states) / states) * np.linspace(1, 0.6, states)
    row, column = np.nonzero(IS_PRESENT)
    line_of = {"columns": column, "rows": row}.get(groups, np.arange(7))
    places = positions(3, 4, [0.05, 0.05])[IS_PRESENT.ravel()]

    def every_level(target):
        z = steering(places, 3e9, (-20, 10), target)
        return np.abs(all_sums([cell * z[line_of == line].sum() for line in set(line_of)]))

    described = surface(3, 4, absent=CORNERS, groups=groups, states=states)
    with irsctl.open("sim://", described, cell) as irs:
        for target in [(30, 0), (-45, 60), (10, 100)]:
            beam = irs.steer(target, source=(-20, 10))
            assert beam.gain_db == pytest.approx(db(every_level(target).max()))
            assert beam.pattern().gain_db(*target) == pytest.approx(beam.gain_db)
            assert (irs.read_states() == beam.states).all()
            assert not beam.states[~IS_PRESENT].any()
        each = np.array([every_level((30, 0)), every_level((-45, 60))])
        both = irs.solve([(30, 0), (-45, 60)], source=(-20, 10))
        assert (10 ** (np.array(both.gains_db) / 20)).sum() == pytest.approx(each.sum(axis=0).max())
        fair = irs.solve([(30, 0), (-45, 60)], source=(-20, 10), fair=True)
        assert fair.worst_gain_db == pytest.approx(db(each.min(axis=0).max()))


def test_an_absent_element_does_not_couple(tmp_path):
    truth = Coupled(tmp_path / "coupled.csv", 2, 4, absent=[[0, 1], [1, 3]])
    for target in [(-40, 0), (25, 90)]:
        best = max(db(truth.field(one, target)) for one in itertools.product((0, 1), repeat=8))
        beam = truth.irs.solve(target, source=SOURCE)
        assert beam.gain_db == pytest.approx(best, abs=1e-4)
        assert beam.pattern().field(5, 70) == pytest.approx(truth.field(beam.states, (5, 70)))


@pytest.fixture
def disc(cli, tmp_path):
    """40 elements across, at half a wavelength."""
    options = "--rows", 40, "--columns", 40, "--frequency", LIGHT / 0.1, "--pitch", 0.05
    facts = cli("surface", "-o", tmp_path / "disc.toml", "--circle", *options, "--json").json
    return tmp_path / "disc.toml", facts


def test_a_circle_has_the_area_the_gain_and_the_airy_pattern_of_a_disc(disc):
    path, facts = disc
    with irsctl.open("sim://", path) as irs:
        beam = irs.steer(to=0)
    assert facts["elements"] == facts["control_lines"] == pytest.approx(np.pi * 400, rel=0.01)
    assert len(facts["tiles"][0]["outputs"]) == facts["elements"]
    assert beam.gain_db == pytest.approx(0, abs=1e-9)
    assert beam.rcs_dbsm == pytest.approx(10 * np.log10(4 * np.pi * np.pi**2 / 0.1**2), abs=0.1)
    theta = np.linspace(0.1, 12, 50)
    x = 20 * np.pi * np.sin(np.radians(theta))
    assert np.abs(beam.pattern().field(theta, 30)) == pytest.approx(abs(2 * j1(x) / x), abs=0.01)
    assert facts["beamwidth_deg"] == pytest.approx([np.degrees(1.029 / 20)] * 2, rel=0.02)
    assert facts["far_field_m"] == pytest.approx(2 * 2**2 / 0.1, rel=0.08)


def test_absent_elements_are_drawn_empty_and_not_as_dead(disc, cli):
    from matplotlib.figure import Figure

    path, facts = disc
    with irsctl.open("sim://", path) as irs:
        axes = irs.solve(30).pattern().plot(Figure().subplots(), show="states")
    assert len(axes.collections[0].get_paths()) == facts["elements"]
    assert not axes.lines
    grid = cli("steer", "--to", 30, "--surface", path).out.splitlines()[:40]
    assert sum(row.count(".") + row.count("#") for row in grid) == facts["elements"]
    assert grid[0].startswith(" " * 30)


def test_a_boards_own_wiring_stays_when_it_is_masked_to_a_circle(cli, tmp_path):
    cli("surface", "open-source-ris", "-o", path := tmp_path / "masked.toml", "--circle")
    assert "tiles" not in tomllib.loads(path.read_text())
    with irsctl.open("sim://", path) as irs:
        irs.apply(np.ones((16, 16), int))
        assert irs.read_states().sum() == (irs.reflections[..., 0] != 0).sum() < 256


def test_a_gap_between_tiles_has_no_outputs_but_keeps_its_width():
    sent = [], []
    tiles = [{"shape": [2, 2]}, {"shape": [2, 2], "origin": [0, 3]}]
    described = surface(2, 5, absent=[[0, 2], [1, 2]], tiles=tiles)
    with irsctl.open([sent[0].append, sent[1].append], described) as irs:
        beam = irs.steer(to=(35, 0))
        assert [walked.sum() for walked in irs.walk("columns")] == [2, 2, 2, 2]
        assert [len(irs.walk(by)) for by in ("elements", "tiles")] == [8, 2]
    held = np.hstack([sent[0][0], sent[1][0]])
    z = steering(np.delete(positions(2, 5, [0.05, 0.05]), [2, 7], axis=0), 3e9, (0, 0), (35, 0))
    assert db(z @ (1 - 2 * held.ravel())) == pytest.approx(beam.gain_db)


@pytest.mark.parametrize(
    ("tile", "outputs"),
    [
        ({"order": "rows"}, [[1, 0, 1], [1, 1, 1]]),
        ({"inverted": True}, [[0, 1, 0], [0, 0, 0]]),
        ({"order": [0, 2, 5, 4, 3]}, [1] * 5),
    ],
)
def test_an_absent_element_has_no_output_or_else_stays_in_state_0(tile, outputs):
    sent = []
    with irsctl.open(sent.append, surface(2, 3, absent=[[0, 1]], tiles=[tile])) as irs:
        irs.apply(np.ones((2, 3), int))
    assert sent[0].tolist() == outputs


def test_links_are_found_tracked_and_optimised_by_the_elements_that_exist(tmp_path):
    link = Link(seed=1, side=12, noise_db=-20)
    is_absent = np.hypot(*link.places.T) > 3
    link.elements[is_absent] = 0
    with link.open(absent=np.argwhere(is_absent.reshape(12, 12)).tolist()) as irs:
        assert link.loss_db(irs.find(link.power_db, 40, source=(-20, 0)).states) < 0.5
        tracked = itertools.islice(irs.track(link.power_db, 40, source=(-20, 0)), 50)
        assert link.loss_db(list(tracked)[-1].states) < 1.5
        assert link.loss_db(irs.optimize(link.s21, 200, log=tmp_path / "log.csv").states) < 0.3
        assert link.loss_db(irs.fit_log(tmp_path / "log.csv").states) < 0.3


def test_the_lobes_of_a_wide_gap_are_put_down_to_it():
    gap = [[row, column] for row in range(4) for column in range(6, 18)]
    with irsctl.open("sim://", surface(4, 24, states=16, absent=gap)) as irs:
        assert "narrow the gaps" in irs.solve(20).warnings[0]
        with pytest.warns(irsctl.IrsWarning, match="takes the grid as full"):
            irs.lobes(simulate=False)


def test_a_prephase_is_designed_for_the_elements_that_exist(tmp_path, short_searches):
    with irsctl.open("sim://", surface(3, 4, absent=CORNERS)) as irs:
        irs.design_prephase([-20, 20]).save(tmp_path / "layout.csv")
    listed = [[int(row["row"]), int(row["column"])] for row in rows_of(tmp_path / "layout.csv")]
    assert listed == np.argwhere(IS_PRESENT).tolist()


def test_a_table_needs_no_rows_for_absent_elements(write):
    rows = [f"{r},{c},{s},{1 - 2 * s},0\n" for r, c in np.argwhere(IS_PRESENT) for s in (0, 1)]
    path = write("cal.csv", "row,column,state,re,im\n" + "".join(rows))
    with irsctl.open("sim://", surface(3, 4, absent=CORNERS), path) as irs:
        assert (irs.reflections[..., 0] == IS_PRESENT).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"absent": [[2, 0]]}, "outside the 2x2 surface"),
        ({"absent": [[0, 0], [0, 0]]}, "listed twice"),
        ({"absent": [[0, 0], [0, 1], [1, 0], [1, 1]]}, "every element"),
        ({"absent": [[0, 0]], "stuck": [[0, 0, 1]]}, "also dead or stuck"),
        ({"absent": [[0, 1]], "tiles": [{"shape": [2, 1]}]}, r"no tile covers element \(1, 1\)"),
        (
            {"absent": [[0, 0]], "groups": "columns", "tiles": [{"order": [0, 1]}]},
            r"no output of tile 0 drives element \(1, 0\)",
        ),
    ],
)
def test_a_contradictory_surface_is_refused(keys, message):
    with pytest.raises(irsctl.InputError, match=message):
        irsctl.open("sim://", surface(2, 2, **keys))
