"""A unit cell from a turntable's table: synthetic with hidden flaws, and real."""

import json

import numpy as np
import pytest
from helpers import SAMPLES, distrusted, real_file, surface, toml
from real_turntable import scores, set_up
from turntable_bench import (
    TurntableBench,
    with_delay,
    with_max_hold,
    with_reversed_turn,
    with_shuffled_wiring,
)

import irsctl

NAMED = "open-source-ris-measured"


@pytest.fixture
def table(tmp_path):
    bench = TurntableBench(1)
    return bench, bench.write(tmp_path / "turn.csv", bench.table())


def cell_of(path):
    rows = np.loadtxt(path, delimiter=",", comments=("#", "state"))
    return rows[:, -2] + 1j * rows[:, -1]


def test_a_lossy_state_and_the_zero_are_found(table, tmp_path):
    bench, path = table
    done = bench.fit(path, tmp_path / "cell.csv")
    cell = cell_of(tmp_path / "cell.csv")
    assert done.trusted
    assert abs(cell[0] / cell[1] - bench.cell[0] / bench.cell[1]) < 0.1
    zero_deg = float(done.set_up[0].split("azimuth of ")[1].split()[0])
    assert zero_deg == pytest.approx(bench.zero_deg, abs=1.5)
    assert bench.mean_beam_db(tmp_path / "cell.csv") > bench.mean_beam_db(None) + 0.3
    assert (tmp_path / "cell.fit.png").read_bytes().startswith(b"\x89PNG")
    assert any("sign of the phases" in one for one in done.unknowable)


def test_coupling_is_kept_where_there_is_some_and_the_file_steers(tmp_path):
    bench = TurntableBench(2, coupling=0.15)
    done = bench.fit(bench.write(tmp_path / "turn.csv", bench.table()), tmp_path / "cell.csv")
    assert (done.trusted, done.coupled) == (True, True)
    assert (tmp_path / "cell.csv").read_text().startswith("# irsctl calibration, format 3\n")
    assert bench.mean_beam_db(tmp_path / "cell.csv") > bench.mean_beam_db(None) + 0.7


def test_a_turntable_that_counts_the_other_way_is_noticed_at_close_range(tmp_path):
    bench = TurntableBench(3, side=12)
    path = bench.write(tmp_path / "turn.csv", with_reversed_turn(bench.table()))
    with pytest.warns(irsctl.IrsWarning, match="the other way.*--phi 180"):
        assert bench.fit(path, tmp_path / "cell.csv", coupling=False).trusted
    cell = cell_of(tmp_path / "cell.csv")
    assert abs(cell[0] / cell[1] - bench.cell[0] / bench.cell[1]) < 0.1


@distrusted
def test_a_sign_that_would_spoil_the_beams_is_trusted_only_once_it_is_stated(tmp_path):
    bench, cell = TurntableBench(1, "four states", far=8), tmp_path / "cell.csv"
    path = bench.write(tmp_path / "turn.csv", with_reversed_turn(bench.table()))
    assumed = bench.fit(path, cell)
    assert bench.mean_beam_db(cell) < bench.mean_beam_db(None) - 10
    assert (assumed.trusted, assumed.limited_by) == (False, "geometry")
    assert ("--phi 180" in assumed.verdict, "Give --phi" in assumed.coupling) == (True, True)
    assert "run opposite" in bench.fit(path, cell, phi_deg=0, coupling=False).verdict
    assert bench.fit(path, cell, phi_deg=180, coupling=False).trusted
    assert bench.mean_beam_db(cell) > bench.mean_beam_db(None)


def test_a_bow_that_reverses_the_wavefronts_curvature_does_not_reverse_the_phases(tmp_path):
    bench, cell = TurntableBench(1, "four states", far=4, bow_m=0.004), tmp_path / "cell.csv"
    assert bench.fit(bench.write(tmp_path / "t.csv", bench.table()), cell, coupling=False).trusted
    assert bench.mean_beam_db(cell) > bench.mean_beam_db(None)


def test_near_antennas_that_are_stated_as_far_do_not_distort_the_cell(tmp_path):
    bench = TurntableBench(1, "ideal", far=0.6)
    path = bench.write(tmp_path / "turn.csv", bench.table())
    stated = {"source_point": 1000 * bench.stated[0], "to_point": 1000 * bench.stated[1]}
    with pytest.warns(irsctl.IrsWarning, match="stated distances"):
        assert not bench.fit(path, tmp_path / "cell.csv", **stated).coupled
    cell = cell_of(tmp_path / "cell.csv")
    assert abs(cell[0] / cell[1] + 1) < 0.2


@distrusted
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (with_max_hold, "settling time"),
        (with_delay, "settling time"),
        (with_shuffled_wiring, "model"),
    ],
)
def test_a_faulty_table_is_not_trusted(spoil, cause, tmp_path):
    bench = TurntableBench(1)
    path = bench.write(tmp_path / "turn.csv", spoil(bench.table()))
    done = bench.fit(path, tmp_path / "cell.csv", coupling=False)
    assert (done.trusted, done.limited_by, done.expected_gain_db) == (False, cause, 0)
    with pytest.warns(irsctl.IrsWarning, match="do not trust it"):
        irsctl.open("sim://", bench.keys, tmp_path / "cell.csv").close()


def test_our_own_turntable_log_is_fitted_and_called_synthetic(tmp_path, cli, write):
    bench = TurntableBench(4, both_ends=False)
    rows = bench.table()
    levels = iter([level for _, _, level in rows])
    with irsctl.open("sim://", bench.keys) as irs:
        book, angles = [states for _, states, _ in rows[:12]], sorted({at for at, _, _ in rows})
        log = tmp_path / "log.csv"
        irs.sweep(book, lambda: next(levels), positions=angles, move=lambda _: None, log=log)
    given = "--surface", write("s.toml", toml(bench.keys)), "--source-point", "-0.9,0,2.5"
    shown = cli(
        "calibration", "fit", log, *given, "--to-point", "0,0,2.5", "-o", tmp_path / "c.csv"
    )
    assert "Verdict      trust it" in shown.out
    assert "Synthetic" in shown.out
    assert "# synthetic:" in (tmp_path / "c.csv").read_text()


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda rows: [(at + 90, *rest) for at, *rest in rows], {}, "Give --zero"),
        (lambda rows: rows[::4], {}, "only 3 pattern"),
        (lambda rows: rows[:36], {}, "only 3 of its positions"),
        (lambda rows: [(at, s, -50) for at, s, _ in rows], {}, "the same|never changes"),
        (list, {"both_ends": False}, "add --both-ends"),
        (list, {"to_point": None}, "receiver's one place"),
        (list, {"trust_positions": True}, "only to runs"),
        (list, {"plot": "nowhere/fit.png"}, "cannot write there"),
    ],
)
def test_a_table_that_cannot_be_fitted_writes_nothing(change, keys, message, tmp_path):
    bench = TurntableBench(1)
    path = bench.write(tmp_path / "turn.csv", change(bench.table()))
    with pytest.raises(irsctl.InputError, match=message):
        bench.fit(path, tmp_path / "cell.csv", **keys)
    assert list(tmp_path.iterdir()) == [path]


def test_the_table_is_not_written_over(table):
    bench, path = table
    with pytest.raises(irsctl.InputError, match="reads that file"):
        bench.fit(path, path)


def test_a_turntables_option_is_refused_for_runs(tmp_path):
    with (
        irsctl.open("sim://") as irs,
        pytest.raises(irsctl.InputError, match="only to a turntable"),
    ):
        irs.fit_calibration(SAMPLES / "run-2.jsonl", tmp_path / "cal.csv", zero_deg=90)


def test_the_stored_cell_with_coupling_opens_on_any_size_of_surface():
    for keys in (surface(8, 8), surface(4, 20)):
        with irsctl.open("sim://", keys, SAMPLES / "calibration-3.csv") as irs:
            coupled = irs.pattern(irs.solve(to=(30, 0)).states, to=(30, 0)).rcs_dbsm
        with irsctl.open("sim://", keys, SAMPLES / "calibration-3.csv", coupling=False) as irs:
            assert abs(irs.solve(to=(30, 0)).rcs_dbsm - coupled) > 0.1


def test_the_named_cell_works_by_option_and_in_a_surface_file(cli, write, tmp_path):
    keys = {"frequency_hz": 5.53e9, "rows": 3, "columns": 4, "pitch_m": [0.02, 0.013]}
    wall = write("wall.toml", toml(keys | {"calibration": NAMED}))
    shown = cli("calibration", "show", "--surface", wall, "--plot", tmp_path / "cell.png").out
    assert "RISurfaces/Python_RIS" in shown
    assert "limits:" in shown
    assert NAMED in cli("steer", "--to", "20,0", "--surface", wall).out
    with pytest.raises(irsctl.InputError, match=f"{NAMED}: 5.8 GHz is outside the table"):
        irsctl.open("sim://", "open-source-ris", NAMED, frequency_hz=5.8e9)


@pytest.mark.parametrize("calibration", [None, NAMED])
def test_the_open_source_ris_is_on_in_the_mirror_direction(calibration):
    near = {"source_point": (-0.8, 0, 2), "to_point": (0.8, 0, 2)}
    with irsctl.open("sim://", "open-source-ris", calibration) as irs:
        for ends in ({"to": (0, 0)}, {"to": (25, 0), "source": (25, 180)}, near):
            assert irs.solve(**ends).states.mean() > 0.75
        assert irs.codebook([(0, 0), (30, 0)])[0].mean() > 0.75


@pytest.mark.statistical
@pytest.mark.timeout(600)
def test_a_real_sweep_predicts_another(tmp_path):
    folder = real_file("field")
    with irsctl.open("sim://", "open-source-ris", frequency_hz=5.5e9) as irs:
        keys = set_up(folder, "turntable_2m.csv")
        assert irs.fit_calibration(folder / "turntable_2m.csv", tmp_path / "c.csv", **keys).trusted
    np.testing.assert_allclose(cell_of(tmp_path / "c.csv"), [0.467 + 0.146j, -1], atol=0.05)
    named, ideal = (scores(folder, "turntable_1p5m.csv", one, 0) for one in (NAMED, None))
    fit = named["with direct paths"]
    assert fit.rms_db < min(4.5, ideal["with direct paths"].rms_db)
    assert fit.pick_loss_db < ideal["with a noise floor alone"].pick_loss_db * 2 / 3


@pytest.mark.statistical
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("name", "columns", "is_sound"),
    [
        ("turntable_1p5m_as_logged.csv", "azimuth,elevation,pattern,freq_hz,dbm", True),
        ("turntable_max_hold.csv", "azimuth,pattern,freq_hz,dbm", False),
    ],
)
def test_real_logs_are_read_as_they_are(name, columns, is_sound, cli, tmp_path):
    command = "calibration", "fit", real_file(f"field/{name}"), "-o", tmp_path / "cell.csv"
    options = {"--surface": "open-source-ris", "--columns": columns, "--zero": "92"}
    options |= {"--patterns": real_file("field/turntable_patterns.csv")}
    options |= {"--source-point": "-0.8,0,1.5", "--to-point": "0.8,0,1.5"}
    refusal = cli(*command).err
    assert all(option in refusal for option in (*options, "--both-ends"))
    given = [part for pair in options.items() for part in pair]
    done = json.loads(cli(*command, *given, "--both-ends", "--json").out)
    assert done["trusted"] is is_sound
    assert ("max hold" in done["verdict"]) is not is_sound
