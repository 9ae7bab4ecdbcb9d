import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import SAMPLES, daemon, eventually, posix_only, simulator, surface, toml

import irsctl

pytestmark = posix_only


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with daemon(tmp_path_factory.mktemp("demo")) as running:
        yield running


def test_steer_answers_like_the_command_and_state_follows(demo, cli):
    expected = cli("steer", "--to", "30,0", "--to", "-10,5", "--source", "20,90", "--json").json
    answer = demo.ok("steer", {"to": [[30, 0], [-10, 5]], "source": [20, 90]})
    assert {key: answer[key] for key in expected} == expected
    state, pattern = demo.ok("state"), demo.ok("pattern?step_deg=5")
    assert state["states"] == demo.ok("read", {})["states"] == answer["states"]
    assert (state["ok"], state["gain_db"]) == (True, answer["gain_db"])
    assert pattern["gain_db"][6][0] == pytest.approx(answer["gain_db"], abs=0.01)
    assert eventually(lambda: f"200 version {answer['version']}," in demo.log.read_text())


@pytest.mark.parametrize(
    ("path", "body", "status", "field"),
    [
        ("steer", {"to": [[95, 0]]}, 422, "to"),
        ("steer", b'{"to": [[NaN, 0]]}', 422, "to"),
        ("steer", {}, 422, "to"),
        ("steer", {"to": 0, "frequency_hz": 1e13}, 422, "frequency_hz"),
        ("steer", {"to": [[0, 0]] * 33}, 422, "to"),
        ("steer", {"to": 0, "weights": [1, 2]}, 422, "weights"),
        ("steer", {"to": 0, "calibration": "cal.csv"}, 422, "calibration"),
        ("steer", {"to": 0, "device": "COM1"}, 422, "device"),
        ("steer", b"{", 400, None),
        ("steer", b"[" * 100_000, 400, None),
        ("steer", [1], 400, None),
        ("apply", {"states": [[2] * 30] * 30}, 422, "states"),
        ("apply", {"states": "README.md"}, 422, "states"),
        ("apply", {"states": {"a": None}}, 422, "states"),
        ("apply", {"states": [[10**40] * 30] * 30}, 422, "states"),
        ("codebook", {"directions": [0] * 10_001}, 422, "directions"),
        ("codebook", {"codebook": {"entries": [{}] * 10_001}}, 422, "codebook"),
        ("codebook", {"patterns": ["0x1"]}, 422, "patterns"),
        ("codebook", {"codebook": {"irsctl": "codebook"}}, 422, "format"),
        ("calibration/reload", {"path": "x"}, 422, "path"),
        ("pattern?step_deg=0.01", None, 422, "step_deg"),
        ("pattern?step_deg=nan", None, 422, "step_deg"),
        ("pattern?step=5", None, 422, "step"),
        ("nothing", None, 404, None),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_request_names_its_field_and_changes_nothing(demo, path, body, status, field):
    before = demo.ok("state")["version"]
    got, answer = demo.call(path, body)
    assert (got, answer.get("field")) == (status, field), answer
    assert demo.ok("state")["version"] == before


def test_a_large_body_is_refused_before_it_is_sent(demo):
    assert demo.call("apply", b"", Content_Length="9000000")[0] == 413


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
        ({"Content_Type": "text/plain"}, 415),
        ({"Host": "localhost:80", "Origin": "http://localhost:80"}, 200),
    ],
    ids=str,
)
def test_a_page_from_elsewhere_cannot_steer(demo, headers, status):
    assert demo.call("steer", {"to": 5}, **headers)[0] == status


def test_a_token_guards_every_route(tmp_path, cli, monkeypatch):
    monkeypatch.delenv("IRSCTL_TOKEN", raising=False)
    assert "needs a token" in cli("serve", "--host", "0.0.0.0").err
    with daemon(tmp_path, token="secret") as guarded, guarded.connection() as connection:
        connection.request("GET", "/openapi.json")
        routes = json.load(connection.getresponse())["paths"]
        assert (
            "to"
            in routes["/v1/steer"]["post"]["requestBody"]["content"]["application/json"]["schema"][
                "properties"
            ]
        )
        for route in routes.keys() - {"/v1/health"}:
            body = {} if "post" in routes[route] else None
            for header in ({}, {"Authorization": "Bearer secre"}, {"Authorization": "Bearer é"}):
                assert guarded.call(route.removeprefix("/v1/"), body, **header)[0] == 401
        assert (len(routes), guarded.ok("health")) == (22, {"ok": True})
        with pytest.raises(irsctl.InputError, match="token"):
            irsctl.connect(guarded.url)
        with irsctl.connect(guarded.url, token="secret") as irs:
            assert irs.steer(to=10).gain_db < 0
    assert "secret" not in guarded.log.read_text()


def test_the_stream_has_each_change_in_order(demo):
    with demo.connection() as connection:
        connection.request("GET", "/v1/events")
        events = (json.loads(line[6:]) for line in connection.getresponse() if line[:5] == b"data:")
        assert next(events)["version"] == demo.ok("state")["version"]
        answers = [demo.ok("steer", {"to": theta}) for theta in (11, 12, 13)]
        assert [next(events)["states"] for _ in answers] == [one["states"] for one in answers]


def test_the_65th_stream_is_refused_until_one_closes(tmp_path, stack):
    def open_stream():
        connection = stack.enter_context(one.connection())
        connection.request("GET", "/v1/events")
        return connection

    one = stack.enter_context(daemon(tmp_path))
    streams = [open_stream() for _ in range(65)]
    statuses = [stream.getresponse().status for stream in streams]
    assert sorted(statuses) == [200] * 64 + [429]
    streams[statuses.index(200)].close()
    eventually(lambda: open_stream().getresponse().status == 200)


def test_codebooks_load_in_three_ways_and_step(tmp_path, write):
    with daemon(
        tmp_path, "--surface", write("s.toml", toml(surface())), "--frequency", "3.1GHz"
    ) as one:
        assert one.call("codebook/step", {})[0] == 409
        one.ok("codebook", {"directions": [-20, [40, 90]], "source": 10})
        assert [one.ok("codebook/step", {})["index"] for _ in range(3)] == [0, 1, 0]
        assert one.ok("state")["gain_db"] == one.ok("steer", {"to": -20, "source": 10})["gain_db"]
        saved = json.loads((SAMPLES / "codebook-1.json").read_text())
        assert "frequency_hz was" in one.ok("codebook", {"codebook": saved})["warnings"][0]
        one.ok("codebook", {"patterns": ["0x000000", [[1] * 6] * 4]})
        assert one.ok("codebook/step", {"index": 1})["states"] == [[1] * 6] * 4
        assert one.call("codebook/step", {"index": 2})[1]["field"] == "index"


def test_a_bad_new_calibration_leaves_the_old_one_in_use(tmp_path, write):
    table = write("cal.csv", "state,re,im\n0,1,0\n1,-1,0")
    with daemon(tmp_path, "--calibration", table) as one, irsctl.connect(one.url) as irs:
        table.write_text("state,re,im\n0,0.5,0\n1,nan,0")
        status, answer = one.call("calibration/reload", {})
        assert (status, "old one stays" in answer["error"]) == (422, True)
        assert irs.steer(to=0).gain_db == pytest.approx(0)
        table.write_text("state,re,im\n0,0.5,0\n1,-0.5,0")
        one.ok("calibration/reload", {})
        assert irs.solve(to=0).gain_db == pytest.approx(-6.02, abs=0.01)
        assert (
            irs.steer(to=0).gain_db == one.ok("state")["gain_db"] == pytest.approx(-6.02, abs=0.01)
        )


def test_a_script_moves_to_the_daemon_by_one_line(demo):
    def script(irs):
        beam = irs.steer(to=[(30, 0), (0, 0)], source=(-20, 0), frequency_hz=5.6e9)
        results = [irs.shape, irs.simulated, irs.tiles(), beam.gains_db, beam.gap_db, beam.warnings]
        irs.apply(1 - beam.states)
        irs.store(book := irs.codebook([5, 15]))
        irs.recall(1)
        steps = irs.sweep(book, lambda: irs.read_states().tolist())
        with pytest.raises(irsctl.InputError, match="theta is 99"):
            irs.steer(99)
        return [*results, [step.reading for step in steps], beam.pattern().metrics()]

    with irsctl.open("sim://") as local, irsctl.connect(demo.url) as remote:
        assert script(remote) == script(local)


def test_sixteen_clients_each_get_their_own_answer(tmp_path):
    """benchmarks/daemon.py is the long version."""
    thetas = np.linspace(-60, 60, 320).tolist()
    with simulator() as (tile,):
        with daemon(tmp_path, "--device", tile) as one, ThreadPoolExecutor(16) as pool:
            answers = list(pool.map(lambda theta: one.ok("steer", {"to": [theta, 20]}), thetas))
        with irsctl.open(tile) as irs:
            book = irs.codebook([(theta, 20) for theta in thetas])
            assert [answer["states"] for answer in answers] == book.states.tolist()
            assert irs.read_states().tolist() == max(answers, key=lambda a: a["version"])["states"]


def test_a_full_queue_refuses_while_health_and_state_still_answer(tmp_path):
    with daemon(tmp_path) as one, ThreadPoolExecutor(90) as pool:
        slow = {"to": [[theta, 7 * theta] for theta in range(10, 70, 5)]}
        statuses = [pool.submit(one.call, "steer", slow) for _ in range(80)]
        eventually(lambda: one.ok("health")["queued"] == 64)
        assert one.ok("state")["ok"]
        eventually(lambda: any(future.done() and future.result()[0] == 429 for future in statuses))
        eventually(lambda: sum(future.done() for future in statuses) >= 15)
        eventually(lambda: any(future.done() and future.result()[0] == 200 for future in statuses))
        one.process.terminate()
        assert {future.result()[0] for future in statuses} == {200, 429, 503}
        assert one.process.wait(30) == 0


def test_state_format_1_opens_whole(tmp_path, write):
    state = shutil.copy(SAMPLES / "daemon-state-1.jsonl", tmp_path / "s.jsonl")
    shutil.copy(SAMPLES / "codebook-1.json", tmp_path / "s.codebook.json")
    with daemon(tmp_path, "--surface", write("s.toml", toml(surface())), "--state", state) as one:
        assert one.ok("read", {})["states"] == [[1] * 6, [0] * 6, [0] * 6, [1] * 6]
        assert one.ok("state")["request"] == {"to": [[30, 90]]}
        assert one.ok("codebook/step", {})["index"] == 0


def test_two_daemons_never_share_a_state_file(tmp_path, cli):
    with daemon(tmp_path, "--state", tmp_path / "s.jsonl"):
        assert "another daemon uses it" in cli("serve", "--state", tmp_path / "s.jsonl").err
    with daemon(tmp_path) as first:
        first.ok("steer", {"to": 20})
        with daemon(tmp_path) as second:
            assert not np.any(second.ok("state")["states"])


def test_another_file_is_not_taken_for_the_state(cli, write):
    for content, message in [
        ("notes", "not a daemon's state"),
        ((SAMPLES / "daemon-state-1.jsonl").read_text(), "another shape"),
    ]:
        state = write("s.jsonl", content)
        assert message in cli("serve", "--state", state).err
        assert state.read_text() == content


def test_the_client_ignores_keys_that_a_later_daemon_adds(tmp_path, write, mocker):
    def with_more_keys(pairs):
        return dict(pairs) | {"added_later": 1}

    described = toml(surface(tiles=[{"rotation": 180}])).replace(
        "\n[[tiles]]", "prephase = { fraction = 0.5 }\n[[tiles]]"
    )
    with daemon(tmp_path, "--surface", path := write("s.toml", described)) as one:
        later = mocker.patch("irsctl.client.json", wraps=json)
        later.loads = lambda data: json.loads(data, object_pairs_hook=with_more_keys)
        with irsctl.connect(one.url) as remote, irsctl.open("sim://", path) as local:
            assert remote.tiles() == local.tiles()
            assert remote.steer(20).gain_db == local.steer(20).gain_db
