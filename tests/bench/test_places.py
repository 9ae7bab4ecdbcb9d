"""Runs from several places, joined into one calibration. The truth is that of `room.py`."""

import json
import re
import shutil

import numpy as np
import pytest
from helpers import SAMPLES
from real_bench import OPEN_SOURCE_RIS
from room import PLACES, Room

import irsctl
from irsctl.formats.native.run_file import Run

# Antennas that are level with the surface cannot show a tile that is upside down.
pytestmark = pytest.mark.filterwarnings("ignore:with the antennas there")
SMALL = OPEN_SOURCE_RIS | {"rows": 6, "columns": 6}


def joined(runs, described="demo", **options):
    with irsctl.open("sim://", described) as irs:
        return irs.fit_calibration(runs, runs[0].with_name("cal.csv"), coupling=False, **options)


@pytest.mark.parametrize(
    "flaws",
    [{"bow_m": 0.005}, {"columns_deg": 15, "columns_db": 1.5}],
    ids=["a bow", "errors of columns"],
)
@pytest.mark.filterwarnings("ignore:.*do not trust it.*one place cannot tell")
def test_what_the_places_share_is_the_surface(flaws, tmp_path):
    room, path = Room(OPEN_SOURCE_RIS, PLACES[0], 0, **flaws), tmp_path / "cal.csv"
    result = joined(room.runs(tmp_path, kinds=("s21", "power_db", "s21")))
    assert (result.trusted, result.warnings, len(result.checks)) == (True, (), 3)
    assert room.loss_db(path) < 0.15
    assert result.expected_gain_db == pytest.approx(
        room.loss_db(None) - room.loss_db(path), abs=0.25
    )
    if "bow_m" in flaws:
        assert float(re.search(r"edges (\S+) mm in front", result.bow)[1]) == pytest.approx(
            5, abs=0.6
        )
        assert room.loss_db(tmp_path / "a.csv") > 0.5


def test_a_run_that_disagrees_is_named_and_left_out(tmp_path):
    room = Room(OPEN_SOURCE_RIS, PLACES[0], 1)
    runs = room.runs(tmp_path, spoilt_by="a sheet of plastic")
    with pytest.warns(irsctl.IrsWarning, match=r"c\.run\.jsonl is left out: it disagrees"):
        result = joined(runs)
    assert result.trusted
    assert room.loss_db(tmp_path / "cal.csv") < 0.15


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_two_runs_of_different_elements_are_both_named_and_not_trusted(tmp_path):
    for seed, name in enumerate("ab"):
        Room(OPEN_SOURCE_RIS, PLACES[seed], seed).calibrate(tmp_path / f"{name}.csv", PLACES[seed])
    result = joined(sorted(tmp_path.glob("*.jsonl")))
    assert (result.trusted, result.limited_by, result.expected_gain_db < 0) == (False, "room", True)
    assert re.search(r"a\.run\.jsonl and .*b\.run\.jsonl disagree", result.verdict)
    assert any(
        "do not trust it" in one
        for one in irsctl.open("sim://", OPEN_SOURCE_RIS, tmp_path / "cal.csv").warnings
    )


def test_an_antenna_that_never_moved_does_not_pass_its_echo_for_the_surface(tmp_path):
    room = Room(OPEN_SOURCE_RIS, PLACES[0], 2)
    places = [PLACES[0] | {"to_point": place["to_point"]} for place in PLACES[:2]]
    result = joined(room.runs(tmp_path, places))
    assert "The source never moved" in result.verdict
    assert room.loss_db(tmp_path / "cal.csv") < 0.15


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
def test_a_wiring_fault_that_one_place_shows_is_not_outvoted(tmp_path):
    """Mirrored left to right, it looks the same wherever the two antennas' x cancel."""
    blind = [
        {"source_point": np.array([-x, 0, 1.4]), "to_point": np.array([x, 0.5, 1.31])}
        for x in (0.1, -0.1)
    ]
    room = Room(OPEN_SOURCE_RIS, PLACES[0], 0, table=None, shown=np.fliplr)
    runs = room.runs(tmp_path, [*blind, PLACES[1]])
    assert joined(runs[:2]).trusted
    assert joined(runs).limited_by == "wiring"
    assert joined(runs, OPEN_SOURCE_RIS | {"tiles": [{"mirror": True}]}).trusted


@pytest.fixture
def run_of(tmp_path):
    def measured(name, described=SMALL, place=0, bench="sim://", **sweep):
        with irsctl.open("sim://", described) as irs:
            meter = irs.instrument(bench, **sweep, **PLACES[place])
            irs.calibrate(meter, tmp_path / f"{name}.csv", coupling=False, **PLACES[place])
        return tmp_path / f"{name}.run.jsonl"

    return measured


@pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")
class TestWhichRunsJoin:
    @pytest.mark.parametrize(
        ("change", "words"),
        [
            ({"rows": 5}, "rows and columns"),
            ({"states": 4}, "number of states"),
            ({"pitch_m": [0.021, 0.013]}, "the pitch"),
            ({"tiles": [{"rotation": 180}]}, "mounted differently"),
            ({"frequency_hz": 5.6e9}, "no frequency in common"),
        ],
    )
    def test_a_run_of_another_surface_is_refused_by_name(self, run_of, change, words, tmp_path):
        runs = [run_of("a"), run_of("b", SMALL | change, place=1)]
        with pytest.raises(irsctl.InputError, match=words) as refusal:
            joined(runs)
        assert all(run.name in str(refusal.value) for run in runs)
        assert not (tmp_path / "cal.csv").exists()

    def test_real_runs_of_other_tiles_are_refused(self, run_of):
        runs = [run_of("a"), run_of("b", place=1)]
        for run, serial in zip(runs, ("RIS-1", "RIS-2"), strict=True):
            head, _, rest = run.read_text().partition("\n")
            run.write_text(
                json.dumps(json.loads(head) | {"tiles": [serial], "synthetic": False}) + "\n" + rest
            )
        with pytest.raises(irsctl.InputError, match="RIS-1 and the other RIS-2"):
            joined(runs)

    def test_only_the_common_frequencies_are_kept(self, run_of, cli, tmp_path):
        runs = (
            run_of("a", span=(5.4e9, 5.6e9), points=3),
            run_of("b", place=1, span=(5.5e9, 5.7e9), points=3),
        )
        done = cli(
            "calibration", "fit", *runs, "-o", tmp_path / "cal.csv", "--no-coupling", "--json"
        )
        assert "share only 2" in done.json["warnings"][0]
        assert cli("calibration", "show", tmp_path / "cal.csv", "--json").json[
            "frequencies_hz"
        ] == [5.5e9, 5.6e9]

    def test_a_repeat_at_the_same_place_checks_nothing(self, run_of):
        result = joined([run_of("a"), run_of("b")])
        assert ("unchecked" in result.verdict, result.checks) == (True, [])

    def test_one_run_alone_gives_the_file_that_calibrate_wrote(self, run_of, tmp_path):
        joined([run_of("a")])
        assert (tmp_path / "cal.csv").read_text() == (tmp_path / "a.csv").read_text()

    def test_bad_lists_of_files_are_refused(self, run_of, cli, tmp_path):
        run, short = run_of("a"), tmp_path / "short.jsonl"
        short.write_text("".join(run.read_text().splitlines(True)[:20]))
        for files, words in [
            ([run, shutil.copy(run, tmp_path / "copy.jsonl")], "given twice"),
            ([run, tmp_path / "b.jsonl"], "no such run"),
            ([run, tmp_path / "a.csv"], "no measurement run"),
            ([run, short], "unfinished"),
            ([run] * 17, "1 to 16"),
        ]:
            done = cli("calibration", "fit", *files, "-o", tmp_path / "cal.csv")
            assert (done.status, words in done.err) == (2, True), done.err
        assert "different names" in cli("calibration", "fit", run, "-o", run).err
        assert "holds a run's readings" in cli("calibration", "fit", run, "-o", short).err

    def test_three_runs_of_three_boards_are_not_trusted(self, run_of):
        boards = SMALL | {"rows": 8, "columns": 8}
        result = joined([run_of(f"{n}", boards, n, f"sim://?seed={n}") for n in range(3)])
        assert (result.trusted, "disagree" in result.verdict) == (False, True)

    def test_a_run_of_mere_noise_is_left_out(self, run_of, tmp_path):
        with pytest.raises(irsctl.DeviceError, match="do not follow"):
            run_of("c", place=2, bench="sim://?noise_db=20")
        result = joined([run_of("a"), run_of("b", place=1), tmp_path / "c.run.jsonl"])
        assert (result.trusted, "c.run.jsonl is left out" in result.warnings[0]) == (True, True)

    @pytest.mark.parametrize("sample", ["run-1.jsonl", "run-2.jsonl"])
    def test_a_released_run_joins_a_new_one(self, sample, tmp_path):
        old = shutil.copy(SAMPLES / sample, tmp_path / "old.jsonl")
        header = json.loads(old.read_text().partition("\n")[0])
        hertz = header["frequencies_hz"]
        sweep = {"span": (hertz[0], hertz[-1]), "points": len(hertz)} if len(hertz) > 1 else {}
        with irsctl.open("sim://", header["surface"]) as irs:
            meter = irs.instrument("sim://", to=(40, 130), source=(20, 30), **sweep)
            new = irs.calibrate(meter, tmp_path / "new.csv", to=(40, 130), source=(20, 30))
        result = joined([old, tmp_path / "new.run.jsonl"])
        assert result.readings == new.readings + len(Run.load(old).values)
        assert len(result.checks) == 2
