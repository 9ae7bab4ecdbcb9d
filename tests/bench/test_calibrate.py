import json
import shutil
import socket
import time
from itertools import islice
from random import Random

import numpy as np
import pytest
from helpers import SAMPLES, posix_only, running_irsctl, simulator, surface, toml
from oracles import LIGHT, positions, random_complex

import irsctl
from irsctl.estimate.calibration.plan import block_length, orthogonal_states

ENDS = {"source_point": (-0.5, 0, 1.5), "to_point": (0.8, 0.2, 1.5)}
FLAGS = ["--source-point=-0.5,0,1.5", "--to-point=0.8,0.2,1.5"]


def reflections_in(path, described, frequency_hz=None):
    with irsctl.open("sim://", described, path, frequency_hz=frequency_hz) as irs:
        return irs.reflections.reshape(-1, irs.reflections.shape[-1])


def differences(reflections):
    return reflections - reflections.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("lines", [1, 11, 24, 100])
def test_a_block_of_patterns_is_orthogonal(lines):
    count = block_length(lines)
    signs = 1 - 2 * np.array([*islice(orthogonal_states(lines, 2, Random(0).random), count)])
    with_static = np.c_[np.ones(count), signs]
    assert np.array_equal(with_static.T @ with_static, count * np.eye(lines + 1))


@pytest.mark.parametrize(
    ("states", "keys"), [(2, {}), (3, {}), (5, {"prephase": {"fraction": 0.5}})]
)
def test_a_users_function_calibrates_any_number_of_states(states, keys, tmp_path):
    """The link is worked out here, with a static path and a drifting cable."""
    rng, frequencies = np.random.default_rng(0), np.array([2.9e9, 3.1e9])
    described = surface(8, 8, states=states, **keys)
    truth = reflections_in(None, described) * (1 + 0.15 * random_complex(rng, 64, states))
    points = positions(8, 8, [0.05, 0.05])
    there, back = (np.linalg.norm(end - points, axis=1) for end in ENDS.values())
    path = np.exp(-2j * np.pi * np.outer(frequencies, there + back) / LIGHT) / (there * back)
    drift = iter(np.exp(1j * np.linspace(0, 1, 2000)))
    with irsctl.open("sim://", described) as irs:

        def s21():
            return 1e-3j * next(drift) * (20 + path @ truth[range(64), irs.read_states().ravel()])

        result = irs.calibrate(s21, tmp_path / "cal.csv", frequencies_hz=frequencies, **ENDS)
    assert result.held_out_error_db < -35
    assert result.suspected_dead == []
    assert result.drift_deg == pytest.approx(np.degrees(result.readings / 2000), rel=0.05)
    for frequency in frequencies:
        found = differences(reflections_in(tmp_path / "cal.csv", described, frequency))
        scale = np.vdot(differences(truth), found) / np.vdot(differences(truth), differences(truth))
        assert scale == pytest.approx(1, abs=0.07)
        np.testing.assert_allclose(found, scale * differences(truth), atol=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_the_noisy_bench_gives_every_dead_element_and_nearly_the_best_beams(seed, tmp_path):
    described, directions = surface(16, 16), [(t, p) for t in range(-60, 61, 10) for p in (0, 60)]
    with irsctl.open("sim://", described) as irs:
        bench = irs.instrument(f"sim://?seed={seed}", **ENDS)
        result = irs.calibrate(bench, tmp_path / "cal.csv", **ENDS)
    assert bench.readings == result.readings <= 2.5 * 256
    assert [16 * row + column for row, column in result.suspected_dead] == bench.dead.tolist()
    assert -22 < result.held_out_error_db < -15
    found, truth = (
        differences(r) for r in (reflections_in(tmp_path / "cal.csv", described), bench.truth(3e9))
    )
    error = found - truth * np.vdot(truth, found) / np.vdot(truth, truth)
    assert np.std(error) == pytest.approx(result.uncertainty, rel=0.2)
    with (
        irsctl.open("sim://", described, bench.truth(3e9)) as real,
        irsctl.open("sim://", described, tmp_path / "cal.csv") as irs,
    ):
        reached = [real.pattern(irs.solve(to).states).gain_db(*to) for to in directions]
        assert np.median(np.subtract(real.codebook(directions).gains_db, reached)) < 0.25


def test_the_common_part_comes_from_the_unit_cell(tmp_path):
    cell, described = [0.9, 0.5j], surface(groups="columns")
    with irsctl.open("sim://", described, cell) as irs:
        bench = irs.instrument("sim://?spread_deg=0&dead=0&noise_db=-80&drift_deg=0", to=20)
        irs.calibrate(bench, tmp_path / "cal.csv", to=20)
    np.testing.assert_allclose(
        reflections_in(tmp_path / "cal.csv", described), [cell] * 24, atol=1e-3
    )


@pytest.mark.parametrize("kind", ["keysight", "rs", "nanovna"])
def test_each_instrument_reads_the_bench_through_its_own_commands(kind, cli, write, tmp_path):
    described = write("s.toml", toml(surface()))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flaws = "spread_deg=0&dead=0.1&noise_db=-60&drift_deg=0&wild=0"
    bench = ["--bench", f"{kind}?{flaws}", "--bench-port", port, *FLAGS]
    with simulator("--surface", described, *bench, tiles=2) as (tile, instrument):
        assert f":{port}" in instrument
        links = ["--surface", described, "--device", tile, "--instrument", instrument]
        sweep = ["--span", "2.9GHz,3.1GHz", "--points", 3]
        measure = ["calibration", "measure", *links, *sweep, *FLAGS, "-o", tmp_path / "cal.csv"]
        result = cli(*measure, "--json").json
        best = cli("optimize", *links, *sweep, "--budget", 40, "--json").json
        refused = cli("optimize", *links, *sweep, "--parameter", "S43")
    assert (len(result["suspected_dead"]), result["synthetic"]) == (2, True)
    found = reflections_in(tmp_path / "cal.csv", described, 3.1e9)
    np.testing.assert_allclose(found[abs(found[:, 0]) > 0.5], [[1, -1]] * 22, atol=0.01)
    assert best["measured_db"] == pytest.approx(best["predicted_db"], abs=0.1)
    assert refused.status in (2, 3)
    assert (
        "(synthetic)"
        in cli(
            "steer", "--to", 0, "--surface", described, "--calibration", tmp_path / "cal.csv"
        ).out
    )


@posix_only
def test_a_killed_run_resumes_without_repeating_or_losing_a_reading(cli, write, tmp_path):
    described, run = write("s.toml", toml(surface(8, 8))), tmp_path / "cal.run.jsonl"
    with simulator("--surface", described, "--bench", "rs", *FLAGS, tiles=2) as (tile, instrument):
        links = ["--surface", described, "--device", tile, "--instrument", instrument]
        measure = ["calibration", "measure", *links, *FLAGS, "-o", tmp_path / "cal.csv"]
        with running_irsctl(*measure, "--settle", 0.01) as process:
            while process.poll() is None and not (
                run.exists() and run.read_bytes().count(b"\n") > 80
            ):
                time.sleep(0.005)
            process.kill()
            assert process.wait() == -9
        before = run.read_bytes()
        run.write_bytes(before + b'{"time": 17')  # as if the kill had come in mid-write
        assert "other antenna positions" in cli(*measure, "--to-point", "0,0,1").err
        offline = ["calibration", "measure", "-o", tmp_path / "cal.csv"]
        assert "unfinished" in cli(*offline).err
        result = cli(*measure, "--json").json
        assert (
            "other antenna positions" in cli(*measure, "--to-point", "0,0,1").err
        )  # nor once it is finished
    assert run.read_bytes().startswith(before)
    assert run.read_bytes().count(b"\n") == 1 + result["readings"] > before.count(b"\n")
    assert len(result["suspected_dead"]) == 3


def test_an_interrupted_run_asks_only_for_the_missing_readings(tmp_path):
    with irsctl.open("sim://", surface()) as irs:
        bench = irs.instrument("sim://", **ENDS)
        with pytest.raises(irsctl.DeviceError, match="returned nan"):
            irs.calibrate(
                lambda: bench() if bench.readings < 30 else np.nan, tmp_path / "c.csv", **ENDS
            )
        assert irs.calibrate(lambda: bench(), tmp_path / "c.csv", **ENDS).readings == bench.readings


def test_format_1_is_fitted_again_offline_and_a_wrong_geometry_is_noticed(cli, tmp_path, mocker):
    run = shutil.copy(SAMPLES / "run-1.jsonl", tmp_path)
    refit = ["calibration", "measure", "--run", run, "-o", tmp_path / "cal.csv"]
    assert cli(*refit, "--json").json["readings"] == 35
    found = reflections_in(tmp_path / "cal.csv", surface(2, 3))
    np.testing.assert_allclose(found, [[0.9, -0.7j]] * 6, atol=1e-3)
    opened = mocker.patch("irsctl.assembly.line_for")
    assert "positions or the wiring are probably wrong" in cli(*refit, "--to", "-30").err
    assert opened.call_count == 0


@pytest.mark.filterwarnings("ignore:.*cannot tell")
def test_readings_that_ignore_the_surface_give_no_calibration(tmp_path):
    rng = np.random.default_rng(0)
    with irsctl.open("sim://", surface()) as irs:
        with pytest.raises(irsctl.DeviceError, match="do not follow the patterns"):
            irs.calibrate(lambda: random_complex(rng, 1), tmp_path / "cal.csv", to=10)
        with pytest.raises(irsctl.DeviceError, match="do not follow the patterns"):
            irs.calibrate(
                lambda: rng.normal(-40, 3), tmp_path / "cal.csv", to=10, run=tmp_path / "a"
            )
        with pytest.raises(irsctl.DeviceError, match="never changes"):
            irs.calibrate(lambda: -40.0, tmp_path / "cal.csv", to=10, run=tmp_path / "b")
        assert (tmp_path / "b").read_text().count("\n") <= 33
        with pytest.raises(irsctl.InputError, match="the receiver's position"):
            irs.calibrate(lambda: 1j, tmp_path / "cal.csv")
    assert not (tmp_path / "cal.csv").exists()


def test_a_damaged_or_foreign_run_file_is_left_alone(cli, write, tmp_path):
    lines = (SAMPLES / "run-1.jsonl").read_text().splitlines(keepends=True)
    for content, message in [
        ("my notes\n", "no measurement run"),
        ("".join(lines).replace('"format": 1', '"format": 4', 1), "newer"),
        ("".join([*lines[:5], lines[6], lines[5], *lines[7:]]), "line 6: this is not the pattern"),
        ("".join([*lines[:5], json.dumps({"time": 1}) + "\n"]), "line 6: 'states' is missing"),
    ]:
        run = write("run.jsonl", content)
        assert message in cli("calibration", "measure", "--run", run, "-o", tmp_path / "c.csv").err
        assert run.read_text() == content


def test_format_2_opens_whole(cli, tmp_path):
    """Power from ideal elements, one of them dead; line 7 could not be checked, and is nonsense."""
    run = shutil.copy(SAMPLES / "run-2.jsonl", tmp_path)
    result = cli("calibration", "measure", "--run", run, "-o", tmp_path / "cal.csv", "--json").json
    assert (result["readings"], result["wild_readings"]) == (86, [])
    found = reflections_in(tmp_path / "cal.csv", surface(2, 3))
    np.testing.assert_allclose(found, [[1, -1]] * 4 + [[0, 0], [1, -1]], atol=0.02)
