"""Jobs in a real daemon, against the same calls in Python."""

import csv
import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import numpy as np
import pytest
from helpers import SAMPLES, daemon, eventually, held_by, posix_only, tile_process
from job_client import RECEIVER, SURFACE, feed, level_db, s21, start, surface_options

import irsctl
from irsctl.daemon.jobs import folder as job_folder

pytestmark = [posix_only, pytest.mark.filterwarnings("ignore::irsctl.IrsWarning")]
CALIBRATE = {"to": RECEIVER, "coupling": False}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    with daemon(folder, *surface_options(folder)) as one:
        yield one


@pytest.fixture
def one(shared):
    """A daemon without an instrument, which is left without a job."""
    yield shared
    if job := shared.ok("state")["job"]:
        shared.ok(f"jobs/{job['id']}/cancel", {})


@pytest.fixture
def irs():
    with irsctl.open("sim://", SURFACE) as opened:
        yield opened


def download(daemon, job, name):
    with urlopen(f"{daemon.url}/v1/jobs/{job['id']}/files/{name}", timeout=30) as answer:
        return answer.read().decode()


def ended(daemon, job):
    eventually(lambda: daemon.ok(f"jobs/{job['id']}")["status"] not in ("running", "waiting"))
    return daemon.ok(f"jobs/{job['id']}")


@pytest.mark.parametrize(
    ("kind", "keys", "measure"),
    [
        ("find", {"budget": 24, "seed": 3}, level_db),
        ("find", {"unit": "mW", "discard": 1, "budget": 40}, lambda states: abs(s21(states)) ** 2),
        ("optimize", {"budget": 60, "seed": 2}, s21),
        ("steer", {"to": RECEIVER}, level_db),
    ],
)
def test_a_clients_job_ends_as_the_python_call_does(one, irs, kind, keys, measure):
    job = feed(one, start(one, kind, **keys), measure)
    expected = getattr(irs, kind)(measure=lambda: measure(irs.read_states()), **keys)
    assert (job["status"], job["simulated"]) == ("done", True)
    assert job["result"]["measured_db"] == pytest.approx(expected.measured_db)
    assert job["result"]["states"] == expected.states.tolist() == one.ok("read", {})["states"]
    assert one.ok("state")["states"] == job["result"]["states"]
    assert one.ok(f"jobs/{job['id']}") == job


def test_a_sweep_takes_a_list_or_the_loaded_codebook_and_keeps_its_log(one, irs):
    job = feed(one, start(one, "sweep", steps=[10, [20, 90]]), s21)
    expected = [s21(states) for states in irs.codebook([10, (20, 90)]).states]
    steps = job["result"]["steps"]
    assert [complex(*step["reading"].values()) for step in steps] == expected
    rows = list(csv.DictReader(download(one, job, "log.csv").splitlines()))
    assert [(float(row["reading_re"]), row["verified"]) for row in rows] == [
        (value.real, "1") for value in expected
    ]
    assert json.loads(download(one, job, "log.csv.json"))["procedure"] == "sweep"
    one.ok("codebook", {"to_azel": [-10, 0, 10]})
    plain = ended(one, one.ok("jobs", {"kind": "sweep", "log": False}))
    assert ([step["reading"] for step in plain["result"]["steps"]], plain["files"]) == (
        [None] * 3,
        [],
    )
    assert [kept["id"] for kept in one.ok("jobs")["jobs"][:2]] == [plain["id"], job["id"]]


def test_tracking_goes_on_until_it_is_cancelled_and_leaves_its_beam(one):
    job = feed(one, start(one, "track"), most=60)
    assert job["progress"]["last"]["to"] == pytest.approx(RECEIVER, abs=4)
    assert one.ok("state")["request"]["to"][0] == pytest.approx(RECEIVER, abs=4)
    latest = one.ok("readings")["readings"][-5:]
    assert np.ptp([one["level_db"] - one["gain_db"] for one in latest]) < 3
    cancelled = one.ok(f"jobs/{job['id']}/cancel", {})
    assert (cancelled["status"], cancelled["result"]["status"]) == ("cancelled", "tracking")
    assert one.ok("read", {})["states"] == job["states"]


def test_a_job_has_the_tiles_alone_and_cancelling_restores_the_beam(one):
    beam, job = one.ok("steer", {"to": 30}), start(one, "find")
    others = {"steer": {"to": 5}, "read": {}, "calibration/reload": {}, "jobs": {"kind": "sweep"}}
    for path, body in others.items():
        status, answer = one.call(path, body)
        assert (status, answer["job"]["id"], job["id"] in answer["error"]) == (409, job["id"], True)
    assert (one.ok("health")["ok"], one.ok("state")["states"]) == (True, job["states"])
    with pytest.raises(irsctl.InputError, match="has the tiles"):
        irsctl.connect(one.url)
    assert one.ok(f"jobs/{job['id']}/cancel", {})["status"] == "cancelled"
    assert one.ok("read", {})["states"] == beam["states"]
    assert one.ok("state")["gain_db"] == beam["gain_db"]
    assert one.call(f"jobs/{job['id']}/reading", {"value": -40})[0] == 409


def test_a_long_dwell_does_not_delay_cancelling(one):
    job = one.ok("jobs", {"kind": "sweep", "steps": [0, 10], "dwell_s": 3000})
    assert one.ok(f"jobs/{job['id']}/cancel", {})["status"] == "cancelled"


def test_a_silent_client_loses_its_job(one):
    job = ended(one, start(one, "find", timeout_s=0.1))
    assert (job["status"], "no reading within 0.1 s" in job["error"]) == ("failed", True)
    one.ok("steer", {"to": 5})


def test_a_repeated_or_stale_reading_never_counts(one):
    job = start(one, "sweep", steps=[0, 10, 20])
    path, first = f"jobs/{job['id']}/reading", {"value": -1, "step": job["step"]}
    with ThreadPoolExecutor(4) as pool:
        statuses = sorted(
            status for status, _ in pool.map(lambda _: one.call(path, first), range(4))
        )
    assert statuses == [200, 409, 409, 409]
    assert one.call(path, {"value": -1})[0] == 409  # this client numbers its readings
    for value in (
        None,
        "12",
        [],
        float("nan"),
        9.9e37,
        {"re": 1},
        True,
        [1, 2],
        {"re": 1, "im": 0},
    ):
        assert one.call(path, {"value": value, "step": job["step"] + 1})[0] == 422
    for step in (1, 2):
        done = one.ok(path, {"value": -1 - step, "step": job["step"] + step})
    assert [step["reading"] for step in done["result"]["steps"]] == [-1, -2, -3]


def test_equal_readings_without_a_step_are_counted_with_a_warning(one):
    done = feed(one, start(one, "sweep", steps=[0, 10]), lambda _: -41.2)
    assert (done["status"], "same value and no step" in done["warnings"][0]) == ("done", True)


def test_a_dead_receiver_is_named(one):
    assert "never changes" in feed(one, start(one, "find"), lambda _: 0j)["error"]


def test_a_reading_that_is_sent_again_after_a_lost_answer_does_not_count(one):
    job = start(one, "sweep", steps=[0, 10], settle_s=0.3)
    path, body = f"jobs/{job['id']}/reading", '{"value": -1}'
    host, port = one.url.removeprefix("http://").split(":")
    with socket.create_connection((host, port)) as impatient:
        head = f"POST /v1/{path} HTTP/1.1\r\nHost: {host}\r\nContent-Type: application/json\r\n"
        impatient.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        eventually(lambda: one.ok("state")["job"]["progress"]["done"] == 2)
    eventually(lambda: one.ok("state")["job"]["status"] == "waiting")
    assert one.call(path, {"value": -3})[0] == 409
    job = one.ok(f"jobs/{job['id']}")  # which might have been another client's request
    assert one.call(path, {"value": -1})[0] == 409
    done = feed(one, job, lambda _: -2)
    assert [step["reading"] for step in done["result"]["steps"]] == [-1, -2]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": "dance"}, "kind"),
        ({"kind": "find", "readings": None}, "has no instrument"),
        ({"kind": "find", "budgett": 9}, "Did you mean 'budget'"),
        ({"kind": "find", "budget": 2}, "budget"),
        ({"kind": "find", "log": "log.csv"}, "log"),
        ({"kind": "find", "instrument": "sim://"}, "names no file"),
        ({"kind": "calibrate", "to": 30, "output": "cal.csv"}, "names no file"),
        ({"kind": "calibrate", "to": 30, "run": "a.run.jsonl"}, "names no file"),
        ({"kind": "calibrate"}, "receiver's position"),
        ({"kind": "sweep", "steps": "book.json"}, "names no file"),
        ({"kind": "sweep", "steps": ["book.json"]}, "book.json"),
        ({"kind": "sweep", "random": 50_000}, "limit is 10000"),
        ({"kind": "sweep", "random": "50000"}, "limit is 10000"),
        ({"kind": "calibrate", "to": 30, "frequencies_hz": [[1, [2]]]}, "frequencies_hz"),
        ({"kind": "find", "unit": "\ud800"}, "surrogates"),
        ({"kind": "steer", "to": [[10, 0], [20, 0]]}, "one plain beam"),
    ],
)
def test_a_bad_request_starts_no_job(one, keys, words):
    before = one.ok("state"), one.ok("jobs")
    status, answer = one.call("jobs", {"readings": "client"} | keys)
    assert (status, words in answer["error"]) == (422, True), answer
    assert (one.ok("state"), one.ok("jobs")) == before


def test_only_a_jobs_own_files_are_served(one):
    job = feed(one, start(one, "sweep", steps=[0]))
    for path in ("jobs/7", "jobs/7/files/log.csv", f"jobs/{job['id']}/files/job.json"):
        assert one.call(path)[0] == 404
    assert one.call(f"jobs/{job['id']}/use", {})[0] == 409
    assert one.call(f"jobs/{job['id']}/resume", {})[0] == 409


def test_a_flat_list_of_states_is_latched_with_a_warning(one):
    grid = np.arange(48).reshape(6, 8) % 3
    answer = one.ok("apply", {"states": grid.ravel().tolist()})
    assert (answer["states"], "transposed" in answer["warnings"][0]) == (grid.tolist(), True)
    assert "transposed" in one.ok("codebook", {"patterns": [grid.ravel().tolist()]})["warnings"][0]
    for plain in (grid.tolist(), [1] * 48):
        assert one.ok("apply", {"states": plain})["warnings"] == []


def test_a_calibration_resumes_after_a_kill_and_stays_in_use(tmp_path, irs):
    options = surface_options(tmp_path)
    with daemon(tmp_path, *options) as first:
        cut_short = feed(first, start(first, "calibrate", **CALIBRATE), s21, most=50)
        first.process.kill()
        first.process.wait(10)
    with daemon(tmp_path, *options) as second:
        path = f"jobs/{cut_short['id']}"
        eventually(lambda: second.ok("state")["job"])
        for stale in ({"value": 0}, {"value": 0, "step": cut_short["step"]}):
            assert second.call(f"{path}/reading", stale)[0] == 409
        job = start(second, "calibrate", **CALIBRATE)
        assert (job["id"], job["progress"]["done"] >= 49) == (cut_short["id"], True)
        job = feed(second, job, s21, most=20)
        second.ok(f"{path}/cancel", {})
        job = feed(second, second.ok(f"{path}/resume", {}), s21)
        expected = irs.calibrate(lambda: s21(irs.read_states()), tmp_path / "cal.csv", **CALIBRATE)
        assert (job["result"]["readings"], job["result"]["trusted"]) == (expected.readings, True)
        (tmp_path / "theirs.csv").write_text(download(second, job, "calibration.csv"))
        own = second.ok("steer", {"to": 10})["calibration"]
        used = second.ok(f"{path}/use", {})["calibration"]
        irs.load_calibration(tmp_path / "theirs.csv")
        assert second.ok("steer", {"to": 10})["gain_db"] == pytest.approx(irs.solve(10).gain_db)
    with daemon(tmp_path, *options) as third:
        assert third.ok("steer", {"to": 10})["calibration"] == used != own
        assert third.ok(path)["result"] == job["result"]
    next(tmp_path.rglob("calibration.csv")).unlink()
    with daemon(tmp_path, *options) as fourth:
        beam = fourth.ok("steer", {"to": 10})
        assert (beam["calibration"], "cannot be read" in beam["warnings"][-1]) == (own, True)
        assert fourth.ok("calibration/reload", {})["calibration"] == own
        assert fourth.ok("health")["warnings"] == []


def test_a_shutdown_fails_a_search_and_keeps_the_beam_from_before(tmp_path, stack):
    stack.enter_context(tile_process(link := tmp_path / "tile"))
    with daemon(tmp_path, "--device", link) as first:
        beam, job = first.ok("steer", {"to": 20}), start(first, "find")
    assert held_by(link) == beam["states"]
    with daemon(tmp_path, "--device", link) as second:
        assert "daemon was stopped" in second.ok(f"jobs/{job['id']}")["error"]


def test_a_replug_while_a_job_waits_shows_in_the_health_and_spoils_that_reading(tmp_path):
    link = tmp_path / "tile"
    with daemon(tmp_path, "--device", link) as one:
        with tile_process(link):
            eventually(lambda: one.ok("health")["ok"])
            job = start(one, "sweep", steps=[20])
        with tile_process(link):
            eventually(lambda: not one.ok("health")["ok"])
            again = feed(one, job, lambda _: -1, most=1)
            assert (again["states"], one.ok("health")["ok"]) == (job["states"], True)
            assert feed(one, again, lambda _: -2)["result"]["steps"][0]["reading"] == -2


@pytest.mark.parametrize("captures", ["", "dwell_s = 0.002\n"], ids=["single", "captures"])
def test_the_set_up_files_instrument_and_source_serve_a_job(tmp_path, write, captures):
    surface_options(tmp_path)
    text = (
        'surface = "mine.toml"\nsource = [-20, 0]\n[instrument]\naddress = "sim://?static_db=-20"\n'
    )
    with daemon(tmp_path, "--setup", write("irsctl.toml", text + captures), "--to", "25,40") as one:
        job = ended(one, one.ok("jobs", {"kind": "find", "budget": 20}))
        assert job["result"]["to"] == pytest.approx(RECEIVER, abs=5), job
        assert one.ok("measure", {})["level_db"] == pytest.approx(
            job["result"]["measured_db"], abs=1
        )
        assert one.call(f"jobs/{job['id']}/reading", {"value": 0})[0] == 409
        assert len(one.ok("readings")["readings"]) == 21


def test_an_absent_instrument_fails_the_job_and_frees_the_tiles(tmp_path):
    with daemon(tmp_path, "--measure", "false") as one:
        job = ended(one, one.ok("jobs", {"kind": "find"}))
        assert (job["status"], "failed with status 1" in job["error"]) == ("failed", True)
        assert one.call("measure", {})[0] == 503
        one.ok("steer", {"to": 5})


def test_a_single_reading_needs_the_tiles_to_hold_their_states(tmp_path):
    with daemon(tmp_path, "--device", tmp_path / "absent", "--measure", "echo -41.2") as one:
        assert one.call("measure", {})[0] == 503
        with tile_process(tmp_path / "absent"):
            assert one.ok("measure", {})["level_db"] == -41.2


def test_jobs_and_their_files_need_the_token(tmp_path):
    with daemon(tmp_path, token="secret") as one:
        request, token = {"kind": "sweep", "steps": [0]}, {"Authorization": "Bearer secret"}
        path = f"jobs/{one.ok('jobs', request, **token)['id']}"
        for route, body in [
            ("jobs", request),
            (f"{path}/cancel", {}),
            (f"{path}/files/log.csv", None),
        ]:
            assert one.call(route, body)[0] == 401
            assert one.call(route, body, **token, Origin="http://elsewhere.example")[0] == 403
        assert one.ok("health").keys() == {"ok"}


def test_the_oldest_jobs_make_room_and_calibrations_go_last(tmp_path, monkeypatch):
    folder, ids = job_folder.JobFolder(tmp_path), []
    for name in [job_folder.RUN] * 3 + [job_folder.LOG] * 4:
        ids.append(folder.new_id())
        folder.save(ids[-1], job_folder.Record(request={}, job={}))
        (tmp_path / ids[-1] / name).write_bytes(bytes(1000))
    folder.note_in_use(ids[0], "own")
    monkeypatch.setattr(job_folder, "MAX_OTHERS", 3)
    folder.make_room("new")
    assert folder.ids() == ids[:3] + ids[4:]
    monkeypatch.setattr(job_folder, "MAX_BYTES", job_folder.MAX_JOB_BYTES + 2500)
    folder.make_room("new")
    assert folder.ids() == [ids[0], ids[2]]
    assert folder.calibration_in_use("own") == tmp_path / ids[0] / "calibration.csv"
    assert folder.calibration_in_use("another") is None


def test_the_stored_samples_open(tmp_path):
    job = json.loads((SAMPLES / "daemon-job-1.json").read_text())["job"]
    (tmp_path / job["id"]).mkdir()
    shutil.copy(SAMPLES / "daemon-job-1.json", tmp_path / job["id"] / "job.json")
    shutil.copy(SAMPLES / "daemon-calibration-1.json", tmp_path / "in-use.json")
    folder = job_folder.JobFolder(tmp_path)
    assert folder.load(job["id"]).job == job
    assert folder.calibration_in_use("own").parent.name == job["id"]
