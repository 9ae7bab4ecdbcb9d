"""Calibrating and finding over a table, whose truth `room.py` works out by images."""

import re

import numpy as np
import pytest
from real_bench import OPEN_SOURCE_RIS, PAIR, mounted
from room import CASES, METAL, PLACES, CoupledRoom, Room, level_ends

import irsctl

# Antennas that are level with the surface cannot show a tile that is upside down.
pytestmark = pytest.mark.filterwarnings("ignore:with the antennas there")
distrusted = pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
HERE = PLACES[0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cal.csv"


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.statistical] * ("x" in c)) for c in CASES]
)
def test_the_echoes_go_to_the_room_and_not_to_the_elements(case, path):
    described, distance_m, kind, keys = CASES[case]
    room = Room(described, ends := level_ends(distance_m), seed=1, **keys)
    result = room.calibrate(path, ends, kind)
    loss_db, uncalibrated_db = room.loss_db(path), room.loss_db(None)
    assert (result.trusted, result.wiring, room.falsely_dead(result)) == (True, [], 0)
    assert loss_db < 0.25 < uncalibrated_db
    assert 0 < result.expected_gain_db < uncalibrated_db - loss_db + 0.1
    assert bool(result.room) == (case != "No table")


def test_the_echo_is_reported_where_the_images_put_it(path):
    """The source is high and well aimed, so the receiver's image gives the one strong echo."""
    ends = {"source_point": np.array([-0.3, 0.5, 0.6]), "to_point": np.array([0.5, 0, 1.2])}
    room = Room(OPEN_SOURCE_RIS, ends, 0, table=METAL, gain_dbi=3, walls=[], error_m=0)
    (words,) = room.calibrate(path, ends).room
    level_db, angle_deg = map(int, re.search(r"at (\S+) dB.* (\d+) degrees below", words).groups())
    assert angle_deg == pytest.approx(np.degrees(np.arctan(0.5 / 1.3)), abs=3)
    assert level_db == pytest.approx(-1, abs=1.5)
    assert "absorber" in words
    assert "# room: " in path.read_text()


def test_one_place_is_called_unchecked_and_the_suggested_place_checks_it(tmp_path):
    room = Room(OPEN_SOURCE_RIS, HERE, 2)
    verdict = room.calibrate(tmp_path / "a.csv", HERE).verdict
    assert "unchecked" in verdict
    points = [np.array(one.split(","), float) for one in re.findall(r"to \((.*?)\) m", verdict)]
    room.move(ends := dict(zip(HERE, points, strict=True)))
    room.calibrate(tmp_path / "b.csv", ends)
    with irsctl.open("sim://") as irs:
        runs = sorted(tmp_path.glob("*.jsonl"))
        joined = irs.fit_calibration(runs, tmp_path / "cal.csv", coupling=False)
    assert (joined.trusted, "unchecked" in joined.verdict, len(joined.checks)) == (True, False, 2)


@distrusted
@pytest.mark.parametrize("mistake", ["turned by 180 degrees", "inverted", None])
def test_over_a_metal_table_a_wrong_tile_is_caught_and_a_real_step_stays(mistake, path):
    shown = mounted(mistake, 1, 2) if mistake else np.asarray
    room = Room(PAIR, PLACES[1], 3, table=METAL, shown=shown, step_deg=40)
    result = room.calibrate(path, PLACES[1])
    assert [line.partition(".")[0] for line in result.wiring] == [f"tile 1 is {mistake}"] * bool(
        mistake
    )
    if not mistake:
        left, right = np.hsplit(np.diff(irsctl.open("sim://", PAIR, path).reflections), 2)
        assert np.angle(right.mean() / left.mean(), deg=True) == pytest.approx(40, abs=8)


@distrusted
def test_over_a_table_a_single_turned_tile_is_caught(path):
    room = Room(OPEN_SOURCE_RIS, PLACES[1], 0, shown=lambda grid: grid[::-1, ::-1])
    result = room.calibrate(path, PLACES[1])
    assert (result.trusted, result.limited_by) == (False, "wiring")


@pytest.mark.parametrize("table", [None, METAL], ids=["free space", "metal"])
def test_errors_of_whole_columns_are_not_taken_for_echoes(table, path):
    room = Room(OPEN_SOURCE_RIS, HERE, 4, table=table, columns_deg=22)
    assert room.calibrate(path, HERE).trusted
    assert room.loss_db(path) < room.loss_db(None) / 2


def test_one_place_names_a_bow_that_it_removes(path):
    result = Room(OPEN_SOURCE_RIS, HERE, 5, bow_m=0.005).calibrate(path, HERE)
    height_mm = re.search(r"left and right edges (\S+) mm in front", " ".join(result.set_up))[1]
    assert float(height_mm) == pytest.approx(5, abs=1)
    assert "may be bowed" in result.verdict


@distrusted
def test_clutter_that_no_few_waves_explain_is_not_trusted(path):
    room = Room(OPEN_SOURCE_RIS, HERE, 0)
    room.spoil("diffuse clutter")
    room.spoil("diffuse clutter")
    result = room.calibrate(path, HERE)
    assert (result.trusted, result.limited_by) == (False, "room")


def test_the_simulated_rooms_echoes_are_removed_at_every_frequency(path):
    """Its table's echo turns by about 100 degrees across this band."""
    with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
        bench = irs.instrument("sim://?table=metal&dead=0", span=(5e9, 6e9), points=3, **HERE)
        result = irs.calibrate(bench, path, coupling=False, **HERE)
    assert (result.trusted, result.suspected_dead, "below" in result.room[0]) == (True, [], True)
    for hertz in bench.frequencies_hz:
        found = np.diff(
            irsctl.open("sim://", OPEN_SOURCE_RIS, path, frequency_hz=hertz).reflections
        )
        true = np.diff(bench.truth(hertz))
        assert abs(np.vdot(found, true)) / np.linalg.norm(found) / np.linalg.norm(true) > 0.98


def test_the_simulated_table_agrees_with_the_images_of_the_tests():
    """Both have 15 dBi horns, so each element's field agrees but for the aim and the walls."""
    flaws = "sim://?table=wood&position_m=0&taper_db=0&dead=0&spread_deg=0&noise_db=-200&wild=0&drift_deg=0"
    with irsctl.open("sim://", OPEN_SOURCE_RIS) as irs:
        bench, fields = irs.instrument(flaws, **HERE), []
        for row in range(-1, 16):
            irs.apply(np.outer(np.arange(16) == row, np.arange(16) == 8))
            fields.append(bench()[0])
    simulated = np.array(fields[1:]) - fields[0]
    for table, is_alike in ((2 - 0.1j, True), (None, False)):
        own = Room(OPEN_SOURCE_RIS, HERE, 0, table=table, error_m=0).path[8::16]
        likeness = abs(np.vdot(own, simulated)) / np.linalg.norm(own) / np.linalg.norm(simulated)
        assert (likeness > 0.99) == is_alike


def test_the_simulated_table_may_not_cut_through_the_bench():
    with irsctl.open("sim://") as irs, pytest.raises(irsctl.InputError, match="larger table_m"):
        irs.instrument("sim://?table=wood")


@pytest.mark.statistical
def test_with_coupling_and_a_table_the_verdict_promises_no_more_than_it_gains(path):
    room = CoupledRoom(OPEN_SOURCE_RIS, HERE, 0)
    result = room.calibrate(path, HERE, coupling=None)
    assert result.coupled
    assert 0 < result.expected_gain_db < room.gain_db(path) + 0.1


@distrusted
def test_find_is_not_sure_of_a_metal_tables_echo():
    rooms = [Room(OPEN_SOURCE_RIS, HERE, seed, table=METAL) for seed in range(24)]
    sure, wrong, miss_deg, _ = np.transpose([room.find(HERE) for room in rooms])
    assert (miss_deg > 15).sum() >= 2
    assert not (sure * wrong).any()
    missed = [room for room, miss in zip(rooms, miss_deg, strict=True) if miss > 15]
    assert all(room.found.warnings for room in missed)
    assert any("echo" in room.found.warnings[0] for room in missed)


def test_an_echo_that_hides_at_one_frequency_is_found_at_the_others(path):
    """Eight rows hardly resolve the table, so its echo can pass for a taper and a ramp."""
    described = {"frequency_hz": 5.5e9, "rows": 8, "columns": 8, "pitch_m": 0.027}
    ends = {"source_point": (0.1, 0.4, 1.2), "to_point": (0.7, 0.1, 1.1)}
    with irsctl.open("sim://", described) as irs:
        bench = irs.instrument("sim://?table=wood&bow_m=0.004", span=(5e9, 6e9), points=5, **ends)
        irs.calibrate(bench, path, coupling=False, **ends)
    for hertz in bench.frequencies_hz:
        found = np.diff(irsctl.open("sim://", described, path, frequency_hz=hertz).reflections)
        true = np.diff(bench.truth(hertz))
        assert abs(np.vdot(found, true)) / np.linalg.norm(found) / np.linalg.norm(true) > 0.98
