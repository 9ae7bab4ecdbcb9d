"""Sweeps over an outer axis, and their comparison with the prediction."""

import shlex
import sys

import numpy as np
import pytest
from helpers import SAMPLES, rows_of, surface, toml
from oracles import LIGHT

import irsctl

KEYS = surface(4, 16, states=4)
X = (np.arange(16) - 7.5) * 0.05 * 2 * np.pi * 3e9 / LIGHT


@pytest.fixture
def irs():
    with irsctl.open("sim://", KEYS) as irs:
        yield irs


class Turntable:
    """Its zero is 1.5 degrees off. With `both_ends`, the source at -20 degrees turns too."""

    def __init__(self, irs, both_ends=False):
        self.irs, self.both_ends, self.visited = irs, both_ends, []

    def move(self, angle):
        self.visited.append(angle)

    def dbm(self):
        turn = self.visited[-1] + 1.5
        ends = (-20 + turn, 30 + turn) if self.both_ends else (0, turn)
        field = 1j ** self.irs.read_states() * np.exp(1j * X * np.sin(np.radians(ends)).sum())
        return 20 * np.log10(abs(field.mean()) + 0.003) - 42


def test_every_step_is_taken_at_every_position_into_one_log(irs, tmp_path, cli, write):
    import pandas as pd  # at the top, every test process would spend a third of a second on it

    table, beams, log = Turntable(irs), [irs.solve(20), irs.solve(-35)], tmp_path / "log.csv"
    steps = irs.sweep(beams, table.dbm, positions=np.arange(-60, 61), move=table.move, log=log)
    assert table.visited == list(range(-60, 61))
    frame, logged = pd.DataFrame(steps), pd.read_csv(log)
    for column in ("index", "position", "azimuth_deg", "theta_deg", "reading"):
        assert frame[column].dtype.kind in "if"
        np.testing.assert_allclose(frame[column], logged[column])
    rows = frame[frame["index"] == 1]
    compared = beams[1].pattern().compare(rows.position, rows.reading)
    assert compared.offset_db == pytest.approx(-42, abs=1)
    assert compared.lobes[0].miss_deg == pytest.approx(-1.5, abs=0.1)

    irs.codebook(beams).save(book := tmp_path / "book.json")
    given = book, "--index", 1, "--surface", write("s.toml", toml(KEYS)), "--measured", log
    answer = cli("pattern", *given, "-o", tmp_path / "p.svg", "--json").json
    assert answer["measured"]["offset_db"] == pytest.approx(compared.offset_db)
    assert "Level (dB)" in (tmp_path / "p.svg").read_text("utf-8")


def test_a_surface_that_turns_between_fixed_antennas(irs):
    table, beam = Turntable(irs, both_ends=True), irs.solve(30, source=-20)
    steps = irs.sweep(beam, table.dbm, positions=np.arange(-80, 80, 0.5), move=table.move)
    angles, levels = np.transpose([(step.position, step.reading) for step in steps])
    compared = beam.pattern().compare(angles, levels, both_ends=True)
    assert compared.lobes[0].miss_deg == pytest.approx(-1.5, abs=0.1)
    assert compared.angles_deg[[0, -1]].tolist() == [-69.5, 59.5]
    assert beam.pattern().compare(angles + 1.5, levels, both_ends=True).rms_db < 0.1


def test_a_lobe_that_is_not_there_is_not_seen(irs):
    pattern, angles = irs.solve(20).pattern(), np.arange(-60.0, 60)
    assert pattern.compare(angles, -0.2 * np.abs(angles + 40)).lobes[0].miss_deg is None


def test_a_spoiled_last_reading_is_taken_again_before_the_move(irs):
    taken, table = [], Turntable(irs)

    def measure():
        taken.append(table.visited[-1])
        if len(taken) == 2:
            irs._rig.lines[0].tile.boot()
        return table.visited[-1]

    with pytest.warns(irsctl.IrsWarning, match="taken again"):
        steps = irs.sweep([10, 20], measure, positions=[1, 2], move=table.move)
    assert (taken, [step.reading for step in steps]) == ([1, 1, 1, 2, 2], [1, 1, 2, 2])


def test_rows_are_plain_whatever_was_read(irs):
    places = {"positions": [{"az": 1, "el": 2}], "move": lambda _: None}
    (step,) = irs.sweep(to_point=[(0.5, 0, 2)], measure=lambda: {"s21": 1j, "t": "+20"}, **places)
    row = step.row()
    assert all(type(cell) in (int, float, bool, str) for cell in row.values())
    assert [row[key] for key in ("x_m", "position_el", "reading_s21_im", "reading_t")] == [
        0.5,
        2,
        1,
        20,
    ]


def test_the_command_moves_by_a_program_and_stops_if_it_fails(cli, write, tmp_path):
    script = write("turn.py", "import sys; sys.exit(float(sys.argv[1]) > 5)")
    move = shlex.join([sys.executable, "-S", str(script)])
    done = cli(
        "sweep", "--to", 10, "--positions", "-5:10:5", "--move", move, "--log", tmp_path / "l"
    )
    assert (done.status, "move:" in done.err) == (3, True)
    assert [row["position"] for row in rows_of(tmp_path / "l")] == ["-5.0", "0.0", "5.0"]


def test_sweeps_take_arrays_and_hex(irs):
    grids = np.random.default_rng(0).integers(4, size=(3, 4, 16))
    for given in (grids, list(grids), grids.reshape(3, -1), grids.tolist()):
        assert np.array_equal([step.reading for step in irs.sweep(given, irs.read_states)], grids)
    assert irs.sweep(["0x" + "F" * 32], irs.read_states)[0].reading.min() == 3
    for given, message in [(grids[0], "in a list"), (grids + 1, r"states\[0\]: element")]:
        with pytest.raises(irsctl.InputError, match=message):
            irs.sweep(given)


def test_a_codebook_of_points_is_format_2_and_keeps_them(irs, tmp_path):
    points, source = [(0.5, 0, 1), (0, 0.2, 2)], {"source_point": (0, 0.3, 1)}
    irs.codebook(to_point=points, **source).save(tmp_path / "points.json")
    irs.codebook(to_azel=[10], **source).save(tmp_path / "plain.json")
    assert '"format": 1' in (tmp_path / "plain.json").read_text()
    for path in (tmp_path / "points.json", SAMPLES / "codebook-2.json"):
        assert '"format": 2' in path.read_text()
        book = irs.load_codebook(path)
        assert book.points == points
        assert book.gains_db == pytest.approx(
            [irs.solve(to_point=p, **source).gain_db for p in points]
        )


def test_a_codebooks_entry_is_drawn_under_its_own_source(cli, tmp_path):
    cli("codebook", "--theta", "0,30", "--source", -20, "-o", book := tmp_path / "book.json")
    answer = cli("pattern", book, "--index", 1, "--json").json
    assert answer["peak"] == pytest.approx([30, 0], abs=0.5)
    other = cli("pattern", book, "--index", 1, "--source", 0, "--json").json
    assert abs(other["peak"][0]) == pytest.approx(9, abs=0.5)


def test_a_pattern_at_another_frequency_squints(irs):
    beam = irs.solve(30)
    for pattern in (
        beam.pattern(frequency_hz=3.3e9),
        irs.pattern(beam.states, frequency_hz="3.3GHz"),
    ):
        assert pattern.metrics(0).peak[0] == pytest.approx(
            np.degrees(np.arcsin(0.5 / 1.1)), abs=0.3
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("angle;dBm\n-1;-40,5\n0;-39\n1;-41\n", None),
        ("# by hand\n-1 -40.5\n0 -39\n1 -41\n", None),
        ("dBm,turn\n-40,-1\n-39,0\n-41,1\n", None),
        ("n,dBm,azimuth\n1,-40,-1\n2,-39,0\n3,-41,1\n", None),
        ("-1,-40,5\n0,-39,0\n1,-41,0\n", "line 1: there are 3 values"),
        ("-1,-40\n0,n/a\n1,-41\n", "line 2"),
        ("-1°,-40 dB\n0,-39\n1,-41\n2,-45\n", "line 1"),
        ("90,-40\n100,-39\n110,-41\n", "turntable's zero"),
    ],
)
def test_two_columns_are_read_or_refused(text, message, cli, write):
    done = cli("pattern", "--to", 0, "--measured", write("m.csv", text), "--json")
    if message:
        assert (done.status, message in done.err) == (2, True), done.err
    else:
        assert -41 < done.json["measured"]["offset_db"] < -37


@pytest.mark.parametrize("aim", [{"to": (30, 180)}, {"sector": (-30, 30, 0, 10)}])
def test_a_patterns_own_azimuth_scan_misses_by_nothing(irs, aim):
    pattern, azimuths = irs.solve(**aim).pattern(), np.arange(-60, 61.0)
    compared = pattern.compare(azimuths, pattern.gain_azel_db(azimuths).clip(-60) - 40)
    assert [compared.rms_db, *(lobe.miss_deg for lobe in compared.lobes)] == pytest.approx(
        [0] * (1 + len(compared.lobes)), abs=1e-6
    )


@pytest.mark.parametrize(
    ("to", "angles", "level", "message"),
    [
        (20, range(-60, 61, 30), -40, "too far apart"),
        (20, range(-60, 61), 1e-6, "watts"),
        (20, np.radians(range(-60, 61)), -40, "radians"),
        ((40, 80), range(-60, 61), -40, "does not lie in the plane"),
    ],
)
def test_a_doubtful_comparison_says_so(irs, to, angles, level, message):
    with pytest.warns(irsctl.IrsWarning, match=message):
        irs.solve(to).pattern().compare(angles, np.full(len(angles), level))


def test_collected_beams_keep_their_sector_and_name_another_calibration(irs, cli, write, tmp_path):
    beam = irs.solve(sector=(-40, -10))
    irs.codebook([beam]).save(book := tmp_path / "book.json")
    printed = cli("pattern", book, "--surface", write("s.toml", toml(KEYS))).out
    assert f"{beam.worst_gain_db:.2f} dB at worst" in printed
    foreign = irsctl.open("sim://", KEYS, [1, -1, 1j, -1j]).solve(20)
    with pytest.warns(irsctl.IrsWarning, match="beam 0 was made for another"):
        gains_db = irs.codebook([foreign]).gains_db
    assert gains_db == pytest.approx(irs.pattern(foreign.states).gain_db([20]))
