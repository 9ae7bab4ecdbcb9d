"""The daemon with a user's own channels, absent elements, and a source behind the surface."""

import numpy as np
import pytest
from helpers import daemon, posix_only, surface, toml
from job_client import CHANNEL, SURFACE, feed, level_db, start, surface_options
from oracles import best_by_every_tie, db

import irsctl

pytestmark = posix_only
BEST_DB = db(best_by_every_tie(CHANNEL.reshape(-1, 1) * 1j ** np.arange(4), 3 + 2j))


def parts(values):
    return {"re": np.asarray(values).real.tolist(), "im": np.asarray(values).imag.tolist()}


def test_channels_come_as_numbers_and_never_as_a_file(tmp_path):
    np.savez(path := tmp_path / "link.npz", channels=CHANNEL, direct=3 + 2j)
    with daemon(tmp_path, *surface_options(tmp_path), "--source", "10,0") as one:
        for channels in [
            parts(CHANNEL),
            [[parts(value) for value in row] for row in CHANNEL],
            {"to_elements": parts(CHANNEL**2), "from_elements": parts(1 / CHANNEL)},
        ]:
            answer = one.ok("steer", {"channels": channels, "direct": parts(3 + 2j)})
            assert [answer["gain_db"], level_db(answer["states"]) + 60] == pytest.approx(
                [BEST_DB] * 2
            )
        state = one.ok("state")
        assert (state["states"], state["gain_db"]) == (answer["states"], answer["gain_db"])
        assert not state["request"]
        assert not (answer.keys() | state.keys()) & {"rcs_dbsm", "source", "grating_lobes"}
        two = {"channels": parts([CHANNEL, CHANNEL[::-1]]), "fair": True}
        with irsctl.open("sim://", SURFACE) as irs:
            assert one.ok("steer", two)["gains_db"] == irs.solve(**two).gains_db

        for body, field in [
            ({"channels": str(path)}, "channels"),
            ({"channels": parts(CHANNEL), "direct": str(path)}, "direct"),
            ({"channels": parts(CHANNEL.T)}, "channels"),
            ({"channels": [parts(CHANNEL)] * 2}, "channels"),
            ({"channels": parts(CHANNEL), "to": [30, 0]}, "to"),
        ]:
            status, refusal = one.call("steer", body)
            assert (status, refusal["field"]) == (422, field)
        job = {"kind": "steer", "readings": "client", "channels": str(path)}
        assert "names no file" in one.call("jobs", job)[1]["error"]

        aligned = feed(one, start(one, "steer", channels=parts(1j**0.5 * CHANNEL)))
        assert aligned["result"]["measured_db"] + 60 == pytest.approx(BEST_DB, abs=0.1)
        with irsctl.connect(one.url) as irs:
            irs.steer(channels=path)
        assert level_db(one.ok("state")["states"]) + 60 == pytest.approx(BEST_DB)


def test_a_round_transmissive_surface_is_served(tmp_path, write):
    described = surface(3, 3, absent=[[0, 0], [2, 2]], transmissive=True)
    request = {"to": [20, 0], "source_point": [0.1, 0, -0.5]}
    with irsctl.open("sim://", described) as irs:
        expected = irs.solve(**request)
    with daemon(tmp_path, "--surface", write("lens.toml", toml(described))) as one:
        assert one.ok("steer", request)["gain_db"] == expected.gain_db
        assert one.ok("apply", {"states": [[1] * 3] * 3})["states"][0] == [0, 1, 1]
        assert "absent" in one.call("toggle", {"row": 2, "column": 2})[1]["error"]
        in_front = {"states": [[0] * 3] * 3, "aim": {"to": 0, "source_point": [0, 0, 1]}}
        assert one.call("apply", in_front)[1]["field"] == "source_point"
        assert one.call("calibration?format=2")[0] == 409  # that client would ignore `absent`
        with irsctl.connect(one.url) as irs:
            assert irs.steer(**request).gain_db == expected.gain_db
            assert (irs.read_states() == expected.states).all()
