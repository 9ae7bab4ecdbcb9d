"""Each process is killed and started again. The tile itself is asked at the end."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import (
    SAMPLES,
    daemon,
    eventually,
    held_by,
    needs,
    posix_only,
    serving,
    surface,
    tile_process,
    toml,
)

from irsctl.formats.native.surface_file import load_surface
from irsctl.sim.endpoints import PtyEndpoint
from irsctl.sim.line import Conditions, line_for

pytestmark = posix_only


@pytest.mark.parametrize("preset", ["demo", "open-source-ris"])
def test_a_tile_that_is_absent_then_killed_ends_in_the_last_confirmed_states(tmp_path, preset):
    link = tmp_path / "tile"
    with daemon(tmp_path, "--device", link, "--surface", preset, "--timeout", 1) as one:
        health = one.ok("health")
        assert (health["ok"], "no such port" in health["tiles"][0]["error"]) == (False, True)
        with tile_process(link, preset) as tile:
            eventually(lambda: one.ok("health")["ok"])
            confirmed = one.ok("steer", {"to": 25})["states"]
            link.unlink()  # as with a real unplug; another test may get the same pty next
            tile.kill()
        eventually(lambda: not one.ok("health")["ok"])
        status, answer = one.call("steer", {"to": -40})
        assert (status, str(link) in answer["error"]) == (503, True)
        with tile_process(link, preset):
            eventually(lambda: one.ok("health")["ok"])
            one.process.terminate()
            assert one.process.wait(20) == 0
            assert held_by(link, preset) == confirmed


def test_states_and_codebook_survive_sigkill_and_a_power_cycle_of_the_tile(tmp_path):
    link = tmp_path / "tile"
    with tile_process(link), daemon(tmp_path, "--device", link) as one:
        one.ok("codebook", {"directions": [10, 20, 30]})
        confirmed = one.ok("codebook/step", {"index": 1})["states"]
        one.process.kill()
    with tile_process(link):
        with daemon(tmp_path, "--device", link) as one:
            eventually(lambda: one.ok("health")["ok"])
            assert one.ok("state")["codebook"] == {"entries": 3, "index": 1}
        assert held_by(link) == confirmed


def test_a_tile_that_reboots_during_a_long_solve_is_restored_meanwhile(tmp_path, stack):
    line = line_for(load_surface("demo").surface, 0, Conditions(delay_s=0))
    (pty,) = stack.enter_context(serving(PtyEndpoint(line)))
    with ThreadPoolExecutor(1) as pool, daemon(tmp_path, "--device", pty) as one:
        one.ok("steer", {"to": 25})
        held = line.tile.outputs
        solve = pool.submit(one.call, "codebook", {"directions": [9] * 50, "low_sidelobes": True})
        for _ in range(2):  # the first may come before the solve starts
            line.reboot()
            eventually(lambda: line.tile.outputs == held)
        assert not solve.done()
        one.process.kill()


def test_state_files_that_differ_only_in_their_suffix_keep_their_own_codebooks(tmp_path):
    north, south = (("--state", tmp_path / name) for name in ("wall.north", "wall.south"))
    for state, directions in ((north, [10, 20]), (south, [-30, -40, -50])):
        with daemon(tmp_path, *state) as one:
            one.ok("codebook", {"directions": directions})
    with daemon(tmp_path, *north) as one:
        assert one.ok("codebook/step", {})["to"] == [10, 0]


def test_a_codebook_under_the_released_name_goes_only_to_its_own_daemon(tmp_path, write):
    described = "--surface", write("s.toml", toml(surface()))
    shutil.copy(SAMPLES / "codebook-1.json", tmp_path / "wall.codebook.json")
    saved = (SAMPLES / "daemon-state-1.jsonl").read_text()
    write("wall.south", saved.replace("0xFC003F", "0x123456"))
    for name in ("wall.south", "wall.new", "wall.new"):
        with daemon(tmp_path, *described, "--state", tmp_path / name) as one:
            assert one.ok("state")["codebook"]["entries"] == 0
    assert one.log.read_text().count("seems to be another daemon's") == 1
    write("wall.north", saved.replace('"index": 1', '"index": null'))  # which cannot vouch for it
    with daemon(tmp_path, *described, "--state", tmp_path / "wall.north") as one:
        assert one.ok("state")["codebook"]["entries"] == 2
        assert "may be that of" in one.ok("codebook/step", {})["warnings"][0]


@needs(sys.platform == "linux", "prlimit")
def test_with_a_full_disk_it_refuses_and_never_goes_back_to_older_states(tmp_path):
    import resource

    def limit_files(size):
        resource.prlimit(one.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    link, state = tmp_path / "tile", tmp_path / "state"
    with tile_process(link):
        with daemon(tmp_path, "--device", link, "--state", state) as one:
            for theta in (10, 20):
                confirmed = one.ok("steer", {"to": theta})["states"]
                limit_files(state.stat().st_size + 100)
                status, answer = one.call("steer", {"to": -40})
                assert (status, "nothing was changed" in answer["error"]) == (507, True)
                health = one.ok("health")
                assert (health["ok"], str(state) in health["error"]) == (False, True)
                assert one.ok("read", {})["states"] == confirmed
                if theta == 10:
                    limit_files(resource.RLIM_INFINITY)
                    eventually(lambda: one.ok("health")["ok"])
            one.process.kill()
        with daemon(tmp_path, "--device", link, "--state", state) as one:
            assert one.ok("read", {})["states"] == one.ok("state")["states"] == confirmed
