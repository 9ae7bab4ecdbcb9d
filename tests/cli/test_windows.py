"""What Windows does differently, each simulated here."""

import errno
import io
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, rows_of, surface, toml

import irsctl
from irsctl.cli import run
from irsctl.daemon.supervisor import _unique
from irsctl.formats.native import state_file
from irsctl.formats.native.run_file import Run

TICK_S = 0.015625


def test_redirected_output_survives_any_file_name(write, monkeypatch):
    path = write("超表面 ścieżka.toml", toml(surface()))
    out, err = (io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in "12")
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    assert run(["steer", "--to", "30", "--surface", str(path)]) == 0
    assert b"\\u8d85" in out.buffer.getvalue()
    assert run(["steer", "--to", "30", "--surface", f"{path}x"]) == 2
    assert b"\\u8d85" in err.buffer.getvalue()


def test_a_dwell_does_not_follow_the_coarse_clock(mocker):
    class Clocks:
        now = 0.0

        def perf_counter(self):
            return self.now

        def monotonic(self):
            return self.now // TICK_S * TICK_S

        def sleep(self, seconds):
            self.now += seconds

    mocker.patch("irsctl.bench.sweep.time", clocks := Clocks())
    mocker.patch("irsctl.support.progress.time", clocks)
    with irsctl.open("sim://", surface()) as irs:
        steps = irs.sweep(range(20), dwell_s=0.01)
    np.testing.assert_allclose(np.diff([step.time_s for step in steps]), 0.01)


def test_two_calibrations_within_one_tick_have_different_versions(mocker):
    mocker.patch("time.time_ns", return_value=time.time_ns())
    assert _unique() != _unique()


def test_wildcards_are_expanded_without_a_shell(cli, write, tmp_path):
    for name, phase in (("run[1]/A_off.s1p", 10), ("run[1]/b_on.s1p", -160)):
        write(name, f"# GHz S MA R 50\n3 0.9 {phase}\n")
    done = cli("calibration", "import", tmp_path / "run[1]/*.s1p", "-o", tmp_path / "cal.csv")
    assert done.status == 0, done.err
    with irsctl.open("sim://", surface(), tmp_path / "cal.csv") as irs:
        np.testing.assert_allclose(np.angle(irs.reflections[0, 0], deg=True), [10, -160], 1e-5)
    assert "no file matches" in cli("calibration", "import", "*.s9p", "-o", tmp_path / "c").err


def test_expanded_names_out_of_order_are_refused_as_a_shells_are(cli, write, tmp_path):
    for state in (1, 2, 10):
        write(f"s{state}.s1p", f"# GHz S MA R 50\n3 0.9 {30 * state}\n")
    done = cli("calibration", "import", tmp_path / "s*.s1p", "-o", tmp_path / "cal.csv")
    assert (done.status, "s10" in done.err) == (2, True)


def test_a_closed_pipe_is_no_crash(mocker, tmp_path, monkeypatch, capfd):
    mocker.patch("irsctl.cli.app", side_effect=OSError(errno.EINVAL, "Invalid argument"))
    mocker.patch("irsctl.cli.sys.platform", "win32")
    with (tmp_path / "out").open("w") as out:
        monkeypatch.setattr(sys, "stdout", out)
        assert run(["devices"]) == 1
    assert not capfd.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="lists open files as Linux does")
class TestOpenFilesCannotBeReplaced:
    @pytest.fixture(autouse=True)
    def replaced(self, mocker):
        def strictly(draft, target):
            for link in list(Path("/proc/self/fd").iterdir()):
                if link.resolve() in (draft, target):
                    raise PermissionError(errno.EACCES, "Access is denied")
            os.replace(draft, target)  # noqa: PTH105

        return mocker.patch.object(Path, "replace", autospec=True, side_effect=strictly)

    def test_a_log_gains_a_column(self, tmp_path, replaced):
        readings = iter([-40, 1j])
        with irsctl.open("sim://", surface()) as irs:
            irs.sweep([0, 10], lambda: next(readings), log=tmp_path / "log.csv")
        assert (rows_of(tmp_path / "log.csv")[1]["reading_im"], replaced.called) == ("1.0", True)

    def test_an_old_run_gets_a_new_header(self, write):
        old = Run.load(path := write("run.jsonl", (SAMPLES / "run-1.jsonl").read_bytes()))
        with old.appending():
            old.add(old.states[0], old.values[0], verified=False)
        assert Run.load(path).header.format == 2

    def test_the_daemons_state_is_compacted(self, tmp_path, mocker, replaced):
        mocker.patch.object(state_file, "_COMPACT_AT", 1)
        saved = state_file.StateFile(tmp_path / "state.jsonl", (2, 2, 2))
        for states in ("0x1", "0x2"):
            saved.commit(saved.reserve(states, None, None))
        saved.close()
        assert (saved.error, replaced.call_count > 1) == (None, True)

    def test_one_that_a_spreadsheet_holds_is_named_and_kept(self, write):
        path = write("book.json", "kept")
        with irsctl.open("sim://", surface()) as irs, path.open():
            with pytest.raises(irsctl.InputError, match="Close any program that has it open"):
                irs.codebook([0]).save(path)
            assert [file.read_text() for file in path.parent.iterdir()] == ["kept"]
